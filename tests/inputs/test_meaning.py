"""What changes the meaning of a cell: time zones, units, and columns that are not ours."""

import pandas as pd
import pytest

from riskcube.findings import Findings
from riskcube.inputs import tables
from riskcube.inputs.reading import read_frame
from riskcube.inputs.tables import BOND_TRADES, DIVIDENDS, FX, OPTION_QUOTES, PRICES, RATES
from tests.inputs.files import cells, workbook
from tests.markets import problems

DAYS = pd.bdate_range("2025-03-17", "2025-04-01")  # Europe's clocks change on 30 March


def stamped(zone, shown_in, hour=0):
    return (DAYS + pd.Timedelta(hours=hour)).tz_localize(zone).tz_convert(shown_in)


@pytest.mark.parametrize("form", ["csv", "parquet"])
@pytest.mark.parametrize(
    "stamps",
    [
        stamped("Europe/Paris", "UTC"),
        stamped("Europe/Paris", None),
        stamped("Europe/Paris", "Europe/Paris"),
        stamped("Europe/Paris", "America/New_York"),
        stamped("Europe/London", "UTC"),
        stamped("Asia/Tokyo", "UTC"),
        stamped("Asia/Kolkata", "UTC"),
        stamped("UTC", "America/New_York"),
        stamped("America/New_York", "UTC"),
        stamped("America/New_York", "UTC", hour=18),
        stamped("America/New_York", "America/New_York", hour=16),
    ],
    ids=lambda stamps: str(stamps[0]),
)
def test_a_stamp_gives_the_day_of_its_own_market(read, stamps, form):
    frame = pd.DataFrame({"date": stamps, "instrument": "A", "close": 1.5})
    prices = read(
        PRICES, {f"prices.{form}": lambda p: getattr(frame, f"to_{form}")(p, index=False)}
    )
    assert prices["date"].tolist() == DAYS.tolist()


def test_stamps_in_a_workbook_and_beside_a_live_quote(read):
    rows = [[stamp.to_pydatetime(), "A", 1] for stamp in stamped("Europe/Paris", None)]
    rows[-1][0] = pd.Timestamp("2025-04-01 14:07:31").to_pydatetime()
    prices = read(PRICES, {"prices.xlsx": workbook(["date", "instrument", "close"], *rows)})
    assert prices["date"].tolist() == DAYS.tolist()
    assert prices.attrs["flags"] == {("midnight_stamps", "prices.xlsx")}


@pytest.mark.parametrize(
    ("table", "text", "column"),
    [
        (DIVIDENDS, "underlying,amount,ex_date\nA,1,", "ex_date"),
        (tables.INSTRUMENTS, "instrument,kind,currency,expiry\nF,future,EUR,", "expiry"),
        (tables.POSITIONS, "account,instrument,long,short,trade_date\nA,S,1,0,", "trade_date"),
        (tables.INFLATION, "index,value,month\nA,1,", "month"),
        (tables.HOLIDAYS, "date\n", "date"),
    ],
)
def test_a_lone_midnight_needs_the_option(read, table, text, column):
    text += "2025-06-30T22:00:00Z"
    message = problems(read, table, text)
    assert f"row 2, column {column}" in message
    assert "--stamps next-day" in message
    assert cells(read(table, text, stamps="next-day"), column) == [("2025-07-01",)]
    assert read(table, text, stamps="same-day")[column].dt.month.item() == 6


def test_times_of_trades_keep_their_day_and_an_asian_midnight_is_flagged(read):
    head = "account,instrument,long,short,trade_date\n"
    trades = read(tables.POSITIONS, f"{head}A,S,1,0,2025-06-18T22:00Z\nA,S,1,0,2025-06-18T09:41Z")
    assert (set(cells(trades, "trade_date")), trades.attrs["flags"]) == ({("2025-06-18",)}, set())
    lone = read(PRICES, "date,instrument,close\n2025-06-18T15:00:00Z,A,1")
    assert lone.attrs["flags"] == {("doubtful_stamps", "prices.csv")}


@pytest.mark.parametrize(
    "content",
    [
        "BASE_CUR;QUOTE_CUR;UNIT_MULT;Unit Multiplier;TIME_PERIOD;OBS_VALUE\n"
        "JPY;CHF;2;Hundreds;2025-06-20;0.56",
        "date,base,quote,rate,units\n2025-06-20,JPY,CHF,0.56,100",
        "date,base,quote,rate,Unit\n2025-06-20,JPY,CHF,5.6,1000 JPY",
        "date,base,quote,rate,Unit,UNIT_MULT\n2025-06-20,JPY,CHF,0.0056,CHF,0",
        "date,base,quote,rate\n2025-06-20,100 JPY,CHF,0.56",
        "date,base,quote,rate\n2025-06-20,JPY100,CHF,0.56",
        "date,100 JPY/CHF\n2025-06-20,0.56",
        "date,CHF per 100 JPY\n2025-06-20,0.56",
        "date,JPYCHF (per 100)\n2025-06-20,0.56",
        "date,quote,100 JPY\n2025-06-20,CHF,0.56",
        {"fx/CHF.csv": "Date|100 JPY\n20.06.2025|0,56"},
        {"fx/100JPY-CHF.csv": "Date,Close\n2025-06-20,0.56"},
    ],
)
def test_a_rate_for_many_units_becomes_one_for_one(read, content):
    assert cells(read(FX, content), "base", "quote", "rate") == [
        ("JPY", "CHF", pytest.approx(0.0056))
    ]


