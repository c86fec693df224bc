"""Noting each xarray reduction that the product makes without `skipna=False`, as the tests run.

The source alone cannot tell `cube.sum()` from the sum of a plain array, so we watch the calls.
"""

import functools
import inspect
import sys
from pathlib import Path

import xarray as xr

ROOT = Path(__file__).parent.parent
PRODUCT = tuple(f"{ROOT / package}/" for package in ("riskcube", "tasks"))

found = set()


def watch():
    """Wrap every public method that takes `skipna`, on cubes and on what they are grouped into."""
    array = xr.DataArray([0.0], {"date": xr.date_range("2024-01-01", periods=1)}, name="any")
    kinds = {xr.Variable}
    for cube in (array, array.to_dataset()):
        views = (cube, cube.groupby("date"), cube.resample(date="D"), cube.weighted(array))
        kinds |= set(map(type, views))
    for kind in kinds:
        for name, method in inspect.getmembers(kind, inspect.isfunction):
            if name[0] != "_" and "skipna" in inspect.signature(method).parameters:
                setattr(kind, name, _watched(method))


def _watched(method):
    @functools.wraps(method)
    def reduce(*arguments, **keywords):
        caller = sys._getframe(1)
        while caller.f_globals.get("__name__", "").startswith("numpy."):  # np.sum(cube)
            caller = caller.f_back
        file = caller.f_code.co_filename
        if keywords.get("skipna") is not False and file.startswith(PRODUCT):
            found.add(f"{file}:{caller.f_lineno}")
        return method(*arguments, **keywords)

    return reduce
