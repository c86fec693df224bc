"""xlsx cells, read as the person who made the sheet sees them.

openpyxl is used for what it tells of formats and errors: a cell showing 2.5% holds 0.025, one
showing 007 may hold 7, and #REF! must not pass for an empty cell.
"""

import io
import itertools
import re
import warnings
import zipfile
from datetime import date
from decimal import Decimal
from typing import Any, NamedTuple

from riskcube.inputs.reading.decoding import UnreadableError, check_expansion
from riskcube.inputs.reading.headers import SEARCHED_ROWS, Header, Matcher
from riskcube.inputs.reading.vocabulary import fold
from riskcube.inputs.schema import Column

_UNCALCULATED = re.compile(
    rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f[^>]*>(?:[^<]*</f>)?(?:<v ?/>|<v></v>)?</c>'
)


class Figure(NamedTuple):
    value: float
    format: str


def read_rows(content: bytes, matcher: Matcher) -> tuple[Header | None, list[list[Any]]]:
    """The sheet named after the table, or else the only one that has its header."""
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_expansion(len(content), sum(member.file_size for member in archive.infolist()))
        for name in archive.namelist():
            if "worksheets/" in name and (found := _UNCALCULATED.search(archive.read(name))):
                raise UnreadableError(
                    f"the formula in cell {found[1].decode()} has never been calculated; open the"
                    " workbook in a spreadsheet program and save it"
                )
    with warnings.catch_warnings(action="ignore"), io.BytesIO(content) as stream:
        try:
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
            named = [s for s in book.worksheets if fold(s.title) == fold(matcher.table.name)]
            sheets = {sheet.title: _rows(sheet) for sheet in named or book.worksheets}
        except (KeyError, ValueError, TypeError, SyntaxError, IndexError) as error:
            raise UnreadableError(
                f"is not a sound xlsx workbook ({error}); save it again"
            ) from error
    heading = Column("", "text")
    headers = {
        title: header
        for title, rows in sheets.items()
        for top in [itertools.islice(rows, SEARCHED_ROWS)]
        if (header := matcher.find([[as_text(c, heading) or "" for c in row] for row in top]))
    }
    if not headers:
        return None, []
    most = max(header.score[0] for header in headers.values())
    titles = [
        title
        for title, header in headers.items()
        if header.score[0] == most or matcher.is_complete(header)
    ]
    if len(titles) > 1:
        raise UnreadableError(
            f"sheets {', '.join(titles)} could each be the table; name one {matcher.table.name!r}"
        )
    return headers[titles[0]], sheets[titles[0]]


def _rows(sheet: Any) -> list[list[Any]]:
    sheet.reset_dimensions()  # some writers declare too small a range
    return [
        [
            Figure(c.value, c.number_format) if type(c.value) in (int, float) else c.value
            for c in row
        ]
        for row in sheet.iter_rows()
    ]


def as_text(cell: Any, column: Column) -> str | None:
    """A cell as text that can be read only one way."""
    if isinstance(cell, date):
        return cell.isoformat()[: None if column.type in ("date", "month") else 10]
    if not isinstance(cell, Figure):
        return None if cell is None else str(cell)
    figure = Decimal(repr(cell.value))
    if column.type != "number":
        return f"{figure.normalize():f}".zfill(len(cell.format) * (set(cell.format) == {"0"}))
    if column.name.endswith("_pct") and "%" in re.sub(r'"[^"]*"|\\.', "", cell.format):
        figure *= 100
    # Digits and an exponent, with no separator: 1.25 is written 125e-2.
    sign, digits, exponent = figure.as_tuple()
    return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
