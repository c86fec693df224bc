"""The risk files alone give the run's margins."""

import re
import shutil
from pathlib import Path

import pandas as pd
import pytest

import tasks
from tests.markets import CLOSES, DAYS, TODAY, assert_same_margins, problems
from tests.server.members import bond_trade, rival_buys_everything, trade, untidy_house
from tests.support import ROOT, SHARED, needs_shared

TABLES = ("margins", "portfolios", "positions", "bond_trades")


def replicated(files, folder, out):
    given = {name: folder / f"{name}.csv" for name in ("positions", "bond_trades", "accounts")}
    return tasks.replicate(files, out=out, **{n: p for n, p in given.items() if p.exists()})


def by_the_manual(files, positions, accounts, folder, monkeypatch):
    """The page of pandas, as it is printed."""
    shutil.copytree(files, folder / "risk-files", ignore=shutil.ignore_patterns("*.parquet"))
    shutil.copy(positions, folder / "positions.csv")
    shutil.copy(accounts, folder / "accounts.csv")
    monkeypatch.chdir(folder)
    [code] = re.findall(
        r"```python\n(.*?)```", (ROOT / "docs/risk-files.md").read_text(), re.DOTALL
    )
    exec(code, names := {})
    return names["initial_margin"]


def assert_initial_margins(found, run):
    portfolios = run.table("portfolios").query("section != 'fixed_income'")
    expected = portfolios.set_index(["section", "account", "book", "portfolio"])["initial_margin"]
    assert found.to_dict() == pytest.approx(expected.to_dict(), abs=1e-4)


def test_replicating_every_section_equals_the_run(risk_files, simulated, simulated_run, tmp_path):
    assert_same_margins(replicated(risk_files, simulated, tmp_path / "out"), simulated_run, TABLES)


def test_the_manuals_pandas_equals_the_run(
    risk_files, simulated, simulated_run, tmp_path, monkeypatch
):
    tables = (simulated / "positions.csv", simulated / "accounts.csv")
    assert_initial_margins(by_the_manual(risk_files, *tables, tmp_path, monkeypatch), simulated_run)


def test_files_from_a_run_that_held_little_margin_an_untidy_membership(tiny, command, monkeypatch):
    untidy_house(tiny)
    tiny.model = tiny.model.replace("[stressed]", 'measure = "var"\n[stressed]\ntails = "double"')
    tiny.model = tiny.model.replace("0.9\n[fixed", "0.7\ntail_decay = 0.5\n[fixed")
    tiny.stock("=SPLIT", [2 * close for close in CLOSES[:-3]] + CLOSES[-3:])
    tiny.add("splits", instrument="=SPLIT", ex_date=DAYS[-3], ratio=2)
    files, out = tiny.root / "files", tiny.root / "replica"
    assert command("export", tiny.run().location, "--out", files) == 0
    assert '"\'=SPLIT"' in (files / "equity/scenario_prices.csv").read_text()
    unpriced = tasks.open_output(files).table("unpriced")
    assert sorted(unpriced["instrument"]) == ["BARE", "CURVELESS", "UNQUOTED"]

    rival_buys_everything(tiny)
    tiny.hold("S", 5, market="XMIL", fail=True)
    run, folder = tiny.run(), tiny.root / "input"
    tables = (folder / "positions.csv", folder / "accounts.csv")
    (tiny.root / "manual").mkdir()
    assert_initial_margins(by_the_manual(files, *tables, tiny.root / "manual", monkeypatch), run)

    tiny.hold("=SPLIT", 5, trade_price=200, trade_date=DAYS[-4])
    run = tiny.run()
    given = [
        "--positions",
        tables[0],
        "--accounts",
        tables[1],
        "--bond-trades",
        folder / "bond_trades.csv",
    ]
    assert command("replicate", files, *given, "--out", out) == 0
    assert_same_margins(tasks.open_output(out), run, TABLES)
    flagged = [
        set(map(tuple, o.table("flagged_accounts").to_numpy()))
        for o in (run, tasks.open_output(out))
    ]
    assert flagged[0] <= flagged[1]

    def refusal(**tables):
        frames = {name: pd.DataFrame(rows) for name, rows in tables.items()}
        return problems(tasks.replicate, files, out=tiny.root / "never", **frames)

    assert "row 2, column instrument: the risk files have no prices for BARE" in refusal(
        positions=[trade(), trade("BARE")]
    )
    assert "NEW has no previous close" in refusal(positions=[trade("NEW")])
    assert "unknown instrument 'NOPE'" in refusal(positions=[trade("NOPE")])
    assert "no prices for CURVELESS" in refusal(
        bond_trades=[bond_trade("CURVELESS", trade="1", trade_date=TODAY)]
    )
    yen = [{"account": "A", "clearing_currency": "JPY"}]
    assert "no rate from EUR to JPY" in refusal(positions=[trade()], accounts=yen)
    assert "give --positions" in refusal()
    prices = files / "equity/scenario_prices.parquet"
    prices.write_bytes(prices.read_bytes()[::-1])
    assert "is missing or damaged" in refusal(positions=[trade()])
    assert not (tiny.root / "never").exists()
    assert "give the output of `riskcube export`" in problems(tasks.replicate, run, out=out)


def test_the_manual_names_every_file_and_column(risk_files):
    manual = set(re.findall(r"\w+", (ROOT / "docs/risk-files.md").read_text()))
    assert {path.stem for path in Path(risk_files).rglob("*.csv")} <= manual
    assert set(risk_files.table("instruments")) <= manual


@needs_shared
@pytest.mark.parametrize("name", ["bonds", "energy"])
def test_the_shared_cases_replicate(name, client, tmp_path):
    case = SHARED / "cases" / name
    date = (case / "date").read_text().strip()
    run = tasks.run(case / "input", date=date, out=tmp_path / "run", client=client)
    files = tasks.export(run, out=tmp_path / "files", csv=False)
    assert_same_margins(replicated(files, case / "input", tmp_path / "out"), run, TABLES)
