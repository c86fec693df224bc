"""Prices in eighths, 32nds and 64ths."""

import random

import pytest

from riskcube.inputs.tables import BOND_TRADES, INSTRUMENTS, POSITIONS, PRICES
from tests.inputs.files import closes, workbook
from tests.markets import problems

DAY = "2025-06-20"


def prices(*rows):
    """Each row is an instrument and its close, and has a day of its own."""
    lines = (f"{2000 + n}-06-20;{row}" for n, row in enumerate(rows))
    return "\n".join(["date;instrument;close", *lines])


@pytest.mark.parametrize(
    ("word", "unit", "price"),
    [
        ("452'2", 8, 452 + 2 / 8),
        ("452-6", 8, 452 + 6 / 8),
        ("-3'4", 8, -3.5),
        ("452 1/4", 8, 452.25),
        ("110'015", 32, 110 + 1.5 / 32),
        ("110\u2019017", 32, 110 + 1.75 / 32),
        ("103'086", 32, 103 + 8.625 / 32),
        ("110-01+", 32, 110 + 1.5 / 32),
        ("110-16 1/2", 32, 110 + 16.5 / 32),
        ("110-16¼", 32, 110 + 16.25 / 32),
        ("110'16.5", 32, 110 + 16.5 / 32),
        ("99:16", 32, 99.5),
        ("99 16/32", 32, 99.5),
        ("99-166", 256, 99 + 16.75 / 32),
        ("1'47", 64, 1 + 47 / 64),
        ("'475", 64, 47.5 / 64),
    ],
)
def test_a_price_in_ticks_needs_the_option(read, word, unit, price):
    text = prices(f"X;{word}")
    assert read(PRICES, text, ticks=unit)["close"].tolist() == [price]
    assert "row 2, column close" in (message := problems(read, PRICES, text))
    assert "pass --ticks" in message


@pytest.mark.parametrize(
    ("word", "unit"),
    [("452'8", 8), ("110'16", 8), ("452'2", 32), ("110-32", 32), ("99-164", 32), ("1'950", 64)],
)
def test_a_price_that_does_not_fit_its_unit_is_refused(read, word, unit):
    assert "does not fit" in problems(read, PRICES, prices(f"X;{word}"), ticks=unit)


def test_any_price_comes_back_from_its_ticks(read):
    draw, rows, expected = random.Random(1), [], []
    for _ in range(150):
        unit = draw.choice([8, 32, 64])
        whole, ticks, quarters = draw.randrange(999), draw.randrange(unit), draw.randrange(4)
        part = draw.choice([["0", "2", "5", "7"], ["", " 1/4", "+", ".75"]])[quarters]
        written = f"{ticks}" if unit == 8 else f"{ticks:02}{part}"
        rows.append(f"IN{unit};{whole}{draw.choice(['-', ':', chr(39)])}{written}")
        expected.append(whole + (ticks + (unit > 8) * quarters / 4) / unit)
    frame = read(PRICES, prices(*rows), ticks={"IN8": 8, "IN32": 32, "IN64": 64})
    assert frame["close"].tolist() == expected


def test_the_nearest_statement_holds_in_every_layout(read):
    stated = {"*": 8, "prices": 32, "O*": 64, "OZC*": 8, "OZCX": 32}
    files = {
        "prices/wide.csv": f"Date,ZN,OZN,S\n{DAY},1'16,1'16,1.16",
        "prices/OZC.xlsx": workbook(["Date", "Last"], [DAY, "1'4"]),
        "prices/long.csv": f"date,instrument,close\n{DAY},OZCX,1'08",
    }
    expected = {"ZN": 1.5, "OZN": 1.25, "S": 1.16, "OZC": 1.5, "OZCX": 1.25}
    assert closes(read(PRICES, files, ticks=stated)) == {(DAY, k): v for k, v in expected.items()}


def test_trade_prices_bond_prices_and_strikes(read):
    stated = {"ZN": 32, "CALL": 64, "bond_trades": 32}
    held = "account,instrument,long,short,trade_price\nA,CALL,1'000,0,1'16"
    assert read(POSITIONS, held, ticks=stated).loc[0, ["long", "trade_price"]].tolist() == [
        1000,
        1.25,
    ]
    listed = "instrument,kind,currency,underlying,strike\nCALL,option,USD,ZN,110'16"
    assert read(INSTRUMENTS, listed, ticks=stated)["strike"].item() == 110.5
    bought = "trade,account,instrument,side,nominal,trade_date,settlement_date,price\n"
    bought += f"T,A,B,long,1,{DAY},{DAY},99-08"
    assert read(BOND_TRADES, bought, ticks=stated)["price"].item() == 99.25


def test_apostrophes_are_thousands_where_the_instrument_shows_it(read):
    swiss = prices("A;1'234.50", "A;1'230", "B;110'800", "B;110'200", "C;95.5")
    frame = read(PRICES, swiss)
    assert frame["close"].tolist() == [1234.5, 1230, 110_800, 110_200, 95.5]
    assert not frame.attrs["flags"]
    mixed = read(PRICES, prices("A;1'234.50", "ZN;110'015"))
    assert mixed.attrs["flags"] == {("doubtful_ticks", "prices.csv")}
    assert read(PRICES, prices("A;1'230"), ticks="none")["close"].item() == 1230
