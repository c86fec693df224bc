"""The main job, through the installed command where that is the point."""

import json
import os
import pty
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import tasks
from riskcube.demo.sizes import DATE
from riskcube.margin import pnl
from riskcube.store.folder import Folder
from tasks.graph import blocks
from tasks.sizing import SMALL_INPUT
from tests.markets import CLOSES, DAYS, TODAY, assert_same_margins, problems
from tests.support import COMMAND, SHARED, needs_shared, riskcube


@needs_shared
@pytest.mark.parametrize("name", ["every_product", "paris", "spx", "bonds", "energy"])
def test_the_shared_cases(name, client, tmp_path):
    """Those on real data, crashes and all, draw no warning."""
    case = SHARED / "cases" / name
    date, strict = (case / "date").read_text().strip(), name != "every_product"
    run = tasks.run(case / "input", date=date, out=tmp_path / "run", client=client, strict=strict)
    standard = run.table("portfolios").query("book == 'standard'")
    sums = standard.groupby(["account", "section"], as_index=False).sum(numeric_only=True)
    latest = {path.name: path for path in sorted(case.glob("expected*/*.csv"))}
    for path in latest.values():
        expected = pd.read_csv(path)
        keys = list(expected.select_dtypes("str"))
        expected = expected.set_index(keys).sort_index()
        found = sums if path.stem == "initial_margins" else run.table(path.stem)
        found = found.set_index(keys).sort_index()[expected.columns]
        assert found.index.equals(expected.index)
        assert ((found - expected).abs() <= np.maximum(0.02, 1e-6 * expected.abs())).all(axis=None)


def test_the_simulated_market_has_every_product_and_section(simulated_run):
    assert set(simulated_run.table("margins")["section"]) == {"equity", "commodity", "fixed_income"}
    treatments = set(simulated_run.cubes()["treatment"].to_numpy())
    assert treatments >= {
        "cash",
        "right",
        "delivery",
        "settling",
        "future",
        "total_return_future",
        "dividend_future",
        "european",
        "american",
    }
    assert set(simulated_run.table("bond_trades")["category"]) == {"cash", "repo", "forward_repo"}


def test_any_cut_into_pieces_blocks_and_spans_gives_the_same_margins(
    simulated, simulated_store, simulated_run, client, tmp_path, monkeypatch
):
    monkeypatch.setattr("tasks.graph.reading.PIECE_BYTES", 8000)
    monkeypatch.setattr(blocks, "TRADES_PER_BLOCK", 100)
    monkeypatch.setattr(pnl, "PRICES_AT_ONCE", 0)
    monkeypatch.setattr(pnl, "FEWEST_CONTRACTS", 2)
    run = tasks.run(
        simulated, date=DATE, out=tmp_path / "run", client=client, store=simulated_store
    )
    assert len([name for name in run.manifest["outputs"] if "inputs/positions/" in name]) > 1
    assert_same_margins(
        run, simulated_run, ["margins", "portfolios", "positions", "bond_trades", "checks"]
    )
    for name in ("scenario_price", "portfolio_pnl"):
        np.testing.assert_allclose(run.cubes()[name], simulated_run.cubes()[name], atol=1e-6)
    csv = pd.read_csv(tmp_path / "run/positions.csv")
    assert csv["net"].tolist() == run.table("positions")["net"].tolist()


def test_many_portfolios_fill_their_chunks_across_blocks(tiny, monkeypatch):
    monkeypatch.setattr(blocks, "TRADES_PER_BLOCK", 100)
    for number in range(1, 301):
        tiny.hold("S", number, account=f"A{number:03}")
    run, losses = tiny.run(), pytest.approx(20 * np.arange(1, 301))
    assert run.table("portfolios")["stressed"].tolist() == losses
    assert -run.cubes()["portfolio_pnl"][0, :, -10:].min("scenario", skipna=False).values == losses


