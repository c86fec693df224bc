"""Columns that are not read. One that may change a figure draws a warning."""

from collections.abc import Iterator
from dataclasses import replace
from difflib import get_close_matches

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskcube.inputs.reading import vocabulary
from riskcube.inputs.reading.dates import read_dates
from riskcube.inputs.reading.layouts.blocks import ColumnBlock, Layout, Top
from riskcube.inputs.reading.numbers import read_numbers
from riskcube.inputs.reading.qualifiers import Cells, TypedRows
from riskcube.inputs.reading.sheets import Sheet
from riskcube.inputs.reading.survey import StatedFact
from riskcube.inputs.reading.vocabulary import fold
from riskcube.inputs.schema import Column

# In these tables any column may bear on a margin. Market data has many that never do.
WHOLLY_READ = (
    *("positions", "bond_trades", "instruments", "bonds", "accounts", "overrides"),
    *("corporate_actions", "splits"),
)
_NEAR = 0.1  # a figure that mostly lies so near to the close may be a better one


def flagging(top: Top, layout: Layout, place: int, rows: np.ndarray, text: str) -> Layout:
    """The layout, with a warning on the column that touches these of the sheet's `rows`."""
    numbers, heading = top.sheet.rows[rows], top.names[place].strip() or f"column {place + 1}"

    def flag(typed: TypedRows, _: Cells) -> None:
        typed.flag(np.isin(typed.frame["row"], numbers), heading, text)

    return replace(layout, rules=(*layout.rules, (flag, ()))) if len(numbers) else layout


def with_unread(top: Top, layout: Layout, unread: dict[int, str], absent: list[str]) -> Layout:
    """Every column that has something in it, unless its heading is harmless."""
    harmless = (*vocabulary.HARMLESS_HEADERS, *layout.harmless)
    if top.table.name == "splits":  # which may be a download of all a share's fields
        harmless += (
            *vocabulary.FIELD_HEADERS,
            *vocabulary.CLOSE_HEADERS,
            *vocabulary.STATUS_HEADERS,
        )
    wanted = {fold(name): name for name in absent}
    for place, heading in unread.items():
        if fold(heading) in harmless or (place == 0 and not heading):  # a frame's row numbers
            continue
        near = [wanted[word] for word in get_close_matches(fold(heading), wanted, 1, 0.8)]
        text = (
            f"in {top.survey.name} is not read, and may change a figure; if it is one of ours,"
            f" rename it or pass --column {top.table.name}.COLUMN=HEADER"
        )
        text += f"; did you mean {near[0]!r}?" if near else ""
        layout = flagging(top, layout, place, _filled(top.sheet, place), text)
    return layout


def with_rivals(top: Top, layout: Layout, unread: dict[int, str]) -> Layout:
    """Every second candidate for a column that is read, in the rows where the two differ."""
    stand_ins: dict[int, int] = {}
    for name, place, rival in _rivals(top, layout.blocks, unread):
        read = top.names[place]
        advice = f"pass --column {top.table.name}.{name}=HEADER to say which"
        if _is_settlement(read) and not _is_settlement(unread[rival]):
            if stand_ins.setdefault(place, rival) != rival:
                continue
            rows = _filled(top.sheet, rival) & ~_filled(top.sheet, place)
            text = f"was read where {read!r} is empty; fill that in, or {advice}"
            layout = _with_unsettled(top, layout, rows)
        else:
            rows = _differ(top.sheet, top.column(name), place, rival)
            text = f"is not read, and differs from {read!r}, which is; {advice}"
        layout = flagging(top, layout, rival, rows, text)
    return replace(layout, sheet=_filled_in(top.sheet, stand_ins)) if stand_ins else layout


