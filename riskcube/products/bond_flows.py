"""A bond's payments to come, on its curve and at the spread that gives its close."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from riskcube.columns import DAYS_PER_YEAR, take
from riskcube.market.curves import Curve
from riskcube.market.view import Market
from riskcube.pricing.bonds import Bonds, cash_flows
from riskcube.pricing.discounting import constant_spreads
from riskcube.sections.registry import FIXED_INCOME


class BondFlows(NamedTuple):
    """The first four are by payment, bond after bond, and the rest by bond. All is per 100."""

    bond: np.ndarray
    days: np.ndarray
    amount: np.ndarray
    rate: np.ndarray  # today's, on the bond's curve
    dirty: np.ndarray
    spread: np.ndarray  # NaN where none gives the close

    @classmethod
    def of(
        cls,
        rows: np.ndarray,
        clean: np.ndarray,
        curve_names: np.ndarray,
        curves: Mapping[str, Curve],
        market: Market,
    ) -> "BondFlows":
        """For some `rows` of the bonds table."""
        bonds = take(Bonds.of(market.reference.bonds), rows)
        closed = FIXED_INCOME.closed(market.reference)
        dirty = clean + bonds.accrued(np.full(len(rows), market.date), closed)
        bond, dates, amount = cash_flows(bonds, market.date, closed)
        order = np.argsort(bond, kind="stable")
        bond, dates, amount = bond[order], dates[order], amount[order]
        days, rate = (dates - market.date).astype(float), np.empty(len(bond))
        for name in set(curve_names):
            on_curve = (curve_names == name)[bond]
            rate[on_curve] = curves[name].at(days[on_curve])[:, 0]
        years = days / DAYS_PER_YEAR
        spread = constant_spreads(bond, years, amount * np.exp(-rate * years), dirty)
        return cls(bond, days, amount, rate, dirty, spread)

    @property
    def years(self) -> np.ndarray:
        return self.days / DAYS_PER_YEAR
