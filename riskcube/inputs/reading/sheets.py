"""A CSV, Parquet or xlsx file as a header and columns of raw cells."""

import csv
import gzip
import io
import itertools
import zipfile
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet

from riskcube.findings import Findings
from riskcube.inputs import limits
from riskcube.inputs.reading import workbooks
from riskcube.inputs.reading.decoding import UnreadableError, check_expansion, to_utf8, unpack
from riskcube.inputs.reading.headers import SEARCHED_ROWS, Header, Matcher
from riskcube.inputs.schema import Column

SUFFIXES = (".csv", ".tsv", ".txt", ".csv.gz", ".tsv.gz", ".zip", ".csv.zip", ".parquet", ".xlsx")
_DAMAGE = (OSError, EOFError, csv.Error, zlib.error, gzip.BadGzipFile, zipfile.BadZipFile)


@dataclass(frozen=True)
class Sheet:
    """`cells(place, column)` gives the cells under `header.names[place]`, null where empty."""

    header: Header
    rows: np.ndarray
    cells: Callable[[int, Column], pa.ChunkedArray]
    is_bare: Callable[[str], bool] = lambda cell: False  # unquoted, between commas


def read_sheet(
    path: Path, name: str, matcher: Matcher, encoding: str | None, findings: Findings
) -> Sheet:
    try:
        if path.stat().st_size > limits.FILE_BYTES:
            raise UnreadableError(
                f"is past the limit of {limits.FILE_BYTES >> 30} GiB; split it into a"
                " folder of files"
            )
        if path.suffix.lower() == ".parquet":
            return _parquet(path)
        if path.suffix.lower() == ".xlsx":
            return _workbook(path, matcher)
        return _delimited(to_utf8(unpack(path), encoding, name, findings), name, matcher, findings)
    except (*_DAMAGE, pa.ArrowException, NotImplementedError, RuntimeError) as error:
        raise UnreadableError(f"cannot be read ({error}); save or download it again") from error


def _checked(header: Header | None, matcher: Matcher) -> Header:
    if header is None:
        wanted = ", ".join(column.name for column in matcher.table.columns if column.required)
        raise UnreadableError(
            f"has no header row naming {wanted}; add one, or map yours with"
            f" --column {matcher.table.name}.COLUMN=HEADER"
        )
    _check_width(len(header.names))
    return header


def _check_width(width: int) -> None:
    if width > limits.COLUMNS:
        raise UnreadableError(f"has {width:,} columns, past the limit of {limits.COLUMNS:,}")


def _parquet(path: Path) -> Sheet:
    metadata = pyarrow.parquet.read_metadata(path)
    _check_width(metadata.num_columns)
    if metadata.num_rows > limits.ROWS:
        raise UnreadableError(f"has {metadata.num_rows:,} rows, past the limit of {limits.ROWS:,}")
    groups = range(metadata.num_row_groups)
    check_expansion(path, sum(metadata.row_group(group).total_byte_size for group in groups))
    schema = metadata.schema.to_arrow_schema()
    words = [f.name for f in schema if f.type in (pa.string(), pa.large_string())]
    with pyarrow.parquet.ParquetFile(path, read_dictionary=words) as file:
        table = file.read()
    return _arrow_sheet(table)


def frame_sheet(frame: pd.DataFrame) -> Sheet:
    try:
        return _arrow_sheet(pa.Table.from_pandas(frame, preserve_index=False, nthreads=1))
    except (pa.ArrowException, ValueError) as error:
        raise UnreadableError(f"needs one type in each column ({error})") from error


def _arrow_sheet(table: pa.Table) -> Sheet:
    header = Header(table.column_names, 0, (1, 1))
    return Sheet(
        header, np.arange(1, len(table) + 1, dtype=np.int32), lambda place, _: table.column(place)
    )


def _workbook(path: Path, matcher: Matcher) -> Sheet:
    found, rows = workbooks.read_rows(path, matcher)
    header = _checked(found, matcher)
    numbered = [(n, row) for n, row in enumerate(rows, 1) if n > header.end and _has_content(row)]

    def cells(place: int, column: Column) -> pa.ChunkedArray:
        raw = (row[place] if place < len(row) else None for _, row in numbered)
        return pa.chunked_array([[workbooks.as_text(cell, column) for cell in raw]], pa.string())

    return Sheet(header, np.array([n for n, _ in numbered], int), cells)


