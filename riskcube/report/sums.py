"""Rounding to cents so that a row still adds up."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa


class Sum(NamedTuple):
    """Neighbouring columns, `parts`, that add up to the next one, `total`.

    The total is rounded on its own. The odd cent goes to the first of `slack` that is not 0.
    """

    parts: Sequence[str]
    total: str
    slack: Sequence[str]


def to_cents(amounts: Any) -> np.ndarray:
    """As the CSV files round them."""
    exact = pa.array(np.asarray(amounts, float), from_pandas=True).cast(pa.decimal128(38, 2))
    return np.round(exact.cast(pa.float64()).to_numpy(zero_copy_only=False), 2)


def rounded(frame: pd.DataFrame, *sums: Sum) -> pd.DataFrame:
    """The frame with these sums in cents. An empty part counts for nothing, and stays empty."""
    cents: dict[str, np.ndarray] = {}
    for parts, total, slack in sums:
        present = [name for name in parts if name in frame]
        cents |= {name: to_cents(frame[name]) for name in (*present, total) if name not in cents}
        odd = np.round(cents[total] - np.nansum([cents[name] for name in present], axis=0), 2)
        odd[~(np.abs(odd) <= 0.01 * len(parts))] = 0  # more than that is no matter of rounding
        takers = [name for name in slack if name in frame]
        for name in takers:
            takes = np.abs(cents[name]) > 0
            cents[name], odd = np.round(cents[name] + odd * takes, 2), odd * ~takes
        cents[takers[0]] = np.round(cents[takers[0]] + odd, 2)
    return frame.assign(**cents)


def signs(columns: Sequence[str], sums: Sequence[Sum]) -> dict[str, str]:
    """The sign that goes before a column's heading, so that a row reads as a sum."""
    found: dict[str, str] = {}
    for parts, total, _ in sums:
        found |= dict.fromkeys([name for name in parts if name in columns][1:], "+")
        found[total] = "="
    return found
