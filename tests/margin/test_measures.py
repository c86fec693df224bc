import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from riskcube.analysis.backtest.judging import christoffersen, kupiec, procyclicality
from riskcube.margin.measures import Tail, Tails, measure, tail_count


@pytest.mark.parametrize(
    ("scenarios", "confidence", "count"),
    [
        (10, 0.9, 1),
        (50, 0.99, 1),
        (1000, 0.99, 10),
        (500, 0.995, 2),
        (700, 0.995, 3),
        (1250, 0.995, 6),
        (720, 0.995, 4),
    ],
)
def test_tail_counts(scenarios, confidence, count):
    assert tail_count(scenarios, confidence) == count


@pytest.mark.parametrize(
    ("is_var", "double", "decay", "expected"),
    [
        (False, False, 1, 8),
        (True, False, 1, 3),
        (False, True, 1, 16),
        (True, True, 1, 6),
        (False, False, 0.5, 13 / 1.5),
    ],
)
def test_measures_by_hand(is_var, double, decay, expected):
    tails = Tails.of([Tail(np.arange(5), 2, is_var, double, decay)])
    assert measure(np.array([[3.0, -22, 10, 6, -1]]), tails) == pytest.approx(expected)


def test_a_measure_is_never_a_credit():
    assert measure(np.array([[-3.0, -1]]), Tails.of([Tail(np.arange(2), 1, False, False, 1)])) == 0


def test_a_missing_loss_is_never_skipped():
    with pytest.raises(FloatingPointError):
        measure(np.array([[1.0, np.nan]]), Tails.of([Tail(np.arange(2), 1, False, False, 1)]))


@given(
    st.integers(0, 999),
    st.integers(1, 12),
    st.booleans(),
    st.booleans(),
    st.floats(0.1, 1),
    st.floats(0.5, 1),
)
def test_the_kernel_equals_a_sort(seed, size, is_var, double, decay, density):
    random = np.random.default_rng(seed)
    loss, columns = random.standard_t(3, 90).round(1), np.flatnonzero(random.random(90) < density)
    worst = np.sort(np.abs(loss[columns]) if double else loss[columns])[::-1]
    expected = max(
        worst[size] if is_var else np.average(worst[:size], weights=decay ** np.arange(size)), 0
    )
    tail = Tail(columns, size, is_var, double, decay)
    assert measure(loss[None], Tails.of([tail]))[0, 0] == pytest.approx(expected)
    scenarios, weights = tail.worst(loss)
    assert loss[scenarios] @ weights == pytest.approx(expected)


def test_kupiec_by_hand():
    five_in_250 = 2 * (5 * np.log(0.02 / 0.01) + 245 * np.log(0.98 / 0.99))
    assert kupiec(np.arange(250) < 5, 0.99) == pytest.approx(five_in_250)
    assert kupiec(np.zeros(100, bool), 0.99) == pytest.approx(-200 * np.log(0.99))


def test_christoffersen_by_hand():
    """Of nine transitions, five are calm to calm, one starts a run, two go on, one ends it."""
    breached = np.array([0, 0, 0, 1, 1, 1, 0, 0, 0, 0], bool)
    apart = 5 * np.log(5 / 6) + np.log(1 / 6) + 2 * np.log(2 / 3) + np.log(1 / 3)
    assert christoffersen(breached[:-1], breached[1:]) == pytest.approx(
        2 * (apart - 6 * np.log(2 / 3) - 3 * np.log(1 / 3))
    )
    assert christoffersen(np.zeros(9, bool), np.zeros(9, bool)) == 0


def test_procyclicality_by_hand():
    figures = procyclicality(np.array([100.0, 80, 120, 125, 130, 140, 200]))
    expected = {
        "peak_to_trough": 2.5,
        "rise_1d_pct": 50,
        "rise_5d_pct": 150,
        "rise_30d_pct": np.nan,
    }
    assert figures == pytest.approx(expected, nan_ok=True)
