"""The pages of a MARS run, and of MARS beside historical simulation."""

import numpy as np
import pandas as pd

from riskcube.report.blocks import Block, counted, heading, headline, line, table, tables_by
from riskcube.report.pages import (
    WHO,
    Content,
    Tables,
    drop_zeros,
    largest_first,
    money,
    without_unmargined,
)
from riskcube.report.run import CALLED
from riskcube.report.sums import Sum, rounded

MOST_GROUPS = 10
_BOTH = "The two methods"
_BOOKS = Sum(["standard_margin", "fail_margin"], "total_margin", ["fail_margin", "standard_margin"])
_DIFFERENCE = Sum(["mars_margin", "difference"], "simulation_margin", slack=["difference"])
_PARTS = ["spread_margin", "premium_margin", "mtm_margin", "additional_margin", "to_minimum"]
_GROUP = Sum(_PARTS, "total_margin", slack=_PARTS[::-1])


def _product_groups(groups: pd.DataFrame, title: str) -> dict[str, Block]:
    rows = largest_first(groups, groups["total_margin"]).groupby("account").head(MOST_GROUPS)
    rows = rows.assign(to_minimum=np.maximum(rows["minimum_margin"] - rows["additional_margin"], 0))
    shown = rows[["product_group", "book", *_PARTS, "total_margin"]]
    return tables_by(rows["account"], title, shown, wide=True, sums=[_GROUP])


def mars_content(tables: Tables) -> Content:
    margins = rounded(tables["margins"], _BOOKS)
    margins = largest_first(margins, margins["total_margin"])
    totals = margins[[*_BOOKS.parts, _BOOKS.total]].sum().to_frame().T
    groups = _product_groups(tables["product_groups"], "Largest product groups")
    remark = f"from {counted(len(margins), 'account')}"
    return Content(
        "MARS margins",
        [heading(CALLED), table("Totals", totals, sums=[_BOOKS])],
        margins,
        {name: [block] for name, block in groups.items()},
        sums=[_BOOKS],
        headlines=[headline("Called", money(totals["total_margin"][0]), remark, under=CALLED)],
    )


def _largest_differences(rows: pd.DataFrame) -> list[Block]:
    """In the currency that most accounts have."""
    if rows.empty:
        return []
    currency = rows["currency"].mode()[0]
    largest = rows[rows["currency"] == currency].head(10)
    series = [
        line("MARS", largest["mars_margin"], "second"),
        line("Historical simulation", largest["simulation_margin"]),
    ]
    title = f"Largest differences in {currency}"
    labels = largest["account"].tolist()
    return [{"type": "bars", "title": title, "labels": labels, "series": series}]


def comparison_content(tables: Tables) -> Content:
    rows = rounded(tables["comparison"], _DIFFERENCE)
    amounts = [*_DIFFERENCE.parts, _DIFFERENCE.total]
    rows = largest_first(rows, rows["difference"].abs())
    groups = rows.assign(unmargined=rows["difference"].isna()).groupby("currency")
    totals = groups[["unmargined"]].sum().join(groups[amounts].sum(min_count=1)).reset_index()
    headlines = [
        headline(
            f"Historical simulation in {row['currency']}",
            money(row["simulation_margin"]),
            f"MARS: {money(row['mars_margin'])}",
            without_unmargined(row["unmargined"]),
            under=_BOTH,
        )
        for row in totals.to_dict("records")
    ]
    margined = rows.dropna(subset="difference")
    overview = [
        heading(_BOTH),
        table("Total margin by currency", drop_zeros(totals, "unmargined"), sums=[_DIFFERENCE]),
        *_largest_differences(margined),
    ]
    shown = margined[[*amounts, "difference_pct", "mars_fail_margin", "simulation_fail_margin"]]
    both = tables_by(margined["account"], "Both methods", shown, wide=True, sums=[_DIFFERENCE])
    title = "MARS's largest product groups, in the model's clearing currency"
    by_group = _product_groups(tables["mars/product_groups"], title)
    return Content(
        "MARS beside historical simulation",
        overview,
        rows[[*WHO, *amounts, "difference_pct"]],
        {name: [both[name], by_group[name]] for name in both},
        sums=[_DIFFERENCE],
        headlines=headlines,
    )
