"""A shocked market as the next business day's rows of the four history tables.

Only the shock moves anything: an option keeps its time value unless it expires that day, and a
share that goes ex-dividend does not drop.
"""

import numpy as np
import pandas as pd

from riskcube.columns import days_of, labels, lookup, pick
from riskcube.findings import Findings
from riskcube.inputs.tables import FUTURE_KINDS
from riskcube.margin.plan import Plan, SectionPlan
from riskcube.market.curves import carry_forward
from riskcube.market.nearbys import Strips
from riskcube.market.view import Market
from riskcube.products.options import Option
from riskcube.products.revaluation import scenario_prices
from riskcube.scenarios.returns import scenario_returns
from riskcube.scenarios.sets import Scenarios
from riskcube.scenarios.shock_returns import ShockReturns
from riskcube.scenarios.shocks import Shock, moves
from riskcube.store.panels import Panel

# The treatments whose closes follow from their scenario prices.
_REVALUED = (
    *("future", "total_return_future", "dividend_future"),
    *("european", "american", "right", "bond"),
)


def shocked_tables(plan: Plan, shock: Shock, date: np.datetime64) -> dict[str, pd.DataFrame]:
    """`prices`, `option_quotes`, `rates` and `fx` on `date`. `plan` is the margin date's."""
    tables = {
        "prices": _prices(plan, shock, date),
        "option_quotes": _quotes(plan.market, shock, date),
        "rates": _rates(plan, shock),
        "fx": _fx(plan.market, shock),
    }
    return {name: _as_read(table, date) for name, table in tables.items()}


def vol_growth(shock: Shock, underlyings: np.ndarray, market: Market) -> np.ndarray:
    """An option that names a commodity future moves with that future's product."""
    strips = Strips.of_commodities(market.reference)
    product = strips.underlyings(lookup(strips.ids, underlyings))
    return 1 + moves(shock.vols_pct, np.where(product == "", underlyings, product)) / 100


def _as_read(table: pd.DataFrame, date: np.datetime64) -> pd.DataFrame:
    """Dated, and with text as the reader gives it."""
    words = {
        name: pd.Categorical(pd.Series(labels(cells), dtype="str").replace("", None))
        for name, cells in table.reset_index(drop=True).items()
        if cells.dtype.kind not in "fM"
    }
    dated = table.reset_index(drop=True).assign(**words, date=date.astype("datetime64[s]"))
    return dated[["date", *table.columns]]


def _standing(panel: Panel, market: Market, *columns: str) -> pd.DataFrame:
    """Each series' name, detail and value today, which may be one carried forward."""
    days, stale = market.recent_days("equity"), market.model.max_stale_days
    values = carry_forward(panel.dates, panel.values, days, stale)[0][-1]
    return pd.DataFrame(
        dict(zip(columns, (panel.names, panel.details, values), strict=True))
    ).dropna()


def _prices(plan: Plan, shock: Shock, date: np.datetime64) -> pd.DataFrame:
    """Options and the fixed income section's bonds have a close only if somebody holds them."""
    market, reference = plan.market, plan.market.reference
    rows = _standing(market.recent_closes, market, "instrument", "market", "close")
    names, close = labels(rows["instrument"]), rows["close"].to_numpy()
    kind, underlying = (reference.describe(names, column) for column in ("kind", "underlying"))
    future = np.isin(kind, FUTURE_KINDS)
    is_bond = lookup(labels(reference.bonds["instrument"]), names) >= 0
    cash = ~future & (kind != "option") & ~(is_bond & (kind == ""))

    moved = np.full(len(rows), np.nan)
    factors = pd.DataFrame({"name": names[cash], "value": close[cash]})
    returns = ShockReturns("price", factors, market).of(shock, Findings())[0]
    moved[cash] = close[cash] * np.exp(returns)
    move = moves(shock.prices_pct, names[future], underlying[future]) / 100
    moved[future] = close[future] + move * np.abs(close[future])
    for own in plan.margined.values():
        contract, prices = _revalued(own, shock, names)
        held, (now, then) = contract >= 0, prices[contract[contract >= 0]].T
        moved[held] = _closes_at(own, contract[held], close[held], now, then)
        charged = lookup(own.catalogue.ids[own.catalogue.charged], names) >= 0
        moved = np.where(charged & np.isnan(moved), close, moved)

    expiry = pick(days_of(reference.instruments["expiry"]), lookup(reference.ids, names), "NaT")
    expiring = (kind == "option") & (expiry == date) & ~np.isnan(moved)
    payoff = _payoffs(names[expiring], pd.Series(moved, names), market)
    moved[expiring] = np.where(np.isnan(payoff), moved[expiring], payoff)
    expired = (future | (kind == "option")) & (expiry < date)
    rows = rows.assign(close=moved, accrued=np.nan)
    return rows[~np.isnan(moved) & ~expired]


