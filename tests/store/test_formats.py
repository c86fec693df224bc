"""What earlier releases stored still opens. Each fixture was written once, and never is again."""

import zipfile

import pandas as pd
import pytest
import xarray as xr

import tasks
from riskcube.demo.sizes import DATE
from tasks.results import opened_run
from tests.markets import TODAY
from tests.support import ROOT

TRADE = pd.DataFrame(
    [{"account": "A", "instrument": "S", "long": 1, "short": 0, "trade_price": 100}]
)


def unpack(name, folder):
    with zipfile.ZipFile(ROOT / "tests/fixtures" / name) as archive:
        archive.extractall(folder)
    return tasks.open_output(folder / "run")


def test_format_1_still_opens(tmp_path, client):
    old = unpack("format-1.zip", tmp_path)
    assert tasks.verify(old)
    assert tasks.verify(tmp_path / "store")
    again = tasks.run(
        tmp_path / "input",
        date=TODAY,
        out=tmp_path / "again",
        store=tmp_path / "store",
        client=client,
    )
    pd.testing.assert_frame_equal(again.table("margins"), old.table("margins"))
    xr.testing.assert_allclose(again.cubes(), old.cubes())
    assert tasks.explain(old, account="A")["portfolios"]["stressed"].item() == pytest.approx(200)
    assert tasks.whatif(old, trades=TRADE)["initial_margin_change"].item() > 0
    assert tasks.report(old)
    assert tasks.ingest(tmp_path / "input", store=tmp_path / "store")["version"] == 2


def test_format_2_still_opens(tmp_path, client):
    """A partial run of all three sections with an override, its risk files, and a stress test."""
    old, folder = unpack("format-2.zip", tmp_path), tmp_path / "input"
    assert all(tasks.verify(tmp_path / name) for name in ("run", "risk-files", "stress"))
    assert old.manifest["format_version"] == 2
    assert set(old.table("unmargined")["account"]) == {"A0099"}
    margins = old.table("margins").dropna(subset="initial_margin").reset_index(drop=True)
    assert set(margins["section"]) == {"equity", "fixed_income", "commodity"}

    again = tasks.run(folder, date=DATE, out=tmp_path / "again", client=client)
    books = {name: folder / f"{name}.csv" for name in ("positions", "bond_trades", "accounts")}
    replica = tasks.replicate(tmp_path / "risk-files", **books, out=tmp_path / "replica")
    exported = tasks.export(old, out=tmp_path / "exported")
    for output in (replica, tasks.replicate(exported, **books, out=tmp_path / "second")):
        pd.testing.assert_frame_equal(output.table("margins")[margins.columns], margins)
        assert "older_run" in set(output.table("checks")["check"])
    for section in ("equity", "commodity"):  # bonds have since gained spread risk
        xr.testing.assert_allclose(again.cubes(section), old.cubes(section))

    upgraded, fresh = (
        opened_run(run).portfolios.query("section != 'fixed_income'") for run in (old, again)
    )
    pd.testing.assert_frame_equal(upgraded, fresh[upgraded.columns], atol=1e-6)
    assert fresh["stressed_uplift"].any()

    trades = folder / "extra_trades.csv"
    then, now = (
        tasks.whatif(run, trades=trades).query("section != 'fixed_income'") for run in (old, again)
    )
    pd.testing.assert_frame_equal(then, now)
    repos = pd.read_csv(books["bond_trades"]).drop(columns="trade")
    undone = pd.concat(
        [repos, repos.assign(side=repos["side"].map({"long": "short", "short": "long"}))]
    )
    assert tasks.whatif(old, bond_trades=undone)["initial_margin_change"].abs().max() < 1e-6
    assert len(tasks.explain(old, account="A0001")["contributions"])
    assert tasks.report(old, against=again)
    assert tasks.report(tmp_path / "stress")
