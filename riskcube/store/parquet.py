"""Reading an output's Parquet files."""

from collections.abc import Iterator

import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from riskcube.store.folder import CheckedFiles


def read_parquet(files: CheckedFiles, name: str) -> pd.DataFrame:
    """Wholly in this thread. With `read_table`, one of Arrow's may let go of the bytes after it has
    returned, and that aborts a process which is exiting by then."""
    with pyarrow.parquet.ParquetFile(pa.BufferReader(files.read(name)), pre_buffer=False) as file:
        return file.read(use_threads=False).to_pandas(use_threads=False)


def read_row_groups(files: CheckedFiles, name: str, columns: list[str]) -> Iterator[pd.DataFrame]:
    """Some columns of a long table, a part at a time."""
    with pyarrow.parquet.ParquetFile(pa.BufferReader(files.read(name)), pre_buffer=False) as file:
        for group in range(file.num_row_groups):
            rows = file.read_row_group(group, columns, use_threads=False)
            yield rows.to_pandas(use_threads=False, strings_to_categorical=True)
