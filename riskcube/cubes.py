"""The cubes that pass between the stages: each variable's dimensions, unit and meaning.

A stage takes and returns an `xarray.Dataset` for its block of rows, with `date` as a scalar. In
cubes.zarr the blocks lie side by side, and `date` is a dimension. Every value is a float64, and
none is ever NaN: reduce with `skipna=False`, so that a hole cannot pass for a smaller margin.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr


class Variable(NamedTuple):
    name: str
    dims: tuple[str, ...]  # after `date`
    unit: str
    meaning: str

    def dataset(self, values: np.ndarray, coordinates: Mapping[Any, Any]) -> xr.Dataset:
        return dataset({self: values}, coordinates)


FACTOR_VALUE = Variable(
    "factor_value", ("factor",), "the factor's own", "the risk factor's value on the margin date"
)
RETURNS = Variable(
    "returns",
    ("factor", "scenario"),
    "log return, or change",
    "log return; for rates, nearbys and absolute returns, the change. Ordinary ones are scaled",
)
PRICES = Variable(
    "scenario_price",
    ("instrument", "scenario"),
    "the instrument's currency",
    "price per unit, in the instrument's currency",
)
PNL = Variable(
    "portfolio_pnl",
    ("portfolio", "scenario"),
    "the clearing currency",
    "profit (a loss is negative), in the clearing currency",
)
SCENARIO_FX = Variable(
    "scenario_fx", ("pair", "scenario"), "clearing currency per unit", "formula 15's exchange rate"
)
MEASURE = Variable(
    "risk", ("portfolio", "measure"), "the clearing currency", "the portfolio's ES or VaR"
)
GROUP_MEASURES = Variable(
    "group_risk",
    ("portfolio", "measure"),
    "the clearing currency",
    "the sum of its decorrelation groups' own ES or VaR",
)
STORED = (FACTOR_VALUE, RETURNS, PRICES, PNL)
VARIABLES = (*STORED, SCENARIO_FX, MEASURE, GROUP_MEASURES)


def dataset(variables: Mapping[Variable, np.ndarray], coordinates: Mapping[Any, Any]) -> xr.Dataset:
    """The variables under their registered names and dimensions."""
    described = {
        v.name: (v.dims, values, {"long_name": v.meaning, "units": v.unit})
        for v, values in variables.items()
    }
    return xr.Dataset(described, {name: _as_given(own) for name, own in coordinates.items()})


def _as_given(labels: Any) -> Any:
    """Left to itself, pandas copies text into a type of its own, and back again for every use."""
    is_text = isinstance(labels, np.ndarray) and labels.dtype == object
    return pd.Index(labels, dtype=object) if is_text else labels
