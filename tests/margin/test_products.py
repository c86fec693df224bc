"""Each product against arithmetic. S falls 20% on one stress day, and rises 25% on another."""

import math

import numpy as np
import pytest

import tasks
from tests.markets import CLOSES, DAYS, TODAY, YESTERDAY
from tests.pricing.plain import plain_tree

approx = pytest.approx
NEXT_YEAR = "2025-06-21"


def figures(run, *columns):
    return tuple(run.table("margins")[column].item() for column in columns)


def current_price(run, name):
    return run.cubes()["scenario_price"].sel(instrument=name, scenario="current").to_numpy().item()


@pytest.mark.parametrize(("net_long", "loss"), [(10, 200), (-10, 250)])
def test_a_stock(tiny, net_long, loss):
    tiny.hold("S", net_long, trade_price=103)
    run = tiny.run()
    assert run.table("portfolios")["stressed"].item() == approx(loss)
    assert figures(run, "mtm_margin") == approx((3 * net_long,))


def test_a_flat_position_keeps_its_locked_in_result(tiny):
    tiny.hold("S", 10, trade_price=105)
    tiny.hold("S", -10, trade_price=101)
    assert figures(tiny.run(), "mtm_margin", "initial_margin", "total_margin") == approx(
        (40, 0, 40)
    )


def test_a_future_with_dividends_borrow_and_an_interpolated_curve(tiny):
    tiny.curve("EUR", {100: 2.0, 465: 4.0})
    tiny.instrument("F", "future", [99, 101], underlying="S", expiry=NEXT_YEAR, multiplier=10)
    for ex_date in (TODAY, "2024-08-10", NEXT_YEAR, "2025-06-22"):  # only the middle two count
        tiny.add("dividends", underlying="S", ex_date=ex_date, amount=2)
    tiny.add("borrow", underlying="S", tenor_days=30, rate_pct=0.5)
    tiny.hold("F", 3, trade_date=YESTERDAY)
    tiny.hold("F", -1, trade_date=TODAY, trade_price=100.5)
    run, carry = tiny.run(), 0.02 + 0.02 * 265 / 365 - 0.005
    net = 100 - 2 * math.exp(-0.015 * 50 / 365) - 2 * math.exp(-carry)
    assert current_price(run, "F") == approx(net * math.exp(carry))
    assert run.table("portfolios")["stressed"].item() == approx(2 * 10 * 20 * math.exp(carry))
    assert figures(run, "variation_margin", "mtm_margin") == approx((-3 * 10 * 2 + 10 * 0.5, 0))


def test_cash_converts_its_whole_value_and_a_future_only_its_change(tiny):
    tiny.series("fx", "rate", [1.0] * 8 + [0.5] * 8, base="EUR", quote="USD")
    tiny.instrument("F", "future", [100, 100], underlying="S", expiry=NEXT_YEAR)
    for name in "SF":
        tiny.hold(name, 1, account=name)
        tiny.add("accounts", account=name, clearing_currency="USD")
    stressed = tiny.run().table("portfolios").set_index("account")["stressed"]
    assert stressed.to_dict() == approx({"S": 100 * 0.5 - 80 * 0.25, "F": 20 * 0.25})


@pytest.mark.parametrize(
    ("terms", "variation", "mtm", "stressed"),
    [
        ({"expiry": TODAY, "settlement": "cash"}, -2, 0, 0),
        ({"expiry": TODAY, "settlement": "physical"}, -2, -1, 20),
        ({"expiry": YESTERDAY, "settlement": "physical"}, 0, -3, 20),
        ({"expiry": YESTERDAY, "settlement": "physical", "delivery_price": 104}, 0, 4, 20),
    ],
)
def test_a_future_at_and_after_expiry(tiny, terms, variation, mtm, stressed):
    tiny.instrument("F", "future", [97, 99], underlying="S", **terms)
    tiny.hold("F", 1)
    run = tiny.run()
    assert figures(run, "variation_margin", "mtm_margin") == approx((variation, mtm))
    assert run.table("portfolios")["stressed"].item() == approx(stressed)


