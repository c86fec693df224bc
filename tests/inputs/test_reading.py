"""The reader, on files as people have them."""

import datetime
import gzip
import shutil
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tasks
from riskcube.demo.sizes import DATE
from riskcube.findings import InputError
from riskcube.inputs import limits, tables
from riskcube.inputs.reading import ReadOptions
from riskcube.inputs.tables import ACCOUNTS, FX, INFLATION, INSTRUMENTS, POSITIONS, PRICES, RATES
from tests.inputs.files import closes, workbook
from tests.markets import problems
from tests.support import SHARED, needs_shared

FORMATS = [
    "%Y-%m-%d",
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%d.%m.%Y",
    "%Y%m%d",
    "%d-%b-%y",
    "%B %d, %Y",
    "%Y/%m/%d %H:%M:%S+01:00",
    "excel",
]


@given(
    rows=st.lists(
        st.tuples(
            st.dates(datetime.date(1990, 1, 1), datetime.date(2060, 1, 1)),
            st.integers(-(10**10), 10**10),
        ),
        min_size=1,
        max_size=5,
        unique_by=lambda row: row[0],
    ),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    delimiter=st.sampled_from(",;\t"),
    marks=st.sampled_from(
        [("", "."), (",", "."), ("", ","), (".", ","), ("\xa0", ","), ("'", ".")]
    ),
    decimals=st.sampled_from([0, 2, 3]),
    form=st.sampled_from(FORMATS),
    untidy=st.booleans(),
)
def test_any_ordinary_form_is_read_rightly_or_said_to_be_ambiguous(
    read, rows, encoding, delimiter, marks, decimals, form, untidy
):
    def line(*cells):
        return delimiter.join(
            f'"{cell}"' if delimiter in cell or "." in marks[0] else f" {cell} " if untidy else cell
            for cell in cells
        )

    def written(day, number):
        figure = f"{number / 10**decimals:,.{decimals}f}".translate(
            {ord(","): marks[0], ord("."): marks[1]}
        )
        return line(
            str((day - datetime.date(1899, 12, 30)).days)
            if form == "excel"
            else day.strftime(form),
            "Société",
            figure,
        )

    lines = [line("Date", "INSTRUMENT", "close"), *(written(*row) for row in rows)]
    content = (
        "\r\n\r\n".join(["Closing prices", *lines, ""]) if untidy else "\n".join(lines)
    ).encode(encoding)
    expected = {(str(day), "Société"): number / 10**decimals for day, number in rows}
    try:
        found = read(PRICES, content)
    except InputError as error:
        if "can be read more than one way" not in str(error):
            raise
        found = read(
            PRICES,
            content,
            dates="mdy" if form.startswith("%m") else "dmy",
            decimal="point" if marks[1] == "." else "comma",
        )
    assert closes(found) == expected


def test_every_table_saved_the_italian_way_or_as_a_workbook_gives_the_same_margins(
    simulated, simulated_run, client, tmp_path
):
    folder = shutil.copytree(simulated, tmp_path / "input")
    every = [*tables.REFERENCE_TABLES, *tables.HISTORY_TABLES, POSITIONS, tables.BOND_TRADES]
    for number, table in enumerate(t for t in every if (folder / f"{t.name}.csv").exists()):
        path = folder / f"{table.name}.csv"
        dates = [
            c.name
            for c in table.columns
            if c.type == "date" and c.name in pd.read_csv(path, nrows=0)
        ]
        frame = pd.read_csv(path, parse_dates=dates)
        frame = frame.rename(columns=lambda name: name.replace("_", " ").title())
        path.unlink()
        if table is tables.OPTION_QUOTES:
            frame.to_parquet(path.with_suffix(".parquet"))
        elif len(frame) < 1000 and number % 2 == 0:
            frame.to_excel(path.with_suffix(".xlsx"), index=False, startrow=2)
        else:
            frame = frame.apply(
                lambda cells: (
                    cells.map({True: "VERO", False: "FALSO"}) if cells.dtype == bool else cells
                )
            )
            frame.to_csv(
                path, index=False, sep=";", decimal=",", date_format="%d/%m/%Y", encoding="utf-16"
            )
    run = tasks.run(
        folder, date=DATE, out=tmp_path / "run", options=ReadOptions(dates="dmy"), client=client
    )
    for name in ("margins", "positions", "bond_trades"):
        pd.testing.assert_frame_equal(run.table(name), simulated_run.table(name), check_exact=True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "01/02/2024,A,1",
            "row 2, column date: '01/02/2024' can be read more than one way, and nothing in the"
            " file settles it; pass --dates dmy or --dates mdy",
        ),
        ("24/06/21,A,1", "--dates dmy or --dates ymd"),
        ('2024-01-02,A,"1,250"', "--decimal comma or --decimal point"),
        ('2024-01-02,A,"1.250"', "--decimal comma or --decimal point"),
        (
            "13/02/2024,A,1\n14/02/2024,A,1\n02/15/2024,A,1",
            "row 4, column date: '02/15/2024' is not written like the rest",
        ),
        (
            '2024-01-02,A,1.5\n2024-01-03,A,1.6\n2024-01-04,A,"1,7"',
            "row 4, column close: '1,7' is not written like the rest",
        ),
        ("2024-01-02,A,1,5", "row 2: has 4 cells under a header of 3"),
        ('2024-01-02,A,"1\n2024-01-03,A,2\n', "row 2: a quotation mark opens here"),
        ("\n\n2024-01-02,A,", "row 4, column close: is empty"),
        ("2024-01-02,A,NaN", "'NaN' is not a finite number"),
        ("2024-01-02,A,1e999", "is not a finite number"),
        ("2024-01-02,A,5%", "'5%' is not a finite number"),
        ("2024-01-02,A,1\x00", "is not a text file"),
    ],
)
def test_what_cannot_be_read_says_why(read, text, message):
    assert message in problems(read, PRICES, f"date,instrument,close\n{text}")


