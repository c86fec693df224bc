"""Making sure that a cluster can do our work."""

import asyncio
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import numpy as np
from distributed import Client

import riskcube
from cluster import ClusterError, connect
from cluster.running import check_workers
from cluster.watching import ask_scheduler
from riskcube.findings import InputError
from riskcube.margin.measures import Tail, Tails, measure
from riskcube.margin.pnl import warm_aggregation
from riskcube.market.pivots import Chains
from riskcube.pricing.black_scholes import european
from riskcube.pricing.carry import Carry, Dividends
from riskcube.pricing.discounting import Flows, present_values
from riskcube.pricing.spreads import Schedule, daily_spreads
from riskcube.pricing.tree import american
from riskcube.scenarios.scaling import ewma_variance
from riskcube.store.folder import Folder
from riskcube.store.history import History
from tasks.admission import ADMISSION, Admission
from tasks.preload import dask_setup as dask_setup  # `--preload tasks.workers` does the same


@cache
def warm_kernels() -> None:
    """Compile every kernel, or load it from numba's cache, on one contract."""
    one, cell, zero = np.ones(1), np.ones((1, 1)), np.zeros(1, np.int32)
    carry = Carry(one, cell, cell, one, Dividends(np.arange(2), one, one, cell))
    european(carry, one, one, cell)
    american(carry, one, one, cell, 1)
    tails = Tails.of([Tail(zero, 1, False, False, 1.0)])
    warm_aggregation(tails)
    measure(cell, tails)
    present_values(
        Flows(one, one, one), np.ones(1, int), cell, np.arange(1), np.arange(1), one, cell
    )
    first = np.arange(1)
    daily_spreads(
        Schedule(first, first + 1, first + 1, one, first + 1, one), cell, first, one, cell
    )
    ewma_variance(cell, one, 0.5)
    Chains(np.arange(2), np.arange(1), one, one, one, one).nearest_vols(0, np.ones((1, 2)))


async def _probe(admission: Admission) -> str | None:
    fault = await asyncio.to_thread(admission.fault)
    if fault is None:
        await asyncio.to_thread(warm_kernels)
    return fault


def _version() -> str:
    return riskcube.__version__


def check_cluster(client: Client | None, work: Folder, history: History | None = None) -> None:
    """Name every worker that runs other code than ours or cannot reach the storage.

    A worker that joins later is held to the same before its first task of this job.
    """
    if client is None:
        return
    admission = Admission.of(work, history)
    check_workers(client, _probe, admission)
    theirs = ask_scheduler(client, lambda: client.run_on_scheduler(_version))
    if theirs != riskcube.__version__:
        raise ClusterError(
            f"riskcube on the scheduler is {theirs}; install {riskcube.__version__} there"
        )
    ADMISSION.set(admission)


@contextmanager
def cluster_for(
    client: Client | None, workers: int | None, default: int | None = None
) -> Iterator[Client | None]:
    """The caller's client, left open; or else a local cluster for the one job, of `workers` or of
    the `default`. With 0 there is no client, and the job's graphs run in this thread."""
    if client is not None and workers is not None:
        raise InputError("give client or workers, not both")
    # `client.asynchronous` is false outside the loop's own thread, however the client was made.
    if client is not None and (client.asynchronous or getattr(client, "_asynchronous", False)):
        raise InputError(
            "client is asynchronous, and a job blocks; give a Client made without"
            " asynchronous=True, and call the job through asyncio.to_thread"
        )
    with ExitStack() as stack:
        stack.callback(ADMISSION.reset, ADMISSION.set(None))
        workers = default if workers is None else workers
        if client is None and workers != 0:
            client = stack.enter_context(connect(workers=workers, preload=["tasks.preload"]))
        yield client
