"""Whether a worker's process is still starting, and why it ended. Only its nanny knows."""

import asyncio
from typing import Any, Self

from distributed import LocalCluster, Nanny
from distributed.core import Status

from cluster.errors import ClusterError

_ALIVE = (Status.init, Status.starting, Status.running)
_ORDERS = ("scheduler-", "nanny-close")  # how Dask's reasons for an orderly end begin


class Keeper(Nanny):
    """A nanny that notes how its worker ended, and can be closed while that is starting."""

    failure: str | None = None  # why the worker could not start
    _reason: str | None = None  # the first that was given for closing

    @property
    def is_starting(self) -> bool:
        """For the first time, or again after it died."""
        is_up = self.process is not None and self.process.status == Status.running
        return self.status in _ALIVE and not is_up

    @property
    def was_dismissed(self) -> bool:
        return self.failure is None and (self._reason or "").startswith(_ORDERS)

    async def start_unsafe(self) -> Self:
        """A local cluster would only log a failure, with a traceback."""
        try:
            await super().start_unsafe()
        except Exception as error:
            self._fail(error)
            await self.close()
        return self

    async def instantiate(self) -> Status:
        if self._reason is not None:
            return Status.closed
        try:
            return await super().instantiate()
        except Exception as error:
            self._fail(error)
            raise

    def close_gracefully(self, reason: str = "nanny-close-gracefully") -> None:
        self._reason = self._reason or reason
        super().close_gracefully(reason)

    async def close(self, timeout: float = 5, reason: str = "nanny-close") -> Any:  # type: ignore[override]
        self._reason = self._reason or reason
        # Dask would wait until it has started, which may be never. It has no work to lose.
        if (worker := self.process) and worker.status == Status.starting and worker.process:
            await worker.process.kill()
            await worker.stopped.wait()
        return await super().close(timeout, reason)

    def _fail(self, error: Exception) -> None:
        if self._reason in (None, "nanny-start-failed", "nanny-instantiate-failed"):
            self.failure = self.failure or (
                f"a worker could not start on this machine ({error.__cause__ or error}); check"
                " its memory, its temporary folder and the addresses"
            )


def stuck_starting(seconds: float) -> str:
    return (
        f"waited {seconds:g} s (--stall) for a worker to start on this machine; check its load and"
        " the kernels' cache (NUMBA_CACHE_DIR), or raise --stall"
    )


async def are_starting(cluster: object) -> bool:
    """Of a cluster that has no workers: whether its own processes are on their way.

    It raises if they have all failed.
    """
    nannies = _nannies(cluster)
    if any(nanny.status in _ALIVE for nanny in nannies):
        return True
    if failures := [n.failure for n in nannies if isinstance(n, Keeper) and n.failure]:
        raise ClusterError(failures[0])
    return False


async def dismiss_starting(cluster: LocalCluster) -> None:
    await asyncio.gather(*(keeper.close() for keeper in _nannies(cluster) if keeper.is_starting))


def _nannies(cluster: object) -> list[Any]:
    """`cluster.workers` has them only once all have started. Call this on the cluster's loop."""
    return list(cluster._created) if isinstance(cluster, LocalCluster) else []
