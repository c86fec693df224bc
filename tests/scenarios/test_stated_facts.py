"""Earlier ids, betas, dated overrides, trades' days and dividends in flight, worked by hand."""

import numpy as np
import pandas as pd
import pytest

import tasks
from tests.markets import CLOSES, DAYS, TODAY, YESTERDAY, assert_same_margins, problems, warnings

approx = pytest.approx
LIVELY = 100 + np.sin(np.arange(len(DAYS)))
VOLS = [20.0 + day % 3 for day in range(len(DAYS))]


def margins(run, column):
    return run.table("margins").set_index("account")[column].to_dict()


def rename(tiny, table, column, old, new, before):
    for row in tiny.rows[table]:
        if row[column] == new and row.get("date", row.get("ex_date")) < before:
            row[column] = old


@pytest.mark.parametrize("from_store", [False, True])
def test_a_history_under_earlier_ids_gives_what_it_would_under_one(tiny, from_store):
    tiny.stock("X", np.array(CLOSES) * ([2] * 6 + [1] * 10))
    tiny.add("splits", instrument="X", ex_date=DAYS[6], ratio=2, closes="raw")
    tiny.option("C", vol=VOLS, underlying="X")
    for row in tiny.rows["option_quotes"][:6]:
        row["strike"] = 200
    tiny.hold("X", 10)
    tiny.hold("C", -10, account="B")
    whole = tiny.run()

    for old, new, before in (("MID", "X", DAYS[11]), ("OLD", "MID", DAYS[8])):
        rename(tiny, "prices", "instrument", old, new, before)
        rename(tiny, "splits", "instrument", old, new, before)
        rename(tiny, "option_quotes", "underlying", old, new, before)
    rename(tiny, "option_quotes", "option", "OLD-C", "C", DAYS[13])
    tiny.add("prices", date=DAYS[14], instrument="OLD", close=7.0)  # another firm has that id now
    tiny.rows["instruments"][1]["previous_id"] = "MID"
    tiny.rows["instruments"][2]["previous_id"] = "OLD-C"
    tiny.stock("MID", (), previous_id="OLD")
    store = tiny.root / "store" if from_store else None
    if store:
        tasks.ingest(tiny.write(), store=store)
    joined = tiny.run(store=store)
    assert_same_margins(joined, whole)
    assert warnings(joined) == warnings(whole)
    trades = pd.DataFrame(tiny.rows["positions"])
    replica = tasks.replicate(
        tasks.export(joined, out=tiny.out()), positions=trades, out=tiny.out()
    )
    assert_same_margins(replica, whole)


def test_a_change_of_id_is_no_change_of_position(tiny):
    tiny.model = tiny.model.replace(f", {TODAY}]]", f", {YESTERDAY}]]")
    tiny.hold("S", 10)
    before = tiny.run(date=YESTERDAY)
    tiny.rows["prices"][-1]["instrument"] = tiny.rows["positions"][0]["instrument"] = "NEW"
    tiny.rows["instruments"][0] |= {"instrument": "NEW", "previous_id": "S"}
    change = tasks.explain(tiny.run(), account="A", against=before)["change"].set_index("step")
    assert change.loc["before", "initial_margin"] > 100
    assert change.loc["positions", "initial_margin"] == approx(0, abs=1e-9)


def test_all_that_names_an_earlier_id_is_todays_instruments(tiny):
    tiny.stock("X", np.array(CLOSES) * ([1.1] * 13 + [1] * 3))
    tiny.stock("YOUNG", CLOSES[-2:], benchmark="X")
    tiny.add("corporate_actions", instrument="X", ex_date=DAYS[13], ratio=1.1, closes="raw")
    tiny.add("dividends", underlying="X", ex_date="2024-09-02", amount=5)
    tiny.add("borrow", underlying="X", tenor_days=30, rate_pct=4)
    tiny.option("C", vol=VOLS, underlying="X")
    for name in ("X", "YOUNG", "C"):
        tiny.hold(name, 10, account=name, trade_date=DAYS[12])
    whole = tiny.run()

    rename(tiny, "prices", "instrument", "OLD", "X", DAYS[10])
    tiny.rows["instruments"][1]["previous_id"] = tiny.rows["instruments"][2]["benchmark"] = "OLD"
    tiny.rows["corporate_actions"][0]["instrument"] = "OLD"
    tiny.rows["dividends"][0]["underlying"] = tiny.rows["borrow"][0]["underlying"] = "OLD"
    assert_same_margins(joined := tiny.run(), whole)
    assert warnings(joined) - warnings(whole) == {("previous_id", "X")}  # for the dividend

    tiny.add("prices", date=TODAY, instrument="OLD", close=7.0)  # so it may be another firm's
    tiny.rows["instruments"][2]["benchmark"] = "X"
    left = tiny.run().table("checks").query("check == 'previous_id'")
    assert set(left["date"].astype(str)) == {DAYS[13], "2024-09-02"}


