"""What changed since another run: totals, the largest changes and why, and accounts new or gone."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from riskcube.analysis.explanation.changes import CAUSES
from riskcube.report.blocks import Block, counted, heading, notes, table
from riskcube.report.pages import WHO, drop_zeros, largest_first, rates_of
from riskcube.report.sums import Sum

MOST_SPLIT = 10  # accounts, since each must be margined again
_KINDS = ["continuing_accounts", "new_accounts", "accounts_gone", "unmargined_in_one_run"]
CONTINUING, NEW, GONE, UNMARGINED = _KINDS
_BY_KIND = Sum(["before", *_KINDS], "after", slack=_KINDS)
_CHANGE = Sum(["before", "change"], "after", slack=["change"])
_PARTS = [*CAUSES, "other_sections", "not_split"]
_BY_CAUSE = Sum(_PARTS, "change", slack=_PARTS)
_HOW_SPLIT = (
    "Each account's call is split as riskcube explain --against splits it: the contracts held in"
    " both runs move to the new market, then to the new model and account settings; the rest is"
    " due to positions."
)
_NOT_COMPARED = (
    "Each run's total lacks the accounts that it left unmargined, which are listed below."
)
_OTHER_SECTIONS = " Other sections are those that lack Initial Margin in either run."


class ChangesShown(NamedTuple):
    in_brief: dict[str, str]  # by currency
    blocks: list[Block]


def account_changes(
    before: pd.DataFrame, after: pd.DataFrame, to_home: Mapping[str, float]
) -> pd.DataFrame:
    """From two runs' `calls`: each account's `kind` of change, the largest first.

    An account that changed its currency is gone from one and new in the other.
    """
    old, new = (
        rows.groupby(WHO, dropna=False)["called"].sum(min_count=1).rename(name).reset_index()
        for name, rows in (("before", before), ("after", after))
    )
    both = new.merge(old, "outer", ["account", "currency"], suffixes=("", "_old"), indicator="in")
    is_new, is_gone = both["in"] == "left_only", both["in"] == "right_only"
    unknown = (both["before"].isna() & ~is_new) | (both["after"].isna() & ~is_gone)
    both = both.assign(
        member=both["member"].where(~is_gone, both["member_old"]),
        kind=np.select([unknown, is_new, is_gone], [UNMARGINED, NEW, GONE], CONTINUING),
        change=(both["after"].fillna(0) - both["before"].fillna(0)).round(2),
    )
    size = both["change"].abs() * rates_of(both, to_home)
    return largest_first(both, size)[[*WHO, "kind", "before", "change", "after"]]


def _continuing(changes: pd.DataFrame) -> pd.DataFrame:
    return changes[(changes["kind"] == CONTINUING) & (changes["change"] != 0)]


def largest_changes(changes: pd.DataFrame) -> pd.DataFrame:
    """Those whose causes the page gives."""
    return _continuing(changes).head(MOST_SPLIT)


def _by_currency(changes: pd.DataFrame) -> pd.DataFrame:
    parts = {kind: changes["change"].where(changes["kind"] == kind, 0.0) for kind in _KINDS}
    totals = changes.assign(**parts).groupby("currency")[["before", *_KINDS, "after"]]
    return totals.sum(min_count=1).reset_index()


def _causes(changes: pd.DataFrame, causes: pd.DataFrame, failures: list[str]) -> Block:
    rows = largest_changes(changes).join(causes, on="account")
    rest = rows["change"] - rows[list(CAUSES)].sum(axis=1)
    split = rows["market"].notna()
    # Calls are sums of sections in cents, so a remainder of a few cents is rounding.
    rows = rows.assign(
        other_sections=rest.where(rest.abs() > 0.035, 0.0).where(split),
        not_split=rest.where(~split),
    )
    rows = drop_zeros(rows[[*WHO, *_PARTS, "change", "after"]], "other_sections", "not_split")
    note = _HOW_SPLIT + _OTHER_SECTIONS * ("other_sections" in rows)
    return table(
        "Largest changes, and their causes",
        rows.rename(columns={"after": "now_called"}),
        wide=True,
        sums=[_BY_CAUSE],
        note=" ".join([note, *failures]),
    )


def _in_brief(changes: pd.DataFrame, since: str) -> str:
    compared = changes[changes["kind"] != UNMARGINED]
    if compared.empty:
        return ""
    over = f", over {counted(len(compared), 'account')}" * (len(compared) < len(changes))
    return f"{compared['change'].sum():+z,.2f} since {since}{over}"


def describe_changes(
    since: str, changes: pd.DataFrame, causes: pd.DataFrame, failures: list[str]
) -> ChangesShown:
    """`causes` is by account, and `failures` says why it lacks some."""
    totals = drop_zeros(_by_currency(changes), NEW, GONE, UNMARGINED)
    note = _NOT_COMPARED if (changes["kind"] == UNMARGINED).any() else ""
    blocks = [
        heading(f"What changed since {since}"),
        table("Called, by currency", totals, wide=True, sums=[_BY_KIND], note=note),
    ]
    continuing = _continuing(changes)
    if len(continuing):
        blocks.append(_causes(changes, causes, failures))
    else:
        blocks.append(
            notes("Largest changes", ["No continuing account's call changed."], wide=True)
        )
    if len(continuing) > MOST_SPLIT:
        rows = continuing.drop(columns="kind")
        blocks.append(
            table(f"All {len(rows):,} changes", rows, wide=True, sums=[_CHANGE], folded=True)
        )
    for kind, name, columns in (
        (NEW, "New accounts", ["after"]),
        (GONE, "Accounts gone", ["before"]),
        (UNMARGINED, "Unmargined in either run, so not compared", ["before", "after"]),
    ):
        if len(rows := changes[changes["kind"] == kind]):
            blocks.append(table(f"{name}: {len(rows):,}", rows[[*WHO, *columns]], per_page=5))
    in_brief = {
        str(name): _in_brief(accounts, since) for name, accounts in changes.groupby("currency")
    }
    return ChangesShown(in_brief, blocks)