def test_a_total_return_future_moves_point_for_point(tiny):
    terms = {"dividend_index": 30, "funding_index": 12, "spread": 1}
    tiny.instrument(
        "T", "total_return_future", [118, 119], underlying="S", expiry=NEXT_YEAR, **terms
    )
    tiny.hold("T", 1)
    run = tiny.run()
    assert (current_price(run, "T"), run.table("portfolios")["stressed"].item()) == approx(
        (119, 20)
    )


def test_a_right_is_revalued_at_intrinsic_value_and_marked_at_its_close(tiny):
    tiny.instrument("R", "right", [5.5], underlying="S", strike=90, exchange_ratio=0.5)
    tiny.hold("R", 100, trade_price=6)
    run = tiny.run()
    assert run.table("portfolios")[["stressed", "mtm_margin"]].iloc[0].tolist() == approx([500, 50])


def test_a_convertible_is_per_hundred(tiny):
    tiny.instrument("V", "convertible", CLOSES)
    tiny.hold("V", 10_000)
    assert tiny.stressed() == approx(2000)


@pytest.mark.parametrize("rate", [3.0, -2.0])
def test_an_american_put_is_revalued_on_the_tree(tiny, rate):
    tiny.curve("EUR", {365: rate})
    tiny.option("P", right="put", style="american", multiplier=10, vol=[20] * 8 + [30] * 8)
    tiny.hold("P", -1)
    run = tiny.run()
    now, shocked = (
        plain_tree(-1, spot, 100, 365, vol, rate / 100) for spot, vol in ((100, 0.3), (80, 0.45))
    )
    assert run.table("portfolios")[["stressed", "mtm_margin"]].iloc[0].tolist() == approx(
        [10 * (shocked - now), 50]
    )


def test_an_exercised_option_is_linear_and_unfloored_even_past_expiry(tiny):
    tiny.option("C", vol=None, strike=110, expiry=YESTERDAY)
    tiny.hold("C", 2, status="exercised")
    assert tiny.run().table("portfolios")[["stressed", "mtm_margin"]].iloc[0].tolist() == approx(
        [40, 20]
    )


def test_an_option_on_its_expiry_day_is_worth_its_intrinsic_value(tiny):
    tiny.option("P", vol=None, right="put", strike=95, expiry=TODAY)
    tiny.hold("P", -1)
    assert tiny.stressed() == approx(15)


def test_on_its_expiry_day_an_option_is_floored_at_0_unless_it_is_exercised(tiny):
    tiny.option("C", vol=None, strike=95, expiry=TODAY)
    tiny.hold("C", 1, account="open")
    tiny.hold("C", 1, account="exercised", status="exercised")
    stressed = tiny.run().table("portfolios").set_index("account")["stressed"]
    assert stressed.to_dict() == approx({"open": 5, "exercised": 20})


def test_contracts_with_one_day_left_are_live(tiny):
    tiny.option("C", expiry="2024-06-22")
    tiny.instrument("F", "future", [100, 100], underlying="S", expiry="2024-06-22")
    tiny.instrument("W", "warrant", CLOSES, expiry=TODAY)
    for name in "CFW":
        tiny.hold(name, 1, account=name)
    premium = 100 * math.erf(0.2 * math.sqrt(1 / 365 / 8))  # at the money, with no interest
    stressed = tiny.run().table("portfolios").set_index("account")["stressed"]
    assert stressed.to_dict() == approx({"C": premium, "F": 20, "W": 20})


def test_a_premium_may_be_0_but_no_less(tiny):
    tiny.option("C", close=0.0, strike=300)
    tiny.hold("C", -1)
    assert figures(tiny.run(), "mtm_margin") == (0,)
    tiny.rows["prices"][-1]["close"] = -0.01
    assert f"the close of C on {TODAY} is negative" in tiny.refusal()


def test_an_unquoted_option_takes_the_volatility_of_its_close(tiny):
    tiny.option("QUOTED")
    tiny.option("C", vol=None, close=13.0, style="american")
    tiny.hold("C", 1)
    run = tiny.run()
    assert current_price(run, "C") == approx(13)
    assert [s["source"] for s in run.manifest["substitutions"]] == ["implied by its close"]


