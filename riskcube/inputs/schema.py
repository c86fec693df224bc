"""The vocabulary in which input tables are described."""

from dataclasses import dataclass
from typing import Literal

ColumnType = Literal["text", "choice", "number", "date", "month", "flag"]


@dataclass(frozen=True)
class Column:
    """One column, and what the reader makes of it.

    | type         | dtype                                         | an empty cell      |
    | text, choice | category (a choice's categories are choices)  | `default`, or NaN  |
    | number       | float64, always finite                        | `default`, or NaN  |
    | date, month  | datetime64[s] (a month is its first day)      | NaT                |
    | flag         | bool                                          | False              |

    A `required` column must be present, with a value in every row.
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


@dataclass(frozen=True)
class Table:
    """One input table. Rows with the same `key` must agree in every other column."""

    name: str
    columns: tuple[Column, ...]
    key: tuple[str, ...] = ()


def text(name: str, *, required: bool = False, default: str | None = None) -> Column:
    return Column(name, "text", required, default)


def choice(name: str, *choices: str, required: bool = False, default: str | None = None) -> Column:
    return Column(name, "choice", required, default, choices)


def number(
    name: str,
    *,
    required: bool = False,
    default: float | None = None,
    above: float | None = None,
    minimum: float | None = None,
    maximum: float | None = None,
    whole: bool = False,
) -> Column:
    return Column(name, "number", required, default, (), above, minimum, maximum, whole)


def date(name: str, *, required: bool = False) -> Column:
    return Column(name, "date", required)


def month(name: str, *, required: bool = False) -> Column:
    return Column(name, "month", required)


def flag(name: str) -> Column:
    return Column(name, "flag")
