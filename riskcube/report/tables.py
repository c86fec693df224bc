"""Output tables: a CSV for people, and its unrounded Parquet twin for programs."""

import io
from collections.abc import Iterator
from itertools import chain
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet

from riskcube.findings import InputError
from riskcube.store.folder import CheckedFiles, Checksums, Folder
from riskcube.store.parquet import read_parquet

# The last words of columns that are not money, and so keep their digits in a CSV.
_UNROUNDED = {"net", "later_net", "nominal", "quantity", "price", "strike", "accrued", "days"}
_UNROUNDED |= {"ratio", "rate", "pct", "factor", "statistic", "p", "trough", "multiple", "weight"}
_UNROUNDED |= {"multiplier", "value", "settled"}


def is_amount(column: str) -> bool:
    return column.rsplit("_", 1)[-1] not in _UNROUNDED


def as_text(cells: pa.Array) -> pa.Array:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    guarded = pc.replace_substring_regex(cells.cast(pa.string()), r"^\s*[-+=@]|^[\t\r]", r"'\0")
    return pc.if_else(pc.equal(guarded, ""), None, guarded)


def to_csv(frame: pd.DataFrame, *, header: bool = True) -> bytes:
    """Amounts have two decimals, and what does not apply is empty."""
    columns, quoted = {}, False
    for name, series in frame.items():
        cells = pa.array(series, from_pandas=True)
        cells = cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
        if pa.types.is_floating(cells.type):
            if (series.abs() > 1e30).any():
                raise InputError(f"{name} comes to over 1e30; check the input for a wrong unit")
            cells = cells.cast(pa.decimal128(38, 2)) if is_amount(str(name)) else pc.add(cells, 0.0)
        elif pa.types.is_timestamp(cells.type):
            cells = cells.cast(pa.date32())
        elif not (pa.types.is_integer(cells.type) or pa.types.is_boolean(cells.type)):
            coded = cells if pa.types.is_dictionary(cells.type) else cells.dictionary_encode()
            words = as_text(coded.dictionary)
            quoted |= bool(pc.any(pc.match_substring_regex(words, '[,"\r\n]')).as_py())
            cells = words.take(coded.indices)
        columns[name] = cells
    content = io.BytesIO()
    content.write((",".join(frame.columns).encode() + b"\n") * header)
    options = pyarrow.csv.WriteOptions(
        include_header=False, quoting_style="needed" if quoted else "none"
    )
    pyarrow.csv.write_csv(pa.table(columns), content, options)
    return content.getvalue()


def to_arrow(frame: pd.DataFrame) -> pa.Table:
    """Text is stored as plain strings: a dictionary would carry names that no row uses."""
    table = pa.Table.from_pandas(frame, preserve_index=False, nthreads=1).replace_schema_metadata()
    words = [
        f.name for f in table.schema if not (pa.types.is_primitive(f.type) and f.type != pa.null())
    ]
    schema = pa.schema([(f.name, pa.string() if f.name in words else f.type) for f in table.schema])
    return table.cast(schema)


def to_parquet(frame: pd.DataFrame) -> bytes:
    return b"".join(parquet_chunks(iter([to_arrow(frame)])))


class _Spout(io.RawIOBase):
    """A file that hands on what has been written to it."""

    def __init__(self) -> None:
        self._parts: list[bytes] = []

    def writable(self) -> bool:
        return True

    def write(self, content: Any) -> int:
        self._parts.append(bytes(content))
        return len(self._parts[-1])

    def drain(self) -> bytes:
        content, self._parts = b"".join(self._parts), []
        return content


def parquet_chunks(tables: Iterator[pa.Table]) -> Iterator[bytes]:
    """One Parquet file of tables with the same columns, holding one of them at a time."""
    first, spout = next(tables), _Spout()
    words = [field.name for field in first.schema if field.type == pa.string()]
    with pyarrow.parquet.ParquetWriter(spout, first.schema, use_dictionary=words) as writer:
        for table in chain([first], tables):
            writer.write_table(table)
            yield spout.drain()
    yield spout.drain()


def write_table(
    folder: Folder, name: str, frame: pd.DataFrame, formats: tuple[str, ...] = ("csv", "parquet")
) -> Checksums:
    encoders = {"csv": to_csv, "parquet": to_parquet}
    files = [folder.write(f"{name}.{form}", encoders[form](frame)) for form in formats]
    return {file: checksum for written in files for file, checksum in written.items()}


def write_tables(folder: Folder, tables: dict[str, pd.DataFrame]) -> Checksums:
    files = [write_table(folder, name, frame) for name, frame in tables.items()]
    return {file: checksum for written in files for file, checksum in written.items()}


def read_table(files: CheckedFiles, name: str) -> pd.DataFrame:
    return read_parquet(files, f"{name}.parquet")
