"""A stress loss is the mark in the scenario, at the scenario's exchange rate, less today's."""

import pytest

import tasks
from tests.markets import CLOSES, DAYS, warnings

approx = pytest.approx
CRASH = "prices_pct = -30\nfx_pct = { USD = 20 }\n"


@pytest.fixture
def dollars(tiny):
    tiny.series("fx", "rate", [0.8] * len(DAYS), base="USD", quote="EUR")
    tiny.stock("US", CLOSES, currency="USD")
    return tiny


def test_an_unpaid_price_moves_with_its_currency(dollars):
    dollars.hold("US", 10, trade_price=110)
    expected = 10 * ((110 - 70) * 0.96 - (110 - 100) * 0.8)
    fund = dollars.shocked(tasks.stress, CRASH)
    assert fund.table("accounts")["loss"].item() == approx(expected)
    assert fund.table("holdings")["loss"].item() == approx(expected)


def test_so_does_a_bond_trades_mark(desk):
    desk.series("fx", "rate", [0.8] * len(DAYS), base="USD", quote="EUR")
    desk.bond(currency="USD")
    desk.trade("A", price=106, settlement_date="2024-06-28")
    fund = desk.shocked(tasks.stress, "fx_pct = { USD = 20 }")
    assert fund.table("accounts")["loss"].item() == approx(50_000 * (0.96 - 0.8))


def test_an_uncovered_loss_is_converted_at_the_scenarios_rate(dollars):
    dollars.add("accounts", account="A", clearing_currency="USD")
    dollars.hold("US", 10)
    margin = dollars.run().table("margins")["initial_margin"].item()
    row = dollars.shocked(tasks.stress, "prices_pct = -90\nfx_pct = { USD = 20 }").table("accounts")
    figures = row[["initial_margin", "loss", "uncovered_loss"]].values.tolist()
    assert figures == [approx([margin * 0.8, 900 * 0.96, (900 - margin) * 0.96])]


def test_the_reverse_test_multiplies_that_rate_too(dollars):
    dollars.add("accounts", account="A", clearing_currency="USD")
    dollars.hold("US", -10)
    margin = dollars.run().table("margins")["initial_margin"].item()
    fund = (1000 * (1.3**2 - 1) - margin) * 0.8 * 1.2**2
    spec = dollars.root / "reverse.toml"
    spec.write_text(f'fund = {fund}\n[[shock]]\nname = "s"\n{CRASH.replace("-30", "30")}')
    where = {"date": DAYS[-1], "out": dollars.out(), "client": dollars.client}
    found = tasks.stress(dollars.write(), spec=spec, **where).table("reverse")
    assert found["multiple"].item() == approx(2, abs=2e-4)


@pytest.mark.parametrize(("members", "warned"), [("MM", False), ("M ", False), ("  ", True)])
def test_several_accounts_with_no_member_draw_a_warning(tiny, members, warned):
    for account, member in zip("AB", members, strict=True):
        tiny.add("accounts", account=account, member=member.strip())
        tiny.hold("S", 1, account=account)
    found = warnings(tiny.shocked(tasks.stress, "prices_pct = -30"))
    assert found == ({("no_member", "A"), ("no_member", "B")} if warned else set())


def test_a_section_that_no_scenario_moves_draws_a_warning(desk):
    desk.bond(close=107.5)
    desk.trade("BONDS")
    desk.stock("S", CLOSES)
    desk.hold("S", 1)
    flagged = desk.shocked(tasks.stress, "prices_pct = -30").table("flagged_accounts")
    rows = flagged.query("check == 'unmoved_section'")[["account", "subject"]]
    assert rows.values.tolist() == [["BONDS", "fixed_income"]]
    moved = desk.shocked(tasks.stress, "prices_pct = -30\nspreads_bp = 1")
    assert "unmoved_section" not in dict(warnings(moved))
