"""What-if, sweeps, the store and the report, each beside the run that it builds on."""

import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

import cluster
import tasks
from riskcube.demo.sizes import DATE
from tasks.results import opened_run
from tests.benchmarks.harness import (
    ROUNDS,
    WORK,
    Result,
    seconds,
    side_by_side,
    watch_run,
    workload,
)


def measure():
    yield from what_if()
    with TemporaryDirectory(dir=WORK) as scratch:
        yield sweep(Path(scratch))
        yield ingest(Path(scratch))


def what_if():
    whole = watch_run(workload(), 2).seconds
    output = tasks.open_output(workload() / "run")
    opening = seconds(opened_run, output)
    positions = output.table("positions").query("section == 'equity' and status == 'open'")
    sizes = positions["account"].value_counts()
    for label, account in (("median", sizes.index[len(sizes) // 2]), ("largest", sizes.index[0])):
        ids = positions["instrument"].sample(26, random_state=1)
        trades = [
            pd.DataFrame(
                {"account": [account], "instrument": i, "long": 50, "short": 0, "trade_price": 10.0}
            )
            for i in ids
        ]
        times = np.array([seconds(tasks.whatif, output, trades=one) for one in trades])[1:]
        note = (
            f"{np.median(times) * 1e3:.0f} ms for {sizes[account]:,} positions; opening takes"
            f" {opening:.1f} s"
        )
        yield Result(
            f"A run, against a what-if on its {label} account",
            whole / times,
            at_least=1000,
            note=note,
        )
    taken = seconds(tasks.report, output)
    size = (workload() / "run/report.html").stat().st_size / 1e6
    yield Result("Writing the report on 2,000 accounts", [taken], "s", note=f"{size:.1f} MB")


def sweep(scratch):
    folder = workload(0.1, 0.1)
    days = np.unique(pd.read_csv(folder / "input/fx.csv")["date"])[-(250 + 99 * 10) :]
    (scratch / "spec.toml").write_text(f"[rolling]\nlength = 250\nstep = 10\nstart = {days[0]}\n")
    (scratch / "model.toml").write_text(f"[stressed]\nperiods = [[{days[0]}, {days[-1]}]]\n")
    with cluster.connect(workers=2) as client:
        job = {
            "date": DATE,
            "store": folder / "store",
            "model": scratch / "model.toml",
            "client": client,
            "overwrite": True,
        }
        swept, single = side_by_side(
            lambda: tasks.sweep(
                folder / "input", spec=scratch / "spec.toml", out=scratch / "sweep", **job
            ),
            lambda: tasks.run(folder / "input", out=scratch / "run", **job),
            rounds=ROUNDS,
        )
    assert (
        tasks.open_output(scratch / "sweep").table("variants")["kind"] == "rolling"
    ).sum() == 100
    note = f"{np.median(swept):.1f} s against {np.median(single):.1f} s, on a tenth of the workload"
    return Result(
        "100 overlapping windows, against one run over their union",
        swept / single,
        at_most=1.5,
        note=note,
    )


def ingest(scratch):
    """The next day, added to the whole history and to one that holds only its last fortnight."""
    source = workload(0.1, 0.1)
    tables = {
        name: pd.read_parquet(source / f"input/{name}.parquet")
        for name in ("prices", "option_quotes")
    }

    def part(name, since, moved=0):
        (scratch / name).mkdir()
        for table, rows in tables.items():
            own = rows[rows["date"] >= since.item()]
            own.assign(date=pd.to_datetime(own["date"]) + pd.Timedelta(days=moved)).to_parquet(
                scratch / name / f"{table}.parquet"
            )
        return scratch / name

    shutil.copytree(source / "store", scratch / "long")
    tasks.ingest(part("fortnight", DATE - 14), store=scratch / "short")
    days = [part(f"day-{ahead}", DATE, ahead) for ahead in range(3, 8)]
    long, short = np.array(
        [[seconds(tasks.ingest, day, store=scratch / s) for s in ("long", "short")] for day in days]
    ).T
    return Result(
        "Adding a day to 2,100 days, against adding it to 11",
        long / short,
        note=f"{np.median(long):.2f} s",
    )
