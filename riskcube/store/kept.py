"""The input that a run folder keeps: its tables as they were read, and its history."""

import io
import json
from collections.abc import Iterable, Iterator

import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from riskcube.findings import Findings, Flag
from riskcube.inputs import tables
from riskcube.inputs.folder import Reference
from riskcube.inputs.reading import concatenate, empty_table
from riskcube.inputs.schema import Table
from riskcube.store import upgrading
from riskcube.store.folder import CheckedFiles, Checksums, Folder
from riskcube.store.parquet import read_parquet
from riskcube.store.publishing import Published

INPUTS = "inputs"
FLAGS = f"{INPUTS}/flags.json"
SETTLED = f"{INPUTS}/settled.parquet"  # futures' prices that other runs have fixed


def _keep(run: Folder, name: str, frame: pd.DataFrame) -> Checksums:
    content = io.BytesIO()
    table = pa.Table.from_pandas(frame, preserve_index=False, nthreads=1)
    words = [field.name for field in table.schema if pa.types.is_dictionary(field.type)]
    pyarrow.parquet.write_table(table.replace_schema_metadata(), content, use_dictionary=words)
    return run.write(f"{INPUTS}/{name}.parquet", content.getvalue())


def keep_tables(
    run: Folder, reference: Reference, bond_trades: pd.DataFrame, settled: pd.DataFrame | None
) -> Checksums:
    """Those that have rows, and any `settled` prices."""
    frames = reference.tables() | {"bond_trades": bond_trades}
    frames = {name: frame for name, frame in frames.items() if len(frame)}
    frames |= {} if settled is None else {"settled": settled}
    return {
        file: sha for name, frame in frames.items() for file, sha in _keep(run, name, frame).items()
    }


def keep_positions(run: Folder, piece: pd.DataFrame, number: int) -> Checksums:
    return _keep(run, f"positions/{number:05d}", piece)


def keep_flags(run: Folder, flags: Iterable[Flag]) -> Checksums:
    """So that the checks can be drawn up again for some accounts alone."""
    return run.write(FLAGS, json.dumps(Findings(flags=sorted(flags)).noted()).encode())


def kept_flags(output: Published) -> list[Flag]:
    if FLAGS not in output.files.checksums:
        return []
    noted = json.loads(output.files.read(FLAGS))
    if "origins" not in noted:
        noted["origins"] = [
            upgrading.origin_of(flag, output.manifest.get("inputs", ())) for flag in noted["flags"]
        ]
    return Findings.from_noted(noted).flags


def kept_positions(files: CheckedFiles, table: Table = tables.POSITIONS) -> pd.DataFrame:
    return concatenate(list(kept_pieces(files, table)))


def kept_pieces(files: CheckedFiles, table: Table = tables.POSITIONS) -> Iterator[pd.DataFrame]:
    """Format 1 has them in one file, and later ones in pieces."""
    pieces = [
        f"positions/{name.removesuffix('.parquet')}"
        for name in files.below(f"{INPUTS}/positions").checksums
    ]
    return (kept_table(files, table, name) for name in sorted(pieces) or ["positions"])


def kept_table(files: CheckedFiles, table: Table, name: str | None = None) -> pd.DataFrame:
    """The table with the types that the reader gives. What the run lacks is empty."""
    file = f"{INPUTS}/{name or table.name}.parquet"
    if file not in files.checksums:
        return empty_table(table)
    stored = read_parquet(files, file)
    model, defaults = empty_table(table), {column.name: column.default for column in table.columns}
    columns = {}
    for name, like in model.items():
        cells = stored[name] if name in stored else like.reindex(stored.index)
        if name not in stored and defaults.get(name) is not None:
            cells = cells.fillna(defaults[name])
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


def kept_reference(files: CheckedFiles, kinds: tuple[str, ...]) -> Reference:
    return Reference(
        **{table.name: kept_table(files, table) for table in tables.reference_tables(kinds)}
    )
