"""A sweep's `margin_after`: a whole run on the made-up day that follows a shock."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from riskcube.analysis.day_after import call
from riskcube.analysis.day_after.market import shocked_tables
from riskcube.findings import Findings, in_context
from riskcube.margin.plan import Plan
from riskcube.market.shocks import Shock
from riskcube.products.listing import Listing
from riskcube.report.tables import write_table
from riskcube.store.folder import Checksums, Folder
from riskcube.store.publishing import Stage
from tasks.graph import margining
from tasks.graph.core import Graph
from tasks.graph.membership import Membership
from tasks.lifecycle import MarginDay

SHOCKED_DAYS = "shocked_days"


def next_listing(day: MarginDay) -> Listing:
    date = call.next_business_day(day.market, day.membership.sections)
    return Listing.of(day.market.reference, date)


def flag_limits(day: MarginDay, whole: Membership, findings: Findings) -> None:
    """`whole` has the sections too that the sweep leaves out."""
    call.flag_overnight(day.market, day.membership.held, next_listing(day), findings)
    if left_out := set(whole.sections) - set(day.market.model.margined_sections):
        held = whole.holders(day.client).sections(whole.listing)
        held = held[held["section"].isin(left_out)].sort_values(["section", "account"])
        text = "the call after a shock leaves out the {} section, whose Initial Margin is off"
        findings.warn(
            "call_leaves_out", held["section"], text, scope="account", touches=held["account"]
        )


def margins_after(
    day: MarginDay, plan: Plan, before: pd.DataFrame, shocks: Sequence[Shock], stage: Stage
) -> tuple[pd.DataFrame, Checksums]:
    """The `margin_after` table, and the files of each made-up day, which are written.

    `plan` and `before`, the margins, are the base model's on the margin date.
    """
    listing, parts = next_listing(day), []
    files: Checksums = {}
    membership = day.membership.changed(
        day.client, "Carrying positions", call.carried_trades, listing
    )
    for number, shock in enumerate(shocks, 1):
        tables = shocked_tables(plan, shock, listing.date)
        for name, table in tables.items():
            files |= write_table(stage.out, f"{SHOCKED_DAYS}/{number}/{name}", table, ("parquet",))
        market = call.market_after(day.market, shock, listing.date, tables)
        after = before[:0]
        if not membership.sizes.empty:
            next_day = replace(day, market=market, membership=membership)
            after = _margins(next_day, shock, stage.work / f"after-{number}")
        parts.append(call.calls(before, after))
        parts[-1].insert(0, "variant", shock.name)
    table = pd.concat(parts, ignore_index=True)
    return table.assign(date=np.full(len(table), listing.date)), files


def _margins(day: MarginDay, shock: Shock, work: Folder) -> pd.DataFrame:
    """Its flags are dropped: the real history's are known, and the shock is meant to look odd."""
    with in_context(f"on {day.market.date}, the day after shock {shock.name!r}"):
        graph, plan = Graph(), day.plan(Findings())
        space = margining.Workspace.of(plan, work, work)
        margins = margining.add_margining(graph, plan, space, day.membership)[1]
        return graph.run(day.client, "Margining the day after", margins)[1][0]
