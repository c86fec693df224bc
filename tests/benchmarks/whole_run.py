"""The whole command on the full workload: speed, memory, and how both grow."""

import pickle
import subprocess
import sys
from tempfile import TemporaryDirectory

import numpy as np
from riskcube.pricing.revaluation import Treatment

import tasks
from riskcube.demo.sizes import DATE
from riskcube.store.folder import Folder
from riskcube.store.publishing import Stage
from tasks.inputs import Source, read_inputs
from tasks.jobs.end_of_day import build
from tasks.results import opened_run
from tests.benchmarks import peers, pricing
from tests.benchmarks.estimate import graph_seconds
from tests.benchmarks.harness import (
    ROUNDS,
    WORK,
    Result,
    finished_run,
    seconds,
    side_by_side,
    watch_run,
    workload,
)
from tests.support import COMMAND


def quantlib_run():
    """A function that estimates QuantLib's core-seconds for every option, from samples."""
    run = opened_run(tasks.open_output(finished_run()))
    treatments, parts = run.plan.book.catalogue.terms.treatment, []
    for style in (Treatment.AMERICAN, Treatment.EUROPEAN):
        loop, count = peers.quantlib_loop(
            *pricing.sample(run, style), style == Treatment.AMERICAN, 100
        )
        parts.append((loop, (treatments == style).sum() * len(run.plan.scenarios) / count))
    return lambda: sum(seconds(loop) * scale for loop, scale in parts)


def measure():
    folder, quantlib = workload(), quantlib_run()
    theirs, two, one = [], [], []
    for _ in range(ROUNDS):
        before = quantlib()
        two.append(watch_run(folder, 2))
        theirs.append((before + quantlib()) / 2 / 2)  # shared perfectly between two cores
        one.append(watch_run(folder, 1))
    wall, alone = (np.array([run.seconds for run in runs]) for runs in (two, one))
    note = f"{np.median(wall):.0f} s against {np.median(theirs) / 60:.0f} min, both on two cores"
    yield Result("The whole run, against a QuantLib loop", theirs / wall, at_least=75, note=note)
    for label, runs, workers in (
        ("one worker", one, 1),
        ("two workers, idle time included", two, 2),
    ):
        shares = [100 * (1 - run.pricing_seconds / workers / run.seconds) for run in runs]
        yield Result(f"Everything but pricing, {label}", shares, "%", at_most=40)
    yield Result(
        "Two workers against one",
        alone / wall,
        at_least=1.7,
        note=f"one takes {np.median(alone):.0f} s",
    )
    yield Result("Peak memory, all processes", [run.memory / 1e9 for run in two], "GB", at_most=6)
    cube = sum(path.stat().st_size for path in (folder / "run/cubes.zarr/scenario_price").iterdir())
    largest = [run.worker_memory / 1e9 for run in two]
    yield Result(
        "Peak memory of a worker, against the price cube",
        largest,
        "GB",
        at_most=cube / 1e9,
        note="libraries included",
    )

    with TemporaryDirectory(dir=WORK) as scratch:
        inputs = read_inputs(Source(folder / "input", store=folder / "store"), DATE)
        graph, _ = build(inputs, Stage(Folder.at(scratch)))
    size = len(pickle.dumps(graph.tasks)) / 1e6
    yield Result("The task graph", [size], "MB", at_most=10, note=f"{len(graph.tasks):,} tasks")
    lines = [
        line for run in one + two for line in run.errors.splitlines() if "substituted" not in line
    ]
    yield Result("Dask warnings", [len(lines)], "", at_most=0, note=" ".join(lines[:1]))

    def command(*words):
        return lambda: subprocess.run(words, check=True, capture_output=True)

    ours, imports = side_by_side(
        command(COMMAND, "--help"), command(sys.executable, "-c", "import dask.distributed, xarray")
    )
    yield Result(
        "`riskcube --help`, against importing Dask and xarray",
        ours / imports,
        at_most=1 / 3,
        note=f"{np.median(ours):.2f} s",
    )
    yield from estimates(one)


def estimates(runs):
    """From one-worker runs, whose tasks did not compete for a core."""
    serial = np.array(
        [
            run.seconds - (max(t["stop"] for t in run.tasks) - min(t["start"] for t in run.tasks))
            for run in runs
        ]
    )
    work = np.array([sum(task["stop"] - task["start"] for task in run.tasks) for run in runs])
    yield Result(
        "Serial time: start-up, reading, netting, publishing",
        serial,
        "s",
        note=f"beside {np.median(work):.0f} s of tasks",
    )
    for cores in (16, 64, 256):
        span = np.array([graph_seconds(run.tasks, cores) for run in runs])
        note = (
            f"{np.median(serial + span):.1f} s; the graph alone {np.median(span):.1f} s, at"
            f" {np.median(100 * work / cores / span):.0f}%"
        )
        efficiency = 100 * (serial + work) / cores / (serial + span)
        yield Result(
            f"Estimate: efficiency on {cores} cores",
            efficiency,
            "%",
            at_least=70 if cores == 64 else None,
            note=note,
        )


def measure_growth():
    folders = (workload(0.1, 0.1), workload(), workload(1, 10))
    tenth, full, tenfold = (watch_run(folder, 2) for folder in folders)
    for name, small, large in (
        ("A tenth of the workload to all of it", tenth, full),
        ("Ten times the accounts and positions", full, tenfold),
    ):
        note = f"{small.seconds:.0f} s to {large.seconds:.0f} s"
        yield Result(f"{name}: time", [large.seconds / small.seconds], at_most=10, note=note)
        note = f"{small.memory / 1e9:.1f} GB to {large.memory / 1e9:.1f} GB"
        yield Result(f"{name}: memory", [large.memory / small.memory], at_most=10, note=note)
