"""Making sure that a cluster can do our work. Workers may preload this module to warm up."""

import asyncio
import gc
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module, metadata

import numpy as np
from distributed import Client

import riskcube
from cluster import ClusterError, connect
from cluster.running import check_workers
from riskcube.findings import InputError
from riskcube.margin.aggregation import Holdings, add, aggregate
from riskcube.margin.measures import Tail, Tails, measure
from riskcube.market.pivots import Chains
from riskcube.pricing.black_scholes import european
from riskcube.pricing.carry import Carry, Dividends
from riskcube.pricing.tree import american
from riskcube.scenarios.scaling import ewma_variance
from riskcube.store.folder import Folder, StorageError
from riskcube.store.history import History
from riskcube.store.segments import INDEX, open_segment


def versions(*packages: str) -> dict[str, str]:
    found = {package: metadata.version(package) for package in packages}
    return {"riskcube": riskcube.__version__} | found


@cache
def warm_kernels() -> None:
    """Compile every kernel, or load it from numba's cache, on one contract."""
    one, cell, zero = np.ones(1), np.ones((1, 1)), np.zeros(1, np.int32)
    carry = Carry(one, cell, cell, one, Dividends(np.arange(2), one, one, cell))
    european(carry, one, one, cell)
    american(carry, one, one, cell, 1)
    tails = Tails.of([Tail(zero, 1, False, False, 1.0)])
    losses = aggregate(Holdings(zero, zero, zero, one, zero, np.ones(1, bool)), cell, cell, tails)
    measure(add(losses).loss, tails)
    ewma_variance(cell, one, 0.5)
    Chains(np.arange(2), np.arange(1), one, one, one, one).nearest_vols(0, np.ones((1, 2)))


async def dask_setup(worker: object) -> None:
    await asyncio.to_thread(warm_kernels)
    import_module("tasks.graph.outputs")
    gc.freeze()  # what has been imported stays, so the collector need not walk it again


def _fault(
    expected: dict[str, str], work: Folder, token: str, history: History | None
) -> str | None:
    own = versions(*(expected.keys() - {"riskcube"}))
    for package, version in expected.items():
        if own[package] != version:
            return f"it has {package} {own[package]}, and this client has {version}"
    try:
        if work.read(token) is None:
            return f"it cannot see {work}; put the output on storage that every worker shares"
        work.write(token, b"")
        if history and history.segments:  # opening is cached, so read a file to be sure
            open_segment(history.folder, history.segments[-1]).files.read(INDEX)
    except (InputError, StorageError) as error:
        return f"it cannot use the storage: {error}"
    warm_kernels()
    return None


async def _probe(
    expected: dict[str, str], work: Folder, token: str, history: History | None
) -> str | None:
    return await asyncio.to_thread(_fault, expected, work, token, history)


def _version() -> str:
    return riskcube.__version__


def check_cluster(client: Client, work: Folder, history: History | None = None) -> None:
    """Name every worker that has other versions than ours or cannot reach the storage."""
    token = f"probe-{uuid.uuid4().hex}"
    work.write(token, b"")
    check_workers(client, _probe, versions("numpy", "pandas", "numba"), work, token, history)
    try:
        theirs = client.run_on_scheduler(_version)
    except (ImportError, AttributeError):
        theirs = "missing"
    if theirs != riskcube.__version__:
        raise ClusterError(
            f"riskcube on the scheduler is {theirs}; install {riskcube.__version__} there"
        )


@contextmanager
def cluster_for(client: Client | None, workers: int | None) -> Iterator[Client]:
    """The caller's client, left open; or else a local cluster for the one job."""
    if client is None:
        with connect(workers=workers, preload=[__name__]) as own:
            yield own
    elif workers is None:
        yield client
    else:
        raise InputError("give client or workers, not both")
