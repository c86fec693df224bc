"""A bond's payments to come, on its curve and at the spread that gives its close."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from riskcube.columns import DAYS_PER_YEAR, take
from riskcube.inputs.folder import Reference
from riskcube.market.curves import Curve
from riskcube.pricing.bonds import Bonds, cash_flows
from riskcube.pricing.discounting import constant_spreads
from riskcube.sections.registry import FIXED_INCOME


class BondFlows(NamedTuple):
    """The first three are by payment, bond after bond. All is per 100."""

    bond: np.ndarray
    days: np.ndarray
    amount: np.ndarray
    accrued: np.ndarray  # by bond

    @classmethod
    def of(cls, rows: np.ndarray, reference: Reference, date: np.datetime64) -> "BondFlows":
        """For some `rows` of the bonds table, bought on `date`."""
        bonds, closed = take(Bonds.of(reference.bonds), rows), FIXED_INCOME.closed(reference)
        bond, dates, amount = cash_flows(bonds, date, closed)
        order, accrued = (
            np.argsort(bond, kind="stable"),
            bonds.accrued(np.full(len(rows), date), closed),
        )
        return cls(bond[order], (dates[order] - date).astype(float), amount[order], accrued)

    @property
    def years(self) -> np.ndarray:
        return self.days / DAYS_PER_YEAR

    def rates(self, names: np.ndarray, curves: Mapping[str, Curve], column: int = 0) -> np.ndarray:
        """By payment, on the curve that `names` gives for its bond."""
        rates = np.empty(len(self.bond))
        for name in set(names):
            on_curve = (names == name)[self.bond]
            rates[on_curve] = curves[name].pick(self.days[on_curve], np.array(column))
        return rates

    def discounted(self, rates: np.ndarray) -> np.ndarray:
        return np.asarray(self.amount * np.exp(-rates * self.years))

    def spreads(self, rates: np.ndarray, clean: np.ndarray) -> np.ndarray:
        """By bond, that over the `rates` which gives its close; NaN where none does."""
        return constant_spreads(self.bond, self.years, self.discounted(rates), clean + self.accrued)
