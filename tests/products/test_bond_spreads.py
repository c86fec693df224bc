"""Spreads, floaters, pool factors and forward repo rates, against QuantLib and arithmetic."""

from datetime import date

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql

import tasks
from tasks.results import opened_run
from tests.desks import BOND, RISES, TENORS
from tests.markets import DAYS, TODAY, problems, warnings
from tests.pricing.quantlib_bonds import quantlib_bond

approx = pytest.approx
BASIS = ql.Actual365Fixed()
WALK = 101 + np.random.default_rng(1).normal(0, 0.4, len(DAYS)).cumsum().round(3)


def quoted(desk, name, closes, **terms):
    desk.add("bonds", instrument=name, **BOND | terms)
    desk.series("prices", "close", closes, instrument=name)


def changes(run, name):
    """On the last ten days."""
    return run.cubes("fixed_income").load()["returns"].sel(factor=f"spread {name}").values[0, -10:]


def curve_on(day, risen=None):
    today = ql.Date.from_date(date.fromisoformat(day))
    ql.Settings.instance().evaluationDate = today
    shift = (day >= DAYS[12]) - 1 if risen is None else risen
    rates = [(TENORS[t] + shift * RISES[t]) / 100 for t in (30, *TENORS, 3650)]
    return today, ql.ZeroCurve([today + days for days in (0, *TENORS, 20_000)], rates, BASIS)


def value(bond, today, curve, spread):
    handles = ql.YieldTermStructureHandle(curve), ql.QuoteHandle(ql.SimpleQuote(spread))
    return ql.CashFlows.npv(
        bond.cashflows(), ql.ZeroSpreadedTermStructure(*handles), False, today, today
    )


def z_spread(bond, today, curve, close):
    dirty = close + bond.accruedAmount(today)
    return ql.Brent().solve(lambda s: value(bond, today, curve, s) - dirty, 1e-15, 0.0, -0.3, 1.0)


def test_each_days_spread_matches_quantlib_over_coupons_and_ex_dates(desk):
    bonds = {
        "plain": {},
        "coupon inside": {"maturity": "2031-06-13", "issue_date": "2021-06-13"},
        "ex dividend": {
            "maturity": "2031-06-20",
            "issue_date": "2021-06-20",
            "ex_dividend_days": 4,
        },
        "thirty": {"day_count": "30E/360", "frequency": 12, "maturity": "2027-03-15"},
        "long first": {"issue_date": "2024-01-10", "first_coupon": "2024-09-01"},
        "zero": {"coupon_pct": 0, "frequency": 0},
    }
    for name, terms in bonds.items():
        quoted(desk, name, WALK, **terms)
        desk.trade(name, name)
    run = desk.run()
    for row in opened_run(run).market.reference.bonds.itertuples():
        spreads = [
            z_spread(quantlib_bond(row), *curve_on(d), c) for d, c in zip(DAYS, WALK, strict=True)
        ]
        assert changes(run, row.instrument) == approx(np.diff(spreads)[-10:], abs=1e-12), row
        today = (
            run.cubes("fixed_income").load()["factor_value"].sel(factor=f"spread {row.instrument}")
        )
        assert today.item() == approx(spreads[-1], abs=1e-12)


def test_a_scenario_moves_the_curve_and_the_spread_together(desk):
    quoted(desk, "B", WALK)
    desk.trade("A")
    run = desk.run()
    bond = quantlib_bond(next(opened_run(run).market.reference.bonds.itertuples()))
    spread = z_spread(bond, *curve_on(TODAY), WALK[-1]) + changes(run, "B")[-4]
    price = (
        run.cubes("fixed_income")
        .load()["scenario_price"]
        .sel(instrument="B", scenario=f"stressed {DAYS[12]}")
    )
    assert price.item() == approx(value(bond, *curve_on(TODAY, 1), spread), rel=1e-12)


