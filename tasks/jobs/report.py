"""One self-contained HTML page on an output folder."""

from contextlib import nullcontext
from typing import Any
from urllib.parse import quote

import pandas as pd

from riskcube.analysis.members import disclosure
from riskcube.findings import InputError, Substitution, some_of
from riskcube.report.attention import Attention
from riskcube.report.backtest import backtest_content
from riskcube.report.blocks import render, table
from riskcube.report.mars import comparison_content, mars_content
from riskcube.report.pages import Content
from riskcube.report.stress import stress_content
from riskcube.report.sweep import sweep_content
from riskcube.report.tables import to_csv, to_parquet
from riskcube.store.folder import DamageError, Folder, Location
from riskcube.store.ownership import NOTE, write_own
from tasks.jobs.members_attention import members_attention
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

    A run's page shows what changed since the run `against`. If the output is replaced meanwhile,
    nothing is written into its successor.
    """
    output = as_output(output)
    kind = output.manifest["kind"]
    if kind not in _TABLES:
        raise InputError(
            f"there is no report on a {kind} output; there is on: {', '.join(_TABLES)}"
        )
    if against is not None and kind != "run":
        raise InputError(f"--against compares two runs, and {output.location} is a {kind} output")
    whole = Folder.at(output)
    folder = whole if out is None else Folder.at(out)
    if member is not None and out is None:
        folder = folder / "members" / quote(member, safe="").replace(".", "%2E")
    other = None if against is None else as_output(against)
    try:
        files = _files(output, other, member)
    except DamageError:
        for read in filter(None, (output, other)):
            read._published.require_unchanged()
        raise
    inside = f"{folder}/".startswith(f"{whole}/")
    with output._published.locked() if inside else nullcontext(lambda: None) as confirm:
        if member is not None:
            _check_free(folder, member)
        write_own(folder, files, confirm)
    return f"{folder}/{PAGE}"


def _files(output: Output, against: Output | None, member: str | None) -> dict[str, bytes]:
    """The page; and with a member's, its tables."""
    kind, files = output.manifest["kind"], {}
    tables = {
        name: output.table(name)
        for name in _TABLES[kind]
        if name not in _ONLY_IF_ASKED_FOR or f"{name}.parquet" in output.manifest["outputs"]
    }
    attention, substitutions = (
        _attention(output),
        Substitution.from_records(output.manifest["substitutions"]),
    )
    if member is not None:
        _require_member(tables.get("contributions", next(iter(tables.values()))), member)
        tables = disclosure.members_tables(kind, tables, member)
        attention, substitutions = members_attention(output, attention, tables, member)
        files[".member"] = member.encode()
        checks = {} if attention.checks is None else {"checks": attention.checks}
        for name, frame in (tables | checks).items():
            files |= {f"{name}.csv": to_csv(frame), f"{name}.parquet": to_parquet(frame)}

    if kind == "run":
        other = None if against is None else opened_run(against)
        content = run_page(opened_run(output), tables["margins"], substitutions, other, member)
    else:
        content = _CONTENT[kind](tables)
    return files | {PAGE: render(_page(attention.added_to(content), output.manifest, member))}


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


def _require_member(owners: pd.DataFrame, member: str) -> None:
    if "member" not in owners:
        raise InputError("this output does not say which member an account belongs to")
    if member not in (members := set(owners["member"].dropna()) - {""}):
        raise InputError(
            f"no account belongs to {member!r} among those that this output margined; their members"
            f" are {some_of(sorted(members))}"
        )


def _check_free(folder: Folder, member: str) -> None:
    """A member's tables must not replace anything, nor go out beside another member's."""
    if set(folder.children()) - {NOTE} and folder.read(".member") != member.encode():
        raise InputError(f"{folder} holds other files; give --out a new folder")
