"""Cash trades and repos: their marks, by the fixed income text, and what they put at risk."""

from dataclasses import replace

from . import close_out
from .market import interpolate
from .positions import Position
from .pricing import accrued_interest, index_ratio
from .scenarios import moved_curve


def live(market):
    """Ruling 23: a trade whose last leg has settled is dropped, unless it is a fail."""
    return [
        trade
        for trade in market.book.bond_trades
        if trade.trade_date <= market.today
        and (trade.fail or (trade.term_date or trade.settlement_date) > market.today)
    ]


def category(market, trade):
    if not trade.term_date:
        return "cash"
    return "forward_repo" if trade.settlement_date > market.today else "repo"


def outstanding(bond, trade):
    return trade.nominal * (bond.pool_factor or 1)


def mark(market, trade):
    """A row of the `bond_trades` table."""
    book, bond, kind = market.book, market.book.bonds[trade.instrument], category(market, trade)

    def leg(price, day):
        accrued, ratio = accrued_interest(bond, day), index_ratio(bond, day, book.inflation)
        return accrued, ratio, outstanding(bond, trade) * (price + accrued) / 100 * ratio

    close = market.close(trade.instrument)
    closing_day = market.later(1) if kind == "repo" else trade.settlement_date
    accrued, ratio, trade_amount = leg(trade.price, trade.settlement_date)
    market_accrued, market_ratio, market_amount = leg(close, closing_day)
    if kind == "cash":  # formulas 1 and 6
        gain, repo = market_amount - trade_amount, {}
    else:
        gain, repo = repo_gain(market, trade, trade_amount, market_amount)
    debt = -gain if trade.side == "long" else gain  # ruling 20
    fx = market.fx(bond.currency, book.clearing_currency(trade.account))
    return repo | {
        "trade": trade.trade,
        "account": trade.account,
        "book": "fail" if trade.fail else "standard",
        "category": kind,
        "nominal": trade.nominal,
        "accrued": accrued,
        "index_ratio": ratio,
        "trade_amount": trade_amount,
        "market_price": close,
        "market_accrued": market_accrued,
        "market_index_ratio": market_ratio,
        "market_amount": market_amount,
        "local_margin": debt,
        "exchange_rate": fx,
        "mtm_margin": debt * fx,
    }


def repo_gain(market, trade, trade_amount, market_amount):
    """The cash borrower's gain, and the steps to it: sections 3.3, 3.4 and 4.2."""
    curve = f"{market.book.bonds[trade.instrument].currency}-OIS"

    def ois_pct(days, day=None):
        return 100 * interpolate(market.curve(curve, day), days)

    def discount_factor(day):
        days = max(market.days_to(day), 0)
        return (1 + ois_pct(days) / 100) ** (-days / 365)

    days = (trade.term_date - trade.settlement_date).days
    rate = trade.repo_rate_pct or (trade.term_amount / trade_amount - 1) * 36_000 / days
    original_ois = ois_pct(days, trade.trade_date)
    closing_days = min(max(market.days_to(trade.term_date), 0), days)
    closing_rate = ois_pct(closing_days) + rate - original_ois
    r1 = days * trade_amount * rate / 36_000  # formula 2
    r2 = closing_days * market_amount * closing_rate / 36_000  # formula 3
    spot, term = discount_factor(trade.settlement_date), discount_factor(trade.term_date)
    steps = {
        "repo_days": days,
        "repo_rate_pct": rate,
        "r1": r1,
        "closing_days": closing_days,
        "r2": r2,
        "term_discount_factor": term,
        "coupons_kept": 0.0,  # all are classic repos
    }
    if closing_days:  # a failed repo past its term has none left
        steps |= {"original_ois_pct": original_ois, "spread_pct": rate - original_ois}
        steps |= {"closing_ois_pct": ois_pct(closing_days), "closing_rate_pct": closing_rate}
    if category(market, trade) == "repo":  # formulas 4 and 7
        return (market_amount - trade_amount - (r1 - r2)) * term, steps
    gain = (market_amount - trade_amount) * (term - spot) - (r1 - r2) * term  # formulas 5 and 8
    return gain, steps | {"spot_discount_factor": spot}


def marked(market):
    return [mark(market, trade) for trade in live(market)]


def bond_value(market, bond):
    """The dirty price per 100 under a set of moves, which move its spread too."""
    spread, ratio = market.spread(bond), index_ratio(bond, market.today, market.book.inflation)

    def value(moves):
        curve = moved_curve(market, moves, bond.curve)
        return ratio * market.dirty_price(bond, market.today, curve, spread + moves.spread(bond))

    return value


def risks(market, trade):
    """A trade's mark, its position in its bond, and a repo's in the interest on its cash."""
    bond, row = market.book.bonds[trade.instrument], mark(market, trade)
    sign, ois = -1 if trade.side == "long" else 1, f"{bond.currency}-OIS"
    place = {"account": trade.account, "book": row["book"], "portfolio": "all"}
    place |= {"currency": bond.currency, "settled_daily": True}
    margin_pct = market.book.override(bond.instrument, "margin_pct")
    in_bond = Position(
        **place,
        instrument=bond.instrument,
        group=bond.issuer or bond.curve,
        units=sign * outstanding(bond, trade) / 100,
        value=bond_value(market, bond),
        charge=margin_pct and margin_pct / 100 * row["market_price"],
        books=close_out.books_with_its_bond(market, trade),
    )
    lasts = close_out.books_with_trade(market, trade)
    yield in_bond
    yield replace(in_bond, units=0, books=lasts, mark=row["local_margin"])
    if row.get("closing_days"):

        def interest(moves, day):
            days = max(market.days_to(day), 0)
            return interpolate(moved_curve(market, moves, ois), days) * days / 360

        yield Position(
            **place,
            instrument=ois,
            group=ois,
            units=sign * row["market_amount"],
            value=lambda moves: (
                interest(moves, trade.term_date) - interest(moves, trade.settlement_date)
            ),
            books=lasts,
        )


def at_risk(market):
    return [position for trade in live(market) for position in risks(market, trade)]
