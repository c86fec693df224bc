"""How every margining job starts and ends: from its input to a day's market and membership, and
from its tables to a published folder."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from distributed import Client

from riskcube.checks.acknowledged import with_acknowledged
from riskcube.checks.settlement import skipped_nights
from riskcube.checks.table import refuse_warnings
from riskcube.findings import UNHEARD, Findings, InputError
from riskcube.inputs import tables
from riskcube.margin.plan import Plan
from riskcube.margin.unmargined import Unmargined, with_unmargined
from riskcube.margin.unusable import Causes, leave_out
from riskcube.market.view import Market
from riskcube.portfolios.bond_trades import check_bond_trades, live_trades
from riskcube.products.listing import Listing
from riskcube.report.tables import write_tables
from riskcube.store.folder import Checksums, Folder, Location, in_memory
from riskcube.store.kept import keep_flags
from riskcube.store.publishing import Destination, Stage, destination
from tasks.graph.core import Graph
from tasks.graph.membership import Membership
from tasks.graph.outputs import Kept, add_kept
from tasks.graph.reading import is_large
from tasks.graph.reconciling import reconcile
from tasks.inputs import Inputs, Source, read_inputs
from tasks.results import Output, publish
from tasks.sizing import default_workers, is_small
from tasks.workers import check_cluster, cluster_for

T = TypeVar("T")


@dataclass(frozen=True)
class MarginDay:
    """A margin date's market and live trades."""

    inputs: Inputs
    market: Market
    membership: Membership
    client: Client | None
    unmargined: Unmargined
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)  # that any job on it publishes

    @classmethod
    def of(
        cls,
        inputs: Inputs,
        scratch: Folder,
        client: Client | None,
        *,
        partial: bool = False,
        keep: bool = False,
        any_day: bool = False,
    ) -> "MarginDay":
        """With `partial`, the accounts that a bad row touches are left out; else it is refused.
        With `any_day`, the job has scenarios besides the model's."""
        date, findings, reader = inputs.until, inputs.findings, inputs.reader
        history = inputs.history(scratch, client)
        market = inputs.market(date, history, any_day=any_day) if inputs.sound else None
        listing = Listing.on(market) if market else Listing.of(inputs.reference, date)
        bonds = check_bond_trades(inputs.bond_trades, listing, findings)
        if is_large(reader, tables.POSITIONS):
            check_cluster(client, scratch, history)
        membership = Membership.read(reader, bonds, listing, scratch, client, keep=keep)
        rows = sum(piece.rows for piece in membership.pieces) + len(inputs.bond_trades)
        if not (rows or reader.broken):
            message = "holds no rows, and nor does bond_trades; there is nothing to margin"
            findings.error(message, "positions")
        if market is None or not inputs.sound:
            findings.raise_problems()
        assert market is not None
        day = cls(inputs, market, membership, client, Unmargined())
        if partial and findings.is_excusable:
            day = day._without(findings.unusable)
            if day.membership.sizes.empty:
                findings.raise_problems()
            findings.excuse()
        if findings.count:
            day.plan(findings)  # raises these, with the calendar's
        if day.membership.sizes.empty:
            raise InputError("no trade is live on the margin date; there is nothing to margin")
        return day._reconciled()

    def _reconciled(self) -> "MarginDay":
        if (previous := self.inputs.previous) is None:
            return self
        market, membership, findings = self.market, self.membership, self.inputs.findings
        check_cluster(self.client, membership.scratch, market.history)
        listing = membership.listing
        skipped_nights(market, listing.sections_of(np.arange(len(listing.ids))), findings)
        left_out = self.unmargined.accounts
        found = reconcile(previous, membership, left_out, market, self.client, findings)
        return replace(self, tables=found)

    def _without(self, causes: Causes) -> "MarginDay":
        """The day without the accounts that these causes touch."""
        membership, home = self.membership, self.market.model.clearing_currency
        holders = membership.holders(self.client)
        unmargined = self.unmargined.including(causes, holders, membership.listing, home)
        membership = membership.only(self.client, but=unmargined.accounts)
        return replace(self, membership=membership, unmargined=unmargined)

    @property
    def kept(self) -> Kept:
        rows, market = self.inputs.bond_trades, self.market
        rows = rows[~rows["account"].isin(self.unmargined.accounts)]
        positions = {
            name: sha for piece in self.membership.pieces for name, sha in piece.kept.items()
        }
        return Kept(
            market.history,
            positions,
            live_trades(rows, market.reference.bonds, market.date, UNHEARD),
            market.settled.prices if market.settled else None,
        )

    def only(self, sections: Sequence[str]) -> "MarginDay":
        """For a job that looks at no other section."""
        membership = self.membership.only(self.client, sections)
        if membership.sizes.empty:
            message = (
                f"holds nothing in the {' or '.join(sections)} section,"
                " which is all that this job margins"
            )
            self.inputs.findings.error(message, "positions")
            self.inputs.findings.raise_problems()
        if membership.sizes.sum() < self.membership.sizes.sum():
            note_left_out(sections, self.inputs.findings)
        return replace(self, membership=membership)

    def plan(self, findings: Findings) -> Plan:
        return Plan.of(self.market, self.membership.listing, self.membership.held, findings)

    def attempt(
        self, work: Callable[["MarginDay", Findings], T], *, partial: bool
    ) -> tuple["MarginDay", T]:
        """Do the `work`, which is given what has been found so far.

        With `partial`, whenever it meets something unusable it is done again without the accounts
        that hold that. The day is returned as it was in the end.
        """

        def with_findings(day: MarginDay) -> T:
            findings = Findings()
            findings.extend(self.inputs.findings)
            day.unmargined.flag(findings)
            return work(day, findings)

        def without(day: MarginDay, error: InputError) -> MarginDay | None:
            rest = day._without(error.unusable) if partial and error.unusable else day
            is_fewer = len(rest.unmargined.accounts) > len(day.unmargined.accounts)
            return rest if is_fewer and not rest.membership.sizes.empty else None

        return leave_out(with_findings, self, without)


