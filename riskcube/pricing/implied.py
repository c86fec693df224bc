"""The volatility that a close implies (ruling 7)."""

from collections.abc import Callable

import numpy as np

from riskcube.pricing.lanes import WIDTH

LOWEST, HIGHEST = 1e-6, 10.0
TRIALS = WIDTH


def implied_vol(value: Callable[[np.ndarray], np.ndarray], close: np.ndarray) -> np.ndarray:
    """NaN where no volatility gives the close, or where every low one does.

    `value` prices TRIALS volatilities for each option at once, so a round narrows the search
    ninefold for the cost of one valuation.
    """
    low, high = np.full(len(close), LOWEST), np.full(len(close), HIGHEST)
    bounds = value(np.linspace(low, high, TRIALS, axis=1).copy())
    least, most = bounds[:, 0], np.fmax.reduce(bounds, axis=1)
    admitted = (close > least * (1 + 1e-9) + 1e-12) & (close < most)
    for _ in range(14):
        step = (high - low) / (TRIALS + 1)
        too_low = value(low[:, None] + step[:, None] * np.arange(1, TRIALS + 1)) < close[:, None]
        low = low + step * np.cumprod(too_low, axis=1).sum(axis=1)
        high = low + step
    return np.where(admitted, (low + high) / 2, np.nan)
