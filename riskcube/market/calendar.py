"""Business days counted forward from a date: the user's holidays, or else TARGET."""

from functools import cache

import holidays as public_holidays
import numpy as np
import pandas as pd


def section_holidays(holidays: pd.DataFrame, section: str) -> np.ndarray:
    """The user's holidays for a section: its own, and those that name none."""
    applies = holidays["section"].isna() | (holidays["section"] == section)
    return holidays["date"][applies].to_numpy("datetime64[D]")


def closed_days(holidays: pd.DataFrame, section: str) -> np.ndarray:
    """What to give numpy's business-day functions as `holidays`. Weekends are implied."""
    own = section_holidays(holidays, section)
    return own if len(own) else target_holidays()


@cache
def target_holidays() -> np.ndarray:
    days = public_holidays.financial_holidays("XECB", years=range(1999, 2101))
    return np.array(sorted(days), dtype="datetime64[D]")
