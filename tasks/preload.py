"""What a worker does before it joins: `--preload tasks.preload`."""

import asyncio
import gc
from importlib import import_module


def _warm_up() -> None:
    import_module("tasks.workers").warm_kernels()
    for name in ("tasks.graph.outputs", "dask.array"):  # xarray would import that in mid-task
        import_module(name)


async def dask_setup(worker: object) -> None:
    gc.disable()  # imports make many objects and no garbage
    try:
        await asyncio.to_thread(_warm_up)
    finally:
        gc.freeze()  # they stay, so the collector need not walk them again
        gc.enable()
