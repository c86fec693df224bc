"""Preloaded into workers: notes tasks' times and sizes, pricing time, and Dask's warnings."""

import json
import logging
import os
import time
from pathlib import Path

from distributed import WorkerPlugin

from riskcube.margin import valuation


def note(entry):
    with (Path(os.environ["BENCH_NOTES"]) / f"{os.getpid()}.jsonl").open("a") as notes:
        print(json.dumps(entry), file=notes)


class Tasks(WorkerPlugin):
    def setup(self, worker):
        self.worker = worker

    def transition(self, key, start, finish, **_):
        if (start, finish) == ("executing", "memory"):
            task = self.worker.state.tasks[key]
            span = next(s for s in reversed(task.startstops) if s["action"] == "compute")
            needs = [str(other.key) for other in task.dependencies]
            note(
                {
                    "key": str(key),
                    "graph": key[0].rpartition("-")[2],
                    "start": span["start"],
                    "stop": span["stop"],
                    "bytes": task.nbytes,
                    "needs": needs,
                }
            )


class Warnings(logging.Handler):
    def emit(self, record):
        note({"warning": f"dask warning: {record.getMessage()}\n"})


async def dask_setup(worker):
    revalue = valuation.scenario_prices

    def timed(*arguments):
        start = time.perf_counter()
        prices = revalue(*arguments)
        note({"pricing": time.perf_counter() - start})
        return prices

    valuation.scenario_prices = timed
    logger = logging.getLogger("distributed")
    logger.setLevel(logging.WARNING)
    logger.addHandler(Warnings(logging.WARNING))
    await worker.plugin_add(Tasks())
