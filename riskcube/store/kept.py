"""The input that a run folder keeps: its tables as they were read, and its history."""

import io

import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from riskcube.inputs import tables
from riskcube.inputs.folder import Reference
from riskcube.inputs.reading import empty_table
from riskcube.inputs.schema import Table
from riskcube.store.folder import Checksums, Folder, Sealed

INPUTS = "inputs"


def keep_tables(
    run: Folder, reference: Reference, positions: pd.DataFrame, bond_trades: pd.DataFrame
) -> Checksums:
    frames = reference.tables() | {"positions": positions, "bond_trades": bond_trades}
    checksums: Checksums = {}
    for name, frame in frames.items():
        content = io.BytesIO()
        table = pa.Table.from_pandas(frame, preserve_index=False, nthreads=1)
        words = [field.name for field in table.schema if pa.types.is_dictionary(field.type)]
        pyarrow.parquet.write_table(table.replace_schema_metadata(), content, use_dictionary=words)
        checksums |= run.write(f"{INPUTS}/{name}.parquet", content.getvalue())
    return checksums


def kept_table(files: Sealed, table: Table) -> pd.DataFrame:
    """The table with the types that the reader gives. A column newer than the run is empty."""
    content = pa.BufferReader(files.read(f"{INPUTS}/{table.name}.parquet"))
    stored = pyarrow.parquet.read_table(content).to_pandas()
    model = empty_table(table)
    columns = {}
    for name, like in model.items():
        cells = stored[name] if name in stored else like.reindex(stored.index)
        if isinstance(like.dtype, pd.CategoricalDtype):
            cells = cells.astype("category")
            is_choice = name != "file" and len(like.cat.categories)
            known = (
                like.cat.categories
                if is_choice
                else cells.cat.categories.astype("str").sort_values()
            )
            columns[name] = cells.cat.set_categories(known)
        else:
            columns[name] = cells.astype(like.dtype)
    return pd.DataFrame(columns, copy=False)


def kept_reference(files: Sealed) -> Reference:
    return Reference(**{table.name: kept_table(files, table) for table in tables.REFERENCE_TABLES})
