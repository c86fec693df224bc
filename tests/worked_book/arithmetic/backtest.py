"""A backtest: each day's margin, and the money that its book went on to lose."""

from dataclasses import replace
from itertools import count

import numpy as np
import pandas as pd

from . import close_out, margins
from .book import SECTIONS, changed
from .market import Market
from .pricing import index_ratio
from .scenarios import History, unmoved
from .sweep import with_parameters


def held_on(book, day):
    """Positions are held whatever their trade dates. Before a member's last bond trade, its bond
    trades keep their days to run."""
    members = margins.grouped(book.bond_trades, lambda trade: book.accounts[trade.account].member)

    def moved_back(trade):
        latest = max(own.trade_date for own in members[book.accounts[trade.account].member])
        back = min(day, latest) - latest
        dates = {
            name: getattr(trade, name) for name in ("trade_date", "settlement_date", "term_date")
        }
        moved = {name: date + back for name, date in dates.items() if date}
        if trade.term_date and day < latest < trade.settlement_date:  # and business days to start
            then, now = (Market(book, "fixed_income", date) for date in (latest, day))
            wait = next(n for n in count(1) if then.later(n) >= trade.settlement_date)
            start, length = now.later(wait), trade.term_date - trade.settlement_date
            moved |= {"settlement_date": start, "term_date": start + length}
        elif not trade.term_date and day < latest < trade.settlement_date:
            then, now = (Market(book, "fixed_income", date) for date in (latest, day))
            if (trade.settlement_date <= then.later(1)) != (
                moved["settlement_date"] <= now.later(1)
            ):
                moved["settlement_date"] = now.later(then.business_days_to(trade.settlement_date))
        return changed(trade, **moved)

    return replace(
        book,
        positions=[changed(row, trade_date=day.min) for row in book.positions],
        bond_trades=[moved_back(trade) for trade in book.bond_trades],
    )


class WhatCameToPass(History):
    """The one move that followed today, in which a dividend that went ex is no loss."""

    def __init__(self, book, section, today):
        holding_period = book.parameters(section, "ordinary").holding_period
        self.end = Market(book, section, today).later(holding_period)
        with_hindsight = Market(book, section, self.end)
        with_hindsight.today = today
        super().__init__(with_hindsight, [self.end], holding_period)

    def price(self, name):
        market = self.market
        dividends = [row for row in market.book.dividends if row.underlying == name]
        paid = sum(row.amount for row in dividends if market.today < row.ex_date <= self.end)
        return np.log([(market.close(name, self.end) + paid) / market.close(name)])


def real_prices(market, position, moves):
    """A unit's worth today and at the end: by its closes if it has them, or else revalued."""
    book, name = market.book, position.instrument
    if bond := book.bonds.get(name):  # clean, so neither a coupon nor its accrual counts
        ratio = index_ratio(bond, market.today, book.inflation)
        return ratio * market.close(name), ratio * market.close(name, moves.end)
    terms = book.instruments.get(name)
    if terms and terms.kind != "stock" and position.status == "open":
        last = min(moves.end, terms.expiry)  # what expires on the way settles
        if last > market.today and last in market.closes[name]:
            return market.close(name), market.close(name, last)
    return position.value(unmoved(market)), position.value(moves)


def realised_losses(book, section, day):
    """By account, what the standard book lost over the ordinary holding period."""
    moves, losses = WhatCameToPass(book, section, day), {}
    market = moves.market

    def lost(position):
        if position.books == ("today",):  # it has been settled in cash
            return 0.0
        loss = position.loss_between(market, moves, *real_prices(market, position, moves))
        return loss.item() + position.delivery_gap(market)

    standard = [position for position in margins.at_risk(market) if position.book == "standard"]
    for account, held in margins.grouped(standard, lambda one: one.account).items():
        today, *later = (sum(map(lost, each)) for each in close_out.each_book(market, held))
        worse = [loss for loss in later if section == "fixed_income" and loss > 0]
        losses[account] = max([today, *worse])
    return losses


def unstressed(book, day):
    """Initial Margin with no weight on the Stressed measure, by section and account."""
    tables = [f"{section}total" for section in ("", "commodity.", "fixed_income.")]
    weights = {f"{table}.ordinary_weight": 1 for table in tables}
    weights |= {f"{table}.stressed_weight": 0 for table in tables}
    rows = margins.run(with_parameters(book, weights), day)["margins"]
    return rows.set_index(["section", "account"])["initial_margin"]


def backtest(book, days):
    rows = []
    for day in days:
        held = held_on(book, day)
        standard = margins.run(held, day)["portfolios"].query("book == 'standard'")
        calm = unstressed(held, day)
        for section in SECTIONS:
            losses = realised_losses(held, section, day)
            for account, own in standard[standard["section"] == section].groupby("account"):
                margin, loss = own["initial_margin"].sum(), losses[account]
                rows.append(
                    {
                        "date": pd.Timestamp(day),
                        "section": section,
                        "account": account,
                        "initial_margin": margin,
                        "unstressed_margin": calm[section, account],
                        "realised_loss": loss,
                        "excess": loss - margin if loss > margin else np.nan,
                    }
                )
    return pd.DataFrame(rows)
