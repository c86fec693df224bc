"""Files as vendors, central banks and back offices lay them out."""

import pandas as pd
import pytest

from riskcube.findings import Findings
from riskcube.inputs import tables
from riskcube.inputs.folder import read_reference
from riskcube.inputs.model import Model, load_model
from riskcube.inputs.reading import Reader
from riskcube.inputs.tables import DIVIDENDS, FX, OPTION_QUOTES, POSITIONS, PRICES, RATES, SPLITS
from riskcube.mars import tables as mars_tables
from tests.inputs.files import cells, closes, workbook, write
from tests.markets import problems

DAY, NEXT = "2025-06-19", "2025-06-20"


@pytest.mark.parametrize("file", ["prices.csv", "prices/watchlist.csv"])
@pytest.mark.parametrize(
    "tickers",
    [
        "ACORN,LOW,THORN",
        "LOW,OPEN,HIGH",
        "acorn,low,thorn",
        "ACORN,LAST,THORN",
        "PRICE,B,A",
        "DAY,TIME,DATA",
        "MARKET,VOL,A",
        "ADJ,B,NA",
        "Enel,Low,7203.T",
        "IVY IM Equity,LOW,^SPX",
    ],
)
def test_a_wide_table_with_any_tickers(read, file, tickers):
    prices = read(PRICES, {file: f"Date,{tickers}\n{DAY},1,2,3"})
    assert closes(prices) == {(DAY, name): n for n, name in enumerate(tickers.split(","), 1)}
    assert not prices.attrs["flags"]


@pytest.mark.parametrize(
    "content",
    [
        f",A,B\n{DAY},1,\n{NEXT},2,3",
        f"A,,,B,\nDate,PX_LAST,,Date,PX_LAST\n{DAY},1,,{NEXT},3\n{NEXT},2,,,",
        f",A,,,B,\nDate,Open,Close,Date,Open,Close\n{DAY},9,1,{NEXT},9,3\n{NEXT},9,2,#N/A,#N/A,#N/A",
        f"Date,A,Date,B\n{DAY},1,{NEXT},3\n{NEXT},2\n",
        f"Date,A,Date.1,B\n{DAY},1,{NEXT},3\n{NEXT},2,,",
        f",A,B\n,Last Price,Last Price\nDates,PX_LAST,PX_LAST\n{DAY},1,#N/A N/A\n{NEXT},2,3",
        f"date,instrument,close\n{DAY},A,1\n{NEXT},A,2\n{DAY},B,#N/A N/A\n{NEXT},B,3",
        f"Date,Ticker,Close\n{DAY},A,1\n{NEXT},A,2\n{DAY},B,null\n{NEXT},B,3",
        {
            "prices/all.xlsx": workbook(
                ["A", None, None, "B"],
                ["Date", "PX_LAST", None, "Date", "PX_LAST"],
                [DAY, 1, None, NEXT, 3],
                [NEXT, 2],
            )
        },
        {
            "prices.parquet": pd.DataFrame(
                {"A": [1, 2], "B": [None, 3]}, pd.to_datetime([DAY, NEXT])
            ).to_parquet
        },
    ],
)
def test_two_shares_side_by_side(read, content):
    assert closes(read(PRICES, content)) == {(DAY, "A"): 1, (NEXT, "A"): 2, (NEXT, "B"): 3}


def test_blocks_of_rates_and_of_pairs(read):
    blocks = f"{{}},,{{}},\nDate,PX_LAST,Date,PX_LAST\n{DAY},1,{NEXT},2"
    fx = read(FX, blocks.format("EURUSD Curncy", "GBPUSD Curncy"))
    assert cells(fx, "date", "base", "rate") == [(DAY, "EUR", 1), (NEXT, "GBP", 2)]
    rates = read(RATES, blocks.format("EUR 3M", "USD 1Y"))
    assert cells(rates, "curve", "tenor_days", "rate_pct") == [("EUR", 91, 1), ("USD", 365, 2)]


