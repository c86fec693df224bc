"""The worked examples of the manual's methodology, through the engine."""

import numpy as np
import pytest

import tasks
from tests.markets import DAYS, TODAY
from tests.test_docs import page


def shown(figure, form):
    assert f"{figure:{form}}" in page("methodology.md"), figure


def loss(desk, moves):
    return desk.shocked(tasks.stress, moves).table("accounts")["loss"].item()


def test_a_bonds_spread(desk):
    desk.curve("GOVT", {3650: 2.0})
    close = 100 * np.exp(-0.15)
    desk.bond(close=close, coupon_pct=0, frequency=0, maturity="2029-06-20")
    desk.trade("A", price=close)
    lost = loss(desk, "rates_bp = 10\nspreads_bp = 40")
    shown(close, ".2f")
    shown(close - lost / 1e4, ".2f")
    shown(lost, ",.0f")


def test_a_floater(desk):
    desk.curve("GOVT", {3650: 200 * np.log(1.015)})
    terms = {"coupon_pct": 3, "issue_date": "2021-06-21", "maturity": "2031-06-21"}
    desk.bond(close=100, coupon_type="floating", **terms)
    desk.trade("A", price=100, nominal=100)
    shown(loss(desk, "rates_bp = 100"), ".2f")
    shown(loss(desk, "spreads_bp = 100"), ".2f")


def test_a_pool_factor(desk):
    desk.bond(pool_factor=0.6)
    desk.trade("A", price=None, dirty_price=98)
    shown(desk.run().table("bond_trades")["trade_amount"].item(), ",.0f")


def test_a_forward_rate(desk):
    rises = {30: 0.0, 180: 0.10, 210: 0.12}
    desk.curve("EUR-OIS", {days: [2.0] * 12 + [2 + rise] * 4 for days, rise in rises.items()})
    desk.bond(close=100, coupon_pct=0, frequency=0)
    repo = {"settlement_date": "2024-12-18", "term_date": "2025-01-17", "repo_rate_pct": 2}
    desk.trade("A", side="short", nominal=1e8, price=100, **repo)
    assert desk.stressed() == pytest.approx(20_000)
    shown(20_000, ",")


def test_a_put_below_0(oil):
    oil.curve("EUR", {365: 0.0})
    oil.model = 'missing_vol_returns = "zero"\n' + oil.model + 'absolute_returns = ["OIL"]\n'
    oil.future("F1", [45.0] * 12 + [20.0] * 4, "2025-09-20")
    oil.option("P", vol=50, underlying="OIL", strike=-5, right="put", section="commodity")
    oil.hold("P", 1)
    prices = oil.run().cubes("commodity")["scenario_price"].sel(date=TODAY, instrument="P")
    shown(float(prices.sel(scenario=f"stressed {DAYS[12]}")), ".2f")
