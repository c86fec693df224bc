"""Earlier ids whose history cannot simply be joined to today's."""

from collections import Counter
from collections.abc import Collection

import numpy as np
import pandas as pd

from riskcube.columns import DAY, days_of
from riskcube.findings import Findings
from riskcube.inputs.folder import Reference
from riskcube.store.renamings import Renaming, Renamings


def check_previous_ids(
    renamings: Renamings, priced: Collection[str], reference: Reference, findings: Findings
) -> None:
    """`priced` are the ids that have closes."""
    chains = reference.previous_ids
    lost = np.array([name for name, chain in chains.items() if chain[0] not in priced], object)
    text = "prices has no close under the previous_id of {}; check that id, or add its closes"
    findings.warn("previous_id", lost[reference.describe(lost, "kind") != "option"], text)

    names, earlier = np.array([(e.instrument, e.previous_id) for e in renamings.every], object).T
    now, then = reference.describe(names, "currency"), reference.describe(earlier, "currency")
    text = "{} has an earlier id in another currency, whose closes were not converted; convert them"
    findings.warn("previous_id", names[(then != "") & (then != now)], text)

    successors = Counter(chain[0] for chain in chains.values())
    named = {*reference.dividends["underlying"], *reference.actions["instrument"]}
    named |= set(reference.overrides["instrument"])
    for each in (each for each in renamings.every if each.previous_id in named):
        _check_later_rows(each, successors[each.previous_id] > 1, reference, findings)

    text = (
        "{} has closes since it was replaced, and keeps those from before too; if it is another"
        " firm's id by now, give that firm an id of its own"
    )
    reused = {each.previous_id for each in renamings.every if each.reused}
    findings.warn("previous_id", sorted(reused.intersection(reference.ids)), text)


def _check_later_rows(
    renaming: Renaming, is_shared: bool, reference: Reference, findings: Findings
) -> None:
    """What is listed under an earlier id, for a day after the change."""
    name, old, until = renaming.instrument, renaming.previous_id, renaming.until

    def days(table: pd.DataFrame, column: str, first: np.datetime64) -> np.ndarray:
        ex_dates = np.unique(days_of(table["ex_date"][table[column] == old]))
        return ex_dates[ex_dates >= first]

    dividends = days(reference.dividends, "underlying", until + DAY)
    if renaming.reused:
        doubted = np.union1d(dividends, days(reference.actions, "instrument", until + DAY))
        fate = "which still has closes, and was not taken over"
    else:  # a forecast may be per old share, or listed twice; one factor cannot fit two successors
        actions = days(reference.actions, "instrument", until)
        doubted = np.union1d(dividends, actions) if is_shared else dividends
        fate = "and was taken over as it stands"
    text = (
        f"a dividend or an action of {{day}} is listed under an earlier id of {{}}, {fate}; list it"
        " under today's id instead, in today's shares"
    )
    findings.warn_of_each("previous_id", name, doubted, text)

    decided = reference.overrides[reference.overrides["instrument"] == old]
    if not renaming.reused and (~(days_of(decided["date"]) < until)).any():
        text = "overrides names an earlier id of {}, which does nothing for it; name today's id"
        findings.warn("idle_override", name, text)
