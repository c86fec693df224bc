"""The history store."""

import json
import shutil
import signal
import sys

import pandas as pd
import pytest
import xarray as xr

import tasks
from riskcube.demo.sizes import DATE
from riskcube.market.pivots import Chains
from riskcube.store import locks
from riskcube.store.folder import Folder
from tests.markets import CLOSES, DAYS, TODAY, assert_same_margins, problems
from tests.store.helpers import HISTORY, snapshot


def ingest(market, store, keep=lambda row: True):
    whole = market.rows
    market.rows = whole | {
        name: [row for row in whole.get(name, []) if keep(row)] for name in HISTORY
    }
    folder, market.rows = market.write(), whole
    return tasks.ingest(folder, store=store)


def test_a_run_from_the_store_equals_one_from_files(
    editable, simulated_run, store, client, tmp_path, monkeypatch
):
    tasks.ingest(editable, store=store)
    for name in HISTORY:
        (editable / f"{name}.csv").unlink()
    original = Chains.of

    def todays_only(quotes, *rest):
        assert (quotes["date"] == DATE).all(), "pivot returns were computed again"
        return original(quotes, *rest)

    monkeypatch.setattr(Chains, "of", todays_only)
    run = tasks.run(editable, date=DATE, out=tmp_path / "run", store=store, client=client)
    for name in ("margins", "portfolios", "positions", "bond_trades"):
        assert (
            run.manifest["outputs"][f"{name}.parquet"]
            == simulated_run.manifest["outputs"][f"{name}.parquet"]
        )
    shutil.rmtree(store)
    assert tasks.verify(run)  # the run keeps what it read


def test_day_by_day_costs_each_day_and_ends_the_same(market, store):
    for number, day in enumerate(DAYS):
        before = snapshot(store)
        result = ingest(market, store, lambda row, day=day: row["date"] <= day)
        assert (result["version"], result["added"], result["pivot_returns"]) == (
            number + 1,
            4 + (day == TODAY),
            9 * (number > 0),
        )
        assert before.items() <= snapshot(store).items()
    assert_same_margins(market.run(store=store), market.run())
    market.add("prices", date="2024-07-01", instrument="S", close=100)
    ingest(market, store)
    latest = json.loads(max((store / "versions").iterdir()).read_text())
    assert (latest["segments"][0]["first"], latest["segments"][0]["last"]) == (
        DAYS[0],
        TODAY,
    )  # the quarter is merged
    assert_same_margins(market.run(store=store), market.run())


def test_the_same_data_twice_changes_nothing_and_a_new_instrument_costs_itself(market, store):
    ingest(market, store)
    before = snapshot(store)
    assert ingest(market, store)["version"] == 1
    assert snapshot(store) == before
    market.stock("NEW", CLOSES)
    result = ingest(market, store)
    assert (result["added"], result["pivot_returns"]) == (len(DAYS), 0)
    [segment] = (store / "segments").glob("*_v2-*")
    assert (
        xr.open_zarr(segment, group="close", consolidated=False)["value"]
        .sel(factor="NEW")
        .to_numpy()
        .tolist()
        == CLOSES
    )


@pytest.mark.parametrize(
    ("table", "column"), [("prices", "close"), ("option_quotes", "implied_vol_pct")]
)
def test_a_correction_is_a_new_version_and_the_old_run_can_be_repeated(
    market, store, table, column
):
    ingest(market, store)
    old = market.run(store=store)
    market.rows[table][7][column] *= 1.3
    result = ingest(market, store, lambda row: row is market.rows[table][7])
    assert (result["version"], result["added"], result["corrected"]) == (2, 0, 1)
    new = market.run(store=store)
    assert (old.manifest["store"]["version"], new.manifest["store"]["version"]) == (1, 2)
    assert not new.table("margins").equals(old.table("margins"))
    assert_same_margins(new, market.run())
    assert market.run(store=store, store_version=1).manifest["outputs"] == old.manifest["outputs"]


@pytest.mark.parametrize("change", ["pivots", "holiday", "period"])
def test_stored_pivot_returns_are_not_used_once_they_no_longer_apply(market, store, change):
    ingest(market, store)
    if change == "holiday":
        market.add("holidays", date=DAYS[10])
    market.model = {
        "pivots": "pivot_moneyness = [1.2]" + market.model,
        "period": market.model.replace("period = 1", "period = 2"),
    }.get(change, market.model)
    xr.testing.assert_identical(market.run(store=store).cubes().load(), market.run().cubes().load())


def test_a_crash_leaves_the_previous_version_whole(market, store, processes):
    ingest(market, store, lambda row: row["date"] < TODAY)
    code = (
        "import os, sys, tasks; from riskcube.store.folder import Folder\n"
        "Folder.create = lambda *_: os.kill(os.getpid(), 9)\n"
        "tasks.ingest(sys.argv[1], store=sys.argv[2])"
    )
    assert (
        processes.start(sys.executable, "-c", code, market.write(), store).finish()[0]
        == -signal.SIGKILL
    )
    assert list((store / "segments").glob("*_v2-*"))
    assert tasks.verify(store)
    assert "is not a business day" in market.refusal(store=store)
    assert ingest(market, store)["version"] == 2
    assert len(list((store / "segments").glob("*_v2-*"))) == 1
    assert_same_margins(market.run(store=store), market.run())


def test_a_second_writer_and_a_folder_of_other_files_are_refused(market, store):
    with locks.exclusive(Folder.at(store) / ".riskcube", Folder.at(store)):
        assert "another riskcube process is writing" in problems(ingest, market, store)
    assert "holds other files" in problems(ingest, market, market.root / "input")


def test_bad_input_leaves_the_store_alone(market, store):
    ingest(market, store)
    before = snapshot(store)
    market.add("prices", date=TODAY, instrument="S", close=7)
    assert "conflicts with prices.csv" in problems(ingest, market, store)
    assert snapshot(store) == before
    assert pd.Series([path.name for path in store.iterdir()]).sort_values().tolist() == [
        "segments",
        "versions",
    ]
