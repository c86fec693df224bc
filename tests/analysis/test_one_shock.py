"""A shock costs the same in a sweep, in a stress test, and in the mark of the day after."""

from pathlib import Path

import numpy as np
import pytest
import QuantLib as ql
from hypothesis import example, given, settings
from hypothesis import strategies as st

import tasks
from riskcube.portfolios.holders import Holders, Reach
from tasks.results import opened_run
from tests.markets import CLOSES, DAYS, TODAY, Tiny, problems
from tests.shocks import job, swept_losses

approx = pytest.approx
EXPIRY = "2025-06-21"  # a year on
AT_THE_MONEY = ql.blackFormula(ql.Option.Call, 100, 100, 0.2)
BOND_CLOSES = np.linspace(97, 96, 16)
FIXED_INCOME = "[fixed_income]\ninitial_margin = true\n"


def warned(output, check):
    return set(output.table("checks").query(f"check == '{check}'")["subject"])


def zero_coupon(tiny, name, curve, currency="EUR"):
    """It pays 100 in 730 days, and closes at 96."""
    terms = {"coupon_pct": 0, "frequency": 0, "issue_date": "2020-01-01", "maturity": "2026-06-21"}
    tiny.add("bonds", instrument=name, currency=currency, curve=curve, **terms)
    tiny.series("prices", "close", BOND_CLOSES, instrument=name)


def buy_bond(tiny, name, nominal, account):
    dates = {"trade_date": TODAY, "settlement_date": "2024-06-25"}
    trade = {"side": "long" if nominal > 0 else "short", "nominal": abs(nominal), "price": 96}
    tiny.add("bond_trades", trade=account, account=account, instrument=name, **trade, **dates)


def every_product(tiny):
    """One account is long each, and another short. Closes are at the model's prices, since the
    day after starts from the close."""
    tiny.model += "[commodity]\ninitial_margin = true\n" + FIXED_INCOME
    on_s, on_w = {"underlying": "S"}, {"section": "commodity", "underlying": "WHEAT"}
    tiny.instrument("future", "future", [100.0] * 2, expiry=EXPIRY, **on_s)
    tiny.instrument("total", "total_return_future", [100.0] * 2, expiry=EXPIRY, **on_s)
    tiny.instrument("dividend", "dividend_future", np.linspace(3, 4, 16), expiry=EXPIRY, **on_s)
    tiny.instrument(
        "delivery", "future", expiry="2024-06-20", settlement="physical", delivery_price=99, **on_s
    )
    tiny.instrument("right", "right", [10.0], strike=60, exchange_ratio=0.25, **on_s)
    tiny.instrument("warrant", "warrant", np.array(CLOSES) / 12, strike=100, expiry=EXPIRY, **on_s)
    tiny.instrument("turbo", "certificate", np.array(CLOSES) - 74, strike=75, right="call", **on_s)
    tiny.instrument("tracker", "etp", np.array(CLOSES) ** 2 / 100, **on_s)
    tiny.option("european", AT_THE_MONEY)
    tiny.option("american", AT_THE_MONEY + 0.1, right="put", style="american")
    tiny.instrument("W", "future", CLOSES, expiry="2025-07-21", settlement="cash", **on_w)
    for style in ("european", "american"):
        tiny.option(f"{style} on W", AT_THE_MONEY + 0.1, style=style, **on_w)
    tiny.curve("GOVT", {365: list(np.linspace(1, 2, 16))})
    for name in ("listed", "unlisted"):
        zero_coupon(tiny, name, "GOVT")
    tiny.instrument("listed", "bond")
    for sign, side in ((1, "long"), (-1, "short")):
        for row in tiny.rows["instruments"]:
            tiny.hold(row["instrument"], sign * 100, f"{side} {row['instrument']}")
        tiny.hold("european", sign * 100, f"{side} exercised", status="exercised")
        buy_bond(tiny, "unlisted", sign * 1e4, f"{side} unlisted")
    return tiny


def three_losses(tiny, shock):
    """By account: in a sweep, in a stress test, and as the change of the mark."""
    swept = job(tasks.sweep, tiny, shock + "margin_after = true")
    stressed = job(tasks.stress, tiny, shock).table("accounts").set_index("account")["loss"]
    today, after = (
        table.set_index("account")
        for table in (tiny.run().table("margins"), swept.table("margin_after"))
    )
    marked = after["mtm_margin"] - today["mtm_margin"] + after["variation_margin"].fillna(0)
    return swept_losses(swept), stressed, marked


