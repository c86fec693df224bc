"""Each check rings for its fault, and a sound market draws none."""

import ast
import re

import numpy as np
import pandas as pd
import pytest

import tasks
from tests.markets import DAYS, TODAY, Tiny, problems
from tests.support import ROOT

LIVE = 100 + np.sin(np.arange(len(DAYS)))
VOLS = 20 + np.cos(np.arange(len(DAYS)))


def with_(series, day, value):
    return [value if place == day % len(series) else own for place, own in enumerate(series)]


@pytest.fixture
def market(tmp_path):
    """A sound one: a share in dollars, a future and a call on another, and their data."""
    own = Tiny(tmp_path, None)
    own.rows = {}
    own.closes, own.fx, own.rates, own.vols = LIVE, 1.1 + LIVE / 1000, 2 + LIVE / 100, VOLS
    own.future, own.call, own.terms, own.tenors = [103.0, 103.5], 10.0, {}, (30, 365)
    return own


def checked(market):
    market.stock("S", market.closes)
    market.stock("U", LIVE[::-1], currency="USD")
    market.series("fx", "rate", market.fx, base="EUR", quote="USD")
    market.curve("EUR", {tenor: list(market.rates) for tenor in market.tenors})
    market.instrument("F", "future", market.future, underlying="S", expiry="2025-06-20")
    market.option("C", close=market.call, vol=market.vols, **market.terms)
    market.add("accounts", account="A")
    for name in "SUFC":
        market.hold(name, 1)
    return tasks.check(market.write(), date=TODAY)["checks"]


def setting(**values):
    return lambda market: vars(market).update(values)


FAULTS = {
    ("price_jump", "S"): setting(closes=with_(LIVE, 9, 10_000)),
    ("price_spike", "S"): setting(closes=with_(LIVE, 9, 160)),
    ("unlisted_split", "S"): setting(closes=LIVE * np.where(np.arange(16) < 9, 1.96, 1)),
    ("flat_closes", "S"): setting(closes=[*LIVE[:10], *[LIVE[-1]] * 6]),
    ("overnight_jump", "F"): setting(future=[1.03, 103.5]),
    ("close_against_fair", "F"): setting(future=[1.03, 1.035]),
    ("vol_against_close", "C"): setting(call=30.0),
    ("vol_jump", "S"): setting(vols=with_(VOLS, 8, 200)),
    ("flat_vols", "S"): setting(vols=20.0),
    ("far_strike", "C"): setting(terms={"strike": 10_000}),
    ("fx_jump", "USD"): setting(fx=with_(1.1 + LIVE / 1000, 8, 0.85)),
    ("fx_level", "USD"): setting(fx=110 + LIVE / 10),
    ("flat_fx", "USD"): setting(fx=[1.1] * 16),
    ("rate_jump", "EUR"): setting(rates=with_(2 + LIVE / 100, -1, 0.03)),
    ("rate_level", "EUR"): setting(rates=200 + LIVE),
    ("short_curve", "EUR"): setting(tenors=(1, 3, 6, 12)),
    ("dividend_size", "S"): lambda m: m.add(
        "dividends", underlying="S", ex_date="2024-09-02", amount=80
    ),
    ("small_dividends", "S"): lambda m: m.add(
        "dividends", underlying="S", ex_date="2024-09-02", amount=0.04
    ),
    ("odd_multiplier", "G"): lambda m: (
        m.instrument(
            "G", "total_return_future", LIVE, underlying="S", expiry="2025-06-20", multiplier=100
        ),
        m.hold("G", 1),
    ),
    ("borrow_level", "S"): lambda m: m.add("borrow", underlying="S", tenor_days=30, rate_pct=45),
    ("far_trade_price", "S"): lambda m: m.hold("S", 1, trade_price=1),
    ("unlisted_account", "a"): lambda m: m.hold("S", 1, account="a"),
    ("weekend_dates", "prices"): lambda m: (
        m.add("prices", date="2024-06-16", instrument="S", close=100),
        m.add(
            "option_quotes",
            date="2024-06-16",
            option="C",
            underlying="S",
            expiry="2025-06-21",
            strike=100,
            implied_vol_pct=20,
        ),
    ),
    ("odd_multiplier", "T"): lambda m: (m.stock("T", LIVE, multiplier=100), m.hold("T", 1)),
    ("terms_against_quotes", "P"): lambda m: (
        m.option("P", close=10.0, vol=None),
        m.quotes("P", VOLS, strike=200),
        m.hold("P", 1),
    ),
}


def test_a_sound_market_draws_nothing(market):
    assert checked(market) == []


