"""From scenario prices to each portfolio's profit and loss: formulas 1 to 3, 15, 31 and 32.

Positions are a sparse portfolio-by-contract matrix. Its product with the prices is taken group by
group, so that each group's own measure, which the decorrelation add-on needs, comes on the way.
The order of every sum is that of the contracts, whichever accounts are margined together.
"""

from collections.abc import Callable, Iterator, Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr

from riskcube.columns import starts, take
from riskcube.cubes import GROUP_MEASURES, PNL, PRICES, RETURNS, SCENARIO_FX, validate
from riskcube.jit import kernel, routine
from riskcube.margin.measures import RiskMeasure, Tails, add_measures, measure
from riskcube.portfolios.book import Exposures
from riskcube.products.catalogue import Catalogue

PRICES_AT_ONCE = 2**21  # contracts times scenarios
FEWEST_CONTRACTS = 64

# Gives `scenario_price` of some contracts, which are in order.
PriceSource = Callable[[np.ndarray], xr.DataArray]


@routine
def formula_1(price_now: Any, rate_now: Any, price: Any, rate: Any) -> Any:
    """What a unit held short loses, in the clearing currency."""
    return price * rate - price_now * rate_now


@routine
def formula_2(price_now: Any, price: Any, rate: Any) -> Any:
    """The same for a contract that is settled daily, of which only the change is converted."""
    return (price - price_now) * rate


def exposure_losses(
    held: Exposures, scenarios: np.ndarray, prices: np.ndarray, fx: np.ndarray
) -> np.ndarray:
    """Each exposure's loss in its own row of `scenarios`, which are columns of `prices` by contract
    and of `fx` by pair. Their first column is today's market."""
    held = take(held, (slice(None), *[None] * (scenarios.ndim - 1)))
    price_now, price = prices[held.contract, 0], prices[held.contract, scenarios]
    rate_now, rate = fx[held.pair, 0], fx[held.pair, scenarios]
    by_unit = np.where(
        held.daily,
        formula_2.py_func(price_now, price, rate),
        formula_1.py_func(price_now, rate_now, price, rate),
    )
    return np.asarray(held.exposure * by_unit)


def scenario_fx(catalogue: Catalogue, returns: xr.DataArray) -> xr.DataArray:
    """Formula 15, for each of the catalogue's pairs."""
    moving = np.array([base != quote for base, quote in catalogue.rates], bool)
    returns = validate(returns, RETURNS, factor="fx " + catalogue.pairs.to_numpy()[moving])
    dates, scenarios = returns.get_index("date"), returns.get_index("scenario")
    change = np.zeros((len(dates), len(moving), len(scenarios)))
    change[:, moving] = returns.values
    rates = catalogue.todays_rates[:, None] * np.exp(change)
    return SCENARIO_FX.cube(rates, dates, catalogue.pairs, scenarios)


def portfolio_pnl(
    exposures: Exposures,
    portfolios: np.ndarray,
    catalogue: Catalogue,
    prices: PriceSource,
    fx: xr.DataArray,
    measures: Mapping[str, RiskMeasure],
) -> tuple[xr.DataArray, xr.DataArray]:
    """`portfolio_pnl` and `group_risk` of the `portfolios`, on the dates and scenarios of `fx`."""
    fx = validate(fx, SCENARIO_FX, pair=catalogue.pairs)
    dates, scenarios = fx.get_index("date"), fx.get_index("scenario")
    tails = Tails.of([each.on(scenarios) for each in measures.values()])
    loss, grouped = (np.zeros((len(dates), len(portfolios), len(a))) for a in (scenarios, measures))

    def add_losses(held: Exposures, tails: Tails, total: np.ndarray) -> None:
        contracts, row = np.unique(held.contract, return_inverse=True)
        order = np.lexsort((held.portfolio, held.group))
        held = take(held._replace(contract=row.astype(np.int32)), order)
        labels = {"date": dates, "instrument": catalogue.names[contracts], "scenario": scenarios}
        values, runs = (
            validate(prices(contracts), PRICES, **labels).values,
            starts(held.portfolio, held.group),
        )
        for day, rates in enumerate(fx.values):
            cubes = np.ascontiguousarray(values[day]), np.ascontiguousarray(rates)
            _aggregate(runs, held, *cubes, tails, total[day], grouped[day])

    for parts in spans(exposures, max(PRICES_AT_ONCE // len(scenarios), FEWEST_CONTRACTS)):
        if len(parts) == 1:
            add_losses(take(exposures, parts[0]), tails, loss)
        else:  # a group too large to hold at once is summed first, and then measured
            of_group = np.zeros(loss.shape)
            for part in parts:
                add_losses(take(exposures, part), Tails.of([]), of_group)
            loss += of_group
            grouped += [measure(day, tails) for day in of_group]
    pnl = PNL.cube(np.subtract(0.0, loss, out=loss), dates, portfolios, scenarios)
    return pnl, GROUP_MEASURES.cube(grouped, dates, portfolios, list(measures))


def spans(exposures: Exposures, most: int) -> Iterator[list[np.ndarray]]:
    """The exposures' rows, for about `most` contracts at a time and in whole groups.

    A group of more than twice that comes alone, in several parts.
    """
    order = np.argsort(exposures.contract, kind="stable")
    seen = np.cumsum(np.diff(exposures.contract[order], prepend=-1) > 0)
    edges = starts(exposures.group[order])
    before = np.append(0, seen)[edges]
    giant = np.diff(before) > 2 * most
    for first, last in pairwise(starts(before[:-1] // most, np.cumsum(giant) * giant)):
        rows = slice(edges[first], edges[last])
        cuts = starts(seen[rows] // most)[1:-1] if giant[first] else 1
        yield np.split(order[rows], cuts)


def warm_aggregation(tails: Tails) -> None:
    """Compile the kernel, or load it, on one holding."""
    zero, cell = np.zeros(1, np.int32), np.ones((1, 1))
    held = Exposures(zero, zero, zero, np.ones(1), zero, np.ones(1, bool))
    _aggregate(np.arange(2), held, cell, cell, tails, cell.copy(), cell.copy())


@kernel
def _aggregate(
    runs: np.ndarray,
    held: Exposures,
    prices: np.ndarray,
    fx: np.ndarray,
    tails: Tails,
    loss: np.ndarray,
    grouped: np.ndarray,
) -> None:
    """Each run is one portfolio's exposures in one group. The first scenario is today's market."""
    portfolio, _, contract, exposure, pair, daily = held
    scenarios = prices.shape[1]
    group_loss, worst = np.zeros(scenarios), np.empty(len(tails.weights))
    for run in range(len(runs) - 1):
        for entry in range(runs[run], runs[run + 1]):
            price, rate, size = prices[contract[entry]], fx[pair[entry]], exposure[entry]
            price_now, rate_now = price[0], rate[0]
            if daily[entry]:
                for s in range(scenarios):
                    group_loss[s] += size * formula_2(price_now, price[s], rate[s])
            else:
                for s in range(scenarios):
                    group_loss[s] += size * formula_1(price_now, rate_now, price[s], rate[s])
        add_measures(group_loss, tails, worst, grouped[portfolio[runs[run]]])
        total = loss[portfolio[runs[run]]]
        for s in range(scenarios):
            total[s] += group_loss[s]
            group_loss[s] = 0.0
