"""The main job: margin every account on one date."""

from collections.abc import Callable
from typing import Any

import pandas as pd
from dask.task_spec import TaskRef
from distributed import Client

from riskcube.findings import Findings
from riskcube.inputs.model import Model
from riskcube.inputs.reading import ReadOptions
from riskcube.products.settlement import settlements_table
from riskcube.store.folder import Checksums, Folder, Location
from riskcube.store.kept import keep_flags
from riskcube.store.publishing import Stage
from tasks.graph import margining, outputs
from tasks.graph.core import Graph
from tasks.inputs import Date, FilePath, Source, as_day
from tasks.lifecycle import Handling, Job, MarginDay, open_job
from tasks.results import Output

Addition = tuple[dict[str, Any], Checksums]  # to a manifest, and to the files that it lists


def run(
    folder: FilePath,
    *,
    date: Date,
    out: Location,
    model: Model | FilePath | None = None,
    store: Location | None = None,
    store_version: int | None = None,
    previous: Location | None = None,
    options: ReadOptions | None = None,
    overwrite: bool = False,
    client: Client | None = None,
    workers: int | None = None,
    strict: bool = False,
    partial: bool = False,
) -> Output:
    """Margin every account in the input `folder` on `date`, and publish the run at `out`.

    History comes from `store` if given, and from the folder otherwise. The work goes to `client`,
    or else to `workers` local processes; with 0, or by default for a small input, it is done in
    this one. Bad input raises `riskcube.InputError`, and so does any warning if `strict`. With
    `partial`, accounts that hold something unusable are left out. Variation margin runs from the
    settlement prices of the `previous` run, with whose positions today's are reconciled.
    """
    source = Source(folder, model, store, store_version, options, previous)
    how = Handling(overwrite, client, workers, strict, partial)
    with open_job("run", source, as_day(date), out, how) as job:
        return publish_run(job)


def publish_run(job: Job, more: Callable[[Folder], Addition] = lambda _: ({}, {})) -> Output:
    """`more` may write in the output once it is computed, and add to its manifest."""

    def margin(
        day: MarginDay, found: Findings
    ) -> tuple[Checksums, dict[str, pd.DataFrame], Findings]:
        graph, checked = build(day, job.stage(day.market, day.unmargined.accounts), found)
        receipt, [(tables, findings)] = graph.run(job.client, "Margining", checked)
        return receipt.checksums, tables, findings

    day, (files, tables, findings) = job.day().attempt(margin, partial=job.partial)
    tables |= day.tables | {"settlements": settlements_table(day.market, day.membership.listing)}
    record, added = more(job.out)
    record = {"date": str(day.market.date), "history": day.market.history.listing} | record
    files |= added | keep_flags(job.out, findings.flags)
    return job.publish(record, findings, tables, files, day.unmargined.table)


def build(day: MarginDay, stage: Stage, found: Findings) -> tuple[Graph, TaskRef]:
    """The run's graph, and the task in it that yields the checks."""
    plan, graph, out = day.plan(found), Graph(), stage.out
    space = margining.Workspace.of(plan, out, stage.work)
    netted = margining.add_blocks(graph, plan, space, day.membership)
    sound = margining.add_returns(graph, plan, space, netted)
    priced = margining.add_prices(graph, plan, space, sound)
    margins = margining.add_margins(graph, space, netted, priced, keep_pnl=True)
    joined = graph.add(margining.join_margins, *margins)
    checked = margining.add_checks(graph, space, found, netted, joined)

    outputs.add_long_tables(graph, space, netted, out, sound)
    graph.report(outputs.write_totals, space, out, day.unmargined.empty_rows, *margins)
    outputs.add_kept(graph, day.kept, day.inputs.reference, day.membership.scratch, out, sound)
    return graph, checked
