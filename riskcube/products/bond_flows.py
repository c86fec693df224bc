"""A bond's payments to come, on its curve and at the spread that gives its close."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from riskcube.columns import DAYS_PER_YEAR, take
from riskcube.inputs.folder import Reference
from riskcube.market.curves import Curve
from riskcube.pricing.bonds import Bonds, cash_flows
from riskcube.pricing.discounting import constant_spreads
from riskcube.sections.registry import FIXED_INCOME


def is_floater(bonds: pd.DataFrame) -> np.ndarray:
    return (bonds["coupon_type"] == "floating").to_numpy()


class BondFlows(NamedTuple):
    """All but `accrued` are by payment, bond after bond and in order. Amounts are per 100."""

    bond: np.ndarray
    days: np.ndarray
    amount: np.ndarray
    rate_days: np.ndarray  # how far its rate risk runs: for a floater, to the next coupon date
    accrued: np.ndarray  # by bond

    @classmethod
    def of(cls, rows: np.ndarray, reference: Reference, date: np.datetime64) -> "BondFlows":
        """For some `rows` of the bonds table, bought on `date`. Each coupon is the current one."""
        bonds, closed = take(Bonds.of(reference.bonds), rows), FIXED_INCOME.closed(reference)
        bond, dates, amount = cash_flows(bonds, date, closed)
        order, today = np.lexsort((dates, bond)), np.full(len(rows), date)
        bond, dates = bond[order], dates[order]
        resets = np.where(
            is_floater(reference.bonds)[rows][bond], bonds.next_coupon(today)[bond], dates
        )
        days, rate_days = ((each - date).astype(float) for each in (dates, resets))
        return cls(bond, days, amount[order], rate_days, bonds.accrued(today, closed))

    @property
    def years(self) -> np.ndarray:
        return self.days / DAYS_PER_YEAR

    @property
    def rate_years(self) -> np.ndarray:
        return self.rate_days / DAYS_PER_YEAR

    def rates(self, names: np.ndarray, curves: Mapping[str, Curve], column: int = 0) -> np.ndarray:
        """By payment, on the curve that `names` gives for its bond."""
        rates = np.empty(len(self.bond))
        for name in set(names):
            on_curve = (names == name)[self.bond]
            rates[on_curve] = curves[name].pick(self.days[on_curve], np.array(column))
        return rates

    def reset_rates(self, names: np.ndarray, curves: Mapping[str, Curve]) -> np.ndarray:
        """As `rates`, at `rate_days`."""
        return self._replace(days=self.rate_days).rates(names, curves)

    def projected(self, names: np.ndarray, curves: Mapping[str, Curve]) -> "BondFlows":
        """With a floater's later coupons: each is the current one, plus as much as its forward
        rate lies above the rate to the next coupon date."""
        if not (later := self.days > self.rate_days).any():
            return self
        growth, resets = self.rates(names, curves) * self.years, self.reset_rates(names, curves)
        first = np.diff(self.bond, prepend=-1) != 0
        begins = np.where(first, self.rate_years, np.roll(self.years, 1))
        forward = growth - np.where(first, resets * self.rate_years, np.roll(growth, 1))
        above = np.exp(forward) - np.exp(resets * (self.years - begins))
        return self._replace(amount=self.amount + 100 * above * later)

    def discounted(self, rates: np.ndarray) -> np.ndarray:
        return np.asarray(self.amount * np.exp(-rates * self.years))

    def spreads(self, rates: np.ndarray, clean: np.ndarray) -> np.ndarray:
        """By bond, that over the `rates` which gives its close; NaN where none does."""
        return constant_spreads(self.bond, self.years, self.discounted(rates), clean + self.accrued)
