"""Expected Shortfall and VaR: formula 4 and ruling 14."""

from collections.abc import Mapping, Sequence
from decimal import ROUND_HALF_DOWN, Decimal
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from riskcube.columns import starts
from riskcube.cubes import MEASURE, PNL, places, validate
from riskcube.inputs.model import Measure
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
        losses, weights = loss[self.columns], self.weights
        order = np.argsort(-(np.abs(losses) if self.double else losses), kind="stable")[
            : len(weights)
        ]
        weights = weights * np.sign(losses[order]) if self.double else weights
        return self.columns[order], weights * (weights @ losses[order] > 0)


class RiskMeasure(NamedTuple):
    """A `Tail` for any cube that has its `scenarios`, which are labels."""

    scenarios: np.ndarray
    size: int
    is_var: bool = False
    double: bool = False
    decay: float = 1.0

    @classmethod
    def of(cls, scenarios: np.ndarray, settings: Measure) -> "RiskMeasure":
        size = tail_count(len(scenarios), settings.confidence) if len(scenarios) else 0
        is_var, double = settings.measure == "var", settings.tails == "double"
        return cls(scenarios, size, is_var, double, settings.tail_decay)

    def on(self, scenarios: pd.Index) -> Tail:
        return Tail(places(scenarios, self.scenarios, PNL), *self[1:])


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
            run_loss = loss[tails.runs[run, 0] : tails.runs[run, 1]]
            whole = len(run_loss) // WIDTH
            for row in range(whole):
                eight = load(run_loss, row)  # few of them reach the tail, so look at eight at once
                above = bits(larger(eight, mirror * eight) > worst[last])
                while above:
                    value = run_loss[row * WIDTH + lowest_bit(above)]
                    _rank(max(value, mirror * value), worst, last)
                    above &= above - 1
            for column in range(whole * WIDTH, len(run_loss)):
                _rank(max(run_loss[column], mirror * run_loss[column]), worst, last)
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


def risk_measures(pnl: xr.DataArray, measures: Mapping[str, RiskMeasure]) -> xr.DataArray:
    """`risk` from `portfolio_pnl`."""
    pnl = validate(pnl, PNL)
    dates, portfolios, scenarios = map(pnl.get_index, pnl.dims)
    tails = Tails.of([each.on(scenarios) for each in measures.values()])
    risk = np.array([measure(0.0 - day, tails) for day in pnl.values])
    return MEASURE.cube(risk, dates, portfolios, list(measures))
