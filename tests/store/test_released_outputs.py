"""Everything that a release stored goes through every command that takes it.

Each fixture was written once, by the release of its format, and never is again.
"""

import inspect
import os
import re
import shutil
import signal
import zipfile
from pathlib import Path

import httpx
import numpy as np
import pandas as pd
import pytest

import tasks
from riskcube.analysis.stress.lookback import check_spec
from riskcube.analysis.stress.spec import StressSpec
from riskcube.findings import Findings
from riskcube.store.history import open_version
from riskcube.store.segments import forget_segments
from tasks.cli.app import app
from tests.markets import TODAY, YESTERDAY, assert_same_margins
from tests.processes import free_port, wait_until
from tests.server.members import Site, assert_margins
from tests.store.helpers import publish
from tests.support import ROOT

FIXTURES = sorted((ROOT / "tests/fixtures").glob("*.zip"))
REPORTED = ("run", "sweep", "stress", "backtest", "compare", "mars")


def holding(*folders):
    """The fixtures that have each of these folders."""
    found = []
    for fixture in FIXTURES:
        with zipfile.ZipFile(fixture) as archive:
            if set(folders) <= {name.split("/")[0] for name in archive.namelist()}:
                found.append(fixture)
    assert found
    return pytest.mark.parametrize("unpacked", found, ids=lambda path: path.stem, indirect=True)


