"""Suspensions, shocks and realised losses, worked by hand (rulings 30 to 32)."""

import numpy as np
import pytest

import tasks
from tests.markets import CLOSES, DAYS, TODAY

approx = pytest.approx


@pytest.mark.parametrize("proxy", ["benchmark", "market_index"])
@pytest.mark.parametrize(("reopens", "worst"), [(60, 1 - 60 / 102), (95, 0)])
def test_a_fall_over_missing_days_lands_on_the_day_that_trading_resumed(
    tiny, proxy, reopens, worst
):
    """Below `gap_move_pct`, the proxy's returns stand."""
    tiny.instrument("I", "index", [100.0] * 9 + [102.0] * 7)
    tiny.stock("X", [100.0] * 8 + [None] * 3 + [reopens] * 5, **{proxy: "I"})
    tiny.hold("X", 1)
    assert -np.expm1(tiny.returns("price X").min()) == approx(worst)


def test_a_suspension_that_began_before_the_scenarios_counts_too(tiny):
    tiny.instrument("I", "index", [100.0] * 16)
    tiny.stock("X", [100.0] + [None] * 10 + [50.0] * 5, benchmark="I")
    tiny.hold("X", 1)
    assert tiny.stressed() == approx(25)


def shocked(tiny, moves):
    (spec := tiny.root / "spec.toml").write_text(f'[[shock]]\nname = "s"\n{moves}')
    output = tasks.sweep(tiny.write(), date=TODAY, spec=spec, out=tiny.out(), client=tiny.client)
    return output.table("sweep").query("variant == 's'").set_index("account")["stressed"], output


def test_a_shock_loses_what_a_market_that_really_moved_so_would(tiny):
    def market(spot, vol, rate, pound):
        tiny.rows = {}
        tiny.stock("S", [*CLOSES[:-1], spot])
        tiny.stock("P", [*CLOSES[:-1], spot], currency="GBX")
        tiny.curve("EUR", {365: [2.0] * 15 + [rate]})
        tiny.series("fx", "rate", [1.2] * 15 + [pound], base="GBP", quote="EUR")
        tiny.instrument("F", "future", [100.0] * 2, underlying="S", expiry="2025-06-20")
        tiny.instrument("R", "right", [10.0], underlying="S", strike=60, exchange_ratio=0.25)
        tiny.option("C", vol=[20.0] * 15 + [vol])
        tiny.option("A", vol=[20.0] * 15 + [vol], right="put", style="american")
        for name in "SPFRCA":
            tiny.hold(name, -1 if name == "A" else 1, account=name)
        prices = tiny.run().cubes()["scenario_price"][0, :, 0].to_pandas()
        return prices * np.where(
            prices.index == "P", pound / 100, np.where(prices.index == "A", -1, 1)
        )

    after, before = market(80, 22, 3, 1.08), market(100, 20, 2, 1.2)
    losses, _ = shocked(
        tiny, "prices_pct = -20\nvols_pct = 10\nrates_bp = 100\nfx_pct = {GBP = -10}"
    )
    assert losses.to_dict() == approx((before - after).to_dict())


def test_a_certificate_follows_its_underlying_and_what_cannot_move_is_flagged(tiny):
    tiny.instrument("T", "certificate", np.array(CLOSES) ** 2 / 100, underlying="S")
    tiny.instrument("B", "bond", CLOSES)
    tiny.instrument("F", "future", [100.0] * 2, underlying="S", expiry="2025-06-20")
    for name in "TBF":
        tiny.hold(name, 1, account=name)
    losses, output = shocked(tiny, "prices_pct = {S = -10, F = -50}\nrates_bp = 1e-9")
    beta = (0.2 * (1 - 0.8**2) + 0.25 * (1.25**2 - 1)) / (0.2**2 + 0.25**2)
    assert losses["T"] == approx(100 * beta * 0.1)
    assert set(output.table("checks").query("check == 'shock_unmoved'")["subject"]) == {"B", "F"}


def test_realised_losses_are_the_money_lost(tiny):
    """Over the last day, S splits two for one, goes ex a dividend of 1 a new share, and loses 3."""
    tiny.rows["prices"] = []
    tiny.series("prices", "close", [*CLOSES[:-1], 46.0], instrument="S")
    tiny.add("splits", instrument="S", ex_date=TODAY, ratio=2)
    tiny.add("dividends", underlying="S", ex_date=TODAY, amount=1)
    tiny.instrument(
        "F", "future", [99.0, 99.0, None], underlying="S", expiry=TODAY, settlement="cash"
    )
    tiny.option("P", right="put", expiry=TODAY, strike=96, close=None)
    tiny.add("prices", date=DAYS[-2], instrument="P", close=1.0)
    for name in "SFP":
        tiny.hold(name, -1 if name == "P" else 1, account=name)
    output = tasks.backtest(
        tiny.write(), start=DAYS[-2], end=DAYS[-2], out=tiny.out(), client=tiny.client
    )
    losses = output.table("backtest").set_index("account")["realised_loss"]
    assert losses.to_dict() == approx({"S": 100 - 92 - 2, "F": 99 - 92, "P": (96 - 92) - 1})


@pytest.mark.parametrize(("quantity", "multiplier"), [(2, 1), (1, 2)])
def test_a_split_is_no_change_in_an_options_position(tiny, quantity, multiplier):
    tiny.model = tiny.model.replace(f", {TODAY}]]", f", {DAYS[-2]}]]")
    tiny.option("C")
    tiny.add("prices", date=DAYS[-2], instrument="C", close=5.0)
    tiny.hold("C", -10)
    before = tiny.run(date=DAYS[-2])
    tiny.add("splits", instrument="S", ex_date=TODAY, ratio=2)
    for table, column in (("prices", "close"), ("option_quotes", "strike")):
        for row in tiny.rows[table]:
            row[column] /= 2 if row["date"] == TODAY else 1
    tiny.rows["instruments"][-1] |= {"strike": 50, "multiplier": multiplier}
    tiny.rows["positions"][0]["short"] *= quantity
    change = tasks.explain(tiny.run(), account="A", against=before)["change"].set_index("step")
    assert change.loc["before", "total_margin"] > 100
    assert change.loc["positions", "total_margin"] == pytest.approx(0, abs=1e-9)
