"""Market history from files: its pieces are dealt out by quarter, and each quarter is one task.

No process holds more than a piece or a quarter, however long the history.
"""

import pickle
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np
import pandas as pd
import pyarrow as pa
from distributed import Client

from riskcube.columns import days_of, labels
from riskcube.findings import Findings, Flag
from riskcube.inputs.folder import Reference
from riskcube.inputs.reading import Reader, concatenate, empty_table
from riskcube.inputs.reading.duplicates import distinct_rows, note_copies
from riskcube.inputs.reading.parts import Content
from riskcube.inputs.schema import Table
from riskcube.inputs.tables import HISTORY_TABLES, OPTION_QUOTES
from riskcube.sections.registry import COMMODITY
from riskcube.store.appending import Changes, append, batches, joined
from riskcube.store.folder import Folder
from riskcube.store.history import History
from riskcube.store.history import quarter as quarter_of
from riskcube.store.revisions import Precedence
from tasks.graph.core import Graph
from tasks.graph.reading import is_large, keep, read_in_pieces, scratch

Origins = dict[tuple[str, str], tuple[str, int]]  # file and row, by instrument and day
Rows = Callable[[], pd.DataFrame]  # fetches some rows of a table

_MOST_ORIGINS = 100_000


def has_large_history(reader: Reader) -> bool:
    return any(is_large(reader, table) for table in HISTORY_TABLES)


def history_from_files(
    reader: Reader,
    reference: Reference,
    until: np.datetime64 | None,
    target: Folder,
    work: Folder,
    client: Client | None,
) -> tuple[History, Origins]:
    """The folder's history up to `until`, written to `target`, and its closes of 0 or less."""
    with read_quarters(reader, reference, until, work, client) as quarters:
        history, _, origins = quarters.append_to(History(target, ()), "files", (), Precedence())
    return history, origins


@dataclass(frozen=True)
class _Appended:
    history: History  # of one quarter
    changes: Changes
    findings: Findings
    copies: Counter[str]  # rows that repeat another, by table
    origins: Origins


@dataclass(frozen=True)
class Quarters:
    """The rows of the history's files, by quarter and table, in the files' order."""

    rows: dict[int, dict[str, list[Rows]]]
    findings: Findings
    client: Client | None

    @property
    def last_day(self) -> np.datetime64:
        pieces = (fetch() for table in self.rows[max(self.rows)].values() for fetch in table)
        return np.datetime64(max(days_of(rows["date"]).max() for rows in pieces))

    def rows_of(self, day: np.datetime64) -> dict[str, pd.DataFrame]:
        """By table."""
        found = self.rows.get(int(quarter_of(day)), {})

        def of_table(table: Table) -> pd.DataFrame:
            pieces = (fetch() for fetch in found.get(table.name, ()))
            return concatenate([p[p["date"] == day] for p in pieces] or [empty_table(table)])

        return {table.name: of_table(table) for table in HISTORY_TABLES}

    def append_to(
        self, history: History, tag: str, flags: Sequence[Flag], rank: Precedence
    ) -> tuple[History, Changes, Origins]:
        """Write what they add to `history`, with these `flags` on their files. Rows that conflict
        are found only now."""
        graph, stored, numbers = Graph(), history.by_quarter(), sorted(self.rows)
        nothing = replace(history, segments=())
        wanted = [
            graph.add(
                _append_quarter, stored.get(number, nothing), self.rows[number], tag, flags, rank
            )
            for number in numbers
        ]
        done: list[_Appended] = graph.run(self.client, "Storing history", *wanted)[1]
        self.findings.extend(*(quarter.findings for quarter in done))
        for table in HISTORY_TABLES:
            note_copies(table, sum(quarter.copies[table.name] for quarter in done), self.findings)
        changes = Changes()
        for quarter in reversed(done):  # so that each name keeps its first date
            changes.added += quarter.changes.added
            changes.corrected += quarter.changes.corrected
            changes.superseded = quarter.changes.superseded | changes.superseded
            changes.restored |= quarter.changes.restored
            changes.doubts |= quarter.changes.doubts
            changes.since |= quarter.changes.since
            changes.resent |= quarter.changes.resent
        stored |= {number: quarter.history for number, quarter in zip(numbers, done, strict=True)}
        origins = (origin for quarter in reversed(done) for origin in quarter.origins.items())
        return joined(history, stored), changes, dict(islice(origins, _MOST_ORIGINS))


