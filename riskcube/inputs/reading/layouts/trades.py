"""A trade's price and date under a broker's headings.

In a snapshot of positions, `Price` is the market's and `Date` is the snapshot's. So such plain
headings are read only in a file that shows itself to be a list of trades.
"""

import re
from dataclasses import replace

from riskcube.inputs.reading import sides
from riskcube.inputs.reading.layouts.blocks import Layout, Top
from riskcube.inputs.reading.vocabulary import fold, words

_PRICES = words(
    "tradeprice t.price tradedprice executionprice execprice executedprice fillprice filledprice"
    " avgfillprice averagefillprice dealprice transactionprice prezzoeseguito prezzodiesecuzione"
    " ausführungskurs ausführungspreis coursdexécution prixdexécution preciodeejecución"
)
_PLAIN_PRICES = words("price cleanprice unitprice prezzo prix cours preis kurs koers precio preço")
_DATES = words(
    "tradedate executiondate execdate filldate dealdate transactiondate handelstag schlusstag"
    " ausführungsdatum dataoperazione dataeseguito datedexécution datedenégociation"
    " fechadeoperación transactiedatum"
)
_TIMES = words(
    "tradedatetime executiontime exectime tradetime filltime filledtime transactiontime"
    " transacttime executedat ausführungszeit"
)
_PLAIN_TIMES = words("date/time timestamp time")
_PLAIN_DATES = words("date data datum fecha dato")
# Beside a side, a quantity and a price, these tell nothing more.
_AMOUNTS = words("amount netamount grossamount proceeds consideration")
_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d)?([.,]\d+)? *[A-Za-z]*")


def with_terms(top: Top, layout: Layout) -> Layout:
    """The layout, with the price and the date if our own headings for them are not there."""
    columns = {column.name for column in top.table.columns}
    if "trade_date" not in columns:
        return layout
    (block,) = layout.blocks
    price, places = "trade_price" if "trade_price" in columns else "price", dict(block.places)
    taken = {place for name, place in places.items() if name in columns}
    free = {fold(name): place for place, name in enumerate(top.names) if place not in taken}
    clocks = [word for word in (*_TIMES, *_PLAIN_TIMES) if word in free and _timed(top, free[word])]

    def take(name: str, headings: tuple[str, ...], *, plain: bool = False) -> None:
        found = [free[word] for word in headings if word in free and word not in clocks]
        if found and name not in places:
            places[name] = found[0]
            if plain and not is_list:
                text = f"{{}}: column {top.names[found[0]]!r} was read as each trade's {name}"
                top.survey.findings.note(
                    "assumed_column", top.survey.name, text, scope="all", listed=True
                )

    is_list = top.table.tried or top.table.name == "bond_trades"
    of_trades = is_list or _has_trades_sides(top, places)
    take(price, _PRICES)
    take("trade_date", (*_DATES, *_TIMES))
    if of_trades:
        take("trade_date", _PLAIN_TIMES, plain=True)
    elif {price, "quantity"} <= places.keys() and not _is_constant(top, free.get("datetime")):
        take("trade_date", ("datetime",), plain=True)
    if of_trades or set(clocks) & set(_TIMES):
        take("trade_date", _PLAIN_DATES, plain=True)
    if of_trades or "trade_date" in places:
        take(price, _PLAIN_PRICES, plain=True)
    harmless = [*clocks] * ("trade_date" in places)
    harmless += _AMOUNTS * ({"side", "trade_price"} <= places.keys())
    return replace(layout, blocks=[replace(block, places=places)], harmless=tuple(harmless))


def _timed(top: Top, place: int) -> bool:
    """Whether the column has times of day, without their dates."""
    return all(map(_CLOCK.fullmatch, top.sheet.text(place).drop_null()[:20].to_pylist()))


def _has_trades_sides(top: Top, places: dict[str, int]) -> bool:
    if "side" not in places or fold(top.names[places["side"]]) in ("longshort", "ls"):
        return False
    cells = top.sheet.distinct(places["side"])
    if fold(top.names[places["side"]]) in ("side", "direction") and set(map(fold, cells)) == {"s"}:
        return False  # it may stand for short
    return not any(map(sides.is_held, cells))


def _is_constant(top: Top, place: int | None) -> bool:
    """One stamp on every row is that of a snapshot."""
    return place is not None and len(top.sheet.distinct(place)) == 1 < len(top.sheet.rows)
