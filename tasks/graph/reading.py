"""Reading a large table in pieces, on the workers."""

import uuid
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from typing import TypeVar

from distributed import Client

from riskcube.findings import Findings
from riskcube.inputs.reading import Reader, cutting
from riskcube.inputs.reading.parts import Content
from riskcube.inputs.reading.pieces import Each, Outcome, read_piece, read_pieces
from riskcube.inputs.schema import Table
from riskcube.store.folder import CheckedFiles, Folder, StorageError
from tasks.graph.core import Graph

T = TypeVar("T")

PIECE_BYTES = 15 * 2**20  # as plain text: about 250,000 positions


def is_large(reader: Reader, table: Table) -> bool:
    return sum(cutting.weight(file.path) for file in reader.files(table)) > PIECE_BYTES


def read_in_pieces(
    reader: Reader,
    table: Table,
    work: Folder,
    client: Client | None,
    each: Each[T],
    *,
    required: bool = False,
) -> list[T]:
    """`each(frame, findings, piece_number)` for each typed piece of the table, in file order.

    There is at least one piece, though it may be empty. A bad cell is empty in its frame, and
    repeated rows are still there. What the reader and `each` find joins `reader.findings`.

    `each` runs on the workers, or in this thread if the table is small or there is no client. It
    may be called again for a piece, and then only the last call counts.
    """
    files = reader.files(table, required=required)
    if not is_large(reader, table):
        findings = Findings()
        result = each(reader.read_files(files, table), findings, 0)
        reader.findings.extend(findings)
        return [result]

    def read_all(pieces: Mapping[int, cutting.Piece]) -> list[Outcome[T]]:
        graph = Graph()
        wanted = [
            graph.add(read_piece, piece, number, table, reader.options, each)
            for number, piece in pieces.items()
        ]
        return graph.run(client, f"Reading {table.name}", *wanted)[1]

    for file in files:  # the cutting may reach one before the hashing does
        reader.note_state(file)
    with scratch(work) as folder:
        with ThreadPoolExecutor(1) as thread:
            hashing = thread.map(reader.take_checksum, files)
            pieces = cutting.cut(reader, table, files, PIECE_BYTES, partial(keep, folder))
            list(hashing)
        for file in files:
            reader.check_unchanged(file)
        return read_pieces(reader, table, pieces, read_all)


@contextmanager
def scratch(work: Folder) -> Iterator[Folder]:
    """A folder of its own in `work`, which is deleted afterwards."""
    folder = work / f"reading-{uuid.uuid4().hex}"
    try:
        yield folder
    finally:
        with suppress(StorageError):  # it must not hide the failure that brought us here
            folder.clear()


def keep(folder: Folder, content: bytes) -> Content:
    """Leave bytes where any worker can fetch them, checked."""
    name = uuid.uuid4().hex
    return partial(CheckedFiles(folder, folder.write(name, content)).read, name)
