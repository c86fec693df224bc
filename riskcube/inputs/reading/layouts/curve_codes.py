"""Central banks' codes for the points of a yield curve."""

import re
from typing import NamedTuple


class Point(NamedTuple):
    """`kind` is "zero"; "par", where the bank gives no other; or "other", which is not read."""

    kind: str
    currency: str
    days: float
    issuers: str = ""  # where a bank has a curve for each of several groups


_YEARS, _MONTHS = r"(?P<years>\d+)", r"(?P<months>\d+)"
_GERMAN = r"R(?P<years>\d\d)(?:XX|(?P<half>5X))"
CANADIAN = r"ZC(?P<hundredths>\d{3,4})YR"
# The first that fits. A code may stand alone, or within a longer key or title.
_CODES = (
    ("zero", "EUR", rf"SR_(?=\d+[YM])(?:{_YEARS}Y)?(?:{_MONTHS}M)?"),  # the ECB
    ("other", "EUR", r"(?:PY|IF)_(?:\d+[YM])+|SRS_\w+"),
    ("other", "", r"BETA\d|TAU\d"),
    ("other", "EUR", r"ZAR\..*\.R\d\d[X5]X"),  # the Bundesbank
    ("zero", "EUR", _GERMAN),
    ("other", "EUR", r"ZST\.[BT]\d"),
    ("zero", "USD", rf"(?:SVENY|THREEFY){_YEARS}"),  # the Federal Reserve
    ("other", "USD", r"(?:SVEN(?:PY|1?F)|THREEF(?:F|[FY]TP))\d+"),
    ("par", "USD", rf"DGS(?:{_MONTHS}MO|{_YEARS})"),
    ("par", "USD", rf"RIFLGFC(?:M{_MONTHS}|Y{_YEARS})_N"),
    ("zero", "CAD", CANADIAN),
    ("par", "CAD", rf"BD\.CDN\.{_YEARS}YR\.DQ\.YLD"),
    ("zero", "GBP", r"IUD(?P<term>[SML])NZC"),  # the Bank of England
    ("other", "GBP", r"IUD[SML]N(?:PY|IF)"),
)
_ISSUERS = re.compile(r"\b(?:G_N_[A-Z]|S1\d{2,3})\b")  # in the ECB's and the Bundesbank's keys
_TERMS = {"S": 5, "M": 10, "L": 20}


def point_of(code: str) -> Point | None:
    for kind, currency, pattern in _CODES:
        if found := re.search(rf"\b(?:{pattern})\b", code, re.IGNORECASE):
            parts = found.groupdict("0")
            years = float(parts.get("years", 0)) + float(parts.get("months", 0)) / 12
            years += float(parts.get("hundredths", 0)) / 100 + (parts.get("half", "0") != "0") / 2
            years += _TERMS.get(parts.get("term", "").upper(), 0)
            issuers = " ".join(_ISSUERS.findall(code)[:1])
            return Point(kind, currency, float(round(min(years, 1e6) * 365)), issuers)
    return None
