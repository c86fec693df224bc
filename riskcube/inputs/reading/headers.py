"""Finding the header among a file's first rows, and matching it to a table's columns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from riskcube.inputs.reading.decoding import UnreadableError
from riskcube.inputs.reading.vocabulary import CLOSE_HEADERS, DATE_HEADERS, fold
from riskcube.inputs.schema import Table

SEARCHED_ROWS = 100
_DOWNLOAD_HEADERS = {
    ("prices", "date"): DATE_HEADERS,
    ("prices", "close"): CLOSE_HEADERS,
    ("fx", "date"): DATE_HEADERS,
    ("fx", "rate"): CLOSE_HEADERS,
    ("rates", "date"): DATE_HEADERS,
}


@dataclass(frozen=True)
class Header:
    """`names` head the columns, and the data start at (0-based) row `end`."""

    names: list[str]
    end: int
    score: tuple[int, int]
    tickers: list[str] | None = None


class Matcher:
    """Recognises one table's columns under any of their spellings."""

    def __init__(self, table: Table, mapped: Mapping[str, str]) -> None:
        self.table = table
        self.spellings = {
            column.name: (
                *([fold(mapped[key])] if (key := f"{table.name}.{column.name}") in mapped else []),
                fold(column.name),
                *_DOWNLOAD_HEADERS.get((table.name, column.name), ()),
            )
            for column in table.columns
        }

    def match(self, names: Sequence[str]) -> dict[str, list[int]]:
        """Where each column's best spelling stands in `names`."""
        folded = [fold(name) for name in names]
        found = {}
        for column, spellings in self.spellings.items():
            if best := next((word for word in spellings if word in folded), None):
                found[column] = [place for place, word in enumerate(folded) if word == best]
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
        return best

    def is_complete(self, header: Header) -> bool:
        required = {column.name for column in self.table.columns if column.required}
        return required <= self.match(header.names).keys()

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
