"""Margins under other stress periods, parameters and hypothetical shocks."""

from bisect import bisect_left, bisect_right
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from distributed import Client

from riskcube.checks.model import check_names
from riskcube.columns import labels, sums
from riskcube.findings import Findings, MissingReturnsError, some_of
from riskcube.inputs.model import Model, read_toml, validate
from riskcube.inputs.reading import ReadOptions
from riskcube.margin.plan import Plan
from riskcube.margin.shock_checks import plan_sweep
from riskcube.market.view import Market
from riskcube.scenarios.sweeps import WORST_BY, SweepSpec, Variant, families, variants
from riskcube.sections.registry import SECTIONS
from riskcube.store.cubes import write_grid
from riskcube.store.folder import Checksums, Folder, Location
from riskcube.store.publishing import Stage
from tasks.graph import margining
from tasks.graph.core import Graph
from tasks.inputs import Date, FilePath, Source, as_day
from tasks.jobs.margin_after import flag_limits, margins_after
from tasks.lifecycle import Handling, MarginDay, open_job
from tasks.results import Output

FIGURES = ["ordinary", "stressed", "initial_margin", "fail_margin", "total_margin"]
CHANGES = ["initial_margin_change", "total_margin_change"]


def sweep(
    folder: FilePath,
    *,
    date: Date,
    spec: FilePath,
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
    """Margin every section with Initial Margin under each variant that the TOML file `spec`
    lists."""
    source, file = Source(folder, model, store, store_version, options, previous), Path(spec).name
    how = Handling(overwrite, client, workers, strict, partial)
    with open_job("sweep", source, as_day(date), out, how, spec) as job:
        inputs = job.inputs
        values = read_toml(Path(spec), inputs.findings, inputs.reader.checksums)
        wanted = None if values is None else validate(SweepSpec, values, file, inputs.findings)
        unabridged = job.day()
        whole = unabridged.only(inputs.model.margined_sections)
        assert wanted is not None
        every = variants(wanted, inputs.model, _rolling_days(whole), file, inputs.findings)
        for variant in every:
            check_names(variant.model, inputs.reference, file, inputs.findings)
        inputs.findings.raise_problems()
        followed = [shock for shock in wanted.shock if shock.margin_after]

        def margin(
            day: MarginDay, found: Findings
        ) -> tuple[_Swept, pd.DataFrame | None, Checksums]:
            stage = job.stage(day.market, day.unmargined.accounts)
            if followed:
                flag_limits(day, unabridged.membership, found)
            try:
                swept = _sweep(day, every, stage, file, found)
            except MissingReturnsError as error:
                swept = _sweep(day, _without_gaps(every, error, found), stage, file, found)
            if not followed:
                return swept, None, {}
            base = swept.margins[swept.margins["case"] == 0]
            return swept, *margins_after(day, swept.plan, base, followed, stage)

        day, (swept, calls, files) = whole.attempt(margin, partial=partial)
        checks, findings = swept.checked
        tables = _tables(swept.variants, swept.margins, day.market, findings)
        findings.raise_problems()
        files |= _write_grid(job.out, tables["sweep"], swept.variants)
        left_out = day.unmargined.sections
        tables["sweep"] = _with_empty_rows(tables["sweep"], left_out, "kind", "start", "end")
        if calls is not None:
            tables["margin_after"] = _with_empty_rows(calls, left_out, "date")
        record = {"spec": wanted.model_dump(mode="json"), "scenarios_revalued": swept.revalued}
        return job.publish_day(day, record, findings, tables | checks, files)


class _Swept(NamedTuple):
    variants: list[Variant]
    margins: pd.DataFrame  # by variant, in their order, and then by account and section
    checked: margining.Checked
    revalued: int
    plan: Plan  # the base model's


def _rolling_days(day: MarginDay) -> np.ndarray:
    """The business days of the first section held, from when every section held has history."""
    market = day.market
    first, *others = (market.for_section(SECTIONS[name]) for name in day.membership.sections)
    days = first.days[first.model.stressed.holding_period :]
    for other in others:
        days = days[
            days >= np.append(other.days[other.model.stressed.holding_period :], market.date)[0]
        ]
    return days


def _sweep(
    day: MarginDay, every: list[Variant], stage: Stage, file: str, found: Findings
) -> _Swept:
    """One graph for all variants."""
    graph, findings = Graph(), Findings()
    findings.extend(found)
    plans = plan_sweep(
        day.market, day.membership.listing, day.membership.held, every, file, findings
    )
    findings.raise_problems()
    added = []
    for number, plan in enumerate(plans):
        work = stage.work / f"{len(every)}-{number}"
        space = margining.Workspace.of(plan, work, work)
        added.append((space, *margining.add_margining(graph, plan, space, day.membership)))
    homes = sorted({variant.model.clearing_currency for variant in every})
    checks = margining.add_checks(graph, added[0][0], findings, *added[0][1:], homes=homes)
    checked, *tables = graph.run(
        day.client, "Sweeping", checks, *(margins for *_, margins in added)
    )[1]

    place = {variant.name: number for number, variant in enumerate(every)}
    for family, table in zip(families(every), tables, strict=True):
        table["case"] = np.array([place[variant.name] for variant in family])[table["case"]]
    rows = pd.concat(tables).sort_values("case", kind="stable", ignore_index=True)
    revalued = sum(plan.scenarios_revalued for plan in plans)
    return _Swept(every, rows, checked, revalued, plans[0])


def _write_grid(out: Folder, rows: pd.DataFrame, every: list[Variant]) -> Checksums:
    """The cube sums an account's sections."""
    account, names = pd.factorize(labels(rows["account"]))
    cell = np.arange(len(rows)) // (len(rows) // len(every)) * len(names) + account
    axes = {"variant": np.array([variant.name for variant in every], object), "account": names}
    return write_grid(
        out, axes, {name: sums(cell, rows[name].to_numpy()) for name in FIGURES + CHANGES}
    )


def _with_empty_rows(rows: pd.DataFrame, left_out: pd.DataFrame, *columns: str) -> pd.DataFrame:
    """`columns` describe the variant, and are filled all the same."""
    if left_out.empty:
        return rows
    about = rows[["variant", *columns]].drop_duplicates("variant")
    rows = pd.concat([rows, about.merge(left_out, how="cross")], ignore_index=True)
    order = np.lexsort(
        (pd.factorize(rows["account"], sort=True)[0], pd.factorize(rows["variant"])[0])
    )
    return rows.iloc[order]


def _without_gaps(
    every: list[Variant], error: MissingReturnsError, findings: Findings
) -> list[Variant]:
    """Nobody chose the rolling windows one by one, so those with a gap are left out."""
    days = sorted(error.days)

    def has_gap(variant: Variant) -> bool:
        first, last = map(str, variant.span)
        return variant.kind == "rolling" and bisect_left(days, first) < bisect_right(days, last)

    kept = [variant for variant in every if not has_gap(variant)]
    rolling = sum(variant.kind == "rolling" for variant in every)
    if len(every) - len(kept) in (0, rolling):
        raise error
    findings.warn(
        "windows_left_out",
        "prices",
        f"{len(every) - len(kept):,} of {rolling:,} rolling windows were left out, and one of them"
        f" may be the worst: returns are missing on {some_of(days, 8)}. First: {error.problems[0]}",
        scope="all",
    )
    return kept


def _tables(
    every: list[Variant], rows: pd.DataFrame, market: Market, findings: Findings
) -> dict[str, pd.DataFrame]:
    starts, ends = np.array([variant.span for variant in every], "datetime64[D]").T
    about = pd.DataFrame(
        {
            "variant": [v.name for v in every],
            "kind": [v.kind for v in every],
            "start": starts,
            "end": ends,
        }
    )
    accounts = len(rows) // len(every)
    alone = rows["currency"].nunique() == 1
    home = rows["currency"][0] if alone else market.model.clearing_currency
    rates = (
        np.ones(len(rows)) if alone else market.rates_to_home(labels(rows["currency"]), findings)
    )
    rates = rates.reshape(-1, accounts)

    by_account = about.iloc[np.repeat(about.index, accounts)].reset_index(drop=True)
    by_account[["member", "account", "currency", *FIGURES]] = rows[
        ["member", "account", "currency", *FIGURES]
    ]
    membership = about.assign(currency=home)
    for name in FIGURES:
        figures = rows[name].to_numpy().reshape(-1, accounts)
        membership[name] = (figures * rates).sum(axis=1)
        if f"{name}_change" in CHANGES:
            by_account[f"{name}_change"] = (figures - figures[0] * (rates[0] / rates)).ravel()
            membership[f"{name}_change"] = membership[name] - membership[name][0]
    membership = membership[[*about.columns, "currency", *FIGURES, *CHANGES]]
    by_account = by_account[
        [*about.columns, "member", "account", "currency", *FIGURES, *CHANGES]
    ].assign(section=rows["section"])

    def worst(windows: pd.DataFrame) -> pd.DataFrame:
        windows = windows[windows["start"].notna()]
        return windows.sort_values(WORST_BY, ascending=False, kind="stable")

    overall = (
        worst(membership).head(1).assign(scope="membership", member="", account="", section="")
    )
    each = (
        worst(by_account)
        .drop_duplicates(["account", "section"])
        .sort_values("account", kind="stable")
        .assign(scope="account")
    )
    columns = ["scope", "member", "account", *membership.columns, "section"]
    return {
        "sweep": by_account,
        "variants": membership,
        "worst": pd.concat([overall, each])[columns],
    }
