"""Returns, their gaps and their scaling, read from the cube of a run."""

import math
import statistics

import numpy as np
import pytest

from riskcube.inputs.model import Ordinary
from riskcube.market.pivots import nearest
from riskcube.scenarios.scaling import scale_returns
from tests.markets import CLOSES, DAYS, TODAY

approx = pytest.approx
GROWING = [100 * 1.01**day for day in range(16)]
FASTER = [100 * 1.02**day for day in range(16)]


def without(values, *places):
    return [None if place in places else value for place, value in enumerate(values)]


@pytest.mark.parametrize("approach", ["mid", "full"])
def test_scaling_follows_formulas_16_to_20(approach):
    returns = [0.01, -0.02, 0.015, 0.03, -0.05, 0.002]
    volatility = [statistics.stdev(returns[:3])]
    for value in returns[3:]:
        volatility.append(math.sqrt(0.9 * volatility[-1] ** 2 + 0.1 * value**2))
    latest = volatility[-1]
    factors = [
        (latest + own) / (2 * own) if approach == "mid" else latest / own for own in volatility[1:]
    ]
    settings = Ordinary(scaling_window=3, smoothing=0.9, scaling=approach)
    assert scale_returns(np.array(returns)[:, None], settings)[:, 0] == approx(
        np.multiply(returns[3:], factors)
    )


def test_scaling_leaves_returns_alone_where_there_is_no_volatility():
    assert scale_returns(np.array([[0.0], [0], [0], [0.1]]), Ordinary(scaling_window=2))[
        :, 0
    ].tolist() == [0, 0.1]


def test_price_gaps_take_the_benchmark_then_the_index_then_carried_closes(tiny):
    tiny.stock("X", without([50.0] * 16, 8, 11, 14), benchmark="B", market_index="I")
    tiny.stock("B", without(GROWING, 11, 14))
    tiny.stock("I", without(FASTER, 14))
    tiny.hold("X", 1)
    run, one, two = tiny.run(), math.log(1.01), math.log(1.02)
    assert tiny.returns("price X", run) == approx([0, 0, one, one, 0, two, two, 0, 0, 0])
    listed = {s["source"]: (s["count"], s["dates"]) for s in run.manifest["substitutions"]}
    assert listed == {
        "benchmark B": (2, [f"{DAYS[8]}/{DAYS[9]}"]),
        "market_index I": (2, [f"{DAYS[11]}/{DAYS[12]}"]),
        "closes carried forward": (2, [f"{DAYS[14]}/{DAYS[15]}"]),
    }


@pytest.mark.parametrize(("gap", "refused"), [(5, False), (6, True)])
def test_a_close_is_carried_for_max_stale_days_and_no_longer(tiny, gap, refused):
    tiny.stock("X", without(GROWING, *range(7, 7 + gap)))
    tiny.hold("X", 1)
    if refused:
        assert f"X has no price return on {DAYS[12]}" in tiny.refusal()
    else:
        assert tiny.returns("price X")[6] == approx(6 * math.log(1.01))


def test_todays_close_is_carried_with_a_warning_and_across_a_split(tiny):
    tiny.stock("X", [400.0] * 15 + [None])
    tiny.add("splits", instrument="X", ex_date=TODAY, ratio=4)
    tiny.hold("X", 1, trade_price=101)
    run = tiny.run()
    assert run.table("margins")["mtm_margin"].item() == approx(1)
    assert any(f"no close on {TODAY} for X" in warning for warning in run.manifest["warnings"])


def test_a_split_is_undone_and_an_unlisted_one_draws_a_warning(tiny):
    tiny.stock("X", [400.0] * 10 + [100.0] * 6)
    tiny.hold("X", 1)
    assert any(
        f"X more than doubles or halves on {DAYS[10]}" in w for w in tiny.run().manifest["warnings"]
    )
    tiny.add("splits", instrument="X", ex_date=DAYS[10], ratio=4)
    assert tiny.stressed() == 0


def test_a_holiday_is_no_business_day_and_a_thin_day_draws_a_warning(tiny):
    for name in "TUVWX":
        tiny.stock(name, CLOSES, benchmark="S")
    tiny.add("prices", date="2024-06-15", instrument="S", close=60)  # a Saturday
    tiny.hold("S", 1)
    run = tiny.run()
    assert run.table("portfolios")["stressed"].item() == approx(25)
    assert any(
        "very few instruments have a close on 2024-06-15" in w for w in run.manifest["warnings"]
    )
    tiny.add("holidays", date="2024-06-15")
    assert tiny.stressed() == approx(20)


def test_fx_is_crossed_and_carried_from_any_earlier_date(tiny):
    tiny.stock("X", [1.0] * 16, currency="NOK")
    tiny.series("fx", "rate", [10.0] * 16, base="EUR", quote="NOK")
    tiny.series("fx", "rate", [1.0] * 11 + [None] + [0.5] * 4, base="USD", quote="EUR")
    tiny.add("fx", date="2024-06-15", base="USD", quote="EUR", rate=0.8)
    tiny.add("accounts", account="A", clearing_currency="USD")
    tiny.hold("X", 1)
    run = tiny.run()
    assert run.cubes()["factor_value"].sel(factor="fx NOK/USD").to_numpy() == approx(0.2)
    assert tiny.returns("fx NOK/USD", run)[5:7] == approx(np.log([1 / 0.8, 0.8 / 0.5]))


