"""From scenario prices to each portfolio's profit and loss: formulas 1 to 3, 15, 31 and 32.

Positions are a sparse portfolio-by-contract matrix. Its product with the prices is taken group by
group, so that each group's own measure, which the decorrelation add-on needs, comes on the way.
The order of every sum is that of the contracts, whichever accounts are margined together.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr

from riskcube.columns import starts, take
from riskcube.cubes import GROUP_MEASURES, PNL, PRICES, RETURNS, SCENARIO_FX, dataset
from riskcube.jit import kernel, routine
from riskcube.margin.measures import Tails, add_measures, measure
from riskcube.portfolios.book import Holdings
from riskcube.products.catalogue import Catalogue

PRICES_AT_ONCE = 2**21  # contracts times scenarios
FEWEST_CONTRACTS = 64

# Gives `scenario_price` of some contracts, which are in order.
PriceSource = Callable[[np.ndarray], xr.Dataset]


@routine
def formula_1(price_now: Any, rate_now: Any, price: Any, rate: Any) -> Any:
    """What a unit held short loses, in the clearing currency."""
    return price * rate - price_now * rate_now


@routine
def formula_2(price_now: Any, price: Any, rate: Any) -> Any:
    """The same for a contract that is settled daily, of which only the change is converted."""
    return (price - price_now) * rate


def holding_losses(
    held: Holdings, scenarios: np.ndarray, prices: np.ndarray, fx: np.ndarray
) -> np.ndarray:
    """Each holding's loss in its own row of `scenarios`, which are columns of `prices` by contract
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


def fx_factors(catalogue: Catalogue) -> np.ndarray:
    """The rows of the catalogue's factors that are exchange rates."""
    assert catalogue.pricing is not None
    return np.flatnonzero(catalogue.pricing.factors["kind"] == "fx")


def scenario_fx(catalogue: Catalogue, returns: xr.Dataset) -> xr.Dataset:
    """Formula 15, for each of the catalogue's pairs."""
    names = np.array([f"{base}/{quote}" for base, quote in catalogue.rates], object)
    moving = np.array([base != quote for base, quote in catalogue.rates], bool)
    change = np.zeros((len(names), returns.sizes["scenario"]))
    change[moving] = returns[RETURNS.name].sel(factor="fx " + names[moving])
    today = np.array(list(catalogue.rates.values()), float)
    return SCENARIO_FX.dataset(
        today[:, None] * np.exp(change), {"date": returns["date"], "pair": names}
    )


def portfolio_pnl(
    holdings: Holdings, portfolios: np.ndarray, prices: PriceSource, fx: xr.Dataset, tails: Tails
) -> xr.Dataset:
    """`portfolio_pnl` and `group_risk` of the `portfolios`, which are labels."""
    rates = fx.variables[SCENARIO_FX.name].values
    loss, grouped = (
        np.zeros((len(portfolios), rates.shape[1])),
        np.zeros((len(portfolios), len(tails.double))),
    )
    most = max(PRICES_AT_ONCE // rates.shape[1], FEWEST_CONTRACTS)
    for parts in spans(holdings, most):
        if len(parts) == 1:
            _add_losses(take(holdings, parts[0]), prices, rates, tails, loss, grouped)
        else:  # a group too large to hold at once is summed first, and then measured
            own = np.zeros(loss.shape)
            for part in parts:
                _add_losses(take(holdings, part), prices, rates, Tails.of([]), own, grouped)
            loss += own
            grouped += measure(own, tails)
    coordinates = {"date": fx["date"], "portfolio": portfolios}
    return dataset({PNL: np.subtract(0.0, loss, out=loss), GROUP_MEASURES: grouped}, coordinates)


def spans(holdings: Holdings, most: int) -> Iterator[list[np.ndarray]]:
    """The holdings' rows, for about `most` contracts at a time and in whole groups.

    A group of more than twice that comes alone, in several parts.
    """
    order = np.argsort(holdings.contract, kind="stable")
    seen = np.cumsum(np.diff(holdings.contract[order], prepend=-1) > 0)
    edges = starts(holdings.group[order])
    before = np.append(0, seen)[edges]
    giant = np.diff(before) > 2 * most
    for first, last in pairwise(starts(before[:-1] // most, np.cumsum(giant) * giant)):
        rows = slice(edges[first], edges[last])
        cuts = starts(seen[rows] // most)[1:-1] if giant[first] else 1
        yield np.split(order[rows], cuts)


def _add_losses(
    held: Holdings,
    prices: PriceSource,
    fx: np.ndarray,
    tails: Tails,
    loss: np.ndarray,
    grouped: np.ndarray,
) -> None:
    contracts, row = np.unique(held.contract, return_inverse=True)
    order = np.lexsort((held.portfolio, held.group))
    held = take(held._replace(contract=row.astype(np.int32)), order)
    values = prices(contracts).variables[PRICES.name].values
    runs = starts(held.portfolio, held.group)
    _aggregate(
        runs,
        held.portfolio,
        held.contract,
        held.exposure,
        held.pair,
        held.daily,
        values,
        fx,
        tails,
        loss,
        grouped,
    )


@kernel
def _aggregate(
    runs: np.ndarray,
    portfolio: np.ndarray,
    contract: np.ndarray,
    exposure: np.ndarray,
    pair: np.ndarray,
    daily: np.ndarray,
    prices: np.ndarray,
    fx: np.ndarray,
    tails: Tails,
    loss: np.ndarray,
    grouped: np.ndarray,
) -> None:
    """Each run is one portfolio's holdings in one group. The first scenario is today's market."""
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
