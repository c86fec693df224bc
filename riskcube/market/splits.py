"""Splits, applied once, before anything reads the market (rulings 28 and 29)."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from riskcube.columns import days_of, labels, lookup
from riskcube.store.panels import Panel


def shows_jump(move: np.ndarray, ratio: np.ndarray | float) -> np.ndarray:
    """Ruling 29: whether a log move is nearer to the split's than to none."""
    return np.asarray(np.abs(move + np.log(ratio)) <= np.abs(move))


def is_clear(move: np.ndarray, ratio: np.ndarray | float) -> np.ndarray:
    """Whether a log move is so near one of the two that the other is out of the question."""
    size = np.log(ratio)
    return np.asarray(np.minimum(np.abs(move + size), np.abs(move)) < np.abs(size) / 4)


@dataclass(frozen=True)
class Splits:
    """Puts prices in the shares of the date `units`.

    `events` has a row for each split and each instrument that it bears on: `instrument`, `share`,
    `ex_date`, `ratio`, and whether its `closes`, and the `strikes` quoted on it, show the jump.
    `trades` says whether a trade's price tells in which shares it was struck; a premium does not.
    """

    events: pd.DataFrame
    units: np.datetime64

    @classmethod
    def none(cls) -> "Splits":
        names = np.empty(0, object)
        flags = dict.fromkeys(["closes", "strikes", "trades"], np.empty(0, bool))
        columns = {"instrument": names, "share": names, "ex_date": np.empty(0, "datetime64[s]")}
        events = pd.DataFrame(columns | {"ratio": np.empty(0)} | flags)
        return cls(events, np.datetime64("9999-12-31"))

    def between(self, after: np.datetime64, until: np.datetime64) -> pd.DataFrame:
        """The events that go ex in that time."""
        ex_date = days_of(self.events["ex_date"])
        return self.events[(after < ex_date) & (ex_date <= until)]

    def leaving_trades(self) -> "Splits":
        """For trades that stand as they are given."""
        return replace(self, events=self.events.assign(trades=False))

    def divisors(self, names: np.ndarray, dates: np.ndarray, shown_by: str) -> np.ndarray:
        """By date and name (distinct), what to divide by: for `closes`, or for `strikes`."""
        events = self.events[self.events[shown_by]]
        column = lookup(names, events["instrument"])
        events, column = events[column >= 0], column[column >= 0]
        ex_date, ratio = days_of(events["ex_date"]), events["ratio"].to_numpy()
        before = dates[:, None] < ex_date
        by_event = np.where(ex_date <= self.units, ratio ** (1.0 * before), ratio ** (before - 1.0))
        divisors = np.ones((len(dates), len(names)))
        np.multiply.at(divisors.T, column, by_event.T)
        return divisors

    def closes(self, panel: Panel) -> Panel:
        split = pd.unique(labels(self.events["instrument"][self.events["closes"]]))
        owner = lookup(split, panel.names) if len(split) else np.empty(0, int)
        if not len(columns := np.flatnonzero(owner >= 0)):
            return panel
        values = panel.values.copy()
        values[:, columns] /= self.divisors(split, panel.dates, "closes")[:, owner[columns]]
        return replace(panel, values=values)

    def by_row(self, names: pd.Series, dates: pd.Series, shown_by: str) -> np.ndarray:
        """`divisors`, for each row of a long table."""
        split = pd.unique(labels(self.events["instrument"][self.events[shown_by]]))
        divisors = np.ones(len(names))
        if len(split) and len(rows := np.flatnonzero((owner := lookup(split, names)) >= 0)):
            days, day = np.unique(days_of(dates)[rows], return_inverse=True)
            divisors[rows] = self.divisors(split, days, shown_by)[day, owner[rows]]
        return divisors

    def dividends(self, table: pd.DataFrame) -> pd.DataFrame:
        """A vendor who adjusts a share's closes adjusts its dividends too."""
        divisors = self.by_row(table["underlying"], table["ex_date"], "closes")
        return table.assign(amount=table["amount"] / divisors)
