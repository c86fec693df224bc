"""Substitutions of missing data, as rows of the checks table."""

from collections import defaultdict
from collections.abc import Iterable, Mapping

import numpy as np

from riskcube.findings import Cause, Findings, Substitution

# For each thing that can be missing, its check.
_CHECKS = {
    "price return": "filled_price_returns",
    "nearby return": "filled_nearby_returns",
    "spread change": "filled_spread_changes",
    "volatility return": "filled_vol_returns",
    "volatility": "filled_vol",
    "close": "filled_close",
    "rate": "filled_rates",
    "fx": "filled_fx",
}
_NEVER_DOUBTFUL = ("volatility", "spread change")  # each has checks of its own
_PROXIES = ("benchmark ", "market_index ")


def cause_of(what: str, subject: str) -> Cause:
    """What a substitution's subject is part of: "EUR 30d" of a curve, "X pivot 1 1y" of X's
    options."""
    if what == "rate":
        return "curve", subject.rpartition(" ")[0]
    if what == "volatility return":
        return "options", subject.rpartition(" pivot ")[0]
    if what == "nearby return":
        return "instrument", subject.rpartition(" nearby ")[0]
    return ("pair" if what == "fx" else "instrument"), subject


def stand_ins(substitutions: Iterable[Substitution]) -> dict[str, set[Cause]]:
    """For each benchmark or market index that was drawn on, what it stood in for."""
    found = defaultdict(set)
    for one in substitutions:
        if one.source.startswith(_PROXIES):
            found[one.source.partition(" ")[2]].add(cause_of(one.what, one.subject))
    return found


def filled_shares(
    substitutions: Iterable[Substitution], scenario_days: Mapping[Cause, np.ndarray]
) -> dict[tuple[str, Cause], float]:
    """By what was missing and where: the share of the scenarios filled, for the worst-off
    factor."""
    days: dict[tuple[str, str], list[np.ndarray]] = defaultdict(list)
    for one in substitutions:
        days[one.what, one.subject].append(one.days())
    shares: dict[tuple[str, Cause], float] = {}
    for (what, subject), filled in days.items():
        cause = cause_of(what, subject)
        scenarios = scenario_days.get(
            cause, scenario_days.get(("all", ""), np.empty(0, "datetime64[D]"))
        )
        share = np.isin(
            scenarios.view(np.int64), np.concatenate(filled).view(np.int64)
        ).sum() / max(len(scenarios), 1)
        shares[what, cause] = max(
            1.0 if what == "volatility" else share, shares.get((what, cause), 0.0)
        )
    return shares


def fallbacks(
    substitutions: list[Substitution], scenario_days: Mapping[Cause, np.ndarray], findings: Findings
) -> None:
    """A note for each; a warning where returns are made up, or are mostly another's.

    `scenario_days` are those of each cause's section, and under ("all", "") of the rest.
    """
    sources: dict[tuple[str, Cause], set[str]] = defaultdict(set)
    latest: dict[tuple[str, Cause], str] = defaultdict(str)
    for one in substitutions:
        key = one.what, cause_of(one.what, one.subject)
        sources[key].add(one.source)
        latest[key] = max(latest[key], one.dates[-1][-10:])
    for key, share in filled_shares(substitutions, scenario_days).items():
        what, (scope, name) = key
        used, of = " or ".join(sorted(sources[key])), name if scope == "pair" else "{}"
        text = f"a missing {what} of {of} was filled ({used})"
        if what != "volatility" and share:
            text += f" in {share:.1%} of its scenarios"
        doubtful = "zero" in sources[key] or (share > 0.9 and what not in _NEVER_DOUBTFUL)
        subject = (
            name if scope != "pair" else next((c for c in name.split("/") if c != "EUR"), name)
        )
        if doubtful:
            findings.warn(
                _CHECKS[what],
                subject,
                f"{text}; add its own",
                latest[key],
                scope=scope,
                touches=[name],
            )
        else:
            findings.note(_CHECKS[what], subject, text, latest[key], scope=scope, touches=[name])
