"""`riskcube end-of-day`."""

import os
import re
import shutil
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
import pytest

import tasks
from riskcube.store.history import open_version
from tests.markets import DAYS, problems
from tests.nights.house import (
    FRIDAY,
    MONDAY,
    NIGHTS,
    STRESS,
    TUESDAY,
    WEDNESDAY,
    House,
    found,
    variation,
)
from tests.store.helpers import ignore_sockets, snapshot, tables
from tests.support import riskcube


def command(house, day, *options):
    return riskcube("end-of-day", house.inputs[day], house.data, "--date", day, *options)


def metrics(house):
    lines = Path(house.data, "metrics.prom").read_text().splitlines()
    for line in lines:
        assert re.fullmatch(r"# HELP \w+ .+|# TYPE \w+ gauge|riskcube_\w+ [\d.]+", line)
    pairs = (line.removeprefix("riskcube_").split() for line in lines if line[0] != "#")
    return {name: float(value) for name, value in pairs}


def test_a_night_has_every_step_and_a_repeat_does_nothing(long_ten, reported):
    long_ten.add("accounts", account="A", member="M")
    long_ten.files["stress.toml"] = STRESS
    long_ten.night(MONDAY, 120, options={"export": True})
    long_ten.close(TUESDAY, 100)
    long_ten.write(TUESDAY)
    done = command(long_ten, TUESDAY, "--export")
    assert done.returncode == 0, done.stderr
    data = Path(long_ten.data)
    assert MONDAY in (data / "runs" / TUESDAY / "report.html").read_text()
    assert tasks.verify(data / "risk-files" / TUESDAY)
    fund = tasks.open_output(data / "stress" / TUESDAY).table("default_fund")
    assert str(fund["date"].item())[:10] == MONDAY  # a fall of 30% was more then
    gauges = metrics(long_ten)
    assert gauges["margin_date_seconds"] == pd.Timestamp(TUESDAY).timestamp()
    assert (gauges["warnings"], gauges["unmargined_accounts"]) == (0, 0)
    assert 0 < gauges["last_success_duration_seconds"] < gauges["last_success_timestamp_seconds"]

    before = snapshot(data)
    assert "its input is unchanged" in command(long_ten, TUESDAY, "--export").stdout
    assert long_ten.again(TUESDAY, overwrite=True)["outcome"] == "unchanged"
    assert long_ten.again(MONDAY)["outcome"] == "unchanged"
    assert snapshot(data) == before

    (long_ten.inputs[MONDAY] / "stress.toml").write_text(STRESS.replace("30", "40"))
    assert "changed: stress.toml" in problems(long_ten.again, MONDAY)
    long_ten.correct(MONDAY, "positions", lambda rows: rows.assign(long=20))
    night = long_ten.again(MONDAY, overwrite=True)
    assert night["stress"].table("accounts")["loss"].item() == pytest.approx(20 * 100 * 120 * 0.4)
    assert night["risk_files"].manifest["created"] >= night["run"].manifest["created"]
    assert metrics(long_ten) == gauges  # they stay the latest night's


def test_every_option_reaches_every_step(long_ten, tmp_path):
    long_ten.files["stress.toml"] = STRESS
    (model := tmp_path / "other.toml").write_text(long_ten.model)
    long_ten.model = "not TOML"
    long_ten.close(MONDAY, 96)
    long_ten.write(MONDAY)
    long_ten.correct(MONDAY, "prices", lambda rows: rows.assign(Official=rows["close"], close=7))
    long_ten.correct(MONDAY, "positions", lambda rows: rows.rename(columns={"account": "Holder"}))
    columns = ["--column", "prices.close=Official", "--column", "positions.account=Holder"]
    done = command(long_ten, MONDAY, "--model", model, *columns)
    assert done.returncode == 0, done.stderr
    assert variation(long_ten.run(MONDAY)) == 4000
    test = tasks.open_output(f"{long_ten.data}/stress/{MONDAY}")
    assert test.table("accounts")["loss"].item() == pytest.approx(10 * 100 * 96 * 0.3)
    refused = command(long_ten, MONDAY, "--model", model)
    assert (refused.returncode, "other reading options" in refused.stderr) == (2, True)


