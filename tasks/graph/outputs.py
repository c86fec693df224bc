"""The rest of the end-of-day graph: the tables, the cubes' labels, and what the run folder
keeps."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd
import pyarrow as pa
from dask.task_spec import TaskRef

from riskcube.cubes import PNL
from riskcube.inputs.folder import Reference
from riskcube.margin import totals
from riskcube.margin.labels import cube_labels
from riskcube.margin.statements import bond_trades_table, positions_table
from riskcube.report.tables import parquet_chunks, to_arrow, to_csv, write_tables
from riskcube.store.folder import CheckedFiles, Checksums, Folder, prefixed
from riskcube.store.history import History
from riskcube.store.kept import keep_tables
from riskcube.store.publishing import HISTORY
from riskcube.store.segments import Segment, open_segment
from tasks.graph.core import Graph, Receipt, WorkFile
from tasks.graph.margining import Block, Margins, Workspace

_LONG_TABLES = {"positions": positions_table, "bond_trades": bond_trades_table}


@dataclass(frozen=True)
class EncodedRows:
    """One block's rows of a long table, encoded and waiting in the work folder."""

    csv: WorkFile[bytes]
    arrow: WorkFile[pa.Table]


def add_long_tables(
    graph: Graph, space: Workspace, netted: Sequence[TaskRef], out: Folder, sound: TaskRef
) -> None:
    """They need no prices, so they are written while those are computed."""
    for name in _LONG_TABLES:
        parts = [
            graph.add(encode_part, space, name, block, not number, sound)
            for number, block in enumerate(netted)
        ]
        graph.report(join_csv, out, name, *parts)
        graph.report(join_parquet, out, name, *parts)


def encode_part(
    space: Workspace, name: str, block: Block, first: bool, _after: None
) -> EncodedRows:
    table = _LONG_TABLES[name](space.plan.open(), block.statements)
    return EncodedRows(
        WorkFile.pack(space.work, to_csv(table, header=first)),
        WorkFile.pack(space.work, to_arrow(table)),
    )


def join_csv(out: Folder, name: str, *parts: EncodedRows) -> Receipt:
    return Receipt(out.write_stream(f"{name}.csv", (part.csv.read() for part in parts)))


def join_parquet(out: Folder, name: str, *parts: EncodedRows) -> Receipt:
    tables: Iterator[pa.Table] = (part.arrow.read() for part in parts)
    return Receipt(out.write_stream(f"{name}.parquet", parquet_chunks(tables)))


def write_totals(
    space: Workspace, out: Folder, empty_rows: pd.DataFrame, *parts: Margins
) -> Receipt:
    """The margins and the portfolios, and with them the last of the P&L cubes and their labels.

    `empty_rows` are those of the accounts that were left out.
    """
    portfolios = pd.concat([part.portfolios for part in parts], ignore_index=True)
    margins = totals.margins_table([*(part.margins for part in parts), empty_rows])
    files = write_tables(out, {"margins": margins, "portfolios": portfolios})
    for name, cubes in space.cubes.items():
        plan = space.section(name)
        files |= cubes.write_edges(
            PNL, {k: v for part in parts for k, v in part.edges.get(name, {}).items()}
        )
        names = cube_labels(plan, portfolios[portfolios["section"] == name])
        files |= cubes.describe(names, plan.pricing.factors["value"].to_numpy(float))
    return Receipt(files)


class Kept(NamedTuple):
    """What an output keeps of its input, besides the reference tables."""

    history: History
    positions: Checksums  # their files, which wait in the scratch folder
    bond_trades: pd.DataFrame
    settled: pd.DataFrame | None = None


def add_kept(
    graph: Graph,
    kept: Kept,
    reference: Reference,
    scratch: Folder,
    out: Folder,
    after: TaskRef | None,
) -> None:
    tables = WorkFile.pack(scratch, (reference, kept.bond_trades, kept.settled))
    graph.report(keep_inputs, out, tables, scratch, kept.positions, after)
    for segment in kept.history.segments:
        graph.report(keep_history, out, kept.history.folder, scratch, segment, after)


def keep_inputs(
    out: Folder,
    tables: WorkFile[tuple[Reference, pd.DataFrame, pd.DataFrame | None]],
    scratch: Folder,
    positions: Checksums,
    _after: None,
) -> Receipt:
    CheckedFiles(scratch, positions).copy_to(out, link=True)
    return Receipt(keep_tables(out, *tables.read()) | positions)


def keep_history(
    out: Folder, source: Folder, scratch: Folder, segment: Segment, _after: None
) -> Receipt:
    """A run keeps the history that it read, so that it can be explained without the store."""
    name, files = f"{HISTORY}/{segment.name}", open_segment(source, segment).files
    files.copy_to(out / name, link=source == scratch)
    kept = prefixed(name, files.checksums)
    out.flush(kept)
    return Receipt(kept)
