"""Failed rights, the choice of an underlying, and the checks on risk arrays."""

import numpy as np
import pytest

from tests.markets import problems
from tests.mars.test_manual import DVP, STEPS, Folder

approx = pytest.approx


@pytest.fixture
def mars(tmp_path):
    return Folder(tmp_path, None)


def flagged(mars):
    return {flag.check for flag in mars.margined()[1].flags}


@pytest.mark.parametrize(
    ("gains", "net", "interval", "fail_interval", "loss"),
    [
        (0.3 * STEPS, 100, 15, 15, 1.5),
        (0.3 * STEPS, 100, 15, 20, 2.0),  # the share moves by 2
        (0.3 * STEPS, -100, 15, 5, 1.5),  # never less than had it not failed
        (0.075 * STEPS, 100, 15, 20, 0.5),  # four rights buy a share
        (0.01 * STEPS, -100, 15, 20, 0.4),  # 20% of its own price
        (0.3 * np.maximum(STEPS - 2, 0), 100, 15, 20, 1.4),  # in the money above 10.60
        (0.3 * STEPS, 100, None, 20, 2.0),
    ],
)
def test_a_failed_right_takes_the_larger_margin(mars, gains, net, interval, fail_interval, loss):
    intervals = {"margin_interval_pct": interval, "fail_interval_pct": fail_interval}
    mars.klass("C", "R", underlying_price=10, array_type="change", **intervals)
    mars.series("C", "R", gains, close=2, net=net, held={"fail": True, "dvp_amount": 2 * net})
    assert mars.margined()[0]["fail_margin"] == approx(100 * loss)


def expired_future_beside(mars, **shares):
    for symbol, (close, step) in shares.items():
        mars.klass("C", symbol, "G", underlying_price=close)
        mars.series("C", symbol, close + step * STEPS, close=close)
    mars.klass("F", "X", "G", underlying_price=50, margin_interval_pct=4)
    mars.series("F", "X", None, net=-1, held={"dvp_date": DVP, "delivery_price": 50})


@pytest.mark.parametrize(
    ("shares", "margin"),
    [
        ({"A": (50, 1), "G": (50, 3), "X": (50, 2)}, 10),  # by symbol
        ({"A": (56, 1), "G": (50.2, 3), "Z": (50, 2)}, 10),  # by price
        ({"A": (56, 1), "Z": (50.01, 2)}, 9.99),  # by a rounded price
        ({"A": (56, 1)}, 2),  # a fund is not the underlying: the margin interval
    ],
)
def test_the_underlying_is_found_by_symbol_and_then_by_price(mars, shares, margin):
    expired_future_beside(mars, **shares)
    assert mars.margined()[0]["total_margin"] == approx(margin)


def test_a_choice_of_underlyings_is_refused(mars):
    expired_future_beside(mars, A=(50, 1), Z=(50, 2))
    assert "could be any of A, Z" in problems(mars.margined)


def test_an_underlying_at_another_price_is_flagged(mars):
    expired_future_beside(mars, X=(5000, 100))
    assert "mars_underlying" in flagged(mars)


CALL, FAR_CALL = {"right": "C", "strike": 95}, {"right": "C", "strike": 300, "close": 0}


@pytest.mark.parametrize(
    ("kind", "values", "terms", "checks"),
    [
        ("F", 2 * STEPS, {}, set()),
        ("F", 0 * STEPS, {}, {"mars_flat_array", "mars_zero_margin"}),
        ("C", 100 + 0 * STEPS, {}, {"mars_flat_array", "mars_zero_margin"}),
        ("F", 200 * STEPS, {}, {"mars_array_unit"}),
        ("F", 0.02 * STEPS, {}, {"mars_array_unit"}),
        ("O", 0.012 * STEPS, CALL | {"close": 7}, {"mars_array_unit"}),
        ("O", 7 + 1.2 * STEPS, CALL | {"close": 7}, {"mars_array_type"}),
        ("C", 2 * STEPS, {}, {"mars_array_type", "mars_zero_margin"}),
        ("O", 0 * STEPS, FAR_CALL, {"mars_zero_margin"}),
        ("O", 0 * STEPS, FAR_CALL | {"adjustment": 0.1}, set()),
        ("O", 0 * STEPS, FAR_CALL | {"net": -1}, set()),
    ],
)
def test_checks_on_a_held_array(mars, kind, values, terms, checks):
    mars.klass(kind, "X", margin_interval_pct=10)
    mars.series(kind, "X", values, **{"net": 1, "held": {"dvp_amount": 100}} | terms)
    mars.klass("F", "UNHELD")
    mars.series("F", "UNHELD", 0 * STEPS)
    assert flagged(mars) == checks


def test_a_perfect_hedge_draws_no_warning(mars):
    for kind, values, net in (("F", STEPS, 1), ("C", 100 + STEPS, -1)):
        mars.klass(kind, "X")
        mars.series(kind, "X", values, net=net, held={"dvp_amount": 100 * net})
    margins, findings = mars.margined()
    assert (margins["total_margin"], findings.flags) == (0, [])


def test_a_failed_warrant_that_moves_less_than_its_array_is_flagged(mars):
    mars.klass("W", "X", fail_interval_pct=15)
    mars.series("W", "X", 2 + 0.3 * STEPS, close=2, net=1, held={"fail": True, "dvp_amount": 2})
    assert flagged(mars) == {"mars_fail_interval"}
