"""The checks and the unmargined accounts on a member's page, as `disclosure` allows them."""

import numpy as np
import pandas as pd

from riskcube.analysis.members import disclosure
from riskcube.checks.table import COLUMNS, CheckRows
from riskcube.columns import labels, lookup
from riskcube.findings import Findings, Flag, Vetted
from riskcube.margin.ranking import checks_tables
from riskcube.margin.statements import statements
from riskcube.margin.unmargined import UNUSABLE, with_unmargined
from riskcube.portfolios.holders import Holders, one_hot
from riskcube.report.attention import Attention
from riskcube.report.pages import Tables
from riskcube.store import upgrading
from riskcube.store.kept import MEMBERS_WARNINGS, kept_flags
from tasks.opened import OpenedRun
from tasks.results import Output, opened_run


def members_attention(output: Output, whole: Attention, tables: Tables, member: str) -> Attention:
    """`whole` is the clearing house's, and `tables` are the member's rows of the output."""
    accounts = pd.unique(labels(next(iter(tables.values()))["account"]))
    unmargined, unusable = None, Findings()
    if whole.unmargined is not None:
        unmargined = disclosure.members_unmargined(whole.unmargined, accounts)
        subjects, touches = unmargined[["subject", "account"]].drop_duplicates().to_numpy().T
        unusable.warn("unusable", subjects, UNUSABLE, scope="account", touches=touches)
    if output.manifest["kind"] == "run":
        found = _of_a_run(opened_run(output), tables["margins"], member, unusable)
        if unmargined is not None:
            found = with_unmargined(found["checks"], found["flagged_accounts"], unmargined)
        found["checks"] = found["checks"].query("accounts > 0")
    else:
        own = _kept_warnings(output, whole)
        flags = [flag for account in accounts for flag in own.get(account, ())]
        found = _recounted([*flags, *unusable.flags], _margins(output.manifest["kind"], tables))
    checks, flagged = found["checks"], found["flagged_accounts"]
    return Attention(checks, flagged, unmargined, [], [], disclosure.WITHHELD)


def _of_a_run(
    run: OpenedRun, margins: pd.DataFrame, member: str, more: Findings
) -> dict[str, pd.DataFrame]:
    """Those of all that is listed, of the member's trades, and of its own files."""
    reference = run.market.reference
    accounts = np.array(sorted(set(margins["account"]) - run.unmargined), object)
    trades, own = run.trades_of(accounts), Vetted()
    statements(run.plan, *trades, own)
    own.flags += [flag for name in accounts for flag in run.flags_by_account.get(name, ())]
    listed = reference.accounts["account"][reference.accounts["member"] == member]
    own.flags += disclosure.flags_on_own_files(run.flags, run.files_of_accounts, labels(listed))
    findings = run.checked_universe.conclude(own, more)
    return checks_tables(findings, Holders.of(*trades, reference), margins, run.market)


def _kept_warnings(output: Output, whole: Attention) -> dict[str, list[Flag]]:
    """By account. Of an earlier release's, only those on its own trades can be told apart."""
    if MEMBERS_WARNINGS in output.manifest["outputs"]:
        return disclosure.by_account(kept_flags(output._published, MEMBERS_WARNINGS))
    if whole.checks is None or whole.flagged is None:
        return {}
    return disclosure.flags_by_account(upgrading.warnings(whole.checks, whole.flagged))


def _margins(kind: str, tables: Tables) -> pd.DataFrame:
    """Each check counts the margin that it does in the output's own table."""
    match kind:
        case "sweep":
            return tables["sweep"].query("kind == 'base'")
        case "stress":
            return tables["accounts"]
        case "backtest":
            days = tables["backtest"].sort_values("initial_margin", key=pd.notna, kind="stable")
            keys = days.columns.intersection(["account", "section"])
            return days.drop_duplicates(keys, keep="last")
    return tables["comparison"].assign(initial_margin=np.nan)  # which has none by account


def _recounted(flags: list[Flag], margins: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Warnings on accounts, with their count and margin in each of the accounts' currencies."""
    own = margins.groupby(["account", "currency"])["initial_margin"].sum(min_count=1).reset_index()
    rows, accounts = CheckRows.of(Findings(flags=flags)), pd.unique(labels(own["account"]))
    touched = one_hot(lookup(accounts, [name for _, name in rows.causes]), len(accounts))
    flagged = rows.flagged(touched, accounts).astype("str")
    groups = flagged.merge(own).groupby(["check", "subject", "currency"])["initial_margin"]
    totals = pd.DataFrame({"accounts": groups.size(), "initial_margin": groups.sum(min_count=1)})
    checks = pd.DataFrame(rows.columns).astype({"check": "str", "subject": "str"})
    checks = checks.merge(totals.reset_index())[COLUMNS]
    checks = checks.sort_values("initial_margin", ascending=False, kind="stable")
    return {"checks": checks, "flagged_accounts": flagged}
