"""Warnings that a desk can live with: a row for each event, acknowledging, and a store's memory."""

import numpy as np
import pandas as pd
import pytest

import tasks
from riskcube.findings import MOST_EVENTS, Findings
from tests.markets import CLOSES, DAYS, TODAY, YESTERDAY, problems, warnings

LIVE = np.array([100.0 + day % 3 for day in range(len(DAYS))])
SECRET = "SOUTH is short and may fail"


def events(output, severity="warning"):
    rows = output.table("checks").query("severity == @severity")
    return set(zip(rows["check"], rows["subject"], rows["date"].astype(str), strict=True))


@pytest.fixture
def crashed(tiny):
    """X lost two thirds last week."""
    tiny.stock("X", LIVE * ([3] * 9 + [1] * 7))
    tiny.add("accounts", account="A", member="M")
    tiny.hold("X", 10)
    return tiny


def test_an_old_event_hides_no_new_one_even_once_it_is_acknowledged(crashed):
    old, new = ("price_jump", "X", DAYS[9]), ("price_jump", "X", TODAY)
    crashed.add("acknowledged", check=old[0], subject="X", date=old[2], reason="a real crash")
    run = crashed.run(strict=True)
    assert old in events(run, "note")
    assert "Acknowledged: a real crash" in " ".join(run.table("checks")["detail"])
    assert run.manifest["warnings"] == []
    assert run.table("flagged_accounts").empty

    crashed.rows["prices"][-1]["close"] = 30.0
    crashed.add("acknowledged", check="price_jump", subject="X", reason="without a date")
    run = crashed.run()
    assert events(run) == {new}
    assert run.table("flagged_accounts").astype(str).values.tolist() == [["A", *new]]


def test_what_can_happen_anew_is_dated_and_so_never_acknowledged_for_good(tiny):
    tiny.stock("FLAT", [100.0] * len(DAYS))
    tiny.stock("TWICE", LIVE, market="XPAR")
    tiny.add("prices", date=DAYS[9], instrument="TWICE", close=LIVE[9] + 1, market="XPAR")
    tiny.instrument("F", "future", [20, 20], underlying="S", expiry="2024-12-20")
    tiny.add("dividends", underlying="S", ex_date="2024-08-01", amount=1)
    tiny.add("dividends", underlying="S", ex_date="2024-09-02", amount=79)
    tiny.hold("S", 1, trade_price=1, trade_date=YESTERDAY)
    tiny.rows["prices"][0]["currency"] = tiny.rows["prices"][15]["currency"] = "USD"
    tiny.add("dividends", underlying="TWICE", ex_date=YESTERDAY, amount=9)
    tiny.hold("TWICE", 1, account="C", trade_date=DAYS[-3])
    tiny.hold("F", 1)
    tiny.hold("TWICE", 1)
    tiny.hold("FLAT", 1, account="B")
    expected = {
        ("far_trade_price", "S", TODAY),
        ("zero_margin", "FLAT", TODAY),
        ("other_currency", "S", TODAY),
        ("dividend_in_flight", "TWICE", TODAY),
        ("dividend_size", "S", "2024-09-02"),
        ("close_under_other_market", "TWICE", DAYS[9]),
    }
    for check, subject, _ in expected:
        tiny.add("acknowledged", check=check, subject=subject, reason="last month's")
    assert expected <= events(tiny.run())


def test_only_the_earliest_of_many_events_share_a_row():
    findings, days = Findings(), np.arange("2024-01-01", "2024-02-01", dtype="datetime64[D]")
    findings.warn_of_each("price_jump", "X", days, "{} leaps on {day}")
    assert [flag.date for flag in findings.flags] == list(map(str, days[-MOST_EVENTS - 1 :]))
    assert findings.flags[0].about("X") == "X leaps on 2024-01-21 and 20 earlier days"


@pytest.mark.parametrize(("age", "noted"), [(0, True), (4, True), (5, False)])
def test_a_large_move_is_noted_for_five_business_days(tiny, age, noted):
    closes = 100 + np.arange(len(DAYS)) % 2 / 2
    closes[len(DAYS) - 1 - age :] *= 0.87
    tiny.stock("X", closes)
    tiny.add("accounts", account="A")
    tiny.hold("X", 1)
    assert events(tiny.run(), "note") == ({("large_move", "X", DAYS[-1 - age])} if noted else set())


@pytest.mark.parametrize("ratio", [1.25, 4 / 3, 1.45, 1.5, 1.6, 5 / 3, 1.8, 1.9, 1 / 1.5])
def test_an_unlisted_split_of_today_is_a_warning(tiny, ratio):
    tiny.stock("X", [*LIVE[:-1], LIVE[-2] / ratio])
    tiny.hold("X", 1)
    assert events(tiny.run()) == {("unlisted_split", "X", TODAY)}


def test_a_draft_needs_its_reasons_and_then_clears_a_strict_run(crashed, command):
    crashed.stock("=Y", [100.0] * len(DAYS))
    crashed.hold("=Y", 1, account="B")
    folder = crashed.write()
    file, check = folder / "acknowledged" / "today.csv", ["check", folder, "--date", TODAY]
    assert command(*check, "--acknowledge", file) == 0
    rows = pd.read_csv(file)
    assert rows[["check", "subject"]].values.tolist() == [
        ["flat_closes", "'=Y"],
        ["price_jump", "X"],
        ["unlisted_account", "B"],
        ["zero_margin", "'=Y"],
    ]
    assert "today.csv, row 2, column reason" in problems(tasks.check, folder, date=TODAY)

    rows.assign(reason="looked into").to_csv(file, index=False)
    assert "may hold your reasons" in problems(tasks.check, folder, date=TODAY, acknowledge=file)
    assert tasks.check(folder, date=TODAY, strict=True, acknowledge=file.with_stem("next"))
    assert pd.read_csv(file.with_stem("next")).empty
    run = tasks.run(folder, date=TODAY, out=crashed.out(), client=crashed.client, strict=True)
    assert len(run.table("checks").query("detail.str.contains('looked into')")) == 4


