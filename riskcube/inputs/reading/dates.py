"""Dates written year first, day first, month first, in words, or as Excel's day count."""

import re
from datetime import date

import numpy as np

from riskcube.inputs.reading.forms import Readings
from riskcube.inputs.reading.stamps import TIME
from riskcube.inputs.reading.vocabulary import month_number

ORDERS = ("dmy", "mdy", "ymd")
_EPOCH = date(1970, 1, 1).toordinal()
_EXCEL_EPOCH = date(1899, 12, 30).toordinal() - _EPOCH
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +", re.I)
_FILLER = re.compile(r"(?<=\d)(st|nd|rd|th|er)\b|\bde\b|(?<=\d);\d{6}$")  # the last is a time


def read_dates(words: list[str], months: bool) -> Readings:
    """Each word as days since 1970 under each order; NaN where the order does not fit it."""
    days = [(_month if months else _day)(" ".join(word.split())) for word in words]
    return {order: np.array([day[order] for day in days], float) for order in ORDERS}


def first_of_month(days: np.ndarray) -> np.ndarray:
    return days.astype("datetime64[M]").astype(days.dtype)


def _parts(word: str) -> list[str]:
    word = _FILLER.sub("", _WEEKDAY.sub("", TIME.sub("", word)))
    return re.findall(r"\d+|[^\W\d_]+|[^\w\s./,-]", word)


def _count(year: str, month: str, day: str) -> float:
    try:
        whole_year = int(year) + (len(year) == 2) * (2000 if int(year) < 80 else 1900)
        number = int(month) if month.isdecimal() else month_number(month) or 0
        if not 1900 <= whole_year < 2200 or len(day) > 2:
            return np.nan
        return date(whole_year, number, int(day)).toordinal() - _EPOCH
    except (ValueError, OverflowError):
        return np.nan


def _day(word: str) -> dict[str, float]:
    if re.fullmatch(r"[1-9]\d{4}([.,]\d+)?", word):
        return dict.fromkeys(ORDERS, int(word[:5]) + _EXCEL_EPOCH)
    parts = _parts(word)
    if len(parts) == 1 and len(digits := parts[0]) == 8:
        return {
            "dmy": _count(digits[4:], digits[2:4], digits[:2]),
            "mdy": _count(digits[4:], digits[:2], digits[2:4]),
            "ymd": _count(digits[:4], digits[4:6], digits[6:]),
        }
    if len(parts) != 3:
        return dict.fromkeys(ORDERS, np.nan)
    a, b, c = parts
    readings = {"dmy": _count(c, b, a), "mdy": _count(c, a, b), "ymd": _count(a, b, c)}
    if len(a) == 4 and a.isdecimal():
        return dict.fromkeys(ORDERS, readings["ymd"])
    if a.isalpha() or b.isalpha():
        return dict.fromkeys(ORDERS, readings["mdy" if a.isalpha() else "dmy"])
    return readings


def _month(word: str) -> dict[str, float]:
    parts = _parts(word)
    if len(parts) == 1 and len(word) == 6:
        parts = [word[:4], word[4:]]
    if len(parts) == 2:
        year, month = parts if len(parts[0]) == 4 and parts[0].isdecimal() else parts[::-1]
        clear = len(year) == 4 or month.isalpha()
        return dict.fromkeys(ORDERS, _count(year, month, "1") if clear else np.nan)
    return _day(word)
