"""Validating the input of a run."""

import functools
from pathlib import Path
from typing import Any

import pandas as pd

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
from riskcube.store.folder import Folder, Location, in_memory, temporary
from tasks.inputs import Date, FilePath, Source, as_day, read_inputs
from tasks.lifecycle import MarginDay
from tasks.sizing import is_small


def check(
    folder: FilePath,
    *,
    date: Date,
    model: Model | FilePath | None = None,
    store: Location | None = None,
    store_version: int | None = None,
    previous: Location | None = None,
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
    inputs = read_inputs(
        Source(folder, model, store, store_version, options, previous), as_day(date)
    )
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
