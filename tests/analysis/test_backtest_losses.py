"""A backtest's realised loss and margin on untidy data, by arithmetic."""

import pandas as pd
import pytest

import tasks
from tests.analysis.test_one_shock import EXPIRY, FIXED_INCOME, buy_bond, warned, zero_coupon
from tests.markets import DAYS, TODAY

DAY = DAYS[-3]


def backtest(tiny, start=DAY, end=DAY, **options):
    job = {"start": start, "end": end, "out": tiny.out(), "client": tiny.client}
    return tasks.backtest(tiny.write(), **job, **options)


def set_closes(tiny, name, closes):
    tiny.rows["prices"] = [row for row in tiny.rows["prices"] if row["instrument"] != name]
    tiny.series("prices", "close", closes, instrument=name)


@pytest.fixture
def bond(tiny):
    """A holds a nominal of 10,000 in B, over a holding period of two days."""
    tiny.model = tiny.model.replace("holding_period = 1", "holding_period = 2", 1) + FIXED_INCOME
    tiny.model = tiny.model.replace("lookback = 10", "lookback = 5")
    tiny.curve("GOVT", {365: [1.0, 1.01] * 8})
    zero_coupon(tiny, "B", "GOVT")
    buy_bond(tiny, "B", 1e4, "A")
    return tiny


@pytest.mark.parametrize("last", [[96, 86, None], [None, 86, 86], [None, 86, None]])
def test_a_missing_close_does_not_hide_a_bonds_own_fall(bond, last):
    set_closes(bond, "B", [96] * 13 + last)
    tested = backtest(bond)
    assert tested.table("backtest")["realised_loss"].item() == pytest.approx(1000)
    assert warned(tested, "modelled_closes") == {"B"}


@pytest.mark.parametrize("charged", [False, True])
def test_a_charge_in_overrides_leaves_the_realised_loss_as_it_was(bond, charged):
    set_closes(bond, "B", [96] * 15 + [90])
    bond.rows["bonds"][0] |= {"inflation_index": "P", "base_index": 80}
    for month in range(1, 6):
        bond.add("inflation", index="P", month=f"2024-0{month}", value=100)
    set_closes(bond, "S", [100, 101] * 7 + [97, 97])
    bond.add("dividends", underlying="S", ex_date=DAYS[-2], amount=3)
    bond.hold("S", 1000, "in shares")
    for name in ("B", "S") * charged:
        bond.add("overrides", instrument=name, margin_pct=3, reason="under review")
    losses = backtest(bond).table("backtest").set_index("account")["realised_loss"]
    assert losses.to_dict() == pytest.approx({"A": 600 * 100 / 80, "in shares": 1000})


def test_dated_futures_are_in_the_shares_of_their_date(tiny):
    tiny.model = tiny.model.replace("lookback = 10", "lookback = 5")
    closes = [200, 204] * 7 + [190, 95]
    set_closes(tiny, "S", closes)
    tiny.instrument("F", "future", closes, underlying="S", expiry=EXPIRY)
    tiny.add("splits", instrument="S", ex_date=TODAY, ratio=2)
    rows = [{"account": name, "instrument": name, "long": 10, "short": 0} for name in "FS"]
    pd.DataFrame(rows).assign(date=DAY).to_csv(dated := tiny.root / "dated.csv", index=False)
    tested = backtest(tiny, end=TODAY, positions=dated)
    future, share = tested.table("backtest")[:2].itertuples()
    assert [future.realised_loss, share.realised_loss] == pytest.approx([140, 140])
    assert future.initial_margin == pytest.approx(share.initial_margin)
    flagged = tested.table("flagged_accounts").query("check == 'split_trade'")
    assert flagged["account"].tolist() == ["F"]


def test_dated_positions_count_as_positions(bond):
    row = {"date": DAY, "account": "C", "instrument": "S", "long": 1, "short": 0}
    pd.DataFrame([row]).to_csv(dated := bond.root / "dated.csv", index=False)
    assert warned(backtest(bond), "no_positions")
    assert not warned(backtest(bond, positions=dated), "no_positions")