def test_a_missing_change_is_the_median_of_the_issuers_other_bonds_held_or_not(desk):
    for number, size in enumerate((0.5, 1, 3)):
        quoted(desk, f"PEER{number}", 101 + size * (WALK - 101), issuer="X")
        desk.trade("PEERS", f"PEER{number}")
    quoted(desk, "NEW", WALK[-3:] + 1, issuer="X", maturity="2030-03-01")
    desk.bond("ALONE")
    for name in ("NEW", "ALONE"):
        desk.trade("A", name)
    run = desk.run()
    median = np.median([changes(run, f"PEER{number}") for number in range(3)], axis=0)
    assert changes(run, "NEW")[:-2] == approx(median[:-2], abs=1e-15)
    assert changes(run, "NEW")[-1] != approx(median[-1])
    assert not changes(run, "ALONE").any()
    assert [(s["subject"], s["source"]) for s in run.manifest["substitutions"]] == [
        ("NEW", "the median of X's bonds")
    ]
    groups = run.cubes("fixed_income").load()["group"].to_series()
    assert groups[["NEW", "ALONE"]].tolist() == ["X", "GOVT"]

    desk.rows["bond_trades"] = desk.rows["bond_trades"][3:]
    assert (changes(desk.run(), "NEW") == changes(run, "NEW")).all()


FAIR = [113.1 + 0.01 * (day % 2) for day in range(12)] + [
    107.6,
    107.7,
    107.6,
    107.5,
]  # near the curve


@pytest.mark.parametrize(
    ("closes", "terms", "expected"),
    [
        (FAIR, {}, set()),
        ([107.5], {}, set()),
        ([90.0], {}, {"spread_history"}),
        (WALK[-4:] - 10, {}, {"spread_history"}),
        (WALK - 10, {}, set()),
        (WALK / 30, {}, {"odd_spread", "bond_trade_price"}),
        (WALK * 2.2, {}, {"odd_spread", "bond_trade_price"}),
        (
            [3.9, 3.8, 3.9, 3.8, *[None] * 3, *FAIR[7:]],
            {},
            {"odd_spread", "price_jump", "hidden_move"},
        ),
        ([107.5] * 16, {}, {"flat_closes", "zero_margin"}),
        ([*np.add(FAIR[:6], 25), None, None, *FAIR[8:]], {}, {"hidden_move"}),
        ([*np.add(FAIR[:8], 4), None, *FAIR[9:]], {}, {"hidden_move"}),
        ([107.5], {"maturity": "2041-03-01"}, {"short_curve"}),
    ],
)
def test_what_draws_a_warning(desk, closes, terms, expected):
    quoted(desk, "B", closes, **terms)
    desk.trade("A")
    assert {check for check, _ in warnings(desk.run())} == expected


@pytest.mark.parametrize(("close", "flagged"), [(107.0, False), (80.0, True)])
def test_a_bond_that_yields_far_more_than_what_it_takes_its_history_from(desk, close, flagged):
    quoted(desk, "SENIOR", FAIR, issuer="X")
    desk.bond("JUNIOR", close, issuer="X")
    desk.trade("A", "JUNIOR", price=close)
    desk.stock("S", WALK)
    desk.bond("LISTED", close)
    desk.instrument("LISTED", "bond", benchmark="GOVT")
    desk.hold("LISTED", 1e6, trade_price=close)
    found = {subject for check, subject in warnings(desk.run()) if check == "spread_history"}
    assert found == ({"JUNIOR", "LISTED"} if flagged else set())


def test_a_spread_that_stands_still_in_the_stress_period_alone_is_flagged(desk):
    desk.model = desk.model.replace(f"[[{DAYS[-10]}, {TODAY}]]", f"[[{DAYS[1]}, {DAYS[3]}]]")
    quoted(desk, "B", WALK[4:] - 10)
    desk.trade("A")
    assert ("spread_history", "B") in warnings(desk.run())


