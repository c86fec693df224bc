"""Minor currency units, such as pence, in which some exchanges quote."""

import numpy as np

from riskcube.inputs.minor_units import MINOR_UNITS


def major(currency: str) -> str:
    """The currency that a code is a unit of: GBP for pence, and for GBP."""
    return MINOR_UNITS.get(currency, (currency, 1.0))[0]


def unit(currency: str) -> float:
    return MINOR_UNITS.get(currency, (currency, 1.0))[1]


def majors(currencies: np.ndarray) -> np.ndarray:
    result = currencies.copy()
    for code in MINOR_UNITS.keys() & set(currencies):
        result[currencies == code] = major(code)
    return result
