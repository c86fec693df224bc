"""The checks table, --strict, overrides and --partial."""

import numpy as np
import pandas as pd
import pytest

import tasks
from tests.markets import CLOSES, DAYS, TODAY, problems

approx = pytest.approx
LIVE = [100.0 + day % 3 for day in range(len(DAYS))]


def rows(output):
    return output.table("checks").set_index(["check", "subject"])


@pytest.fixture
def two(tiny):
    """A holds S, whose worst day loses 20%, and B holds X, which the test goes on to define."""
    tiny.add("accounts", account="A", member="M")
    tiny.add("accounts", account="B", member="N")
    tiny.hold("S", 10)
    tiny.hold("X", -3, account="B")
    return tiny


def test_rows_are_ranked_by_the_margin_of_the_accounts_that_they_touch(two, command, capsys):
    two.stock("X", [*LIVE[:-1], None])
    two.instrument("F", "future", [100.0, 100.0], underlying="X", expiry="2025-06-20")
    two.hold("F", 1000, account="C")
    out = two.out()
    assert command("run", two.write(), "--date", TODAY, "--out", out) == 0
    run = tasks.open_output(out)
    margin, checks = run.table("margins").set_index("account")["initial_margin"], rows(run)
    assert checks["initial_margin"].is_monotonic_decreasing
    stale = checks.loc["stale_close", "X"]
    assert (stale["severity"], stale["accounts"], str(stale["date"])[:10]) == ("warning", 2, TODAY)
    assert stale["initial_margin"] == approx(margin["B"] + margin["C"])
    flagged = run.table("flagged_accounts").query("check == 'stale_close'")
    assert flagged["account"].tolist() == ["B", "C"]
    assert "in 10.0% of its scenarios" in checks.loc[("filled_price_returns", "X"), "detail"]
    assert "[stale_close: 2 accounts, Initial Margin" in capsys.readouterr().err
    listed = pd.DataFrame(tasks.check(two.write(), date=TODAY)["checks"]).set_index(
        ["check", "subject"]
    )
    assert listed["accounts"].to_dict() == checks["accounts"].to_dict()


def test_a_bad_benchmark_touches_those_that_it_stood_in_for(two):
    two.instrument("I", "index", [*LIVE[:10], 1.0, *LIVE[11:]])
    two.stock("X", LIVE[-3:], benchmark="I")
    two.stock("Y", LIVE, benchmark="I")
    two.hold("Y", 1)
    assert set(two.run().table("flagged_accounts").query("subject == 'I'")["account"]) == {"B"}


def test_strict_refuses_a_warning_in_every_command_and_publishes_nothing(two):
    two.stock("X", [*LIVE[:8], None, *LIVE[9:]])
    run = two.run(strict=True)
    assert set(rows(run)["severity"]) == {"note"}
    two.rows["prices"].pop()
    (spec := two.root / "spec.toml").write_text('[[shock]]\nname = "s"\nprices_pct = 1')
    folder, out = two.write(), two.root / "strict"
    job = {"out": out, "client": two.client, "strict": True}
    trade = pd.DataFrame(
        [{"account": "B", "instrument": "X", "long": 1, "short": 0, "trade_price": 99}]
    )
    for message in (
        problems(tasks.run, folder, date=TODAY, **job),
        problems(tasks.sweep, folder, date=TODAY, spec=spec, **job),
        problems(tasks.backtest, folder, start=TODAY, end=TODAY, **job),
        problems(tasks.check, folder, date=TODAY, strict=True),
        problems(tasks.whatif, two.run(), trades=trade, strict=True),
    ):
        assert f"no close on {TODAY} for X" in message
    assert not out.exists()


def test_an_overridden_close_is_used_for_the_mark_and_the_scenarios(two):
    two.stock("X", [*CLOSES[:-1], 9999.0])
    two.add("overrides", instrument="X", close=100, reason="a bad print")
    run = two.run()
    assert run.table("portfolios").set_index("account").loc[
        "B", ["stressed", "mtm_margin"]
    ].tolist() == approx([75, 0])
    assert rows(run).loc["override", "X"][["severity", "accounts"]].tolist() == ["note", 1]
    assert "price_jump" not in rows(run).index


def test_an_overridden_volatility_replaces_the_quote(two):
    two.option("X", vol=20.0)
    two.add("overrides", instrument="X", implied_vol_pct=40, reason="a stale quote")
    at_the_money = 100 * (2 * 0.5792597094 - 1)  # 2 N(0.2) - 1, for a year at 40% and no interest
    assert two.run().cubes()["scenario_price"].sel(instrument="X")[0, 0] == approx(at_the_money)


