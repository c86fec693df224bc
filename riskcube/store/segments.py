"""A segment: an immutable zarr group holding some of one calendar quarter's market data.

It has a date x factor group for each kind of series, and the option quotes as a long table sorted
by underlying and date.
"""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache, partial

import numpy as np
import pandas as pd

from riskcube.columns import labels, ranges
from riskcube.store.arrays import StoredArray, read_array, write_array, write_group
from riskcube.store.folder import CheckedFiles, Checksums, Folder, prefixed
from riskcube.store.panels import Panel

INDEX = "index.json"
QUOTES = "quotes"
QUOTE_COLUMNS = ["date", "option", "underlying", "expiry", "strike", "implied_vol_pct"]
_SERIES_PER_CHUNK = 512
_QUOTES_PER_CHUNK = 2**17


@dataclass(frozen=True)
class Segment:
    """An entry in a version's list. `index` is the checksum of the segment's own list of files."""

    name: str
    first: str
    last: str
    index: str


def write_segment(
    store: Folder, tag: str, panels: Mapping[str, Panel], quotes: pd.DataFrame | None
) -> Segment:
    dates = [panel.dates for panel in panels.values()]
    if quotes is not None:
        dates.append(quotes["date"].agg(["min", "max"]).to_numpy("datetime64[D]"))
    first, last = (str(day) for day in np.sort(np.concatenate(dates))[[0, -1]])
    name = f"segments/{first}_{last}_{tag}.zarr"
    folder = store / name
    checksums = write_group(folder)
    for kind, panel in panels.items():
        checksums |= prefixed(kind, _write_panel(folder / kind, panel))
    if "close" in panels:  # so that the calendar can be found without reading the closes
        known = (~np.isnan(panels["close"].values)).astype(np.uint8)
        checksums |= write_array(folder, "close/known", ("date", "factor"), known)
    if quotes is not None:
        checksums |= prefixed(QUOTES, _write_quotes(folder / QUOTES, quotes))
    return Segment(name, first, last, folder.write(INDEX, json.dumps(checksums).encode())[INDEX])


def _write_panel(folder: Folder, panel: Panel) -> Checksums:
    shown = np.where(panel.details == "", panel.names, panel.names + " " + panel.details)
    checksums = write_group(folder) | write_array(folder, "date", ("date",), panel.dates)
    for name, text in {"factor": shown, "name": panel.names, "detail": panel.details}.items():
        checksums |= write_array(folder, name, ("factor",), text)
    return checksums | write_array(
        folder,
        "value",
        ("date", "factor"),
        panel.values,
        chunk=_SERIES_PER_CHUNK,
        attributes={"coordinates": "name detail"},
    )


def _write_quotes(folder: Folder, quotes: pd.DataFrame) -> Checksums:
    underlying, underlyings = pd.factorize(quotes["underlying"], sort=True)
    option, options = pd.factorize(quotes["option"], sort=True)
    order = np.lexsort((option, quotes["date"].to_numpy(), underlying))
    columns = {"option_number": option.astype(np.int32)} | {
        name: quotes[name].to_numpy() for name in ("date", "expiry", "strike", "implied_vol_pct")
    }
    checksums = write_group(folder)
    checksums |= write_array(folder, "option", ("option",), labels(options))
    checksums |= write_array(folder, "underlying", ("underlying",), labels(underlyings))
    checksums |= write_array(folder, "quote_count", ("underlying",), np.bincount(underlying))
    for name, values in columns.items():
        checksums |= write_array(folder, name, ("quote",), values[order], chunk=_QUOTES_PER_CHUNK)
    return checksums


@lru_cache(maxsize=512)
def open_segment(store: Folder, segment: Segment) -> "OpenSegment":
    """A segment never changes, so each process reads its list of files and its labels once."""
    folder = store / segment.name
    checksums = json.loads(CheckedFiles(folder, {INDEX: segment.index}).read(INDEX))
    return OpenSegment(CheckedFiles(folder, checksums | {INDEX: segment.index}))


@dataclass(frozen=True)
class _Labels:
    """A segment's array of text. Most quarters have the same, so its checksums alone tell it."""

    checksums: tuple[str, ...]
    read: Callable[[], np.ndarray] = field(compare=False)


@lru_cache(maxsize=256)
def _labels(stored: _Labels) -> pd.Index:
    return pd.Index(stored.read(), dtype=object)


def forget_segments() -> None:
    open_segment.cache_clear()
    _labels.cache_clear()


class OpenSegment:
    def __init__(self, files: CheckedFiles) -> None:
        self.files = files
        self.kinds = {name.split("/")[0] for name in files.checksums if "/" in name}
        self._arrays: dict[str, StoredArray] = {}
        self._dates: dict[str, np.ndarray] = {}

    def _array(self, name: str) -> StoredArray:
        return self._arrays.get(name) or self._arrays.setdefault(
            name, StoredArray(self.files, name)
        )

    def dates(self, kind: str) -> np.ndarray:
        if kind not in self._dates:
            self._dates[kind] = read_array(self.files, f"{kind}/date")
        return self._dates[kind]

    def _axes(self, kind: str) -> tuple[np.ndarray, pd.Index, pd.Index]:
        return self.dates(kind), self._text(f"{kind}/name"), self._text(f"{kind}/detail")

    def _text(self, name: str) -> pd.Index:
        checksums = tuple(self.files.below(name).checksums.values())
        return _labels(_Labels(checksums, partial(read_array, self.files, name)))

    def panel(self, kind: str, wanted: pd.Index | None) -> Panel:
        (dates, names, details), array = self._axes(kind), self._array(f"{kind}/value")
        found = np.arange(len(names)) if wanted is None else names.get_indexer_for(wanted)
        columns = np.sort(found[found >= 0])
        values = array.read(columns)
        return Panel(dates, names.to_numpy()[columns], details.to_numpy()[columns], values)

    def known_closes(self) -> Panel:
        """1 where there is a close."""
        dates, names, details = self._axes("close")
        known = self._array("close/known").read()
        return Panel(
            dates, names.to_numpy(), details.to_numpy(), np.where(known, np.float32(1), np.nan)
        )

    def quotes(self, wanted: np.ndarray | None, days: np.ndarray | None) -> pd.DataFrame:
        def read(name: str, entries: np.ndarray | None = None) -> np.ndarray:
            return self._array(f"{QUOTES}/{name}").read(entries)

        underlyings = self._text(f"{QUOTES}/underlying")
        chosen = np.ones(len(underlyings), bool) if wanted is None else underlyings.isin(wanted)
        counts = read("quote_count")
        rows = ranges((np.cumsum(counts) - counts)[chosen], counts[chosen])
        dates = read("date", rows)
        if days is not None:
            kept = np.isin(dates.view(np.int64), days.view(np.int64))
            rows, dates = rows[kept], dates[kept]
        used, option = np.unique(read("option_number", rows), return_inverse=True)
        coded = pd.Categorical.from_codes
        columns = {
            "date": dates,
            "option": coded(option, pd.Index(read("option", used), dtype="str")),
            "underlying": coded(
                np.searchsorted(np.cumsum(counts), rows, "right"), underlyings.astype("str")
            ),
        }
        return pd.DataFrame(columns | {name: read(name, rows) for name in QUOTE_COLUMNS[3:]})