def test_of_two_multipliers_far_apart_both_are_doubted(market):
    market.terms = {"multiplier": 100}
    found = {row["subject"] for row in checked(market) if row["check"] == "odd_multiplier"}
    assert found == {"F", "C"}


def test_an_indexs_many_small_dividends_count_together(market):
    for day in pd.date_range("2024-07-01", periods=12, freq="MS"):
        market.add("dividends", underlying="S", ex_date=day.date(), amount=0.04)
    assert checked(market) == []


@pytest.mark.parametrize("fault", FAULTS, ids="-".join)
def test_a_fault_draws_its_warning(market, fault):
    FAULTS[fault](market)
    found = {(row["check"], row["subject"]): row for row in checked(market)}
    assert (found[fault]["severity"], found[fault]["accounts"]) == ("warning", 1)


@pytest.mark.parametrize(
    ("check", "fault"),
    [
        ("odd_multiplier", setting(terms={"multiplier": 999})),
        ("odd_multiplier", setting(terms={"multiplier": 0.001})),
        ("rate_level", setting(rates=0.02 + LIVE / 10_000)),
    ],
)
def test_a_value_with_no_witness_is_still_doubted(market, check, fault):
    fault(market)
    assert (check, "warning") in {(row["check"], row["severity"]) for row in checked(market)}


@pytest.mark.parametrize("placeholder", [0, 0.001, -1, 999])
def test_a_placeholder_is_a_missing_quote_today_and_in_history(tiny, placeholder):
    def margin(first, last):
        tiny.rows["option_quotes"] = []
        tiny.quotes("C", with_(with_(VOLS, 9, first), -1, last))
        tiny.quotes("D", VOLS[::-1], strike=110)
        return tiny.run().table("margins")["initial_margin"].item()

    tiny.option("C", close=9.0, vol=None)
    tiny.hold("C", -1)
    assert margin(placeholder, placeholder) == margin(None, None)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (setting(vols=VOLS / 100), "looks like fractions"),
        (setting(tenors=(0.5, 1, 2)), "look like years"),
    ],
)
def test_a_whole_column_in_the_wrong_unit_is_refused(market, fault, message):
    fault(market)
    assert message in problems(checked, market)


def test_weekly_closes_and_a_repeated_day_are_flagged_on_the_table(tiny):
    weeks = pd.date_range(end=TODAY, periods=len(DAYS), freq="W-FRI").strftime("%Y-%m-%d")
    tiny.rows["prices"] = []
    for name in "STU":
        tiny.stock(name, with_(LIVE, -1, LIVE[-2]))
        tiny.hold(name, 1)
    for row in tiny.rows["prices"]:
        row["date"] = weeks[DAYS.index(row["date"])]
    found = {
        (row["check"], row["subject"]) for row in tasks.check(tiny.write(), date=TODAY)["checks"]
    }
    assert {("sparse_history", "prices"), ("repeated_day", "prices")} <= found


def test_cash_in_flight_and_a_margin_of_0_are_flagged(tiny):
    tiny.stock("T", [100.0] * 16)
    tiny.add("dividends", underlying="S", ex_date=TODAY, amount=1)
    tiny.hold("S", 1, trade_date=DAYS[-2])
    tiny.hold("S", 1, trade_date=TODAY, account="B")
    tiny.hold("T", 1, account="C")
    checks = tiny.run().table("checks").set_index(["check", "subject"])[["severity", "accounts"]]
    assert checks.loc["dividend_in_flight", "S"].tolist() == ["note", 1]
    assert checks.loc["zero_margin", "T"].tolist() == ["warning", 1]


def test_the_manual_lists_every_check_and_no_other():
    used = set()
    for path in (
        path for package in ("riskcube", "tasks") for path in (ROOT / package).rglob("*.py")
    ):
        used |= set(re.findall(r'"(filled_\w+)"', path.read_text()))
        for call in (
            node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Call)
        ):
            name = getattr(call.func, "attr", getattr(call.func, "id", ""))
            if name.strip("_").split("_")[0] in ("warn", "note", "flag") and len(call.args) > 1:
                used |= {str(getattr(call.args[0], "value", ""))}
    used = {name for name in used if re.fullmatch(r"[a-z]+(_[a-z]+)*", name)}
    rows = re.findall(
        r"^\| (`\w+`(?:, `\w+`)*) \| (?:warning|note|either)",
        (ROOT / "docs/checks.md").read_text(),
        re.M,
    )
    assert set(re.findall(r"\w+", " ".join(rows))) == used
