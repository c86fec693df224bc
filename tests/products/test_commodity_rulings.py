"""Minis, holidays, units, prices below 0 and deliveries, against QuantLib and arithmetic."""

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql

import tasks
from tests.desks import FRONT
from tests.markets import DAYS, TODAY, assert_same_margins, problems, warnings

approx = pytest.approx
ABSOLUTE = 'absolute_returns = ["OIL"]\n'
LIVELY = 50 + np.random.default_rng(3).normal(0, 0.5, len(DAYS)).cumsum().round(2)


def stressed(run):
    return run.table("portfolios").set_index("account")["stressed"].to_dict()


def checks(run):
    return {check for check, _ in warnings(run)}


@pytest.fixture
def minis(oil):
    """F2 falls by a tenth, and F1 by a fifth. The mini has the close that F1 lacks."""
    oil.future("F1", [*FRONT[:12], None, *FRONT[13:]], "2024-09-20", multiplier=10)
    oil.future("A MINI", FRONT[10:], "2024-09-20", multiplier=5)
    oil.future("F2", [60.0] * 12 + [54.0] * 4, "2024-12-20", multiplier=10)
    for name in ("F1", "A MINI", "F2"):
        oil.hold(name, 1, account=name)
    return oil


def test_a_mini_is_the_same_nearby(minis):
    run = minis.run()
    assert stressed(run) == approx({"F1": 80, "A MINI": 40, "F2": 54})
    assert not run.manifest["substitutions"]


@pytest.mark.parametrize("named", ["F1", "A MINI"])
def test_a_shock_to_a_contract_moves_its_mini(minis, named):
    swept = minis.shocked(tasks.sweep, f'prices_by = {{ "{named}" = -3 }}\nmargin_after = true')
    paid = swept.table("margin_after").set_index("account")["variation_margin"]
    assert paid.to_dict() == approx({"F1": 30, "A MINI": 15, "F2": 0})
    apart = 'prices_pct = { F1 = -3, "A MINI" = 3 }'
    assert "share an expiry, and so one price" in problems(minis.shocked, tasks.sweep, apart)


def test_futures_of_one_expiry_that_close_apart_are_different_products(minis):
    minis.future("QUARTER", [45.0] * 16, "2024-12-20", multiplier=30)
    message = minis.refusal()
    assert "F2 and QUARTER are futures of OIL that both expire on 2024-12-20" in message
    assert "give each its own underlying" in message
    minis.rows["instruments"][-1]["underlying"] = "OIL QUARTERS"
    assert stressed(minis.run())["F2"] == approx(54)


@pytest.mark.parametrize(("shut", "refused"), [(1, False), (2, False), (3, True)])
def test_a_products_own_holiday_carries_its_closes(oil, shut, refused):
    oil.model = "max_stale_days = 2\n" + oil.model
    oil.future("F1", [*FRONT[:11], *[None] * shut, *FRONT[11 + shut :]], "2024-09-20")
    oil.future("W", LIVELY, "2024-09-20", underlying="WHEAT")
    oil.hold("F1", 1)
    if refused:
        assert "holiday of its own is bridged for up to max_stale_days" in oil.refusal()
    else:
        run = oil.run()
        assert stressed(run) == approx({"A": 8})
        assert [(s["subject"], s["count"]) for s in run.manifest["substitutions"]] == [
            ("OIL", shut)
        ]


def test_a_nearby_whose_history_is_a_far_contracts_is_flagged(tiny):
    """Weekly contracts, listed from today on."""
    days = pd.bdate_range(end=TODAY, periods=80).strftime("%Y-%m-%d")
    tiny.rows, tiny.model = {}, tiny.model.replace("lookback = 10", "lookback = 70")
    tiny.model += "[commodity]\ninitial_margin = true\n"

    def listed(expiries):
        for expiry in expiries.strftime("%Y-%m-%d"):
            terms = {"underlying": "GAS", "settlement": "cash", "section": "commodity"}
            tiny.instrument(expiry, "future", expiry=expiry, **terms)
            for number, day in enumerate(days[days <= expiry]):
                tiny.add("prices", date=day, instrument=expiry, close=50 + number % 3)

    listed(pd.date_range("2024-06-28", periods=3, freq="7D"))
    tiny.hold("2024-06-28", 1)
    assert warnings(tiny.run()) == {("distant_nearby", "GAS")}
    listed(pd.date_range(end=TODAY, periods=17, freq="7D"))
    assert not warnings(tiny.run())


