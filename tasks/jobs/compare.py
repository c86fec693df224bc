"""The same positions under historical simulation and under MARS."""

from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from distributed import Client

from riskcube.columns import labels, lookup, take
from riskcube.findings import Findings, InputError
from riskcube.inputs.model import Model
from riskcube.inputs.reading import Reader, ReadOptions, drop_duplicates
from riskcube.mars.building import Translation, gains
from riskcube.mars.resolving import read_folder
from riskcube.mars.tables import PARAMETERS
from riskcube.pricing.revaluation import Pricing, Terms
from riskcube.report.tables import to_parquet, write_tables
from riskcube.store.folder import Checksums, Folder, Location, prefixed
from riskcube.store.publishing import HISTORY, Stage, destination
from tasks.graph.core import Graph, Parcel
from tasks.graph.risk import add_risk
from tasks.inputs import Date, FilePath, Source, as_day, read_inputs
from tasks.jobs.mars import add_mars
from tasks.planning import Day, Plan
from tasks.results import Output, publish
from tasks.workers import check_cluster, cluster_for

CONTRACTS_PER_TASK = 5000


def compare(
    folder: FilePath,
    *,
    date: Date,
    classes: FilePath,
    out: Location,
    model: Model | FilePath | None = None,
    store: Location | None = None,
    store_version: int | None = None,
    options: ReadOptions | None = None,
    overwrite: bool = False,
    client: Client | None = None,
    workers: int | None = None,
) -> Output:
    """Margin the equity section both ways. `classes` holds MARS's parameters by underlying."""
    source = Source(folder, model, store, store_version, options)
    with (
        destination(out, overwrite, [*source.locations, classes]) as place,
        cluster_for(client, workers) as cluster,
    ):
        inputs = read_inputs(source, as_day(date))
        findings = inputs.findings
        parameters = drop_duplicates(
            inputs.reader.read_file(Path(classes), PARAMETERS), PARAMETERS, findings
        )
        stage = place.stage(inputs.fingerprint("compare"))
        day = Day.of(inputs, stage.work / HISTORY)
        plan = day.equity_plan([(inputs.model, None)], findings)
        translation = Translation.of(plan.book, plan.market, parameters, findings)
        check_cluster(cluster, stage.work, plan.market.history)

        built = translation.tables(_gains(plan, translation, stage, cluster, findings))
        files, by_mars = _margin_by_mars(built, stage, cluster, Path(classes).name)

        graph = Graph()
        measured = add_risk(graph, plan, stage.work, stage.work)
        receipt, [risk] = graph.run(cluster, "Historical simulation", measured)
        findings.extend(receipt.findings)
        table = _side_by_side(plan, plan.margins(risk, 0, inputs.model.total), by_mars, findings)
        findings.raise_problems()
        files |= write_tables(stage.out, {"comparison": table})
        return publish(
            place, "compare", {"date": str(inputs.until)} | inputs.record, findings, files
        )


def price_arrays(
    parcel: Parcel[tuple[Terms, Pricing, np.ndarray]], rows: slice
) -> tuple[np.ndarray, Findings]:
    terms, pricing, interval = parcel.open()
    findings = Findings()
    return gains(take(terms, rows), pricing, interval[rows], findings), findings


def _gains(
    plan: Plan, translation: Translation, stage: Stage, client: Client, findings: Findings
) -> np.ndarray:
    catalogue, graph = plan.book.catalogue, Graph()
    interval = translation.series["margin_interval_pct"].to_numpy() / 100
    parcel = Parcel.pack(stage.work, (catalogue.terms, catalogue.pricing, interval))
    firsts = range(0, len(interval), CONTRACTS_PER_TASK)
    blocks = [graph.add(price_arrays, parcel, slice(i, i + CONTRACTS_PER_TASK)) for i in firsts]
    arrays, found = zip(*graph.run(client, "Risk arrays", *blocks)[1], strict=True)
    findings.extend(*found)
    findings.raise_problems()
    return np.concatenate(arrays)


def _margin_by_mars(
    built: dict[str, pd.DataFrame], stage: Stage, client: Client, origin: str
) -> tuple[Checksums, pd.DataFrame]:
    """Save the MARS folder, and margin it just as `riskcube mars` would."""
    files: Checksums = {}
    graph = Graph()
    try:
        with TemporaryDirectory() as local:
            for name, table in built.items():
                content = to_parquet(table)
                Folder.at(local).write(f"{name}.parquet", content)
                files |= stage.out.write(f"mars_input/{name}.parquet", content)
            data, portfolio = read_folder(Reader(Path(local), None, Findings()))
        margins = add_mars(graph, data, portfolio, stage.out / "mars", stage.work)
        receipt, [table] = graph.run(client, "MARS", margins)
    except InputError as error:  # the built folder is never published, so point at its source
        raise InputError(
            [replace(p, file=origin, row=None) for p in error.problems], error.count
        ) from None
    return files | prefixed("mars", receipt.checksums), table


def _side_by_side(
    plan: Plan, simulated: pd.DataFrame, by_mars: pd.DataFrame, findings: Findings
) -> pd.DataFrame:
    """MARS works in the model's clearing currency, and is converted at today's rate."""
    rates = plan.rates_to_home(simulated["currency"], findings)
    rows = lookup(labels(by_mars["account"]), simulated["account"])
    fail, total = (
        by_mars[name].to_numpy()[rows] / rates for name in ("fail_margin", "total_margin")
    )
    difference = simulated["total_margin"] - total
    return simulated[["member", "account", "currency"]].assign(
        mars_margin=total,
        simulation_margin=simulated["total_margin"],
        difference=difference,
        difference_pct=(100 * difference / np.where(total > 0, total, np.nan)).round(2),
        mars_fail_margin=fail,
        simulation_fail_margin=simulated["fail_margin"],
    )
