"""exp, log and the normal distribution on lanes, to double precision.

The C library's versions take one number at a time, which would cost most of a European valuation.
"""

import math
from typing import Any

import numpy as np
from scipy.special import erfcx

from riskcube.jit import routine
from riskcube.pricing.lanes import (
    Lanes,
    absolute,
    binary_exponent,
    fma,
    larger,
    nearest_whole,
    polynomial,
    power_of_two,
    where,
)

_LN2 = math.log(2)
_LN2_HEAD = round(_LN2 * 2**32) / 2**32  # short enough for its multiples to be exact
_LN2_TAIL = -4.2009150726810846e-11  # ln 2 less the head
_exp_series = polynomial([1 / math.factorial(power) for power in range(14)])
_atanh_series = polynomial([1 / (2 * power + 1) for power in range(10)])


def _tail_fit() -> np.ndarray:
    """N(-x) exp(x^2 / 2) (x + 4) as a polynomial in t = (x - 4) / (x + 4), where it is smooth."""

    def scaled_tail(t: Any) -> Any:
        x = 4 * (1 + t) / (1 - t)
        return erfcx(x / math.sqrt(2)) * (x + 4) / 2

    chebyshev = np.polynomial.chebyshev
    return chebyshev.cheb2poly(chebyshev.chebinterpolate(scaled_tail, 21))


_scaled_tail = polynomial(list(_tail_fit()))


@routine
def exp(x: Lanes) -> Lanes:
    """e^x. Below -700 it stays at e^-700; above 700 it is infinite."""
    x = larger(-700.0, x)
    doublings = nearest_whole(x * (1 / _LN2))
    rest = fma(doublings, -_LN2_TAIL, fma(doublings, -_LN2_HEAD, x))
    return where(x > 700.0, np.inf, _exp_series(rest) * power_of_two(doublings))


@routine
def log(x: Lanes) -> Lanes:
    """The natural logarithm of a positive number."""
    doublings = binary_exponent(x * math.sqrt(2))
    rest = x * power_of_two(0.0 - doublings)
    z = (rest - 1.0) / (rest + 1.0)
    return fma(doublings, _LN2, 2.0 * z * _atanh_series(z * z))


@routine
def normal_cdf(x: Lanes) -> Lanes:
    size = absolute(x)
    inverse = 1.0 / (size + 4.0)
    tail = exp(-0.5 * x * x) * inverse * _scaled_tail((size - 4.0) * inverse)
    return where(x > 0.0, 1.0 - tail, tail)