@pytest.mark.parametrize("listed", [False, True])
def test_closes_in_another_currency_under_an_earlier_id_flag_todays_holders(tiny, listed):
    tiny.stock("X", CLOSES[-4:], previous_id="OLD")
    said = {} if listed else {"currency": "USD"}
    tiny.series("prices", "close", [*CLOSES[:-4], *[None] * 4], instrument="OLD", **said)
    if listed:
        tiny.stock("OLD", (), currency="USD")
    tiny.hold("X", 1)
    tiny.hold("S", 1, account="B")
    flagged = tiny.run().table("flagged_accounts")[["account", "check"]].values.tolist()
    assert flagged == [["A", "previous_id" if listed else "other_currency"]]


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (lambda tiny: None, set()),
        (
            lambda tiny: tiny.stock("SPUN", LIVELY[-4:], previous_id="OLD"),
            {("previous_id", "X"), ("previous_id", "SPUN")},
        ),
        (lambda tiny: tiny.stock("OLD", LIVELY[-2:]), {("previous_id", "OLD")}),
        (
            lambda tiny: (
                tiny.stock("OLD", ()),
                tiny.add("overrides", instrument="OLD", margin_pct=50, reason="halted"),
            ),
            {("idle_override", "X")},
        ),
    ],
    ids=["alone", "two successors", "reused", "overridden"],
)
def test_an_earlier_id_that_means_more_than_one_thing_is_flagged(tiny, change, expected):
    tiny.stock("X", LIVELY[-4:], previous_id="OLD")
    tiny.series("prices", "close", [*2 * LIVELY[:-4], *[None] * 4], instrument="OLD")
    tiny.add("corporate_actions", instrument="OLD", ex_date=DAYS[-4], ratio=2, closes="raw")
    tiny.hold("X", 1)
    change(tiny)
    assert warnings(tiny.run()) == expected


def test_a_split_in_an_earlier_ids_file_may_be_listed_under_todays(tiny):
    tiny.stock("X", LIVELY[-4:], previous_id="OLD")
    tiny.series("prices", "close", [*LIVELY[:-4], *[None] * 4], instrument="OLD")
    tiny.rows["prices"][-1]["Stock Splits"] = 2
    tiny.hold("X", 1)
    assert warnings(tiny.run()) == {("unlisted_split", "OLD")}
    tasks.ingest(tiny.write(), store=(store := tiny.root / "store"))
    tiny.add("splits", instrument="X", ex_date=DAYS[-5], ratio=2, closes="adjusted")
    assert warnings(tiny.run()) == warnings(tiny.run(store=store)) == set()


def test_a_previous_id_without_closes_is_flagged_and_a_circle_refused(tiny):
    tiny.stock("X", CLOSES, previous_id="TYPO")
    tiny.hold("X", 1)
    assert warnings(tiny.run()) == {("previous_id", "X")}
    tiny.stock("TYPO", (), previous_id="X")
    assert "column previous_id: TYPO leads back to X" in tiny.refusal()


