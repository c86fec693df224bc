"""Options on stocks and indices: open, on their expiry day, and exercised (rulings 11 and 12)."""

from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from riskcube.checks import terms as checks
from riskcube.columns import days_of, labels
from riskcube.findings import Findings
from riskcube.market.view import Market
from riskcube.pricing.black_scholes import european
from riskcube.pricing.tree import american
from riskcube.products.endings import NO_END, settles_in_cash
from riskcube.products.moves import Moves, by_scenario
from riskcube.products.product import Marking, OnSplit, Product
from riskcube.products.requirements import MarketData, Terms, closes_today
from riskcube.products.volatilities import AtVols, scenario_vols, volatility_terms

NEAR_THE_MONEY = 0.5  # of the underlying's close: a fall or a rise that a stress test may hold


def payoff_terms(options: pd.DataFrame) -> Terms:
    """`sign` is 1 for a call and -1 for a put."""
    sign = np.where(options["right"] == "put", -1.0, 1.0)
    return {"strike": options["strike"].to_numpy(), "sign": sign}


class Option(Product):
    """What all open options share."""

    kinds = ("option",)
    columns: tuple[str, ...] = ("underlying", "expiry", "strike", "right")
    marking = Marking.PREMIUM
    on_split = OnSplit.PREMIUM

    def at_expiry(self, contracts: pd.DataFrame, underlying: np.ndarray) -> np.ndarray:
        terms = payoff_terms(contracts)
        return np.maximum(terms["sign"] * (underlying - terms["strike"]), 0)

    def check(self, contracts: pd.DataFrame, market: Market, findings: Findings) -> None:
        super().check(contracts, market, findings)
        if len(expiring := contracts[contracts["days"] == 0]):
            names, spot = labels(expiring["instrument"]), self.underlying_closes(expiring, market)
            close, value = market.latest_closes(names), self.at_expiry(expiring, spot)
            checks.close_against_payoff(close, value, spot, names, market.date, findings)

    def risk_ends(self, contracts: pd.DataFrame, market: Market) -> np.ndarray:
        """At expiry, unless it is in the money today and would deliver something that lasts."""
        expiry = days_of(contracts["expiry"])
        expiry[self._delivering(contracts, market)[0]] = NO_END
        return expiry

    def exercise_due(self, contracts: pd.DataFrame, market: Market) -> np.ndarray:
        rows, spot = self._delivering(contracts, market)
        due = np.zeros(len(contracts), bool)
        due[rows] = self.at_expiry(contracts.iloc[rows], spot) < NEAR_THE_MONEY * np.abs(spot)
        return due

    def _delivering(self, contracts: pd.DataFrame, market: Market) -> tuple[np.ndarray, np.ndarray]:
        """The rows that would deliver by the next business day at today's closes, and those."""
        rows = np.flatnonzero(days_of(contracts["expiry"]) <= market.days_ahead(1))
        if not len(rows):
            return rows, np.empty(0)
        expiring = contracts.iloc[rows]
        spot = self.underlying_closes(expiring, market)
        kept = (self.at_expiry(expiring, spot) > 0) & self.delivers(expiring, market)
        return rows[kept], spot[kept]

    def underlying_closes(self, contracts: pd.DataFrame, market: Market) -> np.ndarray:
        return market.latest_closes(labels(contracts["underlying"]))

    def delivers(self, contracts: pd.DataFrame, market: Market) -> np.ndarray:
        """Whether exercise gives something that is still there after the next business day."""
        return ~settles_in_cash(contracts, market.reference)


class European(Option):
    name = "european"
    cost = 2.0

    def applies(self, contracts: pd.DataFrame) -> pd.Series:
        american = contracts["style"] == "american"
        own_style = american if self.name == "american" else ~american
        return ~contracts["exercised"] & (contracts["days"] > 0) & own_style

    def terms(self, contracts: pd.DataFrame, needs: MarketData) -> Terms:
        market, underlying = needs.market, labels(contracts["underlying"])
        terms = needs.carry(contracts) | payoff_terms(contracts)
        quotes = market.history.quotes(underlying, np.array([market.date]))
        spots = market.latest_closes(labels(quotes["underlying"]), needs.findings)
        checks.far_strike(
            terms["strike"], terms["spot"], labels(contracts["instrument"]), needs.findings
        )
        return terms | volatility_terms(
            contracts, underlying, terms["spot"], quotes.assign(spot=spots), needs
        )

    def value(self, terms: xr.Dataset, moves: Moves) -> xr.DataArray:
        return by_scenario(self.at_vols(terms, moves)(scenario_vols(terms, moves, self.at_vols)))

    def at_vols(self, terms: xr.Dataset, moves: Moves) -> AtVols:
        """Formulas 25 to 28."""
        return partial(european, moves.carry(terms), terms.strike.values, terms.sign.values)


