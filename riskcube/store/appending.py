"""Adding market data to a history: only what is new or different gets written."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from riskcube.columns import DAY, days_of, lookup
from riskcube.findings import Flag
from riskcube.inputs.reading import concatenate
from riskcube.store import doubts, revisions
from riskcube.store.history import QUOTE_DIGEST, History, Overlaid, quarter
from riskcube.store.panels import Panel, series_of
from riskcube.store.revisions import Precedence
from riskcube.store.segments import QUOTE_COLUMNS, QUOTES, Segment, write_segment

NO_VALUE = np.inf  # stored where NaN would let an older value show through
_RECENT = 14 * DAY
_TABLES = {"close": "prices", "accrued": "prices", "rate": "rates", "fx": "fx"}


class Resent(NamedTuple):
    """A close that came under one market, on a day that already had one under another."""

    day: np.datetime64
    stored_market: str
    new_market: str


@dataclass
class Changes:
    """How many values were added and corrected, and the first date that changed for each name."""

    added: int = 0
    corrected: int = 0
    doubts: bool = False  # whether any value's warnings changed
    since: dict[str, np.datetime64] = field(default_factory=dict)
    resent: dict[str, Resent] = field(default_factory=dict)  # each instrument's first
    superseded: dict[tuple[str, str], str] = field(default_factory=dict)  # a day, by table and name
    restored: set[tuple[str, str]] = field(default_factory=set)  # each lost table and day that came

    def note(self, panel: Panel) -> None:
        firsts = panel.dates[np.argmax(~np.isnan(panel.values), axis=0)]
        for name, day in zip(panel.names, firsts, strict=True):
            self.since[name] = min(day, self.since.get(name, day))


def _by_quarter(frame: pd.DataFrame) -> dict[int, np.ndarray]:
    codes, dates = pd.factorize(frame["date"].to_numpy())
    numbers = quarter(dates).astype(np.int16)[codes]
    order = np.argsort(numbers, kind="stable")
    present, starts = np.unique(numbers[order], return_index=True)
    return dict(zip(present.tolist(), np.split(order, starts[1:]), strict=False))


def _panels(prices: pd.DataFrame, rates: pd.DataFrame, fx: pd.DataFrame) -> dict[str, Panel]:
    accrued = prices[prices["accrued"].notna()]
    columns = {
        "close": (prices["date"], *series_of("prices", prices), prices["close"]),
        "accrued": (accrued["date"], *series_of("prices", accrued), accrued["accrued"]),
        "rate": (rates["date"], *series_of("rates", rates), rates["rate_pct"]),
        "fx": (fx["date"], *series_of("fx", fx), fx["rate"]),
    }
    return {kind: Panel.from_rows(*cells) for kind, cells in columns.items() if len(cells[0])}


def batches(tables: Mapping[str, pd.DataFrame]) -> Iterator[tuple[int, dict[str, pd.DataFrame]]]:
    """The tables' rows, a quarter at a time."""
    rows = {name: _by_quarter(frame) for name, frame in tables.items()}
    for number in sorted(set().union(*rows.values())):
        yield number, {name: tables[name].iloc[rows[name].get(number, slice(0))] for name in tables}


def _quote_hashes(quotes: pd.DataFrame) -> np.ndarray:
    """pandas hashes categories by their text, so a hash does not depend on the other rows."""
    return pd.util.hash_pandas_object(quotes[QUOTE_COLUMNS], index=False).to_numpy()


