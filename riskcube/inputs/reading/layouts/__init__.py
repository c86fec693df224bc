"""The layouts in which tables come. Each is one function, from the top of a file to its blocks.

A function returns None for a file that is not of its layout. To add one, list it in `LAYOUTS`.
"""

from dataclasses import replace

from riskcube.inputs.reading import vocabulary
from riskcube.inputs.reading.decoding import UnreadableError
from riskcube.inputs.reading.headers import warn_of_near_misses
from riskcube.inputs.reading.layouts import chains, curves, daily, downloads, signed, trades
from riskcube.inputs.reading.layouts.blocks import ColumnBlock, Layout, Top
from riskcube.inputs.reading.layouts.series import SERIES
from riskcube.inputs.reading.layouts.unread import WHOLLY_READ, with_rivals, with_unread
from riskcube.inputs.reading.qualifiers import QUALIFIERS, Qualifier
from riskcube.inputs.reading.vocabulary import fold
from riskcube.inputs.schema import text


def long(top: Top) -> Layout:
    """Our own: a row of the file is a row of the table."""
    places, series = top.places(), SERIES.get(top.table.name)
    day = fold(top.names[places["ex_date"]]) if "ex_date" in places else ""
    if day in vocabulary.DATE_HEADERS and not top.is_ours("ex_date"):
        del places["ex_date"]  # in a table of one's own, it may be the day of payment
    blocks = [ColumnBlock(places)]
    if not series or series.value not in places or not top.column(series.value).required:
        return Layout(blocks)
    if any(name in places and not top.is_ours(name) for name in (series.name, series.value)):
        return Layout(blocks, (series.value_column(top),))
    return Layout(blocks, (top.column(series.value, marked_gaps=series.day == "date"),))


LAYOUTS = (
    downloads.side_by_side,
    downloads.under_tickers,
    curves.coded_headings,
    curves.coded_rows,
    downloads.wide,
    daily.own_symbols,
    downloads.one_series,
    chains.chain,
    signed.signed_quantity,
    signed.signed_nominal,
)


def recognise(top: Top) -> Layout:
    """The file's layout, with the rules for the columns that qualify ours."""
    layout = next(filter(None, (read(top) for read in LAYOUTS)), None) or long(top)
    layout = trades.with_terms(top, layout)
    given = set.intersection(*({*block.places, *block.labels} for block in layout.blocks))
    absent = [c for c in top.table.columns if c.name not in given and c.name not in layout.derived]
    if missing := [column.name for column in absent if column.required]:
        raise UnreadableError(_missing_message(missing, top))
    ours = top.matcher.spellings
    used = {place for b in layout.blocks for name, place in b.places.items() if name in ours}
    unread = {place: name for place, name in enumerate(top.names) if place not in used}
    names = [column.name for column in absent]
    if top.table.name in WHOLLY_READ:
        layout = with_unread(top, layout, unread, names)
    else:
        warn_of_near_misses(names, list(unread.values()), top.survey.name, top.survey.findings)
        layout = with_rivals(top, layout, unread)
    for qualifier in QUALIFIERS:
        if top.table.name in qualifier.tables:
            layout = _qualified(layout, qualifier, unread)
    return layout


def _qualified(layout: Layout, qualifier: Qualifier, unread: dict[int, str]) -> Layout:
    known = [place for place, name in unread.items() if fold(name) in qualifier.headings]
    places = [
        [place for name, place in block.places.items() if name == qualifier.column]
        + [place for place in known if block.span is None or place in block.span]
        for block in layout.blocks
    ]
    names = [f"qualifier {len(layout.rules)}.{n}" for n in range(min(map(len, places)))]
    blocks = [
        replace(block, places=block.places | dict(zip(names, found, strict=False)))
        for block, found in zip(layout.blocks, places, strict=True)
    ]
    return replace(
        layout,
        blocks=blocks,
        columns=(*layout.columns, *map(text, names)),
        rules=(*layout.rules, (qualifier.rule, tuple(names))),
    )


def _missing_message(missing: list[str], top: Top) -> str:
    table = top.table.name
    named = SERIES[table].labels_of(top.stem) if table in SERIES else {}
    missing = [column for column in missing if column not in named] or missing
    first = "quantity" if missing == ["long", "short"] else missing[0]
    advice = f"add it, or map yours with --column {table}.{first}=HEADER"
    if table in SERIES and first == SERIES[table].name:
        advice += f", or put the file in a folder {table}/ and name it after its {first}"
    return f"has no column {' or '.join(missing)} (it has {', '.join(top.names[:20])}); {advice}"
