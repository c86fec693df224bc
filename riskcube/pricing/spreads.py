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
_CLOSE_ENOUGH = 1e-7  # in the log of the price; the step that follows leaves about its square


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
    ahead = np.arange(schedule.paid.max(initial=days[0]) - days[0] + 1, dtype=float)
    curve = np.ascontiguousarray(rates), *interpolation_weights(tenors, ahead)
    return np.asarray(_daily_spreads(start, schedule, np.ascontiguousarray(dirty), days, curve))


@routine
def _log_discount(curve: tuple[np.ndarray, ...], day: int, ahead: int) -> float:
    rates, near, far, weight = curve
    low = rates[day, near[ahead]]
    return float((low + weight[ahead] * (rates[day, far[ahead]] - low)) * ahead / -DAYS_PER_YEAR)


@routine
def _solve(values: np.ndarray, years: np.ndarray, count: int, price: Lanes) -> Lanes:
    """Newton's method on the log of the price. The first `count` rows are the discounted flows."""
    value, slope, spread = lanes(0.0), lanes(0.0), lanes(0.0)
    for k in range(count):
        value += load(values, k)
        slope = fma(load(values, k), load(years, k), slope)
    price = where(price < FAR_ABOVE * value, where(price > FAR_BELOW * value, price, 0.0), 0.0)
    error = where(price > 0.0, 1.0, 0.0)
    for _ in range(_MOST_STEPS):
        # A day that has its answer keeps it, so that it does not depend on its neighbours.
        error = where(absolute(error) > _CLOSE_ENOUGH, log(value / price), 0.0)
        spread += where(absolute(error) > 0.0, error * value / slope, 0.0)
        if not some(absolute(error) > _CLOSE_ENOUGH):
            break
        value, slope = lanes(0.0), lanes(0.0)
        for k in range(count):
            flow = load(values, k) * exp(0.0 - spread * load(years, k))
            value += flow
            slope = fma(flow, load(years, k), slope)
    return where(price > 0.0, where(absolute(error) > _CLOSE_ENOUGH, np.nan, spread), np.nan)


@kernel
def _daily_spreads(
    start: np.ndarray,
    schedule: Schedule,
    dirty: np.ndarray,
    days: np.ndarray,
    curve: tuple[np.ndarray, ...],
) -> np.ndarray:
    _, paid, ex_date, amount, floats_from, fixing = schedule
    spreads, dates = np.full(dirty.shape, np.nan), days.reshape(1, -1) * 1.0
    values, years = np.empty((2, len(paid) + 1, WIDTH))
    logs = np.empty((2, WIDTH))
    for bond in range(len(dirty)):
        due = start[bond]
        for first in range(0, len(days), WIDTH):
            price, today = read(dirty, bond, first), read(dates, 0, first)
            while due < start[bond + 1] and paid[due] <= days[first]:
                due += 1
            if not some(price > 0.0):
                continue
            for k in range(due, start[bond + 1]):
                for lane in range(WIDTH):
                    day = min(first + lane, len(days) - 1)
                    logs[0, lane] = _log_discount(curve, day, max(paid[k] - days[day], 0))
                discount = exp(load(logs, 0))
                value = amount[k] * discount
                if floats_from[k] < paid[k]:
                    for lane in range(WIDTH):
                        day = min(first + lane, len(days) - 1)
                        ahead = max(floats_from[k] - days[day], 0)
                        logs[1, lane] = _log_discount(curve, day, ahead)
                    forward = 100.0 * (exp(load(logs, 1)) - discount)
                    value += where(today < 1.0 * floats_from[k], forward, fixing[k] * discount)
                store(values, k - due, where(today < 1.0 * ex_date[k], value, 0.0))
                store(years, k - due, larger(0.0, 1.0 * paid[k] - today) * (1 / DAYS_PER_YEAR))
            write(spreads, bond, first, _solve(values, years, start[bond + 1] - due, price))
    return spreads
