"""Margins under other stress periods, parameters and hypothetical shocks."""

from bisect import bisect_left, bisect_right
from pathlib import Path

import numpy as np
import pandas as pd
from distributed import Client

from riskcube.columns import labels
from riskcube.findings import Findings, MissingReturnsError, some_of
from riskcube.inputs.model import Model, read_toml, validate
from riskcube.inputs.reading import ReadOptions
from riskcube.report.tables import write_tables
from riskcube.scenarios.sweeps import WORST_BY, Spec, Variant, variants
from riskcube.store.cubes import write_grid
from riskcube.store.folder import Folder, Location
from riskcube.store.publishing import HISTORY, destination
from tasks.graph.core import Graph
from tasks.graph.risk import add_risk
from tasks.inputs import Date, FilePath, Source, as_day, read_inputs
from tasks.planning import Day, Plan
from tasks.results import Output, publish
from tasks.workers import check_cluster, cluster_for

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
    options: ReadOptions | None = None,
    overwrite: bool = False,
    client: Client | None = None,
    workers: int | None = None,
) -> Output:
    """Margin the equity section under every variant that the TOML file `spec` lists."""
    source, file = Source(folder, model, store, store_version, options), Path(spec).name
    with (
        destination(out, overwrite, [*source.locations, spec]) as place,
        cluster_for(client, workers) as cluster,
    ):
        inputs = read_inputs(source, as_day(date))
        findings = inputs.findings
        values = read_toml(Path(spec), findings, inputs.reader.checksums)
        wanted = None if values is None else validate(Spec, values, file, findings)
        stage = place.stage(inputs.fingerprint("sweep"))
        day = Day.of(inputs, stage.work / HISTORY)
        every = variants(wanted, inputs.model, day.calendar.days, file, findings) if wanted else []
        findings.raise_problems()

        check_cluster(cluster, stage.work, day.market.history)
        try:
            plans, margins = _margins(day, every, stage.work / "all", cluster, file, findings)
        except MissingReturnsError as error:
            every = _without_gaps(every, error, findings)
            plans, margins = _margins(day, every, stage.work / "rest", cluster, file, findings)
        tables = _tables(every, margins, plans[0], findings)
        findings.raise_problems()
        by_variant, by_account = tables["variants"], tables["sweep"]
        files = write_tables(stage.out, tables) | write_grid(
            stage.out,
            {
                "variant": labels(by_variant["variant"]),
                "account": labels(by_account["account"].unique()),
            },
            {name: by_account[name].to_numpy() for name in FIGURES + CHANGES},
        )
        revalued = sum(len(plan.scenarios) - 1 for plan in plans)
        record = {"date": str(inputs.until), "scenarios_revalued": revalued} | inputs.record
        return publish(place, "sweep", record, findings, files)


def _margins(
    day: Day, every: list[Variant], work: Folder, client: Client, file: str, findings: Findings
) -> tuple[list[Plan], list[pd.DataFrame]]:
    """One graph for all variants. Returns each family's plan, and each variant's margins."""
    families, graph = _families(every), Graph()
    plans = [day.equity_plan([(v.model, v.shock) for v in own], findings) for own in families]
    for shock in plans[0].scenarios.shocks:
        shock.check(plans[0].book.catalogue.factors, file, findings)
    findings.raise_problems()
    risks = [add_risk(graph, plan, work / str(n), work / str(n)) for n, plan in enumerate(plans)]
    receipt, measured = graph.run(client, "Sweeping", *risks)
    findings.extend(receipt.findings)
    margins = {
        variant.name: plan.margins(risk, case, variant.model.total)
        for own, plan, risk in zip(families, plans, measured, strict=True)
        for case, variant in enumerate(own)
    }
    return plans, [margins[variant.name] for variant in every]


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


def _families(every: list[Variant]) -> list[list[Variant]]:
    """Variants that price a given scenario alike, and so can share it. The base's come first."""
    families: dict[str, list[Variant]] = {}
    for variant in every:
        pricing = variant.model.model_dump_json(
            exclude={"ordinary", "stressed", "total", "commodity"}
        )
        families.setdefault(pricing, []).append(variant)
    return list(families.values())


def _tables(
    every: list[Variant], margins: list[pd.DataFrame], base: Plan, findings: Findings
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
    accounts, rows = len(margins[0]), pd.concat(margins, ignore_index=True)
    alone = rows["currency"].nunique() == 1
    home = rows["currency"][0] if alone else base.market.model.clearing_currency
    rates = np.ones(len(rows)) if alone else base.rates_to_home(rows["currency"], findings)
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
    by_account = by_account[[*about.columns, "member", "account", "currency", *FIGURES, *CHANGES]]

    def worst(windows: pd.DataFrame) -> pd.DataFrame:
        windows = windows[windows["start"].notna()]
        return windows.sort_values(WORST_BY, ascending=False, kind="stable")

    overall = worst(membership).head(1).assign(scope="membership", member="", account="")
    each = (
        worst(by_account).drop_duplicates("account").sort_values("account").assign(scope="account")
    )
    columns = ["scope", "member", "account", *membership.columns]
    return {
        "sweep": by_account,
        "variants": membership,
        "worst": pd.concat([overall, each])[columns],
    }
