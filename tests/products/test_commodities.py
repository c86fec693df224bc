"""Initial Margin on commodity futures and options, against QuantLib and arithmetic."""

import numpy as np
import pytest
import QuantLib as ql

import tasks
from riskcube.pricing.carry import Carry
from riskcube.pricing.tree import american
from tests.desks import FRONT
from tests.markets import DAYS, TODAY, problems

approx = pytest.approx


def stressed(run):
    return run.table("portfolios").set_index(["account", "portfolio"])["stressed"].to_dict()


def test_a_roll_is_no_jump_and_a_gap_takes_the_nearest_nearby(oil):
    oil.future("F1", FRONT, "2024-09-20")
    oil.future("F2", [60.0] * 12 + [None, 57.0, 57.0, 57.0], "2024-12-20")
    oil.hold("F1", -1, account="short")
    oil.hold("F2", 1, account="long")
    run = oil.run()
    assert stressed(run) == approx({("long", "SUB1"): 57 / 5, ("short", "SUB1"): 0})
    assert [(s["subject"], s["source"]) for s in run.manifest["substitutions"]] == [
        ("OIL nearby 2", "nearby 1")
    ]


def test_a_price_below_0_needs_absolute_returns(oil):
    oil.future("F1", [50.0] * 12 + [-30.0, 10.0, 10.0, 10.0], "2024-09-20")
    oil.hold("F1", 2)
    assert 'add "OIL" to commodity.absolute_returns' in problems(
        tasks.check, oil.write(), date=TODAY
    )
    oil.model += 'absolute_returns = ["OIL"]\n'
    assert stressed(oil.run()) == approx({("A", "SUB1"): 160})


def test_positions_near_delivery_stand_alone_and_pay_at_least_the_floor(oil):
    oil.future("F1", FRONT, "2024-06-24")
    oil.future("F2", FRONT, "2024-12-20")
    oil.model += "sub_days = 2\ndelivery_floor_pct = 15\n"
    for name, net in (("F0", 1), ("F1", -1), ("F2", 1)):
        oil.hold(name, net)
    run = oil.run()
    assert stressed(run) == approx({("A", "SUB1"): 8, ("A", "SUB2 F1"): 0, ("A", "SUB3 F0"): 4})
    margins = run.table("portfolios").set_index("portfolio")["initial_margin"]
    assert margins["SUB2 F1"] == approx(0.15 * 40)
    assert run.table("margins")["initial_margin"].item() == approx(margins.sum())


def quantlib_option(style, right, future, strike, vol, rate=0.05, days=90):
    today = ql.Date(21, 6, 2024)
    ql.Settings.instance().evaluationDate, basis = today, ql.Actual365Fixed()
    process = ql.BlackProcess(
        ql.QuoteHandle(ql.SimpleQuote(future)),
        ql.YieldTermStructureHandle(ql.FlatForward(today, rate, basis)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), vol, basis)),
    )
    payoff = ql.PlainVanillaPayoff(ql.Option.Call if right == "call" else ql.Option.Put, strike)
    if style == "european":
        option = ql.VanillaOption(payoff, ql.EuropeanExercise(today + days))
        option.setPricingEngine(ql.AnalyticEuropeanEngine(process))
    else:
        option = ql.VanillaOption(payoff, ql.AmericanExercise(today, today + days))
        option.setPricingEngine(ql.BinomialVanillaEngine(process, "crr", 100))
    return option.NPV()


