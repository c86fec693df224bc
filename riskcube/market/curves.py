"""Rate curves: gaps filled day by day, then read at any tenor."""

from dataclasses import dataclass

import numpy as np


def carry_forward(
    dates: np.ndarray, values: np.ndarray, days: np.ndarray, max_stale_days: int
) -> tuple[np.ndarray, np.ndarray]:
    """Series observed on `dates` (rows; NaN where absent) as they stand on the business `days`.

    An observation from any earlier date serves for `max_stale_days` business days after it.
    Returns the values, NaN where none serves, and a mask of those that were carried.
    """
    if not len(dates):
        empty = np.full((len(days), values.shape[1]), np.nan)
        return empty, np.zeros(empty.shape, bool)
    seen = np.where(np.isnan(values), -1, np.arange(len(dates))[:, None])
    row = np.searchsorted(dates, days, side="right") - 1
    latest = np.where(row[:, None] < 0, -1, np.maximum.accumulate(seen, axis=0)[row])
    # Before the first business day there is no calendar, so weekdays stand in for it.
    unlisted = np.busday_count(np.minimum(dates + np.timedelta64(1, "D"), days[0]), days[0])
    elapsed = np.searchsorted(days, dates, side="right") - unlisted
    age = np.arange(1, len(days) + 1)[:, None] - elapsed[latest]
    serves = (latest >= 0) & (age <= max_stale_days)
    filled = np.where(serves, np.take_along_axis(values, np.maximum(latest, 0), axis=0), np.nan)
    return filled, serves & (age > 0)


def interpolation_weights(tenors: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, ...]:
    """The tenor on each side of `at`, and the far one's weight: linear inside, flat outside."""
    position = np.interp(at, tenors, np.arange(len(tenors), dtype=float))
    near = position.astype(np.intp)
    return near, np.minimum(near + 1, len(tenors) - 1), position - near


@dataclass(frozen=True)
class Curve:
    """Rates by tenor (rows, in days) for several days or scenarios (columns)."""

    tenors: np.ndarray
    rates: np.ndarray

    def at(self, days: np.ndarray) -> np.ndarray:
        """The rate `days` ahead in every column: one row for each of `days`."""
        near, far, weight = interpolation_weights(self.tenors, days)
        return self.rates[near] + weight[:, None] * (self.rates[far] - self.rates[near])

    def pick(self, days: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The rate `days[i]` ahead in column `columns[i]`."""
        near, far, weight = interpolation_weights(self.tenors, days)
        low = self.rates[near, columns]
        return low + weight * (self.rates[far, columns] - low)


def fill_tenors(tenors: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """Interpolate each day's (row's) missing tenors from its others. An empty day stays NaN."""
    filled = rates.copy()
    patterns, which = np.unique(np.isnan(rates), axis=0, return_inverse=True)
    for number, missing in enumerate(patterns):
        if missing.any() and not missing.all():
            rows = np.flatnonzero(which == number)
            known = Curve(tenors[~missing], rates[np.ix_(rows, ~missing)].T)
            filled[np.ix_(rows, missing)] = known.at(tenors[missing]).T
    return filled
