"""The parts of a page as plain data, and the HTML file that draws them."""

import base64
import hashlib
import html
import json
import math
from collections.abc import Iterable, Sequence
from importlib.resources import files
from string import Template
from typing import Any

import numpy as np
import pandas as pd

from riskcube.margin.parts import PARTS
from riskcube.report.sums import Sum, rounded, signs, to_cents
from riskcube.report.tables import is_amount

Block = dict[str, Any]
_HEADINGS = {
    "mtm_margin": "Mark-to-market",
    "initial_margin": "Initial Margin",
    "fail_margin": "Fails",
    "initial_margin_change": "Change",
    "base_margin": "Base Initial Margin",
    "floored_mtm": "Mark-to-market and unused credit",
    "worst_margin": "In the worst window",
    "variation_margin": "Variation, apart",
    "substituted_pct": "On substituted data, %",
    "mars_margin": "MARS",
    "simulation_margin": "Historical simulation",
    "mars_fail_margin": "Of which fails, MARS",
    "simulation_fail_margin": "Of which fails, simulation",
    "stressed_decorrelation": "Its add-on",
    "net": "Short less long",
    "kupiec_p": "Kupiec's p",
    "christoffersen_p": "Christoffersen's p",
}
_SENTENCES = ("detail", "cause")


def _heading(column: str) -> str:
    headings = _HEADINGS | {part.name: part.title for part in PARTS}
    return headings.get(column) or column.replace("_pct", " %").replace("_", " ").capitalize()


def numbers(values: Any, decimals: int = 2) -> list[float | None]:
    exact = np.round(np.asarray(values, float), decimals)
    return [None if math.isnan(value) else value + 0.0 for value in exact.tolist()]


def _kind(name: str, series: pd.Series) -> str:
    if series.dtype.kind == "f":
        return "amount" if is_amount(name) or name.endswith("_pct") else "figure"
    if series.dtype.kind == "i":
        return "figure"
    return "sentence" if name in _SENTENCES else "text"


def cells(
    frame: pd.DataFrame, sums: Sequence[Sum] = ()
) -> tuple[list[list[str]], list[tuple[Any, ...]]]:
    """Each column's heading, kind and sign in a sum; and the rows."""
    columns, sign = [], signs(list(frame.columns), sums)
    values: list[Sequence[Any]] = []
    for label, series in rounded(frame, *sums).items():
        name = str(label)
        kind = _kind(name, series)
        columns.append([_heading(name), kind, sign.get(name, "")])
        if kind == "amount":
            values.append(numbers(to_cents(series)))
        elif kind == "figure":
            values.append(numbers(series, 4))
        else:
            values.append(series.astype("str").fillna("").tolist())
    return columns, list(zip(*values, strict=True))


def table(
    title: str, frame: pd.DataFrame, *, wide: bool = False, sums: Sequence[Sum] = (), **more: Any
) -> Block:
    """`more` may give a `note` to go below it, the rows `per_page`, `alarm` or `folded`."""
    columns, rows = cells(frame, sums)
    return {"type": "table", "title": title, "columns": columns, "rows": rows, "wide": wide} | more


def tables_by(
    keys: Iterable[Any], title: str, frame: pd.DataFrame, **options: Any
) -> dict[Any, Block]:
    """One table for each distinct key of the rows."""
    whole = table(title, frame, **options)
    blocks: dict[Any, Block] = {}
    for key, row in zip(keys, whole["rows"], strict=True):
        blocks.setdefault(key, whole | {"rows": []})["rows"].append(row)
    return blocks


def notes(title: str, lines: list[str], **more: Any) -> Block:
    return {"type": "notes", "title": title, "lines": lines} | more


def heading(title: str) -> Block:
    return {"type": "heading", "title": title}


def headline(label: str, figure: str, *remarks: str, under: str, alarm: bool = False) -> Block:
    """A figure for the top of the page. It leads to the heading that it comes `under`."""
    shown = [remark for remark in remarks if remark]
    return {"label": label, "figure": figure, "remarks": shown, "under": under, "alarm": alarm}


def line(name: str, values: Any, style: str = "line") -> dict[str, Any]:
    """One series of a chart."""
    return {"name": name, "values": numbers(values), "style": style}


def counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'' if count == 1 else 's'}"


def section_name(section: str) -> str:
    return section.replace("_", " ")


def render(page: dict[str, Any]) -> bytes:
    """One file that needs no network. Users' text is JSON, which the script sets only as text."""
    assets = files("riskcube.report") / "assets"
    script = "".join((assets / name).read_text("utf-8") for name in ("charts.js", "page.js"))
    data = json.dumps(page, separators=(",", ":"), allow_nan=False)
    return (
        Template((assets / "page.html").read_text("utf-8"))
        .substitute(
            title=html.escape(page["title"]),
            style=(assets / "page.css").read_text("utf-8"),
            data=data.replace("<", "\\u003c"),
            script=script,
            script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        )
        .encode()
    )
