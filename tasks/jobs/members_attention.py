"""The checks and the unmargined accounts on a member's page, as `disclosure` allows them."""

import numpy as np
import pandas as pd

from riskcube.analysis.backtest.replay import past_books
from riskcube.analysis.members import disclosure, own_checks
from riskcube.checks.table import CheckRows
from riskcube.columns import days_of, labels, lookup, one_hot
from riskcube.findings import Findings, Substitution, Vetted
from riskcube.margin.ranking import checks_tables
from riskcube.margin.unmargined import UNUSABLE, with_unmargined
from riskcube.market.view import Market
from riskcube.portfolios.accounts import Accounts
from riskcube.portfolios.bond_trades import read_book
from riskcube.portfolios.holders import Holders
from riskcube.report.attention import Attention
from riskcube.report.pages import Tables
from riskcube.store import upgrading
from tasks.kept import KeptInput
from tasks.results import Output, opened_run

_UNCHECKED = (
    " So are all those on market data, since an earlier release made this output and kept no input."
)


def members_attention(
    output: Output, whole: Attention, tables: Tables, member: str
) -> tuple[Attention, list[Substitution]]:
    """`whole` is the clearing house's, and `tables` are the member's rows of the output."""
    accounts, kind = (
        pd.unique(labels(next(iter(tables.values()))["account"])),
        output.manifest["kind"],
    )
    unmargined, findings, margins = None, Vetted(), _margins(kind, tables)
    if whole.unmargined is not None:
        unmargined = disclosure.members_unmargined(whole.unmargined, accounts)
        subjects, touches = unmargined[["subject", "account"]].drop_duplicates().to_numpy().T
        findings.warn("unusable", subjects, UNUSABLE, scope="account", touches=touches)
    if "history" in output.manifest:
        kept = opened_run(output) if kind == "run" else KeptInput(output._published)
        market, holders = _check_afresh(output, kept, member, accounts, findings)
        found = checks_tables(
            findings, holders, margins, market, kept.listing, _homes(tables, kept)
        )
    else:
        found = _of_own_trades(whole, accounts, findings)
    if unmargined is not None:
        found = with_unmargined(found["checks"], found["flagged_accounts"], unmargined)
    checks, flagged = found["checks"].query("accounts > 0"), found["flagged_accounts"]
    withheld = disclosure.WITHHELD + _UNCHECKED * ("history" not in output.manifest)
    attention = Attention(checks, flagged, unmargined, [], [], withheld)
    return attention, Substitution.merged(findings.substitutions)


def _check_afresh(
    output: Output, kept: KeptInput, member: str, accounts: np.ndarray, findings: Findings
) -> tuple[Market, Holders]:
    """The job's checks on the member's trades alone, and those of its flags that may pass."""
    market, manifest = kept.public_market, output.manifest
    findings.flags += kept.public_flags
    owners = market.reference.accounts
    listed = labels(owners["account"][owners["member"] == member])
    own = dict.fromkeys([*accounts, *listed])  # one that holds nothing today may owe all the same
    findings.flags += [flag for name in own for flag in kept.flags_by_account.get(name, ())]
    findings.flags += disclosure.flags_on_own_files(kept.flags, kept.files_of_accounts, listed)
    if manifest["kind"] == "backtest":
        margined = _margined_by_day(output, accounts)
        books = past_books(*kept.every_trade, market, min(margined), Vetted())
        trades = own_checks.of_backtest(market, books, margined, findings)
    else:
        positions, bonds = [
            table[table["account"].isin(accounts)] for table in (kept.positions, kept.bond_trades)
        ]
        trades = read_book(positions, bonds, kept.listing, findings)
        swept = output.table("variants") if manifest["kind"] == "sweep" else None
        trades = own_checks.of_day(manifest, swept, market, kept.listing, trades, findings)
    return market, Holders.of(trades, kept.listing)


def _margined_by_day(output: Output, accounts: np.ndarray) -> dict[np.datetime64, np.ndarray]:
    """Which of these a backtest did not leave out, on each of its days."""
    rows = output.table("backtest")
    days, left_out = days_of(rows["date"]), rows["initial_margin"].isna().to_numpy()
    names, days_out = labels(rows["account"])[left_out], days[left_out]
    return {day: np.setdiff1d(accounts, names[days_out == day]) for day in np.unique(days)}


def _homes(tables: Tables, kept: KeptInput) -> list[str]:
    """A sweep may vary the clearing currency, which is that of an account with none of its own."""
    if "sweep" not in tables:
        return []
    rows = tables["sweep"]
    following = Accounts.named(labels(rows["account"]), kept.market.reference, "").currency == ""
    return sorted({kept.home, *rows["currency"][following]})


def _of_own_trades(
    whole: Attention, accounts: np.ndarray, findings: Findings
) -> dict[str, pd.DataFrame]:
    """An earlier release's output keeps no input, so only these warnings can be told apart."""
    if whole.checks is not None and whole.flagged is not None:
        by_account = disclosure.flags_by_account(upgrading.warnings(whole.checks, whole.flagged))
        findings.flags += [flag for account in accounts for flag in by_account.get(account, ())]
    rows = CheckRows.of(findings)
    touched = one_hot(lookup(accounts, [name for _, name in rows.causes]), len(accounts))
    checks = rows.table(touched, np.full(len(accounts), np.nan), "")
    return {"checks": checks, "flagged_accounts": rows.flagged(touched, accounts)}


def _margins(kind: str, tables: Tables) -> pd.DataFrame | None:
    """Each check counts the margin that it does in the output's own table."""
    if kind == "backtest":
        days = tables["backtest"].dropna(subset="initial_margin")
        return days.drop_duplicates(days.columns.intersection(["account", "section"]), keep="last")
    if kind == "sweep":
        return tables["sweep"].query("kind == 'base'")
    return tables.get("margins", tables.get("accounts"))
