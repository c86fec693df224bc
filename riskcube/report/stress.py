"""The page of a stress test: the fund, what decides it, and how near the rest come."""

from typing import Any

import numpy as np
import pandas as pd

from riskcube.report.blocks import Block, heading, headline, line, notes, table
from riskcube.report.pages import Content, Tables, largest_first, money, with_sections

_FUND = "The fund"
_HOLDINGS = "What the two parents hold"
_SCENARIOS = "How near the other scenarios come"
_REVERSE = "Reverse test"
_CONTRIBUTIONS = "Contributions"
_BARS = 8
_LARGEST = 50  # of a parent's positions


def verdict(default_fund: pd.DataFrame) -> list[str]:
    """The `default_fund` table in words."""
    row = default_fund.iloc[0]
    lines = [
        f"The default fund must be {money(row['default_fund'])} {row['currency']}:"
        f" a Cover 2 of {money(row['cover_2'])}, plus {row['buffer_pct']:g}%."
    ]
    when = f" of the earlier test on {row['date']}" if row["earlier"] else ""
    if row["cover_2"] > 0:
        lines.append(
            f"It is set by the failure of {_who(row)} in scenario {row['scenario']}{when}."
        )
    else:
        lines.append("Initial Margin covers every account's loss in every scenario.")
    if pd.notna(row["fund"]):
        lines.append(f"Today's fund of {money(row['fund'])} {_against(row)}.")
    return lines


def _who(row: pd.Series) -> str:
    return " and ".join(filter(None, [row["first"], row["second"]]))


def _against(row: pd.Series) -> str:
    gap = row["fund"] - row["default_fund"]
    return f"is {money(-gap)} short" if gap < 0 else f"has {money(gap)} to spare"


def stress_content(tables: Tables) -> Content:
    """A member's page has only its own rows, and none of the columns that are empty in them."""
    accounts = tables["accounts"]
    accounts = accounts.dropna(axis=1, how="all") if len(accounts) else accounts
    accounts = largest_first(accounts, accounts["worst_loss"] - accounts["initial_margin"])
    accounts = accounts[["account", *accounts.columns.drop("account")]]
    details = {row["account"]: [_story(row)] for row in accounts.to_dict("records")}
    if "default_fund" not in tables:
        row = tables["contributions"].dropna(axis=1, how="all")
        label = ", ".join(["Contribution to the default fund", *accounts["currency"][:1]])
        due = headline(label, money(row["contribution"].item()), under=_CONTRIBUTIONS)
        blocks = [heading(_CONTRIBUTIONS), table("In proportion to Initial Margin", row, wide=True)]
        return Content("Stress test", blocks, accounts, details, headlines=[due])

    scenarios, members = tables["scenarios"], tables["contributions"]
    fund, today = tables["default_fund"], tables["days"]["date"].max()
    history = scenarios[scenarios["kind"] == "historical"].sort_values("scenario")
    overview = [heading(_FUND), notes("What decides it", verdict(fund), wide=True)]
    if len(tables["days"]) > 1:
        overview.append(table("Each day's worst scenario", tables["days"], wide=True))
    overview += _holdings(scenarios.iloc[0], tables, today)
    overview += _nearness(scenarios, history, fund.iloc[0])
    if "reverse" in tables:
        title = "The smallest multiple of each scenario at which Cover 2 reaches today's fund"
        rows = tables["reverse"].sort_values("multiple", kind="stable")
        overview += [heading(_REVERSE), table(title, rows, wide=True)]
    parents = largest_first(tables["parents"], tables["parents"]["worst_uncovered_loss"])
    members = largest_first(members, members["contribution"])
    shown = ["member", "parent", "initial_margin", "worst_uncovered_loss", "contribution"]
    overview += [
        heading(_CONTRIBUTIONS),
        table("By member, in proportion to Initial Margin", members[shown]),
        table("Each parent's own worst scenario", parents.drop(columns="uncovered_loss")),
    ]
    dates = history["scenario"].tolist()
    return Content("Stress test", overview, accounts, details, dates, (), _headlines(tables))


