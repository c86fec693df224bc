"""The tiny market with bonds, and with oil futures."""

import pytest

from tests.markets import DAYS, MODEL, TODAY

TENORS = {30: 2.0, 730: 2.5, 3650: 3.2}
# One day on which each tenor rises, by more the longer it is.
RISES = {30: 0.1, 730: 0.3, 3650: 0.5}
BOND = {"currency": "EUR", "coupon_pct": 4, "frequency": 2, "issue_date": "2020-03-01"}
BOND |= {"maturity": "2037-03-01", "curve": "GOVT"}


@pytest.fixture
def desk(tiny):
    tiny.rows, tiny.model = {}, MODEL + "[fixed_income]\ninitial_margin = true\n"
    for curve in ("GOVT", "EUR-OIS"):
        tiny.curve(curve, {t: [rate - RISES[t]] * 12 + [rate] * 4 for t, rate in TENORS.items()})

    def bond(name="B", close=101.0, **terms):
        tiny.add("bonds", instrument=name, **BOND | terms)
        tiny.add("prices", date=TODAY, instrument=name, close=close)

    def trade(account, name="B", side="long", **terms):
        dates = {"trade_date": DAYS[-2], "settlement_date": "2024-06-24"} | terms
        cells = {"instrument": name, "side": side, "nominal": 1e6, "price": 101}
        tiny.add(
            "bond_trades",
            trade=f"T{len(tiny.rows.get('bond_trades', []))}",
            account=account,
            **cells | dates,
        )

    tiny.bond, tiny.trade = bond, trade
    return tiny


FRONT = [50.0] * 12 + [40.0] * 4  # a fall of 10, or a fifth


@pytest.fixture
def oil(tiny):
    """F0 expired a week ago, far below the others; F1 and F2 follow it."""
    tiny.rows, tiny.model = {}, MODEL + "[commodity]\ninitial_margin = true\n"
    tiny.curve("EUR", {365: 5.0})

    def future(name, closes, expiry, **terms):
        terms = {"underlying": "OIL", "settlement": "physical", "section": "commodity"} | terms
        tiny.instrument(name, "future", closes, expiry=expiry, **terms)

    tiny.future = future
    future("F0", [20.0] * 10 + [None] * 6, DAYS[9])
    return tiny
