"""A file, or a part that was cut from it, and how it becomes typed rows."""

import io
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from riskcube.inputs.reading import decoding, sheets
from riskcube.inputs.reading.decoding import UnreadableError
from riskcube.inputs.reading.delimited import (
    Dialect,
    delimited_sheet,
    find_dialect,
    without_closing,
)
from riskcube.inputs.reading.forms import Form, SheetColumn
from riskcube.inputs.reading.frames import empty_table, to_frame
from riskcube.inputs.reading.headers import Matcher
from riskcube.inputs.reading.options import ReadOptions
from riskcube.inputs.reading.sheets import Sheet
from riskcube.inputs.reading.survey import FileSurvey
from riskcube.inputs.schema import Table

Content = Callable[[], bytes]  # fetches bytes from wherever they are kept


class Body(Protocol):
    def sheet(self, matcher: Matcher, options: ReadOptions, survey: FileSurvey) -> Sheet: ...


@dataclass(frozen=True)
class WholeFile:
    content: Content
    suffix: str

    def sheet(self, matcher: Matcher, options: ReadOptions, survey: FileSurvey) -> Sheet:
        content = self.content()
        if self.suffix == ".xlsx":
            return sheets.workbook_sheet(content, matcher, survey)
        if self.suffix == ".parquet":
            metadata = sheets.parquet_metadata(pa.BufferReader(content), len(content))
            groups = range(metadata.num_row_groups)
            return sheets.parquet_sheet(pa.BufferReader(content), metadata, groups, 1)

        file = io.BytesIO(content)
        data = decoding.read_text(file, b"".join, options.encoding, survey.name, survey.findings)
        dialect = find_dialect(data, matcher)
        data = without_closing(data[dialect.start :], dialect, survey)
        return delimited_sheet(data, dialect, dialect.header.end + 1, survey)


@dataclass(frozen=True)
class Records:
    """Some records of a delimited file, in UTF-8."""

    content: Content
    dialect: Dialect
    first_row: int
    is_last: bool = False

    def sheet(self, matcher: Matcher, options: ReadOptions, survey: FileSurvey) -> Sheet:
        data = self.content()
        data = without_closing(data, self.dialect, survey) if self.is_last else data
        return delimited_sheet(data, self.dialect, self.first_row, survey)


@dataclass(frozen=True)
class RowGroups:
    """Some row groups of a Parquet file: its bytes from `start` on, and its footer."""

    content: Content
    start: int
    footer: Content
    groups: range
    first_row: int

    def sheet(self, matcher: Matcher, options: ReadOptions, survey: FileSurvey) -> Sheet:
        metadata = pyarrow.parquet.read_metadata(pa.BufferReader(self.footer()))
        excerpt = _OffsetBytes(self.content(), self.start)
        return sheets.parquet_sheet(excerpt, metadata, self.groups, self.first_row)


class _OffsetBytes(io.BytesIO):
    """Bytes that keep the places they had in their file, since the footer refers to those."""

    def __init__(self, content: bytes, start: int) -> None:
        super().__init__(content)
        self.start = start

    def seek(self, place: int, whence: int = io.SEEK_SET, /) -> int:
        place = max(place - self.start, 0) if whence == io.SEEK_SET else place
        return super().seek(place, whence) + self.start

    def tell(self) -> int:
        return super().tell() + self.start


@dataclass(frozen=True)
class Frame:
    """A caller's own frame."""

    frame: pd.DataFrame

    def sheet(self, matcher: Matcher, options: ReadOptions, survey: FileSurvey) -> Sheet:
        return sheets.frame_sheet(self.frame)


@dataclass(frozen=True)
class Unreadable:
    reason: str

    def sheet(self, matcher: Matcher, options: ReadOptions, survey: FileSurvey) -> Sheet:
        raise UnreadableError(self.reason)


@dataclass(frozen=True)
class FilePart:
    """Some or all of the file `name`.

    A file in a table's folder has a `stem`, which may name its series. Without `forms`, the part
    is read in those that it points to itself.
    """

    name: str
    body: Body
    stem: str = ""
    forms: dict[SheetColumn, Form] | None = None

    def read(self, table: Table, options: ReadOptions) -> tuple[pd.DataFrame, FileSurvey]:
        survey, matcher = FileSurvey(self.name), Matcher(table, options.columns)
        try:
            with decoding.damage_explained():
                sheet = self.body.sheet(matcher, options, survey)
            frame = to_frame(sheet, matcher, self.stem, options, survey, self.forms)
        except UnreadableError as error:
            return empty_table(table), FileSurvey(self.name, unreadable=str(error))
        del sheet
        pa.default_memory_pool().release_unused()  # Arrow would keep the raw cells' memory
        return frame, survey
