"""Publishing, damage and format versions."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import tasks
from riskcube.cubes import PRICES, axis, numbered
from riskcube.store.cubes import Cubes
from riskcube.store.folder import Folder
from tests.markets import TODAY, problems

TRADE = pd.DataFrame(
    [{"account": "A", "instrument": "S", "long": 1, "short": 0, "trade_price": 100}]
)


def delete(path):
    path.unlink()


def corrupt(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


@pytest.fixture
def run(tiny):
    tiny.hold("S", 10)
    return tiny.root / tiny.run().location


def test_plain_xarray_opens_the_cubes(simulated_run):
    cubes = xr.open_zarr(f"{simulated_run.location}/cubes.zarr", consolidated=False)
    assert cubes["returns"].dims == ("date", "factor", "scenario")
    assert {"price BANKS-0005", "fx USD/EUR", "rate EUR 30d"} <= set(cubes["factor"].to_numpy())
    assert all(np.isfinite(cube).all() for cube in cubes.data_vars.values())
    stressed = cubes["portfolio_pnl"].isel(date=0).sel(scenario=cubes["scenario_set"] == "stressed")
    worst = -np.sort(stressed.to_numpy(), axis=1)[:, 0]  # 60 scenarios at 99.5%
    assert (
        np.maximum(worst, 0).tolist()
        == simulated_run.table("portfolios").query("section == 'equity'")["stressed"].tolist()
    )
    xr.testing.assert_identical(cubes.load(), simulated_run.cubes().load())


@pytest.mark.parametrize("harm", [delete, corrupt])
@pytest.mark.parametrize("cube", ["scenario_price", "portfolio_pnl"])
def test_a_damaged_chunk_never_becomes_a_number(run, harm, cube):
    harm(run / f"cubes.zarr/{cube}/c.0.0.0")
    readers = [
        lambda: tasks.verify(run),
        lambda: tasks.whatif(run, trades=TRADE),
        lambda: tasks.explain(run, account="A"),
        lambda: tasks.report(run),
        lambda: tasks.open_output(run).cubes()[cube].sum().compute(),
    ]
    assert all(f"{cube}/c.0.0.0" in problems(reader) for reader in readers)


@pytest.mark.parametrize("harm", [delete, corrupt])
def test_a_chunk_damaged_during_a_job_stops_it(tmp_path, harm):
    cubes = Cubes(Folder.at(tmp_path), "equity", np.datetime64("2024-06-21"), 3)
    [name] = cubes.write(PRICES, 0, np.ones((1, 3)))
    harm(tmp_path / name)
    with pytest.raises(tasks.StorageError, match="lost or damaged"):
        cubes.written(PRICES, axis(["S"]), numbered(3)).read(np.arange(1))


@pytest.mark.parametrize("harm", [delete, corrupt])
def test_a_damaged_store_stops_a_run(tiny, harm):
    tiny.hold("S", 10)
    store = tiny.root / "store"
    tasks.ingest(tiny.write(), store=store)
    harm(next(store.glob("segments/*/close/value/c.*")))
    assert "close/value/c.0.0" in problems(tasks.verify, store)
    assert "close/value/c.0.0" in tiny.refusal(store=store)


def test_an_edited_manifest_is_found(run):
    manifest = run / "manifest.json"
    manifest.write_text(manifest.read_text().replace('"lookback": 10', '"lookback": 11'))
    assert "manifest.json is damaged" in problems(tasks.verify, run)


def test_a_newer_format_is_refused_by_name(tiny, run):
    store = tiny.root / "store"
    tasks.ingest(tiny.write(), store=store)
    for path in (run / "manifest.json", store / "versions/00000001.json"):
        path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 5}))
    refusals = [
        problems(tasks.verify, run),
        problems(tasks.ingest, tiny.write(), store=store),
        tiny.refusal(store=store),
    ]
    assert all(
        "has format version 5, and this release reads up to version 4" in text for text in refusals
    )


def test_only_an_earlier_output_is_replaced_and_only_on_request(tiny, run):
    def aim(out, **options):
        return tasks.run(tiny.root / "input", date=TODAY, out=out, client=tiny.client, **options)

    assert "pass --overwrite" in problems(aim, run)
    assert "which this job reads" in problems(aim, tiny.root, overwrite=True)
    (tiny.root / "mine").mkdir()
    (tiny.root / "mine/notes.txt").touch()
    assert "files that riskcube did not write" in problems(aim, tiny.root / "mine", overwrite=True)
    assert tasks.verify(aim(run, overwrite=True))


def test_a_replacement_that_stopped_between_its_renames_is_undone(tiny, run):
    hidden = run.with_name(f".{run.name}.riskcube")
    hidden.mkdir()
    shutil.move(run, hidden / "previous")
    assert "pass --overwrite" in problems(
        tasks.run, tiny.root / "input", date=TODAY, out=run, client=tiny.client
    )
    assert tasks.verify(run)
