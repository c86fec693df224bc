"""Columns that are not read, and second candidates for those that are."""

import pandas as pd
import pytest

import tasks
from riskcube.inputs import tables
from riskcube.inputs.tables import POSITIONS, PRICES, RATES
from tests.inputs.files import closes, workbook
from tests.markets import warnings

DAY, NEXT = "2025-06-19", "2025-06-20"
SHARE = {"instruments.csv": "instrument,kind,currency\nX,stock,EUR"}
ROWS = {
    "positions": ("account,instrument,long,short", "{},S,1,0"),
    "accounts": ("account", "{}"),
    "instruments": ("instrument,kind,currency", "{},stock,EUR"),
    "overrides": ("instrument,close,reason", "{},5,halted"),
    "bonds": (
        "instrument,currency,coupon_pct,frequency,issue_date,maturity",
        f"{{}},EUR,2,1,{DAY},2030-06-19",
    ),
    "bond_trades": (
        "account,trade,instrument,side,nominal,trade_date,settlement_date",
        f"{{}},T,BOND,long,100,{DAY},{NEXT}",
    ),
}


@pytest.mark.parametrize("name", ROWS)
def test_an_unread_column_touches_the_rows_that_have_something_in_it(read, name):
    head, row = ROWS[name]
    cells = {"A": "x,,,a", "B": ",N/A,,b", "C": "0, ,,c"}
    lines = [
        f"{head},Odd {{0}},Blank,,Comment",
        *(f"{row.format(k)},{v}" for k, v in cells.items()),
    ]
    frame = read(getattr(tables, name.upper()), "\n".join(lines))
    assert frame.attrs["warned"] == {f"{name}.Odd {{0}}": {"A", "C"}}


def test_in_a_workbook_in_parquet_and_without_a_heading(read):
    own = {"account": ["A", "B"], "instrument": "S", "long": 1, "short": 0}
    others = {"Factor": [float("nan"), 2], "Tags": [["x"], None], "Empty": None}
    files = {
        "positions/1.parquet": pd.DataFrame(own | others, index=[7, 3]).to_parquet,
        "positions/2.xlsx": workbook([*own, "Factor"], ["C", "S", 1, 0, 2], ["D", "S", 1, 0]),
        "positions/3.csv": ",account,instrument,long,short,\n0,E,S,1,0,x",
    }
    assert read(POSITIONS, files).attrs["warned"] == {
        "positions.Factor": {"B", "C"},
        "positions.Tags": {"A"},
        "positions.column 6": {"E"},
    }


def test_a_currency_is_read_only_where_it_is_checked(read, tiny):
    trade = "account,instrument,long,short,trade_price,Currency\nA,S,1,0,100,EUR"
    assert not read(POSITIONS, trade).attrs["warned"]
    assert read(tables.ACCOUNTS, "account,Currency\nA,USD").attrs["warned"]
    tiny.hold("S", 1)
    (file := tiny.root / "trades.csv").write_text(trade)
    run = tiny.run()
    for given in (file, pd.read_csv(file)):
        checks = tasks.whatif(run, trades=given).attrs["checks"]
        unread = [(c["subject"], c["accounts"]) for c in checks if c["check"] == "unread_column"]
        assert unread == [("positions.Currency", 1)]


def test_a_run_and_a_replica_flag_the_accounts_and_own_outputs_draw_nothing(tiny):
    tiny.stock("T", [50.0] * 8 + [45.0] * 8, Lot=5)
    tiny.hold("S", 1, account="A", Book="hedge")
    tiny.hold("T", 1, account="B")
    tiny.hold("S", 1, account="C")
    run = tiny.run()
    flagged = run.table("flagged_accounts").query("check == 'unread_column'")
    assert set(zip(flagged["subject"], flagged["account"], strict=True)) == {
        ("positions.Book", "A"),
        ("instruments.Lot", "B"),
    }
    files = tasks.export(run, out=tiny.out())
    given = tasks.replicate(files, positions=tiny.root / "input/positions.csv", out=tiny.out())
    assert ("unread_column", "positions.Book") in warnings(given)
    [kept] = (tiny.root / "out-0/inputs/positions").iterdir()
    again = tasks.replicate(files, positions=kept, out=tiny.out())
    assert not [subject for _, subject in warnings(again) if subject.startswith("positions")]