@settings(max_examples=3)
@example(-30, 50, 200)
@given(*(st.integers(-size, size).filter(bool) for size in (60, 60, 300)))
def test_every_product_loses_the_same_in_each(client, tmp_path_factory, price, vol, rate):
    tiny = every_product(Tiny(tmp_path_factory.mktemp("shock"), client))
    shock = f"prices_pct = {price}\nvols_pct = {vol}\nrates_bp = {rate}\n"
    swept, stressed, marked = three_losses(tiny, shock)

    assert len(stressed) == 34
    assert (stressed.abs() > 0.01).all()
    assert swept.to_dict() == approx(stressed.clip(lower=0).to_dict())
    assert marked.to_dict() == approx(stressed.to_dict(), abs=1e-4)


def awkward_holdings(tiny):
    """Those for which the manual gives a reason to differ, or that end by the day after."""
    tiny.model += "[commodity]\ninitial_margin = true\n" + FIXED_INCOME
    tiny.series("fx", "rate", np.linspace(0.4, 0.5, 16), base="USD", quote="EUR")
    tiny.stock("foreign", CLOSES, currency="USD")
    tiny.option("last day", close=10.0, strike=90, expiry="2024-06-24")
    on_w = {"section": "commodity", "underlying": "WHEAT", "settlement": "physical"}
    tiny.instrument("delivering", "future", CLOSES, expiry="2024-06-26", **on_w)
    tiny.instrument("later", "future", CLOSES, expiry=EXPIRY, **on_w)
    tiny.curve("GOVT", {365: list(np.linspace(1, 2, 16))})
    tiny.curve("EUR-OIS", {365: list(np.linspace(-0.1, 0, 16))})
    zero_coupon(tiny, "B", "GOVT")
    for sign, side in ((1, "long"), (-1, "short")):
        for name in ("foreign", "last day", "delivering"):
            tiny.hold(name, sign * 100, f"{side} {name}")
        buy_bond(tiny, "B", sign * 1e4, f"{side} repo")
        dates = {"trade_date": DAYS[-3], "settlement_date": DAYS[-2], "term_date": "2024-07-24"}
        tiny.rows["bond_trades"][-1] |= dates | {"repo_rate_pct": 0}
    return tiny


@settings(max_examples=2)
@example(-30, 200, 10)
@given(*(st.integers(-size, size).filter(bool) for size in (60, 300, 30)))
def test_they_differ_only_as_the_manual_says(client, tmp_path_factory, price, rate, fx):
    tiny = awkward_holdings(Tiny(tmp_path_factory.mktemp("shock"), client))
    shock = f"prices_pct = {price}\nrates_bp = {rate}\nfx_pct = {fx}\n"
    swept, stressed, marked = three_losses(tiny, shock)

    by_formula_1 = stressed.copy()
    for sign, side in ((1, "long"), (-1, "short")):
        by_formula_1[f"{side} foreign"] -= sign * 100 * 100 * 0.5 * fx / 100  # on the trade price
    assert swept.to_dict() == approx(by_formula_1.clip(lower=0).to_dict())
    for side in ("long", "short"):
        for name in ("delivering", "last day"):
            assert marked[f"{side} {name}"] == approx(stressed[f"{side} {name}"], abs=5)
        assert marked[f"{side} foreign"] == approx(stressed[f"{side} foreign"])
        assert marked[f"{side} repo"] == approx(stressed[f"{side} repo"], rel=0.01)


@pytest.mark.parametrize(
    ("right", "strike", "move", "worth"),
    [("call", 75, -10, 1.6), ("call", 75, -25, 0), ("put", 125, 10, 1.6), ("put", 125, 40, 0)],
)
def test_a_turbo_keeps_its_premium_until_it_is_knocked_out(tiny, right, strike, move, worth):
    terms = {"underlying": "S", "strike": strike, "right": right, "exchange_ratio": 0.1}
    tiny.instrument("T", "certificate", 0.1 + 0.1 * np.abs(np.array(CLOSES) - strike), **terms)
    tiny.hold("T", 1000)
    output = job(tasks.sweep, tiny, f"prices_pct = {{S = {move}}}")
    assert swept_losses(output).item() == approx(1000 * (2.6 - worth))
    assert not warned(output, "shock_unmoved")


@pytest.mark.parametrize("kind", ["certificate", "warrant"])
def test_terms_that_do_not_explain_the_close_are_flagged(tiny, kind):
    tiny.instrument("T", kind, np.array(CLOSES) * 2, underlying="S", strike=75)
    tiny.hold("T", 1)
    output = job(tasks.sweep, tiny, "prices_pct = {S = -10}")
    assert swept_losses(output).item() == approx(20)
    assert warned(output, "shock_unmoved") == {"T"}


