"""Earlier ids whose history cannot simply be joined to today's."""

from collections.abc import Collection

import numpy as np

from riskcube.columns import days_of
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

    for each in renamings.every:
        if each.reused:
            _left_behind(each, reference, findings)


def _left_behind(renaming: Renaming, reference: Reference, findings: Findings) -> None:
    dividends, actions, old = reference.dividends, reference.actions, renaming.previous_id
    days = np.union1d(
        days_of(dividends["ex_date"][dividends["underlying"] == old]),
        days_of(actions["ex_date"][actions["instrument"] == old]),
    )
    text = (
        "a dividend or an action of {day} is listed under an earlier id of {}, which still has"
        " closes, and was not taken over; list it under today's id, if it is this instrument's"
    )
    findings.warn_of_each("previous_id", renaming.instrument, days[days > renaming.until], text)
