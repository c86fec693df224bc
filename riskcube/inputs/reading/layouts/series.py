"""The tables that hold series, and what a heading or a file's name says of a series."""

import re
from collections.abc import Callable
from dataclasses import dataclass

from riskcube.inputs.reading import vocabulary
from riskcube.inputs.reading.decoding import UnreadableError
from riskcube.inputs.reading.layouts.blocks import Labels, Top
from riskcube.inputs.reading.qualifiers import note_fx_units
from riskcube.inputs.reading.vocabulary import fold
from riskcube.inputs.schema import Column

Headings = dict[int, str]  # by place
UNITS = "units"  # among a series' labels: for how many units its values are

_DAYS = {"days": 1, "weeks": 7, "months": 365 / 12, "years": 365}
_TENOR = re.compile(
    r"(?:(?P<curve>.+?)[ _:]+)??"
    r"(?:(?P<overnight>o/?n|overnight)|(?P<count>\d+(?:[.,]\d+)?)[ -]*(?P<unit>[^\W\d_]*)\.?)",
    re.IGNORECASE,
)
_USUAL_DAYS = {1, 7, 14, 21, 28, 30, 60, 90}


def _named(column: str) -> Callable[[Top, Headings], dict[int, Labels]]:
    return lambda top, headings: {place: {column: name} for place, name in headings.items()}


def _pair(heading: str) -> Labels | None:
    """A pair, or one currency: as `quote` if it stands bare, and as `base` if it is counted."""
    for pattern in vocabulary.PAIR_PATTERNS:
        if found := re.fullmatch(pattern, heading, re.IGNORECASE):
            parts = found.groupdict()
            codes = {side: _currency(parts[side]) for side in ("base", "quote") if side in parts}
            if all(len(code) == 3 for code in codes.values()):
                units = float(parts.get("units") or parts.get("after") or 1)
                return codes | {UNITS: units / float(parts.get("quoted") or 1)}
    if pair := vocabulary.PAIR_CODES.get(heading.upper().rpartition(" ")[2]):
        return {"base": pair[:3], "quote": pair[3:], UNITS: 1.0}
    return None


def _currency(word: str) -> str:
    is_minor = word[:2].isupper() and word[2:].islower()  # GBp is not GBP
    return word if is_minor else vocabulary.COUNTRY_CURRENCIES.get(word.upper(), word.upper())


def _pairs(top: Top, headings: Headings) -> dict[int, Labels]:
    series = {place: pair for place, name in headings.items() if (pair := _pair(name))}
    counted = [headings[place] for place, pair in series.items() if "quote" not in pair]
    counted += [headings[place] for place in series if "quote" in top.found]
    home = (_pair(top.stem) or {}) if top.stem.isupper() else {}
    if counted and ("base" in top.found or not ("quote" in top.found or "quote" in home)):
        raise UnreadableError(
            f"column {counted[0]!r} does not say in which currency its rates are; head it like"
            " '100 JPY/CHF', or name the file after that currency, as in fx/CHF.csv"
        )
    for place, pair in series.items():
        if counted and not {"base", "quote"} <= pair.keys():  # prices in the home currency
            foreign = pair.get("base") or pair["quote"]
            series[place] = pair = pair | {"base": foreign, "quote": home.get("quote", "")}
        elif "base" not in pair and "base" not in top.found:
            series[place] = pair = {"base": home.get("base", "EUR")} | pair
            if "base" not in home:
                text = f"{top.survey.name} names no base currency: it was read as units per 1 EUR"
                top.survey.findings.note("assumed_base", "fx", text, scope="all", listed=True)
        if pair[UNITS] != 1 and pair["quote"]:
            note_fx_units(top.survey, pair["base"], pair["quote"])
    return series


def _tenors(top: Top, headings: Headings) -> dict[int, Labels]:
    """3 Mo, 1Y, O/N or a bare number, with or without a curve's name before it."""
    parsed = {
        place: found
        for place, heading in headings.items()
        if (found := _TENOR.fullmatch(heading)) and (_unit(found) or not fold(found["unit"]))
    }
    bare = _bare_unit(top, {_count(found) for found in parsed.values() if not _unit(found)})
    return {
        place: {"tenor_days": _days(found, bare)}
        | ({"curve": found["curve"]} if found["curve"] else {})
        for place, found in parsed.items()
    }


def tenor_days(word: str) -> float | None:
    """Those of a lone tenor with its unit, such as 3M."""
    found = _TENOR.fullmatch(word)
    return None if not found or found["curve"] or not _unit(found) else _days(found, "")


def _unit(found: re.Match[str]) -> str | None:
    return "days" if found["overnight"] else vocabulary.TENOR_UNITS.get(fold(found["unit"]))


def _count(found: re.Match[str]) -> float:
    return float((found["count"] or "1").replace(",", "."))


def _days(found: re.Match[str], bare: str) -> float:
    return float(round(_count(found) * _DAYS[_unit(found) or bare]))


def _bare_unit(top: Top, counts: set[float]) -> str:
    """The one unit in which these numbers make a usual curve, unless the option names another."""
    if not counts or max(counts) > 1200:
        return "days"
    if top.options.tenors:
        return top.options.tenors
    whole = all(count.is_integer() for count in counts)
    beyond_a_year = {count for count in counts if count > 12}
    fits = {
        "days": whole,
        "months": any(count in (3, 6, 9, 12, 18, 24, 36, 48) for count in counts)
        and (all(count % 3 == 0 for count in beyond_a_year) or len(beyond_a_year) > 40)
        and (whole or all(count % 3 == 0 for count in counts if count > 4)),
        "years": max(counts) <= 100 and not (whole and (counts <= _USUAL_DAYS or min(counts) > 30)),
    }
    units = [unit for unit, fit in fits.items() if fit]
    shown = ", ".join(f"{count:g}" for count in sorted(counts)[:6])
    if len(units) != 1:
        options = " or ".join(f"--tenors {unit}" for unit in units or fits)
        raise UnreadableError(
            f"the headings {shown} have no unit; write them like 30D, 6M or 2Y, or pass {options}"
        )
    if units != ["days"]:
        text = f"{top.survey.name}: the headings {shown} were read as {units[0]}"
        top.survey.findings.note("assumed_tenors", "rates", text, scope="all", listed=True)
    return units[0]


@dataclass(frozen=True)
class Series:
    """A table's columns for the `day`, the `value` and the `name`, and what headings name."""

    day: str
    value: str
    name: str
    describe: Callable[[Top, Headings], dict[int, Labels]]
    zero_is_gap: bool = False

    def value_column(self, top: Top) -> Column:
        """In a plain list of events, a date without a value is an event of unknown size."""
        fields = sum(fold(name) in vocabulary.FIELD_HEADERS for name in top.names)
        is_list = self.zero_is_gap and len(top.found.get(self.value, ())) == 1 and fields < 2
        return top.column(self.value, gaps=not is_list, zero_is_gap=self.zero_is_gap)

    def labels_of(self, stem: str) -> Labels:
        """What the name of a file in the table's folder says of every row in it."""
        if self.name != "base":
            return {self.name: stem} if stem else {}
        pair = _pair(stem) or {}
        return pair if {"base", "quote"} <= pair.keys() else {}


SERIES = {
    "prices": Series("date", "close", "instrument", _named("instrument")),
    "fx": Series("date", "rate", "base", _pairs),
    "rates": Series("date", "rate_pct", "curve", _tenors),
    "dividends": Series("ex_date", "amount", "underlying", _named("underlying"), zero_is_gap=True),
    "splits": Series("ex_date", "ratio", "instrument", _named("instrument"), zero_is_gap=True),
}