@pytest.mark.parametrize(
    ("table", "text", "message"),
    [
        (FX, "date,USD,100 JPY\n2025-06-20,0.8,0.56", "does not say in which currency"),
        (FX, "date,base,quote,rate,unit\n2025-06-20,EUR,JPY,1.6,100 JPY", "row 2, column unit"),
        (FX, "date,base,quote,rate,unit\n2025-06-20,JPY,EUR,1.6,1.000", "how many units"),
        (FX, "date,base,quote,rate,inverted\n2025-06-20,EUR,USD,0.9,yes", "as inverted"),
        (RATES, "date,curve,tenor_days,rate_pct,unit\n2025-06-20,EUR,30,25,bp", "'bp' is a unit"),
        (RATES, "date,curve,tenor_days,rate_pct,tenor unit\n2025-06-20,EUR,3,2,M", "'M' is a unit"),
        (DIVIDENDS, "underlying,ex_date,amount,unit\nA,2025-06-20,5,pence", "'pence' is a unit"),
        (DIVIDENDS, "underlying,ex_date,amount,status\nA,2025-06-20,5,Cancelled", "be counted"),
    ],
)
def test_a_unit_or_a_status_that_cannot_be_applied_is_refused(read, table, text, message):
    assert message in problems(read, table, text)


def test_a_vendors_split_or_currency_is_held_against_our_tables(read):
    files = {
        "prices/A.csv": "Date,Close,Stock Splits\n2025-06-19,8,0.0\n2025-06-20,4,2.0",
        "prices/B.csv": "Date,Close,split_coefficient\n2025-06-19,8,1.0\n2025-06-20,4,2.0",
        "prices/C.csv": "Price,Close,Close,Stock Splits,Stock Splits\nTicker,C,D,C,D\nDate,,,,\n"
        "2025-06-20,1,1,0,3",
        "prices/rest.csv": "date,instrument,close,currency,unit\n2025-06-20,E,400,GBp,\n"
        "2025-06-20,F,400,GBp,1\n2025-06-20,G,4,eur,1000",
        "splits.csv": "instrument,ex_date,ratio\nB,2025-06-20,2",
        "instruments.csv": "instrument,kind,currency\nE,stock,GBP\nF,stock,GBX\nG,stock,EUR",
    }
    assert read(PRICES, files).attrs["flags"] == {
        ("unlisted_split", "A"),
        ("unlisted_split", "D"),
        ("other_currency", "E"),
        ("unread_column", "prices.unit"),
    }
    sized = "instrument,kind,currency,expiry,Lot Size\nS,stock,EUR,,50\nF,future,EUR,2026-03-20,10"
    assert read(tables.INSTRUMENTS, sized).attrs["flags"] == {
        ("unread_column", "instruments.Lot Size")
    }


@pytest.mark.parametrize(
    ("headings", "option", "days"),
    [
        ("0.5,1,2,10", None, [182, 365, 730, 3650]),
        ("1,7,30,90", None, [1, 7, 30, 90]),
        ("1,2,3,7,30,91,365", None, [1, 2, 3, 7, 30, 91, 365]),
        ("1,2,5,10", "years", [365, 730, 1825, 3650]),
        ("1,3,6,12,120", "months", [30, 91, 182, 365, 3650]),
        ("0.5,1,3,6,12", "months", [15, 30, 91, 182, 365]),
        ("6M,2,5", "years", [182, 730, 1825]),
        ("3 mesi,1 an,2 Jahre", None, [91, 365, 730]),
    ],
)
def test_tenors_without_a_unit(read, headings, option, days):
    files = {"rates/GBP.csv": f"Date,{headings}\n2025-06-20{',4' * len(days)}"}
    assert read(RATES, files, tenors=option)["tenor_days"].tolist() == days
    if option:
        assert f"--tenors {option}" in problems(read, RATES, files)


def test_a_placeholder_volatility_loads_and_an_absent_one_is_no_quote(read):
    marks = ["-1", "999", "0", "", "NaN", "#N/A N/A", "n.d.", "inf", "1.7976931348623157e308", "25"]
    rows = [f"2025-06-20,O{n},S,2026-01-16,9,{mark}" for n, mark in enumerate(marks)]
    text = "\n".join(["date,option,underlying,expiry,strike,implied_vol_pct", *rows])
    assert read(OPTION_QUOTES, text)["implied_vol_pct"].tolist() == [-1, 999, 0, 25]


def test_buy_and_sell_are_for_cash_trades_only(read):
    trade = {"account": "A", "instrument": "B", "nominal": 100, "price": 99}
    trade |= {"trade_date": "2025-06-18", "settlement_date": "2025-06-20"}
    repo = trade | {"term_date": "2025-07-21", "repo_rate_pct": 2}
    sides = [(trade, "BUY"), (trade, "sell"), (repo, "Long"), (repo, "Buy"), (repo, "SELL")]
    frame = pd.DataFrame([own | {"trade": n, "side": side} for n, (own, side) in enumerate(sides)])
    assert read(BOND_TRADES, frame[:3].to_csv())["side"].tolist() == ["long", "short", "long"]
    assert "row 5, column side: 'Buy' is not clear" in problems(read, BOND_TRADES, frame.to_csv())
    findings = Findings()
    read_frame(frame, BOND_TRADES, "trades", None, findings)
    assert [(problem.row, problem.column) for problem in findings.problems] == [
        (4, "side"),
        (5, "side"),
    ]
