"""Exchanges' daily files, closing lines, and central banks' curves."""

import pytest

from riskcube.findings import InputError
from riskcube.inputs.tables import FX, POSITIONS, PRICES, RATES
from tests.inputs.files import cells, closes, workbook
from tests.markets import problems

DAY, NEXT = "2025-06-19", "2025-06-20"
ECB = "YC.B.U2.EUR.4F.G_N_A.SV_C_YM."
GERMAN = "BBSIS.D.I.{}.ZI.EUR.S1311.B.A604.{}.R.A.A._Z._Z.A"


@pytest.mark.parametrize(
    "files",
    [
        {
            "cm19JUN2025bhav": "SYMBOL,CLOSE,TIMESTAMP\nA,1,19-JUN-2025\nB,2,19-JUN-2025",
            "cm20JUN2025bhav": "SYMBOL,CLOSE,TIMESTAMP\nA,3,20-JUN-2025",
        },
        {DAY: "Ticker,Close\nA,1\nB,2", "eod_20250620": "Code,Close\nA,3"},
        {"june": f"Date,Contract,Settle\n{DAY},A,1\n{DAY},B,2\n{NEXT},A,3"},
        {
            "A": f"Date,Symbol,Close\n{DAY},OLD.MI,1\n{NEXT},NEW.MI,3",
            "B": f"Date,ISIN,Close\n{DAY},X,2",
        },
    ],
)
def test_a_files_own_symbols_or_its_name(read, files):
    prices = read(PRICES, {f"prices/{stem}.csv": text for stem, text in files.items()})
    assert closes(prices) == {(DAY, "A"): 1, (DAY, "B"): 2, (NEXT, "A"): 3}
    assert not prices.attrs["flags"]


@pytest.mark.parametrize(
    ("ending", "warns"),
    [
        ('"Downloaded from example.com as of 06-20-2025 07:29pm CDT"\n', False),
        ("Downloaded\xa0from example.com on June 20, 2025", False),
        ("\r\nSource: Example,,\r\n© 2025 Example Ltd,,\r\n\r\n", False),
        ("Total records: 1", False),
        ("Prices are indicative and not for trading\n", True),
    ],
)
def test_a_closing_line_is_passed_over(read, ending, warns):
    prices = read(PRICES, {"prices/X.csv": f"Date,Open,Close\n{DAY},9,1\n{ending}"})
    assert closes(prices) == {(DAY, "X"): 1}
    assert {check for check, _ in prices.attrs["flags"]} == {"closing_line"}
    assert bool(prices.attrs["warned"]) == warns


def test_a_closing_line_in_a_workbook_and_below_positions(read):
    book = workbook(["Date", "Close"], [DAY, 1], [], ["Source: Example"])
    assert closes(read(PRICES, {"prices/X.xlsx": book})) == {(DAY, "X"): 1}
    assert len(read(POSITIONS, "account,instrument,qty\nA,S,1\n*** End of report ***")) == 1


@pytest.mark.parametrize(
    ("table", "head", "row"),
    [
        (PRICES, "date,instrument,close", '"Friday, 20 de junio de 2025",Source of Value,1'),
        (POSITIONS, "account,instrument,long,short", "Source Capital of the North,S,1,0"),
    ],
)
def test_a_row_that_is_cut_anywhere_is_no_closing_line(read, table, head, row):
    for end in range(1, len(row) - 1):
        with pytest.raises(InputError):
            read(table, f"{head}\n{row}\n{row[:end]}")


@pytest.mark.parametrize(
    "rows", ["Source: Example,9,1", "no date was given,9,1", ",,1", f"Source: Example\n{NEXT},9,1"]
)
def test_a_damaged_row_is_no_closing_line(read, rows):
    files = {"prices/X.csv": f"Date,Open,Close\n{DAY},9,1\n{rows}\n"}
    assert "row 3" in problems(read, PRICES, files)


def by_rows(head, *rows):
    return "\n".join([f"TIME_PERIOD,{head}", *(f"{DAY},{row}" for row in rows)])


