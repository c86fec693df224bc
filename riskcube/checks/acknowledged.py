"""Warnings that the risk desk has looked into. Each becomes a note that gives the reason."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from riskcube.columns import days_of, labels
from riskcube.findings import Findings, Flag

_NEVER = ("unusable",)  # accounts were left out, whatever the reason
_Key = tuple[str, str, str]  # a check, a subject, and a date or ""


def with_acknowledged(findings: Findings, table: pd.DataFrame) -> Findings:
    """The flags that are kept with an output are those from before this, and have no reasons."""
    if table.empty:
        return findings
    reasons = _reasons(table)
    return replace(
        findings, flags=[part for flag in findings.flags for part in _parted(flag, reasons)]
    )


def _reasons(table: pd.DataFrame) -> dict[_Key, str]:
    """A draft puts an apostrophe before a subject that a spreadsheet would run."""
    dates = days_of(table["date"])
    days = np.where(np.isnat(dates), "", dates.astype(str))
    cells = labels(table["check"]), labels(table["subject"]), days, labels(table["reason"])
    return {
        (check, spelling, day): reason
        for check, subject, day, reason in zip(*cells, strict=True)
        for spelling in (subject, subject.removeprefix("'"))
    }


def _parted(flag: Flag, reasons: dict[_Key, str]) -> Iterator[Flag]:
    """The flag, cut by its subjects' reasons."""
    if flag.severity != "warning" or flag.check in _NEVER:
        yield flag
        return
    by_reason = defaultdict(list)
    for subject, touched in zip(flag.subjects, flag.touches, strict=True):
        by_reason[reasons.get((flag.check, subject.strip(), flag.date))].append((subject, touched))
    for reason, pairs in by_reason.items():
        subjects, touches = zip(*pairs, strict=True)
        part = replace(flag, subjects=subjects, touches=touches)
        yield replace(part, severity="note", listed=False, reason=reason) if reason else part


def draft(flags: Iterable[Flag]) -> pd.DataFrame:
    """The warnings, as rows of `acknowledged` that still need their reasons."""
    rows = [
        (flag.check, subject, flag.date, "", flag.about(subject))
        for flag in flags
        if flag.severity == "warning" and flag.check not in _NEVER
        for subject in flag.subjects
    ]
    columns = ["check", "subject", "date", "reason", "detail"]
    return pd.DataFrame(sorted(rows), columns=columns, dtype="str").drop_duplicates(columns[:3])
