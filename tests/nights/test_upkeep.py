"""`versions`, `repair` and `prune`."""

import shutil
from pathlib import Path

import pytest

import tasks
from riskcube.store.history import open_version
from riskcube.store.segments import forget_segments
from tests.markets import DAYS, problems
from tests.nights.house import FRIDAY, MONDAY, NIGHTS, STRESS, TUESDAY, WEDNESDAY, found, variation
from tests.store.helpers import snapshot, tables
from tests.support import riskcube

QUOTE = {"option": "C", "underlying": "S", "expiry": "2024-12-20", "strike": 100}


@pytest.fixture
def store(long_ten):
    """Monday's version, and Tuesday's, which corrects a close of Friday."""
    for day in (MONDAY, TUESDAY):
        long_ten.rows["option_quotes"] = [QUOTE | {"date": day, "implied_vol_pct": 20}]
        long_ten.close(day, 99)
        tasks.ingest(long_ten.write(day), store=long_ten.store)
        long_ten.close(FRIDAY, S=101)
    long_ten.closes = {}
    return Path(long_ten.store)


def test_versions_say_who_changed_what(store, tmp_path, monkeypatch):
    monkeypatch.setenv("RISKCUBE_USER", "the risk desk")
    quotes = (
        f"date,option,underlying,expiry,strike,implied_vol_pct\n{MONDAY},C,S,2024-12-20,100,21.125"
    )
    tasks.ingest(tables(tmp_path / "fix", option_quotes=quotes), store=store)
    gone = tables(tmp_path / "gone", prices=f"date,instrument\n{MONDAY},OIL\n")
    tasks.ingest(gone, store=store, remove=True)
    listed = tasks.versions(store)
    assert listed["action"].tolist() == ["ingest", "ingest", "ingest", "remove"]
    assert listed[["by", "files"]].iloc[2].tolist() == ["the risk desk", "option_quotes.csv"]
    assert "the risk desk" in riskcube("versions", store).stdout

    second = tasks.versions(store, show=2)
    assert second["change"].value_counts().to_dict() == {"added": 5, "corrected": 1}
    row = second.query("change == 'corrected'").iloc[0]
    assert row[["name", "old_value", "new_value"]].tolist() == ["S", 100, 101]
    assert riskcube("versions", store, "--show", 3).stdout.splitlines()[1:] == [
        f"corrected,option_quotes,{MONDAY},C,S,implied_vol_pct,20,21.125"
    ]
    assert tasks.versions(store, show=4)[["change", "name"]].to_numpy().tolist() == [
        ["withdrawn", "OIL"]
    ]
    assert len(tasks.versions(store, show=1)) == listed["added"][0]
    assert "no version 5" in problems(tasks.versions, store, show=5)


def harm(store, segment, name):
    path = store / open_version(store)[0].segments[segment].name / name
    path.write_bytes(b"")
    forget_segments()


@pytest.mark.parametrize(
    ("segment", "name", "lost"),
    [
        (1, "close/value/c.0.0", {"prices": [FRIDAY, TUESDAY]}),
        (1, "close/date/c.0", {"prices": [FRIDAY, MONDAY, TUESDAY]}),
        (1, "quotes/strike/c.0", {"option_quotes": [TUESDAY]}),
        (0, "close/value/c.0.0", {"prices": [*DAYS, MONDAY]}),
        (0, "rate/value/c.0.0", {"rates": [*DAYS, MONDAY]}),
        (0, "zarr.json", {}),
        (
            1,
            "index.json",
            {t: [FRIDAY, MONDAY, TUESDAY] for t in ("prices", "option_quotes", "rates")},
        ),
    ],
)
def test_repair_drops_only_what_is_damaged_and_ingesting_that_restores_it(
    long_ten, store, segment, name, lost
):
    whole = long_ten.stored()
    harm(store, segment, name)
    assert "riskcube repair" in problems(tasks.verify, store)
    before = snapshot(store)
    result = tasks.repair(store)
    assert (result["version"], result["lost"]) == (3, lost)
    assert snapshot(store).items() >= before.items()
    assert tasks.verify(store)
    assert long_ten.stored().items() <= whole.items()  # so no corrected close has come back
    assert tasks.repair(store) == result | {"damaged": []}
    tasks.ingest(long_ten.inputs[MONDAY], store=store)
    if segment == 0 and "prices" in lost:  # the correction is sound, and outranks the old file
        assert long_ten.stored()[FRIDAY, "S"] == 101
    tasks.ingest(long_ten.inputs[TUESDAY], store=store)
    assert long_ten.stored() == whole
    unknown = {"option_quotes": [FRIDAY]} if name == "index.json" else None  # there never were any
    assert open_version(store)[1].get("lost") == unknown


