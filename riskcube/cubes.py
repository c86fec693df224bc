"""The cubes that pass between the stages: each variable's dimensions, unit and meaning.

A stage takes and returns labelled cubes for its block of rows, and puts each that it is given
through `validate`. Every value is a float64, and none is ever NaN: reduce with `skipna=False`, so
that a hole cannot pass for a smaller margin.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

CURRENT = "current"  # the first scenario of every cube: today's market


class CubeError(ValueError):
    """A stage was given a cube that is not the one it needs."""


class Variable(NamedTuple):
    name: str
    dims: tuple[str, ...]  # after `date`
    unit: str
    meaning: str

    def cube(self, values: np.ndarray, date: Any, *labels: Any) -> xr.DataArray:
        """With `labels` for each of `dims`. The `values` of a single date need no axis for it."""
        axes = {"date": _dates(date)} | dict(zip(self.dims, map(axis, labels), strict=True))
        values = (
            values.reshape([len(index) for index in axes.values()])
            if np.ndim(date) == 0
            else values
        )
        about = {"long_name": self.meaning, "units": self.unit}
        return xr.DataArray(values, axes, tuple(axes), self.name, about)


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


def validate(cube: xr.DataArray, variable: Variable, **labels: Any) -> xr.DataArray:
    """The cube with the `labels` asked for, in their order. It raises if any is missing."""
    dims, indexes = ("date", *variable.dims), cube.indexes
    if (cube.name, cube.dtype, set(cube.dims)) != (variable.name, np.float64, set(dims)):
        raise CubeError(f"{variable.name}{dims} is needed, not {cube.dtype} {cube.name}{cube.dims}")
    if unlabelled := set(dims) - set(indexes):
        raise CubeError(f"{variable.name} has no labels for {min(unlabelled)}")
    for dim, wanted in labels.items():
        if not indexes[dim].equals(wanted := _dates(wanted) if dim == "date" else axis(wanted)):
            cube = cube.isel({dim: places(indexes[dim], wanted, variable)})
    if "scenario" in dims and cube.get_index("scenario")[0] != CURRENT:
        raise CubeError(f"the first scenario of {variable.name} is not the current market")
    return cube if cube.dims == dims else cube.transpose(*dims)


def places(labels: pd.Index, wanted: Any, variable: Variable) -> np.ndarray:
    """Where each of `wanted` is among a cube's `labels`."""
    wanted = axis(wanted)
    if ((found := labels.get_indexer(wanted)) < 0).any():
        raise CubeError(f"{variable.name} has nothing labelled {wanted[found < 0][0]!r}")
    return found


def axis(labels: Any) -> pd.Index:
    """Left to itself, pandas copies text into a type of its own, and back again for every use."""
    return labels if isinstance(labels, pd.Index) else pd.Index(np.asarray(labels), dtype=object)


def numbered(scenarios: int) -> pd.Index:
    """Labels for so many scenarios that have no names, the current market included."""
    return axis([CURRENT, *map(str, range(1, scenarios))])


def _dates(dates: Any) -> pd.Index:
    return pd.DatetimeIndex(np.atleast_1d(dates).astype("datetime64[s]"))
