"""Equity and commodity positions: their marks, and their values under a set of moves."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from . import close_out
from .market import interpolate
from .pricing import binomial_tree, black_scholes, exercise_value, solve
from .scenarios import moved_curve, moved_fx, unmoved

CASH = ("stock", "right")
EMPTY = np.nan  # a figure that does not apply


@dataclass
class Position:
    """Whatever can lose money: a netted position, or the bond or the repo rate of a bond trade."""

    account: str
    book: str
    portfolio: str
    group: str
    instrument: str
    currency: str
    units: float  # short less long, times the multiplier
    value: Callable  # of one unit, under a set of moves
    settled_daily: bool  # formula 2 holds, and not formula 1
    charge: float | None = None  # a unit's override, which stands in for the risk of its price
    floor: float = 0.0  # the least that a unit pays near delivery
    status: str = "open"
    books: tuple = close_out.BOOKS  # those that hold it
    mark: float = 0.0  # its mark-to-market margin, in its own currency
    gap: float = 0.0  # what it has lost while it awaits delivery, likewise

    def exchange_rate(self, market, moves):
        return moved_fx(market, moves, self.currency, market.book.clearing_currency(self.account))

    def delivery_gap(self, market):
        return self.gap * self.exchange_rate(market, unmoved(market)).item()

    def losses(self, market, moves):
        if self.charge is not None:  # its price is held still, and only its currency moves
            close = market.close(self.instrument)
            return self.loss_between(market, moves, close, close)
        return self.loss_between(market, moves, self.value(unmoved(market)), self.value(moves))

    def loss_between(self, market, moves, now, then):
        """Formulas 1 to 3, in the account's clearing currency."""
        into = market.book.clearing_currency(self.account)
        fx_now, fx = market.fx(self.currency, into), moved_fx(market, moves, self.currency, into)
        return self.units * ((then - now) * fx if self.settled_daily else then * fx - now * fx_now)

    def converted(self, market, per_unit):
        """What the position pays, long or short, at today's exchange rate."""
        into = market.book.clearing_currency(self.account)
        return abs(self.units) * per_unit * market.fx(self.currency, into)


def awaits_delivery(market, terms):
    return (
        terms.kind == "future" and terms.settlement == "physical" and terms.expiry <= market.today
    )


def delivery_price(market, terms):
    return terms.delivery_price or market.close(terms.instrument, terms.expiry)


# Values under a set of moves.


def share_price(market, name, moves):
    """Formula 6."""
    return market.close(name) * np.exp(moves.price(name))


def commodity_price(market, future, moves):
    waiting = awaits_delivery(market, future)
    price = delivery_price(market, future) if waiting else market.close(future.instrument)
    return price + moves.future(future, price)


def unpaid(market, future):
    """Section 2.3: the share of a dividend future's close that its year has still to pay."""
    opened = future.expiry.replace(year=future.expiry.year - 1)
    paid = sum(
        row.amount
        for row in market.book.dividends
        if row.underlying == future.underlying and opened < row.pay_date <= market.today
    )
    return 1 - min(paid / market.close(future.instrument), 1)


def carry(market, terms, moves):
    """The spot net of dividends, the risk-free and the borrow rate to expiry, and the dividends."""
    curve, days = moved_curve(market, moves, terms.currency), market.days_to(terms.expiry)
    rate = interpolate(curve, days)
    if terms.section == "commodity":  # a future costs nothing to carry
        return commodity_price(market, market.future_under(terms), moves), rate, rate, []
    spot, dividends = share_price(market, terms.underlying, moves), []
    for row in market.book.dividends:
        if row.underlying == terms.underlying and market.today < row.ex_date <= terms.expiry:
            wait = market.days_to(row.ex_date)
            net_rate = interpolate(curve, wait) - market.borrow_rate(row.underlying, wait)
            spot = spot - row.amount * np.exp(-net_rate * wait / 365)
            dividends.append((wait / 365, row.amount, net_rate))
    return spot, rate, market.borrow_rate(terms.underlying, days), dividends


def option_price(market, terms, moves, vol):
    spot, rate, borrow, dividends = carry(market, terms, moves)
    inputs = terms.right, spot, terms.strike, market.days_to(terms.expiry) / 365, rate, borrow, vol
    if terms.style == "european":
        return black_scholes(*inputs)
    return binomial_tree(*inputs, market.book.model["tree_steps"], dividends)


def volatility_today(market, terms):
    """The risk desk's, or else the quote, or else what the close implies (ruling 7)."""
    book, name = market.book, terms.instrument
    if market.today == book.date and book.override(name, "implied_vol_pct"):
        return book.override(name, "implied_vol_pct") / 100
    if name in book.quotes[market.today]:
        return book.quotes[market.today][name].implied_vol_pct / 100

    def overpriced(vol):
        return option_price(market, terms, unmoved(market), vol) - market.close(name)

    return solve(overpriced, 0.05, 2)


