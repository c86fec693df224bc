"""What a file shows besides its rows. The surveys of its parts add up to that of the whole."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from riskcube.findings import MAX_LISTED, Cause, Findings, Problem, Scope
from riskcube.inputs.reading.forms import Evidence, Form, Judge, SheetColumn
from riskcube.inputs.reading.options import ReadOptions
from riskcube.inputs.schema import Table

_OWNERS: dict[str, Scope] = {
    "account": "account",
    "instrument": "instrument",
    "underlying": "instrument",
    "curve": "curve",
}


class StatedFact(NamedTuple):
    """What a column that is not ours says of an instrument: its "currency", or a "split"."""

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

    def blame(self, frame: pd.DataFrame, table: Table) -> None:
        """Put each bad cell down to its row's account or instrument; if wide, to its column's."""
        rejected, self.rejected = self.rejected, []
        column = next((name for name in _OWNERS if name in frame), None)
        if not rejected or column is None:
            return
        scope = "options" if table.name == "option_quotes" else _OWNERS[column]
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

    def report(self, table: Table, options: ReadOptions, findings: Findings) -> None:
        """Record all that is wrong with the whole file, from its top down."""
        found = Findings(flags=list(self.findings.flags))
        judge = Judge(self.name, self.evidence, self.bare, options, found)
        judge.forms()
        problems = judge.problems
        if self.unproven and self.rows:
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
        found.problems = problems[:MAX_LISTED]
        if found.count:
            findings.extend(found)
        else:  # a folder may hold thousands of files
            findings.flags += [f for f in dict.fromkeys(found.flags) if f not in findings.flags]
