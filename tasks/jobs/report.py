"""One self-contained HTML page on an output folder."""

from typing import Any
from urllib.parse import quote

import numpy as np
import pandas as pd

from riskcube.findings import Findings, InputError, some_of
from riskcube.margin.plan import rates_to_home
from riskcube.report import pages
from riskcube.report.blocks import render, table
from riskcube.report.distributions import portfolio_blocks
from riskcube.report.tables import to_csv, to_parquet
from riskcube.store.folder import Folder, Location
from riskcube.store.ownership import NOTE, write_own
from tasks.results import Output, as_output, opened_run

PAGE = "report.html"
# For each kind of output: its tables, of which the first says whose each account is.
_TABLES = {
    "run": ("margins", "portfolios", "positions", "bond_trades"),
    "sweep": ("sweep", "worst", "variants"),
    "backtest": ("summary", "backtest", "breaches"),
    "compare": ("comparison", "mars/product_groups"),
    "mars": ("margins", "product_groups"),
}
_CONTENT = {
    "sweep": pages.sweep_content,
    "backtest": pages.backtest_content,
    "compare": pages.comparison_content,
    "mars": pages.mars_content,
}


def report(
    output: Output | Location, *, member: str | None = None, out: Location | None = None
) -> str:
    """Write the page, and return where it is. A `member`'s page comes with that member's tables."""
    output = as_output(output)
    manifest, kind = output.manifest, output.manifest["kind"]
    if kind not in _TABLES:
        raise InputError(
            f"there is no report on a {kind} output; there is on: {', '.join(_TABLES)}"
        )
    tables = {name: output.table(name) for name in _TABLES[kind]}
    folder = Folder.at(output if out is None else out)
    warnings, substitutions = manifest["warnings"], manifest["substitutions"]
    if member is not None:
        tables = _of_member(tables, member)
        if out is None:
            folder = folder / "members" / quote(member, safe="").replace(".", "%2E")
        _check_free(folder, member)
        # Warnings and substitutions can name other members' accounts and holdings.
        warnings = ["The clearing house's own report has the warnings on its data."] * bool(
            warnings
        )
        accounts = tables[_TABLES[kind][0]]["account"].unique()
        substitutions = (
            opened_run(output).substitutions(np.asarray(accounts, object)) if kind == "run" else []
        )

    content = _run_content(output, tables) if kind == "run" else _CONTENT[kind](tables)
    when = manifest.get("date") or " to ".join(
        manifest[key] for key in ("from", "to") if key in manifest
    )
    release = manifest["versions"]["riskcube"]
    page = {
        "title": ", ".join(
            part for part in (content.heading, member and f"member {member}", when) if part
        ),
        "subtitle": f"Debts are positive. Computed by riskcube {release} at {manifest['created']}.",
        "overview": content.overview + pages.data_notes(warnings, substitutions),
        "accounts": table("Accounts", content.accounts),
        "details": [content.details[name] for name in content.accounts["account"]],
        "dates": content.dates,
    }
    files = {}
    if member is not None:
        files[".member"] = member.encode()
        for name, frame in tables.items():
            files |= {f"{name}.csv": to_csv(frame), f"{name}.parquet": to_parquet(frame)}
    write_own(folder, files | {PAGE: render(page)})
    return f"{folder}/{PAGE}"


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
        name: rows[rows["account"].isin(accounts)]
        for name, rows in tables.items()
        if "account" in rows
    }


def _check_free(folder: Folder, member: str) -> None:
    """A member's tables must not replace anything, nor go out beside another member's."""
    if set(folder.children()) - {NOTE} and folder.read(".member") != member.encode():
        raise InputError(f"{folder} holds other files; give --out a new folder")


def _run_content(output: Output, tables: dict[str, pd.DataFrame]) -> pages.Content:
    run, margins = opened_run(output), tables["margins"]
    accounts = np.asarray(margins["account"].unique(), object)
    risk: dict[str, list[dict[str, Any]]] = {}
    for section, book in run.books_of(accounts[~np.isin(accounts, list(run.unmargined))]).items():
        names, losses = book.portfolio_labels(), run.losses(section, book)
        if section != "equity":
            names["portfolio"] = names["portfolio"] + f" ({section.replace('_', ' ')})"
        shares = run.contributions(section, book, losses)
        for account, blocks in portfolio_blocks(
            names, losses, run.tails(section), run.dates(section), shares
        ).items():
            risk.setdefault(account, []).extend(blocks)
    currencies = np.asarray(margins["currency"].unique(), object)
    rates = np.nan_to_num(rates_to_home(run.market, currencies, Findings()), nan=1.0)
    return pages.run_content(tables, risk, dict(zip(currencies, rates, strict=True)))
