"""What needs attention in any output: its unmargined accounts and its checks."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from riskcube.findings import some_of
from riskcube.report.blocks import Block, counted, heading, headline, notes, table, tables_by
from riskcube.report.pages import Content

ATTENTION = "What needs attention"
PER_PAGE = 5
MOST_NAMED = 10
_KEYS = ["check", "subject"]


@dataclass(frozen=True)
class Attention:
    """Tables as the output has them, or None where it has not."""

    checks: pd.DataFrame | None
    flagged: pd.DataFrame | None  # each warning with each account that it touches
    unmargined: pd.DataFrame | None
    warnings: list[str]  # the manifest's, for an output from before the checks table
    substitutions: list[dict[str, Any]]  # likewise
    withheld: str = ""  # what a member's page says of the checks that it lacks

    def added_to(self, content: Content) -> Content:
        """The page with this after its overview, among its headlines, and beside each account."""
        accounts, details = content.accounts, dict(content.details)
        left_out = self._left_out()
        blocks = [heading(ATTENTION), *self._unmargined_blocks(left_out), *self._check_blocks()]
        if self.flagged is not None and len(self.flagged):
            counts = self.flagged["account"].value_counts()
            accounts = accounts.assign(
                warnings=counts.reindex(accounts["account"], fill_value=0).to_numpy()
            )
            for name, block in self._warnings_by_account().items():
                details[name] = [block, *details.get(name, [])]
        if len(left_out):
            status = "some days unmargined" if "days" in left_out else "unmargined"
            missing = accounts["account"].isin(left_out["account"])
            accounts = accounts.copy()
            accounts.insert(1, "status", missing.map({True: status, False: ""}))
            why = left_out.drop(columns=["account", "member"])
            causes = tables_by(left_out["account"], "Not margined", why, wide=True, alarm=True)
            details |= {name: [block, *details.get(name, [])] for name, block in causes.items()}
        return content._replace(
            headlines=[*content.headlines, *self._headlines(left_out)],
            overview=[*content.overview, *blocks, *content.attention],
            accounts=accounts,
            details=details,
        )

    def _left_out(self) -> pd.DataFrame:
        """By account and cause. A backtest has a row for each day as well."""
        if self.unmargined is None:
            return pd.DataFrame({"account": []})
        if "date" not in self.unmargined:
            return self.unmargined[["account", "member", "subject", "cause"]]
        groups = self.unmargined.groupby(["account", "member", "subject"], dropna=False)
        return groups.agg(
            days=("date", "nunique"), first=("date", "min"), cause=("cause", "first")
        ).reset_index()

    def _of_severity(self, severity: str) -> pd.DataFrame:
        if self.checks is None:
            return pd.DataFrame(columns=_KEYS)
        rows = self.checks[self.checks["severity"] == severity]
        columns = ["check", "subject", "date", "detail", "accounts", "initial_margin", "currency"]
        if (rows["currency"].fillna("") == "").all():  # MARS, which has neither
            return rows[columns[:-1]].rename(columns={"initial_margin": "total_margin"})
        return rows[columns]

    def _headlines(self, left_out: pd.DataFrame) -> list[Block]:
        warnings = len(self._of_severity("warning")) + len(self.warnings)
        remarks = []
        if self.flagged is not None and warnings:
            touched = {*self.flagged["account"], *left_out["account"]}
            remarks.append(f"touching {counted(len(touched), 'account')}")
        if handled := len(self._of_severity("note")):
            remarks.append(f"and {counted(handled, 'note')} on what was handled")
        found = [
            headline("Warnings", f"{warnings:,}", *remarks, under=ATTENTION, alarm=warnings > 0)
        ]
        if count := left_out["account"].nunique():
            remark = "on some days" if "days" in left_out else "in no total on this page"
            label = "Unmargined accounts"
            found.insert(0, headline(label, f"{count:,}", remark, under=ATTENTION, alarm=True))
        return found

    def _unmargined_blocks(self, left_out: pd.DataFrame) -> list[Block]:
        if left_out.empty:
            return []
        title = f"Not margined: {counted(left_out['account'].nunique(), 'account')}"
        note = "Their margin is unknown, not 0. Correct the input, or add an override, and rerun."
        return [table(title, left_out, wide=True, alarm=True, note=note, per_page=PER_PAGE)]

    def _check_blocks(self) -> list[Block]:
        blocks, listed = [], partial(table, wide=True, per_page=PER_PAGE)
        warnings, handled = self._of_severity("warning"), self._of_severity("note")
        if len(warnings):
            title = "Warnings: a figure may be wrong"
            blocks.append(listed(title, warnings, alarm=True, note=_tally(warnings)))
        if self.warnings:
            blocks.append(notes("Data warnings", self.warnings, wide=True, alarm=True))
        if not blocks:
            none = "None is shown here." if self.withheld else "No check gave a warning."
            blocks.append(notes("Warnings", [none], wide=True))
        if len(handled):
            blocks.append(listed("Notes: what was handled", handled, note=_tally(handled)))
        if self.substitutions:
            rows = pd.DataFrame(self.substitutions)[["what", "subject", "source", "count"]]
            rows = rows.sort_values("count", ascending=False, kind="stable")
            title = f"Missing values substituted: {rows['count'].sum():,}"
            blocks.append(listed(title, rows.rename(columns={"count": "days"})))
        if self.withheld:
            blocks.append(notes("Not shown", [self.withheld], wide=True))
        return blocks

    def _warnings_by_account(self) -> dict[str, Block]:
        assert self.checks is not None
        assert self.flagged is not None
        ranked = self.checks.drop_duplicates(_KEYS)[_KEYS].merge(self.flagged)
        subjects: dict[str, dict[str, list[str]]] = {}
        for account, check, subject in ranked[["account", *_KEYS]].to_numpy():
            subjects.setdefault(account, {}).setdefault(check, []).append(subject)
        return {
            account: notes(
                f"{counted(sum(map(len, by_check.values())), 'warning')} on this account",
                [
                    f"{check}: {some_of(list(dict.fromkeys(names)), MOST_NAMED)}"
                    for check, names in by_check.items()
                ],
                wide=True,
                alarm=True,
            )
            for account, by_check in subjects.items()
        }


def _tally(checks: pd.DataFrame) -> str:
    """So that many rows of one check do not bury another."""
    counts = ", ".join(
        f"{name} ({count:,})" for name, count in checks["check"].value_counts().items()
    )
    return f"Ranked by the whole margin of the accounts that each row touches. In all: {counts}."
