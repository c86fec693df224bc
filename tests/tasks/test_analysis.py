"""Sweeps, what-if, explanations and backtests, each held against plain runs."""

import tomllib

import numpy as np
import pandas as pd
import pytest

import tasks
from riskcube.demo.sizes import DATE
from tasks.jobs import backtest as backtest_job
from tests.markets import CLOSES, DAYS, TODAY, YESTERDAY, assert_same_margins, edit, problems
from tests.processes import wait_until

approx = pytest.approx
FIGURES = ["initial_margin", "fail_margin", "total_margin"]
KEYS = ["account", "section"]


def equity(run):
    return run.table("margins").query("section == 'equity'")


def sweep(tiny, spec):
    (tiny.root / "spec.toml").write_text(spec)
    return tasks.sweep(
        tiny.write(), date=TODAY, spec=tiny.root / "spec.toml", out=tiny.out(), client=tiny.client
    )


def test_each_sweep_variant_equals_a_separate_run(simulated, client, tmp_path):
    (tmp_path / "spec.toml").write_text(
        '[[stress]]\nname = "spring"\nperiods = [[2025-03-03, 2025-04-30]]\n'
        "[rolling]\nlength = 200\nstep = 150\n"
        '[grid]\ntree_steps = [20, 100]\n"ordinary.smoothing" = [0.9]\n'
        "stressed.holding_period = [3]\n"
        'stressed.measure = ["var"]\nordinary.tails = ["double"]\ntotal.decorrelation = [0.5]\n'
    )
    store = tmp_path / "store"
    tasks.ingest(simulated, store=store)
    job = {"date": DATE, "store": store, "client": client, "overwrite": True}
    output = tasks.sweep(simulated, spec=tmp_path / "spec.toml", out=tmp_path / "sweep", **job)
    table, base = output.table("sweep"), tomllib.loads((simulated / "model.toml").read_text())
    assert output.table("variants")["kind"].tolist() == [
        "base",
        "stress",
        "rolling",
        "rolling",
        "grid",
        "grid",
    ]
    for name, rows in table.groupby("variant"):
        values = {
            key: dict(value) if isinstance(value, dict) else value for key, value in base.items()
        }
        if pd.notna(rows["start"].iloc[0]):
            values["stressed"]["periods"] = [
                (rows["start"].iloc[0].date(), rows["end"].iloc[0].date())
            ]
        elif name != "base":
            values["tree_steps"] = int(name.split(",")[0].split("=")[1])
            values["ordinary"] |= {"smoothing": 0.9, "tails": "double"}
            values["stressed"] |= {"holding_period": 3, "measure": "var"}
            values["total"]["decorrelation"] = 0.5
        run = tasks.run(simulated, model=tasks.Model(**values), out=tmp_path / "run", **job)
        swept, margins = (own.set_index(KEYS).sort_index() for own in (rows, run.table("margins")))
        np.testing.assert_allclose(swept[FIGURES], margins[FIGURES], rtol=1e-10, atol=1e-6)
        np.testing.assert_allclose(
            output.cubes()["initial_margin"].sel(variant=name),
            rows.groupby("account")["initial_margin"].sum(),
        )


def test_overlapping_windows_share_their_scenarios_and_the_worst_is_found(tiny):
    tiny.hold("S", 1, account="LONG")
    tiny.hold("S", -10, account="SHORT")
    output = sweep(tiny, "[rolling]\nlength = 3\nstep = 1")
    assert (len(output.table("variants")), output.manifest["scenarios_revalued"]) == (
        1 + 13,
        10 + 15,
    )
    worst = output.table("worst").set_index("account")
    assert worst["stressed"].to_dict() == approx({"": 250, "LONG": 20, "SHORT": 250})
    assert worst.loc["LONG", "start"] <= pd.Timestamp(DAYS[8]) <= worst.loc["LONG", "end"]
    rows = output.table("sweep").query("account == 'SHORT'")
    assert rows["initial_margin_change"].tolist() == approx(
        (rows["initial_margin"] - rows["initial_margin"].iloc[0]).tolist()
    )


def test_rolling_windows_with_a_missing_return_are_left_out_with_a_warning(tiny):
    tiny.model = tiny.model.replace("lookback = 10", "lookback = 5")
    tiny.stock("LATE", CLOSES[4:])
    tiny.hold("LATE", 1)
    output = sweep(tiny, "[rolling]\nlength = 3\nstep = 1")
    assert output.table("variants")["variant"][1] == f"{DAYS[5]} to {DAYS[7]}"
    assert any("4 of 13 rolling windows were left out" in w for w in output.manifest["warnings"])
    named = f'[[stress]]\nname = "early"\nperiods = [[{DAYS[2]}, {DAYS[6]}]]\n'
    assert "LATE has no price return" in problems(
        sweep, tiny, named + "[rolling]\nlength = 3\nstep = 1"
    )


