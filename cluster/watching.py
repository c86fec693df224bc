"""Noticing that a cluster has stopped making progress, and saying on what."""

import time
from collections.abc import Callable, Collection, Hashable
from typing import Any, TypeVar

from dask.utils import key_split
from distributed import Client

from cluster.errors import ClusterError
from cluster.nannies import are_starting, stuck_starting
from cluster.waiting import Countdown, patience, stall_limit, within

T = TypeVar("T")

LOST = "the connection to the scheduler was lost"
LEAST_SILENCE = 15.0  # seconds; a scheduler says nothing while it imports a first graph's modules
_LOOK_SECONDS = 0.5


def ask_scheduler(client: Client, question: Callable[[], T]) -> T:
    """What `question`, a call that waits for the scheduler, returns."""
    scheduler = client.scheduler
    if client.status != "running" or scheduler is None:
        raise ClusterError(LOST)
    seconds = max(patience(), LEAST_SILENCE)
    try:
        return within(seconds, question)
    except TimeoutError:
        raise ClusterError(
            f"the scheduler at {scheduler.address} has not answered for {seconds:g} s (--wait);"
            " restart it"
        ) from None
    except ImportError as error:
        raise ClusterError(f"install this release of riskcube on the scheduler: {error}") from error
    except (OSError, AttributeError, RuntimeError) as error:  # Dask drops a lost scheduler
        raise ClusterError(LOST) from error


class Watch:
    """Call `check` while waiting for the `tasks`. It raises once a limit has passed."""

    def __init__(self, client: Client, tasks: Collection[Hashable] = ()) -> None:
        self._client, self._tasks = client, tasks
        self._deserted, self._blocked = Countdown(patience()), Countdown(patience())
        self._stalled = Countdown(stall_limit())
        self._next_look = time.monotonic() + _LOOK_SECONDS
        self._running: dict[Any, str] = {}  # the worker that each of our tasks is assigned to
        self.workers: dict[str, str] = {}  # the status of each

    def progress(self) -> None:
        self._stalled.restart()
        self._blocked.restart()

    def check(self, awaited: str = "") -> None:
        if time.monotonic() >= self._next_look:
            self.look(awaited)

    def look(self, awaited: str = "") -> None:
        """As `check`, however lately the scheduler was asked."""
        before = self._running.keys()
        self.workers, self._running = ask_scheduler(self._client, self._survey)
        self._next_look = time.monotonic() + _LOOK_SECONDS
        starting = not self.workers and ask_scheduler(self._client, self._are_workers_starting)
        deserted = not (self.workers or starting)
        if self._running.keys() != before or deserted:  # --wait may be the longer limit
            self.progress()
        if not deserted:
            self._deserted.restart()
        needed = sorted(set(self._running.values()) or self.workers)
        if starting or any(self.workers.get(worker) != "paused" for worker in needed):
            self._blocked.restart()

        if self._deserted.is_over():
            raise ClusterError(
                f"the scheduler has had no workers for {patience():g} s (--wait);"
                " start some with `riskcube worker`"
            )
        if self._blocked.is_over():
            raise ClusterError(
                f"waited {patience():g} s (--wait) for {', '.join(needed)},"
                " which Dask has paused for want of memory; restart the workers with more"
            )
        if self._stalled.is_over():
            if starting:
                raise ClusterError(stuck_starting(stall_limit()))
            tasks = sorted({f"{key_split(key)} on {at}" for key, at in self._running.items()})
            raise ClusterError(
                f"nothing has finished for {stall_limit():g} s (--stall) while waiting for"
                f" {awaited or ', '.join(tasks) or 'a free worker'};"
                " check the workers and their storage"
            )

    def _are_workers_starting(self) -> bool:
        return bool(self._client.sync(are_starting, self._client.cluster))

    def _survey(self) -> tuple[dict[str, str], dict[Any, str]]:
        client = self._client
        workers = client.sync(client.scheduler.identity, n_workers=-1)["workers"]
        assigned = client.processing() if self._tasks else {}
        return (
            {address: worker["status"] for address, worker in workers.items()},
            {key: at for at, keys in assigned.items() for key in keys if key in self._tasks},
        )