def test_runs_warn_of_lost_days_until_they_are_ingested_again(long_ten, store):
    harm(store, 1, "close/value/c.0.0")
    assert "riskcube repair" in problems(long_ten.night, WEDNESDAY, 98)
    done = riskcube("repair", store)
    assert (done.returncode, done.stdout.splitlines()[-1]) == (0, f"  prices: {FRIDAY} {TUESDAY}")
    for day in (FRIDAY, TUESDAY):  # as a vendor has them, without the corrections
        long_ten.close(day, 99)
    assert ("lost_history", "prices") in found(long_ten.night(WEDNESDAY, 98))
    for day in (MONDAY, TUESDAY):
        tasks.ingest(long_ten.inputs[day], store=store)
    run = long_ten.again(WEDNESDAY, overwrite=True)["run"]
    assert ("lost_history", "prices") not in found(run)
    assert tasks.versions(store)["state"].tolist()[:3] == ["kept", "damaged", "kept"]


@pytest.mark.parametrize("with_its_copy", [False, True])
def test_repair_gets_past_a_lost_version_file(long_ten, store, with_its_copy):
    whole = long_ten.stored()
    for path in [
        store / "versions/00000002.json",
        *list(store.glob("segments/v2-*"))[:with_its_copy],
    ]:
        path.unlink()
    result = tasks.repair(store)
    assert (result["version"], result["damaged"]) == (3, [2])
    assert result["lost"].get("prices") == ([FRIDAY, MONDAY, TUESDAY] if with_its_copy else None)
    assert long_ten.stored().items() <= whole.items()
    assert tasks.verify(store)


@pytest.fixture
def week(long_ten):
    """Six nights, to the next Monday, with a default fund that looks back four days."""
    long_ten.files["stress.toml"] = "lookback_days = 4\n" + STRESS
    for number, day in enumerate(NIGHTS[:6]):
        long_ten.night(day, 99 - number, options={"export": not number})
    return Path(long_ten.data)


def test_prune_lists_and_then_deletes_only_what_is_old_and_ours(long_ten, week):
    (week / "runs" / TUESDAY / "letter.txt").write_text("mine")
    shutil.copytree(week / "runs" / MONDAY, week / "runs" / f"{MONDAY}-audit")
    (week / "runs" / FRIDAY).symlink_to(week / "runs" / f"{MONDAY}-audit")
    second = week / "store" / open_version(week / "store", 2)[0].segments[1].name
    (second / "notes.txt").write_text("mine")
    before, whole = snapshot(week), long_ten.stored()
    listed = riskcube("prune", week, "--keep-days", 3)
    assert (listed.returncode, snapshot(week)) == (0, before)
    assert f"{week}/runs/{MONDAY}\n" in listed.stdout
    assert "letter.txt" in listed.stderr

    table = tasks.prune(week, keep_days=3, yes=True)
    assert set(table.query("outcome == 'left'")["location"]) == {
        str(path) for path in (week / "runs" / FRIDAY, week / "runs" / TUESDAY, second)
    }
    runs = sorted(path.name for path in (week / "runs").iterdir())
    assert runs == [FRIDAY, f"{MONDAY}-audit", TUESDAY, *NIGHTS[4:6]]
    assert sorted(path.name for path in (week / "stress").iterdir()) == NIGHTS[3:6]
    assert not list((week / "risk-files").iterdir())
    assert all(tasks.verify(week / "runs" / name) for name in runs)
    assert (tasks.verify(week / "store") > 0, long_ten.stored()) == (True, whole)
    assert tasks.versions(week / "store")["state"].tolist() == ["pruned"] * 3 + ["kept"] * 4
    assert len(tasks.versions(week / "store", show=5))
    assert "was pruned" in problems(open_version, week / "store", 3)
    gone = table.query("what == 'history' and outcome == 'deleted'")["location"]
    assert [Path(location).exists() for location in gone] == [False]

    before = snapshot(week)
    assert set(tasks.prune(week, keep_days=3, yes=True)["outcome"]) == {"left"}
    assert snapshot(week) == before
    assert variation(long_ten.night(NIGHTS[6], 90)) == 4000


def test_prune_keeps_the_latest_run_and_every_test_that_the_fund_may_need(long_ten):
    long_ten.files["stress.toml"] = STRESS
    assert "not a history store" in problems(tasks.prune, long_ten.data, keep_days=0, yes=True)
    assert not Path(long_ten.data).exists()
    for day in (MONDAY, TUESDAY):
        long_ten.night(day, 99)
    table = tasks.prune(long_ten.data, keep_days=0, yes=True)
    assert table["location"].tolist() == [f"{long_ten.data}/runs/{MONDAY}"]
