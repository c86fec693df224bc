"""Columns that are not ours but change what ours mean: each is read, flagged or refused.

A rule sees the typed rows, and the cells of the columns whose headings it knows, as text.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

from riskcube.findings import MAX_LISTED
from riskcube.inputs.reading import sides, vocabulary
from riskcube.inputs.reading.survey import FileSurvey, StatedFact, owner_of
from riskcube.inputs.reading.vocabulary import fold

_COUNTED_CURRENCY = re.compile(r"(?:(10*) ?([A-Za-z]{3})|([A-Za-z]{3}) ?\(?(10*)\)?)")
_WHOLE = re.compile(r"(?:per |x)?(\d+)(?:[.,](?:00?|0{4,}))?(?: ?([A-Za-z]{3})| units?)?")


@dataclass
class TypedRows:
    """A file's typed rows. `headings` has the file's own heading for each of our columns."""

    frame: pd.DataFrame
    headings: dict[str, str]
    survey: FileSurvey

    def reject(self, bad: Any, heading: str, message: str, cells: pd.Series) -> None:
        places = np.flatnonzero(bad)
        rows, firsts = np.unique(self.frame["row"].to_numpy()[places], return_index=True)
        shown = [str(cell)[:60] for cell in cells.iloc[places[firsts[:MAX_LISTED]]]]
        self.survey.reject(rows, heading, message, shown)

    def flag(self, chosen: np.ndarray, heading: str, text: str) -> None:
        """An unread column, which touches the chosen rows' owners. `text` follows its name."""
        column, scope = owner_of(self.frame)
        if chosen.any():
            names = self.frame[column][chosen].unique() if column else [None]
            self.survey.unread.setdefault((heading, text), set()).update(
                (scope, name) if isinstance(name, str) else ("all", "") for name in names
            )

    @property
    def instruments(self) -> pd.Series | None:
        return next((self.frame[c] for c in ("instrument", "underlying") if c in self.frame), None)


Cells = dict[str, pd.Series]  # by heading
Rule = Callable[[TypedRows, Cells], None]


def by_word(cells: pd.Series, meaning: Callable[[str], Any], empty: Any) -> np.ndarray:
    """The meaning of each cell of a text column."""
    return np.array([*map(meaning, cells.cat.categories), empty])[cells.cat.codes]


def _units(heading: str, cell: str) -> float:
    """How many units a cell speaks of: 1 if it names no number, NaN if it is not clear."""
    if fold(cell) in vocabulary.COUNTS:
        return vocabulary.COUNTS[fold(cell)]
    if not any(map(str.isdigit, cell)):
        return 1.0
    if not (found := _WHOLE.fullmatch(cell)) or len(found[1]) > 9:
        return np.nan
    if fold(heading) in vocabulary.POWER_HEADERS and len(found[1]) == 1:
        return 10.0 ** int(found[1])
    return float(found[1]) if found[1].rstrip("0") == "1" else np.nan


def _counted(frame: pd.DataFrame, side: str) -> np.ndarray:
    """Turn cells such as "100 JPY" into "JPY", and give each row's count."""
    cells = frame[side]
    parsed = {w: m for w in cells.cat.categories if (m := _COUNTED_CURRENCY.fullmatch(w))}
    if parsed:
        codes = {word: vocabulary.currency_code(m[2] or m[3]) for word, m in parsed.items()}
        frame[side] = cells.astype("str").replace(codes).astype("category")
    counts = {word: float(m[1] or m[4]) for word, m in parsed.items()}
    return by_word(cells, lambda word: counts.get(word, 1.0), 1.0)


def _fx_units(rows: TypedRows, columns: Cells) -> None:
    """A rate for 100 yen becomes one for 1, if a unit column or the currency's cell says so."""
    frame = rows.frame
    units, quoted = _counted(frame, "base"), _counted(frame, "quote")
    for heading, cells in columns.items():
        count = by_word(cells, partial(_units, heading), 1.0)
        named = by_word(cells, lambda cell: cell[-3:].upper(), "")
        of_quote = (named == frame["quote"].astype("str").to_numpy()) & (count != 1)
        unclear = np.isnan(count) | of_quote | ((count != 1) & (units != 1) & (count != units))
        message = "{cell!r} must say for how many units of the base currency the rate is: 1, 100..."
        rows.reject(unclear, heading, message, cells)
        units = np.where(unclear | (count == 1), units, count)
    if (scaled := (units != 1) | (quoted != 1)).any():
        frame["rate"] = frame["rate"] * quoted / units
        pairs = frame.loc[scaled, ["base", "quote"]].drop_duplicates().dropna()
        for base, quote in pairs.itertuples(index=False):
            note_fx_units(rows.survey, base, quote)


def note_fx_units(survey: FileSurvey, base: str, quote: str) -> None:
    text = f"{{}} is quoted for several units in {survey.name}, and was converted to a rate for one"
    survey.findings.note("fx_units", f"{base}/{quote}", text, scope="pair")


