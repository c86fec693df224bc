"""What the page of each kind of output shows: an overview, the accounts, and each one's detail."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from riskcube.margin.totals import AMOUNTS, binding
from riskcube.report.blocks import Block, notes, numbers, table, tables_by
from riskcube.scenarios.sweeps import WORST_BY

Tables = Mapping[str, pd.DataFrame]
_WHO = ["member", "account", "currency"]


class Content(NamedTuple):
    heading: str
    overview: list[Block]
    accounts: pd.DataFrame  # the most important first
    details: dict[str, list[Block]]
    dates: list[str] | None = None  # the axis of its line charts


def totals_by_currency(margins: pd.DataFrame) -> pd.DataFrame:
    groups = margins.groupby(["currency", "section"])
    totals = groups[list(AMOUNTS)].sum(min_count=1)
    totals.insert(0, "accounts", groups.size())
    return totals.reset_index()


def data_notes(warnings: list[str], substitutions: list[dict[str, Any]]) -> list[Block]:
    blocks = [notes("Data warnings", warnings or ["None."])]
    if substitutions:
        rows = pd.DataFrame(substitutions).sort_values("count", ascending=False, kind="stable")
        title = f"Missing values substituted: {rows['count'].sum():,}"
        blocks.append(
            table(
                title,
                rows[["what", "subject", "source", "count"]].rename(columns={"count": "days"}),
            )
        )
    return blocks


def run_content(
    tables: Tables, risk: dict[str, list[Block]], to_home: Mapping[str, float]
) -> Content:
    """`to_home` converts currencies, only so that accounts can be ranked."""
    margins = tables["margins"]
    groups = margins.groupby(_WHO, dropna=False)
    accounts = groups[list(AMOUNTS)].sum(min_count=1).reset_index()
    size = accounts["total_margin"].fillna(accounts["mtm_margin"]) * accounts["currency"].map(
        to_home
    )
    accounts = accounts.iloc[np.argsort(-size.to_numpy(), kind="stable")]
    largest = accounts[[*_WHO, "initial_margin", "total_margin"]].head(6)

    portfolios = tables["portfolios"]
    path = portfolios[["book", "portfolio", "ordinary"]].assign(
        ordinary_add_on=portfolios["ordinary_decorrelation"],
        stressed=portfolios["stressed"],
        stressed_add_on=portfolios["stressed_decorrelation"],
        binds=binding(portfolios),
        initial_margin=portfolios["initial_margin"],
        mtm_margin=portfolios["mtm_margin"],
        requirement=portfolios["initial_margin"] + portfolios["mtm_margin"],
    )
    paths = tables_by(
        portfolios["account"], "From the measures to each portfolio's requirement", path, wide=True
    )
    title = "Totals: each book's requirement is floored at 0, and then the two are added"
    sections = tables_by(margins["account"], title, margins[["section", *AMOUNTS]], wide=True)
    details = {
        name: [*([paths[name]] if name in paths else []), sections[name], *risk.get(name, [])]
        for name in sections
    }
    overview = [
        table("Totals by currency and section", totals_by_currency(margins), wide=True),
        table("Largest accounts", largest),
    ]
    accounts = accounts.rename(
        columns={"total_margin": "equity_total"}
    )  # the rest sum all sections
    return Content("Margins", overview, accounts, details)


def _line(name: str, values: Any, style: str = "line") -> dict[str, Any]:
    return {"name": name, "values": numbers(values, 0), "style": style}


def _window_chart(title: str, rows: pd.DataFrame) -> list[Block]:
    windows, base = rows[rows["kind"] == "rolling"], rows["initial_margin"].iloc[0]
    series = [
        _line("Initial Margin", windows["initial_margin"]),
        _line("Stressed measure", windows["stressed"], "second"),
        _line("Initial Margin, base model", np.full(len(windows), base), "dashed"),
    ]
    chart = {
        "type": "lines",
        "title": f"{title}, by the stress window's last day",
        "series": series,
    }
    return [chart | {"wide": True}] if len(windows) else []


def sweep_content(tables: Tables) -> Content:
    rows, worst = tables["sweep"], tables["worst"]
    shown = [
        "variant",
        "ordinary",
        "stressed",
        "initial_margin",
        "initial_margin_change",
        "total_margin",
    ]
    if "variants" in tables:
        totals = tables["variants"]
    else:
        totals = (
            rows.groupby(["currency", "variant", "kind"], sort=False)[shown[1:]].sum().reset_index()
        )
    overview = []
    for currency, own in totals.groupby("currency"):
        overview += _window_chart(f"All accounts in {currency}", own)
        rolling = own["kind"] == "rolling"
        listed = pd.concat([own[~rolling], own[rolling].nlargest(1, WORST_BY)])
        overview.append(
            table(
                f"Variants in {currency}, with the worst rolling window", listed[shown], wide=True
            )
        )
    base = rows[rows["kind"] == "base"][[*_WHO, "initial_margin"]]
    peaks = worst[worst["scope"] == "account"][["account", "variant", "initial_margin_change"]]
    accounts = base.merge(
        peaks.rename(columns={"variant": "worst_window"}), on="account", how="left"
    )
    named = rows[rows["kind"] != "rolling"]
    variants = tables_by(named["account"], "Variants", named[shown], wide=True)
    details = {
        name: [*_window_chart("Margin", own), variants[name]]
        for name, own in rows.groupby("account")
    }
    dates = rows["end"][rows["kind"] == "rolling"].drop_duplicates().astype("str").tolist()
    return Content(
        "Stress sweep",
        overview,
        accounts.sort_values("initial_margin", ascending=False),
        details,
        dates,
    )


def backtest_content(tables: Tables) -> Content:
    days, summary, breaches = tables["backtest"], tables["summary"], tables["breaches"]
    dates = pd.Index(days["date"].unique())
    listed = tables_by(
        breaches["account"],
        "Breaches",
        breaches[["date", "initial_margin", "realised_loss", "excess"]],
    )
    measures = ["peak_to_trough", "rise_1d_pct", "rise_5d_pct", "rise_30d_pct"]
    both = pd.concat(
        summary[["account", *(prefix + name for name in measures)]]
        .set_axis(["account", *measures], axis=1)
        .assign(margin=label)
        for prefix, label in (("", "with the Stressed weight"), ("unstressed_", "without it"))
    )
    swings = tables_by(both["account"], "Procyclicality", both[["margin", *measures]])
    details = {}
    for name, rows in days.groupby("account"):
        own = rows.set_index("date").reindex(dates)
        series = [
            _line("Realised loss", own["realised_loss"], "faint"),
            _line("Initial Margin", own["initial_margin"]),
            _line("Without the Stressed weight", own["unstressed_margin"], "dashed"),
            _line("Breach", own["realised_loss"].where(own["excess"].notna()), "marks"),
        ]
        chart = {
            "type": "lines",
            "title": "Margin against realised loss",
            "series": series,
            "wide": True,
        }
        details[name] = [chart, swings[name], listed.get(name) or notes("Breaches", ["None."])]
    totals = summary.groupby("currency").agg(
        accounts=("account", "size"),
        days=("days", "sum"),
        breaches=("breaches", "sum"),
        largest_excess=("largest_excess", "max"),
    )
    totals["coverage_pct"] = (100 * (1 - totals["breaches"] / totals["days"])).round(2)
    columns = [
        *_WHO,
        "days",
        "breaches",
        "coverage_pct",
        "largest_excess",
        "kupiec_p",
        "christoffersen_p",
    ]
    accounts = summary[columns].sort_values("breaches", ascending=False, kind="stable")
    overview = [table("Coverage by currency", totals.reset_index())]
    return Content("Backtest", overview, accounts, details, dates.astype("str").tolist())


def comparison_content(tables: Tables) -> Content:
    rows = tables["comparison"].sort_values("difference", key=abs, ascending=False, kind="stable")
    amounts = ["mars_margin", "simulation_margin", "difference"]
    overview = [
        table("Total margin by currency", rows.groupby("currency")[amounts].sum().reset_index())
    ]

    def bars(title: str, own: pd.DataFrame) -> Block:
        series = [
            _line("MARS", own["mars_margin"], "second"),
            _line("Historical simulation", own["simulation_margin"]),
        ]
        return {"type": "bars", "title": title, "labels": own["account"].tolist(), "series": series}

    main = rows["currency"].mode()[0]
    overview.append(bars(f"Largest differences in {main}", rows[rows["currency"] == main].head(10)))
    both = tables_by(rows["account"], "Both methods", rows.drop(columns=_WHO), wide=True)
    groups = _mars_groups(
        tables["mars/product_groups"], "MARS by product group, in the model's clearing currency"
    )
    details = {name: [both[name], groups[name]] for name in both}
    return Content(
        "MARS beside historical simulation",
        overview,
        rows[[*_WHO, *amounts, "difference_pct"]],
        details,
    )


def _mars_groups(groups: pd.DataFrame, title: str) -> dict[str, Block]:
    largest = (
        groups.sort_values("total_margin", ascending=False, kind="stable")
        .groupby("account")
        .head(10)
    )
    return tables_by(
        largest["account"],
        f"{title}: the ten largest",
        largest.loc[:, "book":"total_margin"],
        wide=True,
    )


def mars_content(tables: Tables) -> Content:
    margins = tables["margins"].sort_values("total_margin", ascending=False, kind="stable")
    totals = table("Totals", margins.drop(columns="account").sum().to_frame().T)
    groups = _mars_groups(tables["product_groups"], "Product groups")
    return Content(
        "MARS margins", [totals], margins, {name: [block] for name, block in groups.items()}
    )
