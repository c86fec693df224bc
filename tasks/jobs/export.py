"""Risk files: a run's scenario prices and parameters, for every member alike."""

import hashlib
import io
from collections.abc import Iterator
from itertools import chain

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from riskcube.analysis.members import risk_files
from riskcube.analysis.members.universe import Universe
from riskcube.checks.acknowledged import with_acknowledged
from riskcube.checks.table import CheckRows
from riskcube.findings import InputError
from riskcube.report.tables import as_text, parquet_chunks, to_arrow
from riskcube.sections.registry import SECTIONS
from riskcube.store import upgrading
from riskcube.store.folder import CheckedFiles, Checksums, DamageError, Folder, Location
from riskcube.store.kept import INPUTS, keep_flags
from riskcube.store.manifests import fingerprint
from riskcube.store.publishing import destination
from tasks.opened import OpenedRun
from tasks.results import Output, opened_run, publish


def export(
    run: Output | Location, *, out: Location, csv: bool = True, overwrite: bool = False
) -> Output:
    """Write every listed instrument that can be priced, held or not, and nothing of any account.

    Without `csv`, the tables are in Parquet alone.
    """
    opened = opened_run(run)
    with destination(out, overwrite, [run]) as place:
        folder = place.stage(fingerprint([opened.manifest["outputs"], csv])).out
        universe, files = opened.universe(), Checksums()
        if not universe.plan.sections:
            raise InputError("no listed instrument can be priced, so there is nothing to export")
        for name, pieces in _scenario_tables(opened, universe):
            files |= _write(folder, name, pieces, csv)
        plan = universe.plan
        findings = with_acknowledged(universe.conclude(), plan.market.reference.acknowledged)
        reference = plan.market.reference.tables()
        tables = {
            "parameters": risk_files.parameters(plan),
            "instruments": risk_files.instruments(universe),
            "unpriced": risk_files.unpriced(universe),
            "fx": risk_files.exchange_rates(plan),
            "market_closes": risk_files.market_closes(plan),
            "market_data": risk_files.market_data(plan.market),
            "splits": risk_files.splits(plan.market),
            "checks": pd.DataFrame(CheckRows.of(findings).columns),
        } | {f"{INPUTS}/{name}": reference[name] for name in risk_files.REFERENCE}
        for name, table in tables.items():
            files |= _write(folder, name, iter([to_arrow(table)]), csv)
        record = {key: opened.manifest[key] for key in ("date", "model")}
        record |= upgrading.FOR_EARLIER_REPLICAS
        record["previous_days"] = dict(
            zip(SECTIONS, map(str, opened.listing.previous_days), strict=True)
        )
        return publish(
            place, "export", record, findings, files | keep_flags(folder, findings.flags)
        )


def _scenario_tables(
    run: OpenedRun, universe: Universe
) -> Iterator[tuple[str, Iterator[pa.Table]]]:
    """Each must be written before the next is asked for."""
    for section, plan in universe.plan.revalued.items():
        returns = universe.returns(section, run.stored[section])
        blocks = universe.prices(section, returns, run.stored[section], risk_files.wanted(plan))
        nothing = np.empty(0, int), np.empty((0, len(plan.scenarios)))
        pieces = (
            risk_files.by_scenario(plan, risk_files.keys(plan, contracts), values)
            for contracts, values in chain([next(blocks, nothing)], blocks)
        )
        yield f"{section}/scenario_prices", pieces
        yield f"{section}/scenario_fx", iter([risk_files.scenario_exchange_rates(plan, returns)])
        if plan.market.section.priced_on_curves:
            rates = risk_files.scenario_repo_rates(plan, returns)
            yield f"{section}/scenario_repo_rates", iter([rates])


def _write(folder: Folder, name: str, pieces: Iterator[pa.Table], csv: bool) -> Checksums:
    files = folder.write_stream(f"{name}.parquet", parquet_chunks(pieces))
    if csv:
        written = enumerate(read_pieces(CheckedFiles(folder, files), name))
        files = files | folder.write_stream(f"{name}.csv", (_csv(t, not n) for n, t in written))
    return files


def _csv(table: pa.Table, header: bool) -> bytes:
    """With every digit: these are prices to compute from, and not amounts to pay."""
    columns = [
        as_text(cells)
        if kind == pa.string()
        else cells.cast(pa.date32())
        if pa.types.is_timestamp(kind)
        else cells
        for cells, kind in zip(table.columns, table.schema.types, strict=True)
    ]
    content, options = io.BytesIO(), pyarrow.csv.WriteOptions(include_header=header)
    pyarrow.csv.write_csv(pa.table(columns, names=table.column_names), content, options)
    return content.getvalue()


def read_pieces(files: CheckedFiles, name: str) -> Iterator[pa.Table]:
    """A Parquet table of any size, one row group at a time, once its checksum is seen to be
    right."""
    folder, name = files.folder, f"{name}.parquet"
    damaged = f"{folder}/{name} is missing or damaged; fetch the risk files again"
    try:
        with folder.attempt(f"read {name} in", FileNotFoundError):
            opener = open if folder.is_local else folder.filesystem.open
            stream = opener(f"{folder}/{name}", "rb")
    except FileNotFoundError:
        raise DamageError(damaged) from None
    with stream:
        with folder.attempt(f"read {name} in"):
            if hashlib.file_digest(stream, "sha256").hexdigest() != files.checksums.get(name):
                raise DamageError(damaged)
            file = pyarrow.parquet.ParquetFile(stream)
        for group in range(file.num_row_groups):
            with folder.attempt(f"read {name} in"):
                piece = file.read_row_group(group, use_threads=False)
            yield piece
        if not file.num_row_groups:
            yield file.schema_arrow.empty_table()