@ignore_sockets
@pytest.mark.parametrize("medium", ["disk", "s3"])
def test_a_changed_input_needs_overwrite_and_the_old_margins_are_kept(
    tmp_path, medium, request, monkeypatch
):
    house = House(tmp_path, request.getfixturevalue("bucket") if medium == "s3" else None)
    house.hold("FUT", 10)
    house.hold("UNKNOWN", 1, "B")
    house.files["stress.toml"] = STRESS
    house.close(MONDAY, 99)
    house.write(MONDAY)
    assert [command(house, MONDAY, "--partial").returncode for _ in range(2)] == [3, 3]

    del house.files["stress.toml"]
    (house.inputs[MONDAY] / "stress.toml").unlink()
    house.correct(MONDAY, "positions", lambda rows: rows[:1].assign(long=20))
    house.correct_close(MONDAY, "FUT", 98)
    assert "(changed: positions.csv, prices.csv)" in problems(house.again, MONDAY)
    assert house.stored()[MONDAY, "FUT"] == 99
    monkeypatch.setenv("RISKCUBE_USER", "the risk desk")
    assert variation(house.again(MONDAY, overwrite=True)["run"]) == 4000
    house.correct_close(MONDAY, "FUT", 97)
    run = house.again(MONDAY, overwrite=True)["run"]
    kept = [run.table(f"replaced/{n}/margins")["variation_margin"].sum() for n in (1, 2)]
    assert [*kept, variation(run)] == [1000, 4000, 6000]
    last = run.manifest["replaced"][-1]
    assert (last["replaced_by"], last["why"]) == ("the risk desk", ["changed: prices.csv"])
    assert last["created"] <= last["replaced_at"] <= run.manifest["created"]


class TestALaterCorrectionStands:
    @pytest.fixture
    def monday(self, long_ten):
        long_ten.night(MONDAY, 99)
        return long_ten

    def again(self, house):
        """Twice, since the first time must leave nothing that lets the second through."""
        for count in (11, 12):
            house.correct(MONDAY, "positions", lambda rows, n=count: rows.assign(long=n))
            house.again(MONDAY, overwrite=True)

    def test_from_a_later_night(self, monday):
        monday.close(DAYS[-4], S=90)
        monday.night(TUESDAY, 98)
        monday.correct_close(MONDAY, "OIL", 95)
        self.again(monday)
        stored = monday.stored()
        assert (stored[DAYS[-4], "S"], stored[MONDAY, "OIL"]) == (90, 95)

    def test_by_hand(self, monday, tmp_path):
        rates = f"date,curve,tenor_days,rate_pct\n{FRIDAY},EUR,365,2.5\n"
        fix = tables(
            tmp_path / "fix", prices=f"date,instrument,close\n{MONDAY},FUT,96\n", rates=rates
        )
        tasks.ingest(fix, store=monday.store)
        gone = tables(tmp_path / "gone", prices=f"date,instrument\n{DAYS[0]},OIL\n")
        assert tasks.ingest(gone, store=monday.store, remove=True)["version"] == 3
        assert monday.again(MONDAY)["outcome"] == "unchanged"
        assert variation(monday.again(MONDAY, overwrite=True)["run"]) == 4000
        self.again(monday)
        assert len(tasks.versions(monday.store)) == 3

    def test_when_the_next_night_starts_on_stale_files(self, monday, tmp_path):
        fix = tables(tmp_path / "fix", prices=f"date,instrument,close\n{MONDAY},FUT,96\n")
        tasks.ingest(fix, store=monday.store)
        monday.inputs[TUESDAY] = monday.inputs[MONDAY]
        assert "not a business day" in problems(monday.again, TUESDAY)
        assert monday.stored()[MONDAY, "FUT"] == 96

    def test_by_hand_against_any_night_which_says_so(self, monday, tmp_path):
        fix = tables(tmp_path / "fix", prices=f"date,instrument,close\n{MONDAY},FUT,97\n")
        tasks.ingest(fix, store=monday.store)
        assert ("superseded", "FUT") in found(monday.again(MONDAY, overwrite=True)["run"], "note")
        monday.correct_close(MONDAY, "FUT", 96)
        assert found(monday.again(MONDAY, overwrite=True)["run"]) == {("superseded", "FUT")}
        monday.close(MONDAY, FUT=99)
        assert found(monday.night(TUESDAY, 98)) == {("superseded", "FUT")}
        assert monday.stored()[MONDAY, "FUT"] == 97

    def test_of_an_option_quote(self, long_ten):
        terms = {"option": "C", "underlying": "S", "expiry": "2024-12-20", "strike": 100}
        long_ten.add("option_quotes", date=MONDAY, implied_vol_pct=20, **terms)
        long_ten.night(MONDAY, 99)
        long_ten.rows["option_quotes"][0]["implied_vol_pct"] = 30
        long_ten.night(TUESDAY, 98)
        self.again(long_ten)
        assert len(tasks.versions(long_ten.store)) == 2

    def test_from_before_the_routine_was_used(self, long_ten):
        for day, closes in ((MONDAY, {}), (TUESDAY, {(MONDAY, "S"): 90})):
            long_ten.close(day, 99)
            long_ten.closes |= closes
            tasks.ingest(long_ten.write(day), store=long_ten.store)
        self.again(long_ten)
        assert long_ten.stored()[MONDAY, "S"] == 90


