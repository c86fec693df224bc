"""The watch that conftest.py keeps over every test sees each way of passing over a NaN."""

import numpy as np
import pytest
import xarray as xr

from tests import reductions

PLANTED = f"{reductions.PRODUCT[0]}planted.py"


@pytest.fixture
def evaluate(monkeypatch):
    """As the product would, on a cube with a hole. Gives whether the hole shows, and the places."""
    coordinates = {"book": ("portfolio", ["standard"] * 2)}
    pnl = xr.DataArray([[1.0, np.nan], [2.0, 3.0]], coordinates, ("portfolio", "scenario"), "pnl")
    names = {"np": np, "pnl": pnl, "cubes": pnl.to_dataset(), "dim": "scenario"}
    monkeypatch.setattr(reductions, "found", set())

    def run(code, file=PLANTED):
        result = eval(compile(code, file, "eval"), names)
        return bool(np.isnan(result).any()), reductions.found

    return run


@pytest.mark.parametrize(
    "code",
    [
        "pnl.sum()",
        "pnl.sum('scenario')",
        "pnl.sum(dim=dim, skipna=True)",
        "pnl.max(dim)",
        "pnl.min(['portfolio', 'scenario'])",
        "pnl.mean(...)",
        "pnl.std(axis=1)",
        "pnl.cumsum(dim)",
        "pnl.quantile(0.99, dim)",
        "np.sum(pnl)",
        "cubes.sum(dim).pnl",
        "cubes.variables['pnl'].sum(dim)",
        "pnl.groupby('book').sum()",
        "cubes.groupby('book').max().pnl",
        "pnl.weighted(pnl.fillna(1)).mean(dim)",
    ],
)
def test_a_reduction_that_hides_a_hole_is_seen(evaluate, code):
    assert evaluate(code) == (False, {f"{PLANTED}:1"})


@pytest.mark.parametrize(
    "code",
    ["pnl.sum(dim, skipna=False)", "pnl.groupby('book').sum(skipna=False)", "pnl.values.sum()"],
)
def test_one_that_keeps_it_is_let_be(evaluate, code):
    assert evaluate(code) == (True, set())


def test_only_the_product_is_watched(evaluate):
    assert evaluate("pnl.sum()", __file__) == (False, set())