def note_left_out(sections: Sequence[str], findings: Findings) -> None:
    others = " and ".join(name for name in tables.SECTIONS if name not in sections)
    text = f"{others} positions are not part of this job"
    findings.note("left_out_sections", "positions", text, scope="all", listed=True)


@dataclass(frozen=True)
class Job:
    """An output folder that is locked, a cluster, and the input's small tables."""

    kind: str
    place: Destination
    scratch: Folder  # for the history and the trades, as they are read
    client: Client | None
    inputs: Inputs
    strict: bool
    partial: bool

    @property
    def out(self) -> Folder:
        """What will be published."""
        assert self.place.staged is not None
        return self.place.staged.out

    @property
    def has_members(self) -> bool:
        """If so, any output keeps its input, from which each member's checks are made afresh."""
        return bool(self.inputs.reference.accounts["member"].notna().any())

    def day(self) -> MarginDay:
        keep = self.kind == "run" or self.has_members
        how = {"partial": self.partial, "keep": keep, "any_day": self.kind in ("sweep", "stress")}
        return MarginDay.of(self.inputs, self.scratch, self.client, **how)

    def stage(self, market: Market, *more: Any) -> Stage:
        """Call it once every file has been read: the stage is named after them, and `more`.

        Each attempt of a partial job needs its own, since the tasks of the last may still be
        writing.
        """
        stage = self.place.stage(self.inputs.fingerprint(self.kind, *more))
        check_cluster(self.client, stage.work, market.history)
        return stage

    def keep(self, kept: Kept, findings: Findings, record: dict[str, Any]) -> Checksums:
        """Put the input in the output, and say so in its manifest's `record`."""
        graph, record["history"] = Graph(), kept.history.listing
        add_kept(graph, kept, self.inputs.reference, self.scratch, self.out, None)
        files = graph.run(self.client, "Keeping the input")[0].checksums
        return files | keep_flags(self.out, findings.flags)

    def publish_day(
        self,
        day: MarginDay,
        record: dict[str, Any],
        findings: Findings,
        tables: Mapping[str, pd.DataFrame],
        files: Checksums,
    ) -> Output:
        """The output of a job on one date that is not a run."""
        record = {"date": str(day.market.date)} | record
        if self.has_members:
            files = files | self.keep(day.kept, findings, record)
        return self.publish(
            record, findings, day.tables | dict(tables), files, day.unmargined.table
        )

    def publish(
        self,
        record: dict[str, Any],
        findings: Findings,
        tables: Mapping[str, pd.DataFrame],
        files: Checksums,
        unmargined: pd.DataFrame,
    ) -> Output:
        """`tables` are still to be written, the checks among them; `files` have been."""
        if self.strict:
            refuse_warnings(tables["checks"])
        if self.partial:
            checks = with_unmargined(tables["checks"], tables.get("flagged_accounts"), unmargined)
            tables = {**tables, **checks, "unmargined": unmargined}
            record = record | {"unmargined": unmargined["account"].nunique()}
        files = files | write_tables(self.out, dict(tables))
        findings = with_acknowledged(findings, self.inputs.reference.acknowledged)
        return publish(self.place, self.kind, record | self.inputs.record, findings, files)


class Handling(NamedTuple):
    """The options that every margining job has, besides those of its `Source`."""

    overwrite: bool
    client: Client | None
    workers: int | None
    strict: bool
    partial: bool = False


@contextmanager
def open_job(
    kind: str,
    source: Source,
    until: np.datetime64,
    out: Location,
    how: Handling,
    *reads: Location | None,
) -> Iterator[Job]:
    """History is read up to `until`. `out` must not hold any of the job's other `reads`."""
    with (
        destination(out, how.overwrite, [*source.locations, *reads]) as place,
        cluster_for(how.client, how.workers, default_workers(kind, source.folder)) as client,
        in_memory()
        if not client and is_small(source.folder)
        else nullcontext(place.scratch) as scratch,
    ):
        yield Job(kind, place, scratch, client, read_inputs(source, until), how.strict, how.partial)