def test_a_bond_that_takes_changes_from_stale_closes_is_flagged(desk):
    quoted(desk, "STALE", [107.5] * 16, issuer="X")
    desk.bond(close=107.5, issuer="X")
    desk.trade("A")
    assert ("doubtful_issuer", "B") in warnings(desk.run())


@pytest.mark.parametrize(
    ("other", "mixed"),
    [
        ({}, False),
        ({"currency": "USD"}, True),
        ({"inflation_index": "CPI"}, True),
        ({"currency": "USD", "maturity": "2024-03-01"}, False),
    ],
)
def test_a_curve_has_one_currency_and_is_real_or_nominal(desk, other, mixed):
    desk.bond(close=107.5)
    desk.bond("OTHER", **other)
    desk.trade("A")
    assert warnings(desk.run()) == ({("mixed_curve", "B")} if mixed else set())


def test_spreads_are_shocked_by_bond_or_issuer_in_every_command_and_section(desk):
    zero = {"coupon_pct": 0, "frequency": 0, "maturity": "2029-06-20"}  # in five years of 365 days
    for name, issuer in (("B", "X"), ("C", "X"), ("D", None)):
        desk.bond(name, 88.0, issuer=issuer, **zero)
        desk.trade(name, name, price=88, settlement_date="2024-06-28")
    desk.instrument("LISTED", "bond", WALK - WALK[-1] + 88)
    desk.add("bonds", instrument="LISTED", **BOND | zero, issuer="X")
    desk.hold("LISTED", 1e6, account="LISTED", trade_price=88)
    moves = 'spreads_bp = { X = 100, C = 300, "*" = 10 }\n'
    expected = {
        n: -880_000 * np.expm1(-5 * bp / 1e4)
        for n, bp in {"B": 100, "C": 300, "D": 10, "LISTED": 100}.items()
    }
    stress = desk.shocked(tasks.stress, moves).table("accounts").set_index("account")["loss"]
    assert stress.to_dict() == approx(expected)
    swept = desk.shocked(tasks.sweep, moves + "margin_after = true")
    assert swept.table("sweep").query("variant == 's'").set_index("account")[
        "stressed"
    ].to_dict() == approx(expected)
    assert swept.table("margin_after").set_index("account")["mtm_margin"].to_dict() == approx(
        expected
    )
    assert "spreads_bp names 'Y', which no position depends on" in problems(
        desk.shocked, tasks.stress, "spreads_bp = { Y = 1 }"
    )


FLOATER = {"coupon_type": "FRN", "frequency": 4, "day_count": "ACT/365", "maturity": "2031-08-15"}
FLOATER |= {"issue_date": "2021-08-15"}


def quantlib_floater(curve, fixing, margin):
    """Its coupons are the curve's forward rates plus a margin."""
    handle, calendar = ql.YieldTermStructureHandle(curve), ql.NullCalendar()
    index = ql.IborIndex(
        "x", ql.Period("3M"), 0, ql.EURCurrency(), calendar, ql.Unadjusted, False, BASIS, handle
    )
    index.addFixing(ql.Date(15, 5, 2024), fixing, True)
    dates = ql.MakeSchedule(
        ql.Date(15, 5, 2024),
        ql.Date(15, 8, 2031),
        ql.Period("3M"),
        calendar=calendar,
        convention=ql.Unadjusted,
    )
    return ql.FloatingRateBond(0, 100, dates, index, BASIS, ql.Unadjusted, spreads=[margin])


