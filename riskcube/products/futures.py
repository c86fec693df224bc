"""Stock and index futures, from trading to delivery (ruling 12), and total return futures."""

import numpy as np
import pandas as pd
import xarray as xr

from riskcube.checks import terms as checks
from riskcube.columns import days_of, labels, lookup, pick
from riskcube.findings import UNHEARD, Findings
from riskcube.inputs.folder import Reference
from riskcube.market.shocks import ONCE, Shock
from riskcube.market.view import Market
from riskcube.products.endings import NO_END, expiry_unless_delivered
from riskcube.products.moves import Moves, by_scenario
from riskcube.products.product import Marking, OnSplit, Product
from riskcube.products.requirements import (
    MarketData,
    Requirements,
    Terms,
    closes_today,
    risk_free_curves,
)


def awaits_delivery(contracts: pd.DataFrame) -> pd.Series:
    """A future past expiry that does not say how it settles is taken for one, and then refused."""
    days, settlement = contracts["days"], contracts["settlement"]
    physical = (settlement == "physical") | (settlement.isna() & (days < 0))
    return ~contracts["exercised"] & (contracts["kind"] == "future") & physical & (days <= 0)


def refuse_unsettled(contracts: pd.DataFrame, findings: Findings) -> None:
    ended = (contracts["kind"] == "future") & (contracts["days"] <= 0)
    message = "is empty; {instrument} has reached expiry, so write cash or physical"
    findings.reject(contracts[ended & contracts["settlement"].isna()], "settlement", message)


def final_prices(
    names: np.ndarray, expiry: np.ndarray, market: Market, findings: Findings = UNHEARD
) -> np.ndarray:
    """The `delivery_price` given; else an override dated on expiry day; else that day's close."""
    reference = market.reference
    prices = pick(reference.instruments["delivery_price"].to_numpy(), lookup(reference.ids, names))
    if (absent := np.isnan(prices)).any():
        days, day = np.unique(expiry[absent], return_inverse=True)
        future, distinct = pd.factorize(names[absent])
        closes = market.closes(distinct, days, findings)
        if not reference.earlier_rules:
            decided = market.decided.on(days, lookup(market.decided.names, distinct))
            closes = np.where(np.isnan(decided), closes, decided)
        prices[absent] = closes[day, future]
    return prices


def delivery_prices(futures: pd.DataFrame, market: Market, findings: Findings) -> np.ndarray:
    prices = final_prices(
        labels(futures["instrument"]), days_of(futures["expiry"]), market, findings
    )
    message = (
        "is empty, and prices has no close for {instrument} on its expiry day, {expiry}; give one"
    )
    findings.reject(futures[np.isnan(prices)], "delivery_price", message)
    return prices


class SettledDaily(Product):
    """What all futures share: variation margin up to expiry day, and formula 2."""

    columns: tuple[str, ...] = ("underlying", "expiry")
    daily = True
    on_split = OnSplit.PRICE

    def applies(self, contracts: pd.DataFrame) -> pd.Series:
        return ~contracts["exercised"] & (contracts["days"] > 0)

    def check(self, contracts: pd.DataFrame, market: Market, findings: Findings) -> None:
        super().check(contracts, market, findings)
        refuse_unsettled(contracts, findings)

    def pays_variation(self, contracts: pd.DataFrame) -> np.ndarray:
        return contracts["days"].to_numpy() >= 0

    def requirements(self, contracts: pd.DataFrame, reference: Reference) -> Requirements:
        return Requirements(closes=[labels(contracts["underlying"])])

    def next_close(
        self, terms: xr.Dataset, close: np.ndarray, today: np.ndarray, shocked: np.ndarray
    ) -> np.ndarray:
        return np.asarray(close + (shocked - today))

    def unvalued_close(
        self, contracts: pd.DataFrame, close: np.ndarray, shock: Shock, market: Market
    ) -> np.ndarray:
        return np.asarray(close + self.shocked_by(contracts, close, shock, ONCE, market)[0])

    def shocked_by(
        self,
        contracts: pd.DataFrame,
        price: np.ndarray,
        shock: Shock,
        multiples: np.ndarray,
        market: Market,
    ) -> np.ndarray:
        names = labels(contracts["instrument"]), labels(contracts["underlying"])
        return shock.price_changes(multiples, price, *names)

    def risk_ends(self, contracts: pd.DataFrame, market: Market) -> np.ndarray:
        return expiry_unless_delivered(contracts)


