"""Sell-buy-backs, ex-dividend periods, linkers' bases, and the checks on bond trades."""

from datetime import date

import numpy as np
import pytest

from riskcube.findings import Findings
from riskcube.margin.fixed_income import mark_bond_trades
from riskcube.store.folder import Folder
from tasks.inputs import Source, read_inputs
from tasks.lifecycle import MarginDay
from tests.markets import Tiny, problems

approx = pytest.approx
BOND = {"coupon_pct": 4, "frequency": 2, "issue_date": "2020-03-01", "maturity": "2035-03-01"}
LINKER = {"inflation_index": "CPI", "issue_date": "2025-03-01"}
# 1% a month, from December 2024
CPI = {str(np.datetime64("2024-12") + np.timedelta64(n, "M")): 100 + n for n in range(9)}


@pytest.fixture
def mark(tmp_path):
    """Marks 100 of nominal, lent against 102 in cash, on a flat curve at 2%."""

    def marked(today, spot="2025-08-06", bond=(), index=(), holidays=(), price=(), **trade):
        market = Tiny(tmp_path, None)
        market.rows, market.model = {}, ""
        market.add("bonds", instrument="B", currency="EUR", **BOND | dict(bond))
        market.add("prices", date=today, instrument="B", **{"close": 101} | dict(price))
        for day in {"2025-08-04", today}:
            market.add("rates", date=day, curve="EUR-OIS", tenor_days=1, rate_pct=2)
        for month, value in dict(index).items():
            market.add("inflation", index="CPI", month=month, value=value)
        for day in holidays:
            market.add("holidays", date=day, section="fixed_income")
        terms = {"trade": "T", "account": "A", "instrument": "B", "side": "long", "nominal": 100}
        terms |= {"trade_date": "2025-08-04", "settlement_date": spot, "dirty_price": 102}
        market.add("bond_trades", **terms | trade)
        inputs = read_inputs(Source(market.write()), np.datetime64(today))
        day, findings = MarginDay.of(inputs, Folder.at(market.out()), None), Findings()
        day.plan(findings)
        row = mark_bond_trades(day.membership.trades().tickets, day.market, findings).iloc[0]
        findings.raise_problems()
        return row, {flag.check for flag in findings.flags}

    return marked


def grown(amount, start, end):
    days = (date.fromisoformat(end) - date.fromisoformat(start)).days
    return amount * (1 + 0.021 * max(days, 0) / 360)


def bought_back(term, coupons, spot="2025-08-06"):
    """The terms of a sell-buy-back at 2.1%."""
    income = sum(grown(amount, paid, term) for paid, amount in coupons.items())
    return {"spot": spot, "term_date": term, "term_amount": grown(102, spot, term) - income}


SEPTEMBER, MARCH = {"2025-09-01": 2}, {"2026-03-01": 2}


@pytest.mark.parametrize(
    ("today", "term", "coupons", "to_come", "bond", "dirty"),
    [
        ("2025-08-20", "2025-09-05", SEPTEMBER, SEPTEMBER, {}, 101 + 2 * 173 / 184),
        ("2025-08-29", "2025-09-05", SEPTEMBER, {}, {}, 101),  # the closing leg settles on the 1st
        ("2025-09-02", "2025-09-05", SEPTEMBER, {}, {}, 101 + 2 * 2 / 181),
        ("2025-09-02", "2026-03-10", SEPTEMBER | MARCH, MARCH, {}, 101 + 2 * 2 / 181),
        ("2025-08-25", "2025-08-28", SEPTEMBER, {}, {"ex_dividend_days": 7}, 101 - 2 * 6 / 184),
    ],
)
def test_a_sell_buy_back_is_worth_its_closing_trade_less_its_term_amount(
    mark, today, term, coupons, to_come, bond, dirty
):
    terms = bought_back(term, coupons)
    row, checks = mark(today, bond=bond, **terms)
    closing = grown(dirty, today, term) - sum(grown(c, day, term) for day, c in to_come.items())
    discount = 1.02 ** (-(date.fromisoformat(term) - date.fromisoformat(today)).days / 365)
    assert row["repo_rate_pct"] == approx(2.1)
    assert row["local_margin"] == approx((terms["term_amount"] - closing) * discount)
    # Over seven months, two coupons leave the classic reading under 10 points from the curve.
    assert checks == {
        "coupon_in_flight",
        "repo_or_sell_buy_back" if len(coupons) > 1 else "sell_buy_back",
    }


