"""Finding a table's files and reading them into one typed frame."""

import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from riskcube.findings import Findings, InputError
from riskcube.inputs.reading import layouts
from riskcube.inputs.reading.cells import Source, Typist, warn_of_near_misses
from riskcube.inputs.reading.decoding import UnreadableError
from riskcube.inputs.reading.headers import Matcher
from riskcube.inputs.reading.options import ReadOptions
from riskcube.inputs.reading.sheets import SUFFIXES, Sheet, read_sheet
from riskcube.inputs.reading.vocabulary import fold
from riskcube.inputs.schema import Column, Table


class Reader:
    """Reads tables, recording problems in `findings` and each file's SHA-256 in `checksums`.

    A frame has every column of its table, and the `file` and `row` that each row came from. A bad
    cell is left empty. A table that could not be read at all is empty, and named in `broken`.
    """

    def __init__(self, folder: Path, options: ReadOptions | None, findings: Findings) -> None:
        if not folder.is_dir():
            raise InputError(f"{folder} is not a folder; give the folder that holds the tables")
        self.folder, self.options, self.findings = folder, options or ReadOptions(), findings
        self.checksums: dict[str, str] = {}
        self.broken: set[str] = set()
        try:
            self._entries = _visible(folder)
        except OSError as error:
            raise InputError(f"{folder} cannot be read: {error.strerror}") from error

    def has(self, table: Table) -> bool:
        return bool(self._find(table))

    def read(self, table: Table, *, required: bool = False) -> pd.DataFrame:
        """The table from its file, or from every file in a folder of its name."""
        found = self._find(table)
        if len(found) > 1:
            names = " and ".join(path.name for path in found)
            return self._fail(table, f"{names} both hold the {table.name} table; remove one")
        if not found and required:
            message = f"the table is missing; add {table.name}.csv (or .csv.gz, .parquet, .xlsx)"
            return self._fail(table, message, table.name)
        if not found:
            stems = [path.name.split(".")[0] for path in self._entries]
            warn_of_near_misses([table.name], stems, str(self.folder), self.findings)
            return empty_table(table)
        if found[0].is_file():
            return self.read_file(found[0], table)
        frames = []
        for path in _visible(found[0]):
            name = f"{found[0].name}/{path.name}"
            if stem := _stem(path):
                frames.append(
                    self.read_file(path, table, name, layouts.file_labels(table.name, stem))
                )
            else:
                self.findings.warn(f"{name} is ignored: it is not CSV, Parquet or xlsx")
        return concatenate(frames) if frames else empty_table(table)

    def read_file(
        self,
        path: Path,
        table: Table,
        name: str | None = None,
        labels: layouts.Labels | None = None,
    ) -> pd.DataFrame:
        name = name or path.name
        if not path.is_file():
            return self._fail(table, "there is no such file", str(path))
        self._check_mapping(table)
        matcher = Matcher(table, self.options.columns)
        try:
            sheet = read_sheet(path, name, matcher, self.options.encoding, self.findings)
            frame = self._frame(sheet, name, matcher, labels or {})
        except UnreadableError as error:
            return self._fail(table, str(error), name)
        with path.open("rb") as stream:
            self.checksums[name] = hashlib.file_digest(stream, "sha256").hexdigest()
        for column in table.columns:
            if column.suspect_below and 0 < frame[column.name].abs().max() < column.suspect_below:
                self.findings.warn(
                    f"{name}: every {column.name} is under {column.suspect_below:g}; the column is"
                    " in percent (2.5 means 2.5%), so check that it does not hold fractions"
                )
        return frame

    def _find(self, table: Table) -> list[Path]:
        return [
            path
            for path in self._entries
            if fold(path.name if path.is_dir() else _stem(path)) == fold(table.name)
        ]

    def _fail(self, table: Table, message: str, name: str | None = None) -> pd.DataFrame:
        self.findings.error(message, name)
        self.broken.add(table.name)
        return empty_table(table)

    def _check_mapping(self, table: Table) -> None:
        for target in self.options.columns:
            owner, column = target.split(".")
            if owner == table.name and column not in ["date", *(c.name for c in table.columns)]:
                raise InputError(f"--column {target}: the {owner} table has no column {column!r}")

    def _frame(
        self, sheet: Sheet, name: str, matcher: Matcher, labels: layouts.Labels
    ) -> pd.DataFrame:
        table, header = matcher.table, sheet.header
        found = matcher.match(header.names)
        value, describe = layouts.WIDE.get(table.name, ("", None))
        series: dict[int, layouts.Labels] = {}
        if header.tickers and describe and len(places := found.pop(value, [])):
            alone = len(places) == 1 and labels
            series = {p: {} if alone else describe(header.tickers[p]) or {} for p in places}
        elif describe and value not in found and set(found) <= {"date", "curve", "base"}:
            series = self._wide_series(header.names, found, name, table.name, labels)
        if series and table.name == "fx" and "base" not in found:
            if any("base" not in labels | own for own in series.values()):
                self.findings.warn(f"{name} names no base currency: it was read as units per 1 EUR")
            labels = {"base": "EUR"} | labels
        for column, places in found.items():
            if len(places) > 1:
                raise UnreadableError(f"has {len(places)} columns that mean {column}; keep one")

        given = set(found) | set(labels)
        if series:
            given |= {value, *set.intersection(*map(set, series.values()))}
        if missing := [c.name for c in table.columns if c.required and c.name not in given]:
            raise UnreadableError(_missing_message(missing, table.name, header.names))
        used = {places[0] for places in found.values()} | set(series)
        unknown = [heading for place, heading in enumerate(header.names) if place not in used]
        absent = [column.name for column in table.columns if column.name not in given]
        warn_of_near_misses(absent, unknown, name, self.findings)

        download = bool(set(labels) - set(found))
        if download and not series:
            series = {found.pop(value)[0]: {}}
        columns = {column.name: column for column in table.columns}
        sources = [Source(columns[column], places[0]) for column, places in found.items()]
        sources += [Source(columns[value], place, gaps=True) for place in series]
        typed = Typist(sheet, name, self.options, self.findings).convert(sources)
        data = dict(zip(found, typed, strict=False)) | {"row": sheet.rows}
        if series:
            data = _lengthen(
                data, typed[len(found) :], [labels | s for s in series.values()], value
            )
        return _complete(table, data, name)

    def _wide_series(
        self,
        names: list[str],
        found: dict[str, list[int]],
        name: str,
        table: str,
        labels: layouts.Labels,
    ) -> dict[int, layouts.Labels]:
        """The series that a wide table's headings name. A file in prices/ is never wide."""
        describe = layouts.WIDE[table][1]
        taken = {places[0] for places in found.values()}
        headings = {p: heading for p, heading in enumerate(names) if heading and p not in taken}
        series = {p: own for p, heading in headings.items() if (own := describe(heading))}
        if "instrument" in labels or (table == "prices" and len(series) < len(headings)):
            return {}
        for place in sorted(headings.keys() - series.keys()) if series else ():
            self.findings.warn(f"{name}: column {names[place]!r} names no series, and is ignored")
        return series


