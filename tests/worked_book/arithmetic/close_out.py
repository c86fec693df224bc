"""The rulings on what is at risk while a book is closed out. They are ours, and not the texts'.

The book holds nothing that expires or settles by the next business day, and no floater.
"""

from .market import interpolate


def forward_repo_has_bond_risk(market, trade):
    """Only if it starts within the ordinary holding period."""
    holding_period = market.book.parameters("fixed_income", "ordinary").holding_period
    return trade.settlement_date <= market.later(holding_period)


def repo_interest(ois_curve, closing_days):
    """On one unit of cash. A forward repo too takes the spot rate for its length."""
    return interpolate(ois_curve, closing_days) * closing_days / 360


def spread_move(bond, moves):
    """A bond's spread over its curve is no risk factor."""
    return 0.0


def bond_group(bond):
    return bond.curve


def further_parts(market, positions):
    """What a portfolio pays besides its measures and overrides, by column of `portfolios`.

    Nothing: not for hedges that end, nor for a commodity's move since it expired.
    """
    return {}


def stress_loss(market, position, moves):
    """As for Initial Margin, so a foreign purchase's unpaid price stays at today's rate."""
    return position.losses(market, moves)


def stress_exchange_rate(market, moves, currency):
    """An account's figures go into the model's currency at today's rate, in every scenario."""
    return market.fx(currency, market.book.model["clearing_currency"])
