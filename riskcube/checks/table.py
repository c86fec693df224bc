"""The checks table: one row for each check and subject, ranked by the margin that it touches."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from riskcube.checks.substitutions import stand_ins
from riskcube.findings import MAX_LISTED, Cause, Findings, InputError, Problem

COLUMNS = [
    "check",
    "severity",
    "subject",
    "date",
    "detail",
    "accounts",
    "initial_margin",
    "currency",
]
_MOST_DETAILS = 2


@dataclass(frozen=True)
class CheckRows:
    """The table's first five columns, and which of `causes` each row bears on."""

    columns: dict[str, np.ndarray]
    causes: list[Cause]
    bears_on: sparse.csr_array

    @classmethod
    def of(cls, findings: Findings) -> "CheckRows":
        """A flag on a benchmark also bears on whatever that benchmark stood in for."""
        seen: dict[tuple[str, str], set[tuple[str, str, str]]] = defaultdict(set)
        reach: dict[tuple[str, str], set[Cause]] = defaultdict(set)
        proxies = stand_ins(findings.substitutions)
        for flag in findings.flags:
            for subject, name in zip(flag.subjects, flag.touches, strict=True):
                seen[flag.check, subject].add((flag.severity, flag.date, flag.about(subject)))
                reach[flag.check, subject].add((flag.scope, "" if flag.scope == "all" else name))
                if flag.scope in ("instrument", "options") and not flag.check.startswith("filled"):
                    reach[flag.check, subject] |= proxies.get(name, set())
        keys = sorted(seen)
        records = [_merged(*key, sorted(seen[key], reverse=True)) for key in keys]
        cells = np.array(records, object).reshape(-1, 5).T
        columns = dict(zip(COLUMNS, cells, strict=False))
        columns["date"] = columns["date"].astype("datetime64[D]")
        causes = sorted(set().union(*reach.values()))
        place = {cause: number for number, cause in enumerate(causes)}
        pairs = [(row, place[cause]) for row, key in enumerate(keys) for cause in reach[key]]
        rows, numbers = np.array(pairs, int).reshape(-1, 2).T
        entries = (np.ones(len(rows), bool), (rows, numbers))
        return cls(columns, causes, sparse.csr_array(entries, shape=(len(keys), len(causes))))

    def table(
        self,
        touched: sparse.csr_array,
        margin: np.ndarray,
        currency: str,
        *,
        held_only: bool = False,
    ) -> pd.DataFrame:
        """`touched` is by cause and account, and `margin` is each account's in `currency`."""
        touches = self.bears_on @ touched
        accounts, total = np.diff(touches.indptr).astype(np.int64), touches @ margin
        order = np.lexsort(
            (self.columns["severity"] != "warning", -accounts, -np.nan_to_num(total))
        )
        order = order[accounts[order] > 0] if held_only else order
        columns = self.columns | {"accounts": accounts, "initial_margin": total}
        columns["currency"] = np.full(len(total), currency, object)
        return pd.DataFrame({name: values[order] for name, values in columns.items()})

    def flagged(self, touched: sparse.csr_array, accounts: np.ndarray) -> pd.DataFrame:
        """Each warning with each account that it touches."""
        warnings = np.flatnonzero(self.columns["severity"] == "warning")
        row, account = (self.bears_on[warnings] @ touched).nonzero()
        order = np.lexsort((row, account))
        columns = {name: self.columns[name][warnings[row[order]]] for name in ("check", "subject")}
        return pd.DataFrame({"account": accounts[account[order]]} | columns)


def _merged(check: str, subject: str, seen: list[tuple[str, str, str]]) -> tuple[str, ...]:
    """`seen` has the gravest first, and then the latest."""
    details = list(dict.fromkeys(detail for _, _, detail in seen))
    more = [f"And {len(details) - _MOST_DETAILS:,} more"] * (len(details) > _MOST_DETAILS)
    return (
        check,
        seen[0][0],
        subject,
        seen[0][1] or "NaT",
        ". ".join(details[:_MOST_DETAILS] + more),
    )


def refuse_warnings(checks: pd.DataFrame) -> None:
    """What --strict does."""
    warnings = checks[checks["severity"] == "warning"]
    if len(warnings):
        first = warnings.head(MAX_LISTED).itertuples()
        problems = [Problem(f"{row.detail} ({row.check}, refused by --strict)") for row in first]
        raise InputError(problems, len(warnings))


def as_records(checks: pd.DataFrame) -> list[dict[str, Any]]:
    """The rows as plain values that JSON can hold."""
    columns = {name: cells.tolist() for name, cells in checks.items()}
    columns["date"] = [None if pd.isna(day) else str(day)[:10] for day in columns["date"]]
    columns["initial_margin"] = [None if pd.isna(x) else x for x in columns["initial_margin"]]
    return [dict(zip(COLUMNS, row, strict=True)) for row in zip(*columns.values(), strict=True)]
