"""Linkers: reference indices (formula 9) and indexed coupons, by rulings 22 and 35."""

import numpy as np
import pandas as pd

from riskcube.columns import DAY, days_of, labels, lookup, pick, take
from riskcube.pricing.bonds import Bonds
from riskcube.pricing.day_counts import month_and_day, month_length, month_start


def as_issuers_round(values: np.ndarray) -> np.ndarray:
    """Cut to six decimals, then round to five. The nudge keeps 1.000005 from being 1.00000499."""
    return np.floor((np.floor(values * 1e6 + 1e-6) + 5) / 10) / 1e5


class Inflation:
    """The index values known on the margin date."""

    def __init__(self, table: pd.DataFrame, date: np.datetime64) -> None:
        known = table[~(days_of(table["published"]) > date) & (days_of(table["month"]) <= date)]
        index, self.names = pd.factorize(labels(known["index"]))
        self._keys = pd.Index(index * 2**16 + month_and_day(days_of(known["month"]))[0])
        self._values = known["value"].to_numpy()
        self.known = known

    def latest(self, index: np.ndarray) -> np.ndarray:
        """The last value of each place in `names`."""
        last = self.known.sort_values("month").drop_duplicates("index", keep="last")
        return pick(last["value"].to_numpy()[lookup(labels(last["index"]), self.names)], index)

    def reference_index(
        self, index: np.ndarray, dates: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Formula 9 for each place in `names` and date; and the month lacking where it is NaN."""
        month, day = month_and_day(dates)
        early, late = (
            pick(self._values, self._keys.get_indexer(index * 2**16 + month - lag))
            for lag in (3, 2)
        )
        step = np.where(day == 1, 0.0, (day - 1) / month_length(month) * (late - early))
        return as_issuers_round(early + step), month_start(month - 2 - np.isnan(early))


def bases_in_force(
    table: pd.DataFrame, bond: np.ndarray, as_of: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The date of the base in force on `as_of`, and its index if the table gives it."""
    terms = take(Bonds.of(table), bond)
    resets = (table["inflation_base"] == "last_coupon").to_numpy()[bond]
    based_on = np.where(resets, terms.accrual_start(as_of), terms.dated)
    return based_on, np.where(based_on == terms.dated, table["base_index"].to_numpy()[bond], np.nan)


def indexed_coupons(
    table: pd.DataFrame, bond: np.ndarray, paid: np.ndarray, real: np.ndarray, inflation: Inflation
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Coupons with their indexation, and the uplift of the principal that a resetting base pays.

    Where an index is not yet known the latest stands in, and the third array is True.
    """
    linked = table["inflation_index"].notna().to_numpy()[bond]
    resets = (table["inflation_base"] == "last_coupon").to_numpy()[bond]
    index = lookup(inflation.names, table["inflation_index"])[bond]
    based_on, given = bases_in_force(table, bond, paid - DAY)
    base = np.where(np.isnan(given), inflation.reference_index(index, based_on)[0], given)
    both = np.array([inflation.reference_index(index, paid)[0], base])
    current, base = np.where(np.isnan(both), inflation.latest(index), both)
    ratio = np.where(linked, as_issuers_round(current / base), 1.0)
    ratio = np.where(resets, np.maximum(ratio, 1), ratio)  # such bonds pass no deflation on
    return real * ratio, 100 * (ratio - 1) * resets, linked & np.isnan(both).any(axis=0)
