"""The whole command on the full workload: speed, memory, and how both grow."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import tasks
from riskcube.demo.sizes import DATE
from tasks.results import opened_run
from tests.benchmarks import peers, pricing
from tests.benchmarks.estimate import graph_seconds, serial_seconds
from tests.benchmarks.harness import (
    ROUNDS,
    WORK,
    Result,
    finished_run,
    seconds,
    side_by_side,
    standing_cluster,
    tenfold,
    watch_run,
    workload,
)
from tests.markets import TODAY, Tiny
from tests.support import COMMAND, ROOT


def quantlib_run():
    """A function that estimates QuantLib's core-seconds for every equity option, from samples."""
    run = opened_run(tasks.open_output(finished_run()))
    plan, parts = run.plan.sections["equity"], []
    for style in ("american", "european"):
        loop, count = peers.quantlib_loop(*pricing.sample(run, style), style == "american", 100)
        options = (plan.catalogue.trait("name") == style).sum()
        parts.append((loop, options * len(plan.scenarios) / count))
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
    yield Result("The whole run, against a QuantLib loop", theirs / wall, at_least=120, note=note)
    for label, runs, workers in (
        ("one worker", one, 1),
        ("two workers, idle time included", two, 2),
    ):
        shares = [100 * (1 - run.pricing_seconds / workers / run.seconds) for run in runs]
        yield Result(f"Everything but pricing, {label}", shares, "%")
    yield Result(
        "Two workers against one",
        alone / wall,
        at_least=1.8,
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

    lines = [
        line
        for run in one + two
        for line in run.errors.splitlines()
        if not line.startswith("note:")
    ]
    yield Result("Warnings, ours or Dask's", [len(lines)], "", at_most=0, note=" ".join(lines[:1]))

    def command(*words):
        compiled = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}  # as any installed package is
        return lambda: subprocess.run(words, check=True, capture_output=True, env=compiled)

    ours, imports = side_by_side(
        command(COMMAND, "--help"), command(sys.executable, "-c", "import dask.distributed, xarray")
    )
    yield Result(
        "`riskcube --help`, against importing Dask and xarray",
        ours / imports,
        at_most=1 / 3,
        note=f"{np.median(ours):.2f} s",
    )
    with TemporaryDirectory(dir=WORK) as scratch:
        tiny = Tiny(Path(scratch), None)
        tiny.option("C")
        for name in ("S", "C"):
            tiny.hold(name, 10)
        job = ["run", tiny.write(), "--date", TODAY, "--out", tiny.out(), "--overwrite"]
        ours, imports = side_by_side(
            command(COMMAND, *job),
            command(sys.executable, "-c", "import pandas, xarray, numba, zarr, distributed"),
        )
    yield Result(
        "A run of two positions, against importing its libraries",
        ours / imports,
        at_most=2,
        note=f"{np.median(ours):.2f} s",
    )
    yield small_demo()


def command_of(root, *words):
    """A function that runs a command with the packages in `root`."""
    words = [sys.executable, "-c", "from tasks.cli import main; main()", *words]
    environment = os.environ | {"PYTHONPATH": str(root), "PYTHONDONTWRITEBYTECODE": ""}
    return lambda: subprocess.run(words, check=True, capture_output=True, cwd=root, env=environment)


def measure_release():
    name, folder = f"The whole run, against that of {peers.SECOND_RELEASE}", workload()
    if not (released := peers.released_source(peers.SECOND_RELEASE)):
        yield f"| {name} | | | | git does not have that commit here |"
        return
    model = folder / "released.toml"  # without a default that the release does not know
    model.write_text(
        re.sub(r"(?m)^roll_off = true.*", "", (folder / "input/model.toml").read_text())
    )
    job = ["run", folder / "input", "--date", str(DATE), "--store", folder / "store"]
    job += ["--model", model, "--workers", "2"]
    times = np.empty((1 + ROUNDS, 2))
    for number in range(1 + ROUNDS):  # the first compiles the kernels
        for side, root in list(enumerate((ROOT, released)))[:: -1 if number % 2 else 1]:
            shutil.rmtree(folder / "compared", ignore_errors=True)
            os.sync()
            times[number, side] = seconds(command_of(root, *job, "--out", folder / "compared"))
    ours, theirs = times[1:].T
    note = f"{np.median(ours):.1f} s against {np.median(theirs):.1f} s"
    yield Result(name, ours / theirs, at_most=1.04, note=note)


def small_demo():
    name = f"The small demo, against that of {peers.RELEASED}"
    with TemporaryDirectory(dir=WORK) as scratch:
        if not (released := peers.released_source()):
            return f"| {name} | | | | git does not have that commit here |"

        demos = (
            command_of(root, "demo", "--overwrite", "--out", Path(scratch, label))
            for label, root in (("ours", ROOT), ("theirs", released))
        )
        ours, theirs = side_by_side(*demos, rounds=ROUNDS)
    return Result(name, ours / theirs, at_most=1, note=f"{np.median(ours):.1f} s, kernels compiled")


def measure_growth():
    """On a cluster that is already up, so that the client is only the command."""
    with standing_cluster(2) as standing:
        watch_run(workload(0.1, 0.1), standing)
        full, large = (watch_run(folder, standing) for folder in (workload(), tenfold()))
    note = f"of {full.seconds:.0f} s, with imports"
    yield Result(
        "Serial time, on a cluster that is up", [serial_seconds(full)], "s", at_most=3, note=note
    )
    name = "Ten times the accounts and positions"
    note = f"{full.seconds:.0f} s to {large.seconds:.0f} s"
    yield Result(f"{name}: time", [large.seconds / full.seconds], at_most=10, note=note)
    note = f"{full.client_memory / 1e9:.2f} GB to {large.client_memory / 1e9:.2f} GB"
    yield Result(
        f"{name}: the client's memory",
        [large.client_memory / full.client_memory],
        at_most=1.5,
        note=note,
    )
    yield Result(f"{name}: all processes", [large.memory / 1e9], "GB", at_most=6)
    for label, run, targets in (("The full workload", full, {}), (name, large, {16: 60, 64: 45})):
        serial, work = serial_seconds(run), sum(task["stop"] - task["start"] for task in run.tasks)
        for cores in (16, 64):
            graphs = {task["graph"] for task in run.tasks}
            span = sum(
                graph_seconds([t for t in run.tasks if t["graph"] == g], cores) for g in graphs
            )
            yield Result(
                f"{label}: estimated efficiency on {cores} cores",
                [100 * (serial + work) / cores / (serial + span)],
                "%",
                at_least=targets.get(cores),
                note=f"{serial:.1f} s in series, and {work:.0f} s of tasks in {span:.1f} s",
            )
