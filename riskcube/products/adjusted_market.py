"""From history as it was given, to the market that everything reads."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from riskcube.checks import previous_ids as checks
from riskcube.columns import DAY, days_of, labels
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
            since = closes.select(slice(None), closes.names == previous)
            reused = not np.isnan(since.values[closes.dates > until]).all()
            every.append(Renaming(name, previous, market, until, reused))
    renamings = Renamings(tuple(every))
    checks.check_previous_ids(renamings, set(first.index), reference, findings)
    return renamings


def _under_todays_ids(reference: Reference, renamings: Renamings) -> Reference:
    """What is listed under an earlier id is today's instrument's. If that id has been reused, it is
    so only up to the first day under the new one."""
    lasting = Renamings(tuple(e if e.reused else e._replace(until=_NEVER) for e in renamings.every))
    heirs = renamings.heirs

    def joined(table: pd.DataFrame, name: str) -> pd.DataFrame:
        copies = lasting.rows(table, name, days_of(table["ex_date"]) - DAY)
        table = table[~table[name].isin(heirs.keys() - set(reference.ids))]
        return concatenate([table, copies]).drop_duplicates([name, "ex_date"], ignore_index=True)

    def proxies(column: str) -> pd.Series:
        named = reference.instruments[column].astype("str")
        latest = named.replace(heirs)
        return latest.where(labels(latest) != reference.ids, named).astype("category")

    borrow = reference.borrow
    lent = borrow.assign(underlying=borrow["underlying"].astype("str").replace(heirs))
    lent = lent[~lent["underlying"].isin(borrow["underlying"])].astype({"underlying": "category"})
    return replace(
        reference,
        instruments=reference.instruments.assign(
            benchmark=proxies("benchmark"), market_index=proxies("market_index")
        ),
        borrow=concatenate([borrow, lent.drop_duplicates(["underlying", "tenor_days"])]),
        dividends=joined(reference.dividends, "underlying"),
        splits=joined(reference.splits, "instrument"),
        corporate_actions=joined(reference.corporate_actions, "instrument"),
    )