def _rivals(
    top: Top, blocks: list[ColumnBlock], unread: dict[int, str]
) -> Iterator[tuple[str, int, int]]:
    """Each column's name and place, and that of a rival, the best first."""
    for column in top.table.columns:
        spellings = top.matcher.spellings[column.name]
        ranked = sorted(
            (spellings.index(word), place)
            for place, heading in unread.items()
            if (word := fold(heading)) in spellings and word not in vocabulary.HARMLESS_HEADERS
        )
        for block in blocks if ranked or column.name == "close" else ():
            place = block.places.get(column.name)
            if place is None or top.matcher.is_mapped(column.name, top.names[place]):
                continue
            beside = [other for other in block.span or unread if other in unread]
            yield from ((column.name, place, rival) for _, rival in ranked if rival in beside)
            if column.name == "close" and not _is_settlement(top.names[place]):
                unknown = (other for other in beside if _is_unknown(unread[other], spellings))
                near = (other for other in unknown if _lies_near(top.sheet, column, place, other))
                yield from ((column.name, place, rival) for rival in near)


def _is_unknown(heading: str, spellings: tuple[str, ...]) -> bool:
    word = fold(heading)
    known = (*spellings, *vocabulary.FIELD_HEADERS, *vocabulary.HARMLESS_HEADERS)
    return word not in known and not any(part in word for part in vocabulary.OTHER_PRICES)


def _lies_near(sheet: Sheet, column: Column, place: int, other: int) -> bool:
    both = _filled(sheet, place) & _filled(sheet, other)
    if not both.any():
        return False
    ours, theirs = (_values(sheet.text(p).filter(both), column) for p in (place, other))
    near = (np.abs(theirs - ours) <= _NEAR * np.abs(ours)).any(axis=0)
    return bool(2 * near.sum() > (theirs != 0).all(axis=0).sum())  # a 0 may stand for none


def _with_unsettled(top: Top, layout: Layout, rows: np.ndarray) -> Layout:
    """The layout, which notes each instrument's last day among these `rows` of the sheet."""
    numbers = top.sheet.rows[rows]

    def note(typed: TypedRows, _: Cells) -> None:
        chosen = typed.frame[np.isin(typed.frame["row"], numbers)]
        last = chosen.groupby("instrument", observed=True)["date"].max().dropna()
        facts = (
            StatedFact("unsettled", str(name), "", str(day)[:10]) for name, day in last.items()
        )
        typed.survey.statements.update(facts)

    return replace(layout, rules=(*layout.rules, (note, ())))


def _is_settlement(heading: str) -> bool:
    return fold(heading) in vocabulary.SETTLEMENT_HEADERS


def _filled(sheet: Sheet, place: int) -> np.ndarray:
    return np.asarray(sheet.text(place).is_valid(), bool)


def _differ(sheet: Sheet, column: Column, place: int, rival: int) -> np.ndarray:
    """Not merely in how they are written. A time of day is no rival to a date."""
    ours, theirs = sheet.text(place), sheet.text(rival)
    differ = np.array(pc.not_equal(ours, theirs).fill_null(False), bool)
    if column.type in ("number", "date") and differ.any():
        one, other = (_values(cells.filter(differ), column) for cells in (ours, theirs))
        is_rival = ~np.isnan(other).all(axis=0) | (column.type == "number")
        differ[differ] = is_rival & ~(one == other).any(axis=0)
    return differ


def _values(cells: pa.ChunkedArray, column: Column) -> np.ndarray:
    """By form and cell."""
    encoded = cells.combine_chunks().dictionary_encode()
    if column.type == "date":
        readings = read_dates(encoded.dictionary.to_pylist(), months=False)
    else:
        readings = read_numbers(encoded.dictionary, column.name)
    return np.array(list(readings.values()))[:, np.asarray(encoded.indices)]


def _filled_in(sheet: Sheet, stand_ins: dict[int, int]) -> Sheet:
    """Where a cell is empty and its stand-in's is not, the sheet has that one."""

    def cells(place: int, column: Column) -> pa.ChunkedArray:
        own = sheet.cells(place, column)
        if place not in stand_ins:
            return own
        other = sheet.cells(stand_ins[place], column)
        if own.type != other.type:
            own, other = own.cast(pa.string()), other.cast(pa.string())
        return pc.if_else(_filled(sheet, stand_ins[place]) & ~_filled(sheet, place), other, own)

    return replace(sheet, cells=cells)
