"""The rulings on what is at risk while a book is closed out. They are ours, and not the texts'.

The book holds no floater, and no open option that expires by the next business day.
"""

BOOKS = ("today", "tonight", "tomorrow", "repos started")


def books_with_contract(market, terms, status):
    if terms.settlement != "cash":
        return BOOKS
    if status == "exercised":
        return BOOKS[:1]
    return BOOKS[:2] if terms.expiry <= market.later(1) else BOOKS


def books_with_trade(market, trade):
    settles = (trade.term_date or trade.settlement_date) <= market.later(1)
    return BOOKS[:2] if settles and not trade.fail else BOOKS


def books_with_its_bond(market, trade):
    """Until a forward repo starts, its two legs cancel."""
    if not trade.term_date or trade.settlement_date <= market.today:
        return books_with_trade(market, trade)
    if trade.settlement_date <= market.later(1):
        return BOOKS[2:]
    holding_period = market.book.parameters("fixed_income", "ordinary").holding_period
    return BOOKS[3:] if trade.settlement_date <= market.later(holding_period) else ()


def each_book(market, held):
    """The positions of each book that the section margins, today's first."""
    later = getattr(market.book.parameters(market.section, "total"), "roll_off", True)
    return [[one for one in held if name in one.books] for name in BOOKS[: 4 if later else 1]]


def delivery_gain(market, future, price):
    """What one that awaits delivery at `price` has gained, with the future that is nearby 1."""
    front = market.nearbys(future.underlying, "future", market.today)[0].instrument
    then, now = market.close(front, future.expiry), market.close(front)
    absolute = future.underlying in market.book.model["commodity"]["absolute_returns"]
    return now - then if absolute else price * (now / then - 1)