@pytest.mark.parametrize(
    ("more", "less", "flagged"),
    [([], [], False), (["2024-06-25"], [], True), ([], ["2024-02-27"], True)],
)
def test_a_contract_out_of_step_and_a_skipped_month_are_flagged(tiny, more, less, flagged):
    days = pd.bdate_range(end=TODAY, periods=260).strftime("%Y-%m-%d")
    tiny.rows, tiny.model = {}, tiny.model.replace("lookback = 10", "lookback = 250")
    tiny.model += "[commodity]\ninitial_margin = true\n"
    monthly = pd.date_range("2023-07-01", "2024-10-01", freq="MS").strftime("%Y-%m-27")
    for expiry in sorted({*monthly, *more} - set(less)):
        terms = {"underlying": "GAS", "settlement": "cash", "section": "commodity"}
        tiny.instrument(expiry, "future", expiry=expiry, **terms)
        for number, day in enumerate(days[days <= expiry]):
            tiny.add("prices", date=day, instrument=expiry, close=50 + number % 3)
    tiny.hold("2024-06-27", 1)
    assert warnings(tiny.run()) == ({("distant_nearby", "GAS")} if flagged else set())


@pytest.mark.parametrize(
    ("closes", "expected"),
    [
        (LIVELY, set()),
        ([*LIVELY[:12], -30, *LIVELY[13:] / 4], {"price_jump"}),
        (LIVELY - LIVELY[12], set()),  # it passes through 0
        ([*LIVELY[:12], 0, *LIVELY[13:]], {"zero_close"}),
        ([*LIVELY[:12] * 100, *LIVELY[12:]], {"change_of_unit"}),
        ([*LIVELY[:12], *LIVELY[12:] * 100], {"change_of_unit"}),
        (LIVELY * 100, {"change_of_unit"}),
    ],
)
def test_under_absolute_returns_a_unit_and_a_lone_zero_are_warnings(oil, closes, expected):
    oil.rows["prices"] = []
    oil.series("prices", "close", [*LIVELY[:10], *[None] * 6], instrument="F0")
    oil.model += ABSOLUTE
    oil.future("F1", closes, "2024-09-20")
    oil.hold("F1", 1)
    assert checks(oil.run()) - {"price_jump"} == expected - {"price_jump"}


def bachelier(right, strike, future, deviation):
    side = ql.Option.Call if right == "call" else ql.Option.Put
    return ql.bachelierBlackFormula(side, strike, future, deviation, np.exp(-0.05 * 90 / 365))


@pytest.mark.parametrize(
    ("right", "strike", "style"),
    [
        ("put", 25, "european"),
        ("call", 15, "european"),
        ("put", -5, "european"),
        ("call", 0, "european"),
        ("put", 25, "american"),
    ],
)
def test_an_option_is_bacheliers_where_the_future_or_the_strike_is_not_above_0(
    oil, right, strike, style
):
    """The future stands at 20 and falls by 50, as volatility goes from 80% to 100%."""
    oil.future("F1", [70.0] * 12 + [20.0] * 4, "2024-09-20")
    oil.model += ABSOLUTE
    terms = {"underlying": "OIL", "expiry": "2024-09-19"}
    oil.quotes("OTHER", [64.0] * 12 + [80.0] * 4, strike=30, **terms)
    oil.option(
        "X",
        vol=[64.0] * 12 + [80.0] * 4,
        strike=strike,
        right=right,
        style=style,
        section="commodity",
        **terms,
    )
    oil.hold("X", -1)
    prices = oil.run().cubes("commodity")["scenario_price"][0, 0].load()
    deviation = 20 * np.sqrt(90 / 365)
    expected = bachelier(right, strike, -30, deviation)
    if style == "american":
        expected = max(expected, strike + 30)
    assert prices.sel(scenario=f"stressed {DAYS[12]}").item() == approx(expected, rel=1e-10)
    if strike <= 0:
        assert prices.sel(scenario="current").item() == approx(
            bachelier(right, strike, 20, 0.8 * deviation)
        )


def test_an_unquoted_option_below_0_takes_the_volatility_of_its_close(oil):
    oil.future("F1", [3.0] * 12 + [-2.0] * 4, "2024-09-20")
    oil.model = 'missing_vol_returns = "zero"\n' + oil.model + ABSOLUTE
    terms = {"underlying": "OIL", "expiry": "2024-09-19", "section": "commodity"}
    oil.option("P", bachelier("put", -5, -2, 6), vol=None, strike=-5, right="put", **terms)
    oil.hold("P", -1)
    assert stressed(oil.run()) == approx(
        {"A": bachelier("put", -5, -7, 6) - bachelier("put", -5, -2, 6)}
    )


