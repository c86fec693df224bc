"""Bonds' spreads on each day of a history: `discounting.constant_spreads`, eight days at a time."""

from typing import NamedTuple

import numpy as np

from riskcube.columns import DAYS_PER_YEAR
from riskcube.jit import kernel, routine
from riskcube.market.curves import interpolation_weights
from riskcube.pricing.discounting import FAR_ABOVE, FAR_BELOW
from riskcube.pricing.elementary import exp, log
from riskcube.pricing.lanes import (
    WIDTH,
    Lanes,
    absolute,
    fma,
    lanes,
    larger,
    load,
    read,
    some,
    store,
    where,
    write,
)

_MOST_STEPS = 50
_CLOSE_ENOUGH = 3e-5  # in the log of the price; the step that follows leaves about its cube


class Schedule(NamedTuple):
    """Payments per 100, bond after bond and in order of date. Dates are numbers of days."""

    bond: np.ndarray
    paid: np.ndarray
    ex_date: np.ndarray  # from which a buyer no longer gets it
    amount: np.ndarray  # all that does not follow the curve
    floats_from: np.ndarray  # the start of a floating coupon's period; else the day it is `paid`
    fixing: np.ndarray  # the part that follows the curve, once the period has begun


def daily_spreads(
    schedule: Schedule, dirty: np.ndarray, days: np.ndarray, tenors: np.ndarray, rates: np.ndarray
) -> np.ndarray:
    """By bond and day, as are the `dirty` prices. `rates` are by day and tenor.

    It is NaN where there is no price or no curve, and where the price is none that a market gives.
    """
    start = np.searchsorted(schedule.bond, np.arange(len(dirty) + 1))
    dates, place = np.unique([schedule.paid, schedule.floats_from], return_inverse=True)
    ahead = np.arange(max(dates.max() - days[0], 0) + 1, dtype=float)
    curve = np.ascontiguousarray(rates), *interpolation_weights(tenors, ahead)
    dirty = np.ascontiguousarray(dirty)
    return np.asarray(_daily_spreads(start, schedule, dates, place, dirty, days, curve))


@routine
def _discount(
    curve: tuple[np.ndarray, ...],
    dates: np.ndarray,
    days: np.ndarray,
    first: int,
    table: np.ndarray,
) -> None:
    """Fill the `table` with each date's discount factor, on the eight days from `first`."""
    rates, near, far, weight = curve
    for row in range(np.searchsorted(dates, days[first]), len(dates)):
        for lane in range(WIDTH):
            day = min(first + lane, len(days) - 1)
            ahead = max(dates[row] - days[day], 0)
            low = rates[day, near[ahead]]
            rate = low + weight[ahead] * (rates[day, far[ahead]] - low)
            table[row, lane] = rate * ahead * (-1 / DAYS_PER_YEAR)
        store(table, row, exp(load(table, row)))


@routine
def _solve(values: np.ndarray, years: np.ndarray, count: int, price: Lanes) -> Lanes:
    """Halley's method on the log of the price. The first `count` rows are the discounted flows."""
    spread, error = lanes(0.0), lanes(1.0)
    for step in range(_MOST_STEPS):
        value, first, second = lanes(0.0), lanes(0.0), lanes(0.0)
        for k in range(count):
            flow, time = load(values, k), load(years, k)
            if step:
                flow *= exp(0.0 - spread * time)
            value += flow
            first = fma(flow, time, first)
            second = fma(flow * time, time, second)
        if not step:
            price = where((price < FAR_ABOVE * value) & (price > FAR_BELOW * value), price, 0.0)
        # A day that has its answer keeps it, so that it does not depend on its neighbours.
        error = where((absolute(error) > _CLOSE_ENOUGH) & (price > 0.0), log(value / price), 0.0)
        bend = larger(0.5, 1.0 - 0.5 * error * (second * value / (first * first) - 1.0))
        spread += where(absolute(error) > 0.0, error * value / (first * bend), 0.0)
        if not some(absolute(error) > _CLOSE_ENOUGH):
            break
    return where((price > 0.0) & (absolute(error) < _CLOSE_ENOUGH), spread, np.nan)


@kernel
def _daily_spreads(
    start: np.ndarray,
    schedule: Schedule,
    dates: np.ndarray,
    place: np.ndarray,
    dirty: np.ndarray,
    days: np.ndarray,
    curve: tuple[np.ndarray, ...],
) -> np.ndarray:
    """`place` gives where each payment's date, and its period's start, are among the `dates`."""
    _, paid, ex_date, amount, floats_from, fixing = schedule
    spreads, due, as_numbers = np.full(dirty.shape, np.nan), start.copy(), days.reshape(1, -1) * 1.0
    values, years = np.empty((2, len(paid), WIDTH))
    discounts = np.ones((len(dates), WIDTH))
    for first in range(0, len(days), WIDTH):
        today = read(as_numbers, 0, first)
        _discount(curve, dates, days, first, discounts)
        for bond in range(len(dirty)):
            price, end = read(dirty, bond, first), start[bond + 1]
            if not some(price > 0.0):
                continue
            while due[bond] < end and paid[due[bond]] <= days[first]:
                due[bond] += 1
            for k in range(due[bond], end):
                discount = load(discounts, place[0, k])
                value = amount[k] * discount
                if floats_from[k] < paid[k]:
                    forward = 100.0 * (load(discounts, place[1, k]) - discount)
                    value += where(today < 1.0 * floats_from[k], forward, fixing[k] * discount)
                store(values, k - due[bond], where(today < 1.0 * ex_date[k], value, 0.0))
                store(
                    years, k - due[bond], larger(0.0, 1.0 * paid[k] - today) * (1 / DAYS_PER_YEAR)
                )
            write(spreads, bond, first, _solve(values, years, end - due[bond], price))
    return spreads