def test_options_on_futures_match_quantlib(oil):
    """The future falls by a fifth on the day that volatility rises by a quarter."""
    oil.future("F1", FRONT, "2024-09-20")
    options = [(style, right) for style in ("european", "american") for right in ("call", "put")]
    for number, (style, right) in enumerate(options):
        terms = {"underlying": "F1" if number % 2 else "OIL", "expiry": "2024-09-19", "strike": 38}
        oil.option(
            style + right,
            vol=[32.0] * 12 + [40.0] * 4,
            style=style,
            right=right,
            section="commodity",
            **terms,
        )
        oil.hold(style + right, 1)
    prices = oil.run().cubes("commodity")["scenario_price"][0]
    for style, right in options:
        found = prices.sel(instrument=style + right, scenario=["current", f"stressed {DAYS[12]}"])
        expected = [
            quantlib_option(style, right, *market) for market in ((40, 38, 0.4), (32, 38, 0.5))
        ]
        # QuantLib's tree takes its probability to first order in the step.
        assert found.values == approx(expected, abs=1e-10 if style == "european" else 2e-3)


def test_an_option_on_its_expiry_day_is_worth_its_intrinsic_value(oil):
    """The future stands at 40, and falls to 32."""
    oil.future("F1", FRONT, "2024-09-20")
    terms = {"underlying": "OIL", "expiry": TODAY, "section": "commodity"}
    for right, strike, net_long in (("put", 38, -1), ("put", 45, -1), ("call", 36, 1)):
        oil.option(name := f"{right} {strike}", vol=None, right=right, strike=strike, **terms)
        oil.hold(name, net_long, account=name)
    assert stressed(oil.run()) == approx(
        {("put 38", "SUB1"): 6 - 0, ("put 45", "SUB1"): 13 - 5, ("call 36", "SUB1"): 4 - 0}
    )


def test_an_option_with_one_day_left_still_has_time_value(oil):
    oil.future("F1", FRONT, "2024-09-20")
    oil.option("C", underlying="OIL", expiry="2024-06-22", strike=40, vol=30, section="commodity")
    oil.hold("C", 1)
    premium = quantlib_option("european", "call", 40, 40, 0.3, days=1)
    assert stressed(oil.run()) == approx({("A", "SUB1"): premium})


def test_an_option_on_a_future_under_1_is_priced_like_any_other(oil):
    oil.future("F1", [close / 100 for close in FRONT], "2024-09-20")
    oil.option("C", underlying="OIL", expiry="2024-09-19", strike=0.38, vol=30, section="commodity")
    oil.hold("C", 1)
    now, then = (quantlib_option("european", "call", price, 0.38, 0.3) for price in (0.4, 0.32))
    assert stressed(oil.run()) == approx({("A", "SUB1"): now - then})


def test_a_delivery_loses_what_the_nearby_does_though_its_last_close_is_repeated(oil):
    oil.series("prices", "close", [20.0] * 6, instrument="F0")
    oil.future("F1", FRONT, "2024-09-20")
    oil.hold("F0", 1)
    oil.model = oil.model.replace("lookback = 10", "lookback = 3")
    days = {"start": DAYS[11], "end": DAYS[12]}
    tested = tasks.backtest(oil.write(), **days, out=oil.out(), client=oil.client)
    # On the second day the same fall is its delivery gap, which nobody has paid yet.
    assert tested.table("backtest")["realised_loss"].tolist() == approx([20 / 5, 20 / 5])


def test_the_tree_on_a_future_is_that_on_a_share_lent_at_the_risk_free_rate():
    random, count = np.random.default_rng(1), 40
    days, strike = random.integers(1, 900, count) * 1.0, random.uniform(50, 150, count)
    sign, price = random.choice([-1.0, 1.0], count), random.uniform(60, 140, (count, 11))
    vol, rate = (
        random.uniform(0.05, 0.9, (count, 11)),
        random.choice([-0.02, 0, 0.01, 0.09], (count, 11)),
    )
    found = american(Carry.of_futures(days, price, rate), strike, sign, vol, 100)
    for column in range(11):
        own = Carry.of_futures(days, price[:, [column]].copy(), rate[:, [column]].copy())
        lent = Carry(days, own.spot, own.rate, rate[:, column].copy(), own.dividends)
        expected = american(lent, strike, sign, vol[:, [column]].copy(), 100)[:, 0]
        np.testing.assert_allclose(found[:, column], expected, rtol=0, atol=1e-8)