def quote_digests(quotes: pd.DataFrame) -> Panel:
    """For each underlying and day, a number that changes whenever its quotes do."""
    cells = quotes[["date", "underlying"]].assign(hash=_quote_hashes(quotes))
    sums = cells.groupby(["date", "underlying"], observed=True)["hash"].sum().reset_index()
    no_detail = pd.Series(pd.Categorical.from_codes(np.full(len(sums), -1), []))
    values = (sums["hash"] // 2**12).astype(float)
    return Panel.from_rows(sums["date"], sums["underlying"], no_detail, values)


def _news(stored: History, kind: str, panel: Panel) -> tuple[Panel, np.ndarray]:
    """The values that the store lacks or has otherwise, and which are of the second sort."""
    old = stored.panel(kind, panel.names, panel.dates[0]).at(
        panel.dates, panel.names, panel.details
    )
    news = np.where(old == panel.values, np.nan, panel.values)
    panel, known = replace(panel, values=news), ~np.isnan(news)
    return panel.trimmed(), (known & ~np.isnan(old))[known.any(axis=1)][:, known.any(axis=0)]


def _revised(
    stored: History, news: Mapping[str, tuple[Panel, np.ndarray]], rank: Precedence
) -> dict[str, Panel]:
    """Marks for the corrections, and for the closes that come late to a day that is stored."""
    layers = defaultdict(list)
    for kind, (panel, corrected) in news.items():
        late = np.zeros(corrected.shape, bool)
        if kind == "close" and panel.values.size:
            late = _late(stored, panel.dates)[:, None] & ~np.isnan(panel.values)
        if (corrected | late).any():
            marks = revisions.marked(panel, corrected, late, rank)
            layers[revisions.KINDS[_TABLES[kind]]].append(marks)
    return {kind: Panel.overlay(marks) for kind, marks in layers.items()}


def _late(stored: History, days: np.ndarray) -> np.ndarray:
    """Which of these days of new closes were ingested before. Rates often come a little ahead of
    the closes, which are late only if they come with a later day's."""
    known, others = stored.dates("close"), np.append(stored.dates("rate"), stored.dates("fx"))
    return np.isin(days, known) | (np.isin(days, others) & (days < days[-1]) & bool(len(known)))


def _resent(stored: History, sent: Panel) -> dict[str, Resent]:
    """Closes that may be meant as corrections, but will lie beside the stored ones.

    A folder that has both markets' closes for the day is plainly a dual listing.
    """
    old = stored.panel("close", sent.names, sent.dates[0])
    pairs = pd.merge(
        *(pd.DataFrame({"name": p.names}).reset_index() for p in (old, sent)), on="name"
    )
    theirs, ours = pairs["index_x"].to_numpy(), pairs["index_y"].to_numpy()
    differ = old.details[theirs] != sent.details[ours]
    theirs, ours, days = theirs[differ], ours[differ], sent.dates
    names, before, now = sent.names[ours], old.details[theirs], sent.details[ours]
    is_new = ~np.isnan(sent.values[:, ours]) & np.isnan(old.at(days, names, now))
    left_behind = ~np.isnan(old.on(days, theirs)) & np.isnan(sent.at(days, names, before))
    latest_first = np.argwhere(is_new & left_behind)[::-1]
    return {names[pair]: Resent(days[day], before[pair], now[pair]) for day, pair in latest_first}


def _withdrawing(old: Panel, panels: Mapping[str, Panel]) -> Panel:
    """A close that comes again without its accrued interest takes the stored figure away."""
    again = ~np.isnan(panels["close"].at(old.dates, old.names, old.details) + old.values)
    withdrawn = replace(old, values=np.where(again, NO_VALUE, np.nan)).trimmed()
    return Panel.overlay([withdrawn, *([panels["accrued"]] if "accrued" in panels else [])])


def _quote_keys(quotes: pd.DataFrame, options: np.ndarray) -> np.ndarray:
    days = quotes["date"].to_numpy("datetime64[D]").astype(np.int64)
    return days * (len(options) + 1) + lookup(options, quotes["option"])


def _add_quarter(
    stored: History,
    tables: dict[str, pd.DataFrame],
    flags: list[Flag],
    tag: str,
    rank: Precedence,
    changes: Changes,
) -> tuple[Segment, ...]:
    for table, rows in tables.items():
        lost = np.array(rank.lost.get(table, []), "datetime64[D]")
        changes.restored |= {
            (table, str(day)) for day in lost[np.isin(lost, days_of(rows["date"]))]
        }
    tables, superseded = revisions.without_superseded(stored, tables, rank)
    changes.superseded |= superseded
    panels = _panels(tables["prices"], tables["rates"], tables["fx"])
    if "close" in panels and stored.segments:
        changes.resent = _resent(stored, panels["close"]) | changes.resent
    if "close" in panels and (old_accrued := stored.panel("accrued")).values.size:
        panels["accrued"] = _withdrawing(old_accrued, panels)
    news = {k: _news(stored, k, p) for k, p in panels.items() if stored.segments and p.values.size}
    panels |= {kind: panel for kind, (panel, _) in news.items()}
    corrected = sum(int(cells.sum()) for _, cells in news.values())
    changes.corrected += corrected
    changes.added += sum(int((~np.isnan(p.values)).sum()) for p in panels.values()) - corrected
    panels |= _revised(stored, news, rank)

    quotes = tables["option_quotes"][QUOTE_COLUMNS]
    replaced = 0
    if len(quotes):
        old = stored.quotes(None, np.unique(quotes["date"].to_numpy("datetime64[D]")))
        if len(old):
            quotes = quotes[~pd.Series(_quote_hashes(quotes)).isin(_quote_hashes(old)).to_numpy()]
        standing = without(old, quotes)
        replaced = len(old) - len(standing)
        changes.corrected += replaced
        changes.added += len(quotes) - replaced
    if replaced:
        corrections = without(quotes, without(quotes, old))
        panels[revisions.KINDS["option_quotes"]] = revisions.marks(
            "option_quotes", corrections, rank
        )
    if len(quotes):
        digests = quote_digests(concatenate([standing, quotes]) if len(standing) else quotes)
        if len(old):  # a day whose every quote moved to another underlying
            before = quote_digests(old)
            digests = Panel.overlay([replace(before, values=before.values * 0), digests])
        panels[QUOTE_DIGEST] = _news(stored, QUOTE_DIGEST, digests)[0]

    panels = {kind: panel for kind, panel in panels.items() if panel.values.size}
    for kind in panels.keys() & {"close", QUOTE_DIGEST}:
        changes.note(panels[kind])
    if doubted := doubts.to_store(stored, tables, flags):
        panels, changes.doubts = panels | doubted, True
    if replaced:  # segments never repeat a quote, so the quarter is written afresh
        return (merge(stored, tag, panels, quotes),)
    if not panels:
        return stored.segments
    return (
        *stored.segments,
        write_segment(stored.folder, tag, panels, quotes if len(quotes) else None),
    )


def without(old: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    """The `old` quotes whose day and option are not among the `new`."""
    if old.empty or new.empty:
        return old
    options = np.asarray(new["option"].unique(), object)
    return old[~np.isin(_quote_keys(old, options), _quote_keys(new, options))]


def merge(
    stored: History, tag: str, panels: Mapping[str, Panel], quotes: pd.DataFrame | None
) -> Segment:
    """One segment for all that a quarter has, with `panels` and `quotes` laid over it."""
    kinds = set(panels).union(*(segment.kinds for segment in stored.opened())) - {QUOTES}
    merged = {
        kind: Panel.overlay([stored.panel(kind), *([panels[kind]] if kind in panels else [])])
        for kind in sorted(kinds)
    }
    every = stored.quotes(None, None)
    if quotes is not None:
        every = concatenate([without(every, quotes), quotes])
    return write_segment(stored.folder, tag, merged, every if len(every) else None)


def append(
    history: History,
    tables: Mapping[str, pd.DataFrame],
    tag: str,
    flags: Iterable[Flag] = (),
    rank: Precedence = Precedence(),  # noqa: B008
) -> tuple[History, Changes]:
    """Write what `tables` add to `history`, as segments whose names end in `tag`. The warnings
    among their files' `flags` are kept with them."""
    changes = Changes()
    quarters = history.by_quarter()
    for number, batch in batches(tables):
        stored = quarters.get(number, replace(history, segments=()))
        segments = _add_quarter(stored, batch, doubts.on_files(flags), tag, rank, changes)
        quarters[number] = replace(stored, segments=segments)
    return joined(history, quarters), changes


def continued(history: History, tables: Mapping[str, pd.DataFrame]) -> Overlaid:
    """`history`, and after it the days of `tables`, with nothing written."""
    panels = _panels(tables["prices"], tables["rates"], tables["fx"])
    if len(quotes := tables["option_quotes"][QUOTE_COLUMNS]):
        panels[QUOTE_DIGEST] = quote_digests(quotes)
    stored = history.folder, history.segments, history.until, history.renamings
    return Overlaid(*stored, panels=panels, more_quotes=(quotes,))


def append_panel(history: History, kind: str, panel: Panel, tag: str) -> History:
    quarters, numbers = history.by_quarter(), quarter(panel.dates)
    for number in np.unique(numbers).tolist():
        part = panel.select(numbers == number, slice(None)).trimmed()
        segment = write_segment(history.folder, tag, {kind: part}, None)
        quarters[number] = replace(history, segments=(*quarters[number].segments, segment))
    return joined(history, quarters)


def consolidate(history: History, earlier: History, tag: str) -> History:
    """Keep each quarter in two segments: its bulk, and what has come since.

    So a night rewrites little, and a run reads few files. The two become one when the second has
    two weeks of later days, or when the quarter is over. Only those that have changed since the
    `earlier` history are touched; and a finished one that is new stays as it was written.
    """
    quarters, before = history.by_quarter(), earlier.by_quarter()
    for number, stored in quarters.items():
        (bulk, *recent), is_over = stored.segments, number < max(quarters)
        changed = number in before and (before[number] != stored or number == max(before))
        if not recent or (is_over and not changed):
            continue
        ahead = np.datetime64(max(each.last for each in recent)) - np.datetime64(bulk.last)
        if number not in before or ahead >= (DAY if is_over else _RECENT):
            quarters[number] = replace(stored, segments=(merge(stored, tag, {}, None),))
        elif len(recent) > 1:
            merged = merge(replace(stored, segments=tuple(recent)), tag, {}, None)
            quarters[number] = replace(stored, segments=(bulk, merged))
    return joined(history, quarters)


def joined(history: History, quarters: Mapping[int, History]) -> History:
    segments = tuple(s for number in sorted(quarters) for s in quarters[number].segments)
    return replace(history, segments=segments)
