"""A segment: an immutable zarr group holding some of one calendar quarter's market data.

It has a date x factor group for each kind of series, and the option quotes as a long table sorted
by underlying and date.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd

from riskcube.columns import labels, lookup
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


class OpenSegment:
    def __init__(self, files: CheckedFiles) -> None:
        self.files = files
        self.kinds = {name.split("/")[0] for name in files.checksums if "/" in name}
        self._layouts: dict[str, tuple[list[np.ndarray], StoredArray]] = {}

    def _layout(self, kind: str) -> tuple[list[np.ndarray], StoredArray]:
        if kind not in self._layouts:
            axes = [read_array(self.files, f"{kind}/{name}") for name in ("date", "name", "detail")]
            self._layouts[kind] = axes, StoredArray(self.files, f"{kind}/value")
        return self._layouts[kind]

    def panel(self, kind: str, wanted: pd.Index | None) -> Panel:
        (dates, names, details), values = self._layout(kind)
        columns = (
            np.arange(len(names)) if wanted is None else np.flatnonzero(lookup(wanted, names) >= 0)
        )
        return Panel(dates, names[columns], details[columns], values.read(columns))

    def known_closes(self) -> Panel:
        """1 where there is a close."""
        dates, names, details = self._layout("close")[0]
        known = read_array(self.files, "close/known")
        return Panel(dates, names, details, np.where(known, np.float32(1), np.nan))

    def quotes(self, wanted: np.ndarray | None, days: np.ndarray | None) -> pd.DataFrame:
        files = self.files.below(QUOTES)
        underlyings = read_array(files, "underlying")
        owner = np.repeat(
            np.arange(len(underlyings), dtype=np.int32), read_array(files, "quote_count")
        )
        chosen = (
            np.ones(len(underlyings), bool) if wanted is None else lookup(wanted, underlyings) >= 0
        )
        rows = np.flatnonzero(chosen[owner])
        dates = read_array(files, "date", rows)
        if days is not None:
            kept = np.isin(dates.view(np.int64), days.view(np.int64))
            rows, dates = rows[kept], dates[kept]
        used, option = np.unique(read_array(files, "option_number", rows), return_inverse=True)
        options = pd.Index(read_array(files, "option", used), dtype="str")
        columns = {
            "date": dates,
            "option": pd.Categorical.from_codes(option, options),
            "underlying": pd.Categorical.from_codes(
                owner[rows], pd.Index(underlyings, dtype="str")
            ),
        }
        return pd.DataFrame(
            columns | {name: read_array(files, name, rows) for name in QUOTE_COLUMNS[3:]}
        )
