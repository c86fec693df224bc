"""Pivot volatilities: formulas 9 and 10, with ruling 6."""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd

from riskcube.columns import DAYS_PER_YEAR, days_of, lookup
from riskcube.inputs.model import Model
from riskcube.jit import kernel, routine

TIE = 1e-12


def pivots(model: Model) -> np.ndarray:
    """(moneyness, years) pairs, in the order that breaks ties."""
    return np.array(list(itertools.product(model.pivot_moneyness, model.pivot_years)))


def nearest(candidates: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Formula 9: each point's nearest candidate, on axes scaled by the candidates' spread."""
    spread = np.ptp(candidates, axis=0) > 0
    distance = np.zeros((len(points), len(candidates)))
    for axis in np.flatnonzero(spread):
        deviation = candidates[:, axis].std(ddof=1)
        distance += ((points[:, axis, None] - candidates[:, axis]) / deviation) ** 2
    return np.argmax(distance <= distance.min(axis=1, keepdims=True) + TIE, axis=1)


class Chains(NamedTuple):
    """The options available on each day: chain `u * days + d` is rows start[chain] onwards."""

    start: np.ndarray
    option: np.ndarray  # numbered in the order of their ids
    moneyness: np.ndarray
    years: np.ndarray
    strike: np.ndarray
    vol: np.ndarray

    @classmethod
    def of(
        cls, quotes: pd.DataFrame, underlyings: np.ndarray, days: np.ndarray, closes: np.ndarray
    ) -> "Chains":
        """From quotes that all fall on `days`; `closes` is by day and underlying."""
        owner, dates = lookup(underlyings, quotes["underlying"]), days_of(quotes["date"])
        return cls.of_spots(quotes, underlyings, days, closes[np.searchsorted(days, dates), owner])

    @classmethod
    def of_spots(
        cls, quotes: pd.DataFrame, underlyings: np.ndarray, days: np.ndarray, spot: np.ndarray
    ) -> "Chains":
        """`spot` is the price of what each quote is written on."""
        owner, dates = lookup(underlyings, quotes["underlying"]), days_of(quotes["date"])
        day = np.searchsorted(days, dates)
        years = (days_of(quotes["expiry"]) - dates).astype(float) / DAYS_PER_YEAR
        vol, strike = quotes["implied_vol_pct"].to_numpy() / 100, quotes["strike"].to_numpy()
        rows = np.flatnonzero((owner >= 0) & (vol > 0) & (years > 0) & (spot > 0) & (strike > 0))
        chain = owner[rows] * len(days) + day[rows]
        rows = rows[np.argsort(chain, kind="stable")]
        start = np.append(0, np.cumsum(np.bincount(chain, minlength=len(days) * len(underlyings))))
        option = quotes["option"].cat.codes.to_numpy(np.int64)[rows]
        return cls(start, option, spot[rows] / strike[rows], years[rows], strike[rows], vol[rows])

    def reference_vols(self, first: np.ndarray, last: np.ndarray, points: np.ndarray) -> np.ndarray:
        """For each pair of chains and each pivot, the reference option's two volatilities."""
        return _reference_vols(*self, first, last, points)

    def nearest_vols(self, chain: int, points: np.ndarray) -> np.ndarray:
        """The volatility of the option nearest each (moneyness, years) point; NaN with none."""
        same = np.array([chain], np.int64)
        return self.reference_vols(same, same, np.ascontiguousarray(points))[0, 0]


@routine
def _inverse_variance(values: np.ndarray) -> float:
    """The weight of an axis. One with no spread drops out."""
    mean, squares, spread = 0.0, 0.0, False
    for value in values:
        mean += value / len(values)
        spread |= value != values[0]
    for value in values:
        squares += (value - mean) ** 2
    return (len(values) - 1) / squares if spread else 0.0


@kernel
def _reference_vols(
    start: np.ndarray,
    option: np.ndarray,
    moneyness: np.ndarray,
    years: np.ndarray,
    strike: np.ndarray,
    vol: np.ndarray,
    first: np.ndarray,
    last: np.ndarray,
    points: np.ndarray,
) -> np.ndarray:
    vols = np.full((2, len(first), len(points)), np.nan)
    later_vol = np.zeros(option.max() + 1 if len(option) else 0)
    distance = np.empty(len(option))
    for pair in range(len(first)):
        begin, end = start[first[pair]], start[first[pair] + 1]
        for row in range(start[last[pair]], start[last[pair] + 1]):
            later_vol[option[row]] = vol[row]
        across, along = _inverse_variance(moneyness[begin:end]), _inverse_variance(years[begin:end])
        for pivot in range(len(points)):
            least = np.inf
            for row in range(begin, end):
                distance[row] = np.nan
                if later_vol[option[row]] > 0:
                    distance[row] = across * (moneyness[row] - points[pivot, 0]) ** 2
                    distance[row] += along * (years[row] - points[pivot, 1]) ** 2
                    least = min(least, distance[row])
            best = -1
            for row in range(begin, end):
                if distance[row] <= least + TIE and (
                    best < 0
                    or (years[row], strike[row], option[row])
                    < (years[best], strike[best], option[best])
                ):
                    best = row
            if best >= 0:
                vols[0, pair, pivot], vols[1, pair, pivot] = vol[best], later_vol[option[best]]
        for row in range(start[last[pair]], start[last[pair] + 1]):
            later_vol[option[row]] = 0.0
    return vols
