"""Cutting a table's files into pieces of bounded size, without typing a cell.

Where the cuts fall depends on the files alone, so results do not depend on who reads the pieces.
"""

import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pyarrow.parquet

from riskcube.inputs import access
from riskcube.inputs.reading import decoding, sheets
from riskcube.inputs.reading.decoding import UnreadableError
from riskcube.inputs.reading.delimited import find_dialect, length_of_lines, records
from riskcube.inputs.reading.headers import SEARCHED_ROWS, Matcher
from riskcube.inputs.reading.parts import (
    Body,
    Content,
    FilePart,
    Records,
    RowGroups,
    Unreadable,
    WholeFile,
)
from riskcube.inputs.reading.reader import File, Reader
from riskcube.inputs.schema import Table

Piece = tuple[FilePart, ...]
Keep = Callable[[bytes], Content]  # puts bytes where the piece's reader can fetch them

_CELL_BYTES = 8  # of a Parquet cell, to weigh it against text
_USUAL_EXPANSION = 4


@contextmanager
def _opened(path: Path) -> Iterator[BinaryIO]:
    with decoding.damage_explained(), access.reading(path), path.open("rb") as stream:
        yield stream


def weight(path: Path) -> int:
    """Roughly how many bytes of plain text the file amounts to."""
    size = 0
    with suppress(UnreadableError), _opened(path) as file:
        size, magic = path.stat().st_size, file.read(4)
        if path.suffix.lower() == ".parquet":
            metadata = pyarrow.parquet.read_metadata(file)
            return max(size, metadata.num_rows * metadata.num_columns * _CELL_BYTES)
        if magic == decoding.ZIP:
            with zipfile.ZipFile(file) as archive:
                return sum(member.file_size for member in archive.infolist())
        if magic.startswith(decoding.GZIP):
            file.seek(-4, 2)  # the size of the last member, modulo 4 GiB
            return max(size * _USUAL_EXPANSION, int.from_bytes(file.read(4), "little"))
    return size


def cut(reader: Reader, table: Table, files: list[File], size: int, keep: Keep) -> list[Piece]:
    """Pieces of about `size` bytes, in order. Small files share one; a workbook is never cut."""
    pieces: list[Piece] = []
    room = 0
    for file in files:
        heft = weight(file.path)
        try:
            with _opened(file.path) as stream:
                decoding.check_size(file.path.stat().st_size)
                if heft <= size or file.suffix == ".xlsx":
                    bodies: list[Body] = [WholeFile(keep(stream.read()), file.suffix)]
                elif file.suffix == ".parquet":
                    bodies = list(_row_groups(stream, size, keep))
                else:
                    bodies = _text(stream, file.name, reader, table, size, keep)
        except UnreadableError as error:
            bodies = [Unreadable(str(error))]
        parts = [FilePart(file.name, body, file.stem) for body in bodies]
        if heft < room:
            pieces[-1], room = (*pieces[-1], *parts), room - heft
        else:
            pieces += [(part,) for part in parts]
            room = size - heft
    return pieces


def _row_groups(stream: BinaryIO, size: int, keep: Keep) -> Iterator[Body]:
    metadata = sheets.parquet_metadata(stream, stream.seek(0, 2))
    stream.seek(-8, 2)
    stream.seek(-8 - int.from_bytes(stream.read(4), "little"), 2)
    data_end = stream.tell()
    footer = keep(b"PAR1" + stream.read())
    groups = [metadata.row_group(number) for number in range(metadata.num_row_groups)]
    first, first_row, rows = 0, 1, 0
    for last, group in enumerate(groups, 1):
        rows += group.num_rows
        if rows * metadata.num_columns * _CELL_BYTES >= size or last == len(groups):
            chunks = [g.column(n) for g in groups[first:last] for n in range(g.num_columns)]
            starts = [
                min((o for o in (c.dictionary_page_offset, c.data_page_offset) if o), default=0)
                for c in chunks
            ]
            ends = [s + c.total_compressed_size for s, c in zip(starts, chunks, strict=True)]
            start = stream.seek(min(filter(None, starts), default=0))
            # Arrow reads a little further in files from writers that understated the sizes.
            content = stream.read(max(min(max(ends, default=0) + 100, data_end) - start, 0))
            yield RowGroups(keep(content), start, footer, range(first, last), first_row)
            first, first_row, rows = last, first_row + rows, 0
    if not groups:
        yield RowGroups(keep(b""), 0, footer, range(0), 1)


def _text(
    stream: BinaryIO, name: str, reader: Reader, table: Table, size: int, keep: Keep
) -> list[Body]:
    def consume(blocks: Iterator[bytes]) -> list[Body]:
        head = b""
        for block in blocks:
            head += block
            if max(head.count(b"\n"), head.count(b"\r")) > 2 * SEARCHED_ROWS:
                break
        dialect = find_dialect(head, Matcher(table, reader.options.columns))
        early = (head[start : start + size] for start in range(dialect.start, len(head), size))
        bodies: list[Records] = []
        row = dialect.header.end + 1
        for data, count in _runs(chain(early, blocks), dialect.delimiter):
            bodies.append(Records(keep(data), dialect, row))
            row += count
        *earlier, last = bodies or [Records(keep(b""), dialect, row)]
        return [*earlier, replace(last, is_last=True)]

    with (findings := reader.findings).examining(table.name, name):
        return decoding.read_text(stream, consume, reader.options.encoding, name, findings, size)


def _runs(blocks: Iterable[bytes], delimiter: str) -> Iterator[tuple[bytes, int]]:
    """Runs of whole records, and how many each has. The last takes whatever is left."""
    ready, count, rest = b"", 0, b""
    for block in filter(None, blocks):
        data = rest + block
        end, found = _whole_records(data, delimiter)
        if found and ready:
            yield ready, count
        if found:
            ready, count = data[:end], found
        rest = data[end:]
    if ready or rest:
        yield ready + rest, count


def _whole_records(data: bytes, delimiter: str) -> tuple[int, int]:
    """Where the last record that is surely whole ends, and how many there are up to there."""
    text = np.frombuffer(data, np.uint8)
    line_feeds = text == ord("\n")
    if b"\r" not in data or not ((text[:-1] == ord("\r")) & ~line_feeds[1:]).any():
        if b'"' not in data:
            return data.rfind(b"\n") + 1, int(np.count_nonzero(line_feeds))
        quotes = np.flatnonzero(text == ord('"'))
        opening = quotes[::2][quotes[::2] > 0]
        if np.isin(text[opening - 1], list(f'{delimiter}\n"'.encode())).all():
            ends = np.flatnonzero(line_feeds)
            ends = ends[np.searchsorted(quotes, ends) % 2 == 0]
            return int(ends[-1]) + 1 if len(ends) else 0, len(ends)
    # A quotation mark inside a cell, or lines that end in a carriage return: only a parser knows.
    parser = records(data, delimiter)
    lines = [parser.line_num for _ in parser][:-1]
    return length_of_lines(data, lines[-1]) if lines else 0, len(lines)
