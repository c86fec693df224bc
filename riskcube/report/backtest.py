"""The page of a backtest: coverage, breaches, and how each account's margin swung."""

import pandas as pd

from riskcube.report.blocks import Block, heading, headline, line, notes, table, tables_by
from riskcube.report.pages import WHO, Content, Tables, largest_first, with_sections
from riskcube.report.sums import Sum

_COVERAGE = "Was the margin enough"
_BREACH = Sum(["initial_margin", "excess"], "realised_loss", slack=["excess"])
_BREACH_COLUMNS = ["date", *_BREACH.parts, _BREACH.total]
SWINGS = ["peak_to_trough", "rise_1d_pct", "rise_5d_pct", "rise_30d_pct"]
TESTS = ["days", "breaches", "coverage_pct", "largest_excess", "kupiec_p", "christoffersen_p"]


def _keys(rows: pd.DataFrame) -> list[tuple[str, str]]:
    return list(zip(rows["account"], rows["section"], strict=True))


def _coverage(summary: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    totals = summary.groupby(keys).agg(
        accounts=("account", "nunique"),
        account_days=("days", "sum"),
        breaches=("breaches", "sum"),
        largest_excess=("largest_excess", "max"),
    )
    coverage = 100 * (1 - totals["breaches"] / totals["account_days"])
    return totals.assign(coverage_pct=coverage).reset_index()


def _procyclicality(summary: pd.DataFrame) -> dict[tuple[str, str], Block]:
    both = pd.concat(
        summary[["account", "section", *(prefix + name for name in SWINGS)]]
        .set_axis(["account", "section", *SWINGS], axis=1)
        .assign(margin=label)
        for prefix, label in (("", "with the Stressed weight"), ("unstressed_", "without it"))
    )
    return tables_by(_keys(both), "Procyclicality", both[["margin", *SWINGS]])


def _chart(days: pd.DataFrame) -> Block:
    series = [
        line("Realised loss", days["realised_loss"], "faint"),
        line("Initial Margin", days["initial_margin"]),
        line("Without the Stressed weight", days["unstressed_margin"], "dashed"),
        line("Breach", days["realised_loss"].where(days["excess"].notna()), "marks"),
    ]
    return {
        "type": "lines",
        "title": "Margin against realised loss",
        "series": series,
        "wide": True,
    }


def backtest_content(tables: Tables) -> Content:
    days, summary, breaches = (
        with_sections(tables[name]) for name in ("backtest", "summary", "breaches")
    )
    dates = pd.Index(days["date"].unique()).sort_values()
    listed = tables_by(_keys(breaches), "Breaches", breaches[_BREACH_COLUMNS], sums=[_BREACH])
    swings = _procyclicality(summary)
    details: dict[str, list[Block]] = {}
    for (account, section), rows in days.groupby(["account", "section"]):
        key = str(account), str(section)
        if rows["initial_margin"].notna().any():
            details.setdefault(key[0], []).extend(
                [
                    heading(key[1].capitalize()),
                    _chart(rows.set_index("date").reindex(dates)),
                    swings[key],
                    listed.get(key) or notes("Breaches", ["None."]),
                ]
            )

    headlines = [
        headline(
            f"Coverage, {row['section']}",
            f"{row['coverage_pct']:.2f}%" if row["account_days"] else "Unknown",
            f"breached on {row['breaches']:,} of {row['account_days']:,} account-days",
            under=_COVERAGE,
        )
        for row in _coverage(summary, ["section"]).to_dict("records")
    ]
    totals = _coverage(summary, ["currency", "section"])
    overview = [heading(_COVERAGE), table("Coverage by currency and section", totals, wide=True)]
    if len(breaches):
        worst = largest_first(breaches, breaches["excess"] / breaches["initial_margin"])
        shown = worst[["account", "section", "currency", *_BREACH_COLUMNS]]
        title = "Breaches, by their size against the margin"
        overview.append(table(title, shown, wide=True, sums=[_BREACH], per_page=5))
    accounts = largest_first(summary[[*WHO, "section", *TESTS]], summary["breaches"])
    return Content(
        "Backtest", overview, accounts, details, dates.astype("str").tolist(), headlines=headlines
    )