def _missing_message(missing: list[str], table: str, names: list[str]) -> str:
    advice = f"add it, or map yours with --column {table}.{missing[0]}=HEADER"
    if table in layouts.WIDE and missing[0] in ("instrument", "curve", "base"):
        advice += f", or put the file in a folder {table}/ and name it after its {missing[0]}"
    return f"has no column {' or '.join(missing)} (it has {', '.join(names[:20])}); {advice}"


def _visible(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if not path.name.startswith((".", "~$")))


def _stem(path: Path) -> str:
    """The name without its suffix; empty for a file of no kind that we read."""
    fitting = [suffix for suffix in SUFFIXES if path.name.lower().endswith(suffix)]
    return path.name[: -max(map(len, fitting))] if fitting else ""


def _lengthen(
    data: dict[str, Any], values: list[np.ndarray], labels: list[layouts.Labels], value: str
) -> dict[str, Any]:
    """One row for each cell of a wide table that holds a value."""
    grid = np.array(values)
    series, row = np.nonzero(~np.isnan(grid))
    long = {name: cells[row] for name, cells in data.items()} | {value: grid[series, row]}
    for name in labels[0].keys() - data.keys():
        cells = [own[name] for own in labels]
        long[name] = (pd.Categorical(cells) if isinstance(cells[0], str) else np.array(cells))[
            series
        ]
    return long


