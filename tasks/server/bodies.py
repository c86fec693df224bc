"""A request's body, as tables for the reader."""

import json
from typing import Any, NoReturn

import pandas as pd

from riskcube.findings import InputError, Problem
from riskcube.inputs.reading.decoding import GZIP, ZIP
from tasks.jobs.whatif import Given
from tasks.server import limits
from tasks.server.limits import RefusalError, too_large

JSON, CSV = "application/json", "text/csv"
TABLES = ("trades", "bond_trades")
_SHAPE = 'send {"trades": [...], "bond_trades": [...]}, with an object for each row'


def tables_of(content: bytes, media_type: str) -> tuple[Given | None, Given | None]:
    """The trades and the bond trades. A CSV file may hold either."""
    if media_type == CSV:
        if content.startswith((GZIP, ZIP)):
            raise RefusalError(415, "the file is packed, or is a workbook; save it as plain CSV")
        check_rows(max(content.count(b"\n"), content.count(b"\r")) - 1)
        return content, None
    try:
        body = json.loads(content, parse_constant=_no_number)
    except (ValueError, RecursionError) as error:
        raise InputError(f"the body is not JSON ({error}); {_SHAPE}") from None
    if not isinstance(body, dict) or body.keys() - TABLES:
        raise InputError(f"the body holds something else than trades; {_SHAPE}")
    lists: list[Any] = [[] if body.get(name) is None else body[name] for name in TABLES]
    if not all(isinstance(rows, list) for rows in lists):
        raise InputError(f"the trades are not a list; {_SHAPE}")
    check_rows(sum(map(len, lists)))
    trades, bond_trades = map(_frame, lists, TABLES)
    return trades, bond_trades


def check_rows(count: int) -> None:
    if count > limits.ROWS:
        raise too_large(f"{limits.ROWS:,} rows")


def _no_number(word: str) -> NoReturn:
    raise ValueError(f"{word} is no number")


def _frame(rows: list[Any], name: str) -> pd.DataFrame | None:
    if not rows:
        return None
    for number, row in enumerate(rows, 1):
        if not isinstance(row, dict):
            raise InputError([Problem(f"is not an object; {_SHAPE}", name, number)])
    columns = dict.fromkeys(key for row in rows for key in row)
    if len(columns) > limits.COLUMNS:
        raise too_large(f"{limits.COLUMNS} columns")
    cells = {key: _column([row.get(key) for row in rows], name, key) for key in columns}
    try:
        return pd.DataFrame(cells, dtype=object)
    except UnicodeError:
        raise InputError([Problem("a column's name is not Unicode text", name)]) from None


def _column(cells: list[Any], name: str, key: str) -> list[Any]:
    """JSON lets a column mix numbers and text. The reader then takes it all as text."""
    kinds = set(map(type, cells)) - {type(None)}
    if kinds & {list, dict}:
        row = next(n for n, cell in enumerate(cells, 1) if isinstance(cell, (list, dict)))
        raise InputError([Problem("give a number or a text", name, row, key)])
    is_plain = kinds <= {int, float} and all(abs(cell) < 2**53 for cell in cells if cell)
    return cells if is_plain else [None if cell is None else str(cell) for cell in cells]
