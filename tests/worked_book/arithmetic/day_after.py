"""A shock's `margin_after`: the shocked market becomes the next day's, and that is margined."""

from copy import deepcopy
from dataclasses import replace

import numpy as np

from . import margins, positions
from .bond_trades import bond_value
from .book import SECTIONS, changed
from .market import Market
from .pricing import index_ratio
from .scenarios import Shock, moved_curve, moved_fx, unmoved


def next_close(market, terms, moves):
    """Only the shock moves a close, and a derivative's moves with its model price.

    An equity future's moves in proportion, and any other by as much.
    """
    close = market.close(terms.instrument)
    charged = market.book.override(terms.instrument, "margin_pct")
    if terms.kind in ("index", "stock") or (charged and terms.kind == "future"):
        return close * np.exp(moves.price(terms.underlying or terms.instrument)).item()
    if charged:
        return close
    now, then = (positions.value(market, terms, "open", m).item() for m in (unmoved(market), moves))
    if (terms.section, terms.kind) == ("equity", "future"):
        return close * then / now
    return close + then - now


def next_bond_close(market, bond, moves):
    close = market.close(bond.instrument)
    if market.book.override(bond.instrument, "margin_pct"):
        return close
    value, ratio = bond_value(market, bond), index_ratio(bond, market.today, market.book.inflation)
    return close + (value(moves) - value(unmoved(market))).item() / ratio


def shocked_book(book, today, shock):
    """The book of the next day on which every section is open, with the shocked market."""
    markets = {section: Market(book, section, today) for section in SECTIONS}
    day = max(market.later(1) for market in markets.values())
    traded = [row for row in book.positions if row.trade_date <= today]
    after = deepcopy(replace(book, date=day, positions=traded))
    for name, terms in book.instruments.items():
        market = markets[terms.section]
        if not terms.expiry or terms.expiry >= day:
            after.closes[name][day] = next_close(market, terms, Shock(market, shock))
    market = markets["fixed_income"]
    moves = Shock(market, shock)
    for name, bond in book.bonds.items():
        after.closes[name][day] = next_bond_close(market, bond, moves)
    for name, days in after.curves.items():
        days[day] = {t: 100 * rate.item() for t, rate in moved_curve(market, moves, name).items()}
    for currency, days in after.euros.items():
        days[day] = moved_fx(market, moves, "EUR", currency).item()

    def shocked_vol(option, vol):
        return vol * np.exp(moves.volatility(option)).item()

    after.quotes[day] = {
        name: changed(quote, implied_vol_pct=shocked_vol(quote, quote.implied_vol_pct))
        for name, quote in book.quotes[today].items()
    }
    for name, row in after.overrides.items():
        if row.close:  # it stays with today
            after.closes[name][today], row.close = row.close, None
        if row.implied_vol_pct:  # it takes the shock
            row.implied_vol_pct = shocked_vol(book.instruments[name], row.implied_vol_pct)
    return after


def margin_after(book, today, shock, before):
    """The table of that name, given the `margins` of today's run."""
    after = shocked_book(book, today, shock)
    table = margins.run(after, after.date)["margins"].set_index(["section", "account"])
    table["total_margin_before"] = before.set_index(["section", "account"])["total_margin"]
    rise = table["total_margin"] - table["total_margin_before"]
    table["total_call"] = table["variation_margin"].fillna(0) + rise
    return table.reset_index()
