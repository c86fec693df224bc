"""Typing one file's columns: raw cells in, checked values out."""

import unicodedata
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cache, cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from riskcube.findings import MAX_LISTED, Problem
from riskcube.inputs.reading import sides, stamps, ticks, vocabulary
from riskcube.inputs.reading.dates import first_of_month, read_dates
from riskcube.inputs.reading.forms import (
    LARGEST_FRACTION,
    Doubt,
    Evidence,
    Form,
    Readings,
    SheetColumn,
)
from riskcube.inputs.reading.numbers import Plain, read_numbers, read_plain
from riskcube.inputs.reading.options import ReadOptions
from riskcube.inputs.reading.sheets import Sheet
from riskcube.inputs.reading.survey import FileSurvey
from riskcube.inputs.schema import Column

_LARGEST = 1e15
_WANTED = {
    "number": "a finite number",
    "date": "a date, such as 2021-02-19",
    "month": "a month, such as 2021-06",
}


# For each column of prices, the instrument that they are of, or the column that names it.
Priced = dict[SheetColumn, SheetColumn | str]


class Typed(NamedTuple):
    """A column's values, in which a bad cell is empty too, and which cells were `empty`."""

    values: Any
    empty: np.ndarray


@dataclass
class _Words:
    """A column as its distinct cells; `codes` points into them, and is -1 where a cell is empty."""

    words: pa.Array
    codes: np.ndarray
    readings: Readings = field(default_factory=dict)
    clocks: dict[stamps.Clock, np.ndarray] = field(default_factory=dict)  # the words at each
    marked: dict[int, str] = field(default_factory=dict)  # the prices that may be in ticks

    def spread(self, values: np.ndarray, empty: Any) -> np.ndarray:
        return np.append(values, np.array(empty, values.dtype))[self.codes]

    @cached_property
    def counts(self) -> np.ndarray:
        return np.bincount(self.codes + 1, minlength=len(self.words) + 1)[1:]

    def first(self, chosen: np.ndarray) -> int | None:
        """The place of the first cell that is one of the chosen words."""
        if not chosen.any():
            return None
        cells = self.spread(chosen, False)
        return int(cells.argmax()) if cells.any() else None


def _words(cells: pa.ChunkedArray, empty_marks: tuple[str, ...]) -> _Words:
    if not pa.types.is_dictionary(cells.type):
        cells = cells.dictionary_encode()
    encoded = cells.unify_dictionaries().combine_chunks()
    words = pc.utf8_trim(encoded.dictionary.cast(pa.string()), " \t\r\n\xa0\u202f\u200b\ufeff")
    kept = np.asarray(pc.invert(pc.is_in(pc.utf8_lower(words), pa.array(empty_marks))), bool)
    renumbered = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1).astype(np.int32)
    codes = encoded.indices.cast(pa.int32()).fill_null(-1).to_numpy()
    return _Words(words.filter(kept), renumbered[codes])


def _empty_marks(column: Column) -> tuple[str, ...]:
    if column.type == "text" or column.marked_gaps:
        return ("",)
    if column.gaps or (column.type == "date" and column.required):  # a block's dates may end early
        return (*vocabulary.GAP_MARKS, *(vocabulary.INFINITIES if column.placeholders else ()))
    return vocabulary.EMPTY_MARKS


