"""Margins on Slurm: one run, or the daily routine.

    python deploy/slurm.py INPUT DATE OUT --interface ib0
    python deploy/slurm.py --end-of-day INPUT DATA --interface ib0

Needs dask-jobqueue, and riskcube and OUT or DATA on a file system that the compute nodes share.
"""

import signal

if __name__ == "__main__":  # until the command line takes them in hand
    signal.pthread_sigmask(signal.SIG_BLOCK, (signal.SIGINT, signal.SIGTERM))

import inspect
import logging
import math
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Context, Option
from typer.core import TyperCommand

import tasks
from cluster.errors import ClusterError, UsageError
from riskcube.store.folder import Folder
from tasks import cli
from tasks.cli import nights, watchdog
from tasks.cli.app import (
    Input,
    Job,
    Overwrite,
    app,
    checking,
    command,
    history,
    leaving_out,
    reading,
    settling,
)
from tasks.cli.margins import summarise
from tasks.cli.screen import adopt_dask_logs, log

if TYPE_CHECKING:
    from distributed import Client

DAILY = "--end-of-day"
SLURM_SECONDS = 120  # for sbatch or scancel to answer


@dataclass
class Slurm:
    """A scheduler in this process and workers in Slurm's jobs, with keys made for the occasion."""

    shared: Path
    interface: str
    queue: str | None
    jobs: int
    cores: int
    walltime: str
    wait: float

    @contextmanager
    def cluster(self) -> Iterator["Client"]:
        import dask.config

        from cluster.waiting import STALL_KEY, WAIT_KEY, Countdown

        ids: list[str] = []
        with Tidying() as stack:
            stack.enter_context(dask.config.set({WAIT_KEY: self.wait, STALL_KEY: watchdog.limit()}))
            with uninterrupted():
                folder = stack.enter_context(workspace(self.shared))
                client = self._scheduler(folder / "keys", stack)
                stack.callback(cancel, ids)
            for number in range(self.jobs):
                with uninterrupted():
                    ids.append(self._submit(number, client.scheduler.address, folder))
            log.info("queued jobs %s", ", ".join(ids))
            countdown = Countdown(self.wait)
            while not client.nthreads():
                if countdown.is_over():
                    raise ClusterError(f"no job has started a worker in {self.wait:g} s (--wait)")
                time.sleep(0.2)
            yield client

    def _scheduler(self, keys: Path, stack: ExitStack) -> "Client":
        from distributed import Client, LocalCluster, Security

        from cluster.certificates import ROLES, make_certificates

        make_certificates(keys, days=30)
        files: dict[str, Any] = {"tls_ca_file": str(keys / "ca.pem")}
        for role in ROLES:
            files[f"tls_{role}_cert"] = str(keys / f"{role}.pem")
            files[f"tls_{role}_key"] = str(keys / f"{role}.key")
        adopt_dask_logs(logging.CRITICAL)  # whatever matters reaches us as an exception
        local = LocalCluster(
            n_workers=0,
            interface=self.interface,
            protocol="tls",
            security=Security(require_encryption=True, **files),
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
        )
        return stack.enter_context(Client(stack.enter_context(local), set_as_default=False))

    def _submit(self, number: int, address: str, folder: Path) -> str:
        """dask-jobqueue only writes the script: its cluster would not tell us of a refusal."""
        from dask_jobqueue.slurm import SLURMJob

        options = ["--preload", "tasks.preload", "--dashboard-address", "127.0.0.1:0"]
        for option, name in {
            "ca-file": "ca.pem",
            "cert": "worker.pem",
            "key": "worker.key",
        }.items():
            options += [f"--tls-{option}", shlex.quote(str(folder / "keys" / name))]
        job = SLURMJob(
            address,
            name=f"job-{number}",
            queue=self.queue,
            cores=self.cores,
            processes=self.cores,  # one thread each
            memory=f"{2 * self.cores}GB",
            walltime=self.walltime,
            interface=self.interface,
            protocol="tls",
            worker_extra_args=options,
        )
        script = folder / "job.sh"
        script.write_text(job.job_script())
        said = ask("sbatch", "--parsable", f"--output={folder}/slurm-%j.out", str(script))
        return said.split()[-1].partition(";")[0]


@contextmanager
def workspace(parent: Path) -> Iterator[Path]:
    """A private folder for the keys and the jobs' logs. Those stay only if the cluster failed."""
    folder = doomed = Path(tempfile.mkdtemp(prefix=".slurm-", dir=parent))
    try:
        yield folder
    except ClusterError:
        if any(folder.glob("*.out")):
            log.warning("the jobs' logs are in %s", folder)
            doomed = folder / "keys"
        raise
    finally:
        shutil.rmtree(doomed, ignore_errors=True)