def _has_content(row: Sequence[object]) -> bool:
    return any(cell is not None and str(cell).strip() for cell in row)


def _records(data: bytes, delimiter: str) -> Any:
    lines = io.TextIOWrapper(io.BytesIO(data), "utf-8", errors="replace", newline="")
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _delimited(data: bytes, name: str, matcher: Matcher, findings: Findings) -> Sheet:
    candidates = []
    for delimiter in ",;\t|":
        try:
            first_rows = list(itertools.islice(_records(data, delimiter), SEARCHED_ROWS))
        except csv.Error:
            continue
        _check_width(max(map(len, first_rows), default=0))
        if found := matcher.find(first_rows):
            candidates.append((found, delimiter))
    best, delimiter = max(candidates, key=lambda pair: pair[0].score, default=(None, ","))
    header = _checked(best, matcher)

    table = _regular_rows(data, delimiter, header)
    if table is None:
        table = _ragged_rows(data, delimiter, header, name, findings)
    rows = np.arange(len(table)) + header.end + 1
    for cells in table.columns if b'"' in data else ():
        broken = pc.match_substring_regex(cells, r"[\r\n]")
        wide = pc.greater_equal(pc.count_substring(cells, delimiter), table.num_columns - 1)
        for row in rows[np.asarray(pc.and_(broken, wide).fill_null(False), bool)][:1]:
            raise UnreadableError(
                f"a stray quotation mark in row {row} swallows the rows after it; remove it"
            )
    blank = np.flatnonzero(_is_blank(table.column(0)))
    for column in table.columns[1:]:
        blank = blank[_is_blank(column.take(blank))] if len(blank) else blank
    if len(blank):
        kept = np.delete(np.arange(len(table)), blank)
        table, rows = table.take(kept), rows[kept]

    def is_bare(cell: str) -> bool:
        return delimiter == "," and f'"{cell}"'.encode() not in data

    return Sheet(header, rows, lambda place, _: table.column(place), is_bare)


def _is_blank(cells: pa.ChunkedArray) -> np.ndarray:
    blank = pc.or_(pc.utf8_is_space(cells), pc.equal(cells, ""))
    return np.asarray(blank.fill_null(True), bool)


def _regular_rows(data: bytes, delimiter: str, header: Header) -> pa.Table | None:
    """The quick way, for a file whose every row is as wide as its header."""
    quoted = b'"' in data
    if quoted and (data.count(b'"') % 2 or f'{delimiter} "'.encode() in data):
        return None
    titles = _records(data, delimiter)
    list(itertools.islice(titles, header.end))
    places = [str(place) for place in range(len(header.names))]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(
                skip_rows=titles.line_num, column_names=places, block_size=2**22
            ),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter, newlines_in_values=quoted, ignore_empty_lines=False
            ),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(places, pa.string()),
                strings_can_be_null=True,
                null_values=[""],
            ),
        )
    except pa.ArrowInvalid:
        return None
    return table


def _ragged_rows(
    data: bytes, delimiter: str, header: Header, name: str, findings: Findings
) -> pa.Table:
    """Row by row. Cells left off the end are empty; a cell beyond the header is an error."""
    width = len(header.names)
    named = max(place for place, heading in enumerate(header.names) if heading) + 1
    rows, short = [], []
    for number, cells in enumerate(_records(data, delimiter), 1):
        if number <= header.end:
            continue
        if cells and "\n" in cells[-1] and data.count(b'"') % 2:
            findings.error("a quotation mark opens here and never closes", name, number)
            cells = []
        elif _has_content(cells[width:]):
            findings.error(
                f"has {len(cells)} cells under a header of {width}; put any cell that holds"
                f" {delimiter!r} in quotation marks",
                name,
                number,
            )
            cells = []
        elif len(cells) < named and _has_content(cells):
            short.append(number)
        rows.append((cells + [""] * width)[:width])
    if short == [header.end + len(rows)] and not data.endswith((b"\n", b"\r")):
        findings.error("ends in the middle of this row; it may have been cut off", name, short[0])
    elif short:
        findings.warn(
            "short_rows",
            name,
            f"{{}}: {len(short):,} rows (first: row {short[0]}) are shorter than the header;"
            " their last cells were read as empty",
            scope="all",
        )
    columns = [
        pa.array([row[place] or None for row in rows], pa.string()) for place in range(width)
    ]
    return pa.table(columns, names=[str(place) for place in range(width)])
