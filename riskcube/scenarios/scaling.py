"""EWMA volatility scaling: formulas 16 to 20."""

import numpy as np

from riskcube.inputs.model import Ordinary
from riskcube.jit import kernel


def scale_returns(returns: np.ndarray, ordinary: Ordinary) -> np.ndarray:
    """Scale the lookback's returns. Rows are days, oldest first, from the scaling window on."""
    window, lookback = np.split(returns, [ordinary.scaling_window])
    # Along rows, numpy sums in one order however many factors there are.
    seed = np.ascontiguousarray(window.T).var(axis=1, ddof=1)
    volatility = np.sqrt(ewma_variance(np.ascontiguousarray(lookback), seed, ordinary.smoothing))
    return lookback * scaling_factors(volatility, ordinary.scaling)


@kernel
def ewma_variance(returns: np.ndarray, seed: np.ndarray, smoothing: float) -> np.ndarray:
    """Formulas 17 and 18, squared. Each day's variance includes that day's return."""
    variance = np.empty(returns.shape)
    for day in range(returns.shape[0]):
        for factor in range(returns.shape[1]):
            before = variance[day - 1, factor] if day else seed[factor]
            variance[day, factor] = smoothing * before + (1 - smoothing) * returns[day, factor] ** 2
    return variance


def scaling_factors(volatility: np.ndarray, approach: str) -> np.ndarray:
    """Formula 19, or its full-volatility variant. With no volatility the factor is 1 (ruling 5)."""
    full = np.divide(
        volatility[-1], volatility, out=np.ones(volatility.shape), where=volatility != 0
    )
    return full if approach == "full" else (full + 1) / 2