@pytest.mark.parametrize(
    "text",
    [
        "Datum;Eröffnung;Hoch;Tief;Schlusskurs;Umsatz\n19.06.2025;9;9;9;1.234,5;9",
        "Date;Dernier;Ouv.;Plus Haut;Variation %\n19 juin 2025;1 234,5;9;9;9",
        "Fecha;Último;Apertura;Máximo\n19 de junio de 2025;1.234,5;9;9",
        "Data,Otwarcie,Najwyzszy,Najnizszy,Zamkniecie,Wolumen\n2025-06-19,9,9,9,1234.5,9",
        "Datum;Öppningskurs;Stängningskurs\n2025-06-19;9;1234,5\n2025-06-20;9;\u2013",
        "Päivämäärä;Avaus;Päätöskurssi\n19.6.2025;9;1234,5",
        "Dato;Åbning;Lukkekurs\n19. juni 2025;9;1234,5",
        "Ημερομηνία;Άνοιγμα;Κλείσιμο\n19/06/2025;9;1234,5",
        "DATE,SYMBOL,OPEN,CLOSE\n2025-06-19,X.MI,9,1234.5",
    ],
)
def test_one_shares_download_in_any_language(read, text):
    assert closes(read(PRICES, {"prices/X.csv": text})) == {(DAY, "X"): 1234.5}


@pytest.mark.parametrize(
    ("table", "content", "message"),
    [
        (PRICES, f"Date,Open,High,Low,Close\n{DAY},1,1,1,1", "name it after its instrument"),
        (PRICES, f"DATE,OPEN,HIGH,LOW,CLOSE\n{DAY},1,1,1,1", "name it after its instrument"),
        (PRICES, f"Date,Adj Close,A,B\n{DAY},1,1,1", "has no column"),
        (PRICES, {"prices/X.csv": f"Date,Wert\n{DAY},1"}, "--column prices.close=HEADER"),
        (PRICES, f"Date,PX_LAST,Date,PX_LAST\n{DAY},1,{DAY},1", "2 columns that mean date"),
        (PRICES, f"Date,A,Date,B\n{DAY},1,,2", "row 2, column Date: is empty"),
        (DIVIDENDS, f"underlying,date,amount\nA,{DAY},1", "--column dividends.ex_date=HEADER"),
        (SPLITS, {"splits/A.csv": f"Date,Stock Splits\n{DAY},1/7"}, "'1/7' is not"),
        (DIVIDENDS, {"dividends/A.csv": f"Date,Dividends\n{DAY},n/a"}, "Dividends: is empty"),
        (PRICES, f"Date,A,B\n{DAY},inf,1", "'inf' is not a finite number"),
        (SPLITS, f"instrument,ex_date,ratio\nA,{DAY},0", "must be above 0"),
        (POSITIONS, "account,instrument,qty,type\nA,S,5,SELL", "--column positions.side=HEADER"),
        (POSITIONS, "account,instrument,qty,side\nA,S,-5,Buy", "contradicts the negative"),
        (POSITIONS, "account,instrument,qty,side\nA,S,5,2", "'2' is not one of"),
        (POSITIONS, "account,instrument,qty\nA,S,", "column qty: is empty"),
        (POSITIONS, "account,instrument,net\nA,S,5", "has no column long or short"),
    ],
)
def test_what_could_be_read_two_ways_is_refused(read, table, content, message):
    assert message in problems(read, table, content)


