"""The same positions under historical simulation and under MARS."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from distributed import Client

from riskcube.columns import labels, lookup
from riskcube.findings import UNHEARD, Findings, InputError, StorageError
from riskcube.inputs.model import Model
from riskcube.inputs.reading import Reader, ReadOptions, drop_duplicates
from riskcube.margin.plan import Plan
from riskcube.margin.statements import statements
from riskcube.mars.building import Translation, gains
from riskcube.mars.resolving import read_folder
from riskcube.mars.tables import PARAMETERS
from riskcube.report.tables import to_parquet
from riskcube.sections.registry import EQUITY
from riskcube.store.folder import Checksums, Location, prefixed, temporary
from riskcube.store.publishing import Stage
from tasks.graph import margining
from tasks.graph.core import Graph, WorkFile
from tasks.inputs import Date, FilePath, Source, as_day
from tasks.jobs.mars import add_mars
from tasks.lifecycle import Handling, MarginDay, open_job
from tasks.results import Output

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
    previous: Location | None = None,
    options: ReadOptions | None = None,
    overwrite: bool = False,
    client: Client | None = None,
    workers: int | None = None,
    strict: bool = False,
    partial: bool = False,
) -> Output:
    """Margin the equity section both ways. `classes` holds MARS's parameters by underlying."""
    source = Source(folder, model, store, store_version, options, previous)
    how = Handling(overwrite, client, workers, strict, partial)
    with open_job("compare", source, as_day(date), out, how, classes) as job:
        rows = job.inputs.reader.read_file(Path(classes), PARAMETERS)
        parameters = drop_duplicates(rows, PARAMETERS, job.inputs.findings)
        whole = job.day().only([EQUITY.name])

        def margin(day: MarginDay, found: Findings) -> tuple[Checksums, margining.Checked]:
            stage = job.stage(day.market, day.unmargined.accounts)
            return _both_ways(day, parameters, stage, Path(classes).name, found)

        day, (files, (tables, findings)) = whole.attempt(margin, partial=partial)
        if day.unmargined.accounts:
            empty = day.unmargined.sections[["member", "account", "currency"]].drop_duplicates()
            tables["comparison"] = pd.concat([tables["comparison"], empty]).sort_values("account")
        return job.publish_day(day, {}, findings, tables, files)


def _both_ways(
    day: MarginDay, parameters: pd.DataFrame, stage: Stage, origin: str, found: Findings
) -> tuple[Checksums, margining.Checked]:
    """The comparison is among the tables."""
    plan, work, membership = day.plan(found), stage.work, day.membership
    book = statements(plan, membership.trades(), UNHEARD)[EQUITY.name].book
    translation = Translation.of(book, plan.sections[EQUITY.name], parameters, found)
    space = margining.Workspace.of(plan, work, work)
    built = translation.tables(_gains(space, translation, day.client, found))
    files, by_mars = _margin_by_mars(built, stage, day.client, origin, found)

    graph = Graph()
    netted, joined = margining.add_margining(graph, plan, space, membership)
    checks = margining.add_checks(graph, space, found, netted, joined)
    simulated, checked = graph.run(day.client, "Historical simulation", joined, checks)[1]
    checked.tables["comparison"] = _side_by_side(plan, simulated, by_mars, checked.findings)
    checked.findings.raise_problems()
    return files, checked


def price_arrays(
    plan: WorkFile[Plan], contracts: np.ndarray, interval: np.ndarray
) -> tuple[np.ndarray, Findings]:
    findings = Findings()
    return gains(plan.open().sections[EQUITY.name], contracts, interval, findings), findings


def _gains(
    space: margining.Workspace, translation: Translation, client: Client | None, findings: Findings
) -> np.ndarray:
    graph, interval = Graph(), translation.series["margin_interval_pct"].to_numpy() / 100
    parts = np.array_split(np.arange(len(interval)), -(-len(interval) // CONTRACTS_PER_TASK))
    blocks = [graph.add(price_arrays, space.plan, rows, interval[rows]) for rows in parts]
    arrays, found = zip(*graph.run(client, "Risk arrays", *blocks)[1], strict=True)
    findings.extend(*found)
    findings.raise_problems()
    return np.concatenate(arrays)


def _margin_by_mars(
    built: dict[str, pd.DataFrame],
    stage: Stage,
    client: Client | None,
    origin: str,
    findings: Findings,
) -> tuple[Checksums, pd.DataFrame]:
    """Save the MARS folder, and margin it just as `riskcube mars` would."""
    files: Checksums = {}
    graph = Graph()
    try:
        with temporary() as local:
            for name, table in built.items():
                content = to_parquet(table)
                local.write(f"{name}.parquet", content)
                files |= stage.out.write(f"mars_input/{name}.parquet", content)
            data, portfolio = read_folder(Reader(local.path, None, Findings()))
        margins = add_mars(graph, data, portfolio, stage.out / "mars", stage.work)
        receipt, [table] = graph.run(client, "MARS", margins)
    except StorageError:
        raise
    except InputError as error:  # the built folder is never published, so point at its source
        raise InputError(
            [replace(p, file=origin, row=None) for p in error.problems], error.count
        ) from None
    findings.flags += [flag for flag in receipt.findings.flags if flag.scope == "account"]
    return files | prefixed("mars", receipt.checksums), table


def _side_by_side(
    plan: Plan, simulated: pd.DataFrame, by_mars: pd.DataFrame, findings: Findings
) -> pd.DataFrame:
    """MARS works in the model's clearing currency, and is converted at today's rate."""
    rates = plan.market.rates_to_home(labels(simulated["currency"]), findings)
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