@pytest.mark.parametrize(
    ("file", "text", "curve", "points"),
    [
        (
            "rates/AAA",
            by_rows("DATA_TYPE_FM,OBS_VALUE", "SR_3M,2", "SR_1Y6M,3", "PY_3M,9", "BETA2,-150"),
            "AAA",
            {91: 2, 548: 3},
        ),
        (
            "rates",
            by_rows("KEY,OBS_VALUE,UNIT,UNIT_MULT", f"{ECB}SR_5Y,2,PCPA,0", f"{ECB}IF_5Y,9,PCPA,0"),
            "EUR",
            {1825: 2},
        ),
        (
            "rates/EUR",
            f"DATE,TIME PERIOD,Spot ({ECB}SR_5Y),Par ({ECB}PY_5Y)\n{DAY},19 Jun 2025,2,9",
            "EUR",
            {1825: 2},
        ),
        (
            "rates/USD",
            "Series,Compounding Convention,Mnemonic(s)\nZero-coupon yield,Continuous,SVENYXX\n\n"
            f"Date,BETA0,SVEN1F04,SVENF05,SVENPY05,SVENY05,SVENY30,TAU1\n{DAY},9,9,9,9,2,NA,9",
            "USD",
            {1825: 2},
        ),
        ("rates/DGS10", f"observation_date,DGS10,DGS3MO\n{DAY},3,2", "USD", {3650: 3, 91: 2}),
        ("rates", f"DATE,THREEFY2,THREEFYTP2,THREEFF2,DGS2\n{DAY},2,9,9,9", "USD", {730: 2}),
        (
            "rates/EUR",
            f'"";{GERMAN.format("ZST", "R05XX")};{GERMAN.format("ZST", "R05XX")}_FLAGS;'
            f"{GERMAN.format('ZST', 'R005X')};{GERMAN.format('ZAR', 'R05XX')}\n"
            f'"";Zinsstruktur;;;\nEinheit;Prozent;;;\n{DAY};2,5;;2;9\n{NEXT};.;Kein Wert;.;.',
            "EUR",
            {1825: 2.5, 182: 2},
        ),
        ("rates/CAD", f"Date, ZC025YR, ZC500YR,\n{DAY}, 0.02, 0.03,", "CAD", {91: 2, 1825: 3}),
        ("rates/CAD", f"Date,ZC025YR,ZC1000YR\n{DAY},0.5,3", "CAD", {91: 0.5, 3650: 3}),
        ("rates", f"DATE,IUDSNZC,IUDSNPY,IUDMNZC\n{DAY},2,9,3", "GBP", {1825: 2, 3650: 3}),
        ("rates", by_rows("curve,tenor,rate", "X,O/N,2", "X,6M,3"), "X", {1: 2, 182: 3}),
    ],
)
def test_a_curve_with_its_tenors_in_codes(read, file, text, curve, points):
    rates = read(RATES, {f"{file}.csv": text})
    assert set(cells(rates, "date", "curve")) == {(DAY, curve)}
    assert dict(cells(rates, "tenor_days", "rate_pct")) == pytest.approx(points)
    assert not rates.attrs["warned"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (by_rows("KEY,OBS_VALUE", f"{ECB}IF_5Y,2"), "download the spot rates"),
        (f"Date,SVENF05\n{DAY},2", "download the spot rates"),
        (by_rows("KEY,OBS_VALUE", "SR_5Y,2", "XX_5,2"), "row 3, column KEY: 'XX_5' names no tenor"),
    ],
)
def test_codes_that_give_no_curve_are_refused(read, text, message):
    assert message in problems(read, RATES, {"rates/EUR.csv": text})


def test_the_bundesbanks_remarks_beside_exchange_rates(read):
    key = "BBEX3.D.USD.EUR.BB.AC.000"
    text = f",{key},{key}_FLAGS\nunit,USD,\n{DAY},2,\n{NEXT},.,No value available"
    assert cells(read(FX, text), "date", "quote", "rate") == [(DAY, "USD", 2)]


@pytest.mark.parametrize(
    ("title", "warns"),
    [
        *((title, True) for title in (DAY, "19-Jun-25", "EOD_20250619", "June 19th, 2025")),
        (f"{DAY} printed {NEXT}", True),
        *(
            (title, False)
            for title in (NEXT, "20/06/2025", f"{NEXT} printed 2025-06-21", "members")
        ),
    ],
)
def test_a_daily_files_title_is_held_against_its_name(read, title, warns):
    files = {f"prices/{NEXT}.csv": f"Closing prices for {title}\nSymbol,Close\nA,1"}
    assert bool(read(PRICES, files).attrs["warned"]) == warns


@pytest.mark.parametrize(
    "content",
    [
        f"KEY,TIME_PERIOD,OBS_VALUE\nYC.G_N_A.SR_1Y,{DAY},2\nYC.G_N_C.SR_2Y,{DAY},3",
        f"DATE,YC.G_N_A.SR_1Y,YC.G_N_C.SR_2Y\n{DAY},2,3",
        f"DATE,SR_1Y,SVENY02\n{DAY},2,3",
    ],
)
def test_the_points_of_two_curves_are_not_joined(read, content):
    assert "several curves" in problems(read, RATES, {"rates/EUR.csv": content})
