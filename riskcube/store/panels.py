"""Series of one kind side by side: the form in which history is stored and read."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from riskcube.columns import days_of, labels, lookup

_SERIES = {
    "prices": ("instrument", "market"),
    "option_quotes": ("underlying", "option"),
    "fx": ("base", "quote"),
}


@dataclass(frozen=True)
class Panel:
    """`values[date, series]`, NaN where there is none. Dates and series are both in order.

    A series has a name and a detail: an instrument and its market, a curve and its tenor, or the
    base and the quote of a currency pair.
    """

    dates: np.ndarray
    names: np.ndarray
    details: np.ndarray
    values: np.ndarray

    @classmethod
    def from_rows(
        cls, dates: pd.Series, names: pd.Series, details: pd.Series, values: pd.Series
    ) -> "Panel":
        """From a long table's columns; names and details are categories in order."""
        row, days = pd.factorize(dates.to_numpy("datetime64[D]"), sort=True)
        name_codes, detail_codes = (c.cat.codes.to_numpy(np.int64) for c in (names, details))
        width = len(details.cat.categories) + 1
        column, keys = pd.factorize(name_codes * width + detail_codes + 1, sort=True)
        grid = np.full((len(days), len(keys)), np.nan)
        grid[row, column] = values.to_numpy()
        all_details = np.append("", labels(details.cat.categories)).astype(object)
        return cls(
            days, labels(names.cat.categories)[keys // width], all_details[keys % width], grid
        )

    @classmethod
    def empty(cls) -> "Panel":
        nothing = np.empty(0, object)
        return cls(np.empty(0, "datetime64[D]"), nothing, nothing, np.empty((0, 0)))

    @classmethod
    def overlay(cls, layers: Sequence["Panel"]) -> "Panel":
        """Every value of every layer; where two have one, the later layer's."""
        if len(layers) < 2:
            return layers[0] if layers else cls.empty()
        dates = np.unique(np.concatenate([layer.dates for layer in layers]))
        columns, keys = pd.factorize(np.concatenate([layer.keys for layer in layers]), sort=True)
        names, details = np.empty((2, len(keys)), object)
        values = np.full((len(dates), len(keys)), np.nan)
        splits = np.cumsum([len(layer.names) for layer in layers])[:-1]
        for layer, series in zip(layers, np.split(columns, splits), strict=True):
            cells = _grid(np.searchsorted(dates, layer.dates), series)
            values[cells] = np.where(np.isnan(layer.values), values[cells], layer.values)
            names[series], details[series] = layer.names, layer.details
        return cls(dates, names, details, values)

    @cached_property
    def keys(self) -> pd.Index:
        return pd.Index(series_keys(self.names, self.details), dtype=object)

    def select(self, rows: np.ndarray | slice, columns: np.ndarray | slice) -> "Panel":
        values = self.values[rows][:, columns]
        return Panel(self.dates[rows], self.names[columns], self.details[columns], values)

    def up_to(self, day: np.datetime64) -> "Panel":
        rows = slice(np.searchsorted(self.dates, day, side="right"))
        return self.select(rows, slice(None)).trimmed()

    def trimmed(self) -> "Panel":
        """Without the dates and series that have no value."""
        known = ~np.isnan(self.values)
        rows, columns = known.any(axis=1), known.any(axis=0)
        return self if rows.all() and columns.all() else self.select(rows, columns)

    def on(self, days: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The values on `days` in `columns`; NaN on a day without a row, or in column -1."""
        rows = pd.Index(self.dates.view(np.int64)).get_indexer(days.view(np.int64))
        values = np.full((len(days), len(columns)), np.nan)
        cells = _grid(np.flatnonzero(rows >= 0), np.flatnonzero(columns >= 0))
        values[cells] = self.values[_grid(rows[rows >= 0], columns[columns >= 0])]
        return values

    def at(self, days: np.ndarray, names: np.ndarray, details: np.ndarray | str) -> np.ndarray:
        """The values on `days` of the series named."""
        return self.on(days, lookup(self.keys, series_keys(names, details)))

    def cells(self, table: str, rows: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """For each row of a table of history, its row and column here; -1 where it has none."""
        names, details = series_of(table, rows)
        days = pd.Index(self.dates.view(np.int64)).get_indexer(days_of(rows["date"]).view(np.int64))
        return days, lookup(self.keys, series_keys(labels(names), labels(details)))

    def of_rows(self, table: str, rows: pd.DataFrame) -> np.ndarray:
        """The value under each row's key; NaN where there is none."""
        if not self.values.size:
            return np.full(len(rows), np.nan)
        return np.pad(self.values, (0, 1), constant_values=np.nan)[self.cells(table, rows)]


def _grid(rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray | slice, ...]:
    """`np.ix_`, with the much quicker slice for an axis that runs on without a break."""
    axes = [
        slice(a[0], a[-1] + 1) if len(a) and (np.diff(a) == 1).all() else a for a in (rows, columns)
    ]
    return tuple(axes) if any(isinstance(axis, slice) for axis in axes) else np.ix_(rows, columns)


def series_keys(names: np.ndarray, details: np.ndarray | str) -> np.ndarray:
    """One label for each series, which sort as the series do. With no detail it is the name."""
    keys = np.array(names, object)
    details = np.broadcast_to(np.asarray(details, object), len(names))
    detailed = details != ""
    keys[detailed] = keys[detailed] + "\x01" + details[detailed]
    return keys


def series_of(table: str, rows: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    """The name and the detail of each row of a table of history."""
    if table == "rates":
        codes, tenors = pd.factorize(rows["tenor_days"])
        return rows["curve"], pd.Series(pd.Categorical([f"{t:.10g}" for t in tenors])).iloc[codes]
    name, detail = _SERIES[table]
    return rows[name], rows[detail]
