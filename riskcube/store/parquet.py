"""Reading an output's Parquet files."""

import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from riskcube.store.folder import CheckedFiles


def read_parquet(files: CheckedFiles, name: str) -> pd.DataFrame:
    """Wholly in this thread. With `read_table`, one of Arrow's may let go of the bytes after it has
    returned, and that aborts a process which is exiting by then."""
    with pyarrow.parquet.ParquetFile(pa.BufferReader(files.read(name)), pre_buffer=False) as file:
        return file.read(use_threads=False).to_pandas(use_threads=False)
