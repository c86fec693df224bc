"""The daily routine: ingest, run, verify, report, export and stress, from where it last stopped."""

import datetime
import json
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
from riskcube.checks.table import refuse_warnings
from riskcube.columns import DAY
from riskcube.findings import InputError
from riskcube.inputs.model import Model
from riskcube.inputs.reading import ReadOptions
from riskcube.store.folder import DamageError, Folder, Location
from riskcube.store.manifests import Manifest
from riskcube.store.ownership import write_own
from riskcube.store.publishing import Published, destination
from tasks.inputs import Date, FilePath, Source, as_day
from tasks.jobs.check import check
from tasks.jobs.export import export as export_risk_files
from tasks.jobs.ingest import ingest_for
from tasks.jobs.report import PAGE, report
from tasks.jobs.run import Addition, publish_run
from tasks.jobs.stress import stress
from tasks.jobs.verify import verify
from tasks.lifecycle import Handling, open_job
from tasks.nights.changes import SPEC, NightsInput, changes_around
from tasks.nights.data_folder import RISK_FILES, RUNS, STRESS, DataFolder
from tasks.nights.holidays import why_closed
from tasks.nights.metrics import METRICS, write_metrics
from tasks.nights.replaced import REPLACED, keep_replaced
from tasks.previous import OtherRun
from tasks.results import Output, open_output
from tasks.sizing import default_workers
from tasks.workers import cluster_for

_STEPS = "steps.json"  # in a run's folder, and so gone with it: what has been made from that run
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
    "holiday" with its `reason`. On any but a holiday there are the outputs `run`, `stress` and
    `risk_files` too; the last two may be None.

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
        return {"date": str(day), "outcome": "holiday", "reason": reason}
    with place.locked(), ExitStack() as stack:
        how = Handling(overwrite, client, workers, strict, partial)
        return _Night(place, day, NightsInput.of(source), how, cluster, stack).make(export, started)