def _other_units(rows: TypedRows, columns: Cells) -> None:
    """Basis points, pence or thousands, in a table that has no place for a unit."""
    in_percent = any(str(column).endswith("_pct") for column in rows.frame)
    usual = (1.0, 100.0) if in_percent or "nominal" in rows.frame else (1.0,)
    other = {*vocabulary.OTHER_UNITS, *(() if in_percent else vocabulary.PERCENT_UNITS)}

    def is_other(heading: str, cell: str) -> bool:
        counted = bool(_WHOLE.fullmatch(cell)) and _units(heading, cell) not in usual
        return counted or fold(cell) in other

    for heading, cells in columns.items():
        odd = by_word(cells, partial(is_other, heading), False)
        if "close" in rows.frame:  # a close per 100, or in pence, may be just what is wanted
            rows.flag(odd, heading, "gives a unit that is not read; check multiplier and currency")
        else:
            message = "{cell!r} is a unit that is not applied; convert the figures, and remove it"
            rows.reject(odd, heading, message, cells)


def _refusing(words: tuple[str, ...], message: str) -> Rule:
    def rule(rows: TypedRows, columns: Cells) -> None:
        for heading, cells in columns.items():
            rows.reject(by_word(cells, lambda c: fold(c) in words, False), heading, message, cells)

    return rule


def _stated(rows: TypedRows, chosen: Any, *columns: pd.Series) -> Iterator[tuple[Any, ...]]:
    """The distinct instruments and `columns` of the chosen rows."""
    if rows.instruments is not None:
        table = pd.concat([rows.instruments, *columns], axis=1, ignore_index=True)
        yield from table[chosen].dropna().drop_duplicates().itertuples(index=False)


def _currencies(rows: TypedRows, columns: Cells) -> None:
    frame = rows.frame
    priced = frame["trade_price"].notna().to_numpy() if "trade_price" in frame else True
    dated = next((name for name in ("date", "ex_date", "trade_date") if name in frame), None)
    if dated is None or rows.instruments is None:
        return
    for cells in columns.values():
        chosen = by_word(cells, lambda cell: len(cell) == 3 and cell.isalpha(), False) & priced
        keys = [rows.instruments[chosen], cells[chosen]]
        for key, last in frame[dated][chosen].groupby(keys, observed=True).max().items():
            instrument, code = cast(tuple[str, str], key)
            day = "" if pd.isna(last) else str(last)[:10]
            fact = StatedFact("currency", instrument, vocabulary.currency_code(code), day)
            rows.survey.statements.add(fact)


def _splits(rows: TypedRows, columns: Cells) -> None:
    days = rows.frame["date" if "date" in rows.frame else "ex_date"]
    for cells in columns.values():
        split = by_word(cells, lambda c: not re.fullmatch(r"\D*|[01]([.,]0*)?|1[:/]1", c), False)
        for instrument, ratio, day in _stated(rows, split, cells, days):
            rows.survey.statements.add(StatedFact("split", instrument, ratio[:20], str(day)[:10]))


def is_repo(trades: pd.DataFrame) -> np.ndarray:
    return trades[["term_date", "repo_rate_pct", "term_amount"]].notna().any(axis=1).to_numpy()


def _repo_sides(rows: TypedRows, columns: Cells) -> None:
    """Ruling 33."""
    for heading, cells in columns.items():
        traded = by_word(cells, lambda cell: not (sides.is_held(cell) or fold(cell) == "s"), False)
        message = (
            "{cell!r} is not clear on a repo, since desks use buy and sell for opposite sides;"
            " write long for the cash borrower and short for the cash lender"
        )
        rows.reject(
            traded & is_repo(rows.frame) & rows.frame["side"].notna(), heading, message, cells
        )


@dataclass(frozen=True)
class Qualifier:
    """A rule for the unread columns with these `headings`, or for our own `column` as written."""

    tables: tuple[str, ...]
    rule: Rule
    headings: tuple[str, ...] = ()
    column: str | None = None


QUALIFIERS = (
    Qualifier(("fx",), _fx_units, vocabulary.FX_UNIT_HEADERS),
    Qualifier(
        ("fx",),
        _refusing(
            (*vocabulary.TRUE, "inverse", "inverted", "reciprocal"),
            "{cell!r} marks the rate as inverted; give it as 1 base = rate quote, and remove this",
        ),
        vocabulary.INVERSION_HEADERS,
    ),
    Qualifier(
        ("prices", "rates", "borrow", "option_quotes", "dividends", "positions", "bond_trades"),
        _other_units,
        vocabulary.UNIT_HEADERS,
    ),
    Qualifier(
        ("prices", "dividends", "option_quotes", "positions", "bond_trades"),
        _currencies,
        vocabulary.CURRENCY_HEADERS,
    ),
    Qualifier(("prices", "dividends"), _splits, vocabulary.SPLIT_HEADERS),
    Qualifier(
        ("positions", "bond_trades", "dividends", "splits"),
        _refusing(vocabulary.CANCELLED, "{cell!r} rows would be counted; remove them"),
        vocabulary.STATUS_HEADERS,
    ),
    Qualifier(("bond_trades",), _repo_sides, column="side"),
)