def test_a_close_below_the_no_arbitrage_bound_takes_the_nearest_quote(tiny):
    tiny.option("NEAR", strike=85, vol=33)
    tiny.option("FAR", strike=120, vol=15)
    tiny.option("C", vol=None, strike=80, close=19.0, style="american")
    tiny.hold("C", 1)
    run = tiny.run()
    assert current_price(run, "C") == approx(plain_tree(1, 100, 80, 365, 0.33, 0))
    assert any(
        "for C: that of the nearest quoted option" in warning
        for warning in run.manifest["warnings"]
    )


def test_an_option_with_no_volatility_at_all_is_refused(tiny):
    tiny.model = 'missing_vol_returns = "zero"' + tiny.model
    tiny.option("C", vol=None, strike=80, close=19.0)
    tiny.hold("C", 1)
    assert "C has no quote" in tiny.refusal()


@pytest.mark.parametrize(
    ("paid", "loss"),
    [
        ([], 1),
        ([("2024-03-01", 1), ("2024-09-01", 3)], 0.75),
        ([("2024-03-01", 1), (TODAY, 3)], 0),
        ([("2023-12-20", 1), ("2024-09-01", 3)], 1),
        ([("2024-03-01", 5), ("2024-09-01", 3)], 0),
        # The close of 4 is within 10% of 3.8, so only a declared payment leaves any risk.
        ([("2024-03-01", 3.8)], 0),
        ([("2024-03-01", 3.8), ("2024-12-20", 0.2)], 0.05),
        ([("2024-03-01", 3.8), ("2024-12-21", 0.2)], 0),
        ([("2024-03-01", 3.6)], 0.1),
        ([("2023-12-21", 0.5)], 0.875),
    ],
)
def test_a_dividend_future_is_scaled_by_what_is_unpaid(tiny, paid, loss):
    tiny.instrument(
        "D", "dividend_future", [5.0] * 9 + [4.0] * 7, underlying="S", expiry="2024-12-20"
    )
    for pay_date, amount in paid:
        tiny.add("dividends", underlying="S", ex_date=pay_date, pay_date=pay_date, amount=amount)
    tiny.hold("D", 1)
    assert tiny.stressed() == approx(loss)


def test_a_nearby_return_runs_across_the_roll(tiny):
    tiny.instrument(
        "D1", "dividend_future", [7.0] * 12 + [None] * 4, underlying="S", expiry=DAYS[11]
    )
    tiny.instrument("D2", "dividend_future", [4.0] * 16, underlying="S", expiry=NEXT_YEAR)
    tiny.hold("D2", 1)
    assert tiny.returns("nearby S 1").tolist() == [0] * 6 + [-3] + [0] * 3


@pytest.mark.parametrize(
    ("held", "close"),
    [
        ({"X": 5, "Y": 9, "": -2}, 102),
        ({"X": 9, "Y": 9}, 100),
        ({"X": 9, "Y": -9}, 100),
        ({"Z": 9}, 100),
        ({"X": 3, "Y": -9, "HOME": 7}, 100),
    ],
)
def test_netting_across_markets_marks_on_the_leading_one(tiny, held, close):
    tiny.rows["instruments"][0]["market"] = "HOME"
    for market, price in (("X", 101), ("Y", 102)):
        tiny.add("prices", date=TODAY, instrument="S", market=market, close=price)
    for market, net_long in held.items():
        tiny.hold("S", net_long, market=market)
    net = sum(held.values())
    assert tiny.run().table("portfolios")[["stressed", "mtm_margin"]].iloc[0].tolist() == approx(
        [20 * net, (100 - close) * net]
    )


def test_the_decorrelation_add_on_and_the_blend(tiny):
    tiny.stock("T", CLOSES)
    tiny.hold("S", 10)
    tiny.hold("T", -10)
    row = tiny.run().table("portfolios").iloc[0]
    assert (row["stressed"], row["stressed_decorrelation"]) == approx((0, 0.2 * (200 + 250)))
    ordinary = row["ordinary"] + row["ordinary_decorrelation"]
    assert row["initial_margin"] == approx(max(0.75 * ordinary + 0.25 * 90, ordinary))
    tiny.rows["instruments"][1]["group"] = "S"
    assert figures(tiny.run(), "initial_margin") == approx((0,))