@pytest.mark.parametrize(
    ("today", "spot", "coupons", "bond"),
    [
        ("2025-09-02", "2025-08-06", {}, {}),  # a classic repo over a coupon
        ("2025-08-20", "2025-08-28", SEPTEMBER, {}),  # a forward sell-buy-back
        ("2025-09-02", "2025-08-28", {}, {"ex_dividend_days": 7}),  # bought without the coupon
    ],
)
def test_a_term_amount_gives_what_its_rate_does(mark, today, spot, coupons, bond):
    by_amount, _ = mark(today, bond=bond, **bought_back("2025-09-05", coupons, spot))
    by_rate, _ = mark(today, spot, bond, term_date="2025-09-05", repo_rate_pct=2.1)
    assert by_amount["local_margin"] == approx(by_rate["local_margin"])
    assert by_amount["coupons_kept"] == 0


@pytest.mark.parametrize(("base", "paid"), [("issue", 2 * 1.06), ("last_coupon", 2 * 1.06 + 6)])
def test_a_linker_pays_its_lender_the_indexation_too(mark, base, paid):
    terms = bought_back("2025-09-05", {"2025-09-01": paid})
    row, _ = mark("2025-09-02", bond=LINKER | {"inflation_base": base}, index=CPI, **terms)
    assert row["repo_rate_pct"] == approx(2.1)
    assert row["coupons_kept"] == approx(grown(paid, "2025-09-01", "2025-09-05"))


@pytest.mark.parametrize(("term", "amount"), [("2025-08-28", 100.1), ("2025-09-05", 10.02)])
def test_a_term_amount_that_no_coupon_explains_is_refused(mark, term, amount):
    assert "implies a repo rate of" in problems(
        mark, "2025-08-20", term_date=term, term_amount=amount
    )


def test_a_close_of_0_is_refused(mark):
    assert "no close above 0 for B" in problems(mark, "2025-08-05", price={"close": 0})


@pytest.mark.parametrize(("holidays", "accrued"), [((), 172), (["2025-08-25"], -12)])
def test_ex_dividend_days_are_counted_on_the_fixed_income_calendar(mark, holidays, accrued):
    row, _ = mark("2025-08-18", "2025-08-20", {"ex_dividend_days": 7}, holidays=holidays)
    assert row["accrued"] == approx(2 * accrued / 184)


def test_a_linker_is_based_on_its_dated_date(mark):
    bond = LINKER | {"issue_date": "2025-04-15", "dated_date": "2025-03-01"}
    assert mark("2025-08-28", "2025-09-01", bond, CPI)[0]["index_ratio"] == 1.06


def test_a_reset_of_the_base_gives_a_cash_trade_no_gain(mark):
    bond = LINKER | {"inflation_base": "last_coupon"}
    assert mark("2025-08-28", "2025-09-01", bond, CPI, dirty_price=101)[0]["local_margin"] == 0


REPO = {"term_date": "2025-08-28", "repo_rate_pct": 2.1}


@pytest.mark.parametrize(
    ("change", "checks"),
    [
        ({}, set()),
        ({"repo_rate_pct": 0.0}, set()),
        ({"repo_rate_pct": 21}, {"odd_repo_rate"}),
        ({"repo_rate_pct": 0.021}, {"repo_rate_unit"}),
        ({"term_date": "2025-09-01"}, {"coupon_in_flight"}),
        ({"dirty_price": 1.02}, {"bond_trade_price"}),
        ({"price": {"close": 1010}}, {"bond_price_unit", "bond_trade_price"}),
        ({"bond": {"coupon_pct": 40}, "dirty_price": 118}, {"odd_coupon"}),
        ({"bond": {"coupon_pct": 0.04}}, {"odd_coupon"}),
        ({"accrued": 1.72, "price": {"accrued": -0.12}}, set()),
        ({"accrued": 0.0172}, {"odd_accrued"}),
        ({"price": {"accrued": 18.8}}, {"odd_accrued"}),
        ({"bond": LINKER, "index": CPI}, set()),
        ({"bond": LINKER, "index": CPI | {"2024-01": 130}}, {"inflation_jump"}),
        ({"bond": LINKER, "index": CPI | {"2024-01": 130, "2024-02": 99}}, set()),
        ({"bond": LINKER, "index": CPI | {"2025-06": 116}}, {"inflation_jump"}),
        ({"bond": LINKER | {"base_index": 120}, "index": CPI}, {"odd_index_ratio"}),
    ],
)
def test_checks(mark, change, checks):
    assert mark("2025-08-20", **REPO | change)[1] == checks
