"""Cutting the work into tasks, by estimated cost and from the input alone.

Nothing here knows how many workers there are, so the output is the same to the bit on any cluster.
Costs are in revaluations of a stock over 2,000 scenarios.
"""

from itertools import pairwise

import numpy as np
import pandas as pd

from riskcube.columns import starts
from riskcube.cubes import PRICES, RETURNS
from riskcube.margin.plan import SectionPlan
from riskcube.store.cubes import CHUNK_ROWS

RETURNS_COST = 1024
FEWEST_FACTORS = 128  # each block reads every quarter of the history
SPREAD_COST = 0.05  # many bonds share their discount factors, and the reading of their closes
REVALUATION_COST = 10240
# Each block of accounts reads most of the price cube, so they are few and large.
TRADES_PER_BLOCK = 260_000
FEWEST_TRADES = 10_000
FEWEST_BLOCKS = 4
LOSSES_PER_BLOCK = 2**24  # accounts times scenarios


def _cut(
    costs: np.ndarray, chunk: int, cost: float, scenarios: int, least: float = 0
) -> list[range]:
    """Runs of whole chunks, so that each chunk has one writer.

    A run costs less than `cost` where scenarios are many, and (down to `least`) where there would
    be too few runs.
    """
    target = max(min(cost * 2000 / scenarios, max(costs.sum() / 8, least)), 8.0)
    edges = np.append(np.arange(0, len(costs), chunk), len(costs))
    before = np.append(0, np.cumsum(costs))[edges[:-1]]
    return [range(*ends) for ends in pairwise(edges[starts(before // target)].tolist())]


def returns_blocks(plan: SectionPlan, scenarios: int | None = None) -> list[range]:
    costs = np.where(plan.pricing.factor_kinds == "spread", SPREAD_COST, 1.0)
    scenarios = scenarios or len(plan.scenarios)
    return _cut(costs, CHUNK_ROWS[RETURNS], RETURNS_COST, scenarios, FEWEST_FACTORS)


def revaluation_blocks(plan: SectionPlan, scenarios: int | None = None) -> list[range]:
    on_tree = plan.catalogue.trait("on_tree")
    costs = plan.catalogue.trait("cost") * np.where(
        on_tree, max(plan.pricing.tree_steps / 100, 0.5) ** 2, 1
    )
    return _cut(costs, CHUNK_ROWS[PRICES], REVALUATION_COST, scenarios or len(plan.scenarios))


def account_blocks(sizes: pd.Series, scenarios: int) -> np.ndarray:
    """The first account of each block, in order. `sizes` are each account's number of trades."""
    sizes = sizes.sort_index()
    costs = np.maximum(sizes.to_numpy(float), scenarios * TRADES_PER_BLOCK / LOSSES_PER_BLOCK)
    total = costs.sum()
    count = max(np.ceil(total / TRADES_PER_BLOCK), min(total // FEWEST_TRADES, FEWEST_BLOCKS), 1)
    block = (np.cumsum(costs) - costs / 2) * count // max(total, 1)
    return np.asarray(sizes.index.to_numpy(object)[starts(block)[:-1]])
