"""The daily routine: ingest, run, verify, report, export and stress, from where it last stopped."""

import datetime
import logging
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from distributed import Client

from riskcube import provenance
from riskcube.checks.ingested import OF_A_NIGHT
from riskcube.checks.table import refuse_warnings
from riskcube.columns import DAY
from riskcube.findings import Findings, Flag, InputError
from riskcube.inputs.model import Model
from riskcube.inputs.reading import ReadOptions
from riskcube.store.folder import DamageError, Folder, Location
from riskcube.store.manifests import Manifest
from riskcube.store.publishing import Published, destination
from tasks.inputs import Date, FilePath, Source, as_day
from tasks.jobs.check import check
from tasks.jobs.earlier_tests import EarlierTests
from tasks.jobs.export import export as export_risk_files
from tasks.jobs.ingest import ingest_for
from tasks.jobs.report import PAGE, report
from tasks.jobs.run import Addition, publish_run
from tasks.jobs.stress import publish_stress
from tasks.jobs.verify import verify
from tasks.lifecycle import Handling, open_job
from tasks.nights.changes import SPEC, NightsInput, changes_around
from tasks.nights.data_folder import RISK_FILES, RUNS, STRESS, DataFolder
from tasks.nights.holidays import why_closed
from tasks.nights.metrics import METRICS, write_metrics
from tasks.nights.neighbours import Neighbours
from tasks.nights.replaced import REPLACED, keep_replaced
from tasks.nights.steps import Steps
from tasks.results import Output, open_output
from tasks.sizing import default_workers
from tasks.workers import cluster_for

_OUTPUTS = ("run", "stress", "risk_files")
log = logging.getLogger("riskcube")


def end_of_day(
    folder: FilePath,
    data: Location,
    *,
    date: Date | None = None,
    model: Model | FilePath | None = None,
    store_version: int | None = None,
    options: ReadOptions | None = None,
    export: bool = False,
    overwrite: bool = False,
    client: Client | None = None,
    workers: int | None = None,
    cluster: Callable[[], AbstractContextManager[Client]] | None = None,
    strict: bool = False,
    partial: bool = False,
) -> dict[str, Any]:
    """Make the night of `date`, by default today, from the input `folder`, in the folder `data`.

    Returns the `date` and the `outcome`: "published", "replaced", "resumed", "unchanged", or
    "holiday" with its `reason`. The outputs `run`, `stress` and `risk_files` are None where
    there is none.

    A published night whose input has changed raises `riskcube.InputError`, unless `overwrite`.
    `cluster` starts one that is costly to wait for. It is called in place of giving a `client`,
    and only if there is work to do and the input has passed `check`.
    """
    started, day = time.monotonic(), as_day(datetime.date.today() if date is None else date)
    if cluster and (client or workers is not None):
        raise InputError("give one of client, workers and cluster")
    place = DataFolder(Folder.at(data))
    source = Source(folder, model, place.store.location, store_version, options)
    if (reason := why_closed(source, day)) and not place.published(RUNS, day):
        return {"date": str(day), "outcome": "holiday", "reason": reason} | dict.fromkeys(_OUTPUTS)
    with place.locked(), ExitStack() as stack:
        how = Handling(overwrite, client, workers, strict, partial)
        runs, given = Neighbours.of(place, day), NightsInput.of(source)
        night = _Night(place, day, runs, given, how, cluster, stack)
        return night.make(export, started)


