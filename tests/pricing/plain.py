"""The tree and Black-Scholes written as a textbook would, for the kernels to be held against."""

import math
from fractions import Fraction

import numpy as np

from riskcube.pricing.carry import Carry, Dividends


def net_spot(spot, dividends):
    return max(spot - sum(a * math.exp(-c * d / 365) for d, a, c in dividends), 1e-12)


def plain_tree(sign, spot, strike, days, vol, rate, borrow=0.0, dividends=(), steps=100):
    """`dividends` holds (days to the ex-date, amount, risk-free less borrow rate there)."""
    dt = days / 365 / steps
    growth, up = math.exp((rate - borrow) * dt), math.exp(vol * math.sqrt(dt))
    down = 1 / up
    if not down < growth < up:
        up, down = growth * up, growth * down
    p = (growth - down) / (up - down) if up > down else 0.5
    assert 0 <= p <= 1
    net = net_spot(spot, dividends)

    def payoff(i):
        later = [x for x in dividends if Fraction(int(x[0])) > Fraction(int(days) * i, steps)]
        owed = sum(a * math.exp(-c * (d / 365 - i * dt)) for d, a, c in later)
        ups = np.arange(i + 1)
        return sign * (net * up**ups * down ** (i - ups) + owed - strike)

    value = np.maximum(payoff(steps), 0)
    for i in reversed(range(steps)):
        value = np.maximum(math.exp(-rate * dt) * (p * value[1:] + (1 - p) * value[:-1]), payoff(i))
    return value[0]


def contract(sign, spot, strike, days, vol, rate, borrow=0.0, dividends=()):
    """One contract as the kernels take it. Spot, volatility and rate may vary by scenario."""
    spot, vol, rate = (np.array(x, float, ndmin=2) for x in np.broadcast_arrays(spot, vol, rate))
    rows = np.array(dividends, float).reshape(-1, 3)
    carry = np.repeat(rows[:, 2:], spot.shape[1], axis=1)
    paid = Dividends(np.array([0, len(rows)]), rows[:, 0].copy(), rows[:, 1].copy(), carry)
    one = [np.array([x], float) for x in (days, borrow, strike, sign)]
    return Carry(one[0], spot, rate, one[1], paid), one[2], one[3], vol
