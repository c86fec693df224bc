"""Timing, workloads and results."""

import json
import os
import shutil
import subprocess
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil

from riskcube.demo.sizes import DATE, SIZES
from riskcube.demo.writing import write_input
from tests.support import COMMAND, ROOT

WORK = Path(os.environ.get("BENCH_DIR", ROOT / ".bench"))
ROUNDS = int(os.environ.get("BENCH_ROUNDS", "3"))


@dataclass
class Result:
    name: str
    values: list
    unit: str = "x"
    at_least: float | None = None
    at_most: float | None = None
    note: str = ""

    def __str__(self):
        def shown(value):
            return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"

        median, target, met = np.median(self.values), "", ""
        if self.at_least is not None:
            target, met = f"at least {shown(self.at_least)} {self.unit}", median >= self.at_least
        if self.at_most is not None:
            target, met = f"at most {shown(self.at_most)} {self.unit}", median <= self.at_most
        low, high = min(self.values), max(self.values)
        spread = f" ({shown(low)} to {shown(high)})" if high > low else ""
        verdict = "" if not target else "yes" if met else "**no**"
        figure = f"{shown(median)} {self.unit}{spread}"
        return f"| {self.name} | {target} | {figure} | {verdict} | {self.note} |"


def seconds(function, *arguments, **keywords):
    start = time.perf_counter()
    function(*arguments, **keywords)
    return time.perf_counter() - start


def side_by_side(*functions, rounds=5):
    """Each function's times, taken in turn so that a noisy spell falls on all of them."""
    for function in functions:
        function()
    return np.array([[seconds(function) for function in functions] for _ in range(rounds)]).T


def workload(market=1.0, membership=1.0):
    """The full demo's input at some scale, with its store. Made once, and kept."""
    folder = WORK / f"market-{market:g}-membership-{membership:g}"
    if not (folder / "store/versions").exists():
        write_input(folder / "input", SIZES["full"].scaled(market, membership), seed=1)
        words = [COMMAND, "ingest", folder / "input", "--store", folder / "store"]
        subprocess.run(words, check=True, capture_output=True)
    return folder


@dataclass
class Watched:
    started: float
    seconds: float
    memory: float  # the peak of all processes' resident bytes together
    worker_memory: float  # the largest of any one child
    errors: str
    tasks: list
    pricing_seconds: float


def watch_run(folder, workers):
    """`riskcube run` from the store, from the start of its process to the end."""
    notes = WORK / "notes"
    for old in (notes, folder / "run"):
        shutil.rmtree(old, ignore_errors=True)
    notes.mkdir()
    os.sync()
    probe = {
        "DASK_DISTRIBUTED__WORKER__PRELOAD": json.dumps([str(Path(__file__).with_name("probe.py"))])
    }
    words = [COMMAND, "run", folder / "input", "--date", str(DATE), "--store", folder / "store"]
    words += ["--out", folder / "run", "--workers", str(workers)]
    with (notes / "stderr").open("w") as errors:
        started, peak, largest = time.time(), 0, 0
        environment = os.environ | probe | {"BENCH_NOTES": str(notes)}
        process = psutil.Popen(words, stdout=subprocess.DEVNULL, stderr=errors, env=environment)
        while process.poll() is None:
            with suppress(psutil.Error):
                children = [child.memory_info().rss for child in process.children(recursive=True)]
                peak, largest = (
                    max(peak, process.memory_info().rss + sum(children)),
                    max([largest, *children]),
                )
            with suppress(psutil.TimeoutExpired):
                process.wait(0.25)
        elapsed = time.time() - started
    errors = (notes / "stderr").read_text()
    assert process.returncode == 0, errors
    entries = [
        json.loads(line) for path in notes.glob("*.jsonl") for line in path.read_text().splitlines()
    ]
    tasks = [entry for entry in entries if "key" in entry]
    errors += "".join(entry.get("warning", "") for entry in entries)
    return Watched(
        started, elapsed, peak, largest, errors, tasks, sum(e.get("pricing", 0) for e in entries)
    )


def finished_run():
    folder = workload()
    if not (folder / "run/manifest.json").exists():
        watch_run(folder, 2)
    return folder / "run"