@dataclass
class _Night:
    data: DataFolder
    date: np.datetime64
    runs: Neighbours
    given: NightsInput
    how: Handling
    cluster: Callable[[], AbstractContextManager[Client]] | None
    stack: ExitStack

    def make(self, export: bool, started: float) -> dict[str, Any]:
        run, outcome = self._run()
        verify(run)
        if self.how.strict and "checks.parquet" in run.manifest["outputs"]:
            refuse_warnings(run.table("checks"))
        steps = Steps(run._published)
        if PAGE not in run._published.folder.children():
            self._report(run)
            steps.record("report", run)
        files = self._risk_files(run, steps, export)
        test = self._stress(run, steps)
        is_latest = self.runs.following is None
        unmeasured = is_latest and METRICS not in self.data.root.children()
        if steps.have_grown or unmeasured or not steps.has("metrics", run._published):
            if is_latest:
                write_metrics(self.data.root, run, test, time.monotonic() - started)
            steps.record("metrics", run)
        outcome = outcome or ("resumed" if steps.have_grown else "unchanged")
        outputs = dict(zip(_OUTPUTS, (run, test, files), strict=True))
        return {"date": str(self.date), "outcome": outcome} | outputs

    @cached_property
    def source(self) -> Source:
        previous, following = (
            str(r.folder) if r else None for r in (self.runs.previous, self.runs.following)
        )
        return replace(self.given.source, previous=previous, following=following)

    @cached_property
    def _computing(self) -> dict[str, Any]:
        """One cluster serves every step, and is started by the first that needs it."""
        how, folder = self.how, self.source.folder
        if self.cluster:
            names = ("model", "store", "store_version", "previous", "options")
            given = {name: vars(self.source)[name] for name in names}
            check(folder, date=self.date, **given, strict=how.strict, partial=how.partial)
            return {"client": self.stack.enter_context(self.cluster()), "workers": None}
        starting = cluster_for(how.client, how.workers, default_workers("run", folder))
        client = self.stack.enter_context(starting)
        return {"client": client, "workers": None if client else 0}

    def _run(self) -> tuple[Output, str | None]:
        """With the outcome, if it has been made just now."""
        old = self.data.first_of(RUNS, [self.date])
        why = self.given.changes(old) if old else []
        if old and not self.how.overwrite:
            self._refuse(why + self.given.changes_to_spec(self.data.first_of(STRESS, [self.date])))
            if not self.runs.following and (
                others := changes_around(old, self.source, self.runs.previous)
            ):
                log.warning("%s since the run was made; --overwrite makes it again", others[0])
            if "staged_in" not in old.manifest:
                return Output(old), None
            with destination(old.folder.location, overwrite=True):  # which finishes the move
                return open_output(old.folder.location), "resumed"
        self.runs.require_room(old)
        flags = self._ingest(old)
        if old and not (
            why := why or changes_around(old, self.source, self.runs.previous) or _damage(old)
        ):
            return Output(old), None

        def more(out: Folder) -> Addition:
            night = {"inputs": self.given.files, "by": provenance.author()}
            record: Manifest = {"night": night | {"stressed_since": self._stressed_since}}
            if old is None:
                return record, {}
            record[REPLACED], files = keep_replaced(old, why, out)
            return record, files

        how, out = self.how._replace(**self._computing), self.data.place(RUNS, self.date)
        with open_job("run", self.source, self.date, out.location, how) as job:
            job.inputs.findings.flags += flags
            self.runs.check(job.inputs.findings)
            return publish_run(job, more), "replaced" if old else "published"

    def _ingest(self, old: Published | None) -> list[Flag]:
        """Gives the warnings that the store does not keep, for the run's checks. That the very same
        files have been corrected since they were sent is only to be expected."""
        findings = Findings()
        ingest_for(self.date, self.given.source, findings)
        flags = [flag for flag in findings.flags if flag.check in OF_A_NIGHT]
        if old and not self.given.has_other_history(old):
            flags = [replace(flag, severity="note", listed=False) for flag in flags]
        others = [flag for flag in findings.flags if flag.check == "close_under_other_market"]
        for warning in Findings(flags=others).warnings:
            log.warning("%s", warning)
        return flags

    @property
    def _stressed_since(self) -> str | None:
        """The first of the nights running whose input has asked for a stress test."""
        night = self.runs.previous.manifest.get("night", {}) if self.runs.previous else {}
        return self.given.spec and (night.get("stressed_since") or str(self.date))

    def _refuse(self, changes: list[str]) -> None:
        if changes:
            raise InputError(
                f"the night of {self.date} is published, and its input is no longer the same"
                f" ({'; '.join(changes)}); pass --overwrite to make it again"
            )

    def _report(self, run: Output) -> None:
        try:
            report(run, against=Output(self.runs.previous) if self.runs.previous else None)
        except DamageError as error:  # the run itself has just been verified
            log.warning("the report shows no changes, since %s", error)
            report(run)

    def _risk_files(self, run: Output, steps: Steps, wanted: bool) -> Output | None:
        """Those of a run that was replaced are made again, whether or not they are asked for."""
        old, out = (
            self.data.first_of(RISK_FILES, [self.date]),
            self.data.place(RISK_FILES, self.date),
        )
        if steps.has(RISK_FILES, old) or not (wanted or old):
            return Output(old) if old else None
        return steps.record(RISK_FILES, export_risk_files(run, out=out.location, overwrite=True))

    def _stress(self, run: Output, steps: Steps) -> Output | None:
        old, out = self.data.first_of(STRESS, [self.date]), self.data.place(STRESS, self.date)
        if old and steps.has(STRESS, old) and not self.given.changes_to_spec(old):
            return Output(old)
        if self.given.spec is None or run.manifest.get("unmargined"):
            if self.given.spec:
                log.error(
                    "there is no stress test, since the accounts left out would lower the fund"
                )
            if old:
                log.warning("%s is not of this run, but of one that it has replaced", out)
            return None
        source = replace(self.given.source, previous=self.source.previous)
        source = replace(source, store_version=(run.manifest.get("store") or {}).get("version"))
        earlier = EarlierTests(list(self._earlier_tests())[::-1], since=self._stressed_since)
        how = self.how._replace(overwrite=True, partial=False, **self._computing)
        spec = Path(source.folder, SPEC)
        test = publish_stress(source, self.date, spec, earlier, out.location, how)
        return steps.record(STRESS, test)

    def _earlier_tests(self) -> Iterator[Output]:
        """Those in the lookback; and the last before it, which shows up a hole at its start."""
        for day in self.data.days(STRESS)[::-1]:
            if day < self.date and (test := self.data.first_of(STRESS, [day])):
                yield Output(test)
                if (days := self.given.lookback_days) and day <= self.date - days * DAY:
                    return


def _damage(run: Published) -> list[str]:
    return ["the run was damaged"] * ("staged_in" in run.manifest or any(run.files.faults()))