@pytest.mark.parametrize(("beta", "fall", "rise"), [(-3, 0.6, -0.75), (2, -0.4, 0.5), (-5, 1, -1)])
@pytest.mark.parametrize("on", ["S", None])
def test_a_beta_gears_each_days_simple_return_and_a_price_stops_at_0(tiny, beta, fall, rise, on):
    tiny.instrument("E", "etp", [50.0] * 3, benchmark="S", benchmark_beta=beta, underlying=on)
    tiny.hold("E", 1, trade_price=50)
    assert np.expm1(tiny.returns("price E")[[2, 5]]) == approx([fall, rise], abs=1e-8)
    swept = tiny.shocked(tasks.sweep, "prices_pct = {S = 25}").table("sweep")
    assert swept.query("variant == 's'")["stressed"].item() == approx(max(-50 * rise, 0))


@pytest.mark.parametrize(
    ("times", "beta", "odd"),
    [(1, None, False), (-3, None, True), (3, None, True), (-3, -3, False), (1, -3, True)],
)
def test_a_proxy_that_the_instruments_own_closes_contradict_is_flagged(tiny, times, beta, odd):
    moves = np.random.default_rng(1).normal(0, 0.01, len(DAYS))
    tiny.instrument("I", "index", 100 * np.cumprod(1 + moves))
    tiny.stock("X", 100 * np.cumprod(1 + times * moves)[-12:], benchmark="I", benchmark_beta=beta)
    tiny.hold("X", 1)
    assert warnings(tiny.run()) == ({("contradicted_proxy", "X")} if odd else set())


def test_a_market_index_that_stands_in_for_the_benchmark_is_geared_too(tiny):
    tiny.instrument("I", "index", CLOSES[-3:])
    tiny.instrument("E", "etp", [50.0] * 3, benchmark="I", benchmark_beta=3, market_index="S")
    tiny.hold("E", 1, trade_price=50)
    assert np.expm1(tiny.returns("price E")[2]) == approx(-0.6)


def test_a_future_that_was_settled_at_an_override_is_flagged_the_next_day(tiny):
    tiny.instrument("F", "future", [100.0, 101.0], underlying="S", expiry="2024-07-19")
    tiny.add("overrides", instrument="F", date=YESTERDAY, close=95, reason="a bad print")
    tiny.hold("F", 1)
    assert warnings(tiny.run()) == {("overridden_before", "F")}
    tiny.rows["prices"][-2]["close"] = 95
    assert margins(tiny.run(strict=True), "variation_margin") == approx({"A": -6})


def test_a_beta_needs_a_benchmark(tiny):
    tiny.stock("X", CLOSES, benchmark_beta=2, market_index="S")
    tiny.hold("X", 1)
    assert "the benchmark_beta of X has nothing to gear" in tiny.refusal()


def test_a_dated_override_holds_on_its_own_margin_date_alone(tiny):
    tiny.model = tiny.model.replace(f", {TODAY}]]", f", {YESTERDAY}]]")
    tiny.hold("S", 10)
    plain = tiny.run()
    tiny.add("overrides", instrument="S", date=YESTERDAY, close=70, reason="a bad print")
    tiny.add("overrides", instrument="GONE", date=DAYS[0], close=1, reason="since delisted")
    assert_same_margins(tiny.run(), plain)
    then = tiny.run(date=YESTERDAY)
    assert margins(then, "mtm_margin") == approx({"A": 300})

    job = {"start": YESTERDAY, "end": TODAY, "out": tiny.out(), "client": tiny.client}
    days = tasks.backtest(tiny.write(), **job).table("backtest")
    runs = [margins(run, "initial_margin")["A"] for run in (then, plain)]
    assert days["initial_margin"].tolist() == approx(runs)
    assert days["realised_loss"][0] == approx(-300)
    tiny.rows["overrides"][1]["date"] = TODAY
    assert "unknown instrument 'GONE'" in tiny.refusal()


def test_a_dated_charge_comes_before_an_undated_one_and_holds_on_the_day_after_a_shock(tiny):
    tiny.hold("S", 10)
    tiny.add("overrides", instrument="S", margin_pct=10, reason="as a rule")
    tiny.add("overrides", instrument="S", margin_pct=30, date=TODAY, reason="today")
    assert margins(tiny.run(), "initial_margin") == approx({"A": 300})
    after = tiny.shocked(tasks.sweep, "prices_pct = -10\nmargin_after = true").table("margin_after")
    assert after["initial_margin"].item() == approx(270)


