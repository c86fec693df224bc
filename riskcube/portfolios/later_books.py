"""The books that a member could leave behind, if it failed before its next margin is paid.

Each is today's book without what has ended by then, and with what has started.
"""

from typing import NamedTuple

import numpy as np

TODAY, TONIGHT, TOMORROW, STARTED, SETTLED = range(5)
LATER_BOOKS = {
    TONIGHT: "tonight",  # without what has been settled at today's close
    TOMORROW: "tomorrow",  # after the next business day
    STARTED: "repos started",  # the same, with each forward repo that starts in the holding period
    SETTLED: "others settled",  # and without the bond trades that are over when the last starts
}
NEVER = SETTLED + 1


class LaterBook(NamedTuple):
    """How one differs from today's book."""

    book: int
    portfolios: np.ndarray  # those in which it differs from the book before it
    positions: np.ndarray  # of these portfolios, the positions that differ from today's
    net: np.ndarray  # what they then are


def first_book_from(dates: np.ndarray, today: np.datetime64, tomorrow: np.datetime64) -> np.ndarray:
    """The first later book in which something that is due on each date has happened."""
    return np.select([dates <= today, dates <= tomorrow], [TONIGHT, TOMORROW], NEVER)


def in_each_book(
    net: np.ndarray, leaves: np.ndarray, joins: np.ndarray | int = TODAY
) -> np.ndarray:
    """By book, today's first, and by row: `net` from the book that it `joins` until it `leaves`."""
    book = np.arange(NEVER)[:, None]
    return np.where((joins <= book) & (book < leaves), net, 0.0)


def later_books(nets: np.ndarray, portfolio: np.ndarray) -> list[LaterBook]:
    """Those that bring a change. `nets` are by book and position."""
    books = []
    for book in LATER_BOOKS:
        if len(changed := np.unique(portfolio[nets[book] != nets[book - 1]])):
            rows = np.flatnonzero((nets[book] != nets[TODAY]) & np.isin(portfolio, changed))
            books.append(LaterBook(book, changed, rows, nets[book, rows]))
    return books
