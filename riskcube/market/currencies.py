"""Minor currency units, such as pence, in which some exchanges quote; and a curve's currency."""

from collections.abc import Iterable

import numpy as np

from riskcube.inputs.folder import Reference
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


def curve_currencies(curves: Iterable[str], reference: Reference) -> dict[str, list[str]]:
    """Each curve's currencies, whatever is held: that in its name, and those of the bonds on it."""
    on_curves = (reference.bonds, "curve"), (reference.instruments, "benchmark")
    listed = {major(code) for table, _ in on_curves for code in table["currency"].dropna().unique()}
    found = {}
    for curve in dict.fromkeys(curves):
        named = major(curve.removesuffix("-OIS"))
        codes = {named} if named in listed or curve.endswith("-OIS") else set()
        for table, column in on_curves:
            codes |= set(map(major, table["currency"][table[column] == curve].dropna().unique()))
        found[curve] = sorted(codes)
    return found