def _headlines(tables: Tables) -> list[Block]:
    row, scenarios = tables["default_fund"].iloc[0], tables["scenarios"]
    earlier = bool(row["earlier"])
    found = [
        headline(
            f"Default fund needed, {row['currency']}",
            money(row["default_fund"]),
            f"Cover 2 plus {row['buffer_pct']:g}%",
            f"today's {_against(row)}" if pd.notna(row["fund"]) else "",
            under=_FUND,
            alarm=bool(row["fund"] < row["default_fund"]),
        )
    ]
    if row["cover_2"] > 0:
        when = f"in the test of {row['date']}" * earlier
        under = _FUND if earlier else _HOLDINGS
        found.append(headline("Decided by", row["scenario"], _who(row), when, under=under))
        if len(others := scenarios.iloc[0 if earlier else 1 :]):
            nearest = others.iloc[0]
            share = f"{nearest['cover_2'] / row['cover_2']:.1%}"
            label = "This test's worst scenario" if earlier else "The next scenario"
            found.append(
                headline(label, share, "of that Cover 2", nearest["scenario"], under=_SCENARIOS)
            )
    if "reverse" in tables:
        first = tables["reverse"].sort_values("multiple", kind="stable").iloc[0]
        reached = pd.notna(first["multiple"])
        found.append(
            headline(
                "Today's fund is used up at",
                f"{first['multiple']:.2f} times" if reached else "No multiple",
                first["scenario"] if reached else "of those tested",
                under=_REVERSE,
                alarm=bool(first["multiple"] <= 1),
            )
        )
    return found


def _holdings(worst: pd.Series, tables: Tables, today: str) -> list[Block]:
    """Of the margin date's worst scenario, even where an earlier day's sets the fund."""
    blocks = []
    for rank in ("first", "second"):
        if not (parent := worst[rank]):
            continue
        accounts = tables["accounts"][tables["accounts"]["parent"] == parent]
        accounts = largest_first(accounts, accounts["uncovered_loss"])
        held = with_sections(tables["holdings"][tables["holdings"]["parent"] == parent])
        groups = held.groupby(["group", "section"])["loss"].agg(positions="size", loss="sum")
        groups = largest_first(groups, groups["loss"]).reset_index()
        shown = ["account", "member", "loss", "initial_margin", "uncovered_loss"]
        title = (
            f"{parent} leaves {money(worst[f'{rank}_loss'])} uncovered in scenario"
            f" {worst['scenario']}, on its positions of {today}"
        )
        positions = held[["account", "instrument", "net", "loss"]].head(_LARGEST)
        blocks += [
            table(title, accounts[shown], wide=True, per_page=5),
            table(f"{parent}: loss by group", groups, per_page=6),
            table(f"{parent}: the positions that lose most", positions, per_page=6),
        ]
    return [heading(_HOLDINGS), *blocks] if blocks else []


def _nearness(scenarios: pd.DataFrame, history: pd.DataFrame, fund: pd.Series) -> list[Block]:
    largest = fund["cover_2"] or np.nan
    ranked = scenarios.drop(columns="kind").assign(
        of_largest_pct=100 * scenarios["cover_2"] / largest
    )
    top = scenarios.head(_BARS)
    bars = {
        "type": "bars",
        "title": "The two largest uncovered losses in the worst scenarios",
        "labels": [
            name[2:] if kind == "historical" else name
            for name, kind in top[["scenario", "kind"]].to_numpy()
        ],
        "series": [line("First", top["first_loss"]), line("Second", top["second_loss"], "second")],
    }
    series = [
        line("Cover 2", history["cover_2"]),
        line("The largest of all scenarios", np.full(len(history), fund["cover_2"]), "dashed"),
    ]
    days = {"type": "lines", "title": "Cover 2 in each historical scenario", "series": series}
    charts = [bars, days] if len(history) > 1 else [bars | {"wide": True}]
    return [
        heading(_SCENARIOS),
        table("Scenarios, worst first", ranked, wide=True, per_page=8),
        *(charts if scenarios["cover_2"].any() else []),
    ]


def _story(account: dict[Any, Any]) -> Block:
    lines = [
        f"Its Initial Margin is {money(account['initial_margin'])} {account['currency']}.",
        f"It loses most in scenario {account['worst_scenario']}: {money(account['worst_loss'])},"
        f" of which {money(account['worst_uncovered_loss'])} is uncovered.",
    ]
    if "loss" in account:
        lines.append(
            f"In the membership's worst scenario it loses {money(account['loss'])},"
            f" of which {money(account['uncovered_loss'])} is uncovered."
        )
    return notes("Under stress", lines, wide=True)
