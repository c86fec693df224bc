import math
import os
import subprocess
import sys

import numpy as np
import pytest
import QuantLib as ql
from hypothesis import given, settings
from hypothesis import strategies as st
from numba import njit
from scipy.special import ndtr

from riskcube.pricing import elementary
from riskcube.pricing.black_scholes import european
from riskcube.pricing.implied import implied_vol
from riskcube.pricing.lanes import WIDTH, read, write
from riskcube.pricing.tree import american, moves
from tests.pricing.plain import contract, net_spot, plain_tree
from tests.support import ROOT

CALL, PUT = 1, -1


def tree(*terms, steps=100):
    return american(*contract(*terms), steps)[0, 0]


@pytest.mark.parametrize("vol", [0, 0.001])
def test_a_put_without_volatility_is_exercised_at_once(vol):
    assert tree(PUT, 90, 100, 365, vol, 0.05) == pytest.approx(10, abs=1e-10)


def test_the_probability_stays_between_0_and_1():
    @njit
    def probabilities(drift, spread):
        result = np.empty_like(drift)
        for first in range(0, drift.shape[1], WIDTH):
            write(result, 0, first, moves(read(drift, 0, first), read(spread, 0, first))[1])
        return result

    drift, spread = (
        grid.reshape(1, -1)
        for grid in np.meshgrid([-5e-4, 0, 5e-4], [0, 1e-18, 1e-4, 5e-4, 0.02, 3])
    )
    found = probabilities(drift, spread)
    assert ((found > 0) & (found < 1)).all()


def test_a_call_is_exercised_early_under_a_negative_rate():
    terms = (CALL, 100, 80, 3 * 365, 0.03, -0.05)
    assert tree(*terms) == pytest.approx(20)
    assert european(*contract(*terms))[0, 0] == pytest.approx(7.23, abs=0.005)


def test_early_exercise_captures_a_dividend():
    terms = (CALL, 2900, 2800, 28, 0.2, 0, 0, [(27, 40, 0)])
    assert tree(*terms) == pytest.approx(123.48, abs=0.005)
    assert european(*contract(*terms))[0, 0] == pytest.approx(97.06, abs=0.005)


def test_a_dividend_above_the_spot_leaves_a_worthless_share():
    terms = (10, 8, 100, 0.3, 0, 0, [(50, 12, 0)])
    assert european(*contract(CALL, *terms))[0, 0] == pytest.approx(0)
    assert european(*contract(PUT, *terms))[0, 0] == pytest.approx(8)
    assert tree(PUT, *terms) == pytest.approx(8)
    assert tree(CALL, *terms) == pytest.approx(12 - 8)


rates = st.one_of(st.just(0.0), st.floats(-0.1, 0.2))


@settings(max_examples=250)
@given(
    sign=st.sampled_from([CALL, PUT]),
    spot=st.floats(5, 800),
    days=st.integers(1, 2500),
    vol=st.one_of(st.sampled_from([0, 1e-4, 0.004, 5.0]), st.floats(0.02, 1.5)),
    rate=rates,
    borrow=rates,
    paid=st.lists(st.tuples(st.floats(0, 1), st.sampled_from([0.5, 4, 70]), rates), max_size=3),
    steps=st.sampled_from([1, 2, 3, 5, 25, 100, 100, 257]),
    scatter=st.sampled_from([0, 0.02, 0.5]),
)
def test_the_kernel_equals_the_plain_tree(
    sign, spot, days, vol, rate, borrow, paid, steps, scatter
):
    noise = np.random.default_rng(days).normal(0, scatter, (3, WIDTH + 1))
    spots, vols, own_rates = (
        spot * np.exp(noise[0]),
        vol * np.exp(noise[1] / 2),
        rate + noise[2] / 10,
    )
    dividends = [(max(round(share * days), 1), amount, carry) for share, amount, carry in paid]
    found = american(*contract(sign, spots, 100, days, vols, own_rates, borrow, dividends), steps)[
        0
    ]
    for lane in (0, 3, WIDTH - 1, WIDTH):
        expected = plain_tree(
            sign, spots[lane], 100, days, vols[lane], own_rates[lane], borrow, dividends, steps
        )
        assert found[lane] == pytest.approx(expected, abs=1e-9 * 100)


@pytest.mark.parametrize(
    ("terms", "steps"),
    [
        # Deep nodes so large that the dividend is lost in their rounding.
        ((CALL, 100, 100, 2500, 3.0, 0.01, 0, [(1250, 30, 0.01)]), 100),
        ((CALL, 100, 100, 1500, 1.5, 0.0, 0, [(700, 20, 0.0)]), 1000),
        ((PUT, 100, 100, 2500, 16.0, 0.05), 100),  # a ladder whose square overflows
        ((PUT, 60, 100, 900, 0.1, -0.01, -0.03), 100),  # exercised only between two boundaries
        ((CALL, 160, 100, 900, 0.1, -0.03, -0.01), 100),
        ((PUT, 70, 100, 700, 0.2, 0.04, 0, [(300, 3, 0.04), (650, 3, 0.04)]), 101),
    ],
)
def test_the_shortcuts_hold_at_their_edges(terms, steps):
    assert tree(*terms, steps=steps) == pytest.approx(plain_tree(*terms, steps=steps), abs=1e-9)