@dataclass
class _Night:
    data: DataFolder
    date: np.datetime64
    given: NightsInput
    how: Handling
    cluster: Callable[[], AbstractContextManager[Client]] | None
    stack: ExitStack

    def make(self, export: bool, started: float) -> dict[str, Any]:
        run, outcome = self._run()
        verify(run)
        if self.how.strict and "checks.parquet" in run.manifest["outputs"]:
            refuse_warnings(run.table("checks"))
        steps = _Steps(run._published)
        if PAGE not in run._published.folder.children():
            self._report(run)
            steps.record("report", run)
        files = self._risk_files(run, steps, export)
        test = self._stress(run, steps)
        is_latest = self.following is None
        unmeasured = is_latest and METRICS not in self.data.root.children()
        if steps.have_grown or unmeasured or not steps.has("metrics", run._published):
            if is_latest:
                write_metrics(self.data.root, run, test, time.monotonic() - started)
            steps.record("metrics", run)
        outcome = outcome or ("resumed" if steps.have_grown else "unchanged")
        outputs = {"run": run, "stress": test, "risk_files": files}
        return {"date": str(self.date), "outcome": outcome} | outputs

    @cached_property
    def _days(self) -> list[np.datetime64]:
        return self.data.days(RUNS)

    @cached_property
    def previous(self) -> Published | None:
        return self.data.first_of(RUNS, [day for day in self._days[::-1] if day < self.date])

    @cached_property
    def following(self) -> Published | None:
        return self.data.first_of(RUNS, [day for day in self._days if day > self.date])

    @cached_property
    def source(self) -> Source:
        previous, following = (
            str(r.folder) if r else None for r in (self.previous, self.following)
        )
        return replace(self.given.source, previous=previous, following=following)

    @property
    def _reading(self) -> dict[str, Any]:
        """The options that say what the input is, as the other jobs take them."""
        names = ("model", "store", "store_version", "previous", "options")
        return {"date": self.date} | {name: vars(self.source)[name] for name in names}

    @cached_property
    def _computing(self) -> dict[str, Any]:
        """One cluster serves every step, and is started by the first that needs it."""
        how, folder = self.how, self.source.folder
        if self.cluster:
            check(folder, **self._reading, strict=how.strict, partial=how.partial)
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
            if not self.following and (others := changes_around(old, self.source, self.previous)):
                log.warning("%s since the run was made; --overwrite makes it again", others[0])
            if "staged_in" not in old.manifest:
                return Output(old), None
            with destination(old.folder.location, overwrite=True):  # which finishes the move
                return open_output(old.folder.location), "resumed"
        self._require_neighbours(old)
        for warning in ingest_for(self.date, self.given.source)["warnings"]:
            log.warning("%s", warning)
        if old and not (
            why := why or changes_around(old, self.source, self.previous) or _damage(old)
        ):
            return Output(old), None

        def more(out: Folder) -> Addition:
            record: Manifest = {"night": {"inputs": self.given.files, "by": provenance.author()}}
            if old is None:
                return record, {}
            record[REPLACED], files = keep_replaced(old, why, out)
            return record, files

        how, out = self.how._replace(**self._computing), self.data.place(RUNS, self.date)
        with open_job("run", self.source, self.date, out.location, how) as job:
            return publish_run(job, more), "replaced" if old else "published"

    def _refuse(self, changes: list[str]) -> None:
        if changes:
            raise InputError(
                f"the night of {self.date} is published, and its input is no longer the same"
                f" ({'; '.join(changes)}); pass --overwrite to make it again"
            )

    def _require_neighbours(self, old: Published | None) -> None:
        """Variation margin must start where the run before ended, and end where the next began."""
        since = old and old.manifest.get("previous", {}).get("date")
        if since and since > (self.previous.manifest["date"] if self.previous else ""):
            raise InputError(
                f"the night of {self.date} was settled against the run of {since}, which is gone;"
                f" restore {self.data.place(RUNS, since)} to make it again"
            )
        if self.following is None:
            return
        following = OtherRun(self.following)
        if (start := following.settlements["previous_date"].max()) < self.date:
            raise InputError(
                f"the run of {following.date} has called the variation margin since"
                f" {start:%Y-%m-%d}, and the night of {self.date} would call some of it again. For"
                " that day's margins, use `riskcube run` with an --out of your own"
            )

    def _report(self, run: Output) -> None:
        try:
            report(run, against=Output(self.previous) if self.previous else None)
        except DamageError as error:  # the run itself has just been verified
            log.warning("the report shows no changes, since %s", error)
            report(run)

    def _risk_files(self, run: Output, steps: "_Steps", wanted: bool) -> Output | None:
        """Those of a run that was replaced are made again, whether or not they are asked for."""
        old, out = (
            self.data.first_of(RISK_FILES, [self.date]),
            self.data.place(RISK_FILES, self.date),
        )
        if steps.has(RISK_FILES, old) or not (wanted or old):
            return Output(old) if old else None
        return steps.record(RISK_FILES, export_risk_files(run, out=out.location, overwrite=True))

    def _stress(self, run: Output, steps: "_Steps") -> Output | None:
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
        how = self._reading | self._computing
        how["store_version"] = (run.manifest.get("store") or {}).get("version")
        test = stress(
            self.source.folder,
            spec=Path(self.source.folder, SPEC),
            out=out.location,
            earlier=list(self._earlier_tests())[::-1],
            overwrite=True,
            strict=self.how.strict,
            **how,
        )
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


class _Steps:
    """Which edition of each output goes with a run."""

    def __init__(self, run: Published) -> None:
        self._run, self.have_grown = run, False
        try:
            self._editions = dict(json.loads(run.folder.read(_STEPS) or b"{}"))
        except (ValueError, TypeError):
            self._editions = {}

    def has(self, step: str, output: Published | None) -> bool:
        return output is not None and self._editions.get(step) == output.edition

    def record(self, step: str, output: Output) -> Output:
        self._editions[step], self.have_grown = output._published.edition, True
        with self._run.locked() as confirm:
            write_own(self._run.folder, {_STEPS: json.dumps(self._editions).encode()}, confirm)
        return output
