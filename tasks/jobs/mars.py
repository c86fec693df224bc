"""Margining a MARS folder."""

from dataclasses import asdict, replace
from operator import getitem
from pathlib import Path

import numpy as np
import pandas as pd
from dask.task_spec import TaskRef
from distributed import Client

from riskcube.checks.acknowledged import with_acknowledged
from riskcube.checks.table import refuse_warnings
from riskcube.findings import Findings
from riskcube.inputs.folder import read_table
from riskcube.inputs.reading import Reader, ReadOptions
from riskcube.inputs.tables import ACKNOWLEDGED
from riskcube.mars.margins import margin_accounts
from riskcube.mars.ranking import checks_tables
from riskcube.mars.resolving import MarsPortfolio, RiskData, read_folder
from riskcube.report.tables import write_table, write_tables
from riskcube.store.folder import Folder, Location
from riskcube.store.manifests import fingerprint
from riskcube.store.publishing import destination
from tasks.graph.core import Graph, Receipt, WorkFile
from tasks.inputs import FilePath
from tasks.results import Output, publish
from tasks.sizing import default_workers
from tasks.workers import check_cluster, cluster_for

POSITIONS_PER_TASK = 50_000
TABLES = ("margins", "product_groups", "class_groups")
Block = tuple[dict[str, pd.DataFrame], Receipt]


def mars(
    folder: FilePath,
    *,
    out: Location,
    options: ReadOptions | None = None,
    overwrite: bool = False,
    client: Client | None = None,
    workers: int | None = None,
    strict: bool = False,
) -> Output:
    """Margin every account of a MARS `folder` by the risk-array method, and publish it at `out`."""
    with (
        destination(out, overwrite, [folder]) as place,
        cluster_for(client, workers, default_workers("mars", folder)) as cluster,
    ):
        reader = Reader(Path(folder), options, Findings())
        acknowledged = read_table(reader, ACKNOWLEDGED)
        data, portfolio = read_folder(reader)
        record = {"inputs": reader.checksums, "read_options": asdict(reader.options)}
        stage, graph = place.stage(fingerprint(record)), Graph()
        margins = add_mars(graph, data, portfolio, stage.out, stage.work)
        check_cluster(cluster, stage.work)
        receipt, [table] = graph.run(cluster, "Margining", margins)
        reader.findings.extend(receipt.findings)
        findings = with_acknowledged(reader.findings, acknowledged)
        tables = checks_tables(findings, portfolio, data, table)
        if strict:
            refuse_warnings(tables["checks"])
        files = receipt.checksums | write_tables(stage.out, tables)
        return publish(place, "mars", record, findings, files)


def add_mars(
    graph: Graph, data: RiskData, portfolio: MarsPortfolio, out: Folder, work: Folder
) -> TaskRef:
    """Add tasks over blocks of whole accounts. Gives the one that yields the margins table."""
    shared, positions = WorkFile.pack(work, data), portfolio.positions
    sizes = np.bincount(positions["account"])
    block = (np.cumsum(sizes) - sizes) // min(POSITIONS_PER_TASK, -(-len(positions) // 4))
    blocks = [
        graph.add(margin_block, shared, WorkFile.pack(work, replace(portfolio, positions=rows)))
        for _, rows in positions.groupby(block[positions["account"]])
    ]
    for result in blocks:
        graph.report(getitem, result, 1)
    joined = [graph.add(join_blocks, name, *blocks) for name in TABLES]
    for name, table in zip(TABLES, joined, strict=True):
        for form in ("csv", "parquet"):
            graph.report(write_joined, out, name, table, form)
    return joined[0]


def margin_block(data: WorkFile[RiskData], portfolio: WorkFile[MarsPortfolio]) -> Block:
    findings = Findings()
    return margin_accounts(portfolio.open(), data.open(), findings), Receipt({}, findings)


def join_blocks(name: str, *blocks: Block) -> pd.DataFrame:
    Receipt.joined(*(receipt for _, receipt in blocks)).findings.raise_problems()
    return pd.concat([tables[name] for tables, _ in blocks], ignore_index=True)


def write_joined(out: Folder, name: str, table: pd.DataFrame, form: str) -> Receipt:
    return Receipt(write_table(out, name, table, (form,)))
