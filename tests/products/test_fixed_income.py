"""Initial Margin on bonds and repos, against QuantLib and arithmetic."""

from datetime import date

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql

import tasks
from tests.desks import RISES, TENORS
from tests.markets import DAYS, TODAY, problems
from tests.pricing.quantlib_bonds import quantlib_bond

approx = pytest.approx


def stressed(run):
    return run.table("portfolios").set_index("account")["stressed"]


def quantlib_fall(row, close):
    """The fall in the dirty price when the curve rises by RISES, at the spread of `close`."""
    today = ql.Date.from_date(date.fromisoformat(TODAY))
    ql.Settings.instance().evaluationDate = today
    bond, basis = quantlib_bond(row), ql.Actual365Fixed()

    def curve(shift):
        days, rates = (
            [0, *TENORS, 20_000],
            [TENORS[t] + shift * RISES[t] for t in (30, *TENORS, 3650)],
        )
        return ql.ZeroCurve([today + d for d in days], [rate / 100 for rate in rates], basis)

    def value(shift, spread):
        handles = ql.YieldTermStructureHandle(curve(shift)), ql.QuoteHandle(ql.SimpleQuote(spread))
        return ql.CashFlows.npv(
            bond.cashflows(), ql.ZeroSpreadedTermStructure(*handles), False, today, today
        )

    dirty = close + bond.accruedAmount(today)
    spread = ql.Brent().solve(lambda s: value(0, s) - dirty, 1e-14, 0.0, -0.3, 1.0)
    return dirty - value(1, spread)


def test_fixed_zero_and_linked_bonds_match_quantlib(desk):
    """A linker's change is times its index ratio."""
    bonds = {
        "fixed": (101.0, {}),
        "zero": (71.0, {"coupon_pct": 0, "frequency": 0}),
        "quarterly": (99.9, {"frequency": 4, "day_count": "ACT/360", "maturity": "2029-08-15"}),
        "linker": (97.0, {"coupon_pct": 0.5, "inflation_index": "CPI", "base_index": 100}),
    }
    for name, (close, terms) in bonds.items():
        desk.bond(name, close, **terms)
        desk.trade(name, name, price=close)
    for month in ("2024-03", "2024-04"):
        desk.add("inflation", index="CPI", month=month, value=125)
    run = desk.run()
    described = tasks.results.opened_run(run).market.reference.bonds.itertuples()
    falls = {
        row.instrument: 1e4 * quantlib_fall(row, bonds[row.instrument][0]) for row in described
    }
    assert stressed(run).to_dict() == approx(falls | {"linker": 1.25 * falls["linker"]}, rel=1e-9)
    assert run.cubes("fixed_income")["portfolio_pnl"].shape == (1, 4, 21)


def test_repos_carry_bond_risk_once_they_are_about_to_start_and_rate_risk_always(desk):
    desk.bond()
    repo = {"term_date": "2024-07-21", "repo_rate_pct": 2}
    desk.trade("cash")
    desk.trade("running", settlement_date=TODAY, **repo)
    # The holding period is one business day, and today is a Friday.
    desk.trade("about to start", settlement_date="2024-06-24", **repo)
    desk.trade("a day too late", settlement_date="2024-06-25", **repo)
    desk.trade("forward", side="short", settlement_date="2024-07-01", **repo)
    desk.trade("flat")
    desk.trade("flat", side="short")
    desk.model += "[total]\nordinary_weight = 0\nstressed_weight = 1\n"
    desk.model += "decorrelation = 1\n"
    run = desk.run()
    amount, loss = (
        run.table("bond_trades").groupby("account")["market_amount"].first(),
        stressed(run),
    )
    assert loss["running"] == approx(loss["cash"] - amount["running"] * 30 / 360 * 0.001)
    paid = run.table("margins").set_index("account")["initial_margin"]
    rate_gain = amount["about to start"] * 27 / 360 * 0.001
    assert paid["about to start"] / paid["cash"] == approx(1 - rate_gain / loss["cash"], rel=1e-4)
    assert loss["about to start"] == paid["a day too late"] == 0
    assert loss["forward"] == approx(amount["forward"] * 20 / 360 * 0.001)
    assert paid["flat"] == 0
    margins = run.table("margins")
    assert margins["total_margin"].tolist() == approx(
        np.maximum(margins["initial_margin"] + margins["mtm_margin"], 0)
    )


