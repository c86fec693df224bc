"""The warnings that a file drew when it was ingested, which stay with its values.

Beside each such value lies a number that stands for the file's warnings, whose words are kept as
the name of a series. A value that is sent again takes the new file's number, which is 0 if that
drew none. A release that knows nothing of these series keeps them as it does any other.
"""

import hashlib
import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

from riskcube.columns import days_of, labels
from riskcube.findings import Findings, Flag
from riskcube.inputs.tables import HISTORY_TABLES
from riskcube.store.history import History
from riskcube.store.panels import Panel, series_of

WORDS = "warnings"
KINDS = {table.name: f"doubts_on_{table.name}" for table in HISTORY_TABLES}


def on_files(flags: Iterable[Flag]) -> list[Flag]:
    return sorted({flag for flag in flags if flag.severity == "warning" and flag.source in KINDS})


def to_store(
    stored: History, tables: Mapping[str, pd.DataFrame], flags: list[Flag]
) -> dict[str, Panel]:
    """By kind, what changes in a quarter that is sent these `tables`."""
    panels, words = {}, []
    kinds = set().union(*(segment.kinds for segment in stored.opened()))
    for table, rows in tables.items():
        raised = [flag for flag in flags if flag.source == table]
        if rows.empty or not (raised or KINDS[table] in kinds):
            continue
        file, files = pd.factorize(labels(rows["file"]))
        texts = [_text([flag for flag in raised if flag.file in ("", name)]) for name in files]
        numbers = np.array(list(map(_number, texts)))
        sent = Panel.from_rows(rows["date"], *series_of(table, rows), pd.Series(numbers[file]))
        old = stored.panel(KINDS[table], sent.names, sent.dates[0])
        same = np.nan_to_num(old.at(sent.dates, sent.names, sent.details)) == sent.values
        if (
            news := replace(sent, values=np.where(same, np.nan, sent.values)).trimmed()
        ).values.size:
            panels[KINDS[table]] = news
            words += [_entry(text, days_of(rows["date"]).min()) for text in set(texts) - {""}]
    return panels | ({WORDS: Panel.overlay(words)} if words else {})


def _text(flags: list[Flag]) -> str:
    """Without the file's name, so that a warning which every day's file draws is kept once."""
    flags = sorted({replace(flag, file="") for flag in flags})
    return json.dumps(Findings(flags=flags).noted()) if flags else ""


def _number(text: str) -> float:
    """A float holds it exactly."""
    return float(1 + int(hashlib.sha256(text.encode()).hexdigest()[:12], 16)) if text else 0.0


def _entry(text: str, day: np.datetime64) -> Panel:
    name, detail = np.array([[text], [""]], object)
    return Panel(np.array([day]), name, detail, np.ones((1, 1)))


def standing(history: History, drawn_on: Callable[[np.ndarray], np.ndarray]) -> list[Flag]:
    """The warnings on the values of some days, which `drawn_on` picks from those it is given."""
    found = (one for each in history.by_quarter().values() for one in _standing(each, drawn_on))
    return [
        replace(flag, subjects=(subject,), touches=(touched,))
        for flag, subject, touched in dict.fromkeys(found)
    ]


def _standing(
    quarter: History, drawn_on: Callable[[np.ndarray], np.ndarray]
) -> Iterator[tuple[Flag, str, str]]:
    """Each flag without its subjects and its file; a subject; and what it touches."""
    read = cache(quarter.panel)
    for text in read(WORDS).names:
        flags = Findings.from_noted(json.loads(text)).flags
        marks = read(KINDS[flags[0].source])
        own = marks.values[drawn_on(marks.dates)] == _number(text)
        doubted, marked = set(marks.names[own.any(axis=0)]), set(marks.names)
        for flag in flags if doubted else ():
            bare = replace(flag, subjects=(), touches=(), file="")
            # One that is about some of the file's instruments goes once those are sent again.
            for subject, touched in zip(flag.subjects, flag.touches, strict=True):
                if subject in doubted or subject not in marked:
                    yield bare, subject, touched