def _absent(column: Column, size: int) -> Any:
    if column.type in ("text", "choice"):
        code = column.choices.index(str(column.default)) if column.default else -1
        categories = pd.Index(column.choices, dtype="str")
        return pd.Categorical.from_codes(np.full(size, code, np.int8), categories)
    if column.type == "number":
        return np.full(size, np.nan if column.default is None else column.default, float)
    return np.zeros(size, bool) if column.type == "flag" else np.full(size, "NaT", "datetime64[s]")


def _complete(table: Table, data: dict[str, Any], name: str) -> pd.DataFrame:
    size = len(data["row"])
    columns = {c.name: data[c.name] if c.name in data else _absent(c, size) for c in table.columns}
    file = pd.Categorical.from_codes(np.zeros(size, np.int8), [name])
    return pd.DataFrame(columns | {"file": file, "row": data["row"].astype(np.int32)}, copy=False)


def empty_table(table: Table) -> pd.DataFrame:
    return _complete(table, {"row": np.empty(0)}, table.name)


def concatenate(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Stack frames of the same columns, keeping text as sorted categories."""
    columns = {}
    for name, first in frames[0].items():
        parts = [frame[name] for frame in frames]
        if isinstance(first.dtype, pd.CategoricalDtype):
            differ = any(not part.cat.categories.equals(first.cat.categories) for part in parts)
            columns[name] = union_categoricals(parts, sort_categories=differ)
        else:
            columns[name] = np.concatenate(parts)
    return pd.DataFrame(columns, copy=False)


def drop_duplicates(frame: pd.DataFrame, table: Table, findings: Findings) -> pd.DataFrame:
    """Keep one of each repeated row. Rows that share a key and differ are an error."""
    if not table.key or len(frame) < 2 or not _may_repeat(frame, table.key):
        return frame
    key = list(table.key)
    keyed = frame.dropna(subset=[c.name for c in table.columns if c.required and c.name in key])
    repeated = keyed[keyed.duplicated(key, keep=False)]
    groups = repeated.groupby(key, observed=True, dropna=False, sort=False).ngroup().to_numpy()
    first = repeated.iloc[np.unique(groups, return_index=True)[1][groups]].set_axis(repeated.index)
    later = repeated.duplicated(key)
    reported = ~later
    for name in (column.name for column in table.columns):
        differs = (repeated[name] != first[name]) & (repeated[name].notna() | first[name].notna())
        findings.reject(
            repeated.assign(first_file=first["file"], first_row=first["row"])[differs & ~reported],
            name,
            f"conflicts with {{first_file}}, row {{first_row}}, which has the same"
            f" {', '.join(key)}; keep one of the two",
        )
        reported |= differs
    if copies := int((~reported).sum()):
        findings.warn(f"{table.name}: {copies:,} rows repeat another exactly, and count once")
    return frame.drop(repeated.index[later])


def _may_repeat(frame: pd.DataFrame, key: tuple[str, ...]) -> bool:
    """A quick test on packed keys. Should the packing wrap around, it can only raise a false alarm."""
    packed = np.zeros(len(frame), np.uint64)
    for name in key:
        cells = frame[name]
        is_text = isinstance(cells.dtype, pd.CategoricalDtype)
        codes = (cells.cat.codes.to_numpy() if is_text else pd.factorize(cells)[0]).astype(
            np.int64
        ) + 1
        packed *= np.uint64(codes.max() + 1)
        packed += codes.view(np.uint64)
    packed.sort()
    return bool((packed[1:] == packed[:-1]).any())
