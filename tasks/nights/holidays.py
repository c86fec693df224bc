"""Whether there is a night to make."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from riskcube.columns import days_of
from riskcube.findings import Findings
from riskcube.inputs import tables
from riskcube.inputs.folder import read_table
from riskcube.inputs.reading import Reader
from riskcube.products.instruments import read_instruments
from riskcube.sections.holidays import closed_days, section_holidays
from riskcube.sections.registry import FIXED_INCOME, SECTIONS
from riskcube.store.folder import temporary
from tasks.graph.reading import read_in_pieces
from tasks.inputs import Source


def why_closed(source: Source, date: np.datetime64) -> str | None:
    """None on a business day of any section in which something is listed.

    Missing closes never make a holiday. But closes do make a business day of one that is closed
    only by default, since not every market keeps TARGET's calendar.
    """
    reader = Reader(Path(source.folder), source.options, Findings())
    holidays = read_table(reader, tables.HOLIDAYS)
    reader.findings.raise_problems()
    closed = {s for s in SECTIONS if not np.is_busday(date, holidays=closed_days(holidays, s))}
    if not closed:
        return None
    reference = read_instruments(reader)
    listed = {
        *reference.instruments["section"].dropna(),
        *[FIXED_INCOME.name][: len(reference.bonds)],
    }
    if not closed >= (listed := listed or set(SECTIONS)):
        return None
    if all(date in section_holidays(holidays, section) for section in listed):
        return "holidays lists it"
    with temporary() as work:
        if any(read_in_pieces(reader, tables.PRICES, work, None, partial(_has_day, date))):
            return None
    if not np.is_busday(date):
        return "it is on a weekend, and prices has no close of that day"
    reader.findings.raise_problems()  # the closes may be in a file that cannot be read
    return "TARGET is closed, and prices has no close of that day"


def _has_day(date: np.datetime64, prices: pd.DataFrame, findings: Findings, number: int) -> bool:
    return bool((days_of(prices["date"]) == date).any())
