"""Business days counted forward from a date: the user's holidays and TARGET's (ruling 34)."""

from functools import cache

import holidays as public_holidays
import numpy as np
import pandas as pd

WHOLE_CALENDAR = 3  # so many holidays in a year replace TARGET's; fewer add to them


def section_holidays(holidays: pd.DataFrame, section: str) -> np.ndarray:
    """The user's holidays for a section: its own, and those that name none."""
    applies = holidays["section"].isna() | (holidays["section"] == section)
    return holidays["date"][applies].to_numpy("datetime64[D]")


def closed_days(holidays: pd.DataFrame, section: str) -> np.ndarray:
    """What to give numpy's business-day functions as `holidays`. Weekends are implied."""
    given, target = np.unique(section_holidays(holidays, section)), target_holidays()
    years, listed = np.unique(given.astype("datetime64[Y]"), return_counts=True)
    replaced = np.isin(target.astype("datetime64[Y]"), years[listed >= WHOLE_CALENDAR])
    return np.union1d(given, target[~replaced])


@cache
def target_holidays() -> np.ndarray:
    days = public_holidays.financial_holidays("XECB", years=range(1999, 2101))
    return np.array(sorted(days), dtype="datetime64[D]")
