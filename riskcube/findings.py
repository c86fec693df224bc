"""What checking the input turns up: problems, warnings and substitutions of missing data."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from itertools import groupby
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd

MAX_LISTED = 50
NEAREST_QUOTE = "the nearest quoted option"


@dataclass(frozen=True)
class Problem:
    """One fault in the input. `row` counts as a spreadsheet does: the first line is row 1."""

    message: str
    file: str | None = None
    row: int | None = None
    column: str | None = None

    def __str__(self) -> str:
        place = [self.file, self.row and f"row {self.row}", self.column and f"column {self.column}"]
        where = ", ".join(part for part in place if part)
        return f"{where}: {self.message}" if where else self.message


class InputError(Exception):
    """Bad input or usage. `problems` holds the first 50, and `count` says how many there are."""

    def __init__(self, problems: str | Sequence[Problem], count: int | None = None) -> None:
        self.problems = (Problem(problems),) if isinstance(problems, str) else tuple(problems)
        self.count = count or len(self.problems)
        super().__init__(self.problems, self.count)

    def __str__(self) -> str:
        if self.count == 1:
            return str(self.problems[0])
        shown = f" (the first {len(self.problems)})" if self.count > len(self.problems) else ""
        lines = [f"{self.count:,} problems in the input{shown}:"]
        return "\n".join(lines + [f"  {problem}" for problem in self.problems])


class MissingReturnsError(InputError):
    """Among the problems are returns that no fallback supplies. They end on `days` (ISO text)."""

    days: frozenset[str] = frozenset()


@dataclass(frozen=True, order=True)
class Substitution:
    """Missing `what` of `subject` was replaced by `source` on `count` days.

    Each of `dates` is a day, or a run of weekdays written "2020-01-02/2020-01-09".
    """

    what: str
    subject: str
    source: str
    count: int
    dates: tuple[str, ...]

    @classmethod
    def on(cls, what: str, subject: str, source: str, days: np.ndarray) -> Substitution:
        import numpy as np  # not above: `riskcube --help` imports this module

        weekday = np.is_busday(days)
        joined = (np.busday_count(days[:-1], days[1:]) == 1) & weekday[:-1] & weekday[1:]
        runs = np.split(days, np.flatnonzero(~joined) + 1)
        dates = tuple(f"{run[0]}/{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
        return cls(what, subject, source, len(days), dates)

    @classmethod
    def merged(cls, substitutions: Iterable[Substitution]) -> list[Substitution]:
        """In order, with one entry for each thing and source, in which no day counts twice."""
        import numpy as np

        def days(span: str) -> np.ndarray:
            every = np.arange(np.datetime64(span[:10]), np.datetime64(span[-10:]) + 1)
            return every[np.is_busday(every) | (len(every) == 1)]

        result = []
        for key, group in groupby(
            sorted(set(substitutions)), lambda s: (s.what, s.subject, s.source)
        ):
            first, *more = group
            if more:
                spans = {span for one in (first, *more) for span in one.dates}
                first = cls.on(*key, np.unique(np.concatenate([days(span) for span in spans])))
            result.append(first)
        return result


@dataclass
class Findings:
    """Collects everything, so that a user hears of all problems at once."""

    problems: list[Problem] = field(default_factory=list)
    count: int = 0
    warnings: list[str] = field(default_factory=list)
    substitutions: list[Substitution] = field(default_factory=list)
    missing_returns: list[str] = field(default_factory=list)  # the days on which they end

    def error(
        self,
        message: str,
        file: str | None = None,
        row: int | None = None,
        column: str | None = None,
    ) -> None:
        """Record a problem. A listed cell is reported once, for its first fault."""
        problem = Problem(message, file, row, column)
        for known in self.problems:
            same_cell = (known.file, known.row, known.column) == (file, row, column)
            if known == problem or (row and column and same_cell):
                return
        self.count += 1
        if len(self.problems) < MAX_LISTED:
            self.problems.append(problem)

    def reject(self, rows: pd.DataFrame, column: str | None, message: str) -> None:
        """Record a problem for each of `rows`, which carry the reader's `file` and `row`.

        `message` is a format string over the row's columns: "unknown instrument {instrument!r}".
        Never build it from users' text: put that text in a column with `assign`.
        """
        if rows.empty:
            return
        for record in rows.head(MAX_LISTED).to_dict("records"):
            cells = {str(name): _plain(value) for name, value in record.items()}
            self.error(message.format(**cells), cells["file"], int(cells["row"]), column)
        self.count += max(len(rows) - MAX_LISTED, 0)

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)

    def substitute(self, what: str, subject: str, source: str, days: np.ndarray) -> None:
        """Record a substitution on `days`, which are in order, if there are any."""
        if len(days):
            self.substitutions.append(Substitution.on(what, subject, source, days))

    def extend(self, *others: Findings) -> None:
        for other in others:
            for problem in other.problems:
                self.error(problem.message, problem.file, problem.row, problem.column)
            self.count += other.count - len(other.problems)
            self.missing_returns += other.missing_returns
        everyone = (self, *others)
        self.warnings = list(dict.fromkeys(text for each in everyone for text in each.warnings))
        self.substitutions = [one for each in everyone for one in each.substitutions]

    def summary(self) -> dict[str, Any]:
        """The warnings and the substitutions, as a manifest lists them."""
        substitutions = Substitution.merged(self.substitutions)
        if borrowed := [one.subject for one in substitutions if one.source == NEAREST_QUOTE]:
            self.warn(
                f"no quote, and no close that implies a volatility, for {some_of(borrowed)}:"
                f" that of {NEAREST_QUOTE} was used"
            )
        return {"warnings": self.warnings, "substitutions": [vars(one) for one in substitutions]}

    def raise_problems(self) -> None:
        if self.missing_returns and self.count:
            error = MissingReturnsError(self.problems, self.count)
            error.days = frozenset(self.missing_returns)
            raise error
        if self.count:
            raise InputError(self.problems, self.count)


def _plain(value: Any) -> Any:
    """A cell as a message should show it: a date without its midnight."""
    return str(value)[:10] if isinstance(value, datetime) else value


def some_of(items: Sequence[Any] | np.ndarray, most: int = 5) -> str:
    """A list for a message: its first few, and how many more."""
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + more