@pytest.mark.parametrize("sign", [CALL, PUT])
@pytest.mark.parametrize("borrow", [0, 0.02, -0.02])
def test_a_value_does_not_depend_on_the_scenarios_beside_it(sign, borrow):
    random = np.random.default_rng(3)
    market = np.array([random.uniform(*span, 203) for span in ((40, 250), (0, 0.9), (-0.03, 0.08))])

    def values(spot, vol, rate):
        terms = contract(sign, spot, 100, 500, vol, rate, borrow, [(200, 2.0, 0.01)])
        return american(*terms, 100)[0]

    alone = values(*np.repeat(market, WIDTH, axis=1))[::WIDTH]
    np.testing.assert_allclose(values(*market), alone, rtol=0, atol=1e-10)


def quantlib_value(sign, spot, strike, days, vol, rate, borrow, steps=None):
    today, basis = ql.Date(1, 1, 2024), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    curves = (ql.YieldTermStructureHandle(ql.FlatForward(today, r, basis)) for r in (borrow, rate))
    surface = ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(today, ql.NullCalendar(), vol, basis)
    )
    process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(spot)), *curves, surface)
    exercise = (
        ql.AmericanExercise(today, today + days) if steps else ql.EuropeanExercise(today + days)
    )
    option = ql.VanillaOption(ql.PlainVanillaPayoff(sign, strike), exercise)
    option.setPricingEngine(
        ql.BinomialVanillaEngine(process, "crr", steps)
        if steps
        else ql.AnalyticEuropeanEngine(process)
    )
    return option.NPV()


@given(
    st.sampled_from([CALL, PUT]),
    st.floats(20, 400),
    st.integers(1, 2000),
    st.floats(0.01, 2),
    rates,
    rates,
)
def test_black_scholes_equals_quantlib(sign, spot, days, vol, rate, borrow):
    dividends = [(1, 3.0, 0.02)]
    expected = quantlib_value(sign, net_spot(spot, dividends), 100, days, vol, rate, borrow)
    found = european(*contract(sign, spot, 100, days, vol, rate, borrow, dividends))[0, 0]
    assert found == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    "terms", [(PUT, 95, 100, 365, 0.25, 0.04, 0.0), (CALL, 110, 100, 200, 0.3, 0.01, 0.06)]
)
def test_the_tree_is_close_to_quantlibs(terms):
    """QuantLib takes a first-order probability, so the two agree only as the steps shrink."""
    assert tree(*terms, steps=1000) == pytest.approx(quantlib_value(*terms, steps=1000), abs=5e-4)


@pytest.mark.parametrize("pricer", [european, lambda *terms: american(*terms, 50)])
@pytest.mark.parametrize("broken", [1, 4, 5])
def test_a_nan_never_becomes_a_price(pricer, broken):
    terms = [PUT, 100, 100, 365, 0.2, 0.01]
    terms[broken] = math.nan
    assert np.isnan(pricer(*contract(*terms))).all()


def test_the_elementary_functions_have_double_precision():
    @njit
    def apply(x):
        result = np.empty((3, x.shape[1]))
        for first in range(0, x.shape[1], WIDTH):
            write(result, 0, first, elementary.exp(read(x, 0, first)))
            write(result, 1, first, elementary.log(elementary.exp(read(x, 0, first))))
            write(result, 2, first, elementary.normal_cdf(read(x, 0, first)))
        return result

    x = np.append(np.linspace(-690, 690, 2001), np.linspace(-9, 9, 4001))
    exp, log, cdf = apply(x[None])
    np.testing.assert_allclose(exp, np.exp(x), rtol=2e-15)
    np.testing.assert_allclose(log, x, rtol=1e-15, atol=1e-15)
    np.testing.assert_allclose(cdf, ndtr(x), rtol=0, atol=5e-15)


@pytest.mark.parametrize(
    ("close", "expected"),
    [
        (quantlib_value(CALL, 100, 90, 365, 0.37, 0.03, 0), 0.37),
        (12.0, math.nan),
        (101.0, math.nan),
    ],
)
def test_implied_volatility_is_found_or_known_to_be_impossible(close, expected):
    def value(vols):
        return european(*contract(CALL, 100, 90, 365, vols[0], 0.03))

    assert implied_vol(value, np.array([close]))[0] == pytest.approx(
        expected, abs=1e-9, nan_ok=True
    )


def test_the_tree_runs_on_a_processor_with_no_wide_vectors(tmp_path):
    code = (
        "from tests.pricing.plain import contract; from riskcube.pricing.tree import american;"
        "print(american(*contract(-1, 95, 100, 365, 0.25, 0.04), 100)[0, 0])"
    )
    generic = os.environ | {
        "NUMBA_CPU_NAME": "generic",
        "NUMBA_CPU_FEATURES": "",
        "NUMBA_CACHE_DIR": str(tmp_path),
    }
    done = subprocess.run(
        [sys.executable, "-c", code], env=generic, cwd=ROOT, capture_output=True, check=True
    )
    assert float(done.stdout) == pytest.approx(plain_tree(PUT, 95, 100, 365, 0.25, 0.04), abs=1e-9)
