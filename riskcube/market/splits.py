"""Splits, applied once, before anything reads the market (rulings 28 and 29).

A split bears on the share's closes and dividends, on the closes of its derivatives, and on the
strikes in its option quotes. Any of them may have come adjusted already, so each is judged by
whether it shows the jump.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from riskcube.columns import DAY, days_of, labels, lookup
from riskcube.findings import Findings
from riskcube.inputs.folder import Reference
from riskcube.store.history import History
from riskcube.store.panels import Panel

_DERIVATIVES = ("future", "total_return_future", "dividend_future", "option")
_REACH = 400 * DAY  # how far from an ex-date a series' closes are looked for
_AROUND = np.arange(-15, 15) * DAY  # and its quotes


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
    """

    events: pd.DataFrame
    units: np.datetime64

    @classmethod
    def none(cls) -> "Splits":
        names, flags = np.empty(0, object), np.empty(0, bool)
        columns = {"instrument": names, "share": names, "ex_date": np.empty(0, "datetime64[s]")}
        events = pd.DataFrame(columns | {"ratio": np.empty(0), "closes": flags, "strikes": flags})
        return cls(events, np.datetime64("9999-12-31"))

    @classmethod
    def of(
        cls, history: History, reference: Reference, units: np.datetime64, findings: Findings
    ) -> "Splits":
        """The splits up to the end of `history`, judged against it."""
        if reference.splits.empty or (events := _events(reference, history.until)).empty:
            return cls.none()
        since = days_of(events["ex_date"]).min() - _REACH
        closes = history.panel("close", labels(events["instrument"]), since)
        events = events.assign(move=_moves(closes, events))
        events = events.assign(closes=_verdicts(events), strikes=False)
        _flag_adjusted(events, findings)
        for row in np.flatnonzero(events["instrument"] == events["share"]):
            events.loc[row, "strikes"] = _strikes_jump(history, closes, events.iloc[row])
        return cls(events.drop(columns=["move", "kind"]), units)

    def divisors(self, names: np.ndarray, dates: np.ndarray, shown_by: str) -> np.ndarray:
        """By date and name (distinct), what to divide by: for `closes`, or for `strikes`."""
        events = self.events[self.events[shown_by]]
        column = lookup(names, events["instrument"])
        events, column = events[column >= 0], column[column >= 0]
        ex_date, ratio = days_of(events["ex_date"]), events["ratio"].to_numpy()
        before = dates[:, None] < ex_date
        own = np.where(ex_date <= self.units, ratio ** (1.0 * before), ratio ** (before - 1.0))
        divisors = np.ones((len(dates), len(names)))
        np.multiply.at(divisors.T, column, own.T)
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


def _events(reference: Reference, until: np.datetime64) -> pd.DataFrame:
    table = reference.splits.dropna(subset="ratio")
    table = table[(days_of(table["ex_date"]) <= until) & (table["ratio"] != 1)]
    names = labels(table["instrument"])
    shares = table[["ex_date", "ratio"]].assign(share=names, instrument=names, kind="")
    rows = reference.instruments
    rows = rows[rows["kind"].isin(_DERIVATIVES) & rows["underlying"].isin(set(names))]
    columns = {"share": "underlying", "instrument": "instrument", "kind": "kind"}
    written = pd.DataFrame({new: labels(rows[old]) for new, old in columns.items()}, dtype="str")
    shares = shares.astype(dict.fromkeys(columns, "str"))
    derived = shares[["share", "ex_date", "ratio"]].merge(written, on="share")
    events = pd.concat([derived, shares]).drop_duplicates(["instrument", "ex_date"])
    return events.sort_values(["ex_date", "instrument"], ignore_index=True)


def _moves(closes: Panel, events: pd.DataFrame) -> np.ndarray:
    """Each one's log move from its last close before the ex-date to its next; else NaN."""
    if not closes.values.size:
        return np.full(len(events), np.nan)
    positive = pd.DataFrame(np.where(closes.values > 0, closes.values, np.nan))
    nothing = np.full((1, len(closes.names)), np.nan)
    before, after = np.vstack([nothing, positive.ffill()]), np.vstack([positive.bfill(), nothing])
    series = pd.DataFrame({"instrument": pd.array(closes.names, "str")}).reset_index(names="column")
    pairs = events.reset_index(names="event").merge(series, on="instrument")
    cells = np.searchsorted(closes.dates, days_of(pairs["ex_date"])), pairs["column"].to_numpy()
    moves = pd.Series(np.log(after[cells] / before[cells]))
    return moves.groupby(pairs["event"]).first().reindex(events.index).to_numpy()


def _verdicts(events: pd.DataFrame) -> np.ndarray:
    """A series with no close on one side goes with its like, else with the share, else is raw.

    So does an option whose move is unclear, since a premium can halve on any day.
    """
    split = [events["share"], events["ex_date"]]
    move, ratio = events["move"], events["ratio"].to_numpy()
    like = move.groupby([*split, events["kind"]]).transform("median")
    share = move.where(events["kind"] == "").groupby(split).transform("first")
    move = move.where((events["kind"] != "option") | is_clear(move.to_numpy(), ratio))
    move = move.fillna(like).fillna(share).to_numpy()
    return np.isnan(move) | shows_jump(move, ratio)


def _flag_adjusted(events: pd.DataFrame, findings: Findings) -> None:
    seen = events[events["move"].notna() & (events["kind"] != "option")]
    seen = seen.assign(clear=is_clear(seen["move"].to_numpy(), seen["ratio"].to_numpy()))
    for (day, ratio, raw, clear), rows in seen.groupby(["ex_date", "ratio", "closes", "clear"]):
        split = f"the split of {ratio:g} for 1 on {str(day)[:10]}"
        if not clear:
            taken = "unadjusted" if raw else "adjusted already"
            text = f"{{}} moves neither by {split} nor by nothing; its closes were taken as {taken}"
            findings.warn("split_unclear", rows["instrument"], f"{text}. Check the ratio", day)
        elif not raw:
            text = f"{{}} does not show {split}, so its closes were taken as adjusted already"
            findings.note("split_adjusted", rows["instrument"], text, day)


def _strikes_jump(history: History, closes: Panel, event: pd.Series) -> bool:
    """By the options quoted on both sides of the ex-date; else by moneyness just before it."""
    ex_date, share = np.datetime64(event["ex_date"], "D"), np.array([event["share"]], object)
    quotes = history.quotes(share, ex_date + _AROUND)
    earlier = days_of(quotes["date"]) < ex_date
    if not earlier.any():
        return bool(event["closes"])
    before, after = (
        np.log(side["strike"]).groupby(labels(side["option"])).median()
        for side in (quotes[earlier], quotes[~earlier])
    )
    if len(both := (after - before).dropna()):
        return bool(shows_jump(both.median(), event["ratio"]))
    spots = closes.values[closes.dates < ex_date][:, closes.names == share[0]]
    if not len(spots := spots[spots > 0]):
        return bool(event["closes"])
    new_spot = spots[-1] / (event["ratio"] if event["closes"] else 1.0)
    centre = after.median() if len(after) else np.log(new_spot)
    return bool(shows_jump(centre - before.median(), event["ratio"]))