@pytest.mark.parametrize(
    ("close", "cells", "charge", "odd"),
    [
        (0.0, {"margin_pct": 500}, 0, True),
        (0.01, {"margin_pct": 500}, 0.05, True),
        (0.0, {"margin_pct": 500, "margin_per_unit": 4}, 4, False),
        (2.0, {"margin_pct": 500, "margin_per_unit": 4}, 10, False),
        (2.0, {"margin_per_unit": 4}, 4, False),
    ],
)
def test_what_closes_at_nothing_is_charged_by_the_unit(tiny, close, cells, charge, odd):
    tiny.option("P", close=close, vol=None, right="put", strike=90, multiplier=100)
    tiny.add("overrides", instrument="P", reason="no quotes", **cells)
    tiny.hold("P", -5)
    run = tiny.run()
    assert margins(run, "initial_margin") == approx({"A": 500 * charge})
    assert warnings(run) == ({("zero_charge", "P")} if odd else set())
    lost = tiny.shocked(tasks.stress, "prices_pct = -1").table("accounts")["worst_loss"].item()
    assert lost == approx(500 * charge)


@pytest.mark.parametrize("listed", [True, False])
def test_a_future_traded_on_a_day_with_no_run_pays_from_its_trade_price(tiny, listed):
    """Whether or not `holidays` lists that day."""
    tiny.model = tiny.model.replace("lookback = 10", "lookback = 8")
    tiny.instrument("F", "future", [99.0, 97.0, 100.0], underlying="S", expiry="2024-07-19")
    if listed:
        tiny.add("holidays", date=YESTERDAY)
    else:
        tiny.rows["prices"] = [row for row in tiny.rows["prices"] if row["date"] != YESTERDAY]
    tiny.hold("F", 10, account="new", trade_price=104, trade_date=YESTERDAY)
    tiny.hold("F", 10, account="old", trade_price=104, trade_date=DAYS[-3])
    run, trades = tiny.run(), pd.DataFrame(tiny.rows["positions"])
    assert margins(run, "variation_margin") == approx({"new": 40, "old": -10})
    replica = tasks.replicate(tasks.export(run, out=tiny.out()), positions=trades, out=tiny.out())
    assert_same_margins(replica, run)
    assert tasks.whatif(run, trades=trades)["variation_margin_change"].tolist() == approx([40, -10])


def test_a_trade_after_its_contracts_expiry_is_refused(tiny):
    terms = {"underlying": "S", "expiry": DAYS[-3], "settlement": "physical"}
    tiny.instrument("F", "future", [100.0, None, None], **terms)
    tiny.hold("F", 1, trade_date=YESTERDAY)
    message = f"row 2, column trade_date: {YESTERDAY} is after F expired, on {DAYS[-3]}"
    assert message in problems(tasks.check, tiny.write(), date=TODAY)


@pytest.mark.parametrize(("amount", "severity"), [(3.0, "note"), (6.0, "warning")])
@pytest.mark.parametrize("held", ["S", "expired", "early", "F"])
def test_a_dividend_in_flight_is_a_warning_from_a_fifth_of_the_margin(tiny, held, amount, severity):
    """Each is short 10 shares, whose Initial Margin is between 150 and 300."""
    tiny.add("dividends", underlying="S", ex_date=TODAY, amount=amount)
    tiny.option("expired", vol=None, expiry=YESTERDAY)
    tiny.option("early", vol=None)
    terms = {"underlying": "S", "expiry": YESTERDAY, "settlement": "physical"}
    tiny.instrument("F", "future", [100.0, None], **terms)
    status = "open" if held in "SF" else "exercised"
    tiny.hold(held, -10, trade_date=YESTERDAY, status=status)
    tiny.hold("S", -10, account="later", trade_date=TODAY)
    run = tiny.run()
    assert 150 < margins(run, "initial_margin")["A"] < 300
    rows = run.table("checks").query("check == 'dividend_in_flight'")
    assert rows[["subject", "severity", "accounts"]].values.tolist() == [[held, severity, 1]]
