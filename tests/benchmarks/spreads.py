"""What the spreads of 5,000 bonds, each with a close on every day, add to the full run."""

import shutil
from dataclasses import replace

import numpy as np
import pandas as pd

import tasks
from riskcube.demo.economy import Economy
from riskcube.demo.fixed_income import fixed_income
from riskcube.demo.sizes import DATE, SIZES
from tests.benchmarks.harness import ROUNDS, WORK, Result, watch_run, workload

SIZE = replace(SIZES["full"], bonds=5000, young_bonds=False)


def with_bonds(name, since):
    """The full workload with its bond trades in these bonds, and their closes from `since`."""
    folder, source = WORK / name, workload()
    if (folder / "store/versions").exists():
        return folder
    shutil.rmtree(folder, ignore_errors=True)
    accounts = pd.read_csv(source / "input/accounts.csv")["account"].to_numpy(object)
    tables = fixed_income(Economy.simulate(SIZE, seed=1), SIZE, accounts, seed=1)
    for table in ("bonds", "bond_trades", "prices"):
        ids = tables[table]["instrument"].astype("category")
        tables[table]["instrument"] = ids.cat.rename_categories(lambda name: f"MANY-{name}")
    tables["bonds"] = pd.concat(
        [
            pd.read_csv(source / "input/bonds.csv"),
            tables["bonds"].astype({"issue_date": "str", "maturity": "str"}),
        ]
    )
    (folder / "input/prices").mkdir(parents=True)
    prices = tables.pop("prices")
    prices[prices["date"] >= since].to_parquet(folder / "input/prices/bonds.parquet", index=False)
    for table, rows in tables.items():
        rows.to_csv(folder / f"input/{table}.csv", index=False)
    for path in (source / "input").iterdir():
        if path.stem not in tables:
            (folder / "input" / ("prices" if path.stem == "prices" else "") / path.name).symlink_to(
                path
            )
    tasks.ingest(folder / "input", store=folder / "store")
    return folder


def measure():
    folders = with_bonds("bonds-today", DATE), with_bonds("bonds-history", np.datetime64("1900"))
    without, moving = np.transpose(
        [[watch_run(folder, 2).seconds for folder in folders] for _ in range(ROUNDS)]
    )
    name = f"The run with {SIZE.bonds:,} bonds' closes of {SIZE.days:,} days, against today's alone"
    note = f"{np.median(moving):.0f} s against {np.median(without):.0f} s"
    yield Result(name, moving / without, at_most=1.15, note=note)
