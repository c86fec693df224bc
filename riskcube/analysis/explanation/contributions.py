"""Each position's share of a portfolio's measure: its loss in the portfolio's tail."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from riskcube.columns import labels, take
from riskcube.cubes import GROUP_MEASURES, PRICES, SCENARIO_FX
from riskcube.margin.measures import MEASURES, Tail, Tails
from riskcube.margin.pnl import PriceSource, holding_losses, portfolio_pnl, spans
from riskcube.portfolios.book import Book, Holdings
from riskcube.products.catalogue import Catalogue

CONTRACTS_AT_ONCE = 2048


def tail_weights(losses: np.ndarray, tails: Sequence[Tail]) -> tuple[np.ndarray, np.ndarray]:
    """By portfolio and measure, the tail's scenarios and their weights, padded with weight 0."""
    shape = (len(losses), len(tails), max(len(tail.weights) for tail in tails))
    columns, weights = np.zeros(shape, int), np.zeros(shape)
    for portfolio, loss in enumerate(losses):
        for measure, tail in enumerate(tails):
            cells = (portfolio, measure, slice(len(tail.weights)))
            columns[cells], weights[cells] = tail.worst(loss)
    return columns, weights


def losses_in(
    holdings: Holdings, scenarios: np.ndarray, prices: PriceSource, fx: xr.Dataset
) -> np.ndarray:
    """Each holding's loss in some scenarios of its portfolio's: `scenarios[portfolio, ...]`."""
    losses, rates = (
        np.empty((len(holdings.contract), *scenarios.shape[1:])),
        fx[SCENARIO_FX.name].values,
    )
    for rows in (part for parts in spans(holdings, CONTRACTS_AT_ONCE) for part in parts):
        contracts, place = np.unique(holdings.contract[rows], return_inverse=True)
        values, own = prices(contracts)[PRICES.name].values, scenarios[holdings.portfolio[rows]]
        held = take(holdings, rows)._replace(contract=place)
        losses[rows] = holding_losses(held, own, values, rates)
    return losses


def contributions(
    book: Book,
    catalogue: Catalogue,
    losses: np.ndarray,
    tails: Sequence[Tail],
    prices: PriceSource,
    fx: xr.Dataset,
    *,
    alone: bool = False,
) -> pd.DataFrame:
    """A row for each position. Over a portfolio, whose `losses` are given, they sum to its measure.

    With `alone`, each group's own measures stand against the first of its positions.
    """
    assert catalogue.pricing is not None
    holdings, (scenarios, weights) = book.holdings, tail_weights(losses, tails)
    shares = (losses_in(holdings, scenarios, prices, fx) * weights[holdings.portfolio]).sum(axis=2)
    columns = {
        "portfolio": holdings.portfolio,
        "group": labels(catalogue.contracts["group"].array[holdings.contract]),
        "instrument": catalogue.pricing.names[holdings.contract],
        "net": book.positions.net,
    } | dict(zip(MEASURES, shares.T, strict=True))
    if alone:
        cells = np.column_stack([holdings.portfolio, holdings.group])
        _, first, cell = np.unique(cells, axis=0, return_index=True, return_inverse=True)
        apart = holdings._replace(portfolio=cell.astype(np.int32))
        own = np.zeros(shares.shape)
        own[first] = portfolio_pnl(apart, first, prices, fx, Tails.of(tails))[GROUP_MEASURES.name]
        columns |= {f"{name}_alone": figures for name, figures in zip(MEASURES, own.T, strict=True)}
    return pd.DataFrame(columns)