class Future(SettledDaily):
    name = "future"
    kinds = ("future",)

    def requirements(self, contracts: pd.DataFrame, reference: Reference) -> Requirements:
        return Requirements([labels(contracts["underlying"])], curves=[risk_free_curves(contracts)])

    def terms(self, contracts: pd.DataFrame, needs: MarketData) -> Terms:
        names, market = labels(contracts["instrument"]), needs.market
        return needs.carry(contracts) | {"own_close": market.latest_closes(names, needs.findings)}

    def value(self, terms: xr.Dataset, moves: Moves) -> xr.DataArray:
        """Formula 22."""
        fair = moves.carry(terms).forward()
        checks.close_against_fair(terms, fair[:, 0], moves.date, moves.findings)
        return by_scenario(fair)

    def at_expiry(self, contracts: pd.DataFrame, underlying: np.ndarray) -> np.ndarray:
        return underlying

    def next_close(
        self, terms: xr.Dataset, close: np.ndarray, today: np.ndarray, shocked: np.ndarray
    ) -> np.ndarray:
        """In proportion, since its basis scales with the price."""
        return np.asarray(close * shocked / today)


class TotalReturnFuture(SettledDaily):
    name = "total_return_future"
    kinds = ("total_return_future",)

    def terms(self, contracts: pd.DataFrame, needs: MarketData) -> Terms:
        """The three are constant in every scenario (ruling 13), so an absent one changes no
        margin."""
        dividends, funding, spread = (
            contracts[column].fillna(0).to_numpy()
            for column in ("dividend_index", "funding_index", "spread")
        )
        return needs.spot(contracts, "underlying") | {"offset": dividends - funding + spread}

    def value(self, terms: xr.Dataset, moves: Moves) -> xr.DataArray:
        """Formula 23."""
        return moves.spot(terms) + terms.offset


class Settling(SettledDaily):
    """A cash-settled future on its expiry day. It pays variation margin, and has no risk left."""

    name = "settling"
    kinds: tuple[str, ...] = ("future", "total_return_future", "dividend_future")
    own_closes = False

    def applies(self, contracts: pd.DataFrame) -> pd.Series:
        return ~contracts["exercised"] & (contracts["days"] == 0) & ~awaits_delivery(contracts)

    def terms(self, contracts: pd.DataFrame, needs: MarketData) -> Terms:
        close = closes_today(contracts, "instrument", needs.market, needs.findings)
        return {"spot": close, "riskless": np.ones(len(close), bool)}

    def value(self, terms: xr.Dataset, moves: Moves) -> xr.DataArray:
        return moves.constant(terms.spot)

    def risk_ends(self, contracts: pd.DataFrame, market: Market) -> np.ndarray:
        """Today's book has none of it either."""
        return np.full(len(contracts), NO_END)

    def shocked_by(
        self,
        contracts: pd.DataFrame,
        price: np.ndarray,
        shock: Shock,
        multiples: np.ndarray,
        market: Market,
    ) -> np.ndarray:
        return np.zeros((len(multiples), len(contracts)))


class Delivery(SettledDaily):
    """A physical future from its expiry day on. FX risk runs on the underlying's whole value."""

    name = "delivery"
    kinds = ("future",)
    marking = Marking.DELIVERY
    daily = own_closes = False

    def applies(self, contracts: pd.DataFrame) -> pd.Series:
        return awaits_delivery(contracts)

    def worth(self, contracts: pd.DataFrame, market: Market, findings: Findings) -> np.ndarray:
        return closes_today(contracts, "underlying", market, findings)

    def delivery_gain(
        self, contracts: pd.DataFrame, market: Market, findings: Findings
    ) -> np.ndarray:
        shares, cash = market.actions.delivered(labels(contracts["instrument"]), market.date)
        spot = shares * self.worth(contracts, market, findings) + cash
        agreed = delivery_prices(contracts, market, findings)
        checks.far_delivery_price(agreed, spot, labels(contracts["instrument"]), findings)
        return spot - agreed

    def terms(self, contracts: pd.DataFrame, needs: MarketData) -> Terms:
        market = needs.market
        shares, cash = market.actions.delivered(labels(contracts["instrument"]), market.date)
        return needs.spot(contracts, "underlying") | {"shares": shares, "cash": cash}

    def value(self, terms: xr.Dataset, moves: Moves) -> xr.DataArray:
        return moves.spot(terms) * terms.shares + terms.cash