def test_the_add_on_is_no_rebate_where_var_adds_up_to_less_than_the_whole(tiny):
    """VaR is the second worst loss. S and T each fall once, on different days."""
    tiny.model += 'measure = "var"\n'
    tiny.stock("T", [125.0] * 13 + [100.0] * 3)
    tiny.hold("S", 10)
    tiny.hold("T", 10)
    row = tiny.run().table("portfolios").iloc[0]
    assert row[["stressed", "stressed_groups", "stressed_decorrelation"]].tolist() == approx(
        [200, 0, 0]
    )


def test_a_margin_of_0_is_doubted_only_where_there_is_risk(tiny):
    tiny.stock("RISING", [100.0 + day for day in range(len(DAYS))])
    tiny.instrument("F", "future", [97, 99], underlying="S", expiry=TODAY, settlement="cash")
    for name in ("RISING", "F"):
        tiny.hold(name, 1, account=name)
    run = tiny.run()
    assert run.table("margins")["initial_margin"].tolist() == [0, 0]
    doubted = run.table("flagged_accounts").query("check == 'zero_margin'")
    assert doubted["account"].tolist() == ["RISING"]


def test_an_explanation_says_which_measure_sets_the_margin(tiny):
    """The Ordinary measure sees only the last three days, and so T's fall but not S's."""
    tiny.model = tiny.model.replace("lookback = 10", "lookback = 3")
    tiny.model += "[total]\nordinary_weight = 0.5\nstressed_weight = 0.25\n"
    tiny.stock("T", [125.0] * 14 + [100.0] * 2)
    for name in "ST":
        tiny.hold(name, 1, account=name)
    run = tiny.run()
    binds = [tasks.explain(run, account=name)["portfolios"]["binds"].item() for name in "ST"]
    assert binds == ["stressed", "ordinary"]


def backtest(tiny, day):
    tiny.model = tiny.model.replace("lookback = 10", "lookback = 3")
    output = tasks.backtest(tiny.write(), start=day, end=day, out=tiny.out(), client=tiny.client)
    return output.table("backtest").set_index("account")


def test_before_any_stress_period_a_backtest_takes_the_ordinary_measure(tiny):
    tiny.hold("S", 10)
    tiny.model = tiny.model.replace("lookback = 10", "lookback = 3")
    ordinary = tiny.run(DAYS[8]).table("portfolios")["ordinary"].item()
    tiny.model = tiny.model.replace(DAYS[-10], DAYS[-2])
    assert backtest(tiny, DAYS[8])["initial_margin"].item() == ordinary > 0


def test_what_expires_in_a_backtest_with_no_last_close_settles_on_its_underlying(tiny):
    """That is on the day when S falls to 80."""
    terms, later = {"underlying": "S", "expiry": DAYS[8]}, [None] * 8
    tiny.quotes("FAR", [20.0] * len(DAYS))
    tiny.instrument("F", "future", [101] * 8 + later, settlement="cash", **terms)
    for right, close in (("call", 10.0), ("put", 0.1)):
        option = {"strike": 90, "right": right, "style": "european"} | terms
        tiny.instrument(right, "option", [close] * 8 + later, **option)
    for name, net_long in (("F", 1), ("call", 1), ("put", -1)):
        tiny.hold(name, net_long, account=name)
    losses = backtest(tiny, DAYS[7])["realised_loss"].to_dict()
    assert losses == approx({"F": 101 - 80, "call": 10 - 0, "put": 10 - 0.1})


def test_a_sweep_prices_each_variant_on_its_own_tree(tiny):
    """The Ordinary lookback is flat, so the margin is a quarter of the loss in the fall."""
    tiny.model = tiny.model.replace("lookback = 10", "lookback = 3")
    tiny.option("P", right="put", style="american")
    tiny.hold("P", -1)
    (spec := tiny.root / "sweep.toml").write_text("[grid]\ntree_steps = [11]")
    swept = tasks.sweep(tiny.write(), date=TODAY, spec=spec, out=tiny.out(), client=tiny.client)
    now, then = (
        np.array([plain_tree(-1, spot, 100, 365, 0.2, 0, steps=steps) for steps in (100, 11)])
        for spot in (100, 80)
    )
    assert swept.table("sweep")["initial_margin"].tolist() == approx((then - now) / 4)
