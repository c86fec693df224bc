"""Choosing one form for each column, with the rest of the file as witness.

The evidence from the parts of a file adds up to that of the whole, so a file that is read in pieces
gets the same forms.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import combinations
from typing import NamedTuple

import numpy as np

from riskcube.findings import Findings, Problem
from riskcube.inputs.reading import stamps
from riskcube.inputs.reading.options import ReadOptions
from riskcube.inputs.reading.stamps import Clock
from riskcube.inputs.schema import Column

# For each candidate form, the value of each distinct cell; NaN where the form does not fit.
Readings = dict[str, np.ndarray]
LARGEST_FRACTION = 3.0  # of a volatility whose heading gives no unit


@dataclass(frozen=True)
class SheetColumn:
    """Where a column's cells are. A `unitless` percentage may be written as a fraction."""

    column: Column
    place: int
    heading: str
    unitless: bool = False


class Form(NamedTuple):
    """How to read a column: "dmy" or "point", say; which stamps mean the next day; a factor."""

    name: str
    next_day: frozenset[Clock] = frozenset()
    factor: float = 1.0


class Doubt(NamedTuple):
    """The first cell that two forms read differently."""

    row: int
    cell: str
    fits_both: bool


@dataclass
class Evidence:
    """What the cells of one column say of its form."""

    misfits: dict[str, int]  # how many cells each form does not fit, though another does
    doubts: dict[frozenset[str], Doubt] = field(default_factory=dict)
    clocks: dict[Clock, tuple[int, str]] = field(default_factory=dict)  # the first row and cell
    weekdays: Counter[tuple[str, Clock, int]] = field(default_factory=Counter)  # under each form
    sizes: Counter[tuple[str, bool]] = field(default_factory=Counter)  # by form; True if small

    def __add__(self, later: "Evidence") -> "Evidence":
        return Evidence(
            {form: count + later.misfits[form] for form, count in self.misfits.items()},
            later.doubts | self.doubts,
            later.clocks | self.clocks,
            self.weekdays + later.weekdays,
            self.sizes + later.sizes,
        )

    @property
    def best(self) -> set[str]:
        """The forms that fit the most cells."""
        return {form for form, n in self.misfits.items() if n == min(self.misfits.values())}

    def doubt(self, forms: set[str]) -> Doubt | None:
        pairs = map(frozenset, combinations(forms, 2))
        return min((self.doubts[pair] for pair in pairs if pair in self.doubts), default=None)

    def reads_alike(self, one: Form, other: Form) -> bool:
        return (
            self.doubt({one.name, other.name}) is None
            and not (one.next_day ^ other.next_day) & self.clocks.keys()
            and one.factor == other.factor
        )


class Judge:
    """Settles the forms of a file's columns. `problems` has what the evidence leaves open.

    In a `bare` file, numbers stand unquoted between commas, so a dot in them is a decimal point.
    """

    def __init__(
        self,
        name: str,
        evidence: Mapping[SheetColumn, Evidence],
        bare: bool,
        options: ReadOptions,
        findings: Findings,
    ) -> None:
        self.name, self.evidence, self.bare = name, evidence, bare
        self.options, self.findings = options, findings
        self.problems: list[Problem] = []

    def forms(self) -> dict[SheetColumn, Form]:
        names: dict[SheetColumn, str] = {}
        for numeric in (True, False):
            peers = [s for s in self.evidence if (s.column.type == "number") == numeric]
            witnesses = {frozenset(self.evidence[source].best) for source in peers}
            names |= {source: self._notation(source, witnesses) for source in peers}
        next_day = self._next_day(names)
        return {s: Form(name, next_day, self._factor(s, name)) for s, name in names.items()}

    def _refuse(self, source: SheetColumn, row: int | None, message: str) -> None:
        self.problems.append(Problem(message, self.name, row, source.heading))

    def _notation(self, source: SheetColumn, witnesses: set[frozenset[str]]) -> str:
        evidence, numeric = self.evidence[source], source.column.type == "number"
        flag = "--decimal" if numeric else "--dates"
        option = self.options.decimal if numeric else self.options.dates
        left = evidence.best.intersection(*witnesses) or evidence.best
        left = {option} if option in left else left
        form, doubt = min(left), evidence.doubt(left)
        if doubt and numeric and self.bare and "," not in doubt.cell and not source.column.quantity:
            form = "point"
        elif doubt and doubt.fits_both:
            options = " or ".join(f"{flag} {each}" for each in sorted(left))
            self._refuse(
                source,
                doubt.row,
                f"{doubt.cell!r} can be read more than one way, and nothing in the file settles"
                f" it; pass {options}",
            )
        if option and evidence.doubt({option, form}):
            text = f"{{}} fits only {flag} {form}, and was read that way"
            self.findings.note("overruled_option", self.name, text, scope="all", listed=True)
        return form

    def _next_day(self, names: Mapping[SheetColumn, str]) -> frozenset[Clock]:
        weekdays: Counter[tuple[Clock, int]] = Counter()
        firsts: dict[Clock, tuple[SheetColumn, int, str]] = {}
        for source, evidence in self.evidence.items():
            for (form, clock, weekday), count in evidence.weekdays.items():
                weekdays[clock, weekday] += count * (form == names[source])
            for clock, first in evidence.clocks.items():
                firsts.setdefault(clock, (source, *first))
        timed = firsts.pop(stamps.ODD_TIME, None) is not None
        moved = set()
        for clock, (source, row, cell) in sorted(firsts.items()):
            verdict: str = stamps.judge(clock, weekdays, timed)
            if verdict in ("doubtful", "ambiguous"):
                verdict = self.options.stamps or verdict
            cause = "may be local midnight of the next day, written in another time zone"
            remedy = "write plain dates, or pass --stamps next-day or --stamps same-day"
            if verdict == "ambiguous":
                self._refuse(source, row, f"{cell!r} {cause}; {remedy}")
            elif verdict == "doubtful":
                text = f"{{}}: a stamp at {clock} kept its date, but {cause}; {remedy}"
                self.findings.warn("doubtful_stamps", self.name, text, scope="all")
            elif verdict == "next-day":
                moved.add(clock)
        if moved:
            times = " and ".join(map(str, sorted(moved)))
            text = f"{{}}: stamps at {times} were read as local midnight of the next day"
            self.findings.note("midnight_stamps", self.name, text, scope="all", listed=True)
        return frozenset(moved)

    def _factor(self, source: SheetColumn, form: str) -> float:
        """100 for volatilities that are fractions, nine in ten of them at least."""
        small, large = (self.evidence[source].sizes[form, size] for size in (True, False))
        if small > 9 * large:
            text = f"{{}}: column {source.heading!r} holds fractions, so 0.25 was read as 25%"
            self.findings.note("read_as_fractions", self.name, text, scope="all", listed=True)
            return 100.0
        if 9 * small > large:
            self._refuse(
                source,
                None,
                f"could hold fractions or percentages; give percentages under {source.column.name}",
            )
        return 1.0
