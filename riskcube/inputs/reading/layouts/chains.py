"""Option chains: one underlying on one day, often with a call and a put in each row."""

import re
from dataclasses import replace

from riskcube.inputs.reading.layouts.blocks import ColumnBlock, Labels, Layout, Top
from riskcube.inputs.reading.layouts.daily import DATE_IN_A_TITLE, date_label
from riskcube.inputs.reading.vocabulary import SYMBOL_HEADERS, fold

_VOL = "implied_vol_pct"
_SIDE = re.compile(r"^(calls?|puts?|c|p)[\s_.:-]+(?=\w)|(?<=\w)[\s_.(-]+(call|put)s?\)?$", re.I)
_STEM = re.compile(r"(?P<name>.*?)(?P<cboe>_quotedata)?(?:[ _-]*(?P<day>\d{4}-\d\d-\d\d|\d{8}))?")


def chain(top: Top) -> Layout | None:
    if top.table.name != "option_quotes":
        return None
    sideless = [_sideless(name) for name in top.names]
    found = top.matcher.match(sideless)
    if len(found.get(_VOL, ())) != 2:
        found, sideless = top.found, top.names
    if len(found.get(_VOL, ())) == 2:
        if len(found.get("option", ())) == 1 or any(len(at) > 2 for at in found.values()):
            return None
        places = [{name: at[side] for name, at in found.items()} for side in (0, -1)]
    elif _VOL in found:
        places = [top.places()]
    else:
        return None
    heading = sideless[found[_VOL][0]]
    in_percent = "pct" in fold(heading) or top.matcher.is_ours(_VOL, heading)
    layout = Layout([ColumnBlock(columns, _labels(top, set(found))) for columns in places])
    return layout if in_percent else replace(layout, unitless=(_VOL,))


def _sideless(heading: str) -> str:
    """A heading without its word for call or put. A side's symbol, or its name alone, is the id."""
    rest = _SIDE.sub("", heading)
    is_id = rest != heading and fold(rest) in (*SYMBOL_HEADERS, "id", "code", "isin")
    return "option" if is_id or fold(heading) in ("calls", "puts", "call", "put") else rest


def _labels(top: Top, found: set[str]) -> Labels:
    """The date and the underlying where they have no column: from the titles or the file's name."""
    labels: Labels = {}
    stem = _STEM.fullmatch(top.stem)
    assert stem
    cells = [cell.strip() for row in top.header.titles for cell in row if cell.strip()]
    if "underlying" not in found:
        if stem["name"]:
            labels["underlying"] = stem["name"].upper() if stem["cboe"] else stem["name"]
        elif cells and re.fullmatch(r"[A-Z][A-Z\d.]{0,11}", cells[0]):
            labels["underlying"] = cells[0]
    if "date" not in found:
        titles = [", ".join(filter(None, map(str.strip, row))) for row in top.header.titles]
        titles = [title for title in titles if "expir" not in fold(title)]
        named = [title for title in titles if re.match(r"(?i)(quote |trade )?date|as of", title)]
        words = [word for title in named or titles for word in DATE_IN_A_TITLE.findall(title)]
        labels |= date_label(top, [stem["day"]] if stem["day"] else words)
    return labels