@contextmanager
def read_quarters(
    reader: Reader,
    reference: Reference,
    until: np.datetime64 | None,
    work: Folder,
    client: Client | None,
) -> Iterator[Quarters]:
    """A large history waits in `work` meanwhile. A small one stays in this process."""
    large, commodities = has_large_history(reader), _commodities(reference)
    rows: dict[int, dict[str, list[Rows]]] = defaultdict(dict)
    with scratch(work) if large else nullcontext() as folder:
        for table in HISTORY_TABLES:
            deal = partial(_deal, table, commodities, until, folder)
            for piece in read_in_pieces(reader, table, work, client, deal):
                for number, some in piece.items():
                    rows[number].setdefault(table.name, []).append(some)
        yield Quarters(dict(rows), reader.findings, client if large else None)


def _commodities(reference: Reference) -> list[str] | None:
    """What options with a strike of 0 or less can be on. With no instruments, anything may be."""
    futures = COMMODITY.futures(reference)
    names = [*labels(futures["instrument"]), *COMMODITY.products(reference)]
    return sorted(names) if len(reference.ids) else None


def _deal(
    table: Table,
    commodities: list[str] | None,
    until: np.datetime64 | None,
    folder: Folder | None,
    frame: pd.DataFrame,
    findings: Findings,
    number: int,
) -> dict[int, Rows]:
    """A piece's rows by quarter, but for later ones and those that a bad cell has made useless."""
    if table == OPTION_QUOTES and commodities is not None:
        unstruck = frame[frame["strike"] <= 0]
        message = "{strike:g} must be above 0, unless instruments lists {underlying} as a commodity"
        unstruck = unstruck[~unstruck["underlying"].isin(commodities)]
        findings.reject(unstruck, "strike", message)
        frame = frame.drop(unstruck.index) if len(unstruck) else frame
    vital = [
        c.name
        for c in table.columns
        if c.required and (c.name in table.key or table == OPTION_QUOTES)
    ]
    kept = frame[vital].notna().all(axis=1).to_numpy()
    if until is not None:
        kept = kept & (frame["date"].to_numpy() <= until)
    quarters = batches({table.name: frame if kept.all() else frame[kept]})
    return {
        quarter: _spill(folder, batch[table.name]) if folder else batch[table.name].copy
        for quarter, batch in quarters
    }


def _spill(folder: Folder, rows: pd.DataFrame) -> Rows:
    words = rows.select_dtypes("category")
    rows = rows.assign(**{name: _used_only(words[name].array) for name in words})
    content = pickle.dumps(rows.reset_index(drop=True), protocol=5)
    return partial(_unspill, keep(folder, pa.compress(content, "lz4", asbytes=True)), len(content))


def _used_only(cells: pd.Categorical) -> pd.Categorical:
    """`remove_unused_categories`, without its sort."""
    used = np.zeros(len(cells.categories) + 1, bool)
    used[cells.codes] = True
    codes = np.append(np.cumsum(used[:-1]) - 1, -1).astype(cells.codes.dtype)[cells.codes]
    return pd.Categorical.from_codes(codes, cells.categories[used[:-1]], validate=False)


def _unspill(content: Content, size: int) -> pd.DataFrame:
    """It is unpickled only if its checksum, which travels in the graph, matches."""
    return pickle.loads(pa.decompress(content(), size, "lz4", asbytes=True))


def _append_quarter(
    stored: History, rows: dict[str, list[Rows]], tag: str, flags: Sequence[Flag], rank: Precedence
) -> _Appended:
    findings, frames, copies = Findings(), {}, Counter[str]()
    for table in HISTORY_TABLES:
        parts = [fetch() for fetch in rows.get(table.name, ())] or [empty_table(table)]
        frame = parts.pop() if len(parts) == 1 else concatenate(parts)
        del parts
        frames[table.name], copies[table.name] = distinct_rows(frame, table, findings)
    unusable = frames["prices"][frames["prices"]["close"] <= 0].head(_MOST_ORIGINS)
    origins = {(r.instrument, str(r.date)[:10]): (r.file, r.row) for r in unusable.itertuples()}
    return _Appended(*append(stored, frames, tag, flags, rank), findings, copies, origins)