def test_a_shock_equals_a_stress_day_with_the_same_moves(tiny):
    tiny.curve("EUR", {365: [3.0] * 8 + [2.5] * 8})
    tiny.series("fx", "rate", [1.0] * 8 + [1.1] * 8, base="USD", quote="EUR")
    tiny.stock("T", [50.0] * 8 + [45.0] * 8, currency="USD")
    tiny.option("P", right="put", style="american", vol=[20] * 8 + [30] * 8)
    tiny.instrument(
        "D",
        "dividend_future",
        [5 / 0.8 * 0.96] * 8 + [5.0] * 8,
        underlying="S",
        expiry="2024-12-20",
    )
    for name, net_long in (("T", 3), ("P", -2)):
        tiny.hold(name, net_long)
    tiny.hold("D", 10, account="B")
    tiny.model = tiny.model.replace(f"[[{DAYS[-10]}, {TODAY}]]", f"[[{DAYS[8]}, {DAYS[8]}]]")
    shock = '[[shock]]\nname = "x"\nprices_pct = { "*" = -20, T = -10 }\n'
    shock += "vols_pct = 50\nrates_bp = -50\nfx_pct = { USD = 10 }"
    table = sweep(tiny, shock).table("sweep").set_index(["variant", "account"])
    assert table.loc[("x", "A"), ["stressed", *FIGURES]].tolist() == approx(
        table.loc[("base", "A"), ["stressed", *FIGURES]].tolist()
    )
    assert table.loc[("x", "B"), "stressed"] == approx(10)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("", "lists no variants"),
        ("[rolling]\nlenght = 3\nstep = 1", "did you mean rolling.length?"),
        ("[rolling]\nlength = 99\nstep = 1", "there are 15 business days"),
        ("[grid]\nordinary.confidense = [0.9]", "did you mean ordinary.confidence?"),
        ("[grid]\nordinary.confidence = [2]", "must be less than 1"),
        ('[[shock]]\nname = "base"', "two variants are named 'base'"),
        (
            '[[shock]]\nname = "x"\nprices_pct = { TYPO = -5 }',
            "names 'TYPO', which no position depends on",
        ),
    ],
)
def test_bad_specs(tiny, spec, message):
    tiny.hold("S", 1)
    assert message in problems(sweep, tiny, spec)


@pytest.mark.parametrize("unheld", [False, True])
def test_what_if_equals_a_rerun(editable, client, tmp_path, unheld):
    rows = pd.read_csv(editable / "positions.csv")
    new = (
        rows["instrument"].str.contains("ENERGY-0006|BOND|INDEX-0004")
        if unheld
        else rows.index % 9 == 0
    )
    extra = pd.concat(
        [
            rows[new],
            rows[new].head(9).assign(account="NEW"),
            rows.head(12).assign(long=rows["short"], short=rows["long"]),
        ]
    )
    rows[~new].to_csv(editable / "positions.csv", index=False)
    extra.to_csv(tmp_path / "trades.csv", index=False)
    before = tasks.run(editable, date=DATE, out=tmp_path / "before", client=client)
    pd.concat([rows[~new], extra]).to_csv(editable / "positions.csv", index=False)
    rerun = tasks.run(editable, date=DATE, out=tmp_path / "rerun", client=client)
    editable.rename(tmp_path / "gone")

    answer = tasks.whatif(before, trades=tmp_path / "trades.csv", out=tmp_path / "whatif")
    for name in ("margins", "portfolios", "positions", "bond_trades"):
        expected = rerun.table(name)
        expected = expected[expected["account"].isin(extra["account"])].reset_index(drop=True)
        pd.testing.assert_frame_equal(
            tasks.open_output(tmp_path / "whatif").table(name), expected, rtol=1e-9, atol=1e-6
        )
    old = equity(before).set_index("account")["total_margin"]
    mine = answer.query("section == 'equity'").set_index("account")
    assert mine["total_margin_before"].to_dict() == old.reindex(mine.index, fill_value=0).to_dict()
    pd.testing.assert_frame_equal(tasks.whatif(before, trades=extra), answer)


def test_what_if_refuses_what_a_run_would(tiny):
    tiny.stock("BARE", [100])
    tiny.hold("S", 1)
    run, trade = tiny.run(), {"account": "A", "long": 1, "short": 0, "trade_price": 1}
    for change, message in (
        ({"instrument": "NOPE"}, "unknown instrument 'NOPE'"),
        ({"instrument": "BARE"}, "BARE has no price return"),
        ({"instrument": "S", "trade_date": "2024-06-24"}, "is after the run's date"),
    ):
        assert message in problems(tasks.whatif, run, trades=pd.DataFrame([trade | change]))


