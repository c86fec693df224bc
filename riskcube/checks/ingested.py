"""What an ingest is sent, against what the store has."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from riskcube.columns import labels
from riskcube.findings import Findings, Scope
from riskcube.store import revisions
from riskcube.store.appending import Changes
from riskcube.store.history import History
from riskcube.store.manifests import Manifest
from riskcube.store.panels import series_of
from riskcube.store.versions import Survey, listed_as

OF_A_NIGHT = ("superseded", "not_resent")  # which the store does not keep, and the night's run must
_SCOPES: dict[str, Scope] = {"prices": "instrument", "option_quotes": "options", "rates": "curve"}


def close_under_other_market(changes: Changes, findings: Findings) -> None:
    for instrument, (day, *markets) in sorted(changes.resent.items()):
        stored, new = (f"under the market {m}" if m else "without a market" for m in markets)
        findings.warn(
            "close_under_other_market",
            instrument,
            f"{{}} has a close {stored} on {day}, and now another {new}. Both are kept;"
            " if one is wrong, withdraw it with `riskcube ingest --remove`",
            day,
        )


def superseded(changes: Changes, findings: Findings) -> None:
    for (table, name), day in sorted(changes.superseded.items()):
        text = (
            f"the input's {table} of {{}} on {day} were not stored, since a correction in the"
            " store outranks them; correct the input, or to replace that, `riskcube ingest` it"
        )
        findings.warn("superseded", name, text, day, scope=_SCOPES.get(table, "all"))


def not_resent(
    night: np.datetime64,
    sent: Mapping[str, pd.DataFrame],
    history: History,
    latest: Manifest,
    findings: Findings,
) -> None:
    """Values of the night that its own input brought, and now lacks."""
    survey, before = Survey.of(history.folder), None
    for number in range(latest["version"], 0, -1):
        version = survey.read_or_copy(number) or {}
        if (version.get("night") or str(night)) < str(night):
            break
        before = number - 1 if version.get("night") == str(night) else before
    if before is None:
        return
    gone = listed_as("pruned", latest) | listed_as("damaged", latest) | {0}
    earlier = History.listed(
        history.folder, [] if before in gone else survey.read(before)["segments"]
    )
    for table, rows in sent.items():
        lacking = _series(history, table, night) - _series(earlier, table, night)
        lacking -= set(zip(*map(labels, series_of(table, rows)), strict=True))
        marked = history.up_to(night).panel(revisions.KINDS[table], None, night)
        by_hand = ((marked.values == 0) | (marked.values == revisions.BY_HAND)).any(axis=0)
        lacking -= set(zip(marked.names[by_hand], marked.details[by_hand], strict=True))
        text = (
            f"the input's {table} lack a value of {{}} on {night} that they had, and that the store"
            " still uses; if it is wrong, withdraw it with `riskcube ingest --remove`"
        )
        names = sorted({name for name, _ in lacking})
        findings.warn("not_resent", names, text, night, scope=_SCOPES.get(table, "all"))


def _series(history: History, table: str, day: np.datetime64) -> set[tuple[str, str]]:
    """The name and the detail of each that has a value on that day."""
    if table == "option_quotes":
        quotes = history.quotes(None, np.array([day]))
        return set(zip(labels(quotes["underlying"]), labels(quotes["option"]), strict=True))
    panel = history.up_to(day).panel(revisions.VALUES[table][0], None, day)
    return set(zip(panel.names, panel.details, strict=True))
