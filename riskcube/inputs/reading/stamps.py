"""Time stamps, which may stand for the day after the one they show.

A daily series is often stamped at local midnight and then written in another zone: 22 May in Paris
is 2025-05-21T22:00:00Z. The weekdays give it away, since such stamps fall on Sundays and never on
Fridays.
"""

import re
from collections import Counter
from typing import Literal, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

TIME = re.compile(
    r"(?<=\d)(?:[T;-]|,? +)(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))? *"
    r"(?P<half>[AP]M)? *(?P<zone>Z|[A-Z]{3,4}|(?:GMT|UTC)?[+-]\d\d:?\d*)?$",
    re.IGNORECASE,
)
_EXCEL_TIME = re.compile(r"[1-9]\d{4}[.,](\d+)")
_UTC = re.compile(r"Z|UTC|GMT|(GMT|UTC)?[+-]00:?0*")
_AMERICAN_MIDNIGHTS_UTC = re.compile(r"19:00(-05:?0*|EST)|20:00(-04:?0*|EDT)|18:00(-06:?0*|CST)")
FRIDAY, SUNDAY = 4, 6

Verdict = Literal["same-day", "next-day", "doubtful", "ambiguous"]


class Clock(NamedTuple):
    """A stamp's time of day. `zone` is "Z" for UTC, and empty if none is written."""

    minutes: int
    zone: str

    def __str__(self) -> str:
        return f"{self.minutes // 60:02}:{self.minutes % 60:02}{self.zone}"

    @property
    def may_be_midnight(self) -> bool:
        """Whether the next day starts at this time somewhere further east."""
        return self.minutes >= 11 * 60

    @property
    def is_usual_midnight(self) -> bool:
        """Europe's midnight in UTC, or UTC's in America."""
        european = self.zone in ("", "Z") and self.minutes in (22 * 60, 23 * 60)
        return european or bool(_AMERICAN_MIDNIGHTS_UTC.fullmatch(str(self)))


ODD_TIME = Clock(-1, "")  # off the quarter of an hour, so nobody's midnight


def clock_of(word: str) -> Clock | None:
    if serial := _EXCEL_TIME.fullmatch(word):
        seconds, zone = round(float(f"0.{serial[1]}") * 1440) * 60.0, ""
    elif found := TIME.search(" ".join(word.split())):
        hour, half = int(found["hour"]), (found["half"] or "").upper()
        hour = hour % 12 + 12 * (half == "PM") if half else hour
        seconds = hour * 3600 + int(found["minute"]) * 60
        seconds += float((found["second"] or "0").replace(",", "."))
        zone = (found["zone"] or "").upper()
    else:
        return None
    if seconds % 900 or seconds >= 86400:
        return ODD_TIME
    return Clock(int(seconds // 60), "Z" if _UTC.fullmatch(zone) else zone)


def judge(clock: Clock, weekdays: Counter[tuple[Clock, int]], timed: bool) -> Verdict:
    """Which day the stamps at `clock` stand for.

    `weekdays` counts the file's stamps by clock and weekday. A `timed` file has odd times too, and
    so seems to record when things happened.
    """
    for reach in (0, 60):  # an hour away is the same midnight in the other season
        fridays, sundays = (
            sum(
                count
                for (other, weekday), count in weekdays.items()
                if weekday == wanted and abs(other.minutes - clock.minutes) <= reach
            )
            for wanted in (FRIDAY, SUNDAY)
        )
        if fridays > 4 * sundays:
            return "same-day"
        if sundays > 4 * fridays:
            # Earlier in the day, it may be the close of a market that trades on Sundays.
            western = clock.zone == "Z" or "-" in clock.zone
            late = clock.minutes >= (13 if western else 19) * 60
            return "next-day" if late else "same-day" if timed else "ambiguous"
    if timed:
        return "same-day"
    if clock.is_usual_midnight:
        return "ambiguous"
    return "doubtful" if clock.zone == "Z" and clock.minutes % 60 == 0 else "same-day"


def as_text(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Typed stamps as a text file would have them. A day's odd times become one, to save work."""
    coded = cells.combine_chunks().dictionary_encode()
    zoned = cells.type.tz is not None
    utc, local = (
        moments.to_numpy(zero_copy_only=False).astype("datetime64[s]")
        for moments in (coded.dictionary, pc.local_timestamp(coded.dictionary))
    )
    odd = local.view(np.int64) % 900 != 0
    shown = np.where(odd, local.astype("datetime64[D]") + np.timedelta64(1, "s"), local)
    offsets = (local - utc).view(np.int64) // 60
    # An offset of under a day, in minutes, fits beside the seconds in one key.
    keys, places = np.unique(shown.view(np.int64) * 4096 + offsets + 2048, return_inverse=True)
    words = [
        f"{np.datetime64(key // 4096, 's')}{_offset(key % 4096 - 2048) if zoned else ''}"
        for key in keys.tolist()
    ]
    indices = pa.array(places, pa.int32()).take(coded.indices)
    return pa.chunked_array([pa.DictionaryArray.from_arrays(indices, pa.array(words, pa.string()))])


def _offset(minutes: int) -> str:
    return f"{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02}:{abs(minutes) % 60:02}"