def test_other_columns_and_the_delimiter_are_evidence(read):
    assert (
        read(POSITIONS, "account;instrument;long;short;trade_price\nA;S;1.250;0;9,5")["long"].item()
        == 1250
    )
    assert read(PRICES, "date,instrument,close\n2024-01-02,A,1.250")["close"].item() == 1.25
    assert "--decimal" in problems(read, POSITIONS, "account,instrument,long,short\nA,S,1.250,0")
    bond = read(
        INSTRUMENTS,
        "instrument,kind,currency,expiry,period_start\nA,bond,EUR,01/02/2030,01/13/2020",
    )
    assert str(bond["expiry"].item())[:10] == "2030-01-02"
    overruled = read(PRICES, "date,instrument,close\n01/13/2024,A,1", dates="dmy")
    assert "fits only --dates mdy" in overruled.attrs["warnings"]


def test_words_for_choices_flags_percentages_and_months(read):
    rights = read(
        INSTRUMENTS,
        "instrument,kind,currency,right\n007,Option,EUR,C\nNA,OPTION,EUR,Call\nnull,option,EUR,PUT",
    )
    assert dict(zip(rights["instrument"], rights["right"], strict=True)) == {
        "007": "call",
        "NA": "call",
        "null": "put",
    }
    flags = ["yes", "no", "1", "0", "VERO", "FALSO", "VRAI", "FAUX", "Sì", "0.0"]
    assert (
        read(
            ACCOUNTS,
            "account,separate\n" + "\n".join(f"{n},{flag}" for n, flag in enumerate(flags)),
        )["separate"].tolist()
        == [True, False] * 5
    )
    assert read(
        RATES, "Date;Curve;Tenor Days;Rate %\n2024-01-02;EUR;30;2,5 %\n2024-01-02;EUR;60;\u22120,5%"
    )["rate_pct"].tolist() == [2.5, -0.5]
    months = read(
        INFLATION,
        "index,month,value\nA,2021-06,1\nB,06/2021,1\nC,giu-21,1\nD,202106,1\nE,2021-06-30,1",
    )
    assert set(months["month"].astype(str)) == {"2021-06-01"}


def test_warnings_of_wrong_units_and_misspelt_names(read):
    quotes = read(
        tables.OPTION_QUOTES,
        "date,option,underlying,expiry,strike,implied_vol_pct\n2024-01-02,O,S,2025-01-01,9,0.25",
    )
    assert "every implied_vol_pct is under 2" in quotes.attrs["warnings"]
    assert (
        "did you mean 'multiplier'?"
        in read(INSTRUMENTS, "instrument,kind,currency,multipler\nA,stock,EUR,100").attrs[
            "warnings"
        ]
    )
    assert (
        "did you mean 'dividends'?"
        in read(tables.DIVIDENDS, {"dividend.csv": "x"}).attrs["warnings"]
    )


def test_a_workbook_is_read_as_it_looks(read):
    header = ["date", "curve", "tenor_days", "rate_pct"]
    book = workbook(
        header,
        [datetime.date(2024, 1, 2), 7, 30, 0.025],
        [45293, "X", 60, 1.125],
        formats={"B2": "000", "D2": "0.0%"},
    )
    rates = read(RATES, {"rates.xlsx": book})
    assert (rates["curve"].tolist(), rates["rate_pct"].tolist(), rates["date"].nunique()) == (
        ["007", "X"],
        [2.5, 1.125],
        1,
    )
    broken = workbook(
        ["instrument", "kind", "currency", "multiplier"], ["A", "stock", "EUR", "#REF!"]
    )
    assert "row 2, column multiplier: '#REF!'" in problems(
        read, INSTRUMENTS, {"instruments.xlsx": broken}
    )