def test_a_tenor_is_carried_and_then_interpolated(tiny):
    tiny.model = "max_stale_days = 1" + tiny.model
    tiny.curve("EUR", {100: 1.0, 200: [5.0] * 10 + [None] * 6, 400: 4.0})
    tiny.instrument("F", "future", [100, 100], underlying="S", expiry="2025-06-21")
    tiny.hold("F", 1)
    assert tiny.returns("rate EUR 200d") == approx([0] * 5 + [0.02 - 0.05] + [0] * 4)


def test_the_example_of_section_2_4_follows_one_option_over_the_period(tiny):
    tiny.model = "pivot_moneyness = [1.0]\npivot_years = [1.0]" + tiny.model
    tiny.option("AT100", vol=[20.0] * 8 + [30.0] * 8)
    tiny.quotes("AT80", [50.0] * 11 + [25.0] * 5, strike=80)  # at the money once S has fallen
    tiny.hold("AT100", 1)
    assert tiny.returns("vol S 1 1y") == approx(
        [0, 0, math.log(30 / 20), 0, 0, math.log(25 / 50), 0, 0, 0, 0]
    )


def test_the_reference_option_must_last_and_ties_go_to_the_lower_id(tiny):
    tiny.model = "pivot_moneyness = [1.0]\npivot_years = [1.0]" + tiny.model
    tiny.quotes("B", GROWING)
    tiny.quotes("A", [*FASTER[:15], 0.0])
    tiny.option("HELD", strike=300)
    tiny.hold("HELD", 1)
    assert tiny.returns("vol S 1 1y")[-2:] == approx(np.log([1.02, 1.01]))


def test_volatility_gaps_take_the_benchmark_then_the_setting(tiny):
    tiny.stock("X", CLOSES, benchmark="S")
    tiny.quotes("ON-S", without(GROWING, 8))
    tiny.option("C", underlying="X", vol=None)
    tiny.hold("C", 1)
    assert f"has no volatility return on {DAYS[8]}, {DAYS[9]}" in tiny.refusal()
    tiny.model = 'missing_vol_returns = "zero"' + tiny.model
    assert tiny.returns("vol X 1 1y") == approx(np.log([1.01, 1.01, 1, 1, *[1.01] * 6]))


def test_a_tie_between_pivots_goes_to_the_first_and_a_flat_axis_drops_out():
    assert nearest(
        np.array([[0.9, 0.5], [1.1, 0.5]]), np.array([[1.0, 7.0], [1.01, 0.1]])
    ).tolist() == [0, 1]


def test_a_nearby_gap_takes_the_indexs_relative_move(tiny):
    tiny.stock("X", CLOSES, market_index="S")
    tiny.instrument(
        "SD24", "dividend_future", [200.0] * 10 + [180.0] * 6, underlying="S", expiry="2024-12-20"
    )
    tiny.instrument("XD24", "dividend_future", [3.0, 3.0], underlying="X", expiry="2024-12-20")
    tiny.add("prices", date=DAYS[0], instrument="XD23", close=3)
    tiny.hold("XD24", 1)
    run = tiny.run()
    assert tiny.returns("nearby X 1", run)[4] == approx(-0.3)
    assert any(
        "XD23, named like dividend futures" in warning for warning in run.manifest["warnings"]
    )


def test_a_bond_falls_back_on_its_sector_curve(tiny):
    tiny.curve("CORP", {365: [3.0] * 10 + [4.0] * 6})
    tiny.instrument("B", "bond", [98.0], benchmark="CORP")
    tiny.add(
        "bonds",
        instrument="B",
        currency="EUR",
        coupon_pct=5,
        frequency=1,
        issue_date="2020-06-21",
        maturity="2026-06-21",
    )
    tiny.hold("B", 10_000, trade_price=99)
    before, after = (5 * math.exp(-rate) + 105 * math.exp(-2 * rate) for rate in (0.03, 0.04))
    row = tiny.run().table("portfolios").iloc[0]
    assert (row["stressed"], row["mtm_margin"]) == approx((9800 * (1 - after / before), 100))


def test_a_benchmarks_zero_close_matters_only_where_it_is_needed(tiny):
    tiny.stock("X", without(GROWING, 12), benchmark="B")
    tiny.stock("B", [*GROWING[:7], 0, *GROWING[8:]])
    tiny.hold("X", 1)
    assert tiny.returns("price X") == approx([math.log(1.01)] * 10)
    tiny.rows["prices"][-3]["close"] = 0
    assert f"the close of B on {DAYS[13]} is not above 0" in tiny.refusal()


def test_a_factors_scaled_returns_have_the_same_bits_alone_as_among_others():
    """Or else the risk files would show, in their last digits, what somebody holds."""
    returns, settings = np.random.default_rng(1).normal(0, 0.02, (90, 40)), Ordinary()
    alone = [scale_returns(column[:, None].copy(), settings) for column in returns.T]
    assert (np.hstack(alone) == scale_returns(returns, settings)).all()
