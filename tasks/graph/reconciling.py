"""Reconciling the membership's positions with the previous run's, by block of accounts."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from distributed import Client

from riskcube.checks import settlement as checks
from riskcube.findings import Findings
from riskcube.market.view import Market
from riskcube.portfolios.expired import last_moves
from riskcube.portfolios.reconciliation import PreviousBook, Reconciliation, as_breaks
from tasks.graph import blocks
from tasks.graph.core import Graph, WorkFile
from tasks.graph.margining import gathered
from tasks.graph.membership import Dealt, Membership, deal, gather
from tasks.previous import OtherRun


def reconcile(
    previous: OtherRun,
    membership: Membership,
    unmargined: Sequence[str],
    market: Market,
    client: Client | None,
    findings: Findings,
) -> dict[str, pd.DataFrame]:
    """The tables `position_breaks`, of the accounts that neither night has left `unmargined`, and
    `expired_positions`."""
    listing, scratch = membership.listing, membership.scratch
    if not (dated := any(piece.dated for piece in membership.pieces)):
        checks.not_reconciled(market, findings)
    rules = Reconciliation.of(market, listing, previous.reference, previous.settlements)
    firsts, graph = blocks.account_blocks(membership.sizes, 1), Graph()
    positions, futures, with_futures = [], [], set[str]()
    for book in previous.holdings():
        positions.append(deal(book.positions, firsts, scratch))
        futures.append(deal(book.futures, firsts, scratch))
        with_futures.update(pd.unique(book.futures.account))
    shared, today = (
        WorkFile.pack(scratch, rules),
        graph.add(gathered, *membership.deal(graph, firsts)),
    )
    wanted = [
        graph.add(_reconcile_block, shared, number, positions, futures, today)
        for number in range(len(firsts))
    ]
    found, ended = zip(*graph.run(client, "Reconciling", *wanted)[1], strict=True)
    uncalled, expired = last_moves(
        pd.concat([*previous.expired, *ended], ignore_index=True), market
    )
    breaks = pd.concat([*found, as_breaks({"expiry": uncalled})])
    breaks = breaks[~breaks["account"].isin([*unmargined, *previous.unmargined])]
    if not dated:  # the one file with dated trades may be what has gone missing
        has_gone = ~breaks["account"].isin(membership.sizes.index) & previous.has_dated_trades
        breaks = breaks[(breaks["kind"] != "quantity") | has_gone]
    checks.position_breaks(breaks, market, findings)
    left_out = np.array(sorted(with_futures.intersection(previous.unmargined)), object)
    checks.unmargined_before(left_out, market, findings)
    order = ["account", "instrument"]
    return {
        "position_breaks": breaks.sort_values([*order, "kind"], ignore_index=True),
        "expired_positions": expired.sort_values(order, ignore_index=True),
    }


def _reconcile_block(
    rules: WorkFile[Reconciliation],
    number: int,
    positions: Sequence[Dealt],
    futures: Sequence[Dealt],
    today: Sequence[Dealt],
) -> tuple[pd.DataFrame, pd.DataFrame]:
    book = PreviousBook(gather(number, positions), gather(number, futures))
    return rules.open().of_accounts(book, gather(number, today))