class Typist:
    """Types the columns of one sheet, recording each bad cell in the survey."""

    def __init__(
        self, sheet: Sheet, survey: FileSurvey, options: ReadOptions, table: str, priced: Priced
    ) -> None:
        self.sheet, self.survey, self.options = sheet, survey, options
        self.table, self.priced = table, priced

    def convert(
        self, sources: list[SheetColumn], forms: dict[SheetColumn, Form] | None
    ) -> dict[SheetColumn, Typed]:
        """Numbers and dates take the `forms` given, or else those that the sheet points to."""
        self.survey.forms = forms or {}
        # Arrow scans outside the GIL. A huge table goes a column at a time, to bound the memory.
        with ThreadPoolExecutor() as threads:
            each = threads.map if 50_000 < len(self.sheet.rows) < 5_000_000 else map
            scans = dict(zip(sources, each(self._scan, sources), strict=True))
        self.survey.evidence = {
            source: self._evidence(source, scan)
            for source, scan in scans.items()
            if source.column.type in _WANTED
        }
        self.survey.forms = forms or self.survey.settle(self.options)
        return {source: self._typed(source, scans.pop(source)) for source in sources}

    def _scan(self, source: SheetColumn) -> Plain | _Words:
        cells, column = self._cells(source), source.column
        if column.type == "number" and cells.type == pa.float64():
            return Plain(cells.to_numpy())
        forced = self.survey.forms.get(source, Form("point")).name != "point"
        is_text = cells.type in (pa.string(), pa.large_string())
        if column.type == "number" and is_text and not forced and (plain := read_plain(cells)):
            return plain
        words = _words(cells, _empty_marks(column))
        if column.type == "number":
            words.readings = read_numbers(words.words, column.name)
            words.marked = ticks.marked(words.words) if source in self.priced else {}
        elif column.type in ("date", "month"):
            texts = words.words.to_pylist()
            words.readings = read_dates(texts, column.type == "month")
            clocks = [stamps.clock_of(text) for text in texts]
            words.clocks = {
                clock: np.array([seen == clock for seen in clocks])
                for clock in set(clocks)
                if clock and (clock.may_be_midnight or clock == stamps.ODD_TIME)
            }
        return words

    def _cells(self, source: SheetColumn) -> pa.ChunkedArray:
        """Parquet's typed columns become float64, or what prints as the reader expects."""
        cells = self.sheet.cells(source.place, source.column)
        kind = cells.type
        if pa.types.is_timestamp(kind):
            if source.column.type in ("date", "month"):
                return stamps.as_text(cells)
            return pc.local_timestamp(cells).cast(pa.date32(), safe=False)
        if pa.types.is_floating(kind):
            cells = cells.cast(pa.string()) if kind == pa.float32() else cells  # its short decimal
            cells = cells.cast(pa.float64())
            cells = pc.if_else(pc.is_nan(cells), None, cells)
        if pa.types.is_nested(kind) or pa.types.is_null(kind):
            return pa.chunked_array([[x and str(x) for x in cells.to_pylist()]], pa.string())
        figures = pa.types.is_integer(kind) or pa.types.is_decimal(kind)
        if figures and source.column.type == "number":
            return cells.cast(pa.float64(), safe=False)
        return cells.cast(pa.string()) if pa.types.is_decimal(kind) else cells

    def _evidence(self, source: SheetColumn, scan: Plain | _Words) -> Evidence:
        rows = self.sheet.rows
        if isinstance(scan, Plain):
            evidence = Evidence({"point": 0, "comma": scan.not_comma})
            if scan.first_dotted:
                place, cell, fits_both = scan.first_dotted
                doubt = Doubt(int(rows[place]), cell, fits_both)
                evidence.doubts[frozenset(evidence.misfits)] = doubt
            if source.unitless:
                evidence.sizes = _sizes("point", scan.values, np.ones(len(rows), int), False)
            return evidence

        readings = scan.readings
        fits = {form: ~np.isnan(values) for form, values in readings.items()}
        readable = np.any(list(fits.values()), axis=0)
        misfits = {form: readable & ~fit for form, fit in fits.items()}
        evidence = Evidence(
            {f: int(scan.counts[m].sum()) if m.any() else 0 for f, m in misfits.items()}
        )
        for one, other in combinations(readings, 2):
            differ = (readings[one] != readings[other]) & (fits[one] | fits[other])
            if (first := scan.first(differ)) is not None:
                word = scan.codes[first]
                evidence.doubts[frozenset((one, other))] = Doubt(
                    int(rows[first]), scan.words[word].as_py(), fits[one][word] & fits[other][word]
                )
        for clock, chosen in scan.clocks.items():
            if (first := scan.first(chosen)) is not None:
                evidence.clocks[clock] = int(rows[first]), scan.words[scan.codes[first]].as_py()
            if clock.may_be_midnight and not source.column.any_day:
                for form, days in readings.items():
                    for weekday in (stamps.FRIDAY, stamps.SUNDAY):
                        on_it = chosen & ((days + 3) % 7 == weekday)  # day 0 was a Thursday
                        evidence.weekdays[form, clock, weekday] = int(scan.counts[on_it].sum())
        if source.unitless:
            marked = np.asarray(pc.ends_with(scan.words, "%"), bool)
            for form, values in readings.items():
                evidence.sizes += _sizes(form, values, scan.counts, marked)
        return evidence

    def _typed(self, source: SheetColumn, scan: Plain | _Words) -> Typed:
        if isinstance(scan, Plain):
            return self._numbers(source, scan.values, np.isnan(scan.values))
        empty = scan.codes < 0
        if source.column.type not in _WANTED:
            return Typed(self._labels(source, scan), empty)
        values = self._in_form(source, scan)
        if source.column.type == "number":
            values = scan.spread(values, np.nan)
            if scan.marked:
                self._read_ticks(source, scan, values)
            return self._numbers(source, values, empty)
        for clock in self.survey.forms[source].next_day & scan.clocks.keys():
            values = values + scan.clocks[clock]
        days = (values * 86400).astype("datetime64[s]")
        days = first_of_month(days) if source.column.type == "month" else days
        return Typed(scan.spread(days, "NaT"), empty)

    def _reject_words(
        self, source: SheetColumn, words: _Words, bad: np.ndarray, message: str
    ) -> None:
        if bad.any():
            places = np.flatnonzero(words.spread(bad, False))
            cells = words.words.take(words.codes[places[:MAX_LISTED]]).to_pylist()
            shown = [cell[:60] for cell in cells]
            self.survey.reject(self.sheet.rows[places], source.heading, message, shown)

    def _labels(self, source: SheetColumn, words: _Words) -> Any:
        column = source.column
        if column.type == "text":
            names = words.words
            if pc.all(pc.string_is_ascii(names)).as_py() is False:
                names = [unicodedata.normalize("NFC", name) for name in names.to_pylist()]
            names = pd.array(names, dtype="str")
            if column.name.endswith("currency") or column.name in ("base", "quote"):
                names = [vocabulary.currency_code(name) for name in names]
            codes, categories = pd.factorize(pd.Index(names, dtype="str"), sort=True)
            return pd.Categorical.from_codes(words.spread(codes.astype(np.int32), -1), categories)
        if column.type == "flag":
            known = dict.fromkeys(vocabulary.FALSE, 0) | dict.fromkeys(vocabulary.TRUE, 1)
            known |= {"00": 0, "10": 1}  # 0.0 and 1.0, folded
            choices: tuple[str, ...] = ("false", "true")
        else:
            choices = column.choices
            known = {
                vocabulary.fold(spelling): code
                for code, choice in enumerate(choices)
                for spelling in (choice, *vocabulary.SYNONYMS.get(choice, ()))
            }
        cells = words.words.to_pylist()
        if choices == ("long", "short"):
            plain = {1.0: "long", -1.0: "short"}
            cells = [plain.get(sides.sign(cell, source.heading), cell) for cell in cells]
        codes = np.array(
            [-1 if w == "10" else known.get(vocabulary.fold(w), -1) for w in cells], np.int8
        )
        self._reject_words(
            source, words, codes < 0, f"{{cell!r}} is not one of {', '.join(choices)}"
        )
        if column.type == "flag":
            return words.spread(codes == 1, False)
        default = choices.index(str(column.default)) if column.default else -1
        return pd.Categorical.from_codes(words.spread(codes, default), list(choices))

    def _in_form(self, source: SheetColumn, words: _Words) -> np.ndarray:
        """The values of a column's distinct cells."""
        form, kind = self.survey.forms[source].name, source.column.type
        values = words.readings[form]
        fits_other = np.asarray(~np.isnan(list(words.readings.values())).all(axis=0))
        flag = "--decimal" if kind == "number" else "--dates"
        bad = ~fits_other
        bad[[place for place, word in words.marked.items() if ticks.is_shaped(word)]] = False
        if source.column.marked_gaps:
            marks = pa.array(vocabulary.NO_VALUE_MARKS)
            bad &= ~np.asarray(pc.is_in(pc.utf8_lower(words.words), marks), bool)
        self._reject_words(source, words, bad, f"{{cell!r}} is not {_WANTED[kind]}")
        self._reject_words(
            source,
            words,
            np.isnan(values) & fits_other,
            f"{{cell!r}} is not written like the rest ({flag} {form}); use one form throughout",
        )
        return values

    def _read_ticks(self, source: SheetColumn, words: _Words, values: np.ndarray) -> None:
        """Put prices in ticks into `values`, each in the unit that is stated for its instrument."""
        places = np.flatnonzero(np.isin(words.codes, list(words.marked)))
        of, stated = self.priced[source], self.options.tick_units
        names = of if isinstance(of, str) else self._names(of)[places]
        cells = pd.DataFrame({"name": names, "code": words.codes[places]})
        unit_of = cache(lambda name: ticks.unit_of(stated, name, self.table))
        read, fits_any = cache(ticks.read_ticks), cache(ticks.fits_any)
        unstated, unfit = np.zeros((2, len(values)), bool)
        for (name, code), among in cells.groupby(["name", "code"], sort=False).indices.items():
            at, word, unit = places[among], words.marked[code], unit_of(name)
            if unit.isdecimal() and ticks.is_shaped(word):
                values[at] = read(word, unit)
                unfit[at] = np.isnan(values[at])
            elif not ticks.is_thousands(word):
                unstated[at] = True
            elif not fits_any(word):
                self.survey.in_thousands.add(name)
            elif not unit:
                self._doubt_ticks(name, word, int(self.sheet.rows[at[0]]), source.heading)
        for bad, message in (
            (unstated, f"{{cell!r}} may be a price in ticks; {ticks.ADVICE}"),
            (
                unfit,
                "{cell!r} does not fit its ticks; correct it, or pass --ticks 8, 32, 64 or 256",
            ),
        ):
            shown = [words.marked[code] for code in words.codes[bad][:MAX_LISTED]]
            self.survey.reject(self.sheet.rows[bad], source.heading, message, shown)

    def _names(self, source: SheetColumn) -> np.ndarray:
        words = _words(self._cells(source), ("",))
        return words.spread(np.array(words.words.to_pylist(), object), "")

    def _doubt_ticks(self, name: str, word: str, row: int, heading: str) -> None:
        message = f"{word!r} may be ticks or thousands; {ticks.ADVICE}, or --ticks none"
        known = self.survey.maybe_ticks.get(name)
        if known is None or row < (known.row or 0):
            self.survey.maybe_ticks[name] = Problem(message, self.survey.name, row, heading)

    def _numbers(self, source: SheetColumn, values: np.ndarray, empty: np.ndarray) -> Typed:
        column = source.column
        if (factor := self.survey.forms[source].factor) != 1:
            values = np.round(np.clip(values, -_LARGEST, _LARGEST) * factor, 10)
        outsize = np.abs(values) > _LARGEST
        if column.placeholders:
            empty = empty | outsize
        if column.above == 0:  # it may be a divisor
            outsize |= (values > 0) & (values < 1 / _LARGEST)
        rules = [(outsize, "a finite number of ordinary size")]
        if column.above is not None:
            rules.append((values <= column.above, f"above {column.above:g}"))
        if column.minimum is not None:
            rules.append((values < column.minimum, f"{column.minimum:g} or more"))
        if column.maximum is not None:
            rules.append((values > column.maximum, f"{column.maximum:g} or less"))
        if column.whole:
            rules.append((np.floor(values) < values, "a whole number"))
        unusable = empty | (values == 0) if column.zero_is_gap else empty
        for broken, rule in rules:
            if len(places := np.flatnonzero(broken & ~unusable)):
                message = f"{{cell:g}} must be {rule}"
                cells = values[places[:MAX_LISTED]].tolist()
                self.survey.reject(self.sheet.rows[places], source.heading, message, cells)
                unusable = unusable | broken
        values = np.where(unusable, np.nan, values)
        if column.default is not None:
            values[empty] = column.default
        return Typed(values, empty)


def _sizes(
    form: str, values: np.ndarray, counts: np.ndarray, percent: np.ndarray | bool
) -> Counter[tuple[str, bool]]:
    """How many volatilities look like fractions, and how many do not. Placeholders have no say."""
    real = (values > 0.01) & (values < 500)
    small = real & (values <= LARGEST_FRACTION) & ~np.asarray(percent)
    sizes = {True: small, False: real & ~small}
    return Counter({(form, size): int(counts[chosen].sum()) for size, chosen in sizes.items()})
