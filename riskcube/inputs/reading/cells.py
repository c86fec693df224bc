"""Typing one file's columns: raw cells in, a checked table out."""

import unicodedata
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from riskcube.findings import MAX_LISTED, Findings
from riskcube.inputs.reading import forms, vocabulary
from riskcube.inputs.reading.dates import read_dates
from riskcube.inputs.reading.numbers import Plain, read_numbers, read_plain
from riskcube.inputs.reading.options import ReadOptions
from riskcube.inputs.reading.sheets import Sheet
from riskcube.inputs.schema import Column

_LARGEST = 1e15


@dataclass(frozen=True)
class Source:
    """Where a column's cells are. With `gaps`, a cell may say that there is no value that day."""

    column: Column
    place: int
    gaps: bool = False


@dataclass
class _Words:
    """A column as its distinct cells; `codes` points into them, and is -1 where a cell is empty."""

    words: pa.Array
    codes: np.ndarray

    def spread(self, values: np.ndarray, empty: Any) -> np.ndarray:
        return np.append(values, np.array(empty, values.dtype))[self.codes]


def _words(cells: pa.ChunkedArray, empty_marks: tuple[str, ...]) -> _Words:
    if not pa.types.is_dictionary(cells.type):
        cells = cells.dictionary_encode()
    encoded = cells.unify_dictionaries().combine_chunks()
    words = pc.utf8_trim(encoded.dictionary.cast(pa.string()), " \t\r\n\xa0\u202f\u200b\ufeff")
    kept = np.asarray(pc.invert(pc.is_in(pc.utf8_lower(words), pa.array(empty_marks))), bool)
    renumbered = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1).astype(np.int32)
    codes = encoded.indices.cast(pa.int32()).fill_null(-1).to_numpy()
    return _Words(words.filter(kept), renumbered[codes])


