"""The members' trades, which workers parse, keep, and deal into blocks of whole accounts."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from operator import or_

import numpy as np
import pandas as pd
from dask.task_spec import TaskRef
from distributed import Client

from riskcube.columns import labels, stack, take
from riskcube.findings import Findings
from riskcube.inputs import tables
from riskcube.inputs.reading import Reader
from riskcube.portfolios.held import Held
from riskcube.portfolios.holders import Holders
from riskcube.portfolios.trades import Trades, check_trades, live_positions, no_trades
from riskcube.products.contracts import Listing
from riskcube.store.folder import Checksums, Folder
from riskcube.store.kept import keep_positions
from tasks.graph.core import Graph, Parcel
from tasks.graph.reading import read_in_pieces

Dealt = dict[int, Parcel[Trades]]  # by block


@dataclass(frozen=True)
class Piece:
    """Some rows of the positions table. `kept` are their files for the run folder, in `scratch`."""

    trades: Parcel[Trades]
    held: Held
    rows: int
    kept: Checksums = field(default_factory=dict)


@dataclass(frozen=True)
class Membership:
    """The client holds the bond trades, but of the positions only where they are and what they
    hold."""

    pieces: Sequence[Piece]
    bond_trades: pd.DataFrame
    listing: Listing
    scratch: Folder

    @classmethod
    def read(
        cls,
        reader: Reader,
        bond_trades: pd.DataFrame,
        listing: Listing,
        scratch: Folder,
        client: Client | None,
        *,
        keep: bool,
    ) -> "Membership":
        each = partial(_check_piece, Parcel.pack(scratch, listing), scratch, keep)
        required = not reader.has(tables.BOND_TRADES)
        pieces = read_in_pieces(reader, tables.POSITIONS, scratch, client, each, required=required)
        return cls(pieces, bond_trades, listing, scratch)

    @cached_property
    def held(self) -> Held:
        nothing = Held.of(no_trades(), self.listing)
        return reduce(or_, (piece.held for piece in self.pieces), nothing)

    @cached_property
    def sizes(self) -> pd.Series:
        """Each account's number of trades."""
        bonds = pd.Series(labels(self.bond_trades["account"]), dtype=object).value_counts()
        return self.held.sizes.add(bonds, fill_value=0)

    @property
    def sections(self) -> list[str]:
        """Those in which anything is held."""
        codes = np.unique(self.listing.section[self.held.contracts.any(axis=1)])
        bonds = ["fixed_income"] if len(self.bond_trades) else []
        return [*(tables.SECTIONS[code] for code in codes), *bonds]

    def trades(self) -> Trades:
        """All of them, for a job that works in this process."""
        return stack(no_trades(), *(piece.trades.read() for piece in self.pieces))

    def holders(self, client: Client | None) -> Holders:
        graph, listing = Graph(), Parcel.pack(self.scratch, self.listing)
        parts = [graph.add(_holders, listing, piece.trades) for piece in self.pieces]
        bonds = Holders.of(no_trades(), self.bond_trades, self.listing.reference)
        return Holders.joined([bonds, *graph.run(client, "Tracing", *parts)[1]])

    def only(
        self,
        client: Client | None,
        *,
        sections: Sequence[str] = tables.SECTIONS,
        but: Sequence[str] = (),
    ) -> "Membership":
        """The trades in some sections, but for some accounts'."""
        held = self.listing.section[self.held.contracts.any(axis=1)]
        codes, pieces = [tables.SECTIONS.index(name) for name in sections], self.pieces
        if len(but) or not np.isin(held, codes).all():
            graph, listing = Graph(), Parcel.pack(self.scratch, self.listing)
            shared = (listing, self.scratch, codes, Parcel.pack(self.scratch, list(but)))
            pieces = graph.run(
                client, "Selecting", *(graph.add(_select, own, *shared) for own in pieces)
            )[1]
        bonds = self.bond_trades[
            ~self.bond_trades["account"].isin(but) & ("fixed_income" in sections)
        ]
        return replace(self, pieces=pieces, bond_trades=bonds)

    def deal(
        self, graph: Graph, firsts: np.ndarray
    ) -> tuple[list[TaskRef], list[Parcel[pd.DataFrame]]]:
        """Tasks that deal each piece into the blocks that start at the accounts `firsts`; and
        each block's bond trades."""
        dealt = [graph.add(_deal, piece.trades, firsts, self.scratch) for piece in self.pieces]
        block = _blocks(labels(self.bond_trades["account"]), firsts)
        return dealt, [
            Parcel.pack(self.scratch, self.bond_trades[block == b]) for b in range(len(firsts))
        ]


def _check_piece(
    listing: Parcel[Listing],
    scratch: Folder,
    keep: bool,
    rows: pd.DataFrame,
    findings: Findings,
    number: int,
) -> Piece:
    known = listing.open()
    live = live_positions(rows, known.date, findings)
    trades = check_trades(live, known, findings)
    kept = keep_positions(scratch, live, number) if keep else {}
    return Piece(Parcel.pack(scratch, trades), Held.of(trades, known), len(rows), kept)


def _holders(listing: Parcel[Listing], trades: Parcel[Trades]) -> Holders:
    return Holders.of(trades.read(), pd.DataFrame(), listing.open().reference)


def _select(
    piece: Piece,
    listing: Parcel[Listing],
    scratch: Folder,
    sections: list[int],
    but: Parcel[list[str]],
) -> Piece:
    trades, known = piece.trades.read(), listing.open()
    wanted = np.isin(known.section[trades.listed], sections)
    trades = take(trades, wanted & ~pd.Index(trades.account, dtype=object).isin(but.read()))
    return replace(piece, trades=Parcel.pack(scratch, trades), held=Held.of(trades, known))


def _blocks(accounts: np.ndarray, firsts: np.ndarray) -> np.ndarray:
    account, names = pd.factorize(accounts)
    return np.asarray((np.searchsorted(firsts, names, side="right") - 1)[account])


def _deal(piece: Parcel[Trades], firsts: np.ndarray, scratch: Folder) -> Dealt:
    if len(firsts) == 1:
        return {0: piece}
    trades = piece.read()
    rows = pd.Series(trades.net).groupby(_blocks(trades.account, firsts)).indices
    return {int(block): Parcel.pack(scratch, take(trades, own)) for block, own in rows.items()}


def gather(block: int, dealt: Sequence[Dealt]) -> Trades:
    """One block's trades, in the order of the file."""
    return stack(no_trades(), *(own[block].read() for own in dealt if block in own))