@pytest.mark.parametrize(
    "settings", [{}, {"measure": "var"}, {"tails": "double", "tail_decay": 0.7}]
)
def test_contributions_and_tail_scenarios_sum_to_the_measures(
    simulated, client, tmp_path, settings
):
    values = tomllib.loads((simulated / "model.toml").read_text())
    values["ordinary"] |= settings
    run = tasks.run(
        simulated, date=DATE, model=tasks.Model(**values), out=tmp_path / "run", client=client
    )
    for account in ("A0001", "A0004"):
        tables = tasks.explain(run, account=account, out=tmp_path / account)
        keys, measures = ["section", "book", "portfolio"], ["ordinary", "stressed"]
        portfolios = tables["portfolios"].set_index(keys).sort_index()
        tail = (
            tables["tail"]
            .eval("share = loss * weight")
            .pivot_table("share", keys, "measure", "sum")
        )
        for parts in (tables["contributions"], tables["groups"], tail):
            np.testing.assert_allclose(
                parts.groupby(keys)[measures].sum(), portfolios[measures], atol=1e-6
            )
        alone = tables["groups"].groupby(keys)["stressed_alone"].sum()
        np.testing.assert_allclose(
            0.2 * (alone - portfolios["stressed"]), portfolios["stressed_decorrelation"], atol=1e-6
        )


def test_explain_names_the_worst_date_what_binds_and_only_its_own_substitutions(tiny):
    tiny.stock("X", CLOSES[-6:], benchmark="S")
    tiny.hold("S", 1)
    tiny.hold("X", 1, account="B")
    run = tiny.run()
    tables = tasks.explain(run, account="A")
    assert tables["tail"]["date"].astype(str).tolist() == [DAYS[8]] * 2
    assert tables["portfolios"]["binds"].item() == "ordinary"  # the fall is scaled up
    assert tables["substitutions"].empty
    assert tasks.explain(run, account="B")["substitutions"]["source"].tolist() == ["benchmark S"]
    assert "has no account 'Z'" in problems(tasks.explain, run, account="Z")
    tiny.model = tiny.model.replace("lookback = 10", "lookback = 3")  # three calm days
    assert tasks.explain(tiny.run(), account="A")["portfolios"]["binds"].item() == "stressed"


@pytest.mark.parametrize(
    "causes", [["positions"], ["market"], ["model"], ["positions", "market", "model"]]
)
def test_a_change_is_put_down_to_its_causes(tiny, causes):
    tiny.model = tiny.model.replace(TODAY, DAYS[12])
    tiny.rows["prices"][-1]["close"] = 91
    tiny.instrument("F", "future", [100] * 3, underlying="S", expiry=YESTERDAY, settlement="cash")
    tiny.hold("S", 10)
    if "positions" in causes:
        tiny.hold("F", 5)
    old = tiny.run(YESTERDAY)
    tiny.rows["positions"] = tiny.rows["positions"][:1]
    if "positions" in causes:
        tiny.hold("S", 7)
    if "model" in causes:
        tiny.model = tiny.model.replace("lookback = 10", "lookback = 11\nsmoothing = 0.7")
    new = tiny.run(TODAY if "market" in causes else YESTERDAY)
    change = tasks.explain(new, account="A", against=old)["change"].set_index("step")[
        "total_margin"
    ]
    steps = change[["positions", "market", "model"]]
    assert steps.sum() == approx(
        equity(new)["total_margin"].item() - equity(old)["total_margin"].item()
    )
    assert steps[steps.abs() > 1e-9].index.tolist() == causes


@pytest.fixture
def backtest(tiny):
    tiny.model = tiny.model.replace("lookback = 10", "lookback = 3").replace(DAYS[-10], DAYS[8])
    tiny.hold("S", 10)

    def run(out=None, **options):
        return tasks.backtest(
            tiny.write(),
            start=DAYS[6],
            end=TODAY,
            out=out or tiny.out(),
            client=tiny.client,
            **options,
        )

    return run


def test_a_backtest_by_hand(tiny, backtest):
    output = backtest()
    days = output.table("backtest").set_index(output.table("backtest")["date"].astype(str))
    assert days["realised_loss"].tolist() == approx(
        [0, 200, 0, 0, -200, 0, 0, 0, 0, np.nan], nan_ok=True
    )
    assert (
        days.loc[DAYS[7], "initial_margin"] == 0
    )  # neither the fall nor its stress period had come
    for day in (DAYS[8], DAYS[13]):
        assert days.loc[day, "initial_margin"] == equity(tiny.run(day))["initial_margin"].item()
    summary = output.table("summary").iloc[0]
    assert summary[["days", "breaches", "coverage_pct", "largest_excess"]].tolist() == approx(
        [9, 1, 800 / 9, 200]
    )
    assert summary["kupiec_statistic"] == approx(
        2 * (np.log(1 / 9 / 0.1) + 8 * np.log(8 / 9 / 0.9))
    )


