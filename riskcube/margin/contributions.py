"""Each position's share of a portfolio's measure: its loss in the portfolio's tail."""

from collections.abc import Sequence

import numpy as np

from riskcube.columns import starts, take
from riskcube.margin.aggregation import Holdings, aggregate
from riskcube.margin.measures import Tail, Tails


def tail_weights(losses: np.ndarray, tails: Sequence[Tail]) -> tuple[np.ndarray, np.ndarray]:
    """By portfolio and measure, the tail's scenarios and their weights, padded with weight 0."""
    shape = (len(losses), len(tails), max(len(tail.weights) for tail in tails))
    columns, weights = np.zeros(shape, int), np.zeros(shape)
    for portfolio, loss in enumerate(losses):
        for measure, tail in enumerate(tails):
            cells = (portfolio, measure, slice(len(tail.weights)))
            columns[cells], weights[cells] = tail.worst(loss)
    return columns, weights


def contributions(
    holdings: Holdings, prices: np.ndarray, fx: np.ndarray, columns: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """By holding and measure. Over a portfolio they sum to its measure."""
    held = take(holdings, (slice(None), None, None))
    scenarios = columns[holdings.portfolio]
    rate = fx[held.pair, scenarios]
    now = prices[held.contract, 0] * np.where(
        held.daily, rate, fx[held.pair, 0]
    )  # formulas 2 and 1
    loss = held.exposure * (prices[held.contract, scenarios] * rate - now)
    return np.asarray((loss * weights[holdings.portfolio]).sum(axis=2))


def group_measures(
    holdings: Holdings, prices: np.ndarray, fx: np.ndarray, tails: Tails
) -> np.ndarray:
    """Each group's measure on its own, set against the first of its holdings in a portfolio."""
    order = np.lexsort((holdings.group, holdings.portfolio))
    edges = starts(holdings.portfolio[order], holdings.group[order])
    cell = np.repeat(np.arange(len(edges) - 1, dtype=np.int32), np.diff(edges))
    measures = np.zeros((len(order), len(tails.double)))
    measures[order[edges[:-1]]] = aggregate(
        take(holdings, order)._replace(portfolio=cell), prices, fx, tails
    ).grouped
    return measures
