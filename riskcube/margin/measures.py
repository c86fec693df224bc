"""Expected Shortfall and VaR: formula 4 and ruling 14."""

from collections.abc import Sequence
from decimal import ROUND_HALF_DOWN, Decimal
from typing import NamedTuple

import numpy as np

from riskcube.jit import kernel, routine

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
        """The weight of the worst loss, the second worst and so on. VaR is the first past the tail."""
        if self.is_var and self.size:
            return np.append(np.zeros(self.size), 1.0)
        weights = self.decay ** np.arange(self.size, dtype=float)
        return weights / weights.sum()

    def worst(self, loss: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The scenarios that make up the measure, and the weights under which their losses sum to it."""
        own, weights = loss[self.columns], self.weights
        order = np.argsort(-(np.abs(own) if self.double else own), kind="stable")[: len(weights)]
        weights = weights * np.sign(own[order]) if self.double else weights
        return self.columns[order], weights * (weights @ own[order] > 0)


class Tails(NamedTuple):
    """Several measures, laid end to end for the kernels."""

    column_start: np.ndarray
    columns: np.ndarray
    weight_start: np.ndarray
    weights: np.ndarray
    double: np.ndarray

    @classmethod
    def of(cls, tails: Sequence[Tail]) -> "Tails":
        columns, weights = [t.columns for t in tails], [t.weights for t in tails]
        return cls(
            np.cumsum([0, *map(len, columns)]),
            np.concatenate([np.empty(0), *columns]).astype(np.uint32),
            np.cumsum([0, *map(len, weights)]),
            np.concatenate([np.empty(0), *weights]),
            np.array([tail.double for tail in tails], bool),
        )


@routine
def add_measures(loss: np.ndarray, tails: Tails, worst: np.ndarray, total: np.ndarray) -> None:
    """Add each measure of one vector of losses to `total`. `worst` is room to work in."""
    for m in range(len(tails.double)):
        weights = tails.weights[tails.weight_start[m] : tails.weight_start[m + 1]]
        last, double, threshold = len(weights) - 1, tails.double[m], -np.inf
        for rank in range(last + 1):
            worst[rank] = -np.inf
        for column in tails.columns[tails.column_start[m] : tails.column_start[m + 1]]:
            value = abs(loss[column]) if double else loss[column]
            if value > threshold:
                rank = last
                while rank > 0 and worst[rank - 1] < value:
                    worst[rank] = worst[rank - 1]
                    rank -= 1
                worst[rank] = value
                threshold = worst[last]
        measure = 0.0
        for rank in range(last + 1):
            measure += weights[rank] * worst[rank]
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