def test_all_problems_come_at_once_with_file_row_and_column(tiny):
    tiny.hold("NOPE", 1)
    tiny.hold("S", 1, trade_price=None)
    tiny.hold("S", 1, short="inf")
    tiny.add("prices", date=TODAY, instrument="S", close=101)
    tiny.instrument("O", "option", underlying="GONE", expiry=TODAY, right="call")
    tiny.model = tiny.model.replace("lookback = 10", "lookback = 40")
    done = riskcube(
        "run", tiny.write(), "--date", TODAY, "--out", tiny.root / "run", "--workers", 1
    )
    assert (done.returncode, done.stdout) == (2, "")
    for expected in (
        "7 problems",
        "positions.csv, row 2, column instrument: unknown instrument 'NOPE'",
        "positions.csv, row 3, column trade_price: is empty",
        "positions.csv, row 4, column short: 'inf' is not a finite number",
        "prices.csv, row 18, column close: conflicts with prices.csv, row 17",
        "instruments.csv, row 3, column strike: is empty",
        "instruments.csv, row 3, column underlying: unknown instrument 'GONE'",
        "44 business days are needed",
    ):
        assert expected in done.stderr
    assert "Traceback" not in done.stderr
    assert [path.name for path in tiny.root.iterdir()] == ["input"]


def test_the_first_50_problems_are_listed_and_all_are_counted(tiny):
    for number in range(80):
        tiny.hold(f"NOPE{number}", 1)
    done = riskcube("--log-format", "json", "check", tiny.write(), "--date", TODAY)
    entry = json.loads(done.stderr)
    assert entry["message"].startswith("80 problems in the input (the first 50)")
    assert (done.returncode, len(entry["problems"]), entry["problems"][0]["row"]) == (2, 50, 2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("tree_step = 5", "tree_step: unknown key; did you mean tree_steps?"),
        ("lookback = 5", "did you mean ordinary.lookback?"),
        ("tree_steps = 100000", "tree_steps: must be less than or equal to 5000"),
        ("[ordinary]\nconfidence = 99.5", "ordinary.confidence: must be less than 1, not 99.5"),
        ("[ordinary]\nsmoothing = nan", "ordinary.smoothing"),
        ("[stressed]\nperiods = [[2024-06-20, 2024-06-10]]", "starts on 2024-06-20, after it ends"),
        ("[stressed]\nperiods = [[2024-06-15, 2024-06-16]]", "holds no business day"),
        (
            "[stressed]\nperiods = [[2020-01-01, 2024-06-16]]",
            "2 business days are needed before it and there are 0",
        ),
        ("", "stressed.periods has no default"),
        ("tree_steps = ", "is not valid TOML"),
    ],
)
def test_bad_parameters(tiny, text, message):
    tiny.hold("S", 1)
    tiny.model = text
    assert message in tiny.refusal()