def ask(*words: str) -> str:
    """What a command of Slurm's prints. It has its own session, which Ctrl-C does not reach."""
    try:
        done = subprocess.run(
            words, capture_output=True, text=True, timeout=SLURM_SECONDS, start_new_session=True
        )
    except OSError as error:
        raise ClusterError(f"cannot run {words[0]}: {error.strerror}") from error
    except subprocess.TimeoutExpired:
        raise ClusterError(f"{words[0]} has not answered for {SLURM_SECONDS} s") from None
    if done.returncode:
        raise ClusterError(f"{words[0]} failed: {done.stderr.strip()}")
    return done.stdout


def cancel(ids: list[str]) -> None:
    try:
        if ids:
            ask("scancel", *ids)
    except ClusterError as error:  # the outcome is settled by now
        log.warning("%s; run `scancel %s`", error, " ".join(ids))


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Puts off Ctrl-C and SIGTERM, so that no job is queued unnoted and no tidying is cut short."""
    caught: list[int] = []
    stops = (signal.SIGINT, signal.SIGTERM)
    handlers = {stop: signal.signal(stop, lambda n, _: caught.append(n)) for stop in stops}
    try:
        yield
    finally:
        for stop, handler in handlers.items():
            signal.signal(stop, handler)
        for number in caught:
            signal.raise_signal(number)


class Tidying(ExitStack):
    def __exit__(self, *failure: Any) -> bool | None:
        with uninterrupted():
            return super().__exit__(*failure)


def on_slurm(
    stack: ExitStack,
    context: Context,
    interface: Annotated[str, Option(metavar="NAME", help="The network that the nodes share.")],
    queue: Annotated[str | None, Option(metavar="NAME", help="Slurm's partition.")] = None,
    jobs: Annotated[int, Option(min=1, metavar="N", help="How many to queue.")] = 4,
    cores: Annotated[int, Option(min=1, metavar="N", help="For each job.")] = 8,
    walltime: Annotated[str, Option(metavar="HH:MM:SS", help="For each job.")] = "00:30:00",
    wait: Annotated[
        float, Option(min=0, metavar="SECONDS", help="For a job to start; 0 is no limit.")
    ] = 1800,
    overwrite: Overwrite = False,
) -> Job:
    from distributed.utils import get_ip_interface

    try:
        get_ip_interface(interface)
    except ValueError as error:
        raise UsageError(f"--interface: {error}") from None
    is_daily = "data" in context.params
    target = Folder.at(context.params["data" if is_daily else "out"])
    if not target.is_local:
        shared = Path.cwd()
    else:
        shared = target.path.resolve() if is_daily else target.path.resolve().parent
    slurm = Slurm(shared, interface, queue, jobs, cores, walltime, wait or math.inf)
    return {"cluster": slurm.cluster, "overwrite": overwrite}


def run(
    job: Job,
    folder: Input,
    date: Annotated[str, Argument(metavar="DATE", help="The margin date, as YYYY-MM-DD.")],
    out: Annotated[str, Argument(metavar="OUT", help="The output folder, or its URL.")],
) -> None:
    """Margin every account on Slurm. For the daily routine, see --end-of-day --help."""
    from riskcube.store.publishing import destination

    cluster, overwrite = job.pop("cluster"), job.pop("overwrite")
    with destination(out, overwrite, [folder, job["store"], job["previous"]]):
        tasks.check(folder, date=date, **job)  # so neither is refused after a wait in the queue
    with cluster() as client:
        output = tasks.run(folder, date=date, out=out, overwrite=overwrite, client=client, **job)
    summarise(output)


def in_full(word: str) -> str:
    """An option's name may be cut short, if it is one of the first that this script had."""
    name, equals, value = word.partition("=")
    meant = [
        o for o in ("--interface", "--queue", "--jobs", "--cores", "--wait") if o.startswith(name)
    ]
    return meant[0] + equals + value if len(meant) == 1 else word


class Script(TyperCommand):
    """A command of riskcube's whose help and errors go by this file's name."""

    def make_context(
        self, info_name: Any, args: list[str], parent: Any = None, **extra: Any
    ) -> Any:
        called = "slurm.py" if self.name == "run" else f"slurm.py {DAILY}"
        args = list(map(in_full, args))
        return super().make_context(called, args, help_option_names=["-h", "--help"], **extra)


def main() -> None:
    """Puts our command in the place of riskcube's own, and leaves the rest to its command line."""
    groups = (reading, checking, leaving_out, on_slurm)
    if DAILY in sys.argv:
        sys.argv.remove(DAILY)
        sys.argv.insert(1, "end-of-day")
        command(*groups)(inspect.unwrap(nights.end_of_day))
    else:
        sys.argv.insert(1, "run")
        command(history, settling, *groups)(run)
    app.registered_commands[-1].cls = Script
    cli.main()


if __name__ == "__main__":
    main()