def test_wide_tables_and_folders_of_files(read):
    wide = read(PRICES, "Datum;A;B\n13.01.2024;1,5;N/A\n14.01.2024;;2")
    assert closes(wide) == {("2024-01-13", "A"): 1.5, ("2024-01-14", "B"): 2}
    stacked = "Price,Close,Close,Open,Open\nTicker,A,B,A,B\nDate,,,,\n2024-01-13,1,2,3,4"
    assert closes(read(PRICES, stacked)) == {("2024-01-13", "A"): 1, ("2024-01-13", "B"): 2}
    files = {
        "prices/BRK.B.csv": "Date,Adj Close,Close\n2024-01-13,9,1\n2024-01-14,null,null",
        "prices/X.csv.gz": gzip.compress(b"Dag;Kurs\n2024-01-13;2"),
    }
    mapped = read(PRICES, files, columns={"prices.close": "Kurs", "prices.date": "Dag"})
    assert closes(mapped) == {("2024-01-13", "BRK.B"): 1, ("2024-01-13", "X"): 2}
    assert "--column prices.date=HEADER" in problems(
        read, PRICES, files, columns={"prices.close": "Kurs"}
    )
    assert "has no column close" in problems(
        read, PRICES, {"prices/A.csv": "Date,Adj Close\n2024-01-13,9"}
    )
    fx = read(
        FX,
        {
            "fx/a.csv": "date,GBP/USD,NOK\n2024-01-13,1.2,11",
            "fx/EURCHF=X.csv": "Date,Close\n2024-01-13,0.9",
        },
    )
    assert {(row.base, row.quote): row.rate for row in fx.itertuples()} == {
        ("GBP", "USD"): 1.2,
        ("EUR", "NOK"): 11,
        ("EUR", "CHF"): 0.9,
    }
    rates = read(RATES, {"rates/EUR-OIS.csv": "date,O/N,1W,3 Mo,1Y,45\n2024-01-13,1,2,3,4,5"})
    assert (set(rates["curve"]), rates["tenor_days"].tolist()) == ({"EUR-OIS"}, [1, 7, 91, 365, 45])
    assert read(RATES, "date,EUR 3M,USD 3M\n2024-01-13,1,2")["curve"].tolist() == ["EUR", "USD"]


def test_duplicates_and_rival_files(read):
    assert len(read(PRICES, "date,instrument,close\n2024-01-02,A,1\n2024-01-02,A,1.0")) == 1
    assert "both hold the prices table" in problems(
        read, PRICES, {"prices.csv": "", "Prices.xlsx": ""}
    )


@pytest.mark.parametrize(
    "name", ["prices.csv", "prices.csv.gz", "prices.xlsx", "prices.parquet", "prices.zip"]
)
@given(
    st.sampled_from(
        [b"", b"\x1f\x8b\x08", b"PK\x03\x04", b"PAR1", b"\xff\xfe", b"date,instrument,close\n1"]
    ),
    st.binary(max_size=40),
)
def test_a_damaged_file_is_an_error_that_names_it(read, name, head, rest):
    assert name in problems(read, PRICES, {name: head + rest})


def test_limits(read, monkeypatch):
    assert "past the limit of 20,000" in problems(read, PRICES, "date" + ",x" * 20_000)
    monkeypatch.setattr(limits, "RATIO_FREE_BYTES", 1000)

    def bomb(path):
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("sheet", b"0" * 10**7)

    for name, content in {
        "prices.csv.gz": gzip.compress(b"0" * 10**7),
        "prices.zip": bomb,
        "prices.xlsx": bomb,
    }.items():
        assert "expands past the limit" in problems(read, PRICES, {name: content})
    monkeypatch.setattr(limits, "FILE_BYTES", 5)
    assert "is past the limit" in problems(read, PRICES, "date,instrument,close")


def download(name):
    return (SHARED / "downloads" / name).read_bytes()


