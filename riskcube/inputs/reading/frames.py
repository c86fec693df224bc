"""From a sheet, long or wide, to a frame with every column of its table."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from riskcube.findings import Findings
from riskcube.inputs.reading import layouts
from riskcube.inputs.reading.cells import Source, Typist, warn_of_near_misses
from riskcube.inputs.reading.decoding import UnreadableError
from riskcube.inputs.reading.headers import Matcher
from riskcube.inputs.reading.options import ReadOptions
from riskcube.inputs.reading.sheets import Sheet
from riskcube.inputs.schema import Column, Table


def to_frame(
    sheet: Sheet,
    name: str,
    matcher: Matcher,
    labels: layouts.Labels,
    options: ReadOptions,
    findings: Findings,
) -> pd.DataFrame:
    """`labels` are what the file's name says of every row."""
    table, header = matcher.table, sheet.header
    found = matcher.match(header.names)
    value, describe = layouts.WIDE.get(table.name, ("", None))
    series: dict[int, layouts.Labels] = {}
    if header.tickers and describe and len(places := found.pop(value, [])):
        alone = len(places) == 1 and labels
        series = {p: {} if alone else describe(header.tickers[p]) or {} for p in places}
    elif describe and value not in found and set(found) <= {"date", "curve", "base"}:
        series = _wide_series(header.names, found, name, table.name, labels, findings)
    if series and table.name == "fx" and "base" not in found:
        if any("base" not in labels | own for own in series.values()):
            findings.note(
                "assumed_base",
                "fx",
                f"{name} names no base currency: it was read as units per 1 EUR",
                scope="all",
                listed=True,
            )
        labels = {"base": "EUR"} | labels
    for column, places in found.items():
        if len(places) > 1:
            raise UnreadableError(f"has {len(places)} columns that mean {column}; keep one")

    given = set(found) | set(labels)
    if series:
        given |= {value, *set.intersection(*map(set, series.values()))}
    if missing := [c.name for c in table.columns if c.required and c.name not in given]:
        raise UnreadableError(_missing_message(missing, table.name, header.names))
    used = {places[0] for places in found.values()} | set(series)
    unknown = [heading for place, heading in enumerate(header.names) if place not in used]
    absent = [column.name for column in table.columns if column.name not in given]
    warn_of_near_misses(absent, unknown, name, findings)

    download = bool(set(labels) - set(found))
    if download and not series:
        series = {found.pop(value)[0]: {}}
    columns = {column.name: column for column in table.columns}
    sources = [Source(columns[column], places[0]) for column, places in found.items()]
    sources += [Source(columns[value], place, gaps=True) for place in series]
    typed = Typist(sheet, name, options, findings).convert(sources)
    data = dict(zip(found, typed, strict=False)) | {"row": sheet.rows}
    if series:
        data = _lengthen(data, typed[len(found) :], [labels | s for s in series.values()], value)
    return _complete(table, data, name)


def _wide_series(
    names: list[str],
    found: dict[str, list[int]],
    name: str,
    table: str,
    labels: layouts.Labels,
    findings: Findings,
) -> dict[int, layouts.Labels]:
    """The series that a wide table's headings name. A file in prices/ is never wide."""
    describe = layouts.WIDE[table][1]
    taken = {places[0] for places in found.values()}
    headings = {p: heading for p, heading in enumerate(names) if heading and p not in taken}
    series = {p: own for p, heading in headings.items() if (own := describe(heading))}
    if "instrument" in labels or (table == "prices" and len(series) < len(headings)):
        return {}
    for place in sorted(headings.keys() - series.keys()) if series else ():
        findings.warn(
            "unread_column",
            table,
            f"{name}: column {names[place]!r} names no series, and is ignored",
            scope="all",
        )
    return series


def _missing_message(missing: list[str], table: str, names: list[str]) -> str:
    advice = f"add it, or map yours with --column {table}.{missing[0]}=HEADER"
    if table in layouts.WIDE and missing[0] in ("instrument", "curve", "base"):
        advice += f", or put the file in a folder {table}/ and name it after its {missing[0]}"
    return f"has no column {' or '.join(missing)} (it has {', '.join(names[:20])}); {advice}"


def _lengthen(
    data: dict[str, Any], values: list[np.ndarray], labels: list[layouts.Labels], value: str
) -> dict[str, Any]:
    """One row for each cell of a wide table that holds a value."""
    grid = np.array(values)
    series, row = np.nonzero(~np.isnan(grid))
    long = {name: cells[row] for name, cells in data.items()} | {value: grid[series, row]}
    for name in labels[0].keys() - data.keys():
        cells = [own[name] for own in labels]
        long[name] = (pd.Categorical(cells) if isinstance(cells[0], str) else np.array(cells))[
            series
        ]
    return long


def _absent(column: Column, size: int) -> Any:
    if column.type in ("text", "choice"):
        code = column.choices.index(str(column.default)) if column.default else -1
        categories = pd.Index(column.choices, dtype="str")
        return pd.Categorical.from_codes(np.full(size, code, np.int8), categories)
    if column.type == "number":
        return np.full(size, np.nan if column.default is None else column.default, float)
    return np.zeros(size, bool) if column.type == "flag" else np.full(size, "NaT", "datetime64[s]")


def _complete(table: Table, data: dict[str, Any], name: str) -> pd.DataFrame:
    size = len(data["row"])
    columns = {c.name: data[c.name] if c.name in data else _absent(c, size) for c in table.columns}
    file = pd.Categorical.from_codes(np.zeros(size, np.int8), [name])
    return pd.DataFrame(columns | {"file": file, "row": data["row"].astype(np.int32)}, copy=False)


def empty_table(table: Table) -> pd.DataFrame:
    return _complete(table, {"row": np.empty(0)}, table.name)


def concatenate(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Stack frames of the same columns, keeping text as sorted categories."""
    columns = {}
    for name, first in frames[0].items():
        parts = [frame[name] for frame in frames]
        if isinstance(first.dtype, pd.CategoricalDtype):
            differ = any(not part.cat.categories.equals(first.cat.categories) for part in parts)
            columns[name] = union_categoricals(parts, sort_categories=differ)
        else:
            columns[name] = np.concatenate(parts)
    return pd.DataFrame(columns, copy=False)
