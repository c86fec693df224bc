"""The main job: margin every account on one date."""

import functools
from pathlib import Path
from typing import Any

import pandas as pd
from dask.task_spec import TaskRef
from distributed import Client

from riskcube.checks.acknowledged import draft, with_acknowledged
from riskcube.checks.table import as_records, refuse_warnings
from riskcube.findings import Findings, InputError
from riskcube.inputs.model import Model
from riskcube.inputs.reading import ReadOptions
from riskcube.margin.plan import concluded
from riskcube.margin.ranking import checks_tables
from riskcube.margin.statements import statements
from riskcube.margin.valuation import check_scenarios, margin_trades
from riskcube.portfolios.holders import Holders
from riskcube.report.tables import to_csv
from riskcube.store.folder import Checksums, Folder, Location, in_memory, temporary
from riskcube.store.kept import keep_flags
from riskcube.store.publishing import Stage
from tasks.graph import margining, outputs
from tasks.graph.core import Graph
from tasks.inputs import Date, FilePath, Source, as_day, read_inputs
from tasks.lifecycle import Handling, MarginDay, open_job
from tasks.results import Output
from tasks.sizing import is_small


def run(
    folder: FilePath,
    *,
    date: Date,
    out: Location,
    model: Model | FilePath | None = None,
    store: Location | None = None,
    store_version: int | None = None,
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
    `partial`, accounts that hold something unusable are left out.
    """
    source, until = Source(folder, model, store, store_version, options), as_day(date)
    how = Handling(overwrite, client, workers, strict, partial)
    with open_job("run", source, until, out, how) as job:

        def margin(
            day: MarginDay, found: Findings
        ) -> tuple[Checksums, dict[str, pd.DataFrame], Findings]:
            graph, checked = build(day, job.stage(day.market, day.unmargined.accounts), found)
            receipt, [(tables, findings)] = graph.run(job.client, "Margining", checked)
            return receipt.checksums, tables, findings

        day, (files, tables, findings) = job.day().attempt(margin, partial=partial)
        record = {"date": str(until), "history": day.market.history.listing}
        files |= keep_flags(job.out, findings.flags)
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


def check(
    folder: FilePath,
    *,
    date: Date,
    model: Model | FilePath | None = None,
    store: Location | None = None,
    store_version: int | None = None,
    options: ReadOptions | None = None,
    strict: bool = False,
    partial: bool = False,
    acknowledge: FilePath | None = None,
) -> dict[str, Any]:
    """Validate the input of a run, gaps in its history included, without scenario prices or a
    cluster.

    Returns counts of what would be margined, the `warnings`, `substitutions` and `checks`, and the
    `parameters` in force in each section. Bad input raises `riskcube.InputError`.

    `acknowledge` names a new CSV file, to which the warnings are written as a draft of the
    `acknowledged` table. Some warnings turn on the margins, so those are then worked out too.
    """
    if acknowledge is not None:
        _require_new(Path(acknowledge))
    inputs = read_inputs(Source(folder, model, store, store_version, options), as_day(date))
    with in_memory() if is_small(folder) else temporary() as scratch:
        whole = MarginDay.of(inputs, scratch, None, partial=partial)
        work = functools.partial(_check_day, with_margins=acknowledge is not None)
        day, (found, checks, findings) = whole.attempt(work, partial=partial)
    if acknowledge is not None:
        _write_draft(Path(acknowledge), findings)
    if strict:
        refuse_warnings(checks)
    found["checks"] = as_records(checks)
    return found | ({"unmargined": day.unmargined.table.to_dict("records")} if partial else {})


def _require_new(file: Path) -> None:
    if file.suffix.lower() != ".csv":
        raise InputError(f"--acknowledge takes a .csv file, not {file}")
    if file.exists():
        raise InputError(f"{file} is there already, and may hold your reasons; name a new file")


def _write_draft(file: Path, findings: Findings) -> None:
    if not Folder.at(file.parent).create_own(file.name, to_csv(draft(findings.flags))):
        _require_new(file)


def _check_day(
    day: MarginDay, findings: Findings, *, with_margins: bool
) -> tuple[dict[str, Any], pd.DataFrame, Findings]:
    plan, trades, margins = day.plan(findings), day.membership.trades(), None
    found = statements(plan, trades, findings)
    check_scenarios(plan, findings)
    if with_margins:
        margins = margin_trades(plan, trades, findings)[0]
    findings.raise_problems()
    findings, holders = concluded(findings, plan), Holders.of(trades, plan.listing)
    counts = {
        "accounts": len(holders.accounts),
        "positions": sum(len(held.book.positions.net) for held in found.values() if held.marked),
        "bond_trades": 0 if trades.tickets is None else len(trades.tickets),
        "risk_factors": sum(len(section.pricing.factors) for section in plan.revalued.values()),
        "scenarios": max(len(section.scenarios) - 1 for section in plan.revalued.values()),
    }
    parameters = {name: day.market.model.in_force(name) for name in plan.revalued if name in found}
    checks = checks_tables(findings, holders, margins, day.market, plan.listing)["checks"]
    findings = with_acknowledged(findings, day.market.reference.acknowledged)
    return counts | findings.summary() | {"parameters": parameters}, checks, findings
