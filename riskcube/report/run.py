"""The page of a run: how much is called, from whom, and how each account's call comes about."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from riskcube.margin.parts import PARTS
from riskcube.report.attention import ATTENTION
from riskcube.report.blocks import Block, counted, heading, headline, table, tables_by
from riskcube.report.changes import ChangesShown
from riskcube.report.pages import (
    WHO,
    Content,
    drop_zeros,
    largest_first,
    money,
    rates_of,
    with_sections,
    without_unmargined,
)
from riskcube.report.sums import Sum, rounded, to_cents

CALLED = "How much is called"
LARGEST = 5
CALL = Sum(
    ["mtm_margin", "initial_margin", "unused_credit", "fail_margin"],
    "called",
    slack=["unused_credit", "mtm_margin", "fail_margin", "initial_margin"],
)
_AMOUNTS = [*CALL.parts, "called", "variation_margin"]
_HOW_CALLED = (
    "A credit offsets Initial Margin only in its own account, section and book, and is never paid"
    " out: the rest is added back as unused credit. Variation margin is settled apart. So that rows"
    " add up, a part may differ from margins.csv by the odd cent."
)
_HOW_SUBSTITUTED = (
    "The share covers the fail book too."
    " Each position weighs by its contribution, without sign, to the measures that set the margin."
    " It counts for the share of the tail scenarios in which any of its risk factors was filled in,"
    " or for that share of all its scenarios if larger; and in full if its close or volatility of"
    " today was."
)


def calls(margins: pd.DataFrame) -> pd.DataFrame:
    """The margins table in cents, with what is `called`: the total margin, empty if unmargined.

    A section without Initial Margin has no total margin. It calls its mark-to-market, floored at
    0, and its fails.
    """
    standard = margins["mtm_margin"] + margins["initial_margin"].fillna(0)
    called = margins["total_margin"].fillna(np.maximum(standard, 0) + margins["fail_margin"])
    rows = margins.assign(unused_credit=np.maximum(-standard, 0), called=called)
    return rounded(rows, CALL).assign(variation_margin=to_cents(margins["variation_margin"]))


def _totals(rows: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Each sum is of the margined accounts, and the others are counted beside it."""
    known = rows["called"].notna()
    groups = rows.assign(
        accounts=rows["account"].where(known), unmargined=rows["account"].where(~known)
    ).groupby(keys, dropna=False)
    totals = groups[["accounts", "unmargined"]].nunique().join(groups[_AMOUNTS].sum(min_count=1))
    return totals.reset_index()


def _shown(totals: pd.DataFrame) -> pd.DataFrame:
    return drop_zeros(totals, "unmargined")


def _switched_off(rows: pd.DataFrame) -> str:
    """The sections in which something is called without Initial Margin."""
    bare = rows["section"][rows["initial_margin"].isna() & rows["called"].notna()]
    return " and ".join(sorted(set(bare)))


def _headline(
    totals: Mapping[Hashable, Any], rows: pd.DataFrame, changes: ChangesShown | None
) -> Block:
    currency = totals["currency"]
    bare = _switched_off(rows[rows["currency"] == currency])
    return headline(
        f"Called in {currency}",
        money(totals["called"]),
        f"from {counted(totals['accounts'], 'account')}",
        without_unmargined(totals["unmargined"]),
        bare and f"with no Initial Margin for {bare}",
        changes.in_brief.get(currency, "") if changes else "",
        under=CALLED,
    )


def _by_currency(rows: pd.DataFrame, totals: pd.DataFrame) -> list[Block]:
    note = _HOW_CALLED
    if bare := _switched_off(rows):
        note = (
            f"Initial Margin is switched off for {bare}: only mark-to-market and"
            f" fails are called there, and margins.csv gives no total. {note}"
        )
    whole = table("Totals by currency", _shown(totals), wide=True, sums=[CALL], note=note)
    sections = _shown(_totals(rows, ["currency", "section"]))
    title = "Totals by currency and section"
    return [whole, table(title, sections, wide=True, sums=[CALL], per_page=24, folded=True)]


