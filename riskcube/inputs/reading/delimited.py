"""Delimited text as a sheet."""

import csv
import io
import itertools
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from riskcube.inputs.reading import closing
from riskcube.inputs.reading.decoding import UnreadableError
from riskcube.inputs.reading.headers import SEARCHED_ROWS, Header, Matcher
from riskcube.inputs.reading.sheets import Sheet, check_width, has_content, required_header
from riskcube.inputs.reading.survey import FileSurvey

_QUOTED_THOUSANDS = re.compile(rb'"[+-]?\d{1,3}\.\d{3}"')
_ENDING_BYTES = 2**15


@dataclass(frozen=True)
class Dialect:
    """A file's header and delimiter. Its data start at byte `start` of its UTF-8 text."""

    header: Header
    delimiter: str
    start: int


def _lines(data: bytes) -> io.TextIOWrapper:
    return io.TextIOWrapper(io.BytesIO(data), "utf-8", errors="surrogateescape", newline="")


def records(data: bytes, delimiter: str) -> Any:
    return csv.reader(_lines(data), delimiter=delimiter, skipinitialspace=True)


def length_of_lines(data: bytes, count: int) -> int:
    """How many bytes the first `count` lines take."""
    lines = itertools.islice(_lines(data), count)
    return sum(len(line.encode(errors="surrogateescape")) for line in lines)


def find_dialect(data: bytes, matcher: Matcher) -> Dialect:
    candidates = []
    for delimiter in ",;\t|":
        try:
            first_rows = list(itertools.islice(records(data, delimiter), SEARCHED_ROWS))
        except csv.Error:
            continue
        check_width(max(map(len, first_rows), default=0))
        if found := matcher.find(first_rows):
            candidates.append((found, delimiter))
    best, delimiter = max(candidates, key=lambda pair: pair[0].score, default=(None, ","))
    header, titles = required_header(best, matcher), records(data, delimiter)
    list(itertools.islice(titles, header.end))
    return Dialect(header, delimiter, length_of_lines(data, titles.line_num))


def without_closing(data: bytes, dialect: Dialect, survey: FileSurvey) -> bytes:
    """A file's last records, without any closing lines."""
    lines = data[-_ENDING_BYTES:].splitlines(keepends=True)[len(data) > _ENDING_BYTES :]
    lines = lines[::-1][: closing.MOST_LINES]
    whole = itertools.takewhile(lambda line: line.count(b'"') % 2 == 0, lines)
    rows = (next(records(line, dialect.delimiter)) for line in whole)
    count = closing.count_closing(rows, dialect.header, survey)
    return data[: len(data) - sum(map(len, lines[:count]))]


def delimited_sheet(data: bytes, dialect: Dialect, first_row: int, survey: FileSurvey) -> Sheet:
    """`data` are whole records from below the header, of which the first is row `first_row`."""
    header, delimiter, quoted = dialect.header, dialect.delimiter, b'"' in data
    table = _regular_rows(data, delimiter, header)
    if table is None:
        table = _ragged_rows(data, delimiter, header, first_row, survey)
    rows = np.arange(len(table)) + first_row
    for cells in table.columns if quoted else ():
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
    survey.bare = delimiter == "," and not (quoted and _QUOTED_THOUSANDS.search(data))
    return Sheet(header, rows, lambda place, _: table.column(place))


def _is_blank(cells: pa.ChunkedArray) -> np.ndarray:
    blank = pc.or_(pc.utf8_is_space(cells), pc.equal(cells, ""))
    return np.asarray(blank.fill_null(True), bool)


def _has_padded_quotes(data: bytes, delimiter: str) -> bool:
    """Arrow would keep the quotation marks of a cell that starts with a space."""
    padded = rf'(^|[{delimiter}\r\n]) +"'.encode()
    return b' "' in data and re.search(padded, data) is not None


def _regular_rows(data: bytes, delimiter: str, header: Header) -> pa.Table | None:
    """The quick way, for a file whose every row is as wide as its header."""
    quoted = b'"' in data
    if quoted and (data.count(b'"') % 2 or _has_padded_quotes(data, delimiter)):
        return None
    places = [str(place) for place in range(len(header.names))]
    try:
        return pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(column_names=places, block_size=2**22),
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


def _ragged_rows(
    data: bytes, delimiter: str, header: Header, first_row: int, survey: FileSurvey
) -> pa.Table:
    """Row by row. Cells left off the end are empty; a cell beyond the header is an error."""
    width = len(header.names)
    named = max(place for place, heading in enumerate(header.names) if heading) + 1
    *rows, last = records(data + b"\n.", delimiter)
    if last != ["."]:  # the line that was added has been swallowed
        message = "a quotation mark opens here and never closes"
        survey.reject(np.array([first_row + len(rows)]), None, message)
    long = [n for n, cells in enumerate(rows) if len(cells) > width and has_content(cells[width:])]
    survey.reject(
        np.array(long, int) + first_row,
        None,
        f"has {{cell}} cells under a header of {width}; put any cell that holds {delimiter!r} in"
        " quotation marks",
        [len(rows[number]) for number in long],
    )
    if short := [n for n, cells in enumerate(rows) if len(cells) < named and has_content(cells)]:
        survey.short_rows, survey.first_short_row = len(short), first_row + short[0]
        survey.cut_off = short[-1] == len(rows) - 1 and not data.endswith((b"\n", b"\r"))
    for number in long:
        rows[number] = []
    columns = [
        pa.array([(row[place] or None) if place < len(row) else None for row in rows], pa.string())
        for place in range(width)
    ]
    return pa.table(columns, names=[str(place) for place in range(width)])
