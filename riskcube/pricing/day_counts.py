"""Months and days of dates, and the day counts that need no coupon schedule."""

import numpy as np

from riskcube.columns import DAY

# In the order of the day_count column's choices.
ICMA, THIRTY_E, ACTUAL_360, ACTUAL_365, BOND_BASIS, THIRTY_US, THIRTY_E_ISDA, ACTUAL_ISDA = range(8)

# Tables in place of numpy's calendar arithmetic, which is many times slower.
_MONTH_START = np.arange("1700-01", "2400-01", dtype="datetime64[M]").astype("datetime64[D]")
_MONTH_LENGTH = np.diff(_MONTH_START).astype(int)
_MONTH_OF_DAY = np.repeat(np.arange(len(_MONTH_LENGTH)), _MONTH_LENGTH)


def month_and_day(dates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A running month number, a multiple of 12 in January, and the day of the month."""
    month = _MONTH_OF_DAY[(dates - _MONTH_START[0]).view(np.int64)]
    return month, (dates - _MONTH_START[month]).view(np.int64) + 1


def month_start(month: np.ndarray) -> np.ndarray:
    return _MONTH_START[month]


def month_length(month: np.ndarray) -> np.ndarray:
    return _MONTH_LENGTH[month]


def year_fraction(
    rule: int, start: np.ndarray, end: np.ndarray, maturity: np.ndarray
) -> np.ndarray:
    """From `start` to `end`, under any rule but ICMA."""
    if rule in (ACTUAL_360, ACTUAL_365):
        return np.asarray((end - start) / DAY / (360 if rule == ACTUAL_360 else 365))
    if rule == ACTUAL_ISDA:
        return np.asarray(_in_years(end) - _in_years(start))
    return _days_in_months_of_thirty(rule, start, end, maturity) / 360


def _in_years(dates: np.ndarray) -> np.ndarray:
    year = month_and_day(dates)[0] // 12
    first, following = month_start(12 * year), month_start(12 * year + 12)
    return np.asarray(year + (dates - first) / (following - first))


def _days_in_months_of_thirty(
    rule: int, start: np.ndarray, end: np.ndarray, maturity: np.ndarray
) -> np.ndarray:
    """The rules differ in when a 31st, or the last of February, counts as the 30th."""
    (month_1, day_1), (month_2, day_2) = month_and_day(start), month_and_day(end)
    february_1 = (month_1 % 12 == 1) & (day_1 == month_length(month_1))
    february_2 = (month_2 % 12 == 1) & (day_2 == month_length(month_2))
    if rule == THIRTY_US:
        day_1, day_2 = np.where(february_1, 30, day_1), np.where(february_1 & february_2, 30, day_2)
    if rule == THIRTY_E_ISDA:
        day_1 = np.where(february_1, 30, day_1)
        day_2 = np.where(february_2 & (end != maturity), 30, day_2)
    keeps_31st = (day_1 < 30) & (rule in (BOND_BASIS, THIRTY_US))
    day_2 = np.where(keeps_31st, day_2, np.minimum(day_2, 30))
    return np.where(start == end, 0, 30 * (month_2 - month_1) + day_2 - np.minimum(day_1, 30))
