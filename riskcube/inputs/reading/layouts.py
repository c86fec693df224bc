"""Market data as it is downloaded: wide tables, and files named after their series."""

import re
from collections.abc import Callable
from typing import Any

from riskcube.inputs.reading.vocabulary import OTHER_SERIES_HEADERS, fold

Labels = dict[str, Any]

_DAYS = {"d": 1, "w": 7, "m": 365 / 12, "y": 365}
_TENOR = re.compile(
    r"(?:(?P<curve>.+?)[ _:]+)??(?:(?P<overnight>o/?n|overnight)|(?P<count>\d+(?:[.,]\d+)?) *"
    r"(?P<unit>d|days?|w|wks?|weeks?|m|mos?|months?|y|yrs?|years?)?)",
    re.IGNORECASE,
)


def _instrument(name: str) -> Labels | None:
    return None if fold(name) in OTHER_SERIES_HEADERS else {"instrument": name}


def _pair(name: str) -> Labels | None:
    """EURUSD, EUR/USD or EURUSD=X; or USD alone, which leaves the base to be given."""
    found = re.fullmatch(r"(?:([A-Z]{3})[ /_-]?)?([A-Z]{3})(=X)?", name.upper())
    if not found or (found[3] and not found[1]):
        return None
    return {"base": found[1], "quote": found[2]} if found[1] else {"quote": found[2]}


def _tenor(name: str) -> Labels | None:
    """3 Mo, 1Y, O/N or a count of days, with or without a curve's name before it."""
    found = _TENOR.fullmatch(name)
    if not found:
        return None
    count = float((found["count"] or "1").replace(",", "."))
    days = float(round(count * _DAYS[(found["unit"] or "d")[0].lower()]))
    return {"tenor_days": days} | ({"curve": found["curve"]} if found["curve"] else {})


# For each table: its value column, and what a wide table's heading says of a series.
WIDE: dict[str, tuple[str, Callable[[str], Labels | None]]] = {
    "prices": ("close", _instrument),
    "fx": ("rate", _pair),
    "rates": ("rate_pct", _tenor),
}


def file_labels(table: str, stem: str) -> Labels:
    """What the name of a file in a table's folder says of every row in it."""
    if table == "fx":
        pair = _pair(stem) or {}
        return pair if len(pair) == 2 else {}
    return {"prices": {"instrument": stem}, "rates": {"curve": stem}}.get(table, {})