def test_it_is_off_by_default_and_says_so(desk):
    desk.bond()
    desk.trade("A")
    desk.model = ""
    run = desk.run()
    assert run.table("margins")[["initial_margin", "total_margin"]].isna().all(axis=None)
    note = run.table("checks").set_index("check").loc["no_initial_margin"]
    assert note[["severity", "subject", "accounts"]].tolist() == ["note", "fixed_income", 1]


@pytest.mark.parametrize(
    ("terms", "model", "message"),
    [
        ({"curve": None}, "", "bonds.csv, row 3, column curve: is empty"),
        ({"curve": "BUND"}, "", "X needs the BUND curve"),
        ({"close": 10_100}, "", "no spread over GOVT discounts the flows of X"),
        ({}, "[fixed_income.ordinary]\nlookback = 50", "the fixed_income history is too short: 54"),
    ],
)
def test_what_is_missing_is_named_and_partial_goes_on(desk, terms, model, message):
    for name, own in (("B", {}), ("X", terms)):
        desk.bond(name, **own)
        desk.trade(name, name)
    desk.model += model
    assert message in problems(tasks.check, desk.write(), date=TODAY)
    if terms:
        assert stressed(desk.run(partial=True)).index.tolist() == ["B"]


def test_overrides_shocks_explanations_and_what_ifs_cover_bonds(desk):
    for name in "BX":
        desk.bond(name)
        desk.trade(name, name)
    desk.add("overrides", instrument="X", close=50, margin_pct=10, reason="in default")
    run = desk.run()
    assert run.table("margins")["initial_margin"].tolist()[1] == approx(50_000)
    shares = tasks.explain(run, account="B")["contributions"]
    assert shares[["instrument", "stressed"]].values.tolist() == [["B", approx(stressed(run)["B"])]]
    sale = pd.DataFrame(desk.rows["bond_trades"][:1]).drop(columns=["trade", "trade_date"])
    answer = tasks.whatif(run, trades=sale.assign(side="short"))
    assert answer["initial_margin_after"].item() == approx(0, abs=1e-6)
    (spec := desk.root / "spec.toml").write_text('[[shock]]\nname = "s"\nrates_bp = {EUR = 100}')
    swept = tasks.sweep(desk.write(), date=TODAY, spec=spec, out=desk.out(), client=desk.client)
    loss = swept.table("sweep").query("variant == 's' and account == 'B'")["stressed"].item()
    assert 1.9 < loss / stressed(run)["B"] < 2.2  # the long end rose by half as much in history


def backtested(desk, end=TODAY):
    desk.model = desk.model.replace("lookback = 10", "lookback = 4")
    desk.model += "[fixed_income.ordinary]\nholding_period = 2\n"
    return tasks.backtest(desk.write(), start=DAYS[-5], end=end, out=desk.out(), client=desk.client)


def test_a_repo_traded_on_a_friday_keeps_its_bond_risk_on_every_day_of_a_backtest(desk):
    """It starts in two business days, so it risks what a purchase of the bond does."""
    desk.bond()
    dates = {"trade_date": TODAY, "settlement_date": "2024-06-25"}
    desk.trade("BOUGHT", **dates)
    desk.trade("REPO", term_date="2024-06-26", repo_rate_pct=2, **dates)
    margins = backtested(desk).table("backtest").set_index(["account", "date"])["initial_margin"]
    assert (margins["BOUGHT"].iloc[1:] > 1000).all()  # the curve first moves on the Tuesday
    assert margins["REPO"].tolist() == approx(margins["BOUGHT"].tolist(), rel=1e-3)


def test_a_backtest_that_holds_a_later_book_in_place_of_its_last_days_says_so(desk):
    desk.bond()
    desk.trade("EARLY", trade_date=DAYS[-4])
    desk.trade("LATE", trade_date=TODAY)
    flagged = backtested(desk, DAYS[-3]).table("flagged_accounts")
    assert flagged.query("check == 'later_bond_book'")["account"].tolist() == ["EARLY"]