def test_a_charge_replaces_the_simulation_and_offsets_nothing(two):
    two.stock("X", [50.0], multiplier=2)  # it has no history at all
    two.hold("X", 4, trade_price=50)
    assert "margin_pct in overrides" in two.refusal()
    two.add("overrides", instrument="X", margin_pct=30, reason="just listed")
    run = two.run()
    portfolios = run.table("portfolios").set_index("account")
    assert portfolios["override_margin"].tolist() == approx([120, 90])
    assert portfolios.loc["B", "initial_margin"] == approx(90)
    assert portfolios.loc["A", "stressed"] == approx(200)
    trade = pd.DataFrame(
        [{"account": "B", "instrument": "X", "long": 1, "short": 0, "trade_price": 50}]
    )
    assert tasks.whatif(run, trades=trade)["initial_margin_after"].item() == approx(60)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ({"instrument": "s", "close": 1}, "unknown instrument 's'"),
        ({"instrument": "S"}, "give a close, an implied_vol_pct or a margin_pct"),
        ({"instrument": "S", "implied_vol_pct": 20}, "S is not an option"),
    ],
)
def test_an_override_that_would_do_nothing_is_refused(tiny, cells, message):
    tiny.hold("S", 1)
    tiny.add("overrides", reason="none", **cells)
    assert message in problems(tasks.check, tiny.write(), date=TODAY)


BREAKAGES = {
    "unknown instrument": lambda m: None,
    "has no price return": lambda m: m.stock("X", [100.0] * 2),
    "prices has no close": lambda m: m.stock("X", [100.0] * 4 + [None] * 12),
    "is not above 0": lambda m: m.stock("X", [*LIVE[:9], 0, *LIVE[10:]]),
    "is not a finite number": lambda m: m.stock("X", [*LIVE[:9], "oops", *LIVE[10:]]),
    "no USD/EUR rate": lambda m: m.stock("X", LIVE, currency="USD"),
    "needs its strike": lambda m: m.option("X", strike=None, vol=None),
    "has no finite price": lambda m: m.option("X", style="american", vol=998, expiry="2124-06-21"),
}


@pytest.mark.parametrize("cause", BREAKAGES)
def test_partial_leaves_out_only_those_who_hold_what_is_unusable(two, cause):
    BREAKAGES[cause](two)
    two.hold("S", 5, account="B")
    run = two.run(partial=True)
    margins, left_out = run.table("margins").set_index("account"), run.table("unmargined")
    assert margins.loc["B"].drop(["member", "section", "currency"]).isna().all()
    assert run.table("portfolios")[["account", "stressed"]].values.tolist() == [["A", approx(200)]]
    assert set(left_out["account"] + left_out["member"]) == {"BN"}
    assert cause in " ".join(left_out["cause"])
    assert "B" not in set(run.table("positions")["account"])
    assert tasks.verify(run) > 0
    first = run.table("checks").iloc[0]
    assert (first["check"], first["accounts"]) == ("unusable", 1)
    assert np.isnan(first["initial_margin"])
    assert ["B", "unusable"] in run.table("flagged_accounts")[["account", "check"]].values.tolist()


def test_a_partial_backtest_leaves_out_the_holder_of_an_unknown_instrument(two):
    two.stock("X", LIVE)
    two.hold("NOWHERE", 5, account="B")
    folder, job = two.write(), {"start": TODAY, "end": TODAY, "client": two.client}
    assert "unknown instrument" in problems(tasks.backtest, folder, out=two.out(), **job)
    rows = tasks.backtest(folder, out=two.out(), partial=True, **job).table("backtest")
    assert rows.set_index("account")["initial_margin"].notna().to_dict() == {"A": True, "B": False}


def test_partial_has_status_3_in_each_command_and_hides_no_general_problem(two, command):
    two.stock("X", [100.0] * 2)
    (spec := two.root / "spec.toml").write_text('[[shock]]\nname = "s"\nprices_pct = -10')
    folder, outs = two.write(), [two.out() for _ in range(3)]
    assert "X has no price return" in two.refusal()
    for words in (
        ("run", folder, "--date", TODAY, "--out", outs[0]),
        ("sweep", folder, "--date", TODAY, "--spec", spec, "--out", outs[1]),
        ("backtest", folder, "--from", TODAY, "--to", TODAY, "--out", outs[2]),
        ("check", folder, "--date", TODAY),
    ):
        assert command(*words, "--partial") == 3
    for out, table in zip(outs, ("margins", "sweep", "backtest"), strict=True):
        figures = pd.read_csv(out / f"{table}.csv").groupby("account")["initial_margin"].count()
        assert (figures > 0).to_dict() == {"A": True, "B": False}
    trade = pd.DataFrame(
        [{"account": "B", "instrument": "S", "long": 1, "short": 0, "trade_price": 99}]
    )
    assert "left B unmargined" in problems(tasks.whatif, outs[0], trades=trade)
    assert np.isfinite(
        tasks.whatif(outs[0], trades=trade.assign(account="A"))["total_margin_after"]
    ).all()
    two.model = two.model.replace("lookback = 10", "lookback = 99")
    assert "too short" in two.refusal(partial=True)


def test_a_long_list_of_problems_comes_back_from_the_workers_whole(two):
    two.in_this_thread = False
    two.stock("X", CLOSES)
    for number in range(60):
        two.stock(name := f"NEW-{number}-{'X' * 200}", [100.0])
        two.hold(name, 1, account="B")
    assert two.refusal().startswith("60 problems in the input")
    margins = two.run(partial=True).table("margins").set_index("account")["initial_margin"]
    assert margins.isna().to_dict() == {"A": False, "B": True}
