"""A sweep, a stress test and a backtest of the worked book, against the arithmetic."""

from datetime import date

import pandas as pd
import pytest

import tasks
from tests.worked_book.arithmetic import backtest, day_after, stress, sweep
from tests.worked_book.arithmetic.book import read_toml
from tests.worked_book.comparing import assert_agree
from tests.worked_book.history import INPUT, TODAY

SWEEP = INPUT / "sweep.toml"
STRESS_KEYS = {
    "accounts": ["account"],
    "contributions": ["member"],
    "parents": ["parent"],
    "scenarios": ["scenario"],
    "default_fund": ["scenario"],
}


@pytest.fixture(scope="module")
def swept(worked_input, client):
    out = worked_input.parent / "sweep"
    return tasks.sweep(worked_input, date=TODAY, spec=SWEEP, out=out, client=client)


def test_a_sweep_of_stress_periods_a_grid_and_a_shock(swept, book):
    worked = sweep.sweep(book, TODAY, read_toml(SWEEP))
    assert_agree(swept.table("sweep"), worked["sweep"], ["variant", "section", "account"])
    assert_agree(swept.table("variants"), worked["variants"], ["variant"])


def test_the_call_on_the_day_after_a_shock(swept, book, worked_out):
    (shock,) = read_toml(SWEEP)["shock"]
    worked = day_after.margin_after(book, TODAY, shock, worked_out["margins"])
    assert_agree(swept.table("margin_after"), worked, ["section", "account"])


@pytest.fixture(
    scope="module", params=["", "holding_period = 8\n"], ids=["default period", "stated period"]
)
def stressed(request, worked_input, book, worked_out, client, tmp_path_factory):
    """A stress test's output, and its tables by arithmetic."""
    spec = tmp_path_factory.mktemp("worked-stress") / "stress.toml"
    spec.write_text(request.param + (INPUT / "stress.toml").read_text())
    out = spec.with_name("fund")
    output = tasks.stress(worked_input, date=TODAY, spec=spec, out=out, client=client)
    return output, stress.stress(book, TODAY, read_toml(spec), worked_out["portfolios"])


def test_each_accounts_loss_in_each_stress_scenario(stressed):
    output, worked = stressed
    losses = output.cubes().to_dataframe().reset_index()
    assert_agree(losses, worked["losses"], ["account", "scenario"])


@pytest.mark.parametrize("table", STRESS_KEYS)
def test_cover_2_the_fund_and_its_contributions(stressed, table):
    output, worked = stressed
    assert_agree(output.table(table), worked[table], STRESS_KEYS[table])


def test_where_the_two_parents_lose_in_the_shock_that_sets_the_fund(stressed, book):
    output, worked = stressed
    worst = worked["default_fund"].iloc[0]
    shocks = {shock["name"]: shock for shock in read_toml(INPUT / "stress.toml")["shock"]}
    parents = {worst["first"], worst["second"]}
    accounts = [
        name for name, row in book.accounts.items() if (row.parent or row.member) in parents
    ]
    held = pd.DataFrame(stress.holdings(book, TODAY, shocks[worst["scenario"]], accounts))
    keys = ["account", "section", "book", "group"]
    sums = (
        rows.groupby(keys, as_index=False)["loss"].sum()
        for rows in (output.table("holdings"), held)
    )
    assert_agree(*sums, keys)


def test_a_backtests_margins_and_realised_losses(worked_input, book, client, tmp_path):
    """It starts before the latest bond trade, and its losses span a dividend and two expiries."""
    days = [date(2025, 11, 12), date(2025, 11, 13), TODAY]
    out = tmp_path / "backtest"
    output = tasks.backtest(worked_input, start=days[0], end=TODAY, out=out, client=client)
    worked, keys = backtest.backtest(book, days), ["date", "section", "account"]
    assert_agree(output.table("backtest"), worked, keys)
    assert_agree(output.table("breaches"), worked.dropna(subset="excess"), keys)
