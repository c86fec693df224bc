"""What an ingest is sent, against what the store has."""

import numpy as np

from riskcube.findings import Findings, Scope
from riskcube.store.appending import Changes
from riskcube.store.history import REVISED_CLOSE, History
from riskcube.store.manifests import Manifest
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
    night: np.datetime64, sent: set[str], history: History, latest: Manifest, findings: Findings
) -> None:
    """Closes of the night that its own input brought, and now lacks."""
    own = history.up_to(night)
    if not (lacking := set(own.panel("close", None, night).names) - sent):
        return
    survey, before = Survey.of(history.folder), None
    for number in range(latest["version"], 0, -1):
        version = survey.read_or_copy(number) or {}
        if (version.get("night") or str(night)) < str(night):
            break
        before = number - 1 if version.get("night") == str(night) else before
    if before is None:
        return
    if before and before not in listed_as("pruned", latest) | listed_as("damaged", latest):
        earlier = History.listed(history.folder, survey.read(before)["segments"]).up_to(night)
        lacking -= set(earlier.panel("close", None, night).names)
    lacking -= set(own.panel(REVISED_CLOSE, None, night).names)
    text = (
        f"the input no longer has the close of {{}} on {night}, but the store has, and it was used;"
        " if it is wrong, withdraw it with `riskcube ingest --remove`"
    )
    findings.warn("not_resent", sorted(lacking), text, night)
