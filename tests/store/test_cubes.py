"""The cubes as users and the stages see them."""

import asyncio

import numpy as np
import pytest
import xarray as xr

import tasks
from riskcube import cubes
from riskcube.findings import Findings
from riskcube.margin.cases import Parameters
from riskcube.margin.initial import initial_margin
from riskcube.margin.measures import RiskMeasure, risk_measures
from riskcube.margin.statements import statements
from riskcube.store.arrays import read_array, write_array
from riskcube.store.folder import CheckedFiles, Folder
from tasks.results import opened_run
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


def prices(values, dates=(TODAY,), names=("A", "B"), scenarios=("current", "up", "down")):
    values = np.array(values, float).reshape(len(dates), len(names), len(scenarios))
    return cubes.PRICES.cube(values, np.array(dates, "datetime64[D]"), names, scenarios)


def test_a_cube_is_aligned_by_its_labels():
    shuffled = prices([[1, 2, 3], [4, 5, 6]]).transpose("scenario", "date", "instrument")
    wanted = {"instrument": ["B", "A"], "scenario": ["current", "down"]}
    assert cubes.validate(shuffled, cubes.PRICES, **wanted).values.tolist() == [[[4, 6], [1, 3]]]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda cube: cube.isel(instrument=[0]), "nothing labelled 'B'"),
        (lambda cube: cube.assign_coords(date=cube.date - 10**5), "nothing labelled"),
        (lambda cube: cube.drop_vars("instrument"), "no labels for instrument"),
        (lambda cube: cube.isel(scenario=[1, 0, 2]), "not the current market"),
        (lambda cube: cube.isel(date=0), "is needed"),
        (lambda cube: cube.rename("returns"), "is needed"),
        (lambda cube: cube.astype("float32"), "is needed"),
    ],
)
def test_a_cube_with_the_wrong_labels_raises(spoil, message):
    with pytest.raises(cubes.CubeError, match=message):
        cubes.validate(spoil(prices(range(6))), cubes.PRICES, instrument=["A", "B"], date=TODAY)


def test_the_margin_function_takes_prices_in_any_order_and_on_several_dates(tiny):
    tiny.stock("T", [50.0] * 16)
    tiny.hold("S", 2)
    tiny.hold("T", -10)
    run = opened_run(tiny.run())
    plan = run.plan.sections["equity"]
    book = statements(run.plan, run.trades, Findings())["equity"].book
    days, scenarios = np.array(DAYS[-2:], "datetime64[D]"), ["current", "up", "down"]
    given = prices(
        [[[40, 50, 30], [100, 90, 120]], [[50, 49, 53], [100, 130, 80]]], days[::-1], ["T", "S"]
    )
    fx = cubes.SCENARIO_FX.cube(np.ones((2, 1, 3)), days, plan.catalogue.pairs, scenarios)
    parameters = Parameters({"worst": RiskMeasure(np.array(["up", "down"]), 1)})
    margin = initial_margin(book, plan.catalogue, lambda _: given, fx, parameters)
    assert margin.pnl.values[:, 0].tolist() == [[0, 60 + 10, -40 - 30], [0, -20 - 100, 40 + 100]]
    assert margin.risk.values.ravel().tolist() == [70, 120]


def test_arrays_are_read_and_written_inside_a_running_event_loop(tmp_path):
    """As in a notebook."""
    folder, values = Folder.at(tmp_path), np.arange(40.0)

    async def round_trip():
        files = CheckedFiles(folder, write_array(folder, "a", ("x",), values, chunk=3))
        return read_array(files, "a", np.array([0, 1, 7, 20, 21, 39]))

    assert asyncio.run(round_trip()).tolist() == [0, 1, 7, 20, 21, 39]