def test_a_shock_reaches_along_a_chain_of_underlyings(tiny):
    turbo = {"strike": 50, "right": "call", "exchange_ratio": 1}
    tiny.instrument("ETP", "etp", CLOSES, underlying="S")
    tiny.instrument("F", "future", CLOSES, underlying="S", expiry=EXPIRY)
    tiny.curve("GOVT", {365: 1.0})
    zero_coupon(tiny, "B", "GOVT")
    for name, closes in (("ETP", np.array(CLOSES)), ("F", np.array(CLOSES)), ("B", BOND_CLOSES)):
        tiny.instrument(f"on {name}", "certificate", closes - 50, underlying=name, **turbo)
        tiny.hold(f"on {name}", 1, name)
    tiny.instrument("CIRCLE", "fund", CLOSES, underlying="CIRCLE")
    tiny.hold("CIRCLE", 1, "CIRCLE")
    output = job(tasks.sweep, tiny, "prices_pct = {S = -30}\nrates_bp = {GOVT = 100}")
    expected = {"ETP": 30, "F": 30, "B": -96 * np.expm1(-0.02), "CIRCLE": 0}
    assert swept_losses(output).to_dict() == approx(expected)
    assert not warned(output, "shock_unmoved")


@pytest.mark.parametrize(
    ("terms", "shock"),
    [
        ({"right": None}, "prices_pct = -10"),
        ({"exchange_ratio": None}, "prices_pct = -10"),
        ({"expiry": None}, "prices_pct = -10"),
        ({"underlying": "U"}, "prices_pct = -10"),
        ({"underlying": "U", "strike": None}, "fx_pct = -10"),
    ],
)
def test_a_warrant_moved_on_a_guess_is_flagged(tiny, terms, shock):
    tiny.stock("U", CLOSES, currency="USD")
    whole = {
        "underlying": "S",
        "strike": 100,
        "right": "put",
        "expiry": EXPIRY,
        "exchange_ratio": 1,
    }
    for name, own in (("WHOLE", whole), ("GUESSED", whole | terms)):
        tiny.instrument(name, "warrant", 108 - np.array(CLOSES), **own)
        tiny.hold(name, -1)
    assert warned(job(tasks.sweep, tiny, shock), "shock_unmoved") == {"GUESSED"}


@pytest.mark.parametrize("right", [None, "call"])
def test_a_discount_certificate_whose_close_is_at_parity_by_chance_is_no_turbo(tiny, right):
    """It is capped at 50, far below the share, and so hardly moves."""
    terms = {"underlying": "S", "strike": 50, "right": right, "exchange_ratio": 1}
    tiny.instrument("D", "certificate", 49 * (np.array(CLOSES) / 100) ** 0.01, **terms)
    tiny.hold("D", -1)
    output = job(tasks.sweep, tiny, "prices_pct = 30")
    beta = (0.2 * (1 - 0.8**0.01) + 0.25 * (1.25**0.01 - 1)) / (0.2**2 + 0.25**2)
    assert swept_losses(output).item() == approx(49 * beta * 0.3)
    assert warned(output, "shock_unmoved") == {"D"}


def test_a_currencys_rates_move_its_bonds_in_pence_too(tiny):
    tiny.series("fx", "rate", np.linspace(1.1, 1.2, 16), base="GBP", quote="EUR")
    zero_coupon(tiny, "B", None, "GBX")
    tiny.instrument("B", "bond", currency="GBX")
    tiny.hold("B", 1e4)
    output = job(tasks.sweep, tiny, "rates_bp = {GBP = 100}")
    assert swept_losses(output).item() == approx(-96 * np.expm1(-0.02) * 1.2)


def test_a_curve_of_two_currencies_moves_once_whoever_holds_what(tiny):
    tiny.model += FIXED_INCOME
    tiny.curve("GOVT", {365: list(np.linspace(1, 2, 16))})
    zero_coupon(tiny, "E", "GOVT")
    zero_coupon(tiny, "D", "GOVT", "DKK")
    buy_bond(tiny, "E", 100, "A")
    for moves, flagged in (
        ("EUR = 100", True),
        ("DKK = 100", True),
        ("EUR = 100, DKK = 100", False),
    ):
        output = job(tasks.sweep, tiny, f"rates_bp = {{{moves}}}")
        assert swept_losses(output).item() == approx(-96 * np.expm1(-0.02))
        rows = output.table("flagged_accounts").query("check == 'shared_curve'")
        assert rows["account"].tolist() == ["A"] * flagged
    apart = "rates_bp = {EUR = 100, DKK = 50}"
    assert "GOVT serves DKK and EUR" in problems(job, tasks.sweep, tiny, apart)


