"""What checking the input turns up: problems, flags and substitutions of missing data."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from datetime import datetime
from difflib import get_close_matches
from itertools import groupby
from typing import TYPE_CHECKING, Any, Literal

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd

MAX_LISTED = 50
MOST_EVENTS = 10  # of one check and subject that each have a row; the earlier ones share one
NEAREST_QUOTE = "the nearest quoted option"

# Whose margin a finding touches: the holders of an instrument or of what is written on it, of the
# options on an underlying, of what is priced on a curve, or of what is converted by a pair
# ("USD/EUR"); or one account; or everyone.
Scope = Literal["instrument", "options", "curve", "pair", "account", "all"]
Cause = tuple[Scope, str]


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

    # Where every problem lies with some instrument, curve or account: a message for each of them.
    unusable: Mapping[Cause, str] | None = None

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


@contextmanager
def in_context(when: str) -> Iterator[None]:
    """Begin each problem that the block raises with these words."""
    try:
        yield
    except InputError as error:
        problems = [replace(each, message=f"{when}: {each.message}") for each in error.problems]
        explained = InputError(problems, error.count)
        explained.unusable = error.unusable
        raise explained from error


class StorageError(Exception):
    """The disk or the object store failed."""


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
    def from_records(cls, records: Iterable[dict[str, Any]]) -> list[Substitution]:
        """As a manifest or a receipt lists them."""
        return [replace(cls(**record), dates=tuple(record["dates"])) for record in records]

    @classmethod
    def on(cls, what: str, subject: str, source: str, days: np.ndarray) -> Substitution:
        import numpy as np  # not above: `riskcube --help` imports this module

        weekday = np.is_busday(days)
        joined = (np.busday_count(days[:-1], days[1:]) == 1) & weekday[:-1] & weekday[1:]
        runs = np.split(days, np.flatnonzero(~joined) + 1)
        dates = tuple(f"{run[0]}/{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
        return cls(what, subject, source, len(days), dates)

    def days(self) -> np.ndarray:
        import numpy as np

        first, last = (
            np.array([span[part] for span in self.dates], "datetime64[D]")
            for part in (slice(10), slice(-10, None))
        )
        length = (last - first).astype(int) + 1
        within = np.arange(length.sum()) - np.repeat(np.cumsum(length) - length, length)
        every = np.repeat(first, length) + within.astype("timedelta64[D]")
        return np.asarray(every[np.is_busday(every) | np.repeat(length == 1, length)])

    @classmethod
    def merged(cls, substitutions: Iterable[Substitution]) -> list[Substitution]:
        """In order, with one entry for each thing and source, in which no day counts twice."""
        import numpy as np

        result = []
        for key, group in groupby(
            sorted(set(substitutions)), lambda s: (s.what, s.subject, s.source)
        ):
            first, *more = group
            if more:
                first = cls.on(*key, np.unique(np.concatenate([s.days() for s in (first, *more)])))
            result.append(first)
        return result


@dataclass(frozen=True, order=True)
class Flag:
    """What one check saw. Each of `subjects` gets a row of the checks table.

    `{}` in `text` stands for the subject. `touches` names, for each subject, the thing of `scope`
    whose holders it bears on. `source` and `file` say what was being examined, where that decides
    who may see it: a table and its file, or a section.
    """

    check: str
    severity: str
    text: str
    subjects: tuple[str, ...]
    date: str
    scope: Scope
    touches: tuple[str, ...]
    listed: bool  # among the manifest's warnings
    source: str = ""
    file: str = ""
    reason: str = ""  # the risk desk's, for a warning that it has acknowledged

    def about(self, subject: str) -> str:
        text = self.text.replace("{}", subject, 1)
        return f"{text}. Acknowledged: {self.reason}" if self.reason else text


@dataclass
class Findings:
    """Collects everything, so that a user hears of all problems at once."""

    problems: list[Problem] = field(default_factory=list)
    count: int = 0
    flags: list[Flag] = field(default_factory=list)
    substitutions: list[Substitution] = field(default_factory=list)
    missing_returns: list[str] = field(default_factory=list)  # the days on which they end
    unusable: dict[Cause, str] = field(default_factory=dict)
    blamed: int = 0  # how many of the problems lie with something in `unusable`

    def error(
        self,
        message: str,
        file: str | None = None,
        row: int | None = None,
        column: str | None = None,
        *,
        cause: Cause | None = None,
    ) -> None:
        """Record a problem. A listed cell is reported once, for its first fault.

        With a `cause`, the accounts that it does not touch can still be margined.
        """
        problem = Problem(message, file, row, column)
        if cause:
            self.unusable.setdefault(cause, str(problem))
        if self._list(problem):
            self.count += 1
            self.blamed += cause is not None

    def _list(self, problem: Problem) -> bool:
        """False if it is listed already."""
        place = (problem.file, problem.row, problem.column)
        for known in self.problems:
            same_cell = (known.file, known.row, known.column) == place
            if known == problem or (problem.row and problem.column and same_cell):
                return False
        if len(self.problems) < MAX_LISTED:
            self.problems.append(problem)
        return True

    def reject(self, rows: pd.DataFrame, column: str | None, message: str) -> None:
        """Record a problem for each of `rows`, which carry the reader's `file` and `row`.

        `message` is a format string over the row's columns: "unknown instrument {instrument!r}".
        Never build it from users' text: put that text in a column with `assign`. The problem lies
        with the row's account, else its instrument, else its underlying.
        """
        if rows.empty:
            return

        def problems(some: pd.DataFrame) -> list[Problem]:
            records = [{str(k): _plain(v) for k, v in r.items()} for r in some.to_dict("records")]
            return [Problem(message.format(**r), r["file"], int(r["row"]), column) for r in records]

        count = sum(map(self._list, problems(rows.head(MAX_LISTED))))
        count += max(len(rows) - MAX_LISTED, 0)
        self.count += count
        owner = next((c for c in ("account", "instrument", "underlying") if c in rows), None)
        if owner and rows[owner].notna().all():
            scope: Scope = "account" if owner == "account" else "instrument"
            firsts = rows.drop_duplicates(owner)
            for name, problem in zip(firsts[owner], problems(firsts), strict=True):
                self.unusable.setdefault((scope, name), str(problem))
            self.blamed += count

    def warn(
        self,
        check: str,
        subjects: str | Iterable[str],
        text: str,
        date: object = None,
        *,
        scope: Scope = "instrument",
        touches: Iterable[str] | None = None,
    ) -> None:
        """Flag that a figure may be wrong. With no subjects, nothing happens.

        `text` says what was seen, done and should be done, with `{}` for the subject. A table as a
        subject has the scope "all"; a trade has the scope "account", and `touches` gives each
        one's. Members see a check only once `analysis.members.disclosure` lets it through.
        """
        self._flag(check, "warning", subjects, text, date, scope, touches, True)

    def warn_of_each(
        self,
        check: str,
        subject: str,
        days: np.ndarray,
        text: str,
        *,
        scope: Scope = "instrument",
        touches: Iterable[str] | None = None,
    ) -> None:
        """As `warn`, for an event on each of `days`, which are in order. The last `{day}` in
        `text` stands for it. Each is flagged apart, so that an old one never hides a new one."""
        before, _, after = text.rpartition("{day}")
        earlier = max(len(days) - MOST_EVENTS - 1, 0)
        for place, day in enumerate(days[earlier:]):
            when = f"{day}" + f" and {earlier:,} earlier days" * bool(earlier and not place)
            self.warn(check, subject, before + when + after, day, scope=scope, touches=touches)

    def note(
        self,
        check: str,
        subjects: str | Iterable[str],
        text: str,
        date: object = None,
        *,
        scope: Scope = "instrument",
        touches: Iterable[str] | None = None,
        listed: bool = False,
    ) -> None:
        """As `warn`, for something that was handled. If `listed`, the manifest has it too."""
        self._flag(check, "note", subjects, text, date, scope, touches, listed)

    def _flag(
        self,
        check: str,
        severity: str,
        subjects: str | Iterable[str],
        text: str,
        date: object,
        scope: Scope,
        touches: Iterable[str] | None,
        listed: bool,
    ) -> None:
        names = (subjects,) if isinstance(subjects, str) else tuple(map(str, subjects))
        if names:
            reach = names if touches is None else tuple(map(str, touches))
            day = "" if date is None else str(date)[:10]
            self.flags.append(Flag(check, severity, text, names, day, scope, reach, listed))

    @contextmanager
    def examining(self, source: str, file: str = "") -> Iterator[None]:
        """Mark the flags raised in the block with where they come from. None is kept twice."""
        earlier, self.flags = self.flags, []
        try:
            yield
        finally:
            marked = dict.fromkeys(replace(flag, source=source, file=file) for flag in self.flags)
            earlier += [flag for flag in marked if flag not in earlier]
            self.flags = earlier

    def substitute(self, what: str, subject: str, source: str, days: np.ndarray) -> None:
        """Record a substitution on `days`, which are in order, if there are any."""
        if len(days):
            self.substitutions.append(Substitution.on(what, subject, source, days))

    def extend(self, *others: Findings) -> None:
        for other in others:
            repeats = sum(not self._list(problem) for problem in other.problems)
            self.count += other.count - repeats
            self.blamed += max(other.blamed - repeats, 0)
            self.unusable = other.unusable | self.unusable
            self.missing_returns += other.missing_returns
        everyone = (self, *others)
        self.flags = list(dict.fromkeys(flag for each in everyone for flag in each.flags))
        self.substitutions = [one for each in everyone for one in each.substitutions]

    @property
    def warnings(self) -> list[str]:
        """The listed flags as sentences, with those that differ only in their subject as one."""
        subjects: dict[str, dict[str, None]] = {}
        for flag in self.flags:
            if flag.listed:
                subjects.setdefault(flag.text, {}).update(dict.fromkeys(flag.subjects))
        return [text.replace("{}", some_of(list(names)), 1) for text, names in subjects.items()]

    def summary(self) -> dict[str, Any]:
        """The warnings and the substitutions, as a manifest lists them."""
        substitutions = Substitution.merged(self.substitutions)
        return {"warnings": self.warnings, "substitutions": [vars(one) for one in substitutions]}

    def noted(self) -> dict[str, Any]:
        """The flags and the substitutions as JSON can hold them, for `from_noted`."""
        flags = [dict(vars(flag)) for flag in self.flags]
        origins = [[flag.pop("source"), flag.pop("file")] for flag in flags]
        substitutions = list(map(vars, self.substitutions))
        return {"flags": flags, "origins": origins, "substitutions": substitutions}

    @classmethod
    def from_noted(cls, noted: dict[str, Any]) -> Findings:
        def flag(record: dict[str, Any], origin: list[str]) -> Flag:
            fields: Any = {k: tuple(v) if isinstance(v, list) else v for k, v in record.items()}
            return Flag(**fields, source=origin[0], file=origin[1])

        return cls(
            flags=list(map(flag, noted["flags"], noted["origins"])),
            substitutions=Substitution.from_records(noted["substitutions"]),
        )

    @property
    def is_excusable(self) -> bool:
        """Whether there are problems, and each lies with something that could be left out."""
        return self.blamed >= self.count > 0

    def excuse(self) -> None:
        """Forget the problems, once the accounts that they touch have been left out."""
        self.problems, self.count, self.blamed, self.unusable = [], 0, 0, {}

    def raise_problems(self) -> None:
        if not self.count:
            return
        kind = MissingReturnsError if self.missing_returns else InputError
        error = kind(self.problems, self.count)
        if isinstance(error, MissingReturnsError):
            error.days = frozenset(self.missing_returns)
        if self.is_excusable:
            error.unusable = dict(self.unusable)
        raise error


class Vetted(Findings):
    """For input that has been accepted already, perhaps by a release that asked less of it."""

    def raise_problems(self) -> None:
        pass


class _Unheard(Findings):
    def __setattr__(self, name: str, value: object) -> None:
        pass

    def __getattr__(self, name: str) -> Any:
        return getattr(Findings(), name)


# The default where a function may be asked for a value alone: it keeps nothing.
UNHEARD: Findings = _Unheard()


def _plain(value: Any) -> Any:
    """A cell as a message should show it: a date without its midnight."""
    return str(value)[:10] if isinstance(value, datetime) else value


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """A message's question about the nearest name, in any case; "" if none is known."""
    by_spelling = {other.casefold(): other for other in sorted(known) if other}
    nearest = get_close_matches(name.casefold(), by_spelling, 1, 0)
    return f"did you mean {by_spelling[nearest[0]]!r}?" if nearest else ""


def some_of(items: Sequence[Any] | np.ndarray, most: int = 5) -> str:
    """A list for a message: its first few, and how many more."""
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + more
