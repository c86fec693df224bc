"""How every margining job starts and ends: from its input to a day's market and membership, and
from its tables to a published folder."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from distributed import Client

from riskcube.checks.table import refuse_warnings
from riskcube.findings import Findings, Flag, InputError
from riskcube.inputs import tables
from riskcube.margin.cases import Case
from riskcube.margin.plan import Plan
from riskcube.margin.unmargined import Unmargined, with_unmargined
from riskcube.market.view import Market
from riskcube.portfolios.bond_trades import live_trades
from riskcube.products.contracts import Listing
from riskcube.report.tables import write_tables
from riskcube.store.folder import Checksums, Folder, Location
from riskcube.store.kept import MEMBERS_WARNINGS, keep_flags
from riskcube.store.publishing import Destination, Stage, destination
from tasks.graph.membership import Membership
from tasks.graph.reading import is_large
from tasks.inputs import Inputs, Source, read_inputs
from tasks.results import Output, publish
from tasks.sizing import default_workers
from tasks.workers import check_cluster, cluster_for

T = TypeVar("T")


@dataclass(frozen=True)
class Day:
    """A margin date's market and live trades."""

    inputs: Inputs
    market: Market
    membership: Membership
    client: Client | None
    unmargined: Unmargined

    @classmethod
    def of(
        cls,
        inputs: Inputs,
        scratch: Folder,
        client: Client | None,
        *,
        partial: bool = False,
        keep: bool = False,
    ) -> "Day":
        """With `partial`, the accounts that a bad row touches are left out; else it is refused."""
        date, reference, findings, reader = (
            inputs.until,
            inputs.reference,
            inputs.findings,
            inputs.reader,
        )
        history = inputs.history(scratch, client)
        listing = Listing.of(reference, date)
        market = inputs.market(date, history) if inputs.sound else None
        bonds = live_trades(inputs.bond_trades, reference.bonds, date, findings)
        if is_large(reader, tables.POSITIONS):
            check_cluster(client, scratch, history)
        membership = Membership.read(reader, bonds, listing, scratch, client, keep=keep)
        if not (
            sum(piece.rows for piece in membership.pieces)
            or len(inputs.bond_trades)
            or reader.broken
        ):
            findings.error(
                "holds no rows, and nor does bond_trades; there is nothing to margin", "positions"
            )
        if market is None or not inputs.sound:
            findings.raise_problems()
        assert market is not None
        day = cls(inputs, market, membership, client, Unmargined())
        try:
            findings.raise_problems()
        except InputError as error:
            if not partial or error.unusable is None:
                day.plan([(market.model, None)], findings)  # raises these, with the calendar's
                raise
            findings.excuse()
            day = day._without(error)
        if day.membership.sizes.empty:
            raise InputError("no trade is live on the margin date; there is nothing to margin")
        return day

    def _without(self, error: InputError) -> "Day":
        """The day without the accounts that the causes of `error` touch."""
        assert error.unusable is not None
        more = Unmargined.of(error.unusable, self.membership.holders(self.client), self.market)
        membership = (
            self.membership.only(self.client, but=more.accounts)
            if len(more.accounts)
            else self.membership
        )
        if membership.sizes.empty:
            raise error
        return replace(self, membership=membership, unmargined=self.unmargined | more)

    def only(self, sections: Sequence[str]) -> "Day":
        """For a job that looks at no other section."""
        membership = self.membership.only(self.client, sections=sections)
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

    def plan(self, cases: list[Case], findings: Findings) -> Plan:
        own = self.membership
        return Plan.of(self.market, own.listing, own.held, own.bond_trades, cases, findings)

    def attempt(self, work: Callable[["Day", Findings], T], *, partial: bool) -> tuple["Day", T]:
        """Do the `work`, which is given what has been found so far.

        With `partial`, whenever it meets something unusable it is done again without the accounts
        that hold that. The day is returned as it was in the end.
        """
        day = self
        while True:
            findings = Findings()
            findings.extend(self.inputs.findings)
            day.unmargined.flag(findings)
            try:
                return day, work(day, findings)
            except InputError as error:
                if not partial or error.unusable is None:
                    raise
                before, day = day, day._without(error)
                if len(day.unmargined.accounts) == len(before.unmargined.accounts):
                    raise


def note_left_out(sections: Sequence[str], findings: Findings) -> None:
    others = " and ".join(name for name in tables.SECTIONS if name not in sections)
    text = f"{others} positions are not part of this job"
    findings.note("left_out_sections", "positions", text, scope="all", listed=True)


@dataclass(frozen=True)
class Job:
    """An output folder that is locked, a cluster, and the input's small tables."""

    kind: str
    place: Destination
    client: Client | None
    inputs: Inputs
    strict: bool
    partial: bool

    @property
    def out(self) -> Folder:
        """What will be published."""
        assert self.place.staged is not None
        return self.place.staged.out

    def day(self, *, keep: bool = False) -> Day:
        return Day.of(self.inputs, self.place.scratch, self.client, partial=self.partial, keep=keep)

    def stage(self, market: Market, *more: Any) -> Stage:
        """Call it once every file has been read: the stage is named after them, and `more`.

        Each attempt of a partial job needs its own, since the tasks of the last may still be
        writing.
        """
        stage = self.place.stage(self.inputs.fingerprint(self.kind, *more))
        check_cluster(self.client, stage.work, market.history)
        return stage

    def keep_members_warnings(self, flags: Iterable[Flag]) -> Checksums:
        """Those of `disclosure.warnings_of_holders`, for the members' reports."""
        return keep_flags(self.out, flags, MEMBERS_WARNINGS)

    def publish(
        self,
        record: dict[str, Any],
        findings: Findings,
        tables: Mapping[str, pd.DataFrame],
        files: Checksums,
        unmargined: pd.DataFrame,
        format_version: int = 1,
    ) -> Output:
        """`tables` are still to be written, the checks among them; `files` have been."""
        if self.strict:
            refuse_warnings(tables["checks"])
        if self.partial:
            checks = with_unmargined(tables["checks"], tables.get("flagged_accounts"), unmargined)
            tables = {**tables, **checks, "unmargined": unmargined}
            record = record | {"unmargined": unmargined["account"].nunique()}
        files = files | write_tables(self.out, dict(tables))
        return publish(
            self.place, self.kind, record | self.inputs.record, findings, files, format_version
        )


@contextmanager
def open_job(
    kind: str,
    source: Source,
    until: np.datetime64,
    out: Location,
    *reads: Location | None,
    overwrite: bool,
    client: Client | None,
    workers: int | None,
    strict: bool,
    partial: bool = False,
) -> Iterator[Job]:
    """History is read up to `until`. `reads` are the job's other files, which `out` must not
    hold."""
    with (
        destination(out, overwrite, [*source.locations, *reads]) as place,
        cluster_for(client, workers, default_workers(kind, source.folder)) as cluster,
    ):
        yield Job(kind, place, cluster, read_inputs(source, until), strict, partial)
