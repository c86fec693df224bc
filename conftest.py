"""Loaded before anything imports riskcube, which the fixtures of tests/conftest.py do."""

import pytest

from tests import date_arithmetic, reductions

date_arithmetic.watch()
reductions.watch()


@pytest.fixture(scope="session", autouse=True)
def _no_date_meets_a_bare_integer():
    yield
    places = "\n".join(sorted(date_arithmetic.found))
    assert not places, f'numpy 2.5 deprecates this; write np.timedelta64(n, "D") at\n{places}'


@pytest.fixture(scope="session", autouse=True)
def _no_reduction_skips_nan():
    yield
    places = "\n".join(sorted(reductions.found))
    assert not places, f"xarray passes over a NaN here; give skipna=False at\n{places}"
