"""Series as they are downloaded: one to a file, one to a column, or in blocks side by side."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

from riskcube.inputs.reading import vocabulary
from riskcube.inputs.reading.decoding import UnreadableError
from riskcube.inputs.reading.layouts.blocks import ColumnBlock, Labels, Layout, Top
from riskcube.inputs.reading.layouts.series import SERIES, UNITS, Headings, Series
from riskcube.inputs.reading.vocabulary import fold

_TICKER = re.compile(r"[A-Z\d.^=-]{1,12}")


def _block(
    places: dict[str, int], labels: Labels, span: Sequence[int] | None = None
) -> ColumnBlock:
    constants = {name: label for name, label in labels.items() if name != UNITS}
    units = labels.get(UNITS, 1.0)
    return ColumnBlock(places, constants, units, None if span is None else tuple(span))


def _layout(top: Top, series: Series, blocks: list[ColumnBlock]) -> Layout | None:
    return Layout(blocks, (series.value_column(top),)) if blocks else None


def one_series(top: Top) -> Layout | None:
    """A file in the table's folder that is named after its series: prices/ENEL.csv."""
    series = SERIES.get(top.table.name)
    if not series or series.value not in top.found or not (labels := series.labels_of(top.stem)):
        return None
    # The file's name is our id for the share; a vendor's symbol beside its closes need not be.
    by_name = top.table.name == "prices" and not top.is_ours(series.name)
    places = top.places(*([series.name] if by_name else []))
    if labels.keys() - {UNITS} <= places.keys():
        return None
    return _layout(top, series, [_block(places, labels)])


def wide(top: Top) -> Layout | None:
    """A column of dates, and a column for each series."""
    series = SERIES.get(top.table.name)
    if not series or series.day not in top.found:
        return None
    places = {series.day: top.found[series.day][0]}
    headings = series_headings(top)
    if series.name in ("instrument", "underlying"):
        if not _are_tickers(top, series, headings):
            return None
    elif series.value in top.found or "tenor_days" in top.found:
        return None
    else:
        places = top.places()
        headings = {p: name for p, name in headings.items() if p not in places.values()}
    described = series.describe(top, headings)
    if described:
        warn_of_nameless(top, [name for place, name in headings.items() if place not in described])
    labels = series.labels_of(top.stem) if series.name == "curve" else {}
    blocks = [_block(places | {series.value: p}, labels | named) for p, named in described.items()]
    return _layout(top, series, blocks)


def series_headings(top: Top) -> Headings:
    """Those of a wide table, but for its dates and the Bundesbank's remarks on each value."""
    day = top.found[SERIES[top.table.name].day][0]
    named = ((place, name) for place, name in enumerate(top.names) if name and place != day)
    return {place: name for place, name in named if not name.endswith("_FLAGS")}


def warn_of_nameless(top: Top, headings: list[str]) -> None:
    for heading in headings:
        if fold(heading) not in (*vocabulary.NOT_SERIES_HEADERS, *vocabulary.HARMLESS_HEADERS):
            text = f"in {top.survey.name} names no series, and is not read"
            top.survey.unread[heading, text] = {("all", "")}


def _are_tickers(top: Top, series: Series, headings: Headings) -> bool:
    """Whether the headings name shares, though one may be called LOW, or the fields of one."""
    names = list(headings.values())
    fields = [name for name in names if fold(name) in vocabulary.FIELD_HEADERS]
    fields += [
        top.names[place]
        for places in top.found.values()
        for place in places
        if place in headings and top.names[place] not in fields
    ]
    if not names or (series.name in top.found and series.value in top.found):
        return False
    if top.is_ours(series.name) or any(fold(name).startswith("adj") for name in fields):
        return False
    capitals = all(_TICKER.fullmatch(name) for name in names)
    if series.value in top.found:
        day = top.names[top.found[series.day][0]]
        mostly_others = len(fields) * 2 < len(names) + (not top.stem)
        return capitals and mostly_others and not (top.stem and (day.isupper() or "CLOSE" in names))
    if len(names) == 1 and top.stem:
        return names[0] == top.stem or (capitals and not fields)
    return capitals or len(fields) * 2 < len(names)


def under_tickers(top: Top) -> Layout | None:
    """One column of dates, and fields such as Close under a row of tickers."""
    series = SERIES.get(top.table.name)
    if not series or series.value not in top.found or len(top.found.get(series.day, ())) != 1:
        return None
    values, tickers = top.found[series.value], top.header.tickers
    if tickers:
        spans = [[p for p, name in enumerate(tickers) if name == tickers[v]] for v in values]
        names = [tickers[place] for place in values]
    elif len(values) > 1:
        first = top.found[series.day][0] + 1
        width = values[1] - values[0]
        spans = [
            list(range(first + n * width, first + (n + 1) * width)) for n in range(len(values))
        ]
        if not all(map(list.__contains__, spans, values)) or not (names := _titles(top, spans)):
            return None
    else:
        return None
    labels = series.labels_of(top.stem)
    if len(values) == 1 and labels:
        described = {values[0]: labels}
    else:
        described = _described(top, series, dict(zip(values, names, strict=True)))
    places = top.places(series.value, series.name)
    blocks = [
        _block(places | {series.value: place}, described[place], span)
        for place, span in zip(values, spans, strict=True)
    ]
    return _layout(top, series, blocks)


def side_by_side(top: Top) -> Layout | None:
    """Blocks with dates of their own, each named in a row above it or in its value's heading."""
    series = SERIES.get(top.table.name)
    # pandas numbers the headings that repeat: Date, Date.1
    written = set(top.names)
    plain = [re.sub(r"\.\d+$", "", name) for name in top.names]
    repeats = [
        bare if bare in written else name for bare, name in zip(plain, top.names, strict=True)
    ]
    top = replace(top, header=replace(top.header, names=repeats))
    starts = top.found.get(series.day, []) if series else []
    if not series or len({top.names[place] for place in starts}) != 1 or len(starts) < 2:
        return None
    spans = [list(range(*ends)) for ends in pairwise([*starts, len(top.names)])]
    headed = [[place for place in span[1:] if top.names[place]] for span in spans]
    fields = [[p for p in span if p in top.found.get(series.value, ())] for span in spans]
    if all(len(places) == 1 for places in fields) and (titles := _titles(top, spans)):
        names = {places[0]: title for places, title in zip(fields, titles, strict=True)}
    elif not any(fields) and all(len(places) == 1 for places in headed):
        names = {places[0]: top.names[places[0]] for places in headed}
    else:
        return None
    described = _described(top, series, names)
    blocks = [
        _block({series.day: span[0], series.value: place}, described[place], span)
        for place, span in zip(names, spans, strict=True)
    ]
    return _layout(top, series, blocks)


def _titles(top: Top, spans: list[list[int]]) -> list[str]:
    """The nearest row above the header that gives each span one name of its own."""
    for row in reversed(top.header.titles):
        cells = [{row[p].strip() for p in span if p < len(row)} - {""} for span in spans]
        if all(len(titles) == 1 for titles in cells) and len(set.union(*cells)) == len(spans):
            return [titles.pop() for titles in cells]
    return []


def _described(top: Top, series: Series, names: Headings) -> dict[int, Labels]:
    described = series.describe(replace(top, stem=""), names)
    for place in sorted(names.keys() - described.keys()):
        raise UnreadableError(f"{names[place]!r} names no series of {top.table.name}; rename it")
    labels = series.labels_of(top.stem) if series.name == "curve" else {}
    return {place: labels | named for place, named in described.items()}