def _revalued(plan: SectionPlan, shock: Shock, names: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each name's contract, or -1 if it is not revalued; and their prices today and shocked."""
    catalogue, pricing, quiet = plan.catalogue, plan.pricing, Findings()
    wanted = np.flatnonzero(np.isin(catalogue.trait("name"), _REVALUED) & ~catalogue.charged)
    prices = np.full((len(catalogue.ids), 2), np.nan)
    if len(wanted):
        scenarios = Scenarios(plan.scenarios.days, shocks=[shock])
        returns = scenario_returns(plan.market, pricing.factors, scenarios, quiet)
        prices[wanted] = scenario_prices(pricing, wanted, returns, quiet)["scenario_price"].values
        quiet.raise_problems()
    return pick(wanted, lookup(catalogue.ids[wanted], names), -1), prices


def _closes_at(
    plan: SectionPlan, contracts: np.ndarray, close: np.ndarray, now: np.ndarray, then: np.ndarray
) -> np.ndarray:
    """A close moves by as much as its model price; an equity future's, in proportion to it."""
    treatment = plan.catalogue.trait("name", contracts)
    moved = close + (then - now) / plan.pricing.term("indexation", 1.0)[contracts]
    scaled = (treatment == "future") & (plan.catalogue.section == "equity")
    moved[scaled] = close[scaled] * then[scaled] / now[scaled]
    return np.where(np.isin(treatment, FUTURE_KINDS), moved, np.maximum(moved, 0.0))


def _payoffs(options: np.ndarray, closes: pd.Series, market: Market) -> np.ndarray:
    """What options pay at the `closes`, which are by name."""
    reference, strips = market.reference, Strips.of_commodities(market.reference)
    rows = reference.instruments.iloc[lookup(reference.ids, options)]
    future = strips.named(strips.of_options(rows["underlying"], days_of(rows["expiry"])))
    written_on = np.where(rows["section"] == "commodity", future, labels(rows["underlying"]))
    return Option().at_expiry(rows, closes.groupby(level=0).first().reindex(written_on).to_numpy())


def in_the_money(options: np.ndarray, market: Market) -> np.ndarray:
    """Which of the options are, at today's closes."""
    rows = _standing(market.recent_closes, market, "instrument", "market", "close")
    return _payoffs(options, rows.set_index("instrument")["close"], market) > 0


def _quotes(market: Market, shock: Shock, date: np.datetime64) -> pd.DataFrame:
    quotes = market.usable_quotes(market.history.quotes(None, np.array([market.date])))
    quotes = quotes[days_of(quotes["expiry"]) > date].drop(columns="date")
    growth = vol_growth(shock, labels(quotes["underlying"]), market)
    return quotes.assign(implied_vol_pct=quotes["implied_vol_pct"] * growth)


def _rates(plan: Plan, shock: Shock) -> pd.DataFrame:
    """A curve answers to its own name, and to the currency of what is priced on it."""
    reference = plan.market.reference
    rows = _standing(plan.market.rates, plan.market, "curve", "tenor_days", "rate_pct")
    currencies: dict[str, str] = {}
    for table, column in ((reference.instruments, "benchmark"), (reference.bonds, "curve")):
        currencies |= dict(zip(labels(table[column]), labels(table["currency"]), strict=True))
    for own in plan.margined.values():
        factors = own.pricing.factors.query("kind == 'rate'")
        currencies |= dict(zip(factors["name"], factors["currency"], strict=True))
    curves = labels(rows["curve"])
    currency = [currencies.get(name, name.removesuffix("-OIS")) for name in curves]
    return rows.assign(
        tenor_days=rows["tenor_days"].astype(float),
        rate_pct=rows["rate_pct"] + moves(shock.rates_bp, curves, currency) / 100,
    )


def _fx(market: Market, shock: Shock) -> pd.DataFrame:
    rows = _standing(market.fx, market, "name", "detail", "rate")
    rows["rate"] *= np.exp(ShockReturns("fx", rows, market).of(shock, Findings())[0])
    return rows.rename(columns={"name": "base", "detail": "quote"})