@pytest.mark.parametrize(("coupon", "close"), [(2.02, 100.0), (3.5, 101.0), (3.5, 93.0)])
def test_a_floater_has_rate_risk_to_its_next_coupon_and_spread_risk_to_maturity(
    desk, coupon, close
):
    desk.bond("F", close, coupon_pct=coupon, **FLOATER)
    desk.trade("A", "F", price=close)
    today, curve = curve_on(TODAY)
    short = curve.zeroRate(ql.Date(15, 8, 2024), BASIS, ql.Continuous).rate()
    fixing = np.expm1(short / 4) * 4
    bond = quantlib_floater(curve, fixing, coupon / 100 - fixing)
    spread = z_spread(bond, today, curve, close)
    dirty = value(bond, today, curve, spread)

    cubes = desk.run().cubes("fixed_income").load()
    assert cubes["factor_value"].sel(factor="spread F").item() == approx(spread, abs=1e-7)
    widened = desk.shocked(tasks.stress, "spreads_bp = 100").table("accounts")["loss"].item()
    assert widened == approx(1e4 * (dirty - value(bond, today, curve, spread + 0.01)), rel=1e-6)

    fall = (
        dirty - cubes["scenario_price"].sel(instrument="F", scenario=f"stressed {DAYS[12]}").item()
    )
    risen = curve_on(TODAY, 1)[1]
    to_next_coupon = risen.discount(ql.Date(15, 8, 2024)) / curve.discount(ql.Date(15, 8, 2024))
    assert fall == approx(dirty * (1 - to_next_coupon))
    if close == 100:  # with no margin and no spread, that is all its rate risk
        again = quantlib_floater(risen, fixing, coupon / 100 - fixing)
        assert fall == approx(dirty - value(again, today, risen, spread), rel=0.02)


def test_a_floaters_past_spreads_hold_no_move_of_the_curve(desk):
    """QuantLib gives its closes at known spreads, while the curve rises by up to 50 bp."""
    spreads, closes = 0.012 + (WALK - 101) / 1000, []
    fixing = (
        np.expm1(curve_on(DAYS[0])[1].zeroRate(92 / 365, ql.Continuous).rate() * 92 / 365)
        * 365
        / 92
    )
    for day, spread in zip(DAYS, spreads, strict=True):
        today, curve = curve_on(day)
        bond = quantlib_floater(curve, fixing, 0.01)
        closes.append(value(bond, today, curve, spread) - bond.accruedAmount(today))
    quoted(desk, "F", closes, coupon_pct=100 * fixing + 1, **FLOATER)
    desk.trade("A", "F")
    assert changes(desk.run(), "F") == approx(np.diff(spreads)[-10:], abs=3e-5)


def test_a_floater_needs_its_frequency(desk):
    desk.bond(coupon_type="floating", frequency=0, coupon_pct=0)
    desk.trade("A")
    assert "B is a floater; give its payments a year" in desk.refusal()


def test_a_pool_factor_scales_every_amount_in_both_sections(desk):
    for name, factor, nominal in (("WHOLE", None, 0.02e6), ("POOL", 0.02, 1e6)):
        quoted(desk, name, WALK, pool_factor=factor)
        desk.instrument(name, "bond")
        desk.hold(name, nominal, account=name)
        desk.trade(
            name,
            name,
            nominal=nominal,
            settlement_date=TODAY,
            term_date="2024-09-10",
            repo_rate_pct=3,
        )
    run = desk.run()
    margins = run.table("margins").set_index(["account", "section"])[
        ["mtm_margin", "initial_margin"]
    ]
    pd.testing.assert_frame_equal(margins.loc["POOL"], margins.loc["WHOLE"])
    assert margins.abs().min(axis=None) > 1
    assert not warnings(run)
    desk.rows["bonds"][1]["pool_factor"] = 85
    assert "bonds.csv, row 3, column pool_factor" in desk.refusal()


def test_a_forward_repo_has_the_risk_of_the_forward_rate(desk):
    """The curve rises by 10 bp at 30 days, and by 30 bp at 730."""
    desk.bond()
    desk.trade(
        "A", side="short", settlement_date="2024-12-18", term_date="2025-01-17", repo_rate_pct=2
    )
    run = desk.run()
    start, term = np.interp([180, 210], [30, 730], [0.001, 0.003])
    interest = run.table("bond_trades")["market_amount"].item() * (term * 210 - start * 180) / 360
    assert run.table("portfolios")["stressed"].item() == approx(interest)
