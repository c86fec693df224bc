"""From scenario prices to portfolio losses: formulas 1 to 3, 31 and 32.

Positions are a sparse portfolio-by-contract matrix. Its product with the prices is taken group by
group, so that each group's own measure, which the decorrelation add-on needs, comes on the way.
"""

from typing import NamedTuple

import numpy as np

from riskcube.columns import starts, take
from riskcube.jit import kernel
from riskcube.margin.measures import Tails, add_measures, measure


class Holdings(NamedTuple):
    """The matrix's entries."""

    portfolio: np.ndarray
    group: np.ndarray
    contract: np.ndarray  # a row of the prices
    exposure: np.ndarray  # short less long, times the multiplier
    pair: np.ndarray  # a row of the exchange rates
    daily: np.ndarray  # settled daily, so that only the change in price is converted


class Losses(NamedTuple):
    """What some holdings add to the portfolios that have them."""

    portfolio: np.ndarray  # distinct, in order
    loss: np.ndarray  # by portfolio and scenario
    grouped: np.ndarray  # by portfolio and measure: the sum of its groups' own measures


def scenario_fx(now: np.ndarray, returns: np.ndarray) -> np.ndarray:
    """Formula 15 for each pair, below a row of ones for what needs no conversion."""
    return np.vstack([np.ones(returns.shape[1]), now[:, None] * np.exp(returns)])


def aggregate(holdings: Holdings, prices: np.ndarray, fx: np.ndarray, tails: Tails) -> Losses:
    """`prices` and `fx` are by scenario, the current market first. Groups must be whole."""
    held = take(holdings, np.lexsort((holdings.contract, holdings.group, holdings.portfolio)))
    portfolios, row = np.unique(held.portfolio, return_inverse=True)
    runs = starts(held.portfolio, held.group)
    arrays = (held.contract, held.exposure, held.pair, held.daily, prices, fx)
    return Losses(portfolios, *_aggregate(len(portfolios), runs, row, *arrays, tails))


def add(*parts: Losses) -> Losses:
    """The sum, taken in the order given so that it is the same to the bit wherever it is taken."""
    portfolios = np.unique(np.concatenate([part.portfolio for part in parts]))
    loss, grouped = (np.zeros((len(portfolios), array.shape[1])) for array in parts[0][1:])
    for part in parts:
        rows = np.searchsorted(portfolios, part.portfolio)
        _add_rows(loss, rows, part.loss)
        _add_rows(grouped, rows, part.grouped)
    return Losses(portfolios, loss, grouped)


def as_one_group(losses: Losses, tails: Tails) -> Losses:
    """Measure a group that was too large for one task, once its parts are summed."""
    return losses._replace(grouped=measure(losses.loss, tails))


@kernel
def _add_rows(total: np.ndarray, rows: np.ndarray, part: np.ndarray) -> None:
    for row in range(len(rows)):
        target, source = total[rows[row]], part[row]
        for column in range(len(source)):
            target[column] += source[column]


@kernel
def _aggregate(
    portfolios: int,
    runs: np.ndarray,
    row: np.ndarray,
    contract: np.ndarray,
    exposure: np.ndarray,
    pair: np.ndarray,
    daily: np.ndarray,
    prices: np.ndarray,
    fx: np.ndarray,
    tails: Tails,
) -> tuple[np.ndarray, np.ndarray]:
    scenarios = prices.shape[1]
    loss, grouped = np.zeros((portfolios, scenarios)), np.zeros((portfolios, len(tails.double)))
    group_loss, worst = np.zeros(scenarios), np.empty(len(tails.weights))
    for run in range(len(runs) - 1):
        for entry in range(runs[run], runs[run + 1]):
            price, rate, size = prices[contract[entry]], fx[pair[entry]], exposure[entry]
            now, converted = price[0], price[0] * rate[0]
            if daily[entry]:
                for s in range(scenarios):
                    group_loss[s] += size * ((price[s] - now) * rate[s])  # formula 2
            else:
                for s in range(scenarios):
                    group_loss[s] += size * (price[s] * rate[s] - converted)  # formula 1
        add_measures(group_loss, tails, worst, grouped[row[runs[run]]])
        total = loss[row[runs[run]]]
        for s in range(scenarios):
            total[s] += group_loss[s]
            group_loss[s] = 0.0
    return loss, grouped