def test_a_shares_quote_still_needs_a_strike_above_0(tiny):
    tiny.quotes("X", [20.0], strike=-5)
    tiny.hold("S", 1)
    assert "option_quotes.csv, row 2, column strike: -5 must be above 0" in tiny.refusal()


def test_a_shock_in_price_units_can_cross_0(oil):
    oil.future("F1", FRONT, "2024-09-20")
    oil.hold("F1", 2)
    oil.stock("S", LIVELY)
    oil.instrument("SF", "future", LIVELY, underlying="S", expiry="2024-09-20")
    oil.hold("S", 10, account="SHARES")
    moves = "prices_by = { OIL = -70, S = -4 }\n"
    stopped = oil.shocked(tasks.stress, moves)
    assert ("shock_unmoved", "OIL") in warnings(stopped)
    oil.model += ABSOLUTE
    assert oil.shocked(tasks.stress, moves).table("accounts")["loss"].tolist() == approx([140, 40])
    swept = oil.shocked(tasks.sweep, moves + "margin_after = true")
    assert swept.table("sweep").query("variant == 's'")["stressed"].tolist() == approx([140, 40])
    assert swept.table("margin_after")["variation_margin"].tolist() == approx([140, 0])


@pytest.mark.parametrize(("model", "gap"), [("", 20 / 5), (ABSOLUTE, 10)])
def test_a_delivery_pays_what_it_has_lost_since_its_expiry(oil, model, gap):
    """F0 expired at 20. F1 was then at 50, and is at 40. A dollar costs 0.8 euros today."""
    oil.model += model + "delivery_floor_pct = 100\n"
    oil.rows["instruments"][0]["currency"] = "USD"
    oil.future("F1", FRONT, "2024-09-20", currency="USD")
    oil.series("fx", "rate", [1.0] * 15 + [0.8], base="USD", quote="EUR")
    oil.hold("F0", 3, account="LONG")
    oil.hold("F0", -3, account="SHORT")
    run = oil.run()
    rows = run.table("portfolios")
    assert rows["delivery_gap"].tolist() == approx([3 * gap * 0.8, 0])
    assert rows["initial_margin"].tolist() == approx(3 * 20 * 0.8 + rows["delivery_gap"])
    files, held = tasks.export(run, out=oil.out()), pd.DataFrame(oil.rows["positions"])
    assert_same_margins(tasks.replicate(files, positions=held, out=oil.out()), run)


@pytest.mark.parametrize(("price", "flagged"), [(21, False), (0.2, True), (2000, True)])
def test_a_delivery_price_is_held_against_the_last_close(oil, price, flagged):
    oil.rows["instruments"][0]["delivery_price"] = price
    oil.future("F1", FRONT, "2024-09-20")
    oil.hold("F0", 1)
    assert (("far_delivery_price", "F0") in warnings(oil.run())) == flagged


def test_a_delivery_gap_that_cannot_be_known_is_flagged(oil):
    oil.future("F1", [*FRONT[:9], None, *FRONT[10:]], "2024-09-20")
    oil.future("F2", FRONT, "2024-12-20")
    oil.hold("F0", 1)
    run = oil.run()
    assert ("delivery_gap", "F0") in warnings(run)
    assert run.table("portfolios")["delivery_gap"].item() == approx(4)


def test_a_calendar_spread_whose_leg_is_filled_from_the_other_is_flagged(oil):
    oil.rows["instruments"][0]["expiry"], oil.rows["prices"] = "2024-05-01", []
    oil.future("F1", LIVELY, "2024-07-22")
    oil.future("F2", LIVELY[-4:] + 1, "2024-09-20")
    for account, near in (("SPREAD", -1), ("OUTRIGHT", 1)):
        oil.hold("F1", near, account=account)
        oil.hold("F2", 1, account=account)
    run = oil.run()
    flagged = [["SPREAD", "filled_leg", "F2"]]
    assert run.table("flagged_accounts")[["account", "check", "subject"]].values.tolist() == flagged
    files, held = tasks.export(run, out=oil.out()), pd.DataFrame(oil.rows["positions"])
    assert ("filled_leg", "F2") in warnings(tasks.replicate(files, positions=held, out=oil.out()))