def value(market, terms, status, moves):
    """Of one unit, in the instrument's currency."""
    if terms.kind == "stock":
        return share_price(market, terms.instrument, moves)
    if terms.kind == "future" and terms.settlement == "cash" and terms.expiry == market.today:
        return np.array([market.close(terms.instrument)])
    if terms.kind == "option" and status == "open":
        vol = volatility_today(market, terms) * np.exp(moves.volatility(terms))
        return option_price(market, terms, moves, vol)
    if terms.section == "commodity":
        return commodity_price(market, terms, moves)
    if terms.kind == "dividend_future":  # formula 30
        return market.close(terms.instrument) + moves.dividend_future(terms) * unpaid(market, terms)
    spot = share_price(market, terms.underlying, moves)
    if status == "exercised":
        return exercise_value(terms.right, spot, terms.strike)
    if terms.kind == "right":  # formula 29
        return np.maximum((spot - terms.strike) * terms.exchange_ratio, 0)
    if terms.kind == "total_return_future":  # formula 23
        return spot + terms.dividend_index - terms.funding_index + terms.spread
    if awaits_delivery(market, terms):
        return spot
    net_spot, rate, borrow, _ = carry(market, terms, moves)  # formula 22
    return net_spot * np.exp((rate - borrow) * market.days_to(terms.expiry) / 365)


# Where a position is margined.


def label(market, terms):
    if terms.section != "commodity":
        return None
    if terms.kind == "option" or terms.settlement == "cash":
        return "SUB1"
    if awaits_delivery(market, terms):
        return "SUB3"
    near = market.business_days_to(terms.expiry) < market.book.model["commodity"]["sub_days"]
    return "SUB2" if near else "SUB1"


def portfolio(market, account, terms):
    if sub := label(market, terms):
        return sub if sub == "SUB1" else f"{sub} {terms.instrument}"
    if getattr(market.book.accounts.get(account), "separate", False):
        return "cash" if terms.kind in CASH else "derivatives"
    return "all"


def group(market, terms):
    """Ruling 16."""
    if terms.section == "commodity":
        future = market.future_under(terms) if terms.kind == "option" else terms
        return future.group or future.underlying
    underlying = market.book.instruments.get(terms.underlying, terms)
    return terms.group or underlying.group or underlying.instrument


def netted(market):
    """The section's trades up to today, by account, book, instrument and status."""
    trades = defaultdict(list)
    for row in market.book.positions:
        section = market.book.instruments[row.instrument].section
        if section == market.section and row.trade_date <= market.today:
            book = "fail" if row.fail else "standard"
            trades[row.account, book, row.instrument, row.status].append(row)
    return trades


def position(market, account, book, name, status, trades):
    terms = market.book.instruments[name]
    delivers_shares = terms.section == "equity" and awaits_delivery(market, terms)
    held = Position(
        account=account,
        book=book,
        portfolio=portfolio(market, account, terms),
        group=group(market, terms),
        instrument=name,
        status=status,
        currency=terms.currency,
        units=sum(row.short - row.long for row in trades) * terms.multiplier,
        value=lambda moves: value(market, terms, status, moves),
        settled_daily=terms.kind.endswith("future") and not delivers_shares,
        books=close_out.books_with_contract(market, terms, status),
        mark=terms.multiplier
        * np.nansum([(r.short - r.long) * mark(market, r)[1] for r in trades]),
    )
    if label(market, terms) == "SUB3":
        gain = close_out.delivery_gain(market, terms, delivery_price(market, terms))
        held.gap = max(held.units * gain, 0)
    if margin_pct := market.book.override(name, "margin_pct"):
        held.charge = margin_pct / 100 * market.close(name)
    if label(market, terms) in ("SUB2", "SUB3"):
        worth = abs(held.value(unmoved(market)).item())
        held.floor = market.book.model["commodity"]["delivery_floor_pct"] / 100 * worth
    return held


def at_risk(market):
    return [position(market, *key, trades) for key, trades in netted(market).items()]


# Marks.


def mark(market, trade):
    """One unit's variation margin and mark-to-market margin, by the two mark-to-market texts."""
    terms = market.book.instruments[trade.instrument]
    if trade.status == "exercised":  # formulas 12 to 15
        return EMPTY, exercise_value(terms.right, market.close(terms.underlying), terms.strike)
    if awaits_delivery(market, terms):  # formula 5; a commodity has none (ruling 23)
        if terms.section == "commodity":
            return EMPTY, EMPTY
        return EMPTY, market.close(terms.underlying) - delivery_price(market, terms)
    close = market.close(terms.instrument)
    if terms.kind in CASH:  # formulas 1 to 3
        return EMPTY, close - trade.trade_price
    if terms.kind == "option":  # formula 10
        return EMPTY, close
    if trade.trade_date == market.today:  # formula 7
        return close - trade.trade_price, EMPTY
    yesterday = market.earlier(market.today, 1)
    return close - market.close(terms.instrument, yesterday), EMPTY  # formula 8


def marked(market):
    """The rows of the `positions` table."""
    for (account, book, name, status), trades in netted(market).items():
        terms = market.book.instruments[name]
        fx = market.fx(terms.currency, market.book.clearing_currency(account))
        margins = sum((row.short - row.long) * np.array(mark(market, row)) for row in trades)
        variation, mtm = margins * terms.multiplier * fx
        yield {
            "section": market.section,
            "account": account,
            "book": book,
            "instrument": name,
            "status": status,
            "portfolio": portfolio(market, account, terms),
            "label": label(market, terms),
            "net": sum(row.short - row.long for row in trades),
            "variation_margin": variation,
            "mtm_margin": mtm,
        }
