"""The lines with which a download ends, below its data."""

import re
from collections.abc import Iterable, Sequence

from riskcube.inputs.reading.headers import Header
from riskcube.inputs.reading.survey import FileSurvey
from riskcube.inputs.reading.vocabulary import DATE_HEADERS, fold, month_number

MOST_LINES = 20
_USUAL = re.compile(
    r"[\s*=<-]*(?:©|\(c\) |# |copyright .*\d{4}|disclaimer\b|all rights reserved|last update"
    r"|(?:sources?|quelle|fonte|fuente|bron|notes?|general) ?:"
    r"|(?:data |report |file |date )?(?:downloaded|exported|generated|created|printed|provided"
    r"|retrieved|extracted|powered|delayed)(?::| (?:from|on|at|by|as of)\b)"
    r"|(?:data )?as of\b|file creation time|end of (?:file|report|data)"
    r"|(?:total |number of )?(?:rows|records|row count|record count) ?:)",
    re.IGNORECASE,
)
_FIGURE = re.compile(r"(?!(?:19|20)\d\d$)[\d\s.,'$€£()+-]+")  # but a year, which ends a date
_DAY = re.compile(r"\d+[-./]\d+[-./]\d+")


def count_closing(rows: Iterable[Sequence[str]], header: Header, survey: FileSurvey) -> int:
    """How many of `rows`, which run upwards from the last, are not data.

    A row that is cut off can look like any name. So a line passes if it opens as such lines do, or
    with a warning if it is a sentence in a table whose rows open with a date.
    """
    count, dated = 0, fold(header.names[0]) in DATE_HEADERS
    for number, row in enumerate(rows, 1):
        first, *rest = [" ".join(cell.split()) for cell in row if cell.strip()] or [""]
        if not first:
            continue
        if any(_FIGURE.fullmatch(cell) and not _DAY.fullmatch(cell) for cell in rest):
            break
        if _USUAL.match(first) and (dated or len(rest) < 2):
            text = "{}: a closing line, such as the download's source, was passed over"
            survey.findings.note("closing_line", survey.name.partition("/")[0], text, scope="all")
        elif dated and not rest and _is_sentence(first):
            text = "{}: this last line was passed over; check that the file is whole"
            survey.findings.warn("closing_line", f"{survey.name}: {first[:60]}", text, scope="all")
        else:
            break
        count = number
    return count


def _is_sentence(cell: str) -> bool:
    words = [word for word in re.findall(r"[^\W\d_]{3,}", cell) if not month_number(word)]
    return not cell[0].isdigit() and len(words) >= 3 and any(map(str.islower, words))
