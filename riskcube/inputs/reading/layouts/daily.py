"""Files of many instruments in the folder of prices, such as an exchange's file for each day."""

import re

import numpy as np
import pyarrow as pa

from riskcube.inputs.reading.dates import read_dates
from riskcube.inputs.reading.decoding import UnreadableError
from riskcube.inputs.reading.layouts.blocks import ColumnBlock, Labels, Layout, Top
from riskcube.inputs.reading.layouts.series import SERIES

DATE_IN_A_TITLE = re.compile(
    r"\d{1,4}[-/.]\d\d?[-/.]\d{2,4}|[^\W\d]{3,}\.? \d\d?,? \d{4}|\d\d?[ -][^\W\d]{3,}\.?[ -]\d{4}"
    r"|\d\d?-[^\W\d]{3}-\d\d\b"
)
_DATE = re.compile(
    r"(?<!\d)(?:\d{8}|\d{4}[-_.]\d\d[-_.]\d\d|\d\d[-_.]?(?:[A-Za-z]{3}|[-_.]\d\d[-_.])[-_.]?\d{4})"
)


def own_symbols(top: Top) -> Layout | None:
    """Its symbols name the rows, if a day has several of them or the file is named after a day."""
    if top.table.name != "prices" or not top.stem or {"instrument", "close"} - top.found.keys():
        return None
    if top.is_ours("instrument") and "date" in top.found:
        return None
    places, named = top.places(), [word.replace("_", "-") for word in _DATE.findall(top.stem)]
    labels = {} if "date" in places else date_label(top, named)
    if not (labels or ("date" in places and _lists_symbols(top, places, named))):
        return None
    top.survey.has_own_symbols = not labels
    if labels:
        _check_titles(top, labels["date"])
    return Layout([ColumnBlock(places, labels)], (SERIES["prices"].value_column(top),))


def _check_titles(top: Top, named: np.datetime64) -> None:
    """A file may be named after the day on which it was downloaded."""
    titles = " ".join(cell for row in top.header.titles for cell in row)
    titles = re.sub(r"(?<=\d)(?:st|nd|rd|th)\b", "", titles)
    day = float(named.astype("datetime64[D]").astype(int))
    words = [*DATE_IN_A_TITLE.findall(titles), *_DATE.findall(titles)]
    readings = [_days(read_dates([word.replace("_", "-")], months=False)) for word in words]
    others = [days for days in readings if days and day not in days]
    if any(min(days) < day for days in others) or (others and not any(day in d for d in readings)):
        text = (
            "{} took its date from its name, but its title has another; rename it if that is right"
        )
        top.survey.findings.warn("doubtful_stamps", top.survey.name, text, named, scope="all")


def date_label(top: Top, words: list[str]) -> Labels:
    """The one date that these words give, if they give any."""
    readings = read_dates(words, months=False)
    days = _days(readings)
    if len(days) > 1 and top.options.dates:
        days = _days({top.options.dates: readings[top.options.dates]}) or days
    if len(days) > 1:
        orders = [order for order in readings if len(_days({order: readings[order]})) == 1]
        options = " or ".join(f"--dates {order}" for order in orders)
        advice = f"add a date column, or pass {options}" if options else "add a date column"
        raise UnreadableError(f"its date could be more than one day ({', '.join(words)}); {advice}")
    return {"date": np.datetime64(int(days.pop()) * 86400, "s")} if days else {}


def _days(readings: dict[str, np.ndarray]) -> set[float]:
    return {day for days in readings.values() for day in days if not np.isnan(day)}


def _lists_symbols(top: Top, places: dict[str, int], named: list[str]) -> bool:
    cells = {name: top.sheet.text(places[name]) for name in ("date", "instrument")}
    pairs = pa.table(cells).drop_null().group_by(list(cells)).aggregate([])
    dates = pairs["date"].unique().to_pylist()
    if len(dates) == len(pairs) == 1:
        return bool(_days(read_dates(dates, False)) & _days(read_dates(named, False)))
    return len(pairs) > len(dates)
