"""The page of a sweep: margins under each variant, and along the rolling stress windows."""

import numpy as np
import pandas as pd

from riskcube.report.blocks import Block, heading, headline, line, table, tables_by
from riskcube.report.pages import WHO, Content, Tables, money, with_sections, without_unmargined
from riskcube.report.sums import Sum
from riskcube.scenarios.sweeps import WORST_BY

_VARIANTS = "Margin by variant"
_FIGURES = ["ordinary", "stressed", "initial_margin", "initial_margin_change"]
_FIGURES += ["fail_margin", "total_margin"]
_CHANGE = Sum(["base_margin", "initial_margin_change"], "initial_margin", ["initial_margin_change"])
_TOTAL = Sum(
    ["initial_margin", "floored_mtm", "fail_margin"], "total_margin", ["floored_mtm", "fail_margin"]
)


def _shown(rows: pd.DataFrame) -> pd.DataFrame:
    rows = rows.assign(
        base_margin=rows["initial_margin"] - rows["initial_margin_change"],
        floored_mtm=rows["total_margin"] - rows["initial_margin"] - rows["fail_margin"],
    )
    return rows[["variant", *_CHANGE.parts, *_TOTAL.parts, "total_margin", "ordinary", "stressed"]]


def _window_chart(title: str, rows: pd.DataFrame) -> list[Block]:
    windows, base = rows[rows["kind"] == "rolling"], rows["initial_margin"].iloc[0]
    if windows["initial_margin"].isna().all():
        return []
    series = [
        line("Initial Margin", windows["initial_margin"]),
        line("Stressed measure", windows["stressed"], "second"),
        line("Initial Margin, base model", np.full(len(windows), base), "dashed"),
    ]
    title = f"{title}, by the stress window's last day"
    return [{"type": "lines", "title": title, "series": series, "wide": True}]


def _overview(totals: pd.DataFrame, left_out: str) -> tuple[list[Block], list[Block]]:
    headlines, blocks = [], [heading(_VARIANTS)]
    for currency, variants in totals.dropna(subset="initial_margin").groupby("currency"):
        rolling = variants["kind"] == "rolling"
        listed = pd.concat([variants[~rolling], variants[rolling].nlargest(1, WORST_BY)])
        title = f"Variants in {currency}" + ", with the worst window" * bool(rolling.any())
        title = ", ".join(filter(None, [title, left_out]))
        blocks += _window_chart(f"All margined accounts in {currency}", variants)
        blocks.append(table(title, _shown(listed), wide=True, sums=[_CHANGE, _TOTAL]))
        base, highest = variants.iloc[0], variants.nlargest(1, WORST_BY).iloc[0]
        for label, row in (("Total", base), ("Highest", highest)):
            figure = money(row["total_margin"])
            label = f"{label} margin in {currency}"
            headlines.append(headline(label, figure, row["variant"], left_out, under=_VARIANTS))
    return headlines, blocks


def sweep_content(tables: Tables) -> Content:
    rows, worst = with_sections(tables["sweep"]), with_sections(tables["worst"])
    if "variants" in tables:
        totals = tables["variants"]
    else:
        groups = rows.groupby(["currency", "variant", "kind"], sort=False)
        totals = groups[_FIGURES].sum(min_count=1).reset_index()
    base = rows[rows["kind"] == "base"]
    left_out = without_unmargined(base["account"][base["initial_margin"].isna()].nunique())
    headlines, overview = _overview(totals, left_out)

    accounts = base[[*WHO, "section", "initial_margin"]]
    accounts = accounts.sort_values("initial_margin", ascending=False, kind="stable")
    if len(peaks := worst[worst["scope"] == "account"]):
        columns = ["account", "section", "initial_margin_change", "initial_margin", "variant"]
        accounts = (
            accounts.rename(columns={"initial_margin": "base_margin"})
            .merge(peaks[columns], how="left")
            .rename(columns={"initial_margin": "worst_margin", "variant": "worst_window"})
        )

    named = rows[rows["kind"] != "rolling"]
    keys = zip(named["account"], named["section"], strict=True)
    variants = tables_by(keys, "Variants", _shown(named), wide=True, sums=[_CHANGE, _TOTAL])
    details: dict[str, list[Block]] = {}
    margined = rows.dropna(subset="initial_margin")
    for (account, section), margins in margined.groupby(["account", "section"]):
        details.setdefault(str(account), []).extend(
            [
                heading(str(section).capitalize()),
                *_window_chart("Margin", margins),
                variants[account, section],
            ]
        )
    if "margin_after" in tables:
        calls = with_sections(tables["margin_after"])
        shown = ["variant", "section", "variation_margin", "mtm_margin", "initial_margin"]
        shown += ["fail_margin", "total_margin", "total_margin_before", "total_call"]
        title = "Calls on the day after a shock"
        overview.append(table(title, calls[["account", "currency", *shown]], wide=True))
        for name, block in tables_by(calls["account"], title, calls[shown], wide=True).items():
            details.setdefault(name, []).insert(0, block)
    dates = rows["end"][rows["kind"] == "rolling"].drop_duplicates().astype("str").tolist()
    sums = [_CHANGE._replace(total="worst_margin")] if len(peaks) else []
    return Content("Stress sweep", overview, accounts, details, dates, sums, headlines)