def test_altering_later_data_leaves_earlier_margins_alone(tiny, backtest):
    before = backtest().table("backtest")["initial_margin"]
    tiny.rows["prices"][12]["close"] = 60
    after = backtest().table("backtest")["initial_margin"]
    assert (before == after).tolist() == [True] * 6 + [False] * 4


def test_dated_positions_and_a_derivatives_own_closes(tiny, backtest):
    tiny.instrument("F", "future", [100.0] * 13 + [97.0] * 3, underlying="S", expiry="2025-06-20")
    rows = [(DAYS[0], "S", 1), (DAYS[10], "F", 2)]
    dated = pd.DataFrame(rows, columns=["date", "instrument", "long"]).assign(account="A", short=0)
    dated.to_csv(tiny.root / "dated.csv", index=False)
    losses = backtest(positions=tiny.root / "dated.csv").table("backtest")["realised_loss"]
    assert losses.tolist()[:-1] == approx([0, 20, 0, 0, 0, 0, 6, 0, 0])


def test_an_interrupted_backtest_resumes(tiny, backtest, monkeypatch):
    margin_day, margined = backtest_job.margin_past_day, []

    def watched(market, book, day, *more):
        if len(margined) >= limit:
            raise tasks.StorageError("the disk went away")
        margined.append(day)
        return margin_day(market, book, day, *more)

    monkeypatch.setattr(backtest_job, "margin_past_day", watched)
    limit = 4
    with pytest.raises(tasks.StorageError):
        backtest(tiny.root / "resumed")
    [worker] = tiny.client.cluster.workers.values()  # the failed job's last tasks must fail too
    wait_until(lambda: not (any(tiny.client.processing().values()) or worker.state.executing))
    limit = 99
    resumed = backtest(tiny.root / "resumed")
    assert len(margined) == len(set(margined)) == 10
    assert_same_margins(resumed, backtest(), ["backtest", "summary"])


def test_a_backtest_day_equals_a_run_with_every_product(editable, client, tmp_path):
    output = tasks.backtest(
        editable, start=DATE - 1, end=DATE, out=tmp_path / "backtest", client=client
    )
    edit(editable / "positions.csv", lambda rows: rows.assign(trade_date=None))
    run = tasks.run(editable, date=DATE, out=tmp_path / "run", client=client)
    days = output.table("backtest")
    tested, margins = (
        rows.set_index(KEYS)["initial_margin"].to_dict()
        for rows in (days[days["date"] == days["date"].max()], run.table("margins"))
    )
    assert tested == margins


def test_the_worst_window_counts_the_fail_book(tiny):
    tiny.model = tiny.model.replace("lookback = 10", "lookback = 3").replace(
        "window = 3", "window = 2"
    )
    tiny.hold("S", 1)
    tiny.hold("S", -10, fail=True)
    assert sweep(tiny, "[rolling]\nlength = 3\nstep = 1").table("worst")[
        "total_margin"
    ].tolist() == approx([62.5] * 2)


def test_what_if_and_backtests_refuse_a_misspelt_benchmark(tiny, backtest):
    tiny.stock("N", CLOSES, benchmark="SS")
    trade = pd.DataFrame(
        [{"account": "A", "instrument": "N", "long": 1, "short": 0, "trade_price": 100}]
    )
    assert "unknown benchmark 'SS'" in problems(tasks.whatif, tiny.run(), trades=trade)
    tiny.hold("N", 1)
    assert "unknown benchmark 'SS'" in problems(backtest)


def test_a_split_is_no_realised_loss_and_closes_need_no_later_quotes(tiny, backtest):
    tiny.rows["positions"], halved = [], [100.0] * 12 + [50.0] * 4
    tiny.stock("X", halved)
    tiny.add("splits", instrument="X", ex_date=DAYS[12], ratio=2)
    tiny.instrument("F", "future", halved, underlying="X", expiry="2025-06-20")
    tiny.instrument(
        "C",
        "option",
        [5.0] * 15 + [7.0],
        underlying="S",
        expiry=TODAY,
        strike=100,
        right="call",
        style="european",
    )
    tiny.quotes("C", [20] * 16, expiry=TODAY)
    tiny.hold("F", 1)
    tiny.hold("C", -1)
    assert backtest().table("backtest")["realised_loss"].tolist()[:-1] == approx([0] * 8 + [2])
