"""From history as it was given, to the market that everything reads."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from riskcube.columns import DAY, days_of
from riskcube.findings import Findings
from riskcube.inputs.folder import Reference
from riskcube.inputs.model import Model
from riskcube.inputs.reading import concatenate
from riskcube.market.view import Market
from riskcube.products.corporate_actions import resolve_actions, without_special_dividends
from riskcube.store.history import History
from riskcube.store.renamings import Renaming, Renamings

_NEVER = np.datetime64("9999-12-31")


def adjusted_market(
    date: np.datetime64,
    history: History,
    reference: Reference,
    model: Model,
    findings: Findings,
    origins: Mapping[tuple[str, str], tuple[str, int]] | None = None,
) -> Market:
    """Under today's ids, in today's shares, and with the risk desk's closes."""
    if reference.previous_ids:
        history = replace(history, renamings=_renamings(history, reference, findings))
        reference = _under_todays_ids(reference, history.renamings)
    actions = resolve_actions(history, reference, date, findings)
    reference = without_special_dividends(reference, actions, findings)
    return Market.of(date, history, reference, model, actions, origins)


def _renamings(history: History, reference: Reference, findings: Findings) -> Renamings:
    """An id serves until the first close under a later one."""
    chains = reference.previous_ids
    closes = history.panel("close", np.array(list(set(chains).union(*chains.values())), object))
    firsts = closes.dates[np.isnan(closes.values).argmin(axis=0)] if closes.values.size else []
    first = pd.Series(firsts, closes.names).groupby(level=0).min()
    every = []
    for name, chain in chains.items():
        until, markets = _NEVER, reference.describe(np.array(chain, object), "market")
        for later, previous, market in zip([name, *chain], chain, markets, strict=False):
            until = min(until, np.datetime64(first.get(later, _NEVER), "D"))
            every.append(Renaming(name, previous, market, until))
    lost = [name for name, chain in chains.items() if chain[0] not in first]
    lost = np.array(lost, object)[reference.describe(np.array(lost, object), "kind") != "option"]
    text = "prices has no close under the previous_id of {}; check that id, or add its closes"
    findings.warn("previous_id", lost, text)
    return Renamings(tuple(every))


def _under_todays_ids(reference: Reference, renamings: Renamings) -> Reference:
    """A dividend or an action of the first day under a new id may be listed under either."""

    def joined(table: pd.DataFrame, name: str) -> pd.DataFrame:
        copies = renamings.rows(table, name, days_of(table["ex_date"]) - DAY)
        return concatenate([table, copies]).drop_duplicates([name, "ex_date"], ignore_index=True)

    return replace(
        reference,
        dividends=joined(reference.dividends, "underlying"),
        splits=joined(reference.splits, "instrument"),
        corporate_actions=joined(reference.corporate_actions, "instrument"),
    )