@needs_shared
@pytest.mark.parametrize(
    ("name", "date", "close"),
    [
        ("euronext_FNAC_DARTY_historical_price.csv", "2025-12-31", 28.95),
        ("investing_en_EuroStoxx50.csv", "2025-04-09", 4575.15),
        ("investing_it_FTSE_Italia_All_Share.csv", "2025-05-23", 41932.27),
        ("nasdaq_AAPL_HistoricalQuotes.csv", "2020-05-22", 318.89),
        ("yahoo_old_ENEL.MI.csv", "2017-06-02", 4.73),
        ("yfinance_multiheader_STOXX50E.csv", "2015-01-05", 3023.14),
        ("yfinance_tz_100x_AET.L.csv", "2022-06-06", 0.1455),
    ],
)
def test_downloaded_prices(read, name, date, close):
    assert closes(read(PRICES, {"prices/X.csv": download(name)}))[date, "X"] == pytest.approx(
        close, rel=1e-7
    )


@needs_shared
def test_downloaded_rates_and_fx(read):
    rates = read(RATES, {"rates/USD.csv": download("yield-curve-rates-1990-2021.csv")})
    assert (
        rates[(rates["date"] == "2021-12-31") & (rates["tenor_days"] == 365)]["rate_pct"].item()
        == 0.39
    )
    fx = read(FX, {"fx.zip": download("eurofxref-hist.zip")})
    assert fx[(fx["date"] == "1999-01-04") & (fx["quote"] == "USD")][
        ["base", "rate"]
    ].to_numpy().tolist() == [["EUR", 1.1789]]
    assert np.isfinite(fx["rate"]).all()


@needs_shared
def test_pence_among_pounds_draw_a_warning(tiny):
    tiny.hold("S", 1)
    tiny.model = "ordinary = {lookback = 15, scaling_window = 5}\n"
    tiny.model += "stressed.periods = [[2022-05-10, 2022-06-06]]"
    folder = tiny.write()
    (folder / "prices.csv").unlink()
    (folder / "prices").mkdir()
    (folder / "prices/S.csv").write_bytes(download("yfinance_tz_100x_AET.L.csv"))
    assert any(
        "S more than doubles or halves" in warning
        for warning in tasks.check(folder, date="2022-06-06")["warnings"]
    )


HEADER = "account,instrument,long,short,note\n"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            f"{HEADER}A,S,9,0,\n{HEADER[:-1]},fail\nA,S,5,0,,no\n",
            "a header in row 1 and another in row 3",
        ),
        (f'{HEADER}A,S,9,0,"late\nA,S,9,0,ok\nA,S,9,0,"late\n', "a stray quotation mark in row 2"),
        (f'{HEADER}A,S,9,0,"\nA,S,9,0,"\n', "a stray quotation mark in row 2"),
        (f"{HEADER}A,S,9,0,x\nA,S,9,10", "row 3: ends in the middle of this row"),
        ({"positions.xls": "x"}, "positions.xls: is of a kind that is not read"),
        (
            {"positions.xlsx": workbook(HEADER.split(","), ["A", "S", 1, 0, "=5*2"])},
            "cell E2 has never been calculated",
        ),
    ],
)
def test_rows_are_never_lost_in_silence(read, content, message):
    assert message in problems(read, POSITIONS, content)


def test_a_note_may_run_over_two_lines_and_a_dated_file_name_draws_a_warning(read):
    assert read(POSITIONS, f'{HEADER}A,S,9,0,"one, and\ntwo"\nA,S,8,0,\n')["long"].tolist() == [
        9,
        8,
    ]
    assert (
        "positions_0621.csv is ignored"
        in read(POSITIONS, {"positions_0621.csv": HEADER}).attrs["warnings"]
    )


def test_a_second_sheet_of_positions_is_not_passed_over(read):
    def save(path):
        with pd.ExcelWriter(path) as book:
            rows = pd.DataFrame([{"account": "A", "instrument": "S", "long": 1, "short": 0}])
            rows.assign(fail=False).to_excel(book, sheet_name="A", index=False)
            rows.to_excel(book, sheet_name="B", index=False)

    assert "sheets A, B could each be the table" in problems(
        read, POSITIONS, {"positions.xlsx": save}
    )


def test_currencies_in_lower_case_and_vanishing_divisors(read):
    assert read(FX, "date,base,quote,rate\n2024-01-02,eur,GBp,85")[["base", "quote"]].iloc[
        0
    ].tolist() == ["EUR", "GBp"]
    assert "of ordinary size" in problems(
        read, FX, "date,base,quote,rate\n2024-01-02,EUR,USD,1e-300"
    )


def test_a_stray_byte_and_unbreakable_spaces_spoil_nothing(read):
    text = (
        "date,instrument,close\n2\xa0Jan\xa02024,Société,1\n2024-01-02,".encode() + b"Nestl\xe9,2"
    )
    prices = read(PRICES, text)
    assert closes(prices) == {("2024-01-02", "Société"): 1, ("2024-01-02", "Nestlé"): 2}
    assert prices.attrs["flags"] == {("guessed_encoding", "prices.csv")}
