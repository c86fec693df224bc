"""Trades as brokers export them: sides in words, and prices and dates under other headings."""

import pytest

from riskcube.inputs.tables import BOND_TRADES, DATED_POSITIONS, POSITIONS
from tests.inputs.files import cells
from tests.markets import problems

DAY = "2025-06-20"
PURCHASES = (
    "B|BOT|Bought|Buy to Open|Buy to Close|BUY_TO_COVER|BuyToClose|BTO|BTC|Cover|Short Cover"
    "|You bought|Kauf|Achat|Acquisto|Compra|Koop|Köp|K"
)
SALES = (
    "S|SLD|Sold|Sell to Open|Sell To Close|SELL_SHORT|Short Sale|Sell Long|STO|STC|SS"
    "|Verkauf|Vente à découvert|Vendita|Venta|Verkoop|Sälj|V"
)
BOND_HEAD = "trade,account,instrument,Buy/Sell,nominal,Date,Value Date,Price,term_date"


def positions(head, *rows):
    return "\n".join([f"account,instrument,{head}", *(f"A,S,{row}" for row in rows)])


@pytest.mark.parametrize("heading", ["Side", "Action", "Buy/Sell", "Trans Code"])
def test_sides_in_words_and_letters(read, heading):
    bought, sold = PURCHASES.split("|"), SALES.split("|")
    frame = read(POSITIONS, positions(f"Qty,{heading}", *(f"3,{word}" for word in bought + sold)))
    assert cells(frame, "long", "short") == [(3, 0)] * len(bought) + [(0, 3)] * len(sold)
    assert not frame.attrs["warned"]


@pytest.mark.parametrize(
    "word", ["Close Long", "Cancel Buy", "Buy/Sell", "Open", "Assigned", "Buyback", "A", "C", "1"]
)
def test_an_unknown_side_is_refused(read, word):
    text = positions("Qty,Action", f"3,{word}")
    assert f"row 2, column Action: {word!r} is not one of" in problems(read, POSITIONS, text)


def test_an_initial_under_its_own_heading_and_an_action_that_is_no_side(read):
    assert cells(read(POSITIONS, positions("Qty,A/V", "1,A", "2,V")), "long") == [(1,), (0,)]
    signed = read(POSITIONS, positions("Qty,Action", "1,New", "-2,Amend"))
    assert cells(signed, "long", "short") == [(1, 0), (0, 2)]
    assert signed.attrs["warned"] == {"positions.Action": {"A"}}
    assert "column Action: is empty" in problems(read, POSITIONS, positions("Qty,Action", "1,"))


def test_a_brokers_bond_trades(read):
    def trades(*sides, term=""):
        rows = [f"{n},A,B,{side},{DAY},2025-06-23,99.5,{term}" for n, side in enumerate(sides)]
        return "\n".join([BOND_HEAD, *rows])

    frame = read(BOND_TRADES, trades("BOT,5", "SLD,-6", "Sell Short,7"))
    assert cells(frame, "side", "nominal") == [("long", 5), ("short", 6), ("short", 7)]
    assert set(cells(frame, "trade_date", "settlement_date")) == {(DAY, "2025-06-23")}
    assert "contradicts the side" in problems(read, BOND_TRADES, trades("BOT,-5"))
    assert "not clear on a repo" in problems(read, BOND_TRADES, trades("BOT,5", term="2025-07-21"))


@pytest.mark.parametrize(
    ("head", "row"),
    [
        ("Quantity,T. Price,Date/Time", f'1,9.5,"{DAY}, 10:15:00"'),
        ("Quantity,TradePrice,DateTime", "1,9.5,20250620;101500"),
        ("Quantity,Fill Price,Execution time", f"1,9.5,{DAY}T10:15:00Z"),
        ("Quantity,Price,Trade Date,Trade Time", f"1,9.5,{DAY},10:15:00"),
        ("Quantity,Price,Date,Execution Time", f"1,9.5,{DAY},10:15 AM"),
        ("Quantity,Action,Price,Date,Amount,Fees", "1,Buy,$9.50,06/20/2025,-$9.50,1"),
        ("Quantity,Side,Price,TransactTime", "1,B,9.5,20250620-10:15:00"),
        ("Menge,Kauf/Verkauf,Kurs,Datum", '1,Kauf,"9,5",20.06.2025'),
    ],
)
def test_a_trades_price_and_date(read, head, row):
    frame = read(POSITIONS, positions(head, row))
    assert cells(frame, "trade_price", "trade_date") == [(9.5, DAY)]
    assert not frame.attrs["warned"]


@pytest.mark.parametrize(
    ("head", "row", "unread"),
    [
        ("Quantity,Price,Date", f"1,9.5,{DAY}", {"Price", "Date"}),
        ("Quantity,Side,Price,Date/Time", f"1,Long,9.5,{DAY}", {"Price", "Date/Time"}),
        ("Quantity,L/S,Price", "1,S,9.5", {"Price"}),
        ("long,short,trade_price,Price,Date", f"1,0,8,9.5,{DAY}", {"Price", "Date"}),
        ("Quantity,trade_price,Date/Time", f"1,8,{DAY} 17:30", {"Date/Time"}),
        ("Quantity,trade_price,Timestamp,Amount", f"1,8,{DAY},-8", {"Timestamp", "Amount"}),
    ],
)
def test_a_snapshots_price_and_date_are_not_a_trades(read, head, row, unread):
    frame = read(POSITIONS, positions(head, row, row))
    assert frame["trade_date"].isna().all()
    assert 9.5 not in set(frame["trade_price"])
    assert set(frame.attrs["warned"]) == {f"positions.{heading}" for heading in unread}


def test_the_date_of_a_backtests_book_is_no_trade_date(read):
    frame = read(DATED_POSITIONS, positions("Qty,Side,Date", f"1,Buy,{DAY}"))
    assert (cells(frame, "date"), frame["trade_date"].isna().all()) == ([(DAY,)], True)
