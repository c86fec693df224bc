"""Whether a night costs more as the store ages."""

import os
import shutil
from collections import Counter
from contextlib import contextmanager
from unittest import mock

import numpy as np
import pandas as pd

import tasks
from riskcube.store.segments import forget_segments
from tests.benchmarks.harness import ROUNDS, WORK, Result, seconds, workload
from tests.store.helpers import Objects, s3_calls

NIGHTS, TIMED = 60, (2, 60)
HISTORY = ("prices", "option_quotes", "rates", "fx")
S3 = {"AWS_ENDPOINT_URL": "http://127.0.0.1:9", "AWS_EC2_METADATA_DISABLED": "true"}
S3 |= dict.fromkeys(["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"], "none")


def daily_inputs(source, root):
    """The last days of the history, one a night, with a book of what lasts through them all. The
    first night brings all that is earlier too."""
    history = {}
    for path in source.iterdir():
        if path.stem in HISTORY:
            rows = pd.read_parquet(path) if path.suffix == ".parquet" else pd.read_csv(path)
            history[path.stem] = rows.assign(date=pd.to_datetime(rows["date"]))
    days = np.sort(history["prices"]["date"].unique())[-NIGHTS:]
    priced = set(history["prices"].query("date == @days[0]")["instrument"])
    positions = pd.read_csv(source / "positions.csv").query("status != 'exercised'")
    positions = positions[positions["instrument"].isin(priced)].assign(trade_date=str(days[0])[:10])
    positions["trade_price"] = positions["trade_price"].fillna(100)
    for number, day in enumerate(days):
        (folder := root / str(day)[:10]).mkdir(parents=True)
        for path in source.iterdir():
            if path.stem not in (*HISTORY, "positions", "bond_trades", "stress"):
                (folder / path.name).symlink_to(path)
        positions.to_csv(folder / "positions.csv", index=False)
        for table, rows in history.items():
            sent = rows["date"] == day if number else rows["date"] <= day
            rows[sent].to_parquet(folder / f"{table}.parquet", index=False)
        yield folder


def night(folder, data):
    forget_segments()  # as in a new process
    tasks.end_of_day(folder, data, date=folder.name, workers=0, partial=True)


@contextmanager
def in_a_bucket(data):
    """A copy of `data` under the real S3 client, whose requests are answered in this process."""
    files = filter(lambda path: path.is_file(), data.rglob("*"))
    objects = Objects({f"data/{path.relative_to(data)}": path.read_bytes() for path in files})
    requests = Counter()

    async def answer(send, operation, given):
        reply = await objects.answer(send, operation, given)
        requests[operation] += 1 + reply.get("KeyCount", 0) // 1000  # as S3 pages a listing
        return reply

    with mock.patch.dict("os.environ", S3), s3_calls(answer):
        yield "s3://bench/data", requests


def aged(root):
    """Each night's input, and copies of the data before those that are timed. Made once."""
    if not (root / f"before-{NIGHTS}").exists():
        shutil.rmtree(root, ignore_errors=True)
        for number, folder in enumerate(daily_inputs(workload(0.02, 0.02) / "input", root), 1):
            if number in TIMED:
                shutil.copytree(root / "data", root / f"before-{number}")
            night(folder, root / "data")
    return sorted(root.glob("2*"))


def measure():
    inputs, data = aged(root := WORK / "nights"), root / "data"

    def timed(number):
        before, day = root / f"before-{number}", inputs[number - 1]
        shutil.rmtree(data)
        shutil.copytree(before, data, copy_function=os.link)
        os.sync()
        return seconds(night, day, data)

    early, late = np.transpose([list(map(timed, TIMED)) for _ in range(ROUNDS)])
    name = "Night {1} against night {0}".format(*TIMED)
    note = f"{np.median(late):.1f} s against {np.median(early):.1f} s"
    yield Result(f"{name}, in time", late / early, at_most=1.2, note=note)

    counts, files = [], []
    for number in TIMED:
        with in_a_bucket(root / f"before-{number}") as (bucket, requests):
            night(inputs[number - 1], bucket)
            counts.append(requests.total())
            run = tasks.open_output(f"{bucket}/runs/{inputs[number - 1].name}")
            files.append(len(run.manifest["outputs"]))
    note = f"{counts[1]:,} against {counts[0]:,}; a run has {files[1]:,} files against {files[0]:,}"
    yield Result(f"{name}, in requests to S3", [counts[1] / counts[0]], at_most=1.2, note=note)