def test_a_price_shock_that_misses_a_listed_bonds_trades_is_flagged_to_their_holder(tiny):
    tiny.model += FIXED_INCOME
    tiny.curve("GOVT", {365: list(np.linspace(1, 2, 16))})
    zero_coupon(tiny, "B", "GOVT")
    tiny.instrument("B", "bond")
    tiny.hold("B", 100, "in equities")
    buy_bond(tiny, "B", 100, "in bonds")
    for name in ("in bonds", "in equities"):
        tiny.add("accounts", account=name, member=name)
    output = job(tasks.sweep, tiny, "prices_pct = -20")
    assert swept_losses(output).to_dict() == approx({"in bonds": 0, "in equities": 19.2})
    assert warned(output, "shock_unmoved") == {"B"}
    for member, sees in (("in bonds", True), ("in equities", False)):
        assert ("shock_unmoved" in Path(tasks.report(output, member=member)).read_text()) == sees


def test_a_name_that_matches_nothing_is_refused_with_the_nearest(tiny):
    tiny.stock("ALFA", CLOSES)
    tiny.hold("ALFA", 1)
    tiny.hold("S", 1)
    for command in (tasks.sweep, tasks.stress):
        assert "did you mean 'ALFA'?" in problems(job, command, tiny, "prices_pct = {alpha = -5}")


def test_a_warning_on_any_factor_of_a_contract_reaches_its_holders(tiny):
    run = opened_run(every_product(tiny).run())
    holders = Holders.of(run.trades, run.listing)
    scopes, checked = {"rate": "curve", "vol": "options"}, 0
    for plan in run.plan.revalued.values():
        for contract, name in enumerate(plan.catalogue.ids):
            factors = plan.pricing.factors.iloc[plan.pricing.factors_of(np.array([contract]))]
            causes = [(scopes.get(f.kind, "instrument"), f.name) for f in factors.itertuples()]
            touched = Reach(causes, run.listing, "EUR").accounts(holders).toarray()
            assert touched[:, holders.accounts == f"long {name}"].all(), name
            checked += touched[:, holders.accounts == f"long {name}"].size
    assert checked == 27  # three for each of four options, two for the future and the bond, and 11


def test_a_grids_weights_are_checked_as_the_models_are(tiny):
    tiny.hold("S", 1)
    (spec := tiny.root / "spec.toml").write_text("[grid]\ntotal.stressed_weight = [0.25, 0.025]")
    output = tasks.sweep(tiny.write(), date=TODAY, spec=spec, out=tiny.out(), client=tiny.client)
    [subject] = warned(output, "weights")
    assert subject.endswith("variant total.stressed_weight=0.025")


def test_a_convertibles_trades_are_flagged_when_its_share_is_shocked(tiny):
    tiny.model += FIXED_INCOME
    tiny.curve("GOVT", {365: list(np.linspace(1, 2, 16))})
    zero_coupon(tiny, "B", "GOVT")
    for row, close in zip(tiny.rows["prices"][-16:], CLOSES, strict=True):
        row["close"] = 96 * (close / 100) ** 0.5
    tiny.instrument("B", "convertible", underlying="S")
    tiny.stock("T", CLOSES)
    for name in "ST":
        tiny.hold(name, 1, "in shares")
    buy_bond(tiny, "B", 100, "in bonds")
    for command in (tasks.sweep, tasks.stress):
        assert warned(job(command, tiny, "prices_pct = {S = -20}"), "shock_unmoved") == {"B"}
    assert not warned(job(tasks.sweep, tiny, "prices_pct = {T = -20}"), "shock_unmoved")


@pytest.mark.parametrize(
    ("kind", "currency", "flagged"),
    [("bond", "EUR", []), ("bond", "GBP", ["A"]), ("stock", "EUR", ["A"])],
)
def test_an_id_that_means_two_things_is_flagged(tiny, kind, currency, flagged):
    zero_coupon(tiny, "B", None)
    tiny.instrument("B", kind, currency=currency)
    buy_bond(tiny, "B", 100, "A")
    tiny.hold("S", 1, "C")
    rows = tiny.run().table("flagged_accounts").query("check == 'shared_name'")
    assert rows["account"].tolist() == flagged