def future(tiny, **terms):
    tiny.instrument(
        "X",
        "future",
        terms.pop("closes", [100, 100]),
        **{"underlying": "S", "expiry": "2025-06-20"} | terms,
    )


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (
            lambda t: t.stock("X", [*CLOSES[:9], 0, *CLOSES[10:]]),
            f"prices.csv, row 27, column close: the close of X on {DAYS[9]} is not above 0",
        ),
        (lambda t: t.stock("X", [100] + [None] * 9), f"prices has no close for X on {TODAY}"),
        (lambda t: t.stock("X", [100]), "X has no price return on"),
        (
            lambda t: t.stock("X", CLOSES, benchmark="TYPO"),
            "column benchmark: unknown benchmark 'TYPO'",
        ),
        (lambda t: t.stock("X", CLOSES, currency="USD"), "no USD/EUR rate"),
        (lambda t: future(t, closes=[100]), f"prices has no close for X on {DAYS[-2]}"),
        (lambda t: future(t, expiry=DAYS[3], settlement="cash"), f"X expired on {DAYS[3]}"),
        (lambda t: future(t, expiry=TODAY), "column settlement: is empty"),
        (
            lambda t: future(t, expiry=DAYS[3], settlement="physical"),
            "column delivery_price: is empty",
        ),
        (lambda t: (future(t), t.rows.pop("rates")), "X needs the EUR curve"),
        (lambda t: (future(t), t.curve("EUR", {30: [1.0] * 3})), "no EUR curve on"),
        (lambda t: t.option("X", style=None), "column style: is empty"),
        (lambda t: t.option("X", close=-1), "is negative"),
        (lambda t: t.option("X", vol=None, expiry=DAYS[3]), "X expired on"),
        (lambda t: t.rows.pop("instruments"), "instruments: the table is missing"),
        (lambda t: (t.stock("X", CLOSES), t.rows.pop("prices")), "prices: the table is missing"),
        (
            lambda t: (t.stock("X", CLOSES), t.add("holidays", date=TODAY)),
            f"{TODAY} is not a business day",
        ),
    ],
)
def test_missing_data_stops_both_run_and_check(tiny, spoil, message):
    spoil(tiny)
    tiny.hold("X", 1)
    assert message in tiny.refusal()
    assert message in problems(tasks.check, tiny.write(), date=TODAY)
    assert [path.name for path in tiny.root.iterdir()] == ["input"]


def test_an_absurd_volatility_is_an_error_and_not_a_price(tiny):
    tiny.option("X", style="american", vol=998, expiry="2124-06-21")
    tiny.hold("X", -1)
    assert "X has no finite price" in tiny.refusal()


def test_check_counts_what_would_be_margined(simulated):
    found = tasks.check(simulated, date=DATE)
    assert (found["accounts"], found["positions"], found["scenarios"]) == (8, 300, 180)


def test_users_text_stays_text_in_csv_files_and_on_a_terminal(tiny):
    names = ["=1+1", "-A", "@x", "007", "NA", 'a,"b"', "\x1b[2J<script>"]
    for name in names:
        tiny.hold("S", 1, account=name, trade_price=90)
    run = tiny.run()
    assert run.table("margins")["account"].tolist() == sorted(names)
    written = pd.read_csv(f"{run.location}/margins.csv", dtype=str, keep_default_na=False)
    assert set(written["account"]) == {"'=1+1", "'-A", "'@x", *names[3:]}
    assert set(written["mtm_margin"]) == {"-10.00"}
    done = riskcube("explain", run.location, "--account", names[-1])
    assert "Margins of \\x1b[2J<script>" in done.stdout
    assert "\x1b" not in done.stdout + done.stderr


def test_a_terminal_gets_a_progress_bar(tiny):
    tiny.hold("S", 1)
    ours, theirs = pty.openpty()
    words = [COMMAND, "run", tiny.write(), "--date", TODAY, "--out", tiny.out(), "--workers", "1"]
    subprocess.run(
        words,
        stdout=subprocess.DEVNULL,
        stderr=theirs,
        check=True,
        env=os.environ | {"TERM": "xterm"},
    )
    shown = os.read(ours, 2**16)
    for descriptor in (ours, theirs):
        os.close(descriptor)
    assert b"Margining" in shown


@pytest.mark.parametrize(
    "words",
    [
        ["run", "nowhere", "--date", "2024-13-01", "--out", "x", "--workers", "1"],
        ["run", ".", "--date", TODAY, "--out", "x", "--workers", "1", "--scheduler", "127.0.0.1:1"],
        ["check", "nowhere", "--date", TODAY],
        ["check", ".", "--date", TODAY, "--dates", "dym"],
        ["explain", ".", "--account", "A"],
        ["scheduler", "--host", "0.0.0.0"],
        ["run"],
    ],
)
def test_bad_usage_has_status_2_and_leaves_nothing(words, tmp_path):
    done = riskcube(*words, cwd=tmp_path)
    assert (done.returncode, done.stdout, list(tmp_path.iterdir())) == (2, "", [])
    assert "Traceback" not in done.stderr


