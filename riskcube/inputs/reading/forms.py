"""Choosing one form for a whole column, with the rest of the file as witness."""

from collections.abc import Iterable

import numpy as np

# For each candidate form, the value of each distinct cell; NaN where the form does not fit.
Readings = dict[str, np.ndarray]


def best_forms(readings: Readings) -> set[str]:
    """The forms that fit the most cells."""
    fits = {form: np.count_nonzero(~np.isnan(values)) for form, values in readings.items()}
    return {form for form, count in fits.items() if count == max(fits.values())}


def disagreement(readings: Readings, forms: set[str]) -> int | None:
    """The first cell that `forms` read differently."""
    values = np.nan_to_num([readings[form] for form in forms], nan=np.inf)
    differing = np.flatnonzero((values != values[0]).any(axis=0))
    return int(differing[0]) if len(differing) else None


def narrow(own: set[str], witnesses: Iterable[set[str]], option: str | None) -> set[str]:
    """What remains of a column's forms given the file's other columns, and then the option."""
    forms = own.intersection(*witnesses) or own
    return {option} if option in forms else forms
