"""The checks table: a row for each check, subject and date, ranked by the margin it touches."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from riskcube.checks.substitutions import stand_ins
from riskcube.findings import MAX_LISTED, MOST_EVENTS, Cause, Findings, Flag, InputError, Problem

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
_MOST_DATES = 2 * MOST_EVENTS  # a backtest can flag a subject on every day
_FLAGGED = ("check", "subject", "date")

_Key = tuple[str, str, str]  # a check, a subject and a date
_Seen = list[tuple[Flag, str]]  # each flag, and what it touches for that subject


@dataclass(frozen=True)
class CheckRows:
    """The table's first five columns, and which of `causes` each row bears on."""

    columns: dict[str, np.ndarray]
    causes: list[Cause]
    bears_on: sparse.csr_array

    @classmethod
    def of(cls, findings: Findings) -> "CheckRows":
        """A flag on a benchmark also bears on whatever that benchmark stood in for."""
        proxies, events = stand_ins(findings.substitutions), _events(findings.flags)
        keys, reach = sorted(events), defaultdict[_Key, set[Cause]](set)
        for key, seen in events.items():
            gravest = max(flag.severity for flag, _ in seen)
            for flag, name in (each for each in seen if each[0].severity == gravest):
                reach[key].add((flag.scope, "" if flag.scope == "all" else name))
                if flag.scope in ("instrument", "options") and not flag.check.startswith("filled"):
                    reach[key] |= proxies.get(name, set())
        records = [_merged(*key[:2], events[key]) for key in keys]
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
        columns = {name: self.columns[name][warnings[row[order]]] for name in _FLAGGED}
        return pd.DataFrame({"account": accounts[account[order]]} | columns)


def _events(flags: list[Flag]) -> dict[_Key, _Seen]:
    """Past so many dates, a subject's earlier warnings share a row, and so do its earlier notes."""
    by_subject: dict[tuple[str, str, str], _Seen] = defaultdict(list)
    for flag in flags:
        for subject, name in zip(flag.subjects, flag.touches, strict=True):
            by_subject[flag.check, subject, flag.severity].append((flag, name))
    events: dict[_Key, _Seen] = defaultdict(list)
    for (check, subject, _), seen in by_subject.items():
        earliest = sorted({flag.date for flag, _ in seen})[-_MOST_DATES:][0]
        for flag, name in seen:
            events[check, subject, max(flag.date, earliest)].append((flag, name))
    return events


def _merged(check: str, subject: str, seen: _Seen) -> tuple[str, ...]:
    """The gravest comes first, and then the latest."""
    said = sorted({(f.severity, f.date, f.about(subject)) for f, _ in seen}, reverse=True)
    details = list(dict.fromkeys(detail for _, _, detail in said))
    more = [f"And {len(details) - _MOST_DETAILS:,} more"] * (len(details) > _MOST_DETAILS)
    severity, date, _ = said[0]
    return check, severity, subject, date or "NaT", ". ".join(details[:_MOST_DETAILS] + more)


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
