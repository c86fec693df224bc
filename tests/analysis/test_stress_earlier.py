"""Earlier days. S falls 30% in the crash and has a margin of 5%, so Cover 2 is 25 a share."""

import shutil
from pathlib import Path

import pytest

import tasks
from riskcube.store.folder import Folder
from tests.analysis.test_stress import CRASH, HISTORY, join, stress
from tests.markets import DAYS, MODEL, Tiny, problems
from tests.store.conftest import bucket, s3_endpoint  # noqa: F401
from tests.store.helpers import Objects, ignore_sockets, s3_calls

MON, TUE, WED, THU, FRI = DAYS[-5:]
OURS = ["earlier_spec", "later_test", "lookback_hole", "no_earlier_days"]


@pytest.fixture(scope="module")
def week(client, tmp_path_factory):
    tiny = Tiny(tmp_path_factory.mktemp("week"), client)
    tiny.model = MODEL.replace("lookback = 10", "lookback = 3").replace(FRI, MON)
    for day, shares in ((MON, 400), (WED, 200), (THU, 300)):
        tiny.rows["positions"] = []
        tiny.hold("S", shares)
        stress(tiny, CRASH, day, out=tiny.root / "june" / day)
    return tiny.root / "june"


@pytest.fixture
def june(week, tiny, monkeypatch):
    """Tests of Monday, Wednesday and Thursday, and 100 shares held today."""
    tiny.model = MODEL.replace("lookback = 10", "lookback = 3").replace(FRI, MON)
    join(tiny, "A", 100, "M")
    monkeypatch.chdir(tiny.root)
    return Path(shutil.copytree(week, "june"))


def dates(output):
    return output.table("days")["date"].tolist()


def checks(output):
    rows = output.table("checks").query("check in @OURS")
    return sorted(zip(rows["check"], rows["severity"], rows["date"].astype(str), strict=True))


def test_a_pattern_that_matches_nothing_is_a_first_day_or_a_warning(tiny, june):
    for _ in range(2):
        first = stress(tiny, CRASH, earlier="july/*", out=f"july/{FRI}", overwrite=True)
        assert (dates(first), checks(first)) == ([FRI], [("no_earlier_days", "note", FRI)])
    typo = stress(tiny, CRASH, earlier="jnue/*", out=june / FRI)
    assert checks(typo) == [("no_earlier_days", "warning", FRI)]
    Path("odd[1]").mkdir()
    for name in (f"june/{TUE}", "odd[1]/absent"):
        assert "is not a finished" in problems(stress, tiny, CRASH, earlier=name, out=june / TUE)


@pytest.mark.parametrize("pattern", ["june/*", "j?ne/2024-*/", "expanded"])
def test_a_repeat_leaves_out_itself_later_days_and_work_folders(tiny, june, command, pattern):
    (june / f".{TUE}.riskcube/stages").mkdir(parents=True)
    Path("spec.toml").write_text(CRASH)
    earlier = list(june.iterdir()) if pattern == "expanded" else [pattern]
    words = ["stress", tiny.write(), "--date", WED, "--spec", "spec.toml", "--earlier", *earlier]
    assert command(*words, "--out", june / WED, "--overwrite") == 0
    output = tasks.open_output(june / WED)
    assert dates(output) == [MON, WED]
    assert checks(output) == [("later_test", "note", THU), ("lookback_hole", "warning", TUE)]


def test_another_days_test_is_not_replaced(tiny, june):
    said = problems(stress, tiny, CRASH, earlier="june/*", out=june / MON, overwrite=True)
    assert "which this job reads" in said


@pytest.mark.parametrize(
    ("days", "counted", "holes"),
    [(4, [MON, WED, THU], [TUE]), (3, [WED, THU], [TUE]), (2, [WED, THU], [])],
)
def test_the_lookback_bounds_the_days_and_the_holes(tiny, june, days, counted, holes):
    output = stress(tiny, f"lookback_days = {days}\n{CRASH}", earlier="june/*")
    assert dates(output) == [day["date"] for day in output.manifest["earlier"]] + [FRI]
    assert dates(output) == [*counted, FRI]
    assert checks(output) == [("lookback_hole", "warning", day) for day in holes]


def test_a_holiday_is_no_hole_and_yesterday_may_be_one(tiny, june):
    tiny.add("holidays", date=TUE)
    output = stress(tiny, CRASH, earlier=[june / MON, june / WED])
    assert checks(output) == [("lookback_hole", "warning", THU)]


@pytest.mark.parametrize(
    ("spec", "differs"),
    [
        ("fund = 9\nbuffer_pct = 1\nminimum_contribution = 5\n" + CRASH.replace("crash", "c"), 0),
        (CRASH.replace("30", "31"), 1),
        (f"holding_period = 2\n{CRASH}", 1),
        (HISTORY + CRASH, 1),
    ],
)
def test_a_day_under_another_spec_draws_a_warning(tiny, june, spec, differs):
    output = stress(tiny, spec, earlier=june / THU)
    assert checks(output) == [("earlier_spec", "warning", THU)] * differs


def test_both_warnings_can_be_acknowledged(tiny, june):
    given = {"earlier": june / WED, "strict": True}
    assert "2 problems" in problems(stress, tiny, HISTORY, **given)
    for check, day in (("earlier_spec", WED), ("lookback_hole", THU)):
        tiny.add("acknowledged", check=check, subject=day, date=day, reason="known")
    assert {severity for _, severity, _ in checks(stress(tiny, HISTORY, **given))} == {"note"}


def test_a_day_is_read_from_its_manifest_and_no_member_sees_it(tiny, june):
    stress(tiny, CRASH, THU, earlier=june / MON, out=june / THU, overwrite=True)
    for table in june.glob("*/*.parquet"):
        table.unlink()
    output = stress(tiny, f"lookback_days = 9\n{CRASH}", earlier="june/*")
    assert output.table("days")["cover_2"].tolist()[2:] == pytest.approx([2500, 2500])
    assert output.table("checks").query("check == 'earlier_warnings'")["subject"].tolist() == [THU]
    page = Path(tasks.report(output, member="M")).read_text()
    assert not any(word in page for word in (*OURS, "first_loss", "june/"))


@ignore_sockets
def test_a_pattern_on_s3_passes_over_an_unfinished_day(tiny, june, bucket):  # noqa: F811
    with s3_calls(Objects().answer):
        there = Folder.at(f"{bucket}/june")
        for day in (MON, WED, THU):
            there.write(f"{day}/manifest.json", (june / day / "manifest.json").read_bytes())
        there.write(f"{TUE}/.riskcube/lock", b"")
        output = stress(tiny, CRASH, earlier=f"{there}/*")
    assert dates(output) == [MON, WED, THU, FRI]
    assert checks(output) == [("lookback_hole", "warning", TUE)]
