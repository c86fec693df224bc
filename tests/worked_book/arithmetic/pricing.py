"""Textbook pricers. Market inputs may be numbers, or arrays with an entry for each scenario."""

import calendar
import math
from datetime import date
from fractions import Fraction

import numpy as np

normal = np.vectorize(lambda x: math.erfc(-x / math.sqrt(2)) / 2)


def solve(rising, low, high):
    """Where a rising function crosses 0, by bisection."""
    assert rising(low) < 0 < rising(high)
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if rising(middle) < 0 else (low, middle)
    return middle


def exercise_value(right, price, strike):
    return price - strike if right == "call" else strike - price


def black_scholes(right, spot, strike, years, rate, borrow, vol):
    """Formulas 25 to 28, on the spot net of dividends. With `borrow` = `rate` it is Black's."""
    d1 = (np.log(spot / strike) + (rate - borrow + vol**2 / 2) * years) / (vol * math.sqrt(years))
    d2 = d1 - vol * math.sqrt(years)
    share, cash = spot * np.exp(-borrow * years), strike * np.exp(-rate * years)
    if right == "call":
        return share * normal(d1) - cash * normal(d2)
    return cash * normal(-d2) - share * normal(-d1)


def binomial_tree(right, spot, strike, years, rate, borrow, vol, steps, dividends=()):
    """Ruling 11: Cox-Ross-Rubinstein on the net spot. A dividend is (years, amount, its rate)."""
    dt = years / steps
    up = np.exp(vol * math.sqrt(dt))
    p = (np.exp((rate - borrow) * dt) - 1 / up) / (up - 1 / up)
    assert np.all((p > 0) & (p < 1))

    def exercised(step):
        """A row for each node, from the lowest up."""
        now = step * dt
        to_come = sum(cash * np.exp(-r * (when - now)) for when, cash, r in dividends if when > now)
        net_ups = np.arange(-step, step + 1, 2)[:, None]
        return exercise_value(right, spot * up**net_ups + to_come, strike)

    values = np.maximum(exercised(steps), 0)
    for step in reversed(range(steps)):
        kept = np.exp(-rate * dt) * (p * values[1:] + (1 - p) * values[:-1])
        values = np.maximum(kept, exercised(step))
    return values[0]


def months_before(day, months):
    year, month = divmod(day.year * 12 + day.month - 1 - months, 12)
    return date(year, month + 1, day.day)


def coupon_dates(bond):
    """From the issue date to maturity. All the book's periods are regular."""
    dates = [bond.maturity]
    while bond.frequency and dates[0] > bond.issue_date:
        dates.insert(0, months_before(dates[0], round(12 / bond.frequency)))
    return dates


def cash_flows(bond, after):
    """Per 100, by date."""
    coupon = bond.coupon_pct / bond.frequency if bond.frequency else 0
    flows = {day: coupon for day in coupon_dates(bond) if day > after}
    flows[bond.maturity] += 100
    return flows


def accrued_interest(bond, day):
    if not bond.frequency:
        return 0.0
    last = max(coupon for coupon in coupon_dates(bond) if coupon <= day)
    following = min(coupon for coupon in coupon_dates(bond) if coupon > day)
    if bond.day_count == "30E/360":
        months = 12 * (day.year - last.year) + day.month - last.month
        return bond.coupon_pct * (30 * months + min(day.day, 30) - min(last.day, 30)) / 360
    return bond.coupon_pct / bond.frequency * (day - last).days / (following - last).days


def index_ratio(bond, day, inflation):
    """Formula 9 for fixed income. Ruling 22: cut to six decimals, then rounded to five."""
    if not bond.inflation_index:
        return 1.0

    def five_decimals(number):
        return Fraction((math.floor(number * 10**6) + 5) // 10, 10**5)

    def reference_index(day):
        months = (months_before(day.replace(day=1), lag) for lag in (3, 2))
        old, new = (Fraction(str(inflation[bond.inflation_index, f"{m:%Y-%m}"])) for m in months)
        share = Fraction(day.day - 1, calendar.monthrange(day.year, day.month)[1])
        return five_decimals(old + share * (new - old))

    return float(five_decimals(reference_index(day) / reference_index(bond.issue_date)))
