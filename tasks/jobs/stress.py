"""The stress test: does the default fund cover the two largest groups failing together?"""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from distributed import Client

from riskcube.analysis.stress import lookback, reverse
from riskcube.analysis.stress.fund import StressResult, fund_tables
from riskcube.analysis.stress.parents import ownership
from riskcube.analysis.stress.scenarios import plan_stress
from riskcube.analysis.stress.spec import StressSpec
from riskcube.columns import labels
from riskcube.findings import Findings, InputError, Problem
from riskcube.inputs.model import Model, read_toml, validate
from riskcube.inputs.reading import ReadOptions
from riskcube.margin.plan import Plan
from riskcube.portfolios.accounts import Accounts
from riskcube.store.cubes import write_grid
from riskcube.store.folder import Location
from tasks.graph.core import Graph
from tasks.graph.margining import Workspace
from tasks.graph.stress import Books, StressBrief, add_round, add_stress_test
from tasks.inputs import Date, FilePath, Source, as_day
from tasks.jobs.earlier_tests import EarlierTests, summary, worst_row
from tasks.lifecycle import Handling, MarginDay, open_job
from tasks.results import Output


def stress(
    folder: FilePath,
    *,
    date: Date,
    spec: FilePath,
    out: Location,
    earlier: Iterable[Output | Location] | Output | Location = (),
    model: Model | FilePath | None = None,
    store: Location | None = None,
    store_version: int | None = None,
    previous: Location | None = None,
    options: ReadOptions | None = None,
    overwrite: bool = False,
    client: Client | None = None,
    workers: int | None = None,
    strict: bool = False,
) -> Output:
    """Size the default fund on the scenarios of the TOML file `spec`, and share it among members.

    `earlier` are other days' stress outputs, or patterns of them, whose Cover 2 the fund must meet
    too. There is no `partial`: leaving an account out would understate the fund.
    """
    source, until = Source(folder, model, store, store_version, options, previous), as_day(date)
    how = Handling(overwrite, client, workers, strict)
    return publish_stress(
        source, until, Path(spec), EarlierTests.find(earlier, until, out), out, how
    )


def publish_stress(
    source: Source,
    date: np.datetime64,
    spec: Path,
    given: EarlierTests,
    out: Location,
    how: Handling,
) -> Output:
    file = spec.name
    with open_job("stress", source, date, out, how, spec, *given.outputs) as job:
        inputs, found = job.inputs, job.inputs.findings
        values = read_toml(spec, found, inputs.reader.checksums)
        wanted = None if values is None else validate(StressSpec, values, file, found)
        found.extend(given.findings)
        if wanted:
            others = given.within(wanted, inputs.until)
            days = [worst_row(output, wanted, inputs) for output in others]
        day = job.day()
        assert wanted is not None
        sections = day.membership.held.sections(day.membership.listing)
        lookback.check_holes(given.dates, given.since, wanted, day.market, sections, found)
        plan, brief = _prepare(day, wanted, file, found)

        graph, stage = Graph(), job.stage(day.market, wanted.model_dump(mode="json"))
        space = Workspace.of(plan, stage.work, stage.work)
        added = add_stress_test(graph, plan, space, day.membership, brief, found)
        today, holdings, books, checked = graph.run(job.client, "Stressing", *added)[1]

        tables = fund_tables(today, inputs.until, days, wanted, inputs.model.clearing_currency)
        record = {
            # Earlier releases read the spec, and refuse a key that they do not know.
            "spec": wanted.model_dump(mode="json", exclude={"lookback_days"}),
            "lookback_days": wanted.lookback_days,
            "summary": summary(tables["scenarios"], checked.tables["checks"]),
            "earlier": [{"location": o.location, "date": o.manifest["date"]} for o in others],
            "scenarios_revalued": plan.scenarios_revalued,
        }
        if wanted.fund is not None:
            tables["reverse"], record["reverse"] = _reverse_test(
                day, plan, space, brief, books, today, wanted.fund
            )
        axes = {"account": today.cover.account, "scenario": today.scenarios.names}
        files = write_grid(job.out, axes, {"loss": today.loss, "uncovered_loss": today.uncovered})
        tables |= {"holdings": holdings} | checked.tables
        return job.publish_day(day, record, checked.findings, tables, files)


def _prepare(
    day: MarginDay, spec: StressSpec, file: str, findings: Findings
) -> tuple[Plan, StressBrief]:
    market, holders = day.market, labels(day.membership.sizes.index)
    owners = ownership(market.reference.accounts, holders, findings)
    accounts = Accounts.named(holders, market.reference, market.model.clearing_currency)
    currencies = np.unique(accounts.currency)
    to_home = dict(zip(currencies, market.rates_to_home(currencies, findings), strict=True))
    plan, scenarios = plan_stress(
        market, day.membership.listing, day.membership.held, spec, file, findings
    )
    return plan, StressBrief(scenarios, owners, to_home)


def _reverse_test(
    day: MarginDay,
    plan: Plan,
    space: Workspace,
    brief: StressBrief,
    books: Sequence[Books],
    today: StressResult,
    fund: float,
) -> tuple[pd.DataFrame, dict[str, object]]:
    """Its table, and what the manifest says of the search."""
    places, numbers, sizes = reverse.tested(today), itertools.count(1), []
    cost = sum(section.catalogue.trait("cost").sum() for section in plan.revalued.values())
    steps = reverse.scan_steps(len(places), cost + day.membership.sizes.sum())

    def revalue(multiples: Mapping[int, np.ndarray]) -> pd.DataFrame:
        graph, number = Graph(), next(numbers)
        work = space.work / f"reverse-{number}"
        cover_2 = add_round(graph, plan, space, brief, books, multiples, work)
        sizes.append(sum(map(len, multiples.values())))
        try:
            return graph.run(day.client, f"Reverse test, round {number}", cover_2)[1][0]
        except InputError as error:
            advice = (
                f"the reverse test cannot price up to {reverse.LARGEST} times its scenarios;"
                " soften the largest shock, or take fund out of the spec"
            )
            raise InputError([Problem(advice), *error.problems], error.count + 1) from error

    table = reverse.reverse_test(places, fund, steps, revalue)
    return table, {"scan_steps": steps, "multiples_by_round": sizes}
