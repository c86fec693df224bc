"""The vocabulary in which input tables are described."""

from dataclasses import dataclass
from typing import Any, Literal

ColumnType = Literal["text", "choice", "number", "date", "month", "flag"]


@dataclass(frozen=True)
class Column:
    """One column, and what the reader makes of it.

    | type         | dtype                                         | an empty cell      |
    | text, choice | category (a choice's categories are choices)  | `default`, or NaN  |
    | number       | float64, always finite                        | `default`, or NaN  |
    | date, month  | datetime64[s] (a month is its first day)      | NaT                |
    | flag         | bool                                          | False              |

    A `required` column must be present, with a value in every row. With `gaps`, a cell may say
    that there is no value, and its row is then left out. With `marked_gaps` it must say so in
    words, such as N/A: a blank is still an error.
    """

    name: str
    type: ColumnType
    required: bool = False
    default: str | float | None = None
    choices: tuple[str, ...] = ()
    above: float | None = None
    minimum: float | None = None
    maximum: float | None = None
    whole: bool = False
    quantity: bool = False  # usually whole, so that `1.250` is likelier to be a thousand
    suspect_below: float | None = None  # a percent column all below this looks like fractions
    gaps: bool = False
    marked_gaps: bool = False
    zero_is_gap: bool = False
    placeholders: bool = False  # infinity and the largest float are gaps too
    any_day: bool = False  # a date that is as likely to fall on a weekend

    @property
    def decides_row(self) -> bool:
        """Whether a row without a value here is left out."""
        return self.gaps or self.marked_gaps or self.zero_is_gap


@dataclass(frozen=True)
class Table:
    """One input table. Rows with the same `key` must agree in every other column."""

    name: str
    columns: tuple[Column, ...]
    key: tuple[str, ...] = ()
    remedy: str = "keep one of the two"
    tried: bool = False  # it holds a what-if's trades


def text(name: str, **rules: Any) -> Column:
    return Column(name, "text", **rules)


def choice(name: str, *choices: str, **rules: Any) -> Column:
    return Column(name, "choice", choices=choices, **rules)


def number(name: str, **rules: Any) -> Column:
    return Column(name, "number", **rules)


def quantity(name: str) -> Column:
    return Column(name, "number", required=True, minimum=0, quantity=True)


def date(name: str, **rules: Any) -> Column:
    return Column(name, "date", **rules)


def month(name: str, **rules: Any) -> Column:
    return Column(name, "month", **rules)


def flag(name: str) -> Column:
    return Column(name, "flag")
