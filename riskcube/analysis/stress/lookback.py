"""Which earlier tests count towards the fund, and what is amiss with them."""

from collections.abc import Iterable, Sequence
from functools import reduce

import numpy as np

from riskcube.analysis.stress.spec import StressSpec
from riskcube.columns import DAY
from riskcube.findings import Findings
from riskcube.market.shocks import MOVES
from riskcube.market.view import Market
from riskcube.sections.registry import SECTIONS
from riskcube.store.manifests import Manifest, fingerprint


def first_day(spec: StressSpec, date: np.datetime64) -> np.datetime64:
    """The earliest whose test counts."""
    if spec.lookback_days is None:
        return np.datetime64("0001-01-01")
    return date - spec.lookback_days * DAY


def check_spec(day: str, theirs: Manifest, spec: StressSpec, findings: Findings) -> None:
    """`theirs` is the spec of that day's test, as its manifest has it."""
    ours, other = _scenarios(spec.model_dump(mode="json")), _scenarios(theirs)
    if changed := [key for key in ours if ours[key] != other[key]]:
        text = (
            f"the stress test of {{}} had another spec ({', '.join(changed)}), and counts as it"
            " is; stress that day again under this one"
        )
        findings.warn("earlier_spec", day, text, day, scope="all")


def _scenarios(spec: Manifest) -> dict[str, object]:
    """What bears on Cover 2. An earlier release knew fewer moves."""
    moves = [{move: shock[move] for move in MOVES if shock.get(move)} for shock in spec["shock"]]
    return {
        "holding_period": spec["holding_period"],
        "periods": sorted(spec["periods"]),
        "shock": set(map(fingerprint, moves)),
    }


def check_holes(
    given: Sequence[str],
    since: str | None,
    spec: StressSpec,
    market: Market,
    sections: Iterable[str],
    findings: Findings,
) -> None:
    """`given` are the earlier tests' dates, and a business day has all `sections` open.

    The first day that needs a test is `since`, or else the earliest that has one.
    """
    tested = np.array([*given, market.date], "datetime64[D]")
    closed = reduce(np.union1d, (SECTIONS[name].closed(market.reference) for name in sections))
    first = min(tested.min(), np.datetime64(since or market.date))
    days = np.arange(max(first, first_day(spec, market.date)), market.date)
    text = (
        "no stress test of {} was given, so the fund may be too small; stress that day, or list it"
        " in holidays"
    )
    for day in np.setdiff1d(days[np.is_busday(days, holidays=closed)], tested):
        findings.warn("lookback_hole", str(day), text, day, scope="all")
