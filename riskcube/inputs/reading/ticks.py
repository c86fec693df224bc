"""Prices in ticks: 452'2 in eighths, and 110'015, 110-01+ or 110-01 1/2 in 32nds."""

import re
import unicodedata
from collections.abc import Mapping
from fnmatch import fnmatchcase

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

UNITS = ("8", "32", "64", "256", "none")
# The columns that hold prices, each with the column that names what they are a price of.
PRICED = {
    **dict.fromkeys(["close", "trade_price", "price", "dirty_price"], "instrument"),
    **dict.fromkeys(["strike", "delivery_price"], "underlying"),
}
ADVICE = "write it as a decimal, or pass --ticks 8, 32 or 64 (--ticks ID=32 for one instrument)"

_TICKS = re.compile(
    r"(?P<sign>[+-]?)(?:(?P<whole>[0-9]{1,9})['\u2019:^-]|['\u2019])(?P<ticks>[0-9]{1,2})"
    r"(?:'?(?P<digit>[0-9])|(?P<half>\+)|[.,](?P<decimals>[0-9]{1,3})"
    r"| (?P<over>[1-7])/(?P<under>[248])| ?(?P<glyph>[¼½¾⅛⅜⅝⅞]))?"
)
_FRACTION = re.compile(r"([0-9]{1,9})[ -]([0-9]{1,3})/(2|4|8|16|32|64|128|256)")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(?:['\u2019]\d{3})+(?:[.,]\d*)?")
# A last digit, in eighths of a tick. Exchanges cut the decimal short, so 7 is .75. Dealers count.
_EXCHANGES = {digit: eighths for eighths, digit in enumerate("01235678")}
_DEALERS = {digit: eighths for eighths, digit in enumerate("01234567")}


def unit_of(stated: Mapping[str, str], name: str, table: str) -> str:
    """What is stated for the instrument, its longest pattern, its table or all; else ""."""
    patterns = [key for key in stated if key != "*" and fnmatchcase(name, key)]
    keys = (name, *sorted(patterns, key=len, reverse=True), table, "*")
    return next((stated[key] for key in keys if key in stated), "")


def marked(words: pa.Array) -> dict[int, str]:
    """The words that are shaped like ticks or have an apostrophe for thousands, by place."""
    places = np.flatnonzero(pc.match_substring_regex(words, r"['\x{2019}]|\d[:^/-]\d"))
    found = zip(places.tolist(), words.take(places).to_pylist(), strict=True)
    return {place: word for place, word in found if is_shaped(word) or is_thousands(word)}


def is_shaped(word: str) -> bool:
    return bool(_TICKS.fullmatch(word) or _FRACTION.fullmatch(word))


def is_thousands(word: str) -> bool:
    return _THOUSANDS.fullmatch(word) is not None


def fits_any(word: str) -> bool:
    return not np.isnan([read_ticks(word, unit) for unit in UNITS if unit.isdecimal()]).all()


def read_ticks(word: str, unit: str) -> float:
    """NaN if the word is no price in that unit. "256" is 32nds with a dealer's last digit."""
    if fraction := _FRACTION.fullmatch(word):
        whole, over, under = map(int, fraction.groups())
        return whole + over / under if over < under else np.nan
    if not (found := _TICKS.fullmatch(word)):
        return np.nan
    part = _part_of_a_tick(found, _DEALERS if unit == "256" else _EXCHANGES)
    per_point, ticks = 32 if unit == "256" else int(unit), int(found["ticks"])
    if len(found["ticks"]) != len(str(per_point)) or ticks >= per_point or not part < 1:
        return np.nan
    price = int(found["whole"] or 0) + (ticks + part) / per_point
    return -price if found["sign"] == "-" else price


def _part_of_a_tick(found: re.Match[str], eighths: Mapping[str, int]) -> float:
    if found["digit"]:
        return eighths.get(found["digit"], np.nan) / 8
    if found["over"]:
        return int(found["over"]) / int(found["under"])
    if found["glyph"]:
        return unicodedata.numeric(found["glyph"])
    return 0.5 if found["half"] else float(f"0.{found['decimals'] or 0}")
