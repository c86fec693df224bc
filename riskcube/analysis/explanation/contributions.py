"""Each position's share of a portfolio's measure: its loss in the portfolio's tail."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from riskcube.columns import labels, sums, take
from riskcube.margin.measures import MEASURES, Tail
from riskcube.margin.pnl import exposure_losses, portfolio_pnl, spans
from riskcube.margin.valuation import Valuation
from riskcube.portfolios.book import Book, Exposures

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


def losses_in(exposures: Exposures, scenarios: np.ndarray, valuation: Valuation) -> np.ndarray:
    """Each exposure's loss in some scenarios of its portfolio's: `scenarios[portfolio, ...]`."""
    losses, [fx] = np.empty((len(exposures.contract), *scenarios.shape[1:])), valuation.fx().values
    for rows in (part for parts in spans(exposures, CONTRACTS_AT_ONCE) for part in parts):
        contracts, place = np.unique(exposures.contract[rows], return_inverse=True)
        held, [prices] = (
            take(exposures, rows)._replace(contract=place),
            valuation.sound_prices(contracts).values,
        )
        losses[rows] = exposure_losses(held, scenarios[held.portfolio], prices, fx)
    return losses


def contributions(
    book: Book, losses: np.ndarray, valuation: Valuation, *, alone: bool = False
) -> pd.DataFrame:
    """A row for each position. Over a portfolio, whose `losses` are given, they sum to its measure.

    With `alone`, each group's own measures stand against the first of its positions.
    """
    plan, exposures = valuation.plan, book.exposures
    scenarios, weights = tail_weights(losses, plan.tails)
    shares = (losses_in(exposures, scenarios, valuation) * weights[exposures.portfolio]).sum(axis=2)
    columns = {
        "portfolio": exposures.portfolio,
        "group": labels(plan.catalogue.contracts["group"].array[exposures.contract]),
        "instrument": plan.catalogue.names.to_numpy()[exposures.contract],
        "net": book.positions.net,
    } | dict(zip(MEASURES, shares.T, strict=True))
    if alone:
        cells = np.column_stack([exposures.portfolio, exposures.group])
        _, first, cell = np.unique(cells, axis=0, return_index=True, return_inverse=True)
        apart, cubes = (
            exposures._replace(portfolio=cell.astype(np.int32)),
            (valuation.sound_prices, valuation.fx()),
        )
        by_group = portfolio_pnl(apart, first, plan.catalogue, *cubes, plan.parameters.measures)[1]
        for name, measure in zip(MEASURES, plan.parameters.blends[0][:2], strict=True):
            columns[f"{name}_alone"] = sums(
                first, by_group.sel(measure=measure).values[0], len(cell)
            )
    return pd.DataFrame(columns)
