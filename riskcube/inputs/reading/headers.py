"""Finding the header among a file's first rows, and matching it to a table's columns."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches

import numpy as np

from riskcube.findings import Findings
from riskcube.inputs.reading.dates import read_dates
from riskcube.inputs.reading.decoding import UnreadableError
from riskcube.inputs.reading.vocabulary import (
    HEADERS,
    HEADERS_BEFORE_OURS,
    HEADERS_IN_COMPANY,
    fold,
)
from riskcube.inputs.schema import Table

SEARCHED_ROWS = 100
_BUNDESBANK_KEY = re.compile(r"BB\w{3}\.")


@dataclass(frozen=True)
class Header:
    """`names` head the columns, below rows of `titles`. The data start at (0-based) row `end`."""

    names: list[str]
    end: int
    score: tuple[int, int]
    tickers: list[str] | None = None
    titles: Sequence[Sequence[str]] = ()


class Matcher:
    """Recognises one table's columns under any of their spellings."""

    def __init__(self, table: Table, mapped: Mapping[str, str]) -> None:
        self.table = table
        others = HEADERS.get(table.name, {})
        self._mapped = {
            name: [fold(mapped[key])] if (key := f"{table.name}.{name}") in mapped else []
            for name in (*(column.name for column in table.columns), *others)
        }
        taken = {word for name, own in self._mapped.items() for word in (*own, fold(name))}
        self.spellings = {
            name: (
                *own,
                *(w for w in HEADERS_BEFORE_OURS.get((table.name, name), ()) if w not in taken),
                fold(name),
                *(word for word in others.get(name, ()) if word not in taken),
            )
            for name, own in self._mapped.items()
        }
        self._known = {word for word, _ in HEADERS_IN_COMPANY.values()}.union(
            *self.spellings.values()
        )

    def is_ours(self, column: str, heading: str) -> bool:
        return self.is_mapped(column, heading) or fold(heading) == fold(column)

    def is_mapped(self, column: str, heading: str) -> bool:
        return fold(heading) in self._mapped[column]

    def match(self, names: Sequence[str]) -> dict[str, list[int]]:
        """Where each column's best spelling stands in `names`."""
        places: dict[str, list[int]] = {}
        for place, name in enumerate(names):
            places.setdefault(fold(name), []).append(place)
        if self._known.isdisjoint(places):  # as in most rows of data
            return {}
        found = {}
        for column, spellings in self.spellings.items():
            word, company = HEADERS_IN_COMPANY.get((self.table.name, column), ("", None))
            spellings = (*spellings, word) if company in places else spellings
            if best := next((word for word in spellings if word in places), None):
                found[column] = places[best]
        return found

    def find(self, rows: Sequence[Sequence[str]]) -> Header | None:
        """The row that names the most columns. Title rows above it name few or none."""
        best = None
        complete: list[int] = []
        for number, cells in enumerate(rows):
            names = [cell.strip() for cell in cells]
            header = self._stacked(rows, number) or Header(
                names, number + 1, (len(self.match(names)), sum(map(bool, names)))
            )
            if header.score[0] and (best is None or header.score > best.score):
                best = header
            complete += [header.end] * self.is_complete(header)
        if best and complete and complete[0] < best.end:  # the rows between would pass for titles
            raise UnreadableError(
                f"has a header in row {complete[0]} and another in row {best.end}; keep one, or"
                f" put each part in a file of its own in a folder {self.table.name}/"
            )
        best = best or self._unnamed_dates(rows)
        return best and replace(best, titles=rows[: best.end - 1])

    def _unnamed_dates(self, rows: Sequence[Sequence[str]]) -> Header | None:
        """A wide table whose first column, of dates, has no heading."""
        if "date" not in HEADERS.get(self.table.name, ()) or len(rows) < 2 or not rows[1]:
            return None
        first, *rest = [cell.strip() for cell in rows[0]] or [""]
        end = 1
        if rest and _BUNDESBANK_KEY.match(rest[0]):  # rows that describe the series come first
            end = next((n for n, row in enumerate(rows) if "".join(row[:1])[:1].isdigit()), end)
        days = list(read_dates([rows[end][0].strip()], months=False).values())
        if first or not any(rest) or np.isnan(days).all():
            return None
        return Header(["date", *rest], end, (1, len(rest)))

    def is_complete(self, header: Header) -> bool:
        required = {column.name for column in self.table.columns if column.required}
        found = set(self.match(header.names))
        return required <= found | ({"long", "short"} if "quantity" in found else set())

    def _stacked(self, rows: Sequence[Sequence[str]], number: int) -> Header | None:
        """pandas' three-row header: fields, tickers (in either order), then `Date` alone."""
        first, *rest = [cell.strip() for cell in rows[number]] or [""]
        if number < 2 or any(rest) or list(self.match([first])) != ["date"]:
            return None
        above = [[first, *map(str.strip, rows[row][1:])] for row in (number - 2, number - 1)]
        for names, tickers in (above, above[::-1]):
            if len(found := self.match(names)) > 1 and len(names) == len(tickers):
                return Header(names, number + 1, (len(found) + 1, len(names)), tickers)
        return None


def warn_of_near_misses(
    absent: list[str], unknown: list[str], where: str, findings: Findings
) -> None:
    """A misspelt optional column or table would otherwise be ignored without a word."""
    wanted = {fold(name): name for name in absent}
    for name in unknown:
        for close in get_close_matches(fold(name), wanted, 1, 0.8):
            text = f"{where}: {name!r} is ignored; did you mean {wanted[close]!r}?"
            findings.warn("misspelt_name", name, text, scope="all")
