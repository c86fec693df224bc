"""Cash flows discounted on zero curves: continuous compounding, calendar days over 365."""

from typing import NamedTuple

import numpy as np

from riskcube.columns import DAYS_PER_YEAR, sums
from riskcube.jit import kernel
from riskcube.pricing.elementary import exp
from riskcube.pricing.lanes import WIDTH, fma, lanes, read, write

FAR_ABOVE, FAR_BELOW = 5.0, 1e-3  # times the value on the curve: prices that no market gives


class Flows(NamedTuple):
    """Payments, bond after bond."""

    days: np.ndarray
    amount: np.ndarray
    rate_days: np.ndarray  # the curve discounts each for so long, and the spread for all its days


def constant_spreads(
    owner: np.ndarray, years: np.ndarray, discounted: np.ndarray, price: np.ndarray
) -> np.ndarray:
    """For each bond, what to add to every rate so that its `discounted` flows sum to `price`.

    Some spread reaches any positive price. It is NaN where the price is none that a market would
    give: over five times the flows' value on the curve, or under a thousandth of it.
    """
    value = sums(owner, discounted, len(price))
    reachable = (price < FAR_ABOVE * value) & (price > FAR_BELOW * value)
    target, spread = np.log(np.where(reachable, price, 1.0)), np.zeros(len(price))
    with np.errstate(divide="ignore", invalid="ignore"):
        for _ in range(100):  # Newton's method on the log of the price, which is nearly a line
            weights = discounted * np.exp(-spread[owner] * years)
            value = sums(owner, weights, len(price))
            error = np.where(reachable, np.log(value) - target, 0.0)
            slope = sums(owner, weights * years, len(price))
            spread += np.where(reachable, error * value / slope, 0)
            if not (np.abs(error) > 1e-14).any():
                break
    return np.where(reachable & (np.abs(error) < 1e-10), spread, np.nan)


def present_values(
    flows: Flows,
    count: np.ndarray,
    rates: np.ndarray,
    near: np.ndarray,
    far: np.ndarray,
    weight: np.ndarray,
    spreads: np.ndarray,
) -> np.ndarray:
    """By bond and scenario. Bond i has the next `count[i]` flows.

    `rates` are by tenor and scenario, and `spreads` by bond and scenario. A flow's rate lies
    `weight` of the way from tenor `near` to tenor `far`.
    """
    years, start = flows.rate_days / DAYS_PER_YEAR, np.append(0, np.cumsum(count))
    exposures = (-years * (1 - weight), -years * weight, -flows.days / DAYS_PER_YEAR)
    moving = np.ascontiguousarray(rates), np.ascontiguousarray(spreads)
    return np.asarray(_present_values(start, flows.amount, *moving, near, far, *exposures))


@kernel
def _present_values(
    start: np.ndarray,
    amount: np.ndarray,
    rates: np.ndarray,
    spreads: np.ndarray,
    near: np.ndarray,
    far: np.ndarray,
    to_near: np.ndarray,
    to_far: np.ndarray,
    to_spread: np.ndarray,
) -> np.ndarray:
    values = np.empty((len(start) - 1, rates.shape[1]))
    for bond in range(len(values)):
        for first in range(0, rates.shape[1], WIDTH):
            total, spread = lanes(0.0), read(spreads, bond, first)
            for k in range(start[bond], start[bond + 1]):
                exponent = fma(read(rates, near[k], first), to_near[k], spread * to_spread[k])
                exponent = fma(read(rates, far[k], first), to_far[k], exponent)
                total = fma(exp(exponent), amount[k], total)
            write(values, bond, first, total)
    return values
