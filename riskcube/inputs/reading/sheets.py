"""A file as a header and columns of raw cells; and Parquet, xlsx and frames as such sheets."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from riskcube.inputs import limits
from riskcube.inputs.reading import closing, workbooks
from riskcube.inputs.reading.decoding import UnreadableError, check_expansion
from riskcube.inputs.reading.headers import Header, Matcher
from riskcube.inputs.reading.survey import FileSurvey
from riskcube.inputs.reading.vocabulary import GAP_MARKS
from riskcube.inputs.schema import Column

_TEXT = Column("", "text")


@dataclass(frozen=True)
class Sheet:
    """`cells(place, column)` gives the cells under `header.names[place]`, null where empty."""

    header: Header
    rows: np.ndarray
    cells: Callable[[int, Column], pa.ChunkedArray]

    def text(self, place: int) -> pa.ChunkedArray:
        """A column of any type as text, null where it says nothing."""
        cells = self.cells(place, _TEXT)
        try:
            cells = pc.utf8_trim_whitespace(cells.cast(pa.string()))
        except pa.ArrowException:  # lists, or bytes
            return pa.chunked_array([[str(x) if x else None for x in cells.to_pylist()]], "string")
        return pc.if_else(pc.is_in(pc.ascii_lower(cells), pa.array(GAP_MARKS)), None, cells)

    def distinct(self, place: int) -> list[str]:
        return list(self.text(place).drop_null().unique().to_pylist())

    def only(self, rows: np.ndarray) -> "Sheet":
        return Sheet(self.header, self.rows[rows], lambda *at: self.cells(*at).filter(rows))


def required_header(header: Header | None, matcher: Matcher) -> Header:
    if header is None:
        wanted = ", ".join(column.name for column in matcher.table.columns if column.required)
        raise UnreadableError(
            f"has no header row naming {wanted}; add one, or map yours with"
            f" --column {matcher.table.name}.COLUMN=HEADER"
        )
    check_width(len(header.names))
    return header


def check_width(width: int) -> None:
    if width > limits.COLUMNS:
        raise UnreadableError(f"has {width:,} columns, past the limit of {limits.COLUMNS:,}")


def parquet_metadata(source: Any, size: int) -> pyarrow.parquet.FileMetaData:
    """The footer of a file of `size` bytes, checked against the limits."""
    metadata = pyarrow.parquet.read_metadata(source)
    check_width(metadata.num_columns)
    if metadata.num_rows > limits.ROWS:
        raise UnreadableError(f"has {metadata.num_rows:,} rows, past the limit of {limits.ROWS:,}")
    groups = range(metadata.num_row_groups)
    check_expansion(size, sum(metadata.row_group(group).total_byte_size for group in groups))
    return metadata


def parquet_sheet(
    source: Any, metadata: pyarrow.parquet.FileMetaData, groups: range, first_row: int
) -> Sheet:
    schema = metadata.schema.to_arrow_schema()
    words = [f.name for f in schema if f.type in (pa.string(), pa.large_string())]
    with pyarrow.parquet.ParquetFile(source, metadata=metadata, read_dictionary=words) as file:
        return _arrow_sheet(file.read_row_groups(groups), first_row)


def frame_sheet(frame: pd.DataFrame) -> Sheet:
    try:
        return _arrow_sheet(pa.Table.from_pandas(frame, preserve_index=False, nthreads=1))
    except (pa.ArrowException, ValueError) as error:
        raise UnreadableError(f"needs one type in each column ({error})") from error


def _arrow_sheet(table: pa.Table, first_row: int = 1) -> Sheet:
    header = Header(table.column_names, 0, (1, 1))
    return Sheet(
        header,
        np.arange(len(table), dtype=np.int32) + first_row,
        lambda place, _: table.column(place),
    )


def workbook_sheet(content: bytes, matcher: Matcher, survey: FileSurvey) -> Sheet:
    found, rows = workbooks.read_rows(content, matcher)
    header = required_header(found, matcher)
    numbered = [(n, row) for n, row in enumerate(rows, 1) if n > header.end and has_content(row)]
    last = reversed(numbered[-closing.MOST_LINES :])
    ending = ([workbooks.as_text(cell, _TEXT) or "" for cell in row] for _, row in last)
    del numbered[len(numbered) - closing.count_closing(ending, header, survey) :]

    def cells(place: int, column: Column) -> pa.ChunkedArray:
        raw = (row[place] if place < len(row) else None for _, row in numbered)
        return pa.chunked_array([[workbooks.as_text(cell, column) for cell in raw]], pa.string())

    return Sheet(header, np.array([n for n, _ in numbered], int), cells)


def has_content(row: Sequence[object]) -> bool:
    return any(cell is not None and str(cell).strip() for cell in row)
