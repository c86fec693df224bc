"""What a file shows besides its rows. The surveys of its parts add up to that of the whole."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from riskcube.findings import MAX_LISTED, Cause, Findings, Problem, Scope, some_of
from riskcube.inputs.reading.forms import Evidence, Form, Judge, SheetColumn
from riskcube.inputs.reading.options import ReadOptions, with_reminder
from riskcube.inputs.reading.vocabulary import CURRENCY_HEADERS, fold
from riskcube.inputs.schema import Table

_OWNERS: dict[str, Scope] = {
    "account": "account",
    "instrument": "instrument",
    "underlying": "instrument",
    "curve": "curve",
}


def owner_of(frame: pd.DataFrame) -> tuple[str | None, Scope]:
    """The column that says whose each row is, if any, and the scope of its names."""
    column = next((name for name in _OWNERS if name in frame), None)
    return column, "options" if "option" in frame else _OWNERS.get(column or "", "all")


class StatedFact(NamedTuple):
    """What a column says of an instrument: its "currency", a "split", or that a close was read
    for a day on which it is "unsettled"."""

    what: str
    instrument: str
    value: str
    date: str = ""


@dataclass
class FileSurvey:
    """`unreadable` says why the file as a whole cannot be read, if so."""

    name: str
    unreadable: str | None = None
    unproven: str | None = None  # as `unreadable`, unless another part of the file lacks it
    findings: Findings = field(default_factory=Findings)  # flags only
    problems: list[Problem] = field(default_factory=list)  # the first few of each fault
    count: int = 0
    rows: int = 0
    evidence: dict[SheetColumn, Evidence] = field(default_factory=dict)
    forms: dict[SheetColumn, Form] = field(default_factory=dict)  # as the cells were read
    bare: bool = True  # numbers stand unquoted between commas
    short_rows: int = 0
    first_short_row: int = 0
    cut_off: bool = False  # the last row is short, and has no line end
    largest: dict[str, float] = field(default_factory=dict)  # in each column of percentages
    statements: set[StatedFact] = field(default_factory=set)
    rejected: list[tuple[np.ndarray, str | None, str, Sequence[Any]]] = field(default_factory=list)
    unusable: dict[Cause, str] = field(default_factory=dict)
    blamed: int = 0  # how many of the problems lie with something in `unusable`
    unread: dict[tuple[str, str], set[Cause]] = field(default_factory=dict)  # by heading and text
    passed_over: bool = False  # rows of other series may have been left out
    has_own_symbols: bool = False  # so the file's name is not that of an instrument
    maybe_ticks: dict[str, Problem] = field(default_factory=dict)  # each instrument's first 110'015
    in_thousands: set[str] = field(default_factory=set)  # those with a price such as 1'234.50

    @classmethod
    def joined(cls, parts: Sequence["FileSurvey"]) -> "FileSurvey":
        whole = cls(parts[0].name, cut_off=parts[-1].cut_off)
        whole.unproven = parts[0].unproven if all(part.unproven for part in parts) else None
        whole.findings.extend(*(part.findings for part in parts))
        for part in parts:
            whole.unreadable = whole.unreadable or part.unreadable
            whole.problems += part.problems
            whole.count += part.count
            whole.blamed += part.blamed
            whole.unusable = part.unusable | whole.unusable
            whole.rows += part.rows
            whole.bare &= part.bare
            whole.short_rows += part.short_rows
            whole.first_short_row = whole.first_short_row or part.first_short_row
            whole.statements |= part.statements
            whole.passed_over |= part.passed_over
            whole.has_own_symbols |= part.has_own_symbols
            whole.maybe_ticks = part.maybe_ticks | whole.maybe_ticks
            whole.in_thousands |= part.in_thousands
            for column_and_text, causes in part.unread.items():
                whole.unread.setdefault(column_and_text, set()).update(causes)
            for source, evidence in part.evidence.items():
                earlier = whole.evidence.get(source)
                whole.evidence[source] = earlier + evidence if earlier else evidence
            for column, size in part.largest.items():
                whole.largest[column] = max(size, whole.largest.get(column, 0))
        return whole

    def reject(
        self, rows: np.ndarray, heading: str | None, message: str, cells: Sequence[Any] = ()
    ) -> None:
        """A problem in each of `rows`, which are in order. `{cell}` in `message` is its cell."""
        self.count += len(rows)
        self.rejected += [(rows, heading, message, cells)] * bool(len(rows))
        for place, row in enumerate(rows[:MAX_LISTED].tolist()):
            text = message.format(cell=cells[place]) if len(cells) else message
            self.problems.append(Problem(text, self.name, row, heading))

    def blame(self, frame: pd.DataFrame) -> None:
        """Put each bad cell down to its row's account or instrument; if wide, to its column's."""
        rejected, self.rejected = self.rejected, []
        column, scope = owner_of(frame)
        if not rejected or column is None:
            return
        owners = frame.drop_duplicates("row", keep=False).set_index("row")[column].astype("str")
        for rows, heading, message, cells in rejected:
            if heading in frame[column].cat.categories:  # a wide table
                names = pd.Series([heading] * len(rows))
            else:
                names = owners.reindex(rows).reset_index(drop=True)
            if names.isna().any():
                continue
            self.blamed += len(rows)
            for place, name in names.drop_duplicates().items():
                if place < len(cells):
                    text = message.format(cell=cells[place])
                else:
                    text = message.replace("{cell!r}", "a cell").replace("{cell:g}", "a cell")
                problem = Problem(text, self.name, int(rows[place]), heading)
                self.unusable.setdefault((scope, name), str(problem))

    def settle(self, options: ReadOptions) -> dict[SheetColumn, Form]:
        """The forms that the evidence so far points to."""
        return Judge(self.name, self.evidence, self.bare, options, Findings()).forms()

    def was_read_as(self, forms: dict[SheetColumn, Form]) -> bool:
        return all(seen.reads_alike(self.forms[s], forms[s]) for s, seen in self.evidence.items())

    def report(
        self, table: Table, options: ReadOptions, findings: Findings, *, in_folder: bool = False
    ) -> None:
        """Record all that is wrong with the whole file, from its top down."""
        found = Findings(flags=list(self.findings.flags))
        judge = Judge(self.name, self.evidence, self.bare, options, found)
        judge.forms()
        problems = judge.problems + self._doubtful_ticks(found)
        self._warn_of_unread(table, in_folder, found)
        if self.unproven and (self.rows or self.passed_over):
            problems.append(Problem(self.unproven, self.name))
        if self.cut_off and self.short_rows == 1:
            message = "ends in the middle of this row; it may have been cut off"
            problems.append(Problem(message, self.name, self.first_short_row))
        elif self.short_rows:
            found.warn(
                "short_rows",
                self.name,
                f"{{}}: {self.short_rows:,} rows (first: row {self.first_short_row}) are shorter"
                " than the header; their last cells were read as empty",
                scope="all",
            )
        if not self.rows:
            text = "{} has a header and no rows"
            found.note("empty_table", self.name, text, scope="all", listed=True)
        for column in table.columns:
            if column.suspect_below and 0 < self.largest[column.name] < column.suspect_below:
                found.warn(
                    "fractions",
                    table.name,
                    f"{self.name}: every {column.name} is under {column.suspect_below:g}; the"
                    " column is in percent (2.5 means 2.5%), so check that it does not hold"
                    " fractions",
                    scope="all",
                )
        found.count = self.count + len(problems)
        found.blamed = self.blamed
        found.unusable = self.unusable
        problems = sorted(problems + self.problems, key=lambda p: (p.row or 0, p.column or ""))
        found.problems = [
            replace(problem, message=with_reminder(problem.message)) if in_folder else problem
            for problem in problems[:MAX_LISTED]
        ]
        findings.extend(found)

    def _doubtful_ticks(self, found: Findings) -> list[Problem]:
        """110'015 is thousands if the instrument's other prices are; perhaps, if another's are."""
        if not self.in_thousands:
            return sorted(self.maybe_ticks.values(), key=lambda problem: problem.row or 0)[:1]
        if names := sorted(self.maybe_ticks.keys() - self.in_thousands):
            text = (
                f"{{}}: apostrophes were read as thousands, but those of {some_of(names)} may mark"
                " ticks; pass --ticks none, or --ticks ID=32 for an instrument in 32nds"
            )
            found.warn("doubtful_ticks", self.name, text, scope="all")
        return []

    def _warn_of_unread(self, table: Table, in_folder: bool, found: Findings) -> None:
        """In a folder, a trade's currency is held against its instrument's, and so is read."""
        checked = in_folder and {"account", "instrument"} <= {c.name for c in table.columns}
        for (heading, text), causes in sorted(self.unread.items()):
            if checked and fold(heading) in CURRENCY_HEADERS:
                continue
            everyone = table.tried or ("all", "") in causes  # a what-if's accounts may come later
            scopes, names = zip(*sorted({("all", "")} if everyone else causes), strict=True)
            subjects = [f"{table.name}.{heading}"] * len(names)
            found.warn("unread_column", subjects, f"{{}} {text}", scope=scopes[0], touches=names)
