"""The call on the day after a shock equals a real run's, on a folder with that day appended."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql

import tasks
from riskcube.demo.sizes import DATE
from tests.markets import CLOSES, DAYS, TODAY, YESTERDAY, edit

MONDAY = "2024-06-24"
AMOUNTS = ["variation_margin", "mtm_margin", "initial_margin", "fail_margin", "total_margin"]
CRASH = """
[[shock]]
name = "crash"
prices_pct = -30
vols_pct = 50
rates_bp = 100
fx_pct = { USD = 10 }
margin_after = true
"""
FALL = '[[shock]]\nname = "fall"\nprices_pct = -30\nmargin_after = true\n'


def sweep(tiny, spec, date=TODAY, **options):
    (path := tiny.root / "sweep.toml").write_text(spec)
    return tasks.sweep(
        tiny.write(), date=date, spec=path, out=tiny.out(), client=tiny.client, **options
    )


def assert_equals_run(after, today, next_day):
    keys = ["account", "section"]
    after, before, real = (
        t.set_index(keys) for t in (after, today.table("margins"), next_day.table("margins"))
    )
    pd.testing.assert_frame_equal(after[AMOUNTS], real[AMOUNTS], rtol=1e-9, atol=1e-6)
    call = real["variation_margin"].fillna(0) + real["total_margin"] - before["total_margin"]
    assert after["total_call"].tolist() == pytest.approx(call.tolist())


def put(spot, vol, rate):
    """Struck at 100, a year out."""
    return ql.blackFormula(ql.Option.Put, 100, spot * np.exp(rate), vol, np.exp(-rate))


def test_it_equals_a_run_on_a_day_appended_by_hand(tiny):
    tiny.model += "[commodity]\ninitial_margin = true\n[fixed_income]\ninitial_margin = true\n"
    tiny.stock("U", CLOSES[::-1], currency="USD")
    tiny.series("fx", "rate", np.linspace(1.2, 1.25, 16), base="EUR", quote="USD")
    tiny.instrument(
        "F", "future", [99.0, 101.0], underlying="S", expiry="2025-06-21", multiplier=10
    )
    tiny.option("P", put(100, 0.2, 0), right="put")
    terms = {"section": "commodity", "underlying": "WHEAT", "settlement": "cash"}
    tiny.instrument("W", "future", np.linspace(40, 50, 16), expiry="2024-12-20", **terms)
    tiny.curve("GOVT", {365: list(np.linspace(1, 2, 16))})
    terms = {"currency": "EUR", "coupon_pct": 0, "frequency": 0, "issue_date": "2020-01-01"}
    tiny.add("bonds", instrument="Z", maturity="2026-06-21", curve="GOVT", **terms)
    tiny.series("prices", "close", [96.0], instrument="Z")
    dates = {"trade_date": TODAY, "settlement_date": "2024-06-25"}
    tiny.add(
        "bond_trades",
        trade="T",
        account="A",
        instrument="Z",
        side="long",
        nominal=1e5,
        price=96,
        **dates,
    )
    tiny.hold("S", 100)
    tiny.hold("S", 10, fail=True)
    tiny.hold("U", -50, "B")
    tiny.hold("F", 5, "B", trade_date=TODAY)
    tiny.hold("P", -30, "C")
    tiny.hold("W", 20, "C")
    swept, today = sweep(tiny, CRASH), tiny.run()

    closes = {"S": 70, "U": 70, "F": 70.7 * np.exp(0.01), "P": put(70, 0.3, 0.01), "W": 35}
    for name, close in (closes | {"Z": 96 * np.exp(-0.02)}).items():
        tiny.add("prices", date=MONDAY, instrument=name, close=close)
    tiny.add(
        "option_quotes", **tiny.rows["option_quotes"][-1] | {"date": MONDAY, "implied_vol_pct": 30}
    )
    for curve, rate in (("EUR", 1), ("GOVT", 3)):
        tiny.add("rates", date=MONDAY, curve=curve, tenor_days=365, rate_pct=rate)
    tiny.add("fx", date=MONDAY, base="EUR", quote="USD", rate=1.25 / 1.1)
    after = swept.table("margin_after")
    assert_equals_run(after, today, tiny.run(MONDAY))
    assert after.query("section == 'commodity'")["variation_margin"].item() == pytest.approx(
        20 * 15
    )
    assert set(after["date"].astype(str)) == {MONDAY}


def test_a_stores_real_next_day_stays_out_of_sight(tiny):
    tiny.option("C")
    tiny.hold("S", 100)
    tiny.hold("C", -10)
    tiny.series("prices", "close", [5.0, None], instrument="C")
    tiny.model = tiny.model.replace("lookback = 10", "lookback = 8")
    tasks.ingest(tiny.write(), store=tiny.root / "store")
    stored = sweep(tiny, FALL, YESTERDAY, store=tiny.root / "store").table("margin_after")
    pd.testing.assert_frame_equal(stored, sweep(tiny, FALL, YESTERDAY).table("margin_after"))
    assert stored["mtm_margin"].item() == pytest.approx(3000)  # and the call is left worthless


def test_what_ends_overnight(tiny):
    tiny.add("holidays", date=MONDAY)
    tiny.option("GONE", 10.0, None, expiry=TODAY, strike=90, settlement="physical")
    tiny.option("LAST", 1.0, 30.0, expiry="2024-06-25", right="put")
    tiny.quotes("FAR", [20.0] * len(DAYS))
    terms = {"section": "commodity", "underlying": "WHEAT", "settlement": "cash"}
    tiny.instrument("W", "future", [50.0, 50.0], expiry="2024-12-20", **terms)
    tiny.hold("GONE", -10)
    tiny.hold("LAST", -10, "B")
    tiny.hold("W", 1, "B")
    output = sweep(tiny, FALL)
    gone, last = output.table("margin_after").to_dict("records")
    assert (gone["total_margin"], gone["total_call"]) == (0, -gone["total_margin_before"])
    assert (str(last["date"])[:10], last["mtm_margin"]) == ("2024-06-25", pytest.approx(300))
    warnings = output.table("checks").query("severity == 'warning'").set_index("check")["subject"]
    assert "Calls on the day after a shock" in Path(tasks.report(output)).read_text()
    assert warnings[["exercised_overnight", "call_leaves_out"]].tolist() == ["GONE", "commodity"]


def test_overrides_hold_and_an_unmargined_account_has_no_call(tiny):
    tiny.stock("NEW", [999.0])
    tiny.stock("BAD", [10.0])
    tiny.add("overrides", instrument="NEW", close=50, margin_pct=20, reason="just listed")
    tiny.hold("NEW", 100, trade_price=50)
    tiny.hold("BAD", 1, "B", trade_price=10)
    calls = sweep(tiny, FALL, partial=True).table("margin_after")["total_call"]
    assert calls.tolist() == pytest.approx([1500 + 700 - 1000, np.nan], nan_ok=True)


def test_every_product_equals_a_run_on_the_day_that_the_sweep_wrote(editable, client, tmp_path):
    instruments = pd.read_csv(editable / "instruments.csv")
    expired = instruments["instrument"][instruments["expiry"] == str(DATE)]
    edit(editable / "positions.csv", lambda rows: rows[~rows["instrument"].isin(expired)])
    (tmp_path / "sweep.toml").write_text(CRASH)
    swept = tasks.sweep(
        editable, date=DATE, spec=tmp_path / "sweep.toml", out=tmp_path / "swept", client=client
    )
    for path in (tmp_path / "swept/shocked_days/1").iterdir():
        day = pd.read_parquet(path).astype({"date": "str"}).dropna(axis=1, how="all")
        day = day.astype({"expiry": "str"}) if "expiry" in day else day
        edit(editable / f"{path.stem}.csv", lambda rows, day=day: pd.concat([rows, day]))
    real = tasks.run(editable, date=DATE + 3, out=tmp_path / "real", client=client).table("margins")
    after = swept.table("margin_after").set_index(["account", "section"])[AMOUNTS]
    real = real.dropna(subset="total_margin").set_index(["account", "section"])[AMOUNTS]
    pd.testing.assert_frame_equal(after.loc[real.index], real, rtol=1e-9, atol=1e-6)
    assert not after.drop(real.index).fillna(0).to_numpy().any()
