"""The parts of a page as plain data, and the HTML file that draws them."""

import base64
import hashlib
import html
import json
import math
from collections.abc import Sequence
from importlib.resources import files
from string import Template
from typing import Any

import numpy as np
import pandas as pd

from riskcube.report.tables import is_amount

Block = dict[str, Any]
_HEADINGS = {
    "mtm_margin": "Mark-to-market",
    "initial_margin": "Initial Margin",
    "initial_margin_change": "Change",
    "variation_margin": "Variation",
    "mars_margin": "MARS",
    "simulation_margin": "Historical simulation",
    "mars_fail_margin": "Fails, MARS",
    "simulation_fail_margin": "Fails, simulation",
    "equity_total": "Total margin (equities)",
    "ordinary_add_on": "Its add-on",
    "stressed_add_on": "Its add-on",
    "net": "Short less long",
}


def _heading(column: str) -> str:
    return _HEADINGS.get(column) or column.replace("_pct", " %").replace("_", " ").capitalize()


def numbers(values: Any, decimals: int = 2) -> list[float | None]:
    rounded = np.round(np.asarray(values, float), decimals)
    return [None if math.isnan(value) else value + 0.0 for value in rounded.tolist()]


def cells(frame: pd.DataFrame) -> tuple[list[list[str]], list[tuple[Any, ...]]]:
    """Each column's heading and kind, and the rows."""
    columns, values = [], []
    for name, series in frame.items():
        kind = {
            "f": "amount" if is_amount(str(name)) or str(name).endswith("_pct") else "figure",
            "i": "figure",
        }.get(series.dtype.kind, "text")
        columns.append([_heading(str(name)), kind])
        text = series.astype("str").fillna("")
        values.append(
            text.tolist() if kind == "text" else numbers(series, 2 if kind == "amount" else 4)
        )
    return columns, list(zip(*values, strict=True))


def table(title: str, frame: pd.DataFrame, *, wide: bool = False) -> Block:
    columns, rows = cells(frame)
    return {"type": "table", "title": title, "columns": columns, "rows": rows, "wide": wide}


def tables_by(
    keys: Sequence[Any], title: str, frame: pd.DataFrame, *, wide: bool = False
) -> dict[Any, Block]:
    """One table for each distinct key of the rows."""
    whole = table(title, frame, wide=wide)
    blocks: dict[Any, Block] = {}
    for key, row in zip(keys, whole["rows"], strict=True):
        blocks.setdefault(key, whole | {"rows": []})["rows"].append(row)
    return blocks


def notes(title: str, lines: list[str]) -> Block:
    return {"type": "notes", "title": title, "lines": lines}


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
