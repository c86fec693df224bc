"""Futures' prices that other nights have settled, and that no correction of history may move."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from riskcube.columns import days_of, labels, lookup, pick
from riskcube.store.panels import series_keys


@dataclass(frozen=True)
class Settled:
    """`prices` has a `date`, an `instrument`, a `market` ("" for its own) and a `price`, as it was
    traded that day. Those of the margin date are what a later run has settled against."""

    prices: pd.DataFrame
    since: np.datetime64 | None = None  # the previous run's date

    def on(self, day: np.datetime64, names: np.ndarray, market: str = "") -> np.ndarray:
        """NaN where there is none. A market with no price of its own takes the instrument's."""
        rows = self.prices[days_of(self.prices["date"]) == day]
        keys = series_keys(labels(rows["instrument"]), labels(rows["market"]))
        own, there = (
            pick(rows["price"].to_numpy(), lookup(keys, series_keys(names, venue)))
            for venue in ("", market)
        )
        return np.where(np.isnan(there), own, there)
