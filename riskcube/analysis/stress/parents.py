"""Who fails together: an account with its member, and a member with its parent."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np
import pandas as pd

from riskcube.columns import labels, lookup, pick
from riskcube.findings import Findings, some_of


def ownership(accounts: pd.DataFrame, holders: np.ndarray, findings: Findings) -> pd.DataFrame:
    """`account`, `member` and `parent` of the `holders` and of every member's other accounts.

    An account with no member is its own member, and a member with no parent its own parent. A
    parent that is itself a member fails with it, and with that member's parent in turn.
    """
    listed, member, parent = (labels(accounts[c]) for c in ("account", "member", "parent"))
    rows = accounts[["file", "row"]].assign(account=listed, member=member, parent=parent)
    parents = _parents_of_members(rows[(member != "") & (parent != "")], findings)
    taken = {*member, *parent} - {""}

    account = np.union1d(holders, listed[member != ""]).astype(object)
    member, parent = (pick(column, lookup(listed, account), "") for column in (member, parent))
    alone = member == ""
    text = "the accounts table gives {} no member, so it fails, and pays into the fund, on its own"
    if np.count_nonzero(alone) > 1:
        advice = "if some of them are one firm's, the fund is too small; fill in their member"
        findings.warn(
            "no_member", account[alone], f"{text}, as others do: {advice}", scope="account"
        )
    elif taken:
        findings.note("no_member", account[alone], text, scope="account")
    member[alone] = [f"{name} (account)" if name in taken else name for name in account[alone]]
    parent = np.where(alone & (parent != ""), parent, member)
    table = pd.DataFrame(
        {"account": account, "member": member, "parent": [parents.get(p, p) for p in parent]}
    )
    _flag_spellings(taken, table, findings)
    return table


def _parents_of_members(rows: pd.DataFrame, findings: Findings) -> dict[str, str]:
    """Each member's ultimate parent. One of its rows is enough to name it."""
    rows = rows.assign(other=rows.groupby("member")["parent"].transform("first"))
    findings.reject(
        rows[rows["parent"] != rows["other"]],
        "parent",
        "member {member!r} has two parents, {other!r} and {parent!r}; give it one",
    )
    rows = rows.drop_duplicates("member")
    direct = {m: p for m, p in zip(rows["member"], rows["parent"], strict=True) if m != p}
    ultimate = {member: _top(member, direct) for member in direct}
    findings.reject(
        rows[rows["member"].isin([member for member, top in ultimate.items() if top in direct])],
        "parent",
        "the parents of member {member!r} go round in a circle; name the one at the top",
    )
    return ultimate


def _top(name: str, parents: Mapping[str, str]) -> str:
    seen = set()
    while name in parents and name not in seen:
        seen.add(name)
        name = parents[name]
    return name


def _flag_spellings(names: set[str], table: pd.DataFrame, findings: Findings) -> None:
    """One group under two spellings would count as two smaller ones."""
    spellings = defaultdict(list)
    for name in sorted(names):
        spellings["".join(filter(str.isalnum, name.casefold()))].append(name)
    for alike in (variants for variants in spellings.values() if len(variants) > 1):
        rows = table[table["member"].isin(alike) | table["parent"].isin(alike)]
        if rows["parent"].nunique() > 1:
            findings.warn(
                "similar_names",
                [some_of(alike)] * len(rows),
                "{} are taken to fail separately; if they are one, spell them alike in accounts",
                scope="account",
                touches=rows["account"],
            )