@pytest.mark.parametrize(
    ("day", "listed", "closes", "outcome"),
    [
        (MONDAY, True, True, "holidays lists it"),
        ("2024-06-22", False, False, "weekend"),
        ("2024-12-25", False, False, "TARGET is closed"),
    ],
)
def test_on_a_holiday_it_says_so_and_writes_nothing(long_ten, day, listed, closes, outcome):
    long_ten.rows["holidays"] = [{"date": day}] * listed
    long_ten.close(day, 99 if closes else None)
    long_ten.write(day)
    done = command(long_ten, day)
    assert (done.returncode, outcome in done.stdout) == (0, True)
    assert not os.path.exists(long_ten.data)


def test_missing_closes_make_no_holiday_and_closes_overrule_the_default(long_ten):
    assert "not a business day" in problems(long_ten.night, MONDAY)
    long_ten.add("holidays", date=MONDAY, section="commodity")
    assert variation(long_ten.night(MONDAY, 99)) == 1000
    long_ten.future("FUT", expiry="2025-06-20")
    assert variation(long_ten.night("2024-12-26", 98)) == 1000


@pytest.mark.parametrize(
    "step", ["publish_run", "report", "export_risk_files", "publish_stress", "write_metrics"]
)
def test_it_resumes_at_the_step_that_failed(long_ten, monkeypatch, step):
    def fail(*_, **__):
        raise tasks.StorageError("the disk is full")

    long_ten.files["stress.toml"] = STRESS
    with monkeypatch.context() as patch, pytest.raises(tasks.StorageError):  # noqa: PT012
        patch.setattr(f"tasks.jobs.end_of_day.{step}", fail)
        long_ten.night(MONDAY, 99, options={"export": True})
    data = Path(long_ten.data)
    done = {path: path.stat().st_ino for path in data.glob("*/*/manifest.json")}
    night = long_ten.again(MONDAY, export=True)
    assert night["outcome"] == ("published" if step == "publish_run" else "resumed")
    assert {path: path.stat().st_ino for path in done} == done
    assert len(list(data.glob("*/*/manifest.json"))) == 3
    assert (data / "runs" / MONDAY / "report.html").exists()
    assert metrics(long_ten)["warnings"] == 0


def test_damage_to_a_run_reaches_neither_the_store_nor_the_next_night(long_ten, reported):
    monday = Path(long_ten.night(MONDAY, 99))
    for path in filter(Path.is_file, (monday / "history").rglob("*")):
        assert path.stat().st_nlink == 1
        path.write_bytes(b"")
    assert tasks.verify(long_ten.store)
    assert variation(long_ten.night(TUESDAY, 96)) == 3000
    assert "checksum" in problems(long_ten.again, MONDAY)
    assert tasks.verify(long_ten.again(MONDAY, overwrite=True)["run"])