@pytest.mark.parametrize(
    ("head", "row", "pair"),
    [
        ("DATE,TIME PERIOD,US dollar/Euro (EXR.D.USD.EUR.SP00.A)", "19 Jun 2025,2", "EURUSD"),
        (
            "TIME_PERIOD,CURRENCY,CURRENCY_DENOM,OBS_VALUE,UNIT,UNIT_MULT",
            "USD,EUR,2,USD,0",
            "EURUSD",
        ),
        ("observation_date,DEXUSEU", "2", "EURUSD"),
        ("observation_date,DEXJPUS", "2", "USDJPY"),
        ('"TERMS"\n\n"OBSERVATIONS"\n"date","FXUSDCAD"', "2", "USDCAD"),
        ("DATE,XUDLUSS", "2", "GBPUSD"),
        ("Date,Euro into Sterling [a] XUDLERS", "2", "GBPEUR"),
        ("Date,USD per EUR", "2", "EURUSD"),
        ("Date,EUR/GBp", "2", "EURGBp"),
        (",BBEX3.D.USD.EUR.BB.AC.000,BBEX3.D.USD.EUR.BB.AC.000_FLAGS", "2,", "EURUSD"),
    ],
)
def test_central_banks_downloads(read, head, row, pair):
    fx = read(FX, f"{head}\n{DAY},{row}")
    assert cells(fx, "date", "base", "quote", "rate") == [(DAY, pair[:3], pair[3:], 2)]
    assert not fx.attrs["flags"]


def test_minor_currency_units_keep_their_codes(read):
    codes = ["GBp", "GBX", "gbx", "ZAc", "ZAC", "ILA", "ILs", "USd", "USX", "gbp"]
    text = "instrument,kind,currency\n" + "\n".join(f"{n},stock,{c}" for n, c in enumerate(codes))
    expected = ["GBp", "GBX", "GBX", "ZAc", "ZAC", "ILA", "ILs", "USd", "USX", "GBP"]
    assert read(tables.INSTRUMENTS, text)["currency"].tolist() == expected


def test_corporate_actions_in_a_file_for_each_share(read):
    both = f"Date,Dividends,Stock Splits\n{DAY} 00:00:00-04:00,0.9,0.0\n{NEXT} 00:00:00-04:00,0,4.0"
    files = {
        "dividends/A.csv": both,
        "dividends/B.csv": "Ex/EFF Date,Cash Amount,Payment Date\n06/19/2025,$0.25,07/01/2025",
        "dividends/rest.csv": f"Date,C,D\n{DAY},0,1.5",
        "splits/A.csv": both,
        "splits/B.csv": f"Date,Stock Splits\n{DAY},3:2\n{NEXT},1-for-10",
    }
    dividends = read(DIVIDENDS, files)
    assert cells(dividends, "underlying", "ex_date", "amount") == [
        ("A", DAY, 0.9),
        ("B", DAY, 0.25),
        ("D", DAY, 1.5),
    ]
    assert not dividends.attrs["flags"]
    assert cells(read(SPLITS, files), "instrument", "ex_date", "ratio") == [
        ("A", NEXT, 4),
        ("B", DAY, 1.5),
        ("B", NEXT, 0.1),
    ]


@pytest.mark.parametrize(
    "files",
    [
        {
            "option_quotes/yew_quotedata.csv": '\nYew Inc,Last: 50\n"Date: June 20, 2025 at 4:15 PM'
            ' EDT",Bid: 49\nExpiration Date,Calls,Bid,IV,Strike,Puts,Bid,IV\n'
            "Fri Sep 19 2025,C45,6,0.252,45.00,P45,1,0.26\nFri Sep 19 2025,C50,2,-,50.00,,,"
        },
        {
            "option_quotes/YEW_2025-06-20.csv": "Call Symbol,Call IV,Expiry,Strike,Put IV,"
            "Put Symbol\nC45,25.2%,2025-09-19,45,26%,P45"
        },
        {
            "option_quotes.csv": "date,underlying,expiry,strike,call_option,call_implied_vol_pct,"
            "put_option,put_implied_vol_pct\n2025-06-20,YEW,2025-09-19,45,C45,25.2,P45,26"
        },
        {
            "option_quotes.csv": "YEW,as of 20/06/2025\ncontractSymbol,expiration,strike,"
            "impliedVolatility\nC45,2025-09-19,45,0.252\nP45,2025-09-19,45,0.26"
        },
    ],
)
def test_option_chains(read, files):
    assert cells(read(OPTION_QUOTES, files), *(c.name for c in OPTION_QUOTES.columns)) == [
        (NEXT, "C45", "YEW", "2025-09-19", 45, 25.2),
        (NEXT, "P45", "YEW", "2025-09-19", 45, 26),
    ]


