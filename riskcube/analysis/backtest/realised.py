"""The money that a book, left untouched, went on to lose over the holding period (ruling 31)."""

import numpy as np
import pandas as pd
import xarray as xr

from riskcube.columns import DAY, days_of, labels, lookup, sums
from riskcube.cubes import CURRENT, PRICES, RETURNS
from riskcube.findings import UNHEARD, Findings
from riskcube.margin.parts import delivery_losses
from riskcube.margin.plan import SectionPlan
from riskcube.margin.valuation import Valuation
from riskcube.market.view import Market
from riskcube.portfolios.book import Book
from riskcube.portfolios.later_books import TONIGHT
from riskcube.products.contracts import by_product
from riskcube.products.indexation import indexation
from riskcube.scenarios.returns import scenario_returns
from riskcube.scenarios.sets import Scenarios, Window

_SCENARIOS = (CURRENT, "realised")


def realised_losses(plan: SectionPlan, book: Book, later: Market, findings: Findings) -> np.ndarray:
    """By portfolio, from the plan's market to `later`, which is in the same shares.

    A derivative moves from its close to its later close, or to its settlement if it expires on the
    way. Anything else, and one without such closes, is revalued under what came to pass.
    """
    prices, settles = _real_prices(plan, later, findings)
    pricing, modelled = plan.pricing, np.flatnonzero(np.isnan(prices).any(axis=1))
    factors = np.union1d(np.flatnonzero(pricing.factor_kinds == "fx"), pricing.factors_of(modelled))
    returns = _what_came_to_pass(pricing.factors.iloc[factors], plan.market, later, findings)
    findings.raise_problems()
    valuation = Valuation(plan, findings).keeping(returns, RETURNS)
    [values] = valuation.sound_prices(modelled).values
    settled = settles[modelled] & ~np.isnan(prices[modelled, 1])
    values[settled, 1] = prices[modelled[settled], 1]
    prices[modelled] = values
    real = PRICES.cube(prices, plan.market.date, pricing.names, _SCENARIOS)
    made = valuation.keeping(real, PRICES).profits(book)
    loss = 0.0 - made.pnl.sel(date=plan.market.date, scenario="realised").values
    # A contract's real price holds its settlement. A bond trade's does not, and the member may have
    # failed before it or after.
    for later_book, pnl, *_ in made.later if later.section.marks_by_trade else ():
        rows = later_book.portfolios
        lost = 0.0 - pnl.sel(date=plan.market.date, scenario="realised").values
        loss[rows] = np.where(lost > np.maximum(loss[rows], 0.005), lost, loss[rows])
    gaps = delivery_losses(book.exposures, plan.catalogue)
    return np.asarray(loss + sums(book.exposures.portfolio, gaps, len(loss)))


def _real_prices(
    plan: SectionPlan, later: Market, findings: Findings
) -> tuple[np.ndarray, np.ndarray]:
    """Each contract's price at both ends, NaN where closes do not give it; and which ones
    settle."""
    catalogue, date = plan.catalogue, plan.market.date
    contracts, quoted = catalogue.contracts, catalogue.trait("own_closes") | plan.pricing.charged
    days = np.arange(date, later.date + DAY)
    codes, names = pd.factorize(catalogue.ids)
    closes = later.closes(names, days, findings)[:, codes]
    prices = np.where(
        quoted[:, None] & ~contracts["exercised"].to_numpy()[:, None], closes[[0, -1]].T, np.nan
    )
    security = quoted & ~catalogue.trait("derivative")
    gap = security & ~plan.pricing.charged & np.isnan(prices).any(axis=1)
    prices[gap] = _nearest_closes(catalogue.ids[gap], closes[:, gap], plan.market, findings)
    prices[security, 1] += _dividends(names, plan.market, later.date)[codes[security]]
    prices *= indexation(contracts, plan.market, UNHEARD)[:, None]

    left = contracts["days"].to_numpy()
    settles = (left > 0) & (left < len(days)) & quoted & (not later.section.marks_by_trade)
    for product, rows in by_product(contracts):
        if len(rows := rows[settles[rows]]):
            expiring, day = contracts.iloc[rows], left[rows].astype(int)
            codes, underlying = pd.factorize(product.written_on(expiring, later.reference))
            final = product.at_expiry(
                expiring, later.closes(underlying, days, findings)[day, codes]
            )
            latest = pd.DataFrame(closes[:, rows]).ffill().to_numpy()[day, np.arange(len(rows))]
            prices[rows, 1] = np.where(
                np.isnan(closes[day, rows]) & ~np.isnan(final), final, latest
            )
    prices[catalogue.trait("ends_today") | (plan.first_book_without == TONIGHT)] = 0.0

    unknown = plan.pricing.charged & np.isnan(prices).any(axis=1)
    text = "{} is not simulated and lacks closes, so its realised loss is left out; add them"
    findings.warn("unknown_loss", catalogue.ids[unknown], text, date)
    return prices, settles


def _nearest_closes(
    names: np.ndarray, closes: np.ndarray, market: Market, findings: Findings
) -> np.ndarray:
    """For bonds that lack a close at an end of the period, whose curves would miss a fall of their
    own. `closes` are by day of it. NaN for one that has none after the first day."""
    text = (
        "{} lacks a close at an end of a holding period; its realised loss runs between its nearest"
        " closes, or else follows its curve"
    )
    findings.warn("modelled_closes", names, text)
    last = pd.DataFrame(closes[1:]).ffill().to_numpy()[-1]
    return np.column_stack([market.latest_closes(names), last])


def _what_came_to_pass(
    factors: pd.DataFrame, market: Market, later: Market, findings: Findings
) -> xr.DataArray:
    """Unscaled returns. A price runs to its real close where it has one, with its dividends."""
    kind, today = labels(factors["kind"]), factors["value"].to_numpy(float)
    codes, distinct = pd.factorize(labels(factors["contract"]))
    close = later.closes(distinct, np.array([later.date]), findings)[0, codes]
    close = close + _dividends(distinct, market, later.date)[codes] * (kind == "price")
    absolute = (kind == "nearby") | (
        (kind == "future") & factors["name"].isin(market.model.commodity.absolute_returns)
    )
    real = (
        np.isin(kind, ["price", "nearby", "future"]) & ~np.isnan(close) & (absolute | (close > 0))
    )

    returns, end = np.zeros((len(factors), 2)), len(later.days) - 1
    with np.errstate(divide="ignore", invalid="ignore"):
        returns[real, 1] = np.where(absolute, close - today, np.log(close / today))[real]
    outcome = Scenarios(
        later.days, [Window("realised", end - len(market.days) + 1, np.array([end]))]
    )
    returns[~real] = scenario_returns(later, factors[~real], outcome, findings).values[0]
    return RETURNS.cube(returns, market.date, labels(factors["factor"]), _SCENARIOS)


def _dividends(names: np.ndarray, market: Market, until: np.datetime64) -> np.ndarray:
    """What went ex on each, after the margin date. An index pays nobody, but its derivatives'
    prices are net of these, so that adding them back leaves those prices right too."""
    table = market.reference.dividends
    ex_date, payer = days_of(table["ex_date"]), lookup(names, table["underlying"])
    gone = (market.date < ex_date) & (ex_date <= until) & (payer >= 0)
    return sums(payer[gone], table["amount"].to_numpy()[gone], len(names))
