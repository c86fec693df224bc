"""Expected Shortfall and VaR: formula 4 and ruling 14."""

from collections.abc import Sequence
from decimal import ROUND_HALF_DOWN, Decimal
from typing import NamedTuple

import numpy as np
import xarray as xr

from riskcube.columns import starts
from riskcube.cubes import GROUP_MEASURES, MEASURE, PNL, dataset
from riskcube.jit import kernel, routine
from riskcube.pricing.lanes import WIDTH, bits, larger, load, lowest_bit

MEASURES = ("ordinary", "stressed")


def tail_count(scenarios: int, confidence: float) -> int:
    """Formula 4, in decimal arithmetic: in binary, 1000 * (1 - 0.99) is not 10."""
    exact = scenarios * (1 - Decimal(str(confidence)))
    return max(int(exact.to_integral_value(ROUND_HALF_DOWN)), 1)


class Tail(NamedTuple):
    """One risk measure: the scenarios that it looks at, and what it makes of their worst."""

    columns: np.ndarray
    size: int
    is_var: bool
    double: bool
    decay: float

    @property
    def weights(self) -> np.ndarray:
        """The weight of the worst loss, the next and so on. VaR is the first past the tail."""
        if self.is_var and self.size:
            return np.append(np.zeros(self.size), 1.0)
        weights = self.decay ** np.arange(self.size, dtype=float)
        return weights / weights.sum()

    def worst(self, loss: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The measure's scenarios, and the weights under which their losses sum to it."""
        own, weights = loss[self.columns], self.weights
        order = np.argsort(-(np.abs(own) if self.double else own), kind="stable")[: len(weights)]
        weights = weights * np.sign(own[order]) if self.double else weights
        return self.columns[order], weights * (weights @ own[order] > 0)


class Tails(NamedTuple):
    """Several measures, laid end to end for the kernels. Scenarios come as runs of neighbours."""

    run_start: np.ndarray
    runs: np.ndarray  # each one's first column, and the column past its last
    weight_start: np.ndarray
    weights: np.ndarray
    double: np.ndarray

    @classmethod
    def of(cls, tails: Sequence[Tail]) -> "Tails":
        runs, weights = [_runs(tail.columns) for tail in tails], [tail.weights for tail in tails]
        return cls(
            np.cumsum([0, *map(len, runs)]),
            np.concatenate([np.empty((0, 2), np.int64), *runs]),
            np.cumsum([0, *map(len, weights)]),
            np.concatenate([np.empty(0), *weights]),
            np.array([tail.double for tail in tails], bool),
        )


def _runs(columns: np.ndarray) -> np.ndarray:
    edges = starts(columns - np.arange(len(columns)))
    return np.column_stack([columns[edges[:-1]], columns[edges[1:] - 1] + 1])


@routine
def _rank(value: float, worst: np.ndarray, last: int) -> None:
    """Put a value in its place among `worst[: last + 1]`, if it has one."""
    if value > worst[last]:
        while last > 0 and worst[last - 1] < value:
            worst[last] = worst[last - 1]
            last -= 1
        worst[last] = value


@routine
def add_measures(loss: np.ndarray, tails: Tails, worst: np.ndarray, total: np.ndarray) -> None:
    """Add each measure of one vector of losses to `total`. `worst` is room to work in."""
    for m in range(len(tails.double)):
        offset, mirror = tails.weight_start[m], -1.0 if tails.double[m] else 1.0
        last = tails.weight_start[m + 1] - offset - 1
        worst[: last + 1] = -np.inf
        for run in range(tails.run_start[m], tails.run_start[m + 1]):
            own = loss[tails.runs[run, 0] : tails.runs[run, 1]]
            whole = len(own) // WIDTH
            for row in range(whole):
                eight = load(own, row)  # few of them reach the tail, so look at eight at once
                above = bits(larger(eight, mirror * eight) > worst[last])
                while above:
                    value = own[row * WIDTH + lowest_bit(above)]
                    _rank(max(value, mirror * value), worst, last)
                    above &= above - 1
            for column in range(whole * WIDTH, len(own)):
                _rank(max(own[column], mirror * own[column]), worst, last)
        measure = 0.0
        for rank in range(last + 1):
            measure += tails.weights[offset + rank] * worst[rank]
        total[m] += max(measure, 0.0)


@kernel
def _measure(losses: np.ndarray, tails: Tails) -> np.ndarray:
    measures, worst = np.zeros((len(losses), len(tails.double))), np.empty(len(tails.weights))
    for row in range(len(losses)):
        add_measures(losses[row], tails, worst, measures[row])
    return measures


def measure(losses: np.ndarray, tails: Tails) -> np.ndarray:
    """Each measure of each row of losses, floored at 0."""
    if not np.isfinite(losses).all():  # the comparisons would pass over it
        raise FloatingPointError("a scenario loss is not finite")
    return _measure(np.ascontiguousarray(losses), tails)


def risk_measures(pnl: xr.Dataset, tails: Tails) -> xr.Dataset:
    """`risk` from `portfolio_pnl`, beside the `group_risk` that came with it."""
    risk = measure(0.0 - pnl.variables[PNL.name].values, tails)
    return dataset(
        {MEASURE: risk, GROUP_MEASURES: pnl.variables[GROUP_MEASURES.name].values}, pnl.coords
    )
