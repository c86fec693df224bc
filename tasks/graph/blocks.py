"""Cutting the work into tasks, by estimated cost and from the input alone.

Nothing here knows how many workers there are, so sums are taken in one order on any cluster.
Costs are in revaluations of a stock over 2,000 scenarios.
"""

from itertools import pairwise

import numpy as np

from riskcube.columns import starts
from riskcube.pricing.revaluation import Treatment, trait
from riskcube.store.cubes import PNL, PRICES, RETURNS

RETURNS_COST = 512
REVALUATION_COST = 2560
AGGREGATION_COST = 4096
POSITION_COST = 0.1
SLICES = 8
FAN_IN = 4


def _target(cost: float, scenarios: int, total: float) -> float:
    """A block's cost: less where scenarios are many, or where there would be too few blocks."""
    return max(min(cost * 2000 / scenarios, total / 8), 8.0)


def _cut(costs: np.ndarray, edges: np.ndarray, target: float) -> list[range]:
    """Runs of rows that cost about `target` each, cut only at `edges`."""
    before = np.append(0, np.cumsum(costs))[edges[:-1]]
    cuts = edges[starts(before // target)]
    return [range(first, last) for first, last in pairwise(cuts.tolist())]


def _chunk_edges(rows: int, chunk: int) -> np.ndarray:
    return np.append(np.arange(0, rows, chunk), rows)


def returns_blocks(factors: int, scenarios: int) -> list[range]:
    target = _target(RETURNS_COST, scenarios, factors)
    return _cut(np.ones(factors), _chunk_edges(factors, RETURNS.chunk), target)


def revaluation_blocks(treatments: np.ndarray, tree_steps: int, scenarios: int) -> list[range]:
    """Whole chunks of the price cube, so that each chunk has one writer."""
    tree = np.where(treatments == Treatment.AMERICAN, max(tree_steps / 100, 0.5) ** 2, 1.0)
    costs = trait("cost", treatments) * tree
    target = _target(REVALUATION_COST, scenarios, costs.sum())
    return _cut(costs, _chunk_edges(len(costs), PRICES.chunk), target)


def aggregation_blocks(
    groups: np.ndarray, positions: np.ndarray, scenarios: int
) -> list[list[range]]:
    """Runs of whole groups. A group too large for one task comes as several runs, to be summed."""
    costs = 1 + POSITION_COST * positions
    target, edges = _target(AGGREGATION_COST, scenarios, costs.sum()), starts(groups)
    spent = np.append(0, np.cumsum(costs))[edges]
    giant = np.diff(spent) > 2 * target
    cuts = starts(spent[:-1] // target, np.cumsum(giant) * giant)
    return [
        _cut(costs, np.arange(edges[first], edges[last] + 1), target)
        if giant[first]
        else [range(edges[first], edges[last])]
        for first, last in pairwise(cuts)
    ]


def portfolio_slices(portfolios: int) -> list[range]:
    """Whole chunks of the P&L cube, summed and measured side by side."""
    size = PNL.chunk * (portfolios // (SLICES * PNL.chunk) + 1)
    edges = _chunk_edges(portfolios, size).tolist()
    return [range(first, last) for first, last in pairwise(edges)]
