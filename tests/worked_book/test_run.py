"""A run of the worked book, a what-if on it, and a member's replica, against the arithmetic."""

from dataclasses import replace

import pandas as pd
import pytest

import tasks
from tests.worked_book.arithmetic import margins
from tests.worked_book.arithmetic.book import read_rows
from tests.worked_book.comparing import RUN_KEYS, assert_agree
from tests.worked_book.history import HERE, TODAY

each_table = pytest.mark.parametrize("table", RUN_KEYS)
EXTRA = {"trades": HERE / "whatif/positions.csv", "bond_trades": HERE / "whatif/bond_trades.csv"}


@each_table
def test_a_run(worked_run, worked_out, table):
    assert_agree(worked_run.table(table), worked_out[table], RUN_KEYS[table])


@pytest.fixture(scope="module")
def with_trades(book):
    """The tables of a rerun with the what-if's trades, for the accounts that they touch."""
    trades, bond_trades = (read_rows(path) for path in EXTRA.values())
    touched = {row.account for row in trades + bond_trades}
    larger = replace(
        book,
        positions=[row for row in book.positions + trades if row.account in touched],
        bond_trades=[row for row in book.bond_trades + bond_trades if row.account in touched],
    )
    return margins.run(larger, TODAY)


@pytest.fixture(scope="module")
def whatif(worked_run, worked_input):
    out = worked_input.parent / "whatif"
    return tasks.whatif(worked_run, **EXTRA, out=out), tasks.open_output(out)


@each_table
def test_a_what_if_is_a_rerun_with_its_trades(whatif, with_trades, table):
    assert_agree(whatif[1].table(table), with_trades[table], RUN_KEYS[table])


def test_a_what_if_gives_the_margins_before_and_after(whatif, worked_out, with_trades):
    keys = RUN_KEYS["margins"]
    after = with_trades["margins"].set_index([*keys, "currency"])
    before = worked_out["margins"].set_index([*keys, "currency"]).reindex(after.index, fill_value=0)
    before = before.where(after.notna())  # bonds have no variation margin
    sides = {"_before": before, "_after": after, "_change": after - before}
    worked = pd.concat([side.add_suffix(name) for name, side in sides.items()], axis=1)
    assert_agree(whatif[0], worked.reset_index(), keys)


@pytest.fixture(scope="module")
def replica(worked_run, worked_input):
    files = tasks.export(worked_run, out=worked_input.parent / "risk-files", csv=False)
    held = {name: worked_input / f"{name}.csv" for name in ("positions", "bond_trades", "accounts")}
    return tasks.replicate(files.location, **held, out=worked_input.parent / "replica")


@each_table
def test_a_replica_from_the_risk_files(replica, worked_out, table):
    assert_agree(replica.table(table), worked_out[table], RUN_KEYS[table])
