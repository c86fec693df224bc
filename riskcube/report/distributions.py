"""Each portfolio's loss distribution, worst dates and largest contributors, as blocks of a page."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from riskcube.margin.measures import MEASURES, Tail
from riskcube.report.blocks import Block, heading, numbers, section_name, tables_by

BINS = 40
MOST_LISTED = 6
MOST_PORTFOLIOS = 4  # of an account in a section: each commodity near delivery is one


def _histogram(title: str, loss: np.ndarray, tail: Tail) -> Block:
    sample, (columns, weights) = loss[tail.columns], tail.worst(loss)
    measure = weights @ loss[columns]
    span = (min(sample.min(), -1.0), max(sample.max(), measure, 1.0))
    counts, in_tail = (
        np.histogram(part, BINS, span)[0] for part in (sample, loss[columns[: tail.size]])
    )
    return {
        "type": "histogram",
        "title": title,
        "span": numbers(span),
        "counts": counts.tolist(),
        "tail": in_tail.tolist(),
        "measure": ["VaR" if tail.is_var else "ES", *numbers([measure])],
    }


def portfolio_blocks(
    section: str,
    names: dict[str, np.ndarray],
    losses: np.ndarray,
    tails: Sequence[Tail],
    dates: np.ndarray,
    shares: pd.DataFrame,
) -> dict[str, list[Block]]:
    """By account, for its largest portfolios.

    `shares` has a row for each position, with the number of its `portfolio`.
    """
    largest = (
        shares.sort_values("ordinary", ascending=False, kind="stable")
        .groupby("portfolio")
        .head(MOST_LISTED)
    )
    contributors = tables_by(
        largest["portfolio"], "Largest contributors", largest[["instrument", "net", *MEASURES]]
    )
    worst = {}
    for name, tail in zip(MEASURES, tails, strict=True):
        order = np.argsort(-losses[:, tail.columns], axis=1, kind="stable")
        columns = tail.columns[order[:, :MOST_LISTED]]
        owner, rank = np.indices(columns.shape).reshape(2, -1)
        index = pd.MultiIndex.from_arrays([owner, rank])
        worst[f"{name}_date"] = pd.Series(dates[columns.ravel()], index)
        worst[f"{name}_loss"] = pd.Series(losses[owner, columns.ravel()], index)
    table = pd.DataFrame(worst)
    worst_dates = tables_by(table.index.get_level_values(0), "Worst dates", table)
    blocks: dict[str, list[Block]] = {}
    size = shares.groupby("portfolio")["ordinary"].sum().sort_values(ascending=False, kind="stable")
    for number in size.groupby(names["account"][size.index]).head(MOST_PORTFOLIOS).index:
        account, book, part = (names[key][number] for key in ("account", "book", "portfolio"))
        title = f"{section_name(section).capitalize()}: {book} book"
        charts = [
            _histogram(f"{name.capitalize()} scenario losses", losses[number], tail)
            for name, tail in zip(MEASURES, tails, strict=True)
        ]
        blocks.setdefault(account, []).extend(
            [
                heading(title if part == "all" else f"{title}, {part}"),
                *charts,
                worst_dates[number],
                contributors[number],
            ]
        )
    return blocks
