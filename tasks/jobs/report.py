"""One self-contained HTML page on an output folder."""

from typing import Any
from urllib.parse import quote

import numpy as np
import pandas as pd

from riskcube.findings import InputError, some_of
from riskcube.report.attention import Attention
from riskcube.report.backtest import backtest_content
from riskcube.report.blocks import render, table
from riskcube.report.mars import comparison_content, mars_content
from riskcube.report.pages import Content
from riskcube.report.stress import stress_content
from riskcube.report.sweep import sweep_content
from riskcube.report.tables import to_csv, to_parquet
from riskcube.store.folder import Folder, Location
from riskcube.store.ownership import NOTE, write_own
from tasks.jobs.run_page import run_page
from tasks.results import Output, as_output, opened_run

PAGE = "report.html"
# For each kind of output: its tables, of which the first says whose each account is.
_TABLES = {
    "run": ("margins", "portfolios", "positions", "bond_trades"),
    "sweep": ("sweep", "worst", "variants", "margin_after"),
    "stress": (
        *("accounts", "default_fund", "scenarios", "contributions", "parents"),
        *("holdings", "days", "reverse"),
    ),
    "backtest": ("summary", "backtest", "breaches"),
    "compare": ("comparison", "mars/product_groups"),
    "mars": ("margins", "product_groups"),
}
_ONLY_IF_ASKED_FOR = ("margin_after", "reverse")
_CONTENT = {
    "stress": stress_content,
    "sweep": sweep_content,
    "backtest": backtest_content,
    "compare": comparison_content,
    "mars": mars_content,
}


def report(
    output: Output | Location,
    *,
    against: Output | Location | None = None,
    member: str | None = None,
    out: Location | None = None,
) -> str:
    """Write the page, and return where it is. A `member`'s page comes with that member's tables.

    A run's page shows what changed since the run `against`.
    """
    output = as_output(output)
    kind = output.manifest["kind"]
    if kind not in _TABLES:
        raise InputError(
            f"there is no report on a {kind} output; there is on: {', '.join(_TABLES)}"
        )
    if against is not None and kind != "run":
        raise InputError(f"--against compares two runs, and {output.location} is a {kind} output")
    tables = {
        name: output.table(name)
        for name in _TABLES[kind]
        if name not in _ONLY_IF_ASKED_FOR or f"{name}.parquet" in output.manifest["outputs"]
    }
    folder, attention, files = Folder.at(output if out is None else out), _attention(output), {}
    if member is not None:
        tables = _of_member(tables, member)
        if out is None:
            folder = folder / "members" / quote(member, safe="").replace(".", "%2E")
        _check_free(folder, member)
        attention = _members_attention(output, attention, tables)
        files[".member"] = member.encode()
        checks = {} if attention.checks is None else {"checks": attention.checks}
        for name, frame in (tables | checks).items():
            files |= {f"{name}.csv": to_csv(frame), f"{name}.parquet": to_parquet(frame)}

    if kind == "run":
        other = None if against is None else opened_run(against)
        content = run_page(opened_run(output), tables["margins"], other, member)
    else:
        content = _CONTENT[kind](tables)
    page = _page(attention.added_to(content), output.manifest, member)
    write_own(folder, files | {PAGE: render(page)})
    return f"{folder}/{PAGE}"


def _page(content: Content, manifest: dict[str, Any], member: str | None) -> dict[str, Any]:
    when = manifest.get("date") or " to ".join(
        manifest[key] for key in ("from", "to") if key in manifest
    )
    title = ", ".join(filter(None, [content.heading, member and f"member {member}", when]))
    release = manifest["versions"]["riskcube"]
    owner, names = pd.factorize(content.accounts["account"])
    return {
        "title": title,
        "subtitle": f"Debts are positive. Computed by riskcube {release} at {manifest['created']}.",
        "headlines": content.headlines,
        "overview": content.overview,
        "accounts": table("Accounts", content.accounts, sums=content.sums),
        "owners": owner.tolist(),
        "details": [content.details.get(name, []) for name in names],
        "dates": content.dates,
    }


def _attention(output: Output) -> Attention:
    manifest = output.manifest
    checks, flagged, unmargined = (
        output.table(name) if f"{name}.parquet" in manifest["outputs"] else None
        for name in ("checks", "flagged_accounts", "unmargined")
    )
    if checks is None:
        return Attention(None, None, None, manifest["warnings"], manifest["substitutions"])
    return Attention(checks, flagged, unmargined, [], [])


def _members_attention(
    output: Output, attention: Attention, tables: dict[str, pd.DataFrame]
) -> Attention:
    """Each check counts the margin that it does in the output's own table."""
    match output.manifest["kind"]:
        case "run":
            run, margins = opened_run(output), tables["margins"]
            accounts = np.array(sorted(set(margins["account"]) - run.unmargined), object)
            return attention.for_member(margins, run.checks(run.holders(accounts), margins))
        case "sweep":
            margins = tables["sweep"].query("kind == 'base'")
        case "stress":
            margins = tables["accounts"]
        case "backtest":
            days = tables["backtest"].sort_values("initial_margin", key=pd.notna, kind="stable")
            margins = days.drop_duplicates(
                days.columns.intersection(["account", "section"]), keep="last"
            )
        case _:  # these give no Initial Margin by account
            margins = next(iter(tables.values())).assign(initial_margin=np.nan)
    return attention.for_member(margins)


def _of_member(tables: dict[str, pd.DataFrame], member: str) -> dict[str, pd.DataFrame]:
    owners = next(iter(tables.values()))
    if "member" not in owners:
        raise InputError("this output does not say which member an account belongs to")
    accounts = owners["account"][owners["member"] == member]
    if accounts.empty or not member:
        raise InputError(
            f"no account belongs to {member!r}; the members are"
            f" {some_of(sorted(set(owners['member']) - {''}))}"
        )
    return {
        name: rows[
            rows["account"].isin(accounts) if "account" in rows else rows["member"] == member
        ]
        for name, rows in tables.items()
        if "account" in rows or "member" in rows
    }


def _check_free(folder: Folder, member: str) -> None:
    """A member's tables must not replace anything, nor go out beside another member's."""
    if set(folder.children()) - {NOTE} and folder.read(".member") != member.encode():
        raise InputError(f"{folder} holds other files; give --out a new folder")