@pytest.mark.parametrize("harm", ["manifest.json", "settlements.parquet", "between two renames"])
def test_a_harmed_run_is_never_passed_over_for_an_earlier_one(long_ten, harm):
    long_ten.night(MONDAY, 99)
    tuesday = Path(long_ten.night(TUESDAY, 97))
    if harm == "between two renames":
        (hidden := tuesday.with_name(f".{TUESDAY}.riskcube")).mkdir()
        tuesday.rename(hidden / "previous")
        assert variation(long_ten.night(WEDNESDAY, 96)) == 1000
    else:
        (tuesday / harm).unlink()
        assert "restore it from a backup" in problems(long_ten.night, WEDNESDAY, 96)


def test_a_night_is_not_made_again_without_the_run_that_it_settled_against(long_ten):
    monday = long_ten.night(MONDAY, 99)
    long_ten.night(TUESDAY, 97)
    shutil.rmtree(monday)
    assert f"the run of {MONDAY}, which is gone" in problems(
        long_ten.again, TUESDAY, overwrite=True
    )
    shutil.rmtree(long_ten.run(TUESDAY))
    assert found(long_ten.again(TUESDAY)["run"]) == {("skipped_night", "previous")}


def test_a_quote_or_a_rate_that_is_deleted_from_the_input_is_flagged(long_ten):
    terms = {"underlying": "S", "expiry": "2024-12-20", "strike": 100, "implied_vol_pct": 20}
    for option in "CP":
        long_ten.add("option_quotes", date=MONDAY, option=option, **terms)
    long_ten.night(MONDAY, 99)
    for table in ("option_quotes", "rates"):
        long_ten.correct(MONDAY, table, lambda rows: rows[:-1])
    run = long_ten.again(MONDAY, overwrite=True)["run"]
    assert found(run) == {("not_resent", "S"), ("not_resent", "EUR")}


def test_a_night_that_was_pruned_is_not_made_again(long_ten):
    for day in NIGHTS[:4]:
        long_ten.night(day, 99)
    tasks.prune(long_ten.data, keep_days=0, yes=True)
    for day in NIGHTS[:3]:
        assert "are gone" in problems(long_ten.again, day)


def test_a_night_whose_manifest_is_damaged_is_made_again_as_advised(long_ten, tmp_path):
    runs = [Path(long_ten.night(day, close)) for day, close in ((MONDAY, 99), (TUESDAY, 97))]
    for run, day, called in zip(runs, (MONDAY, TUESDAY), (1000, 2000), strict=True):
        (run / "manifest.json").write_text("{")
        assert "move the folder away and make the night" in problems(long_ten.again, day)
        run.rename(tmp_path / day)
        assert variation(long_ten.again(day)["run"]) == called


def test_a_lookback_whose_first_test_is_missing_has_a_hole(long_ten):
    long_ten.night(MONDAY, 99)
    long_ten.files["stress.toml"] = STRESS
    long_ten.night(TUESDAY, 98)
    shutil.rmtree(Path(long_ten.data, "stress", TUESDAY))
    long_ten.night(WEDNESDAY, 97)
    holes = {each for each in found(long_ten.again(WEDNESDAY)["stress"]) if "hole" in each[0]}
    assert holes == {("lookback_hole", TUESDAY)}


def test_a_costly_cluster_is_started_only_for_sound_input_and_real_work(long_ten, client):
    starts = []

    @contextmanager
    def cluster():
        starts.append(1)
        yield client

    long_ten.files["stress.toml"] = STRESS
    long_ten.hold("UNKNOWN", 1)
    assert "UNKNOWN" in problems(long_ten.night, MONDAY, 99, options={"cluster": cluster})
    long_ten.correct(MONDAY, "positions", lambda rows: rows[:1])
    outcomes = [long_ten.again(MONDAY, cluster=cluster)["outcome"] for _ in range(2)]
    assert (outcomes, starts) == (["published", "unchanged"], [1])


def test_a_run_gains_no_files_as_the_quarter_goes_on(long_ten):
    counts = []
    for day in NIGHTS[:26]:
        long_ten.close(day, 100)
        tasks.ingest(long_ten.write(day), store=long_ten.store)
        segments = open_version(long_ten.store)[0].by_quarter().values()
        counts.append([len(quarter.segments) for quarter in segments])
    assert max(map(max, counts)) == 2
    assert counts[-1][0] == 1  # a quarter that is over
    assert len(long_ten.stored()) == 3 * (len(DAYS) + 26)
