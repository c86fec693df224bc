"""A finished run's measures, with some trades added."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from riskcube.columns import lookup, stack, take
from riskcube.cubes import GROUP_MEASURES, MEASURE, PNL, dataset
from riskcube.findings import Findings
from riskcube.margin.measures import measure
from riskcube.margin.plan import SectionPlan
from riskcube.margin.pnl import portfolio_pnl
from riskcube.margin.statements import Statement
from riskcube.margin.stored import StoredSection
from riskcube.portfolios.book import Book


class Change(NamedTuple):
    """What some trades do in one section."""

    portfolios: np.ndarray  # those that they touch, as places in the book
    losses: np.ndarray  # of these, by scenario, with the trades
    contracts: np.ndarray  # that they are in


def risk_with_trades(
    stored: StoredSection,
    plan: SectionPlan,
    book: Book,
    change: Statement | None,
    findings: Findings,
) -> tuple[xr.Dataset, Change | None]:
    """Only the groups that the trades touch are aggregated again, with them and without."""
    ids, holdings = book.portfolio_ids(), book.holdings
    whole, grouped = np.zeros((2, len(ids), len(plan.tails)))
    whole[:, plan.choice[0]], grouped[:, plan.choice[0]] = stored.risk(ids)
    effect = None
    if change is not None:
        added, shape = change.book.holdings, (len(ids), len(plan.catalogue.ids))
        changed = lookup(ids, change.book.portfolio_ids())
        portfolio = changed[added.portfolio]
        groups = [
            np.ravel_multi_index(cells, shape)
            for cells in ((holdings.portfolio, holdings.group), (portfolio, added.group))
        ]
        after = take(holdings, np.isin(groups[0], groups[1]))
        positions = [
            np.ravel_multi_index(cells, shape)
            for cells in ((after.portfolio, after.contract), (portfolio, added.contract))
        ]
        exposure = after.exposure.copy()
        exposure[pd.Index(positions[0]).get_indexer(positions[1])] -= added.exposure
        # The portfolios before the trades follow those after them, so that prices are read once.
        place = np.searchsorted(changed, after.portfolio).astype(np.int32)
        both = stack(
            after._replace(portfolio=place),
            after._replace(portfolio=place + np.int32(len(changed)), exposure=exposure),
        )
        tails, prices, fx = (
            plan.packed_tails,
            stored.prices(plan, findings),
            stored.fx(plan, findings),
        )
        pnl = portfolio_pnl(both, np.arange(2 * len(changed)), prices, fx, tails).variables
        (new, old), (new_groups, old_groups) = (
            np.split(pnl[v.name].values, 2) for v in (PNL, GROUP_MEASURES)
        )
        effect = Change(changed, stored.losses(plan, ids[changed]) + old - new, added.contract)
        whole[changed] = measure(effect.losses, tails)
        grouped[changed] += new_groups - old_groups
    return dataset({MEASURE: whole, GROUP_MEASURES: grouped}, {}), effect