@pytest.fixture
def unpacked(request, tmp_path, monkeypatch):
    with zipfile.ZipFile(request.param) as archive:
        archive.extractall(tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def riskcube(command):
    def succeed(line):
        assert command(*line.split()) == 0, line

    return succeed


def outputs_in(folder):
    return {
        path.parent.name: tasks.open_output(path.parent) for path in folder.glob("*/manifest.json")
    }


def test_the_tests_below_name_every_command_that_takes_a_stored_folder(command):
    takes = {"run", "store", "location", "earlier", "overwrite", "data"}
    wanted = {
        own.callback.__name__.replace("_", "-")
        for own in app.registered_commands
        if takes & inspect.signature(own.callback).parameters.keys()
    }
    source = Path(__file__).read_text()
    tried = set(re.findall(r'"([\w-]+)[ "]', source.rpartition('{"demo"}')[2]))
    assert wanted - tried == {"demo"}  # which makes its own input


def test_the_second_release_left_one_of_each_kind(tmp_path):
    with zipfile.ZipFile(ROOT / "tests/fixtures/format-2-outputs.zip") as archive:
        archive.extractall(tmp_path)
    manifests = [output.manifest for output in outputs_in(tmp_path).values()]
    assert {manifest["versions"]["riskcube"] for manifest in manifests} == {"0.2.0"}
    kinds = {*REPORTED, "whatif", "explain", "export", "replicate"}
    assert {manifest["kind"] for manifest in manifests} == kinds


@holding("run")
def test_every_output_verifies_and_opens_whole_and_has_its_reports(unpacked, riskcube):
    for name, output in outputs_in(unpacked).items():
        riskcube(f"verify {name}")
        files = output.manifest["outputs"]
        for table in (file.removesuffix(".parquet") for file in files if file.endswith(".parquet")):
            assert len(output.table(table).columns)
        if any(file.startswith("cubes.zarr/") for file in files):
            assert output.cubes().load().data_vars
        if output.manifest["kind"] in REPORTED:
            riskcube(f"report {name}")  # over the release's own page, where there is one
            if output.manifest["kind"] != "mars":
                member = "M01" if (unpacked / "input/borrow.csv").exists() else "M"
                riskcube(f"report {name} --member {member}")
                page = (unpacked / name / "members" / member / "report.html").read_text()
                assert f"member {member}" in page
                assert "RIVAL" not in page


@holding("run")
def test_a_run_is_explained_tried_exported_and_served(unpacked, riskcube, capsys):
    run = tasks.open_output("run")
    margins = run.table("margins").dropna(subset="initial_margin")
    held = run.table("positions").query("status == 'open' and label.isna()")
    account, instrument = held.iloc[0][["account", "instrument"]]
    own = margins[margins["account"] == account]

    riskcube(f"explain run --account {account} --against run --out why")
    assert f"{own['initial_margin'].iloc[0]:,.2f}" in capsys.readouterr().out
    why = tasks.open_output("why")
    assert why.table("change").set_index("step")["initial_margin"].tolist() == pytest.approx(
        [own["initial_margin"].sum(), 0, 0, 0, own["initial_margin"].sum()], abs=1e-6
    )
    riskcube("report run --against run --out page")

    # Buying and selling the same changes nothing.
    trade = {"account": account, "instrument": instrument, "long": 1, "short": 1, "trade_price": 9}
    pd.DataFrame([trade]).to_csv("trade.csv", index=False)
    riskcube("whatif run --trades trade.csv --out tried")
    assert_margins(tasks.open_output("tried").table("margins"), own)
    assert_margins(Site(run).answer(None, "whatif", json={"trades": [trade]})["margins"], own)

    riskcube("export run --out files")
    positions = next(unpacked.glob("run/inputs/positions*"))
    rows = pd.read_parquet(positions).query("account == @account").drop(columns=["file", "row"])
    rows.to_csv("held.csv", index=False)
    run.table("margins")[["account", "currency"]].drop_duplicates().set_axis(
        ["account", "clearing_currency"], axis=1
    ).to_csv("accounts.csv", index=False)
    riskcube("replicate files --positions held.csv --accounts accounts.csv --out mine")
    replica = tasks.open_output("mine").table("margins")
    assert_margins(replica, own[own["section"] != "fixed_income"])
    assert tasks.open_runs([run]).sizes["date"] == 1


@holding("run", "sweep")
def test_serve_takes_a_run_and_the_releases_tokens(unpacked, processes, riskcube, capsys):
    earlier = Path("tokens").read_text() if Path("tokens").exists() else ""
    riskcube("token --member M --tokens tokens")
    assert Path("tokens").read_text().startswith(earlier)
    token, port = capsys.readouterr().out.strip(), free_port()
    server = processes.start("riskcube", "serve", "run", "--port", port, "--tokens", "tokens")
    wait_until(lambda: "The simulator is at" in server.log.read_text())
    with httpx.Client(headers={"Authorization": f"Bearer {token}"}, trust_env=False) as member:
        answer = member.get(f"http://127.0.0.1:{port}/api/v1/accounts/A/explain", timeout=60)
    margins = tasks.open_output("run").table("margins")
    assert_margins(answer.json()["margins"], margins[margins["account"] == "A"])
    server.send_signal(signal.SIGTERM)
    assert server.finish()[0] == 0


@holding("store")
def test_a_store_verifies_and_takes_new_rows_and_gives_them_up(unpacked, riskcube):
    riskcube("verify store")
    versions = len(list(unpacked.glob("store/versions/*.json")))
    (unpacked / "more").mkdir()
    (unpacked / "more/prices.csv").write_text("date,instrument,close\n2024-06-24,S,101\n")
    riskcube("ingest more --store store")
    riskcube("ingest more --store store --remove")
    riskcube("verify store")
    assert len(list(unpacked.glob("store/versions/*.json"))) == versions + 2


@holding("store")
def test_a_store_is_listed_repaired_and_pruned_and_stays_whole(unpacked, riskcube):
    def closes():
        forget_segments()
        return open_version("store")[0].panel("close").values

    whole, count = closes(), len(tasks.versions("store"))
    riskcube(f"versions store --show {count}")
    assert tasks.repair("store") == {"version": count, "damaged": [], "lost": {}}
    (unpacked / "store" / open_version("store")[0].segments[0].name / "zarr.json").write_text("")
    riskcube("repair store")
    for day in (YESTERDAY, TODAY):
        publish(f"runs/{day}", 1, record={"date": day, "store": {"version": count + 2}})
    riskcube("prune . --keep-days 0 --yes")
    riskcube("verify store")
    np.testing.assert_array_equal(closes(), whole)
    assert open_version("store")[1]["format_version"] == 4  # which earlier releases refuse
    assert not list(unpacked.glob("store/segments/*_v1-*"))


@holding("run", "store")
def test_the_routine_takes_over_from_the_releases_own(unpacked, riskcube, command):
    """The next night settles against its run, and undoes any links to the store's files."""
    old = tasks.open_output("run")
    Path("runs").mkdir()
    shutil.copytree("run", f"runs/{TODAY}")
    shutil.copytree("store/segments", "linked", copy_function=os.link)
    Path("input/stress.toml").unlink(missing_ok=True)
    last = open_version("store")[0].panel("close")
    closes = {"date": "2024-06-24", "instrument": last.names, "close": last.values[-1] + 1}
    for path in [*Path("input").glob("prices*"), *Path("input").glob("option_quotes*")]:
        path.unlink()
    pd.DataFrame(closes).dropna().drop_duplicates("instrument").to_csv(
        "input/prices.csv", index=False
    )
    assert command("end-of-day", "input", ".", "--date", "2024-06-24", "--partial") in (0, 3)
    assert {path.stat().st_nlink for path in Path("store").rglob("*.json")} == {1}
    run = tasks.open_output("runs/2024-06-24")
    assert run.manifest["previous"]["created"] == old.manifest["created"]
    settled = run.table("settlements").query("source == 'close'")
    assert (settled["price"] - settled["previous_price"]).tolist() == [1] * len(settled)


@holding("data")
def test_a_data_folder_goes_on_from_where_it_was(unpacked, riskcube):
    """Its nights were settled, one was made again, and its store was repaired and pruned."""
    for path in ["data/store", *Path("data").glob("*/2*")]:
        riskcube(f"verify {path}")
    assert set(tasks.versions("data/store")["state"]) == {"pruned", "damaged", "kept"}
    run = tasks.open_output("data/runs/2024-06-27")
    trade = pd.DataFrame([{"account": "A", "instrument": "FUT", "long": 1, "short": 1}])
    assert tasks.whatif(run, trades=trade)["variation_margin_after"].item() == 10 * 100 * (97 - 95)
    assert len(run.table("replaced/1/margins"))
    riskcube(f"report {run.location} --against data/runs/2024-06-26 --member M")
    riskcube("end-of-day friday data --date 2024-06-28")
    friday = tasks.open_output("data/runs/2024-06-28")
    assert friday.table("margins")["variation_margin"].item() == 10 * 100 * (95 - 94)
    riskcube("prune data --keep-days 0 --yes")


def without_bonds(rows):
    """Their figures have been corrected since format 2: see the upgrade notes."""
    if "section" in rows:
        return rows.query("section != 'fixed_income'")
    trades = Path("input/bond_trades.csv")
    return rows[~rows["account"].isin(pd.read_csv(trades)["account"])] if trades.exists() else rows


@holding("store", "sweep")
def test_each_job_reads_the_store_and_replaces_its_output_with_the_same_figures(unpacked, command):
    """Each earlier output has the release's reports in it, which `--overwrite` must know."""
    day, source = f"--date {TODAY}", "input --store store"
    jobs = {
        "run": (f"run {source} {day}", "margins"),
        "sweep": (f"sweep {source} {day} --spec input/sweep.toml", "sweep"),
        "backtest": (f"backtest {source} --from {YESTERDAY} --to {TODAY}", "backtest"),
        "compare": (
            f"compare {source} {day} --classes input/mars_parameters.csv --partial",
            "comparison",
        ),
        "mars": ("mars compare/mars_input", "margins"),
        "whatif": ("whatif run --trades input/extra_trades.csv", "whatif"),
        "explain": ("explain run --account A", "margins"),
        "stress": (f"stress {source} {day} --spec input/stress.toml", "accounts"),
        "risk-files": ("export run", "parameters"),
        "replica": (
            "replicate risk-files --positions input/positions/M.csv --accounts input/accounts.csv",
            "margins",
        ),
    }
    assert command(*f"check {source} {day}".split()) == 0
    earlier = outputs_in(unpacked)
    for name, (line, table) in jobs.items():
        if name in earlier:
            before = earlier[name].table(table)
            status = command(*line.split(), "--out", name, "--overwrite")
            assert status == (3 if earlier[name].manifest.get("unmargined") else 0)
            after = tasks.open_output(name).table(table)[before.columns]
            if "account" in before and earlier[name].manifest["format_version"] < 3:
                before, after = map(without_bonds, (before, after))
            if name == "stress":  # an override's charge is lost in every scenario, so all tie
                tied = (before["worst_loss"] - before["initial_margin"]).abs() < 1e-6
                after["worst_scenario"] = after["worst_scenario"].mask(
                    tied, before["worst_scenario"]
                )
            pd.testing.assert_frame_equal(after, before, rtol=1e-9)
            assert not (unpacked / name / "report.html").exists()


@holding("stress")
def test_an_earlier_stress_test_counts_towards_the_fund(unpacked, riskcube):
    old = tasks.open_output("stress")
    Path("mild.toml").write_text("[[shock]]\nname = 'mild'\nprices_pct = -0.01\n")
    riskcube(
        f"stress input --date {old.manifest['date']} --spec mild.toml --earlier stress --out fund"
    )
    fund = tasks.open_output("fund").table("default_fund").iloc[0]
    assert (fund["earlier"], fund["cover_2"]) == (True, old.table("scenarios")["cover_2"][0])
    found, spec = Findings(), StressSpec.model_validate(old.manifest["spec"])
    check_spec(old.manifest["date"], old.manifest["spec"], spec, found)
    assert not found.flags


@holding("replica")
def test_earlier_risk_files_replicate(unpacked, riskcube):
    given = "--positions input/positions/M.csv --accounts input/accounts.csv"
    riskcube(f"replicate risk-files {given} --out again")
    again, earlier = tasks.open_output("again"), tasks.open_output("replica")
    assert_same_margins(again, earlier, ["margins"])
    then = earlier.table("portfolios")  # later columns follow its own
    pd.testing.assert_frame_equal(
        again.table("portfolios").iloc[:, : then.shape[1]], then, rtol=1e-10
    )


@holding("replica")
def test_an_earlier_run_tells_a_member_of_market_files_and_its_own_alone(unpacked, riskcube):
    """In format 2, its flags do not say which file they came from."""
    riskcube("report run --member M")
    riskcube("export run --out files")
    house, own, public = (
        " ".join(pd.read_csv(f"{folder}/checks.csv")["detail"])
        for folder in ("run", "run/members/M", "files")
    )
    assert [
        [words in checks for checks in (house, own, public)]
        for words in ("YOUNG is in USD in prices.csv", "positions/M.csv", "RIVAL", "left out")
    ] == [[True, True, True], [True, True, False], [True, False, False], [True, False, False]]
    riskcube("report stress --member M")
    shown = pd.read_csv("stress/members/M/checks.csv")["check"].tolist()
    if "history" in tasks.open_output("stress").manifest:  # it keeps its input
        assert {"far_trade_price", "short_rows", "stale_close"} <= set(shown)
    else:
        assert shown == ["far_trade_price"]
