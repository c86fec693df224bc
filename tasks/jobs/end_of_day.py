"""The main job: margin every account on one date."""

from dataclasses import replace
from tempfile import TemporaryDirectory
from typing import Any

from distributed import Client

from riskcube.inputs.model import Model
from riskcube.inputs.reading import ReadOptions
from riskcube.margin import totals
from riskcube.scenarios.returns import scenario_returns
from riskcube.store.folder import Folder, Location
from riskcube.store.publishing import HISTORY, Stage, destination
from tasks.graph.blocks import returns_blocks
from tasks.graph.core import Graph
from tasks.graph.outputs import add_end_of_day
from tasks.inputs import Date, FilePath, Inputs, Source, as_day, read_inputs
from tasks.planning import Day, Plan
from tasks.results import Output, publish
from tasks.workers import check_cluster, cluster_for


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
) -> Output:
    """Margin every account in the input `folder` on `date`, and publish the run at `out`.

    History comes from `store` if given, and from the folder otherwise. The work goes to `client`,
    or else to `workers` local processes. Bad input raises `riskcube.InputError`.
    """
    source, until = Source(folder, model, store, store_version, options), as_day(date)
    with (
        destination(out, overwrite, source.locations) as place,
        cluster_for(client, workers) as cluster,
    ):
        inputs = read_inputs(source, until)
        stage = place.stage(inputs.fingerprint("run"))
        graph, plan = build(inputs, stage)
        check_cluster(cluster, stage.work, plan.market.history)
        receipt, _ = graph.run(cluster, "Margining")
        inputs.findings.extend(receipt.findings)
        record = {"date": str(until)} | inputs.record | {"history": plan.market.history.listing}
        return publish(place, "run", record, inputs.findings, receipt.checksums)


def build(inputs: Inputs, stage: Stage) -> tuple[Graph, Plan]:
    day = Day.of(inputs, stage.out / HISTORY)
    plan, graph = day.plan([(inputs.model, None)], inputs.findings), Graph()
    add_end_of_day(graph, day, plan, stage)
    return graph, plan


def check(
    folder: FilePath,
    *,
    date: Date,
    model: Model | FilePath | None = None,
    store: Location | None = None,
    store_version: int | None = None,
    options: ReadOptions | None = None,
) -> dict[str, Any]:
    """Validate the input of a run, gaps in its history included, without pricing or a cluster.

    Returns counts of what would be margined, with the warnings and substitutions. Bad input raises
    `riskcube.InputError`.
    """
    inputs = read_inputs(Source(folder, model, store, store_version, options), as_day(date))
    findings = inputs.findings
    with TemporaryDirectory() as scratch:
        day = Day.of(inputs, Folder.at(scratch))
        plan = day.plan([(inputs.model, None)], findings)
        factors = plan.book.catalogue.factors
        windows = [replace(w, ends=w.reach, scaling=None) for w in plan.scenarios.windows]
        for rows in returns_blocks(len(factors), len(plan.scenarios)):
            own = factors.iloc[rows.start : rows.stop]
            scenario_returns(plan.market, own, replace(plan.scenarios, windows=windows), findings)
        bonds = totals.fixed_income(day.bond_trades, day.market, findings)[1]
    findings.raise_problems()
    counts = {
        "accounts": len({*plan.book.accounts.name, *bonds["account"]}),
        "positions": len(plan.book.positions.net),
        "bond_trades": len(day.bond_trades),
        "risk_factors": len(factors),
        "scenarios": len(plan.scenarios) - 1,
    }
    return counts | findings.summary()
