"""Minor currency units, such as pence, in which some exchanges quote."""

import numpy as np

# Each code's own currency, and how much of that one unit is worth.
MINOR_UNITS = {
    **dict.fromkeys(("GBX", "GBp", "GBx"), ("GBP", 0.01)),
    **dict.fromkeys(("ZAC", "ZAc", "ZAX", "ZAr"), ("ZAR", 0.01)),
    **dict.fromkeys(("ILA", "ILa", "ILX", "ILs"), ("ILS", 0.01)),
    **dict.fromkeys(("USX", "USc", "USC", "USd"), ("USD", 0.01)),
    **dict.fromkeys(("EUX", "EUc", "EUr"), ("EUR", 0.01)),
    **dict.fromkeys(("CAc", "CAd"), ("CAD", 0.01)),
    **dict.fromkeys(("AUc", "AUd"), ("AUD", 0.01)),
    **dict.fromkeys(("KWF", "KWf", "KWd"), ("KWD", 0.001)),
}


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
