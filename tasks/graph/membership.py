"""The members' trades, which workers parse, keep, and deal into blocks of whole accounts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from operator import or_

import numpy as np
import pandas as pd
from dask.task_spec import TaskRef
from distributed import Client

from riskcube.findings import Findings
from riskcube.inputs import tables
from riskcube.inputs.reading import Reader
from riskcube.portfolios.holders import Holders
from riskcube.portfolios.open_interest import OpenInterest
from riskcube.portfolios.trades import Trades, check_trades, live_positions
from riskcube.products.listing import Listing
from riskcube.store.folder import Checksums, Folder
from riskcube.store.kept import keep_positions
from tasks.graph.core import Graph, WorkFile
from tasks.graph.reading import read_in_pieces

Dealt = dict[int, WorkFile[Trades]]  # by block
Change = Callable[[Trades, Listing], Trades]


@dataclass(frozen=True)
class Piece:
    """Some rows of trades. `kept` are their files for the output, which wait in `scratch`."""

    trades: WorkFile[Trades]
    held: OpenInterest
    rows: int = 0  # of the positions table
    kept: Checksums = field(default_factory=dict)
    dated: bool = False  # whether any of those rows has a trade date

    @classmethod
    def of(cls, trades: Trades, listing: Listing, scratch: Folder) -> "Piece":
        return cls(WorkFile.pack(scratch, trades), OpenInterest.of(trades, listing))


@dataclass(frozen=True)
class Membership:
    """The client knows of the trades only where they are and what they hold."""

    pieces: Sequence[Piece]
    listing: Listing
    scratch: Folder

    @classmethod
    def read(
        cls,
        reader: Reader,
        bond_trades: Trades,
        listing: Listing,
        scratch: Folder,
        client: Client | None,
        *,
        keep: bool,
    ) -> "Membership":
        each = partial(_check_piece, WorkFile.pack(scratch, listing), scratch, keep)
        required = not reader.has(tables.BOND_TRADES)
        pieces = read_in_pieces(reader, tables.POSITIONS, scratch, client, each, required=required)
        return cls([*pieces, Piece.of(bond_trades, listing, scratch)], listing, scratch)

    @cached_property
    def held(self) -> OpenInterest:
        return reduce(or_, (piece.held for piece in self.pieces))

    @property
    def sizes(self) -> pd.Series:
        """Each account's number of trades."""
        return self.held.sizes

    @property
    def sections(self) -> list[str]:
        """Those in which anything is held."""
        return self.held.sections(self.listing)

    def trades(self) -> Trades:
        """All of them, for a job that works in this process."""
        return Trades.joined(*(piece.trades.read() for piece in self.pieces))

    def holders(self, client: Client | None) -> Holders:
        graph, listing = Graph(), WorkFile.pack(self.scratch, self.listing)
        parts = [graph.add(_holders, listing, piece.trades) for piece in self.pieces]
        return Holders.joined(graph.run(client, "Tracing", *parts)[1])

    def changed(
        self, client: Client | None, label: str, change: Change, listing: Listing | None = None
    ) -> "Membership":
        """With each piece put through `change`, on the date of `listing` if that is another."""
        graph, listing = Graph(), listing or self.listing
        shared = WorkFile.pack(self.scratch, (change, listing)), self.scratch
        pieces = [graph.add(_change, piece, *shared) for piece in self.pieces]
        return replace(self, pieces=graph.run(client, label, *pieces)[1], listing=listing)

    def only(
        self,
        client: Client | None,
        sections: Sequence[str] = tables.SECTIONS,
        but: Sequence[str] = (),
    ) -> "Membership":
        """The trades in some sections, but for some accounts'."""
        if not len(but) and set(self.sections) <= set(sections):
            return self
        return self.changed(client, "Selecting", partial(_select, sections, but))

    def deal(self, graph: Graph, firsts: np.ndarray) -> list[TaskRef]:
        """Tasks that deal each piece into the blocks that start at the accounts `firsts`."""
        return [graph.add(_deal, piece.trades, firsts, self.scratch) for piece in self.pieces]


def _check_piece(
    listing: WorkFile[Listing],
    scratch: Folder,
    keep: bool,
    rows: pd.DataFrame,
    findings: Findings,
    number: int,
) -> Piece:
    known = listing.open()
    live = live_positions(rows, known.date, findings)
    piece = Piece.of(check_trades(live, known, findings), known, scratch)
    kept = keep_positions(scratch, live, number) if keep else {}
    return replace(piece, rows=len(rows), kept=kept, dated=bool(rows["trade_date"].notna().any()))


def _holders(listing: WorkFile[Listing], trades: WorkFile[Trades]) -> Holders:
    return Holders.of(trades.read(), listing.open())


def _change(piece: Piece, shared: WorkFile[tuple[Change, Listing]], scratch: Folder) -> Piece:
    change, listing = shared.open()
    changed = Piece.of(change(piece.trades.read(), listing), listing, scratch)
    return replace(piece, trades=changed.trades, held=changed.held)


def _select(
    sections: Sequence[str], but: Sequence[str], trades: Trades, listing: Listing
) -> Trades:
    return trades[~trades.of(but)].within(sections, listing)


def _deal(piece: WorkFile[Trades], firsts: np.ndarray, scratch: Folder) -> Dealt:
    if len(firsts) == 1:
        return {0: piece}
    return deal(piece.read(), firsts, scratch)


def deal(trades: Trades, firsts: np.ndarray, scratch: Folder) -> Dealt:
    account, names = pd.factorize(trades.account)
    blocks = np.maximum(np.searchsorted(firsts, names, side="right") - 1, 0)[account]
    rows = pd.Series(trades.net).groupby(blocks).indices
    return {int(block): WorkFile.pack(scratch, trades[some]) for block, some in rows.items()}


def gather(block: int, dealt: Sequence[Dealt]) -> Trades:
    """One block's trades, in the order of the files."""
    return Trades.joined(*(piece[block].read() for piece in dealt if block in piece))
