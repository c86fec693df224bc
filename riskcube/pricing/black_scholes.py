"""European options: formulas 25 to 28."""

import math

import numpy as np

from riskcube.jit import kernel
from riskcube.pricing.carry import DAYS_PER_YEAR, Carry
from riskcube.pricing.elementary import exp, log, normal_cdf
from riskcube.pricing.lanes import WIDTH, larger, read, write


def european(carry: Carry, strike: np.ndarray, sign: np.ndarray, vol: np.ndarray) -> np.ndarray:
    """Black-Scholes values by contract and scenario. `sign` is 1 for a call and -1 for a put."""
    return _european(carry.net_spot, carry.rate, vol, carry.days, carry.borrow, strike, sign)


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
    values = np.empty(spot.shape)
    for row in range(len(strike)):
        years, side = days[row] / DAYS_PER_YEAR, sign[row]
        lending, root_years = math.exp(-borrow[row] * years), math.sqrt(years)
        for first in range(0, spot.shape[1], WIDTH):
            stock = read(spot, row, first) * lending
            cash = exp(read(rate, row, first) * -years) * strike[row]
            deviation = larger(1e-100, read(vol, row, first) * root_years)
            d1 = log(stock / cash) / deviation + 0.5 * deviation
            d2 = d1 - deviation
            value = side * (stock * normal_cdf(side * d1) - cash * normal_cdf(side * d2))
            write(values, row, first, larger(0.0, value))
    return values