class Typist:
    """Types the columns of one sheet, recording each bad cell and leaving it empty."""

    def __init__(self, sheet: Sheet, name: str, options: ReadOptions, findings: Findings) -> None:
        self.sheet, self.name, self.options, self.findings = sheet, name, options, findings

    def convert(self, sources: list[Source]) -> list[Any]:
        """One array for each source. Numbers and dates wait until all have given their evidence."""
        typed: dict[Source, Any] = {}
        pending: dict[Source, tuple[_Words, forms.Readings]] = {}
        witnesses: dict[bool, list[set[str]]] = {True: [], False: []}
        # Arrow scans outside the GIL. A huge table goes a column at a time, to bound the memory.
        with ThreadPoolExecutor() as threads:
            each = threads.map if 50_000 < len(self.sheet.rows) < 5_000_000 else map
            scans = list(each(self._scan, sources))
        for source, words in zip(sources, scans, strict=True):
            column, numeric = source.column, source.column.type == "number"
            if isinstance(words, Plain):
                witnesses[True] += [{"point"}] * words.proves
                typed[source] = self._numbers(source, words.values)
            elif column.type in ("text", "choice", "flag"):
                typed[source] = self._labels(source, words)
            else:
                readings = (
                    read_numbers(words.words, column.name.endswith("_pct"))
                    if numeric
                    else read_dates(words.words.to_pylist(), column.type == "month")
                )
                pending[source] = words, readings
                witnesses[numeric].append(forms.best_forms(readings))
        for source, (words, readings) in pending.items():
            numeric = source.column.type == "number"
            values = self._settle(source, words, readings, witnesses[numeric])
            if numeric:
                typed[source] = self._numbers(source, words.spread(values, np.nan), words.codes < 0)
            else:
                self._require(source, words.codes < 0)
                typed[source] = words.spread((values * 86400).astype("datetime64[s]"), "NaT")
        return [typed[source] for source in sources]

    def _scan(self, source: Source) -> Plain | _Words:
        cells, kind = self._cells(source), source.column.type
        if kind == "number" and cells.type == pa.float64():
            return Plain(cells.to_numpy(), proves=False)
        if (
            kind == "number"
            and cells.type in (pa.string(), pa.large_string())
            and (plain := read_plain(cells))
        ):
            return plain
        marks = vocabulary.GAP_MARKS if source.gaps else vocabulary.EMPTY_MARKS
        return _words(cells, ("",) if kind == "text" else marks)

    def _cells(self, source: Source) -> pa.ChunkedArray:
        """Parquet's typed columns become float64, or what prints as the reader expects."""
        cells = self.sheet.cells(source.place, source.column)
        kind = cells.type
        if pa.types.is_timestamp(kind):
            return (pc.local_timestamp(cells) if kind.tz else cells).cast(pa.date32(), safe=False)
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

    def _reject(self, source: Source, bad: np.ndarray, message: str, **shown: Any) -> None:
        places = np.flatnonzero(bad)
        if len(places):
            listed = places[:MAX_LISTED]
            rows = pd.DataFrame({"file": self.name, "row": self.sheet.rows[listed]})
            rows = rows.assign(**{key: values(listed) for key, values in shown.items()})
            self.findings.reject(rows, self.sheet.header.names[source.place], message)
            self.findings.count += len(places) - len(listed)

    def _reject_words(self, source: Source, words: _Words, bad: np.ndarray, message: str) -> None:
        def cells(places: np.ndarray) -> list[str]:
            return [word[:60] for word in words.words.take(words.codes[places]).to_pylist()]

        if bad.any():
            self._reject(source, words.spread(bad, False), message, cell=cells)

    def _require(self, source: Source, empty: np.ndarray) -> None:
        if source.column.required and not source.gaps:
            advice = "write 0 if there is none" if source.column.quantity else "give a value"
            self._reject(source, empty, f"is empty; {advice}")

    def _labels(self, source: Source, words: _Words) -> Any:
        column = source.column
        self._require(source, words.codes < 0)
        if column.type == "text":
            names = words.words.to_pylist()
            names = [n if n.isascii() else unicodedata.normalize("NFC", n) for n in names]
            if column.name.endswith("currency") or column.name in ("base", "quote"):
                names = [n.upper() if n.islower() else n for n in names]  # GBp is not GBP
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

    def _settle(
        self, source: Source, words: _Words, readings: forms.Readings, witnesses: list[set[str]]
    ) -> np.ndarray:
        """The values of a column's distinct cells, in the one form that the evidence leaves."""
        column, heading = source.column, self.sheet.header.names[source.place]
        numeric = column.type == "number"
        flag, option = (
            ("--decimal", self.options.decimal) if numeric else ("--dates", self.options.dates)
        )
        left = forms.narrow(forms.best_forms(readings), witnesses, option)
        doubt = forms.disagreement(readings, left)
        cell = "" if doubt is None else words.words[doubt].as_py()
        form = min(left)
        if (
            cell
            and numeric
            and not column.quantity
            and "," not in cell
            and self.sheet.is_bare(cell)
        ):
            form = "point"
        elif cell and not any(np.isnan(readings[each][doubt]) for each in left):
            self.findings.error(
                f"{cell!r} can be read more than one way, and nothing in the file settles it;"
                f" pass {' or '.join(f'{flag} {each}' for each in sorted(left))}",
                self.name,
                int(self.sheet.rows[np.argmax(words.codes == doubt)]),
                heading,
            )
        if (
            option not in (None, form)
            and forms.disagreement(readings, {str(option), form}) is not None
        ):
            self.findings.note(
                "overruled_option",
                self.name,
                f"{{}} fits only {flag} {form}, and was read that way",
                scope="all",
                listed=True,
            )
        values = readings[form]
        fits_other = np.asarray(~np.isnan(list(readings.values())).all(axis=0))
        example = {"number": "a finite number", "date": "a date, such as 2021-02-19"}
        wanted = example.get(column.type, "a month, such as 2021-06")
        self._reject_words(source, words, ~fits_other, f"{{cell!r}} is not {wanted}")
        self._reject_words(
            source,
            words,
            np.isnan(values) & fits_other,
            f"{{cell!r}} is not written like the rest ({flag} {form}); use one form throughout",
        )
        return values

    def _numbers(
        self, source: Source, values: np.ndarray, empty: np.ndarray | None = None
    ) -> np.ndarray:
        column = source.column
        empty = np.isnan(values) if empty is None else empty
        self._require(source, empty)
        bad = np.abs(values) > _LARGEST
        if column.above == 0:  # it may be a divisor
            bad |= (values > 0) & (values < 1 / _LARGEST)
        rules = [(bad, "a finite number of ordinary size")]
        if column.above is not None:
            rules.append((values <= column.above, f"above {column.above:g}"))
        if column.minimum is not None:
            rules.append((values < column.minimum, f"{column.minimum:g} or more"))
        if column.maximum is not None:
            rules.append((values > column.maximum, f"{column.maximum:g} or less"))
        if column.whole:
            rules.append((np.floor(values) < values, "a whole number"))
        for broken, rule in rules:
            self._reject(source, broken, f"{{cell:g}} must be {rule}", cell=values.take)
            bad = bad | broken
        values = np.where(bad, np.nan, values)
        if column.default is not None:
            values[empty] = column.default
        return values


def warn_of_near_misses(
    absent: list[str], unknown: list[str], where: str, findings: Findings
) -> None:
    """A misspelt optional column or table would otherwise be ignored without a word."""
    wanted = {vocabulary.fold(name): name for name in absent}
    for name in unknown:
        for close in get_close_matches(vocabulary.fold(name), wanted, 1, 0.8):
            findings.warn(
                "misspelt_name",
                name,
                f"{where}: {name!r} is ignored; did you mean {wanted[close]!r}?",
                scope="all",
            )
