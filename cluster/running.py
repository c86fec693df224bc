"""Checking the workers, and running a graph to its end."""

import sys
import time
from collections.abc import Callable, Hashable, Iterator, Mapping
from concurrent.futures import CancelledError, wait
from contextlib import contextmanager
from functools import partial
from typing import Any

from distributed import Client, Future, KilledWorker
from distributed.comm import CommClosedError

from cluster.errors import ClusterError
from cluster.waiting import in_background
from cluster.watching import LOST, Watch


@contextmanager
def _translated(client: Client) -> Iterator[None]:
    try:
        yield
    except KilledWorker as error:
        raise ClusterError(
            f"workers keep dying on the task {error.task}; they may be short of memory"
        ) from error
    except (CancelledError, CommClosedError, ConnectionError) as error:
        raise ClusterError(LOST) from error
    except ImportError as error:
        raise ClusterError(f"a worker or the scheduler lacks this release: {error}") from error
    except Exception as error:
        if client.status != "running":  # Dask has several ways to say so
            raise ClusterError(LOST) from error
        raise


def unfit(faults: Mapping[str, object]) -> ClusterError:
    lines = [f"  {worker}: {fault}" for worker, fault in sorted(faults.items())]
    return ClusterError("\n".join(["these workers cannot take part:", *lines]))


def check_workers(client: Client, probe: Callable[..., Any], *arguments: Any) -> None:
    """Wait for a worker, then run `probe` on each. It returns what is wrong there, or None."""
    watch = Watch(client)
    watch.look()
    while not watch.workers:
        time.sleep(0.05)
        watch.look()
    ask = partial(client.run, probe, *arguments, on_error="return")
    asked = {worker: in_background(partial(ask, workers=[worker])) for worker in watch.workers}
    answers: dict[str, object] = {}
    while asked := {w: call for w, call in asked.items() if w in watch.workers}:
        wait(asked.values(), 0.1)
        for worker in [worker for worker, call in asked.items() if call.done()]:
            with _translated(client):
                answers |= asked.pop(worker).result()
            watch.progress()
        watch.check(f"the check of {', '.join(asked)}")
    # A worker that left while being asked is no obstacle.
    if faults := {w: a for w, a in answers.items() if a is not None and not isinstance(a, OSError)}:
        raise unfit(faults)


def compute(
    client: Client, graph: Mapping[Any, Any], keys: list[Hashable], label: str
) -> list[Any]:
    """The results of `keys`, whose completion is also what the progress bar counts."""
    futures: list[Future] = []
    watch = Watch(client, graph.keys())
    try:
        with _translated(client), _progress(label, len(keys)) as show:
            futures = client.get(dict(graph), keys, sync=False)
            while (done := sum(future.status == "finished" for future in futures)) < len(futures):
                show(done)
                if failed := [f for f in futures if f.status in ("error", "cancelled")]:
                    _fetch(client, failed[:1], watch)
                watch.check()
                time.sleep(0.02 + len(futures) * 5e-5)
            return _fetch(client, futures, watch)
    finally:
        # Not client.cancel: the scheduler trips on futures that depend on one another.
        for future in futures:
            future.release()


def _fetch(client: Client, futures: list[Future], watch: Watch) -> list[Any]:
    results = in_background(lambda: list(client.gather(futures)))
    while wait([results], 0.1).not_done:
        watch.check("the workers to send their results")
    return results.result()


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