class American(European):
    name = "american"
    cost, on_tree = 20.0, True

    def at_vols(self, terms: xr.Dataset, moves: Moves) -> AtVols:
        """The tree, on formula 25's spot."""
        carry, strike, sign = moves.carry(terms), terms.strike.values, terms.sign.values
        return lambda vol: american(carry, strike, sign, vol, moves.tree_steps)


class Expiring(Option):
    """An open option on its expiry day is worth its intrinsic value."""

    name = "expiring"
    own_closes = False
    ends_today = True

    def applies(self, contracts: pd.DataFrame) -> pd.Series:
        return ~contracts["exercised"] & (contracts["days"] == 0)

    def terms(self, contracts: pd.DataFrame, needs: MarketData) -> Terms:
        return needs.spot(contracts, "underlying") | payoff_terms(contracts)

    def value(self, terms: xr.Dataset, moves: Moves) -> xr.DataArray:
        return (terms.sign * (moves.spot(terms) - terms.strike)).clip(min=0)


class Exercised(Product):
    """It may be past expiry, and its value is not floored."""

    name = "exercised"
    kinds = ("option",)
    marking = Marking.DELIVERY
    own_closes = False

    def applies(self, contracts: pd.DataFrame) -> pd.Series:
        return contracts["exercised"]

    def worth(self, contracts: pd.DataFrame, market: Market, findings: Findings) -> np.ndarray:
        return closes_today(contracts, "underlying", market, findings)

    def delivery_gain(
        self, contracts: pd.DataFrame, market: Market, findings: Findings
    ) -> np.ndarray:
        terms, spot = payoff_terms(contracts), _settlement_levels(contracts, market, findings)
        checks.far_strike(terms["strike"], spot, labels(contracts["instrument"]), findings)
        shares, cash = _delivered(contracts, market).values()
        return np.asarray(terms["sign"] * (spot * shares + cash - terms["strike"]))

    def terms(self, contracts: pd.DataFrame, needs: MarketData) -> Terms:
        terms = needs.spot(contracts, "underlying") | payoff_terms(contracts)
        return terms | _delivered(contracts, needs.market)

    def value(self, terms: xr.Dataset, moves: Moves) -> xr.DataArray:
        return terms.sign * (moves.spot(terms) * terms.shares + terms.cash - terms.strike)

    def risk_ends(self, contracts: pd.DataFrame, market: Market) -> np.ndarray:
        return np.where(settles_in_cash(contracts, market.reference), market.date, NO_END)


def _delivered(exercised: pd.DataFrame, market: Market) -> Terms:
    """For a unit of each, after any corporate action since its expiry."""
    in_cash = settles_in_cash(exercised, market.reference)
    names = np.where(in_cash, "", labels(exercised["instrument"]))
    return dict(zip(("shares", "cash"), market.actions.delivered(names, market.date), strict=True))


def _settlement_levels(exercised: pd.DataFrame, market: Market, findings: Findings) -> np.ndarray:
    """The underlying's close today. For an option that has been settled in cash at its expiry,
    `delivery_price`, or else the close of that day."""
    cash, days = settles_in_cash(exercised, market.reference), exercised["days"].to_numpy()
    levels = np.where(cash & (days <= 0), exercised["delivery_price"], np.nan)
    past = np.isnan(levels) & cash & (days < 0)
    live = np.isnan(levels) & ~past
    levels[live] = closes_today(exercised[live], "underlying", market, findings)
    if past.any():
        rows = exercised[past]
        last_traded = np.busday_offset(
            days_of(rows["expiry"]), 0, "backward", holidays=market.closed
        )
        dates, day = np.unique(last_traded, return_inverse=True)
        column, names = pd.factorize(labels(rows["underlying"]))
        levels[past] = market.closes(names, dates, findings)[day, column]
        findings.reject(
            rows[np.isnan(levels[past])],
            "delivery_price",
            "is empty, and prices has no close for {underlying} on {expiry}, when {instrument}"
            " was settled; give one",
        )
    return levels
