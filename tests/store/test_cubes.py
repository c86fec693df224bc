"""The cubes as users and the stages see them."""

import numpy as np
import pytest
import xarray as xr

import tasks
from riskcube import cubes
from riskcube.margin.measures import RiskMeasure, risk_measures
from tests.markets import DAYS, TODAY, problems
from tests.support import ROOT


def test_stored_cubes_and_the_reference_page_follow_the_registry(simulated_run):
    page = (ROOT / "docs/reference.md").read_text()
    for variable in cubes.STORED:
        dims = ("date", *variable.dims)
        assert f"| `{variable.name}` | {' x '.join(dims)} | {variable.unit} |" in page
        for section in ("equity", "commodity", "fixed_income"):
            stored = simulated_run.cubes(section)[variable.name]
            assert (stored.dims, stored.dtype) == (dims, np.float64)


def test_a_hole_in_the_pnl_is_never_skipped():
    loss = np.array([[0.0, 1.0, np.nan]])
    pnl = cubes.PNL.cube(loss, np.datetime64(TODAY), ["A"], cubes.numbered(3))
    with pytest.raises(FloatingPointError):
        risk_measures(pnl, {"worst": RiskMeasure(np.array(["1", "2"]), 1)})


def test_daily_runs_and_a_backtests_days_lie_along_date(tiny):
    tiny.model = tiny.model.replace(f", {TODAY}]]", f", {DAYS[-3]}]]")
    tiny.hold("S", 1)
    runs = [tiny.run(date=day) for day in (TODAY, DAYS[-2])]
    joined = tasks.open_runs([runs[0], runs[1].location])
    assert joined["portfolio_pnl"].chunks is not None
    assert joined["date"].dt.strftime("%F").values.tolist() == DAYS[-2:]
    today = runs[0].cubes()["portfolio_pnl"]
    np.testing.assert_array_equal(
        joined["portfolio_pnl"].sel(scenario=today["scenario"])[1], today[0]
    )
    assert joined["portfolio_pnl"].sel(scenario=f"ordinary {TODAY}")[0].isnull().all()
    assert "the same date" in problems(tasks.open_runs, [runs[0], runs[0]])

    out = tiny.out()
    tested = tasks.backtest(
        tiny.write(), start=DAYS[-2], end=TODAY, out=out, client=tiny.client, cubes=True
    )
    for kept in (tested.cubes(), xr.open_zarr(out / "cubes.zarr", consolidated=False)):
        for variable in cubes.STORED:
            np.testing.assert_array_equal(kept[variable.name], joined[variable.name])
