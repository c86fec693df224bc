"""A shocked market as the next business day's rows of the four history tables.

Only the shock moves anything: an option keeps its time value unless it expires that day, and a
share that goes ex-dividend does not drop.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from riskcube.columns import days_of, labels, lookup
from riskcube.margin.plan import Plan, SectionPlan
from riskcube.margin.valuation import Valuation
from riskcube.market.curves import carry_forward
from riskcube.market.nearbys import Strips
from riskcube.market.shocks import ONCE, Shock, moves
from riskcube.market.view import Market
from riskcube.products.contracts import NO_PRODUCT, by_product, described
from riskcube.products.endings import settles_in_cash
from riskcube.products.product import Marking
from riskcube.products.registry import trait
from riskcube.products.shocked_closes import CashCloses
from riskcube.scenarios.sets import Scenarios
from riskcube.sections.registry import COMMODITY, FIXED_INCOME
from riskcube.store.panels import Panel


def shocked_tables(plan: Plan, shock: Shock, date: np.datetime64) -> dict[str, pd.DataFrame]:
    """`prices`, `option_quotes`, `rates` and `fx` on `date`. `plan` is the margin date's."""
    tables = {
        "prices": _prices(plan, shock, date),
        "option_quotes": _quotes(plan.market, shock, date),
        "rates": _rates(plan.market, shock),
        "fx": _fx(plan.market, shock),
    }
    return {name: _as_read(table, date) for name, table in tables.items()}


def vol_growth(shock: Shock, underlyings: np.ndarray, market: Market) -> np.ndarray:
    """An option that names a commodity future moves with that future's product."""
    strips = Strips(COMMODITY, market.reference)
    product = strips.underlyings(strips.places(underlyings))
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
    days, stale = market.recent_days(), market.model.max_stale_days
    values = carry_forward(panel.dates, panel.values, days, stale)[0][-1]
    return pd.DataFrame(
        dict(zip(columns, (panel.names, panel.details, values), strict=True))
    ).dropna()


def _prices(plan: Plan, shock: Shock, date: np.datetime64) -> pd.DataFrame:
    """What only a valuation can move, such as an option, has a close only if somebody holds it."""
    market, reference = plan.market, plan.market.reference
    rows = _standing(market.recent_closes, market, "instrument", "market", "close")
    names, close = labels(rows["instrument"]), rows["close"].to_numpy()
    contracts, moved = described(names, reference), np.full(len(rows), np.nan)
    for product, places in by_product(contracts):
        moved[places] = product.unvalued_close(contracts.iloc[places], close[places], shock, market)
    section, unknown = labels(contracts["section"]), contracts["product"].to_numpy() == NO_PRODUCT
    is_bond = unknown & (lookup(labels(reference.bonds["instrument"]), names) >= 0)
    section[is_bond], plain = FIXED_INCOME.name, unknown & ~is_bond
    moved[plain] = CashCloses(names[plain], close[plain], market).after(shock)
    on_curves = shock.model_copy(update={"prices_pct": {}, "prices_by": {}})
    priced = is_bond & ~market.is_charged(names)  # held or not, for its issuer
    moved[priced] = CashCloses(names[priced], close[priced], market).after(on_curves)
    for name, revalued in plan.revalued.items():
        places = np.flatnonzero(section == name)
        moved[places] = _revalued(revalued, shock, names[places], close[places], moved[places])

    numbers, expiry = contracts["product"].to_numpy(), days_of(contracts["expiry"])
    expiring = (trait("marking", numbers) == Marking.PREMIUM) & (expiry == date) & ~np.isnan(moved)
    payoff = _payoffs(contracts[expiring], pd.Series(moved, names), market)
    moved[expiring] = np.where(np.isnan(payoff), moved[expiring], payoff)
    expired = trait("derivative", numbers) & (expiry < date)
    return rows.assign(close=moved, accrued=np.nan)[~np.isnan(moved) & ~expired]


def _revalued(
    plan: SectionPlan, shock: Shock, names: np.ndarray, close: np.ndarray, unvalued: np.ndarray
) -> np.ndarray:
    """The next closes of a section's instruments: by their valuation where they have one, and else
    `unvalued`. One that an override charges keeps its close if it has neither."""
    catalogue, pricing = plan.catalogue, plan.pricing
    charged = lookup(pd.unique(catalogue.ids[pricing.charged]), names) >= 0
    moved = np.where(charged & np.isnan(unvalued), close, unvalued)
    if not len(wanted := np.flatnonzero(catalogue.trait("own_closes") & ~pricing.charged)):
        return moved
    shocked_plan = replace(plan, scenarios=Scenarios(plan.scenarios.days, shocks=[shock]))
    prices = Valuation(shocked_plan).sound_prices(wanted).sel(date=plan.market.date)
    for product, terms in pricing.select(wanted):
        place = lookup(terms.id.values, names)
        terms = terms.isel(instrument=place[place >= 0])
        today, shocked = prices.sel(instrument=terms.id.values).values.T
        moved[place >= 0] = product.next_close(terms, close[place >= 0], today, shocked)
    return moved


def _payoffs(contracts: pd.DataFrame, closes: pd.Series, market: Market) -> np.ndarray:
    """What they would settle at, given the `closes`, which are by name."""
    payoffs, closes = np.full(len(contracts), np.nan), closes.groupby(level=0).first()
    for product, places in by_product(contracts):
        rows = contracts.iloc[places]
        underlying = closes.reindex(product.written_on(rows, market.reference)).to_numpy()
        payoffs[places] = product.at_expiry(rows, underlying)
    return payoffs


def about_to_deliver(names: np.ndarray, market: Market) -> np.ndarray:
    """Which of these are options in the money at today's closes, and not settled in cash."""
    contracts = described(names, market.reference)
    rows = _standing(market.recent_closes, market, "instrument", "market", "close")
    in_the_money = _payoffs(contracts, rows.set_index("instrument")["close"], market) > 0
    is_option = trait("marking", contracts["product"].to_numpy()) == Marking.PREMIUM
    return np.asarray(is_option & in_the_money & ~settles_in_cash(contracts, market.reference))


def _quotes(market: Market, shock: Shock, date: np.datetime64) -> pd.DataFrame:
    quotes = market.usable_quotes(market.history.quotes(None, np.array([market.date])))
    quotes = quotes[days_of(quotes["expiry"]) > date].drop(columns="date")
    growth = vol_growth(shock, labels(quotes["underlying"]), market)
    return quotes.assign(implied_vol_pct=quotes["implied_vol_pct"] * growth)


def _rates(market: Market, shock: Shock) -> pd.DataFrame:
    rows = _standing(market.rates, market, "curve", "tenor_days", "rate_pct")
    moves_bp = shock.curve_moves_bp(labels(rows["curve"]), market.reference)
    return rows.assign(
        tenor_days=rows["tenor_days"].astype(float), rate_pct=rows["rate_pct"] + moves_bp / 100
    )


def _fx(market: Market, shock: Shock) -> pd.DataFrame:
    rows = _standing(market.fx, market, "base", "quote", "rate")
    move = shock.fx_moves(ONCE, rows["base"], rows["quote"], market.model.clearing_currency)[0]
    return rows.assign(rate=rows["rate"] * np.exp(move))
