"""Filling missing returns from one fallback after another (section 4, ruling 2)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from riskcube.findings import Cause, Findings, some_of


@dataclass
class Gaps:
    """Returns by day and factor, being filled in place. Every fill goes on record."""

    returns: np.ndarray
    dates: np.ndarray
    what: str
    subjects: np.ndarray
    findings: Findings

    def fill(
        self, sources: np.ndarray, fetch: Callable[[np.ndarray], np.ndarray], label: str
    ) -> None:
        """Fill from each factor's source, if it names one. `fetch(columns)` gives their returns."""
        columns = np.flatnonzero(np.isnan(self.returns).any(axis=0) & (sources != ""))
        if not len(columns):
            return
        offered, known = fetch(columns), self.returns[:, columns]
        taken = np.isnan(known) & ~np.isnan(offered)
        self.returns[:, columns] = np.where(taken, offered, known)
        for column, days in zip(columns, taken.T, strict=True):
            source = label.replace("{}", sources[column])
            self.findings.substitute(self.what, self.subjects[column], source, self.dates[days])

    def refuse_the_rest(self, file: str, advice: str, causes: Sequence[Cause]) -> None:
        missing = np.isnan(self.returns)
        for column in np.flatnonzero(missing.any(axis=0)):
            days = some_of(self.dates[missing[:, column]], 3)
            message = f"{self.subjects[column]} has no {self.what} on {days}; {advice}"
            self.findings.error(message, file, cause=causes[int(column)])