def test_a_chain_of_unclear_date_or_unit_is_refused(read):
    chain = (
        "YEW,{}\nExpiry,Strike,Calls,IV,Puts,IV\n2025-09-19,45,C,0.25,P,0.25\n2025-09-19,9,D,{},,"
    )
    assert "pass --dates" in problems(read, OPTION_QUOTES, chain.format("05/06/2025", 0.2))
    assert "fractions or percentages" in problems(read, OPTION_QUOTES, chain.format(NEXT, 20))


@pytest.mark.parametrize(
    ("head", "rows", "columns"),
    [
        ("quantity", ["1500", "(400)", "0"], {}),
        ("Qty,B/S", ["1500,B", "400,S", "0,B"], {}),
        ("Position,Side", ["1500,Long", "-400,Short", "0,Short"], {}),
        ("Size,Way", ["1500,buy", "400,sell", "0,buy"], {"quantity": "Size", "side": "Way"}),
    ],
)
def test_a_signed_quantity(read, head, rows, columns):
    options = {"columns": {f"positions.{name}": own for name, own in columns.items()}}
    for table, key, lead in (
        (POSITIONS, "instrument", "S"),
        (mars_tables.POSITIONS, "class_type,symbol", "C,S"),
    ):
        text = "\n".join([f"account,{key},{head}", *(f"A,{lead},{row}" for row in rows)])
        assert cells(read(table, text, **options), "long", "short") == [(1500, 0), (0, 400), (0, 0)]


def test_a_signed_nominal_is_for_cash_trades(read):
    text = "trade,account,instrument,nominal,trade_date,settlement_date,term_date\n"
    text += f"1,A,B,500,{DAY},{NEXT},\n2,A,B,-300,{DAY},{NEXT},"
    trades = read(tables.BOND_TRADES, text)
    assert cells(trades, "side", "nominal") == [("long", 500), ("short", 300)]
    assert "add a side column" in problems(read, tables.BOND_TRADES, text + "2025-07-21")
    assert "has no column side" in problems(read, tables.BOND_TRADES, text.replace("-300", "300"))


def test_the_model_takes_its_words_in_any_case(tmp_path):
    text = 'clearing_currency = "usd"\n[Ordinary]\nscaling = "FULL"\nMEASURE = "VaR"'
    model = load_model(write(tmp_path, None, {"model.toml": text}), None, Findings(), {})
    expected = {"clearing_currency": "USD", "ordinary": {"scaling": "full", "measure": "var"}}
    assert model == Model.model_validate(expected)
    write(tmp_path, None, {"model.toml": "tree_steps = 5\nTree_Steps = 6"})
    assert load_model(tmp_path, None, Findings(), {}) is None


@pytest.mark.parametrize(
    ("file", "text"),
    [
        ("splits.csv", f"instrument,ex_date,ratio\nenel,{DAY},2"),
        ("dividends/enel.csv", f"Date,Dividends\n{DAY},2"),
        ("borrow.csv", "underlying,tenor_days,rate_pct\nenel,30,2"),
    ],
)
def test_an_id_in_the_wrong_case_is_refused_and_laid_to_the_likely_one(tmp_path, file, text):
    files = {file: text, "instruments.csv": "instrument,kind,currency\nENEL,stock,EUR"}
    findings = Findings()
    read_reference(Reader(write(tmp_path, None, files), None, findings))
    (problem,) = findings.problems
    assert (problem.file, problem.row) == (file, 2)
    assert "did you mean 'ENEL'?" in problem.message
    assert list(findings.unusable) == [("instrument", "ENEL")]
