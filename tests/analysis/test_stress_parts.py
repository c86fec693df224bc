"""Who fails together, and the reverse test's search, without a market."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from riskcube.analysis.stress.fund import contributions
from riskcube.analysis.stress.parents import ownership
from riskcube.analysis.stress.reverse import FEWEST_STEPS, reverse_test
from riskcube.findings import Findings


def owners(*rows, unlisted=()):
    table = pd.DataFrame(rows, columns=["account", "member", "parent"]).replace("", None)
    table, findings = table.assign(file="accounts.csv", row=table.index + 2), Findings()
    found = ownership(table, np.array([*table["account"], *unlisted], object), findings)
    return {account: tuple(rest) for account, *rest in found.to_numpy()}, findings


def test_a_parent_that_is_a_member_fails_with_it():
    found, findings = owners(
        ("A", "SUB", "BANK"), ("B", "BANK", "TOP"), ("C", "TOP", "TOP"), ("D", "", "SUB")
    )
    assert found == {
        "A": ("SUB", "TOP"),
        "B": ("BANK", "TOP"),
        "C": ("TOP", "TOP"),
        "D": ("D", "TOP"),
    }
    assert not findings.count


def test_an_account_without_a_member_stands_alone_whatever_its_name():
    found, _ = owners(("A", "M", ""), ("M", "", ""), unlisted=["X"])
    assert found == {"A": ("M", "M"), "M": ("M (account)", "M (account)"), "X": ("X", "X")}


def test_parents_in_a_circle_are_refused():
    assert "circle" in str(owners(("A", "M", "N"), ("B", "N", "M"))[1].problems[0])


def test_two_spellings_of_a_parent_draw_a_warning():
    (flag,) = owners(("A", "M", "Big Bank"), ("B", "N", "BIG-BANK"), ("C", "O", "Other"))[1].flags
    assert (flag.check, flag.touches) == ("similar_names", ("A", "B"))
    assert owners(("A", "Bank", "BANK"))[1].flags == []


def test_with_no_margin_at_all_members_contribute_equally():
    assert contributions(np.zeros(4), 100, 0).tolist() == [25] * 4


def search(cover_2, fund):
    rounds = []

    def revalue(multiples):
        rounds.append(multiples[0])
        return pd.DataFrame({"cover_2": cover_2(multiples[0])}).assign(
            scenario="s", first="", second=""
        )

    return reverse_test([0], fund, FEWEST_STEPS, revalue)["multiple"].item(), len(rounds)


def test_a_loss_that_levels_off_at_the_fund_reaches_it():
    assert search(lambda m: np.minimum(m, 2), 2)[0] == 2


@settings(max_examples=100)
@given(st.floats(0.02, 0.6), st.floats(0.05, 9.9))
def test_a_smooth_crossing_takes_few_rounds(move, answer):
    multiple, rounds = search(lambda m: (1 + move) ** m - 1, (1 + move) ** answer - 1)
    assert multiple == pytest.approx(answer, abs=1.01e-4)
    assert rounds <= 4


@settings(max_examples=100)
@given(st.floats(0.5, 7), st.floats(0.3, 0.5), st.floats(0.5, 1.5))
def test_a_peak_between_two_steps_is_found_before_a_later_crossing(top, width, height):
    def cover_2(m):
        return np.maximum(height * (1 - np.abs(m - top) / width), 0) + np.maximum(m - 8, 0)

    first = top - width * (1 - 1 / height) if height > 1 else 9
    if abs(height - 1) > 1e-3:
        assert search(cover_2, 1)[0] == pytest.approx(first, abs=1.01e-4)
