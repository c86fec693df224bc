"""`ingest --remove`, and the close that comes again under another market."""

import json
import zipfile

import pandas as pd
import pytest

import tasks
from riskcube.store.history import open_version
from tests.markets import DAYS, TODAY, assert_same_margins, problems
from tests.store.helpers import snapshot, tables
from tests.support import ROOT, riskcube

DAY = DAYS[9]
KEYS = {
    "prices": ["date", "instrument"],
    "option_quotes": ["date", "option"],
    "rates": ["date", "curve", "tenor_days"],
    "fx": ["date", "base", "quote"],
}


def closes(store, version=None):
    panel = open_version(store, version)[0].panel("close")
    frame = pd.DataFrame(panel.values, panel.dates.astype(str), [panel.names, panel.details])
    return frame.T.stack().dropna().to_dict()


def test_a_store_without_rows_margins_as_files_without_them(market, store, tmp_path):
    """A wrong row in each table; and then a whole day."""
    market.model = 'missing_vol_returns = "zero"' + market.model
    market.series("fx", "rate", [1.1] * len(DAYS), base="EUR", quote="USD")
    market.add("accounts", account="A", clearing_currency="USD")
    for table, column in zip(KEYS, ("close", "implied_vol_pct", "rate_pct", "rate"), strict=True):
        row = next(row for row in market.rows[table] if row["date"] == DAY)
        row[column] = row[column] * 1.1 + 0.05
    market.add("instruments", instrument="I", kind="index", currency="EUR")
    market.series("prices", "close", range(100, 100 + len(DAYS)), instrument="I")
    market.rows["instruments"][0]["benchmark"] = "I"
    tasks.ingest(market.write(), store=store)
    first, files = market.run(store=store), snapshot(store)

    keys = {}
    for table, columns in KEYS.items():
        row = next(row for row in market.rows[table] if row["date"] == DAY)
        market.rows[table].remove(row)
        keys[table] = pd.DataFrame([row, row])[columns].to_csv(index=False)
    result = tasks.ingest(tables(tmp_path / "wrong", **keys), store=store, remove=True)
    assert (result["version"], result["removed"], result["warnings"]) == (2, 4, [])
    second = market.run(store=store)
    assert not second.table("margins").equals(first.table("margins"))
    assert_same_margins(second, market.run())

    whole_day = {}
    for table in ("prices", "option_quotes"):  # these rows are given whole, values and all
        rows = [row for row in market.rows[table] if row["date"] == DAY]
        market.rows[table] = [row for row in market.rows[table] if row not in rows]
        whole_day[table] = pd.DataFrame(rows).to_csv(index=False)
    tasks.ingest(tables(tmp_path / "day", **whole_day), store=store, remove=True)
    assert DAY not in {day for *_, day in closes(store)}
    assert not len(open_version(store)[0].quotes(None, None).query("date == @DAY"))

    assert files.items() <= snapshot(store).items()
    assert market.run(store=store, store_version=1).manifest["outputs"] == first.manifest["outputs"]
    assert tasks.verify(store)


def test_a_close_goes_with_its_accrued_interest_and_may_come_back(store, tmp_path):
    row = tables(tmp_path / "row", prices=f"date,instrument,close,accrued\n{DAY},B,99,1.5\n")
    tasks.ingest(row, store=store)
    done = riskcube("ingest", row, "--store", store, "--remove")
    assert (done.returncode, done.stdout) == (0, "Version 2: 1 rows removed\n")
    assert open_version(store)[0].segments == ()
    assert tasks.ingest(row, store=store, remove=True)["version"] == 2  # a repeat is harmless
    assert tasks.ingest(row, store=store)["added"] == 2
    assert closes(store) == closes(store, 1) == {("B", "", DAY): 99}


def test_a_key_that_matches_nothing_is_refused_and_nothing_goes(market, store, tmp_path):
    tasks.ingest(market.write(), store=store)
    before = snapshot(store)
    keys = tables(
        tmp_path / "keys",
        prices=f"date,instrument,market\n{DAY},S,\n{DAY},S,XPAR\n2019-01-02,S,\n",
        option_quotes=f"date,option\n{DAY},Q\n",
        rates=f"date,curve,tenor_days\n{DAY},EUR,30\n",
        fx=f"date,base,quote\n{DAY},EUR,USD\n",
    )
    said = problems(tasks.ingest, keys, store=store, remove=True)
    assert said.startswith("5 problems")
    assert f"prices.csv, row 3: the store has no close of S on {DAY} under the market XPAR" in said
    assert "no prices" in problems(tasks.ingest, tables(tmp_path / "no"), store=store, remove=True)
    assert snapshot(store) == before
    assert "not a history store" in problems(tasks.ingest, keys, store=tmp_path / "x", remove=True)
    assert not (tmp_path / "x").exists()


@pytest.mark.parametrize(("first", "second"), [("", "XPAR"), ("XPAR", ""), ("XPAR", "XAMS")])
def test_a_close_sent_again_under_another_market_is_flagged(store, tmp_path, first, second):
    def send(*rows, **options):
        text = "".join(f"{day},S,{close},{market}\n" for day, close, market in rows)
        folder = tables(tmp_path / "input", prices="date,instrument,close,market\n" + text)
        return tasks.ingest(folder, store=store, **options)["warnings"]

    assert send((DAY, 1000, first), (DAYS[0], 100, first)) == []
    [warning] = send((DAY, 100, second))
    assert all(word in warning for word in ("S has a close", DAY, first, second, "--remove"))
    assert send((DAY, 1000, first), remove=True) == []
    assert closes(store) == {("S", first, DAYS[0]): 100, ("S", second, DAY): 100}
    assert send((DAYS[0], 100, first), (DAYS[0], 101, second), (TODAY, 9, second)) == []


def test_a_stored_withdrawal_still_opens(tmp_path):
    """The fixture was written once, and must never be written again."""
    with zipfile.ZipFile(ROOT / "tests/fixtures/format-1-withdrawn.zip") as archive:
        archive.extractall(tmp_path)
    store = tmp_path / "store"
    assert tasks.verify(store)
    assert closes(store, 1) == {("S", "", "2024-06-20"): 1000, ("S", "", "2024-06-21"): 101}
    assert closes(store) == {("S", "", "2024-06-21"): 101}
    assert json.loads((store / "versions/00000002.json").read_text())["format_version"] == 1
