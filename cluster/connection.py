"""A client, on a cluster of its own or on a running one."""

import logging
import os
import signal
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing import resource_tracker
from pathlib import Path

import dask.config
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster
from distributed.security import Security
from distributed.system import MEMORY_LIMIT

from cluster.errors import ClusterError, UsageError
from cluster.expiry import own_lapses, peer_lapses
from cluster.nannies import Keeper, dismiss_starting
from cluster.waiting import DEFAULT_STALL, DEFAULT_WAIT, STALL_KEY, WAIT_KEY, within

LOOPBACK = "127.0.0.1"
WORKER_TIMEOUT = 60.0  # seconds of silence, after which a worker's tasks go to others
_CLOSING_SECONDS, _LEAVING_SECONDS = 20.0, 3.0  # for a cluster of our own, and for another

# A worker's nanny would otherwise have glibc give memory back at every free, and each block of
# scenario prices would pay for its pages again.
WORKER_ENVIRONMENT = {
    "distributed.nanny.pre-spawn-environ": {
        "MALLOC_TRIM_THRESHOLD_": 2**28,
        "MALLOC_MMAP_THRESHOLD_": 2**25,
        "OMP_NUM_THREADS": 1,
        "MKL_NUM_THREADS": 1,
        "OPENBLAS_NUM_THREADS": 1,
    },
    "distributed.worker.profile.enabled": False,
    # Every nanny, worker and scheduler would wake 50 times a second, only to time its own loop.
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "2s",
    # A paused worker with one thread has nothing running that could free memory, and so never
    # resumes. Unpaused, it either finishes or is restarted by its nanny.
    "distributed.worker.memory.pause": False,
    # A local cluster would give up on a worker that takes 15 s to start again.
    "distributed.deploy.lost-worker-timeout": "1d",
}


@contextmanager
def shielded_children() -> Iterator[None]:
    """Threads started here, and their processes, never see Ctrl-C: it is we who stop them.

    A terminal signals every process of the job, and one still importing would print a traceback.
    """
    resource_tracker.ensure_running()  # starting it would undo the mask
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def with_configured(preload: Sequence[str]) -> list[str]:
    """Dask drops the preloads of its configuration when it is given others."""
    return [*preload, *dask.config.get("distributed.worker.preload")]


def with_scheme(address: str, tls: Path | None) -> str:
    scheme, _, place = address.rpartition("://")
    if tls and scheme not in ("", "tls"):
        raise UsageError(f"{address} is not a tls:// address, but --tls is given")
    if not place.rpartition(":")[2].isdecimal():
        raise UsageError(f"{address} names no port; write it as HOST:PORT")
    return f"{scheme or ('tls' if tls else 'tcp')}://{place}"


@contextmanager
def connect(
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    tls: str | os.PathLike[str] | None = None,
    wait: float = DEFAULT_WAIT,
    stall: float = DEFAULT_STALL,
    preload: Sequence[str] = (),
) -> Iterator[Client]:
    """A client of the `scheduler` given, or else of `workers` new local processes (one per core).

    `tls` is a folder of certificates. `wait` is how many seconds the scheduler may take to answer,
    and how long a job waits for a worker to join it. A job gives up after `stall` seconds in which
    no task finished. Local workers start, and import the `preload` modules, while the caller reads
    its input; only `stall` limits that.
    """
    if scheduler and workers is not None:
        raise UsageError("give --workers or --scheduler, not both")
    if tls and not scheduler:
        raise UsageError("--tls goes with --scheduler")
    if workers is not None and workers < 1:
        raise UsageError("--workers must be 1 or more")
    limits = {WAIT_KEY: wait, STALL_KEY: stall}
    with dask.config.set(limits | WORKER_ENVIRONMENT), ExitStack() as stack:
        if scheduler:
            client = _join(scheduler, Path(tls) if tls else None, wait)
            stack.callback(_close, client, _LEAVING_SECONDS)
        else:
            count = workers or CPU_COUNT
            with shielded_children():
                local = _local(count, preload)
                stack.callback(_close, local, _CLOSING_SECONDS)
            client = Client(local, set_as_default=False)
            stack.callback(_close, client, _CLOSING_SECONDS)
            stack.callback(_dismiss, local)
            local.scale(count)
        yield client


def _close(part: Client | LocalCluster, seconds: float) -> None:
    """The job's outcome is settled by now, and a peer that does not answer must not change it."""
    with suppress(TimeoutError, OSError):
        within(seconds, lambda: part.close(timeout=seconds))


def _dismiss(local: LocalCluster) -> None:
    """Closing the cluster would wait for the workers that are still starting."""
    with suppress(TimeoutError, OSError):
        within(_CLOSING_SECONDS, lambda: local.sync(dismiss_starting, local))


def _local(workers: int, preload: Sequence[str]) -> LocalCluster:
    """It has no workers yet: a client would wait for those that it has."""
    return LocalCluster(
        n_workers=0,
        threads_per_worker=1,
        processes=True,
        worker_class=Keeper,
        memory_limit=MEMORY_LIMIT // workers,
        host=LOOPBACK,
        dashboard_address=f"{LOOPBACK}:0",
        scheduler_kwargs={"dashboard": False, "worker_ttl": WORKER_TIMEOUT},
        preload=with_configured(preload),
        silence_logs=logging.CRITICAL,
    )


def _join(address: str, tls: Path | None, wait: float) -> Client:
    from cluster.certificates import security

    address = with_scheme(address, tls)
    settings = security(tls, "client")
    if address.startswith("tls://") and not settings.get_tls_config_for_role("client")["ca_file"]:
        raise UsageError(f"{address} needs certificates; pass --tls FOLDER")
    try:
        # Dask's own limit does not cover a scheduler that takes the connection and says nothing.
        options = {"security": settings, "timeout": wait, "set_as_default": False}
        return within(wait + 1, lambda: Client(address, **options))
    except (OSError, ValueError) as error:
        raise refusal(address, settings, "client", wait) from error


def refusal(address: str, settings: Security, role: str, wait: float) -> ClusterError:
    """Why no scheduler accepted us, as far as this end can tell."""
    is_tls = address.startswith("tls://")
    if is_tls and (lapses := own_lapses(settings, role) or peer_lapses(address)):
        return ClusterError(f"no scheduler accepted us at {address}: {lapses}")
    return ClusterError(
        f"no scheduler accepted us at {address} within {wait:g} s (--wait); check that it runs,"
        " and that both ends use TLS with the same certificate authority, or neither does"
    )
