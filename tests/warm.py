"""Imported once by the server that `tests.forks` forks its commands from."""

import gc
from importlib import import_module

import tasks
from tasks.workers import warm_kernels

for name in tasks.__all__:
    getattr(tasks, name)
for name in ("cluster.serving", "distributed.cli.dask_scheduler", "distributed.cli.dask_worker"):
    import_module(name)
warm_kernels()
gc.freeze()
