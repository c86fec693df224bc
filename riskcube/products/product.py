"""What a product must say for itself. Everything after `scenario_price` is common to all."""

from enum import IntEnum, auto

import numpy as np
import pandas as pd
import xarray as xr

from riskcube.checks import terms as checks
from riskcube.columns import days_of, labels
from riskcube.findings import Findings
from riskcube.inputs.folder import Reference
from riskcube.market.shocks import Shock
from riskcube.market.view import Market
from riskcube.products.moves import Moves
from riskcube.products.requirements import (
    MarketData,
    Requirements,
    Terms,
    closes_today,
    risk_free_curves,
)
from riskcube.sections.registry import EQUITY
from riskcube.sections.section import Section


class Marking(IntEnum):
    """Which formula of the mark-to-market texts gives a contract's margin."""

    NONE = 0  # a live future pays variation margin instead
    CASH = auto()  # formulas 1 to 4
    PREMIUM = auto()  # formula 10; 4 of the commodity text
    DELIVERY = auto()  # formulas 5 and 12


class OnSplit(IntEnum):
    """What a split of its underlying does to a contract's closes (ruling 29)."""

    NOTHING = 0
    PRICE = auto()  # they are divided, and so are the prices of trades from before it
    PREMIUM = auto()  # they are divided, but can halve on any day, and so prove little


class Product:
    """The rules for one treatment of some kinds of instrument.

    `contracts` are rows of the instruments table, with `exercised` and `days`: the calendar days
    to expiry. Prices are per unit, in the contract's currency.
    """

    name: str  # the cubes' `treatment`
    kinds: tuple[str, ...]
    section: Section = EQUITY
    columns: tuple[str, ...] = ()  # of the instruments table, that its kinds may not leave empty
    derivative = True  # ruling 15
    marking = Marking.NONE
    on_split = OnSplit.NOTHING
    daily = False  # only the change in price is converted: formula 2, not formula 1
    own_closes = True  # its own closes, and not its underlying's, show what it really lost
    ends_today = False  # it has settled at today's close, whatever follows
    cost = 1.0  # of a revaluation, against a stock's
    on_tree = False  # its cost is that of 100 steps, and grows with their square

    def applies(self, contracts: pd.DataFrame) -> pd.Series:
        """Which of these contracts, all of its kinds, take this treatment today."""
        return ~contracts["exercised"] & ~(contracts["days"] < 0)

    def written_on(self, contracts: pd.DataFrame, reference: Reference) -> np.ndarray:
        """The instrument whose close settles each."""
        return labels(contracts["underlying"])

    def requirements(self, contracts: pd.DataFrame, reference: Reference) -> Requirements:
        """The market data that each depends on. `terms` can ask for no other, and a warning on any
        of it flags the holders. The default is all that an option needs."""
        underlying = labels(contracts["underlying"])
        return Requirements([underlying], [underlying], [risk_free_curves(contracts)])

    def group(self, contracts: pd.DataFrame, reference: Reference) -> list[np.ndarray]:
        """Names for each one's decorrelation group (ruling 16). The last that is not empty counts,
        unless the contract gives its own."""
        underlying = labels(contracts["underlying"])
        return [
            labels(contracts["instrument"]),
            underlying,
            reference.describe(underlying, "group"),
        ]

    def check(self, contracts: pd.DataFrame, market: Market, findings: Findings) -> None:
        """Look over the terms of those that are held, with or without Initial Margin."""
        checks.quanto(contracts, market.reference, findings)

    def label(self, contracts: pd.DataFrame, market: Market, findings: Findings) -> np.ndarray:
        """A commodity's, from 0 for SUB1; else -1."""
        return np.full(len(contracts), -1)

    def pays_variation(self, contracts: pd.DataFrame) -> np.ndarray:
        return np.zeros(len(contracts), bool)

    def delivery_gain(
        self, contracts: pd.DataFrame, market: Market, findings: Findings
    ) -> np.ndarray:
        """Under `Marking.DELIVERY`, what the long side gains against the agreed price."""
        raise NotImplementedError

    def worth(self, contracts: pd.DataFrame, market: Market, findings: Findings) -> np.ndarray:
        """The price on which a charge or a floor in percent is taken."""
        return closes_today(contracts, "instrument", market, findings)

    def terms(self, contracts: pd.DataFrame, needs: MarketData) -> Terms:
        """What `value` reads, by contract. A term named `factor` or `*_factor` is a risk factor's
        label, and `curve` is a curve's name; `needs` gives both."""
        raise NotImplementedError

    def value(self, terms: xr.Dataset, moves: Moves) -> xr.DataArray:
        """Prices by instrument and scenario, for contracts that share a curve."""
        raise NotImplementedError

    def risk_ends(self, contracts: pd.DataFrame, market: Market) -> np.ndarray:
        """The day from which each can hedge nothing, since it has been paid out or has lapsed; NaT
        for one that lasts, or that turns into something with the same risk."""
        return days_of(contracts["expiry"])

    def exercise_due(self, contracts: pd.DataFrame, market: Market) -> np.ndarray:
        """Which deliver by the next business day, and may then lose more than their `value`."""
        return np.zeros(len(contracts), bool)

    def delivery_move(
        self, contracts: pd.DataFrame, market: Market, findings: Findings
    ) -> np.ndarray:
        """What the long side of each has gained since it was last marked."""
        return np.zeros(len(contracts))

    def at_expiry(self, contracts: pd.DataFrame, underlying: np.ndarray) -> np.ndarray:
        """The settlement price, given the underlying's close that day; NaN if it does not tell."""
        return np.full(len(contracts), np.nan)

    def next_close(
        self, terms: xr.Dataset, close: np.ndarray, today: np.ndarray, shocked: np.ndarray
    ) -> np.ndarray:
        """The close once a shock has taken `value` from `today` to `shocked`."""
        return np.maximum(close + (shocked - today), 0.0)

    def unvalued_close(
        self, contracts: pd.DataFrame, close: np.ndarray, shock: Shock, market: Market
    ) -> np.ndarray:
        """The close after a shock of one that is not revalued; NaN if only `value` could tell."""
        return np.full(len(contracts), np.nan)

    def shocked_by(
        self,
        contracts: pd.DataFrame,
        price: np.ndarray,
        shock: Shock,
        multiples: np.ndarray,
        market: Market,
    ) -> np.ndarray:
        """By multiple of the shock, the change in the `price` of each that moves one for one with
        a price that it names, or with the underlying's; 0 for the others."""
        return np.zeros((len(multiples), len(contracts)))

    def unshocked(self, contracts: pd.DataFrame, shock: Shock, market: Market) -> np.ndarray:
        """Those whose price the shock means to move, and whose `value` takes no price."""
        return np.zeros(len(contracts), bool)
