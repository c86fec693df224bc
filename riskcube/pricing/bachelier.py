"""Options on a price that can be 0 or less, and so moves by amounts and not by ratios."""

import numpy as np
from scipy.special import ndtr


def bachelier(
    forward: np.ndarray, strike: np.ndarray, sign: np.ndarray, deviation: np.ndarray
) -> np.ndarray:
    """Undiscounted. `deviation` is that of the price at expiry, in its own unit, and above 0."""
    in_the_money = sign * (forward - strike)
    distance = in_the_money / deviation
    density = np.exp(-0.5 * distance**2) / np.sqrt(2 * np.pi)
    return np.asarray(in_the_money * ndtr(distance) + deviation * density)