def _largest(
    rows: pd.DataFrame, accounts: pd.DataFrame, to_home: Mapping[str, float]
) -> list[Block]:
    """A member ranks by all that it is called, and has a row for each currency."""
    top = accounts.dropna(subset="called").head(LARGEST)
    blocks = [table("Largest accounts", top[[*WHO, "called"]])] if len(top) else []
    members = _totals(rows[rows["member"].fillna("") != ""], ["member", "currency"])
    if members["member"].nunique() > 1:
        size = members["called"] * rates_of(members, to_home)
        members = largest_first(members, size.groupby(members["member"]).transform("sum"))
        columns = ["member", "currency", "accounts", "unmargined", "called"]
        blocks.append(table("Largest members", _shown(members[columns]), per_page=LARGEST))
    return blocks


def _paths(portfolios: pd.DataFrame) -> dict[str, Block]:
    """By account, the parts of each portfolio's Initial Margin, and on to its requirement."""
    rows = with_sections(portfolios.reset_index(drop=True))
    rows = drop_zeros(rows, *(part.name for part in PARTS if not part.always_shown))
    books = rows["section"].astype("str") + rows["book"].map({"standard": "", "fail": " fails"})
    within = rows["portfolio"].astype("str")
    rows = rows.assign(
        portfolio=books.astype("str").where(within == "all", books + ", " + within),
        requirement=rows["initial_margin"] + rows["mtm_margin"],
    )
    parts = [part.name for part in PARTS if part.name in rows]
    columns = ["portfolio", *parts, "initial_margin", "mtm_margin", "requirement"]
    return tables_by(
        rows["account"],
        "From the measures to each portfolio's requirement",
        rows[[*columns, "stressed", "stressed_decorrelation"]],
        wide=True,
        sums=[
            Sum(parts, "initial_margin", slack=parts[::-1]),
            Sum(["initial_margin", "mtm_margin"], "requirement", slack=["mtm_margin"]),
        ],
    )


def _details(
    rows: pd.DataFrame, portfolios: pd.DataFrame, risk: Mapping[str, list[Block]]
) -> dict[str, list[Block]]:
    sections = tables_by(
        rows["account"], "By section", rows[["section", *_AMOUNTS]], wide=True, sums=[CALL]
    )
    paths = _paths(portfolios)
    return {
        name: [sections[name], *([paths[name]] if name in paths else []), *risk.get(name, [])]
        for name in sections
    }


def _on_substituted_data(accounts: pd.DataFrame, to_home: Mapping[str, float]) -> list[Block]:
    rows = accounts[accounts["substituted_pct"] > 0]
    size = rows["initial_margin"] * rows["substituted_pct"] * rates_of(rows, to_home)
    shown = largest_first(rows, size)[[*WHO, "initial_margin", "substituted_pct"]]
    title = f"Initial Margin rests partly on substituted data in {counted(len(rows), 'account')}"
    block = table(title, shown, wide=True, note=_HOW_SUBSTITUTED, per_page=LARGEST)
    return [block] if len(rows) else []


def run_content(
    rows: pd.DataFrame,
    portfolios: pd.DataFrame,
    risk: Mapping[str, list[Block]],
    substituted: pd.Series,
    to_home: Mapping[str, float],
    changes: ChangesShown | None = None,
) -> Content:
    """From `calls`, and the portfolios table.

    `substituted` is the share of each account's Initial Margin that rests on substituted data.
    `to_home` converts currencies, only so that accounts and members can be ranked.
    """
    rows = with_sections(rows)
    accounts = rows.groupby(WHO, dropna=False)[_AMOUNTS].sum(min_count=1).reset_index()
    accounts["substituted_pct"] = 100 * substituted.reindex(accounts["account"]).to_numpy(float)
    accounts = largest_first(accounts, accounts["called"] * rates_of(accounts, to_home))
    totals = _totals(rows, ["currency"])
    totals = largest_first(totals, totals["called"] * rates_of(totals, to_home))
    overview = [heading(CALLED), *_by_currency(rows, totals), *_largest(rows, accounts, to_home)]
    headlines = [_headline(row, rows, changes) for row in totals.to_dict("records")]
    if (most := accounts["substituted_pct"].max()) > 0:
        remark = "of an account's Initial Margin, at most"
        headlines.append(headline("On substituted data", f"{most:.2f}%", remark, under=ATTENTION))
    return Content(
        "Margins",
        overview + (changes.blocks if changes else []),
        accounts,
        _details(rows, portfolios, risk),
        sums=[CALL],
        headlines=headlines,
        attention=_on_substituted_data(accounts, to_home),
    )