@pytest.mark.parametrize(
    ("head", "row", "close", "warned"),
    [
        ("Last,Settle", "1,2", 2, None),
        ("close,Settlement Price,Last", "1,2,3", 2, None),
        ("Settle,Prior Settle,Adj Close,Open", "2,1,1,1", 2, None),
        ("Last,Close", "2.0,2", 2, None),
        ("Last,Close", "1,2", 2, "Last"),
        ("Close,Price", "2,1", 2, "Price"),
        ("Settle,PX_SETTLE", "2,1", 2, "PX_SETTLE"),
        ("Last,Close,Settle", "1,2,", 2, "Close"),
        ("Close,Time,Timestamp", "2,17:30:00,19 Jun 2025", 2, None),
        ("Last,Daily Settlement", "1,2", 2, None),
        ("Last,Settle (EUR)", "2,2.1", 2, "Settle (EUR)"),
        ("Close,Official", "2,1.95", 2, "Official"),
        ("Close,Trades,Prev. Close,52W High", "2,70,2.1,2.1", 2, None),
        ("Close,Trade Date", f"2,{NEXT}", 2, "Trade Date"),
    ],
)
def test_a_second_candidate_in_market_data(read, head, row, close, warned):
    prices = read(PRICES, {"prices/X.csv": f"Date,{head}\n{DAY},{row}", **SHARE})
    assert closes(prices) == {(DAY, "X"): close}
    assert prices.attrs["warned"] == ({f"prices.{warned}": {"X"}} if warned else {})


def test_a_second_candidate_may_be_0_in_most_rows(read):
    rows = f"date,instrument,close,Official\n{DAY},A,5,0\n{DAY},B,5,0\n{DAY},F,5,5.1"
    assert "F" in read(PRICES, rows).attrs["warned"]["prices.Official"]


def test_a_mapping_beats_a_settlement_price_and_a_close_stands_in_for_one(read):
    frame = pd.DataFrame({"date": DAY, "instrument": ["F", "S"], "close": 1, "settle": [2, None]})
    for files in ({"prices.csv": frame.to_csv(index=False)}, {"prices.parquet": frame.to_parquet}):
        files |= SHARE
        prices = read(PRICES, files)
        assert closes(prices) == {(DAY, "F"): 2, (DAY, "S"): 1}
        assert prices.attrs["warned"] == {"prices.close": {"S"}}
        mapped = read(PRICES, files, columns={"prices.close": "close"})
        assert (set(mapped["close"]), mapped.attrs["warned"]) == ({1}, {})


def test_a_derivative_that_lacks_a_settlement_price_is_an_event_of_its_own(read):
    rows = f"date,instrument,close,settle\n{DAY},F,1,\n{NEXT},F,1,\n{NEXT},X,1,\n{NEXT},G,1,2"
    listed = SHARE["instruments.csv"] + "\nF,future,EUR\nG,future,EUR"
    prices = read(PRICES, {"prices.csv": rows, "instruments.csv": listed})
    assert prices.attrs["flags"] == {
        ("unread_column", "prices.close"),
        ("no_settlement_price", "F"),
    }
    assert f"F has no settlement price on {NEXT}" in prices.attrs["warnings"]
    assert ("no_settlement_price", "prices") in read(PRICES, rows).attrs["flags"]


def test_a_currency_that_no_instrument_can_be_held_against_is_unread(read):
    rows = f"date,instrument,close,currency\n{DAY},X,1,EUR"
    assert read(PRICES, rows).attrs["warned"] == {"prices.currency": {"everyone"}}
    assert read(PRICES, {"prices.csv": rows, **SHARE}).attrs["warned"] == {}


def test_splits_has_no_place_for_cash_but_may_be_a_download(read):
    own = read(tables.SPLITS, f"instrument,ex_date,ratio,cash\nX,{DAY},2,15")
    assert own.attrs["warned"] == {"splits.cash": {"X"}}
    download = {"splits/X.csv": f"Date,Open,Close,Dividends,Stock Splits\n{DAY},9,9,0,2"}
    assert read(tables.SPLITS, download).attrs["warned"] == {}


def test_a_side_of_s_alone_may_be_a_snapshot_of_shorts(read):
    row = f"Quantity,Price,Date\nA,F,S,10,100,{DAY}"
    assert read(POSITIONS, f"account,instrument,Side,{row}").attrs["warned"].keys() == {
        "positions.Price",
        "positions.Date",
    }
    assert read(POSITIONS, f"account,instrument,B/S,{row}")["trade_price"].tolist() == [100]


def test_a_column_of_a_wide_table_that_names_no_series(read):
    rates = read(RATES, {"rates/EUR.csv": f"Date,1Y,Long end,Remarks\n{DAY},2,3,x"})
    assert rates.attrs["warned"] == {"rates.Long end": {"everyone"}}
