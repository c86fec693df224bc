"""Small tools for working by columns."""

from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

DAYS_PER_YEAR = 365.0
DAY = np.timedelta64(1, "D")
_FEW = 200  # so many categories cost less to convert than pandas takes to pick some out
Record = TypeVar("Record", bound=tuple[Any, ...])


def take(columns: Record, rows: Any) -> Record:
    """The given rows of a named tuple of arrays."""
    return type(columns)(*(column[rows] for column in columns))


def one_hot(columns: np.ndarray, width: int) -> sparse.csr_array:
    """A row for each of `columns`, true in that column; an empty one for -1."""
    rows = np.flatnonzero(columns >= 0)
    cells = (np.ones(len(rows), bool), (rows, columns[rows]))
    return sparse.csr_array(cells, shape=(len(columns), width))


def stack(first: Record, *others: Record) -> Record:
    return type(first)(*map(np.concatenate, zip(first, *others, strict=True)))


def _categorical(values: Any) -> pd.Categorical:
    return values if isinstance(values, pd.Categorical) else values.array


def labels(values: Any) -> np.ndarray:
    """Text as a numpy array of Python strings, with "" for what is absent."""
    if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        coded = _categorical(values)
        if len(coded.categories) <= len(coded) + _FEW:
            return np.append(coded.categories.to_numpy(object), "")[coded.codes]
    elif isinstance(values, pd.Series) and values.dtype == "str":
        return values.to_numpy(object, na_value="")
    return pd.Series(values, dtype="str").to_numpy(object, na_value="")


def lookup(known: np.ndarray | pd.Index, wanted: Any) -> np.ndarray:
    """The place of each of `wanted` among the distinct labels `known`, or -1."""
    index = known if isinstance(known, pd.Index) else pd.Index(known, dtype=object)
    if isinstance(getattr(wanted, "dtype", None), pd.CategoricalDtype):
        coded = _categorical(wanted)
        if len(coded.categories) <= len(coded) + _FEW:
            return np.append(lookup(index, coded.categories), -1)[coded.codes]
    return index.get_indexer(pd.Index(np.asarray(wanted, object), dtype=object))


def days_of(dates: pd.Series) -> np.ndarray:
    return dates.to_numpy().astype("datetime64[D]")


def pick(values: np.ndarray, places: np.ndarray, absent: Any = np.nan) -> np.ndarray:
    """`values[places]`, with `absent` at place -1."""
    return np.append(values, np.array([absent], values.dtype))[places]


def sums(groups: np.ndarray, values: np.ndarray, size: int = 0) -> np.ndarray:
    """Totals by group, added in row order. A NaN makes its total NaN."""
    return np.bincount(groups, values, size).astype(float, copy=False)


def starts(*keys: np.ndarray) -> np.ndarray:
    """Where each run of equal keys begins, and where the last one ends."""
    changes = np.ones(len(keys[0]) + 1, bool)
    changes[1:-1] = np.any([key[1:] != key[:-1] for key in keys], axis=0)
    return np.flatnonzero(changes)


def ranges(first: np.ndarray, count: np.ndarray) -> np.ndarray:
    """`first[i]`, `first[i] + 1` and so on for `count[i]` numbers, for each i in turn."""
    return np.repeat(first - np.cumsum(count) + count, count) + np.arange(count.sum())
