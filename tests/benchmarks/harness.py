"""Timing, workloads and results."""

import json
import os
import re
import shutil
import socket
import subprocess
import time
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil

import cluster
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


def tenfold():
    """The full workload with each account ten times over, under ten names."""
    folder, source = WORK / "tenfold", workload()
    if not (folder / "store").exists():
        shutil.rmtree(folder, ignore_errors=True)
        (folder / "input").mkdir(parents=True)
        for path in (source / "input").iterdir():
            if path.stem not in ("positions", "accounts", "bond_trades"):
                (folder / "input" / path.name).symlink_to(path)
                continue
            header, _, rows = path.read_bytes().partition(b"\n")
            with (folder / "input" / path.name).open("wb") as copy:
                copy.write(header + b"\n")
                for number in range(10):
                    copy.write(re.sub(rb"(?m)(^|,)A(?=\d{4},)", rb"\g<1>A%d" % number, rows))
        (folder / "store").symlink_to(source / "store")
    return folder


@dataclass
class Watched:
    started: float
    seconds: float
    memory: float  # the peak of all processes' resident bytes together
    client_memory: float
    worker_memory: float  # the largest of any other process
    errors: str
    tasks: list
    pricing_seconds: float


NOTES = WORK / "notes"
PROBED = os.environ | {
    "DASK_DISTRIBUTED__WORKER__PRELOAD": json.dumps([str(Path(__file__).with_name("probe.py"))]),
    "BENCH_NOTES": str(NOTES),
}


@dataclass
class Standing:
    address: str
    processes: list


@contextmanager
def standing_cluster(workers):
    """A scheduler and workers on loopback that are already up."""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    NOTES.mkdir(parents=True, exist_ok=True)
    commands = (
        ["scheduler", "--port", str(port), "--dashboard-port", "0"],
        ["worker", f"127.0.0.1:{port}", "--workers", str(workers)],
    )
    started = [
        psutil.Popen([COMMAND, *words], env=PROBED, stderr=subprocess.DEVNULL) for words in commands
    ]
    try:
        with cluster.connect(scheduler=f"127.0.0.1:{port}") as client:
            client.wait_for_workers(workers, timeout=300)
        yield Standing(f"127.0.0.1:{port}", started)
    finally:
        for process in reversed(started):
            process.terminate()
            process.wait()


def watch(folder, workers, command, *more):
    """A command on the store, from the start of its process to the end.

    `workers` is a number of local ones, or a standing cluster.
    """
    for old in (NOTES, folder / command):
        shutil.rmtree(old, ignore_errors=True)
    NOTES.mkdir(parents=True)
    os.sync()
    standing = workers.processes if isinstance(workers, Standing) else []
    words = [COMMAND, command, folder / "input", "--date", str(DATE), "--store", folder / "store"]
    words += ["--out", folder / command, *more]
    words += ["--scheduler", workers.address] if standing else ["--workers", str(workers)]
    with (NOTES / "stderr").open("w") as errors:
        started, peaks = time.time(), np.zeros(3)
        process = psutil.Popen(words, stdout=subprocess.DEVNULL, stderr=errors, env=PROBED)
        while process.poll() is None:
            with suppress(psutil.Error):
                others = [
                    *standing,
                    *(c for p in (process, *standing) for c in p.children(recursive=True)),
                ]
                own, sizes = (
                    process.memory_info().rss,
                    [other.memory_info().rss for other in others],
                )
                peaks = np.maximum(peaks, [own + sum(sizes), own, max(sizes, default=0)])
            with suppress(psutil.TimeoutExpired):
                process.wait(0.25)
        elapsed = time.time() - started
    errors = (NOTES / "stderr").read_text()
    assert process.returncode == 0, errors
    lines = [line for path in NOTES.glob("*.jsonl") for line in path.read_text().splitlines()]
    entries = [json.loads(line) for line in lines]
    tasks = [entry for entry in entries if "key" in entry]
    errors += "".join(entry.get("warning", "") for entry in entries)
    return Watched(
        started, elapsed, *peaks, errors, tasks, sum(e.get("pricing", 0) for e in entries)
    )


def watch_run(folder, workers):
    return watch(folder, workers, "run")


def finished_run():
    folder = workload()
    if not (folder / "run/manifest.json").exists():
        watch_run(folder, 2)
    return folder / "run"
