"""European options: formulas 25 to 28."""

import math

import numpy as np

from riskcube.columns import DAYS_PER_YEAR
from riskcube.jit import kernel
from riskcube.pricing.carry import Carry
from riskcube.pricing.elementary import exp, log, normal_cdf
from riskcube.pricing.lanes import WIDTH, larger, load, read, store, write


def european(carry: Carry, strike: np.ndarray, sign: np.ndarray, vol: np.ndarray) -> np.ndarray:
    """Black-Scholes values by contract and scenario. `sign` is 1 for a call and -1 for a put."""
    spot = carry.net_spot
    if not carry.financed:  # Black's formula
        spot = spot * np.exp(-carry.rate * carry.days[:, None] / DAYS_PER_YEAR)
    return _european(spot, carry.rate, vol, carry.days, carry.borrow, strike, sign)


@kernel
def _european(
    spot: np.ndarray,
    rate: np.ndarray,
    vol: np.ndarray,
    days: np.ndarray,
    borrow: np.ndarray,
    strike: np.ndarray,
    sign: np.ndarray,
) -> np.ndarray:
    values, groups = np.empty(spot.shape), -(-spot.shape[1] // WIDTH)
    stocks, cashes, deviations, d1s = np.empty((4, groups, WIDTH))
    for row in range(len(strike)):
        years, side = days[row] / DAYS_PER_YEAR, sign[row]
        lending, root_years = math.exp(-borrow[row] * years), math.sqrt(years)
        # Two short passes, which the processor overlaps far better than one long one.
        for k in range(groups):
            stock = read(spot, row, k * WIDTH) * lending
            interest = read(rate, row, k * WIDTH) * years
            deviation = larger(1e-100, read(vol, row, k * WIDTH) * root_years)
            store(stocks, k, stock)
            store(cashes, k, exp(0.0 - interest) * strike[row])
            store(deviations, k, deviation)
            store(d1s, k, (log(stock * (1 / strike[row])) + interest) / deviation + 0.5 * deviation)
        for k in range(groups):
            d1 = load(d1s, k)
            received = load(stocks, k) * normal_cdf(side * d1)
            paid = load(cashes, k) * normal_cdf(side * (d1 - load(deviations, k)))
            write(values, row, k * WIDTH, larger(0.0, side * (received - paid)))
    return values
