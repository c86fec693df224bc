"""What a layout is: blocks of columns, each of which gives rows of the table."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from riskcube.inputs.reading.decoding import UnreadableError
from riskcube.inputs.reading.headers import Header, Matcher
from riskcube.inputs.reading.options import ReadOptions
from riskcube.inputs.reading.qualifiers import Rule
from riskcube.inputs.reading.sheets import Sheet
from riskcube.inputs.reading.survey import FileSurvey
from riskcube.inputs.schema import Column, Table

Labels = dict[str, Any]


@dataclass(frozen=True)
class ColumnBlock:
    """The `places` of some columns in the sheet, and `labels` for others that never vary.

    Its values are for so many `units`. If `span` is given, only those places bear on the block.
    """

    places: dict[str, int]
    labels: Labels = field(default_factory=dict)
    units: float = 1.0
    span: tuple[int, ...] | None = None


@dataclass(frozen=True)
class Layout:
    """`columns` add to the table's, or take their place. Each rule gets the columns it names."""

    blocks: list[ColumnBlock]
    columns: tuple[Column, ...] = ()
    rules: tuple[tuple[Rule, tuple[str, ...]], ...] = ()
    derived: tuple[str, ...] = ()  # the table's columns that its rules fill
    unitless: tuple[str, ...] = ()  # percentages that may be written as fractions
    harmless: tuple[str, ...] = ()  # headings that add nothing to the columns that are read
    sheet: Sheet | None = None  # to be read in place of the file's own


@dataclass(frozen=True)
class Top:
    """All that a layout is recognised by: the top of a file, and its name in a table's folder.

    Where headings leave a doubt, the cells of the `sheet` settle it.
    """

    header: Header
    sheet: Sheet
    matcher: Matcher
    stem: str
    options: ReadOptions
    survey: FileSurvey

    @property
    def table(self) -> Table:
        return self.matcher.table

    @property
    def names(self) -> list[str]:
        return self.header.names

    @cached_property
    def found(self) -> dict[str, list[int]]:
        return self.matcher.match(self.names)

    def column(self, name: str, **changes: Any) -> Column:
        return replace(next(c for c in self.table.columns if c.name == name), **changes)

    def places(self, *without: str) -> dict[str, int]:
        """Where the table's own columns are, each of which must stand once."""
        wanted = {column.name for column in self.table.columns}.difference(without)
        return {name: self.place(name) for name in self.found if name in wanted}

    def place(self, column: str) -> int:
        if len(places := self.found[column]) > 1:
            raise UnreadableError(f"has {len(places)} columns that mean {column}; keep one")
        return places[0]

    def is_ours(self, column: str) -> bool:
        """Whether the column is there under our name for it, or one that the user has mapped."""
        places = self.found.get(column)
        return places is not None and self.matcher.is_ours(column, self.names[places[0]])
