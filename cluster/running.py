"""Checking the workers, and running a graph to its end."""

import sys
import time
from collections.abc import Callable, Hashable, Iterator, Mapping
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

from distributed import Client, Future, KilledWorker
from distributed.comm import CommClosedError

from cluster.connection import patience
from cluster.errors import ClusterError

_LOST = "the connection to the scheduler was lost"


@contextmanager
def _translated() -> Iterator[None]:
    try:
        yield
    except KilledWorker as error:
        raise ClusterError(
            f"workers keep dying on the task {error.task}; they may be short of memory"
        ) from error
    except (CancelledError, CommClosedError, ConnectionError) as error:
        raise ClusterError(_LOST) from error


def _workers(client: Client) -> int:
    if client.status != "running":
        raise ClusterError(_LOST)
    try:
        return len(client.nthreads())
    except (OSError, AttributeError) as error:  # Dask drops its handle on a lost scheduler
        raise ClusterError(_LOST) from error


def _no_workers() -> ClusterError:
    return ClusterError(
        f"the scheduler has had no workers for {patience():g} s (--wait); start some with"
        " `riskcube worker`"
    )


def check_workers(client: Client, probe: Callable[..., Any], *arguments: Any) -> None:
    """Wait for a worker, then run `probe` on each. It returns what is wrong there, or None."""
    deadline = time.monotonic() + patience()
    while not _workers(client):
        if time.monotonic() > deadline:
            raise _no_workers()
        time.sleep(0.02)
    with _translated():
        answers = client.run(probe, *arguments, on_error="return")
    # A worker that left while being asked is no obstacle.
    faults = {w: a for w, a in answers.items() if a is not None and not isinstance(a, OSError)}
    if faults:
        lines = [f"  {worker}: {fault}" for worker, fault in sorted(faults.items())]
        raise ClusterError("\n".join(["these workers cannot take part:", *lines]))


def compute(
    client: Client, graph: Mapping[Any, Any], keys: list[Hashable], label: str
) -> list[Any]:
    """The results of `keys`, whose completion is also what the progress bar counts."""
    futures: list[Future] = []
    try:
        with _translated(), _progress(label, len(keys)) as show:
            futures = client.get(dict(graph), keys, sync=False)
            last_seen = checked = time.monotonic()
            while (done := sum(future.status == "finished" for future in futures)) < len(futures):
                show(done)
                for future in futures:
                    if future.status in ("error", "cancelled"):
                        future.result()
                if (now := time.monotonic()) > checked + 1:
                    checked, last_seen = now, now if _workers(client) else last_seen
                    if now > last_seen + patience():
                        raise _no_workers()
                time.sleep(0.02 + len(futures) * 5e-5)
            return list(client.gather(futures))
    finally:
        # Not client.cancel: the scheduler trips on futures that depend on one another.
        for future in futures:
            future.release()


@contextmanager
def _progress(label: str, total: int) -> Iterator[Callable[[int], None]]:
    if not sys.stderr.isatty():
        yield lambda done: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, refresh_per_second=4) as bar:
        task = bar.add_task(label, total=total)
        yield lambda done: bar.update(task, completed=done)
