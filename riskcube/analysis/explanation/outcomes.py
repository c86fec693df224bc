"""A portfolio's scenarios in brief: their distribution, the worst, and what drives those."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from riskcube.analysis.explanation.contributions import losses_in
from riskcube.columns import labels, take
from riskcube.margin.measures import MEASURES, Tail
from riskcube.margin.valuation import Valuation
from riskcube.portfolios.book import Book

BINS = 48
WORST_DAYS = 10
DRIVERS = 5
CONTRIBUTORS = 8


def outcomes(
    valuation: Valuation,
    book: Book,
    portfolio: int,
    losses: tuple[np.ndarray, np.ndarray],
    traded: Collection[int],
) -> dict[str, Any]:
    """For each measure, as plain values. `losses` are by scenario, before and after some trades.

    The contracts `traded` are marked, and are listed before larger contributors.
    """
    plan, (before, after) = valuation.plan, losses
    rows = np.flatnonzero(book.exposures.portfolio == portfolio)
    held = take(book.exposures, rows)._replace(portfolio=np.zeros(len(rows), np.int32))
    tails = plan.tails
    ranked = [_ranked(tail, after) for tail in tails]
    each = losses_in(held, np.concatenate([columns for columns, _ in ranked])[None], valuation)
    names, dates = plan.catalogue.names[held.contract], plan.dates
    groups = labels(plan.catalogue.contracts["group"].array[held.contract])
    new = np.isin(held.contract, list(traded))

    def positions(places: Sequence[int] | np.ndarray, loss: np.ndarray) -> list[dict[str, Any]]:
        return [
            {
                "instrument": names[place],
                "group": groups[place],
                "net": float(book.positions.net[rows[place]]),
                "loss": float(loss[place]),
                "traded": bool(new[place]),
            }
            for place in places
        ]

    found, by_measure = {}, np.split(each, [len(ranked[0][0])], axis=1)
    for name, tail, (columns, weights), in_tail in zip(
        MEASURES, tails, ranked, by_measure, strict=True
    ):
        share = in_tail @ weights
        order = np.argsort(-np.abs(share), kind="stable")
        chosen = np.union1d(order[new[order]][:CONTRIBUTORS], order[:CONTRIBUTORS])
        worst = [
            {
                "date": str(dates[column]),
                "loss_before": float(before[column]),
                "loss": float(after[column]),
                "weight": float(weights[rank]),
                "drivers": positions(_largest(in_tail[:, rank]), in_tail[:, rank]),
            }
            for rank, column in enumerate(columns[:WORST_DAYS])
        ]
        found[name] = {
            "scenarios": len(tail.columns),
            "distribution": _distribution(-before[tail.columns], -after[tail.columns]),
            "worst": worst,
            "contributions": positions(chosen[np.argsort(-share[chosen], kind="stable")], share),
        }
    return found


def _ranked(tail: Tail, loss: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The tail's scenarios and weights; after a short tail, the next worst with a weight of 0."""
    columns, weights = tail.worst(loss)
    rest = np.setdiff1d(tail.columns, columns)
    more = rest[np.argsort(-loss[rest], kind="stable")][: max(WORST_DAYS - len(columns), 0)]
    return np.append(columns, more), np.append(weights, np.zeros(len(more)))


def _largest(loss: np.ndarray) -> np.ndarray:
    order = np.argsort(-np.abs(loss), kind="stable")[:DRIVERS]
    return order[loss[order] != 0]


def _distribution(before: np.ndarray, after: np.ndarray) -> dict[str, list[float]]:
    """How many scenarios have their profit in each bin."""
    both = np.append(before, after)
    edges = np.linspace(both.min() - 0.005, both.max() + 0.005, BINS + 1)
    counts = {"before": np.histogram(before, edges)[0], "after": np.histogram(after, edges)[0]}
    return {"edges": edges.tolist()} | {name: bins.tolist() for name, bins in counts.items()}