def test_help_imports_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", COMMAND, "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert not imported & {"numpy", "pandas", "dask", "numba", "pydantic"}


def test_implausible_input_draws_warnings(tiny):
    tiny.series("fx", "rate", [1.1] * 15 + [110], base="EUR", quote="USD")
    tiny.add("accounts", account="A", clearing_currency="USD")
    tiny.add("dividends", underlying="SS", ex_date=TODAY, amount=1)
    tiny.option("SIZED", multiplier=100)
    tiny.option("BARE")
    tiny.hold("S", 1, trade_price=0)
    said = " ".join(tasks.check(tiny.write(), date=TODAY)["warnings"])
    for expected in (
        f"EUR/USD moves by over 15% in a day on {TODAY}",
        "dividends names SS,",
        "BARE have no multiplier",
        "S: a trade price is",
    ):
        assert expected in said
    tiny.hold("S", 1, trade_price=-5)
    assert "column trade_price: -5 must be 0 or more" in tiny.refusal()


@pytest.fixture
def no_cluster(monkeypatch):
    def connect(**options):
        raise ConnectionAbortedError

    monkeypatch.setattr("tasks.workers.connect", connect)
    return connect


def test_one_process_gives_the_same_bits_as_a_cluster(
    simulated, simulated_stress, tmp_path, no_cluster, assert_identical
):
    tasks.run(simulated, date=DATE, out=tmp_path / "run", workers=0)
    assert_identical()
    spec, out = simulated / "stress.toml", tmp_path / "stress"
    stressed = tasks.stress(simulated, date=DATE, spec=spec, out=out, workers=0)
    assert stressed.manifest["outputs"] == simulated_stress.manifest["outputs"]


def test_a_small_job_makes_no_temporary_store(tiny, no_cluster, monkeypatch):
    written, write = [], Folder.write

    def noting(folder, name, *parts):
        written.append((folder.is_local, f"{folder}/{name}"))
        return write(folder, name, *parts)

    monkeypatch.setattr(Folder, "write", noting)
    tiny.hold("S", 10)
    assert tasks.run(tiny.write(), date=TODAY, out=tiny.out()).table("margins").size
    segments = [(on_disk, name) for on_disk, name in written if "/segments/" in name]
    assert {on_disk for on_disk, _ in segments} == {True, False}
    assert all("/out/history/" in name for on_disk, name in segments if on_disk)


def test_ingest_warns_of_weights_as_a_run_does(tiny):
    tiny.model += "[total]\nstressed_weight = 0.025\n"
    stored = tasks.ingest(tiny.write(), store=tiny.root / "store")
    assert any("do not add up to 1" in warning for warning in stored["warnings"])


def test_only_a_small_input_or_workers_0_goes_without_a_cluster(
    tiny, command, no_cluster, monkeypatch
):
    monkeypatch.setattr("cluster.connection.connect", no_cluster)
    tiny.hold("S", 10)
    folder = tiny.write()

    def stressed(*options):
        out = tiny.out()
        assert command("run", folder, "--date", TODAY, "--out", out, *options) == 0
        return tasks.open_output(out).table("portfolios")["stressed"].item()

    assert stressed() == pytest.approx(200)
    assert tasks.run(folder, date=TODAY, out=tiny.out())
    with pytest.raises(ConnectionAbortedError):
        tasks.backtest(folder, start=TODAY, end=TODAY, out=tiny.out())
    assert tasks.backtest(folder, start=TODAY, end=TODAY, out=tiny.out(), workers=0)

    (folder / ".padding").write_bytes(bytes(SMALL_INPUT))
    with pytest.raises(ConnectionAbortedError):
        stressed()
    assert stressed("--workers", 0) == pytest.approx(200)