def test_an_acknowledgement_holds_in_every_command_and_no_member_sees_its_reason(crashed):
    crashed.add("acknowledged", check="price_jump", subject="X", date=DAYS[9], reason=SECRET)
    run, trades = crashed.run(strict=True), pd.DataFrame(crashed.rows["positions"])
    job = {"start": TODAY, "end": TODAY, "out": crashed.out(), "client": crashed.client}
    outputs = [
        run,
        crashed.shocked(tasks.sweep, "prices_pct = -1", strict=True),
        crashed.shocked(tasks.stress, "prices_pct = -1", strict=True),
        tasks.backtest(crashed.write(), strict=True, **job),
    ]
    answer = tasks.whatif(run, trades=trades, strict=True)
    assert SECRET in str(answer.attrs["checks"])
    assert SECRET in " ".join(tasks.explain(run, account="A")["checks"]["detail"])

    files = tasks.export(run, out=(shown := crashed.out()))
    tasks.replicate(files, positions=trades, out=(replica := crashed.out()), strict=True)
    folders = [shown, replica]
    for output in outputs:
        folders.append(crashed.out())
        tasks.report(output, member="M", out=folders[-1])
    for folder in folders:
        said = b" ".join(path.read_bytes() for path in folder.rglob("*") if path.is_file())
        assert b"Acknowledged" in said
        assert SECRET.encode() not in said


def test_accounts_that_were_left_out_cannot_be_acknowledged(crashed):
    crashed.hold("NOWHERE", 1, account="B")
    crashed.add("acknowledged", check="unusable", subject="B", reason="never mind")
    assert ("unusable", "B") in warnings(crashed.run(partial=True))


def ingest(tiny, text, table="prices", **options):
    folder = tiny.out()
    folder.mkdir()
    (folder / f"{table}.csv").write_text(text)
    return tasks.ingest(folder, store=tiny.root / "store", **options)


@pytest.fixture
def stored(tiny):
    tiny.hold("S", 1)
    tiny.model = tiny.model.replace("lookback = 10", "lookback = 6").replace(DAYS[-10], DAYS[-8])
    tiny.model = "max_stale_days = 1\n" + tiny.model
    tasks.ingest(tiny.write(), store=tiny.root / "store")
    tiny.warned = lambda **options: warnings(tiny.run(store=tiny.root / "store", **options))
    return tiny


def short_row(*days):
    rows = [f"{day},S,{CLOSES[DAYS.index(day)]}\n" for day in days]
    return "date,instrument,close,market\n" + "".join(rows)


def test_a_files_warning_stays_until_its_values_are_sent_again_or_withdrawn(stored):
    sent = ingest(stored, short_row(DAYS[-3], YESTERDAY))
    assert (sent["version"], sent["added"], len(sent["warnings"])) == (2, 0, 1)
    assert ingest(stored, short_row(DAYS[-3], YESTERDAY))["version"] == 2
    assert {check for check, _ in stored.warned()} == {"short_rows"}
    assert "short_rows" in stored.refusal(store=stored.root / "store", strict=True)
    assert stored.warned(store_version=1) == set()

    ingest(stored, f"date,instrument,close\n{YESTERDAY},S,100\n")
    assert len(stored.warned()) == 1
    ingest(stored, f"date,instrument\n{DAYS[-3]},S\n", remove=True)
    assert stored.warned() == set()
    assert tasks.verify(stored.root / "store") > 0


def test_it_is_raised_by_the_jobs_that_draw_on_those_days(stored):
    ingest(stored, short_row(DAYS[0], TODAY))
    ingest(stored, f"date,instrument,close\n{TODAY},S,100\n")
    assert stored.warned() == set()
    swept = stored.shocked(tasks.sweep, "prices_pct = -1", store=stored.root / "store")
    assert "short_rows" in {check for check, _ in warnings(swept)}


def test_a_files_split_is_raised_until_it_is_listed(stored):
    ingest(stored, f"date,instrument,close,Stock Splits\n{YESTERDAY},S,100,2\n")
    assert stored.warned() == {("unlisted_split", "S")}
    stored.add("corporate_actions", instrument="S", ex_date=YESTERDAY, ratio=2, closes="adjusted")
    assert stored.warned() == set()


@pytest.mark.parametrize(
    ("table", "columns", "cells", "key"),
    [
        ("rates", "curve,tenor_days,rate_pct", "EUR,365,0.02", "curve,tenor_days"),
        (
            "option_quotes",
            "option,underlying,expiry,strike,implied_vol_pct",
            "C,S,2025-06-20,90,1.6",
            "option",
        ),
    ],
)
def test_so_it_is_with_the_other_tables(stored, table, columns, cells, key):
    ingest(stored, f"date,{columns}\n{YESTERDAY},{cells}\n", table)
    assert {check for check, _ in stored.warned()} == {"fractions"}
    keys = ",".join(cells.split(",")[: len(key.split(","))])
    ingest(stored, f"date,{key}\n{YESTERDAY},{keys}\n", table, remove=True)
    assert stored.warned() == set()
