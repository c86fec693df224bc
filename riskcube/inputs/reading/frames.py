"""From a sheet, in any layout, to a frame with every column of its table."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from riskcube.inputs.reading import layouts, ticks
from riskcube.inputs.reading.cells import Priced, Typed, Typist
from riskcube.inputs.reading.forms import Form, SheetColumn
from riskcube.inputs.reading.headers import Matcher
from riskcube.inputs.reading.layouts.blocks import ColumnBlock, Layout, Top
from riskcube.inputs.reading.options import ReadOptions
from riskcube.inputs.reading.qualifiers import TypedRows
from riskcube.inputs.reading.sheets import Sheet
from riskcube.inputs.reading.survey import FileSurvey
from riskcube.inputs.schema import Column, Table

# Dates in these tables fall on weekends too, so their weekdays say nothing of a time zone.
_ANY_DAY = ("bonds", "holidays", "inflation")


def to_frame(
    sheet: Sheet,
    matcher: Matcher,
    stem: str,
    options: ReadOptions,
    survey: FileSurvey,
    forms: dict[SheetColumn, Form] | None,
) -> pd.DataFrame:
    table, names = matcher.table, sheet.header.names
    layout = layouts.recognise(Top(sheet.header, sheet, matcher, stem, options, survey))
    sheet = layout.sheet or sheet
    columns = {column.name: column for column in (*table.columns, *layout.columns)}
    for name, column in columns.items():
        if column.type == "month" or (column.type == "date" and table.name in _ANY_DAY):
            columns[name] = replace(column, any_day=True)
    blocks = [
        {
            name: SheetColumn(columns[name], place, names[place], name in layout.unitless)
            for name, place in block.places.items()
        }
        for block in layout.blocks
    ]
    sources = list(dict.fromkeys(source for block in blocks for source in block.values()))
    typist = Typist(sheet, survey, options, table.name, _priced(layout, blocks))
    typed = typist.convert(sources, forms)
    data = _stack(layout, blocks, typed, sheet.rows, survey)

    headings = {name: source.heading for name, source in blocks[0].items()}
    rows = TypedRows(_complete(table, data, survey.name), headings, survey)
    for rule, read in layout.rules:
        rule(rows, {headings[name]: pd.Series(data[name]) for name in read})
    if survey.rejected:
        survey.blame(rows.frame)
        deciding = [column.name for column in table.columns if column.decides_row]
        rows.frame = rows.frame.dropna(subset=deciding, ignore_index=True)
    survey.rows = len(rows.frame)
    for column in table.columns:
        if column.suspect_below:
            sizes = np.abs(rows.frame[column.name].to_numpy())
            survey.largest[column.name] = float(np.fmax.reduce(sizes, initial=0))
    return rows.frame


def _priced(layout: Layout, blocks: list[dict[str, SheetColumn]]) -> Priced:
    return {
        sources[name]: sources.get(of) or block.labels.get(of) or sources.get("symbol", "")
        for block, sources in zip(layout.blocks, blocks, strict=True)
        for name, of in ticks.PRICED.items()
        if name in sources
    }


def _stack(
    layout: Layout,
    blocks: list[dict[str, SheetColumn]],
    typed: dict[SheetColumn, Typed],
    rows: np.ndarray,
    survey: FileSurvey,
) -> dict[str, Any]:
    """A row for each row of the sheet and each block that has a value in it."""
    value = next((n for n, s in blocks[0].items() if s.column.decides_row), None)
    filled = np.ones((len(blocks), len(rows)), bool)
    if value:
        filled = np.array([~np.isnan(typed[block[value]].values) for block in blocks])
    _require(blocks, typed, filled, rows, survey)
    for kept, sources in zip(filled, blocks, strict=True):
        for bad, heading, *_ in survey.rejected:  # kept until it is known whose they are
            if value and heading == sources[value].heading:
                kept |= np.isin(rows, bad)

    row: Any
    row, block = (slice(None), None) if len(blocks) == 1 and filled.all() else np.nonzero(filled.T)
    data = {"row": rows[row]}
    block = np.zeros(len(data["row"]), np.int8) if block is None else block
    for name, source in blocks[0].items():
        if all(each[name] == source for each in blocks):
            data[name] = typed[source].values[row]
        else:
            cells = _joined([typed[each[name]].values for each in blocks])
            data[name] = cells[block * len(rows) + row]
    for name in layout.blocks[0].labels.keys() - data.keys():
        data[name] = _labels(layout.blocks, name)[block]
    if value and any(each.units != 1 for each in layout.blocks):
        data[value] = data[value] / np.array([each.units for each in layout.blocks])[block]
    return data


def _require(
    blocks: list[dict[str, SheetColumn]],
    typed: dict[SheetColumn, Typed],
    filled: np.ndarray,
    rows: np.ndarray,
    survey: FileSurvey,
) -> None:
    needed: dict[SheetColumn, np.ndarray] = {}
    for block, has_value in zip(blocks, filled, strict=True):
        for source in block.values():
            if source.column.required and not source.column.gaps:
                needed[source] = needed.get(source, source.column.decides_row) | has_value
    for source, wanted in needed.items():
        advice = "write 0 if there is none" if source.column.quantity else "give a value"
        survey.reject(rows[typed[source].empty & wanted], source.heading, f"is empty; {advice}")


def _labels(blocks: list[ColumnBlock], name: str) -> Any:
    cells = [block.labels[name] for block in blocks]
    return pd.Categorical(cells) if isinstance(cells[0], str) else np.array(cells)


def _joined(parts: list[Any]) -> Any:
    if not isinstance(parts[0], pd.Categorical):
        return np.concatenate(parts)
    differ = any(not part.categories.equals(parts[0].categories) for part in parts)
    return union_categoricals(parts, sort_categories=differ)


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
    return _empty(table).copy(deep=False)


@cache
def _empty(table: Table) -> pd.DataFrame:
    return _complete(table, {"row": np.empty(0)}, table.name)


def concatenate(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Stack frames of the same columns, keeping text as sorted categories."""
    columns = {name: _joined([frame[name].values for frame in frames]) for name in frames[0]}
    return pd.DataFrame(columns, copy=False)
