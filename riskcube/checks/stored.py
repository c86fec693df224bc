"""The warnings that a store's values drew when they were ingested, and on those it has lost."""

from functools import reduce

import numpy as np

from riskcube.findings import Findings, Flag
from riskcube.market.view import Market
from riskcube.sections.registry import SECTIONS
from riskcube.store import doubts, revisions
from riskcube.store.repairing import Lost


def stored_warnings(market: Market, *, any_day: bool) -> list[Flag]:
    """Of `any_day`, or else of those that the model's scenarios draw on, whatever is held.

    A file's split that has been listed since draws none.
    """
    spans = np.array(_spans(market), "datetime64[D]").reshape(-1, 2, 1)

    def drawn_on(days: np.ndarray) -> np.ndarray:
        return np.asarray(((spans[:, 0] <= days) & (days <= spans[:, 1])).any(axis=0) | any_day)

    if not (flags := doubts.standing(market.history, drawn_on)):
        return []
    actions = market.reference.actions
    listed = set(
        zip(actions["instrument"], actions["ex_date"].dt.strftime("%Y-%m-%d"), strict=True)
    )
    listed |= {
        (old, day) for name, day in listed for old in market.reference.previous_ids.get(name, ())
    }
    return [
        flag
        for flag in flags
        if flag.check != "unlisted_split" or (flag.subjects[0], flag.date) not in listed
    ]


def _spans(market: Market) -> list[tuple[np.datetime64, np.datetime64]]:
    """With the days before each from which a return runs, or a value may be carried."""
    spans = [(market.recent_days()[0], market.date)]
    for section in market.calendars:
        view = market.for_section(section)
        days, ordinary, stressed = view.days, view.model.ordinary, view.model.stressed
        reach = ordinary.lookback + ordinary.scaling_window + ordinary.holding_period
        wanted = [(len(days) - reach, market.date)] + [
            (np.searchsorted(days, first) - stressed.holding_period, last)
            for first, last in np.array(stressed.periods, "datetime64[D]").reshape(-1, 2)
        ]
        for place, last in wanted if len(days) else ():
            spans.append((days[np.clip(place - view.model.max_stale_days, 0, len(days) - 1)], last))
    return spans


def lost_history(lost: Lost, market: Market, findings: Findings) -> None:
    """Of the days that a repair has taken out, and that nobody has ingested since."""
    closed = reduce(np.intersect1d, (each.closed(market.reference) for each in SECTIONS.values()))
    text = "the store lost its {} of {day} to damage; ingest those again, with any corrections"
    for table, listed in lost.items():
        days = np.setdiff1d(np.array(listed, "datetime64[D]"), closed)
        findings.warn_of_each("lost_history", table, days[days <= market.date], text, scope="all")


def restated_history(market: Market, findings: Findings) -> None:
    """A correction seldom moves several days running, as an adjustment for a later action does."""
    text = (
        f"the closes of {{}} up to {market.date} were all changed on a later night. If they are now"
        " adjusted for a later corporate action, give the --store-version of that day"
    )
    names = revisions.restated_closes(market.history, market.recent_days()[-3:])
    findings.warn("restated_history", names, text, market.date)
