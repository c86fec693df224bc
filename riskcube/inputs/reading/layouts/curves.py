"""Central banks' curves, with the tenor in a series code: as a heading, or in a column."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskcube.inputs.reading.decoding import UnreadableError
from riskcube.inputs.reading.layouts.blocks import ColumnBlock, Labels, Layout, Top
from riskcube.inputs.reading.layouts.curve_codes import CANADIAN, Point, point_of
from riskcube.inputs.reading.layouts.downloads import series_headings, warn_of_nameless
from riskcube.inputs.reading.layouts.series import SERIES, tenor_days
from riskcube.inputs.reading.qualifiers import Cells, TypedRows, by_word
from riskcube.inputs.reading.vocabulary import fold, words
from riskcube.inputs.schema import text

# A whole key comes first, since it tells a zero rate from a par yield.
_CODE_HEADERS = words(
    "key serieskey bbkid seriesid seriescode seriesname series mnemonic datatypefm code tenor"
    " maturity term"
)
_VALUE_HEADERS = words("obsvalue value rate yield")
_NO_ZERO_RATES = "has only forward rates, par yields or parameters; download the spot rates"


def coded_headings(top: Top) -> Layout | None:
    if top.table.name != "rates" or "date" not in top.found or "rate_pct" in top.found:
        return None
    headings = {p: name for p, name in series_headings(top).items() if fold(name) != "curve"}
    if not (points := {p: point for p, name in headings.items() if (point := point_of(name))}):
        return None
    plain = SERIES["rates"].describe(top, {p: h for p, h in headings.items() if p not in points})
    warn_of_nameless(top, [h for p, h in headings.items() if p not in points and p not in plain])
    best = "zero" if any(point.kind == "zero" for point in points.values()) else "par"
    chosen = {place: point for place, point in points.items() if point.kind == best}
    if not chosen and not plain:
        raise UnreadableError(_NO_ZERO_RATES)
    curve = _curve(top, list(chosen.values()))
    units = _units(top, [p for p in chosen if re.search(CANADIAN, headings[p], re.IGNORECASE)])
    described = plain | {place: {"tenor_days": point.days} for place, point in chosen.items()}
    blocks = [
        ColumnBlock(top.places() | {"rate_pct": place}, curve | labels, units.get(place, 1.0))
        for place, labels in described.items()
    ]
    return Layout(blocks, (top.column("rate_pct", gaps=True),))


def coded_rows(top: Top) -> Layout | None:
    """A row for each series and date, as in SDMX. A tenor such as 5Y will do for a code."""
    folded = {fold(name): place for place, name in enumerate(top.names)}
    if top.table.name != "rates" or "date" not in top.found or "tenordays" in folded:
        return None
    values = top.found.get("rate_pct") or [folded[w] for w in _VALUE_HEADERS if w in folded]
    codes = top.found.get("tenor_days") or [folded[w] for w in _CODE_HEADERS if w in folded]
    for place in codes if values else ():
        points = {code: _point(code) for code in top.sheet.distinct(place)}
        if any(points.values()):
            return _by_rows(top, place, values[0], points)
    return None


def _by_rows(top: Top, code: int, value: int, points: dict[str, Point | None]) -> Layout:
    known = {word: point for word, point in points.items() if point}
    others = [word for word, point in known.items() if point.kind == "other"]
    kept = ~np.asarray(pc.is_in(top.sheet.text(code), pa.array(others, pa.string())), bool)
    top.survey.passed_over, top.survey.unproven = True, None if kept.any() else _NO_ZERO_RATES

    def tenors(rows: TypedRows, columns: Cells) -> None:
        ((heading, cells),) = columns.items()
        days = by_word(cells, lambda word: known[word].days if word in known else np.nan, np.nan)
        message = "{cell!r} names no tenor; write it like 6M or 5Y, or remove the row"
        rows.reject(np.isnan(days) & cells.notna(), heading, message, cells)
        rows.frame["tenor_days"] = days

    places = top.places("tenor_days") | {"rate_pct": value, "code": code}
    read = [point for point in known.values() if point.kind != "other"]
    curve = _curve(top, read or list(known.values())[:1])
    return Layout(
        [ColumnBlock(places, curve if curve or kept.any() else {"curve": ""})],
        (top.column("rate_pct", gaps=True), text("code", required=True)),
        ((tenors, ("code",)),),
        derived=("tenor_days",),
        sheet=top.sheet.only(kept),
    )


def _point(code: str) -> Point | None:
    days = tenor_days(code)
    return point_of(code) or (None if days is None else Point("zero", "", days))


def _curve(top: Top, points: list[Point]) -> Labels:
    """The file's name, unless it has none or is named after a code: then the bank's currency."""
    named = {point.currency for point in points} - {""}
    several = max(named, {point.issuers for point in points} - {""}, key=len)
    if len(several) > 1 and "curve" not in top.found:
        raise UnreadableError(
            f"has the points of several curves ({', '.join(sorted(several))}); put each in a file"
            " of its own in a folder rates/"
        )
    if top.stem and not point_of(top.stem):
        return {"curve": top.stem}
    return {"curve": named.pop()} if len(named) == 1 else {}


def _units(top: Top, places: list[int]) -> dict[int, float]:
    """The Bank of Canada writes 2.5% as 0.025. A rate of 1 or more shows them to be converted."""
    cells = [cell for place in places for cell in top.sheet.distinct(place)]
    if not places or any(re.match(r"[1-9](?!.*[eE]-)", cell) for cell in cells):
        return {}
    text = "{}: the Bank of Canada's rates are fractions, so 0.025 was read as 2.5%"
    top.survey.findings.note("read_as_fractions", top.survey.name, text, scope="all", listed=True)
    return dict.fromkeys(places, 0.01)
