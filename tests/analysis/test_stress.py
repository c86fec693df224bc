"""Stress tests on memberships small enough to do by hand.

S stands at 100, and once fell 20% and once rose 25%. The Ordinary lookback is flat, so Initial
Margin is a quarter of the worse of those two losses.
"""

import numpy as np
import pandas as pd
import pytest

import tasks
from tests.markets import CLOSES, DAYS, MODEL, TODAY, YESTERDAY, problems

FALL, RISE = DAYS[8], DAYS[11]
HISTORY = f"periods = [[{DAYS[6]}, {DAYS[13]}]]\n"
CRASH = '[[shock]]\nname = "crash"\nprices_pct = -30\n'
COMMODITIES = "[commodity]\ninitial_margin = true\n"


@pytest.fixture
def house(tiny):
    tiny.model = MODEL.replace("lookback = 10", "lookback = 3")
    return tiny


def stress(house, spec, date=TODAY, **options):
    (path := house.root / "stress.toml").write_text(spec)
    options = {"date": date, "spec": path, "out": house.out(), "client": house.client} | options
    return tasks.stress(house.write(), **options)


def join(house, account, net_long, member=None, parent=None, instrument="S", **cells):
    house.add("accounts", account=account, member=member, parent=parent, **cells)
    house.hold(instrument, net_long, account)


def five_accounts(house):
    #                                       margin   uncovered in the fall, in the rise
    join(house, "A1", 100, "M1", "P")  # .    500    1,500
    join(house, "A2", -40, "M1")  # .         250                 750
    join(house, "B", 200, "M2", "P")  # .   1,000    3,000
    join(house, "C", -200, "M3")  # .       1,250               3,750
    join(house, "D", 60)  # .                 300      900


def wheat(house, closes):
    terms = {"section": "commodity", "underlying": "WHEAT", "settlement": "cash"}
    house.instrument("W", "future", closes, expiry="2024-12-20", **terms)


def rows(output, name, *columns):
    table = output.table(name)
    return {row[0]: list(row[1:]) for row in table[[table.columns[0], *columns]].to_numpy()}


def flagged(output, check):
    return output.table("flagged_accounts").query("check == @check")["account"].tolist()


def test_the_two_largest_losses_must_fall_in_one_scenario(house):
    five_accounts(house)
    house.add("accounts", account="E", member="M4")  # holds nothing
    output = stress(house, f"{HISTORY}minimum_contribution = 600")

    scenarios = rows(output, "scenarios", "first", "first_loss", "second", "second_loss", "cover_2")
    assert sorted(scenarios) == DAYS[6:14]
    assert scenarios.pop(FALL) == pytest.approx(["P", 4500, "D", 900, 5400])
    assert scenarios.pop(RISE) == pytest.approx(["M3", 3750, "P", 750, 4500])
    assert all(row == ["", 0, "", 0, 0] for row in scenarios.values())
    assert rows(output, "default_fund", "first", "second", "cover_2", "default_fund") == {
        FALL: pytest.approx(["P", "D", 5400, 5940])  # and not 4,500 + 3,750
    }
    figures = "initial_margin", "worst_uncovered_loss", "contribution"
    assert rows(output, "contributions", *figures) == {
        "M1": pytest.approx([750, 1500, 1350]),  # A2's gain in the fall covers nothing of A1's loss
        "M2": pytest.approx([1000, 3000, 1800]),
        "M3": pytest.approx([1250, 3750, 2250]),
        "M4": pytest.approx([0, 0, 600]),
        "D": pytest.approx([300, 900, 600]),  # raised from 540
    }
    held = output.table("holdings").set_index("account")["loss"].to_dict()
    assert held == pytest.approx({"B": 4000, "A1": 2000, "D": 1200, "A2": -800})
    assert output.cubes()["uncovered_loss"].sel(account="C", scenario=RISE) == pytest.approx(3750)
    assert output.manifest["scenarios_revalued"] == 3 + 10  # Initial Margin's, and no more


def test_each_ones_own_worst_scenario_and_its_loss_in_the_worst_of_all(house):
    five_accounts(house)
    house.add("accounts", account="E", member="M4")
    output = stress(house, HISTORY)
    figures = "worst_scenario", "worst_uncovered_loss", "uncovered_loss"
    assert rows(output, "parents", *figures) == {
        "P": pytest.approx([FALL, 4500, 4500]),
        "M3": pytest.approx([RISE, 3750, 0]),
        "M4": ["", 0, 0],
        "D": pytest.approx([FALL, 900, 900]),
    }
    accounts = output.table("accounts").set_index("account")[[*figures, "worst_loss", "loss"]]
    assert accounts.loc["A1"].tolist() == pytest.approx([FALL, 1500, 1500, 2000, 2000])
    assert accounts.loc["C"].tolist() == pytest.approx([RISE, 3750, 0, 5000, -4000])
    assert "earlier_scenario_day" not in set(output.table("checks")["check"])


def test_parents_that_lose_alike_rank_by_name(house):
    for account, member in zip("ABC", "ZYX", strict=True):
        join(house, account, 100, member)
    assert rows(stress(house, CRASH), "default_fund", "first", "second") == {"crash": ["X", "Y"]}


def test_a_longer_holding_period_and_a_shock(house):
    house.stock("T", [100.0] * 8 + [90.0] + [81.0] * 7)
    join(house, "A", 100, instrument="T")
    output = stress(house, f"{HISTORY}holding_period = 2\nbuffer_pct = 0\n{CRASH}")
    covers = rows(output, "scenarios", "cover_2")
    assert covers[DAYS[9]] == pytest.approx([8100 * (0.19 - 0.025)])
    assert rows(output, "default_fund", "second", "default_fund") == {
        "crash": pytest.approx(["", 8100 * (0.3 - 0.025)])
    }


def test_a_fail_books_gain_is_nothing_and_its_margin_counts(house):
    house.hold("S", 100)
    house.hold("S", -40, fail=True)
    covers = rows(stress(house, HISTORY), "scenarios", "cover_2")
    assert covers[FALL] == pytest.approx([2000 - 500 - 250])
    assert covers[RISE] == [0]  # the standard book's gain does cover the fail book's loss


def test_an_account_in_another_currency_counts_at_todays_rate(house):
    house.stock("U", CLOSES, currency="USD")
    house.series("fx", "rate", [2.0] * 15 + [1.25], base="EUR", quote="USD")
    join(house, "A", 100, "M1", instrument="U", clearing_currency="USD")
    join(house, "B", 90, "M2")
    output = stress(house, HISTORY)
    assert rows(output, "scenarios", "first", "first_loss", "second_loss")[FALL] == pytest.approx(
        ["M2", 1350, 1500 / 1.25]
    )
    assert rows(output, "contributions", "initial_margin")["M1"] == pytest.approx([400])
    house.rows["fx"] = []
    assert "no USD/EUR rate" in problems(stress, house, HISTORY)


def test_sections_offset_within_an_account_on_calendars_that_differ(house):
    house.model += COMMODITIES
    # Wheat falls 10% the day before S does, and is closed when S falls; and the reverse later.
    wheat(house, [50.0] * 7 + [45.0, None] + [45.0] * 3 + [49.5] * 4)
    house.rows["prices"] = [
        r for r in house.rows["prices"] if (r["instrument"], r["date"]) != ("S", DAYS[12])
    ]
    house.hold("S", 100)
    house.hold("W", 100, trade_price=None)
    house.hold("S", -100, "B")
    house.hold("W", 100, "B", trade_price=None)
    output = stress(house, HISTORY)
    loss = output.cubes()["loss"].to_pandas()
    assert loss.loc["A", [DAYS[7], FALL]].tolist() == pytest.approx([495, 2495])
    assert loss.loc["B", [RISE, DAYS[12]]].tolist() == pytest.approx([2500, 2500 - 495])
    assert rows(output, "default_fund", "cover_2") == {FALL: pytest.approx([2495 * 0.75])}
    house.model = f"max_stale_days = 0\n{house.model}"
    assert f"commodity history has no business day on {FALL}" in problems(stress, house, HISTORY)


def test_a_hole_that_cuts_a_period_short_is_flagged(house):
    house.rows["prices"] = [row for row in house.rows["prices"] if row["date"] not in DAYS[4:8]]
    house.model = house.model.replace(DAYS[-10], DAYS[-3])
    house.hold("S", 100)
    output = stress(house, f"periods = [[{DAYS[2]}, {DAYS[6]}]]")
    assert flagged(output, "history_hole") == ["A"]


def test_a_section_without_initial_margin_still_loses(house):
    wheat(house, [50.0] * 8 + [40.0] * 8)
    house.hold("S", 100)
    house.hold("W", 100, trade_price=None)
    output = stress(house, HISTORY + CRASH)
    covers = rows(output, "scenarios", "cover_2")
    assert covers[FALL] + covers["crash"] == pytest.approx([2000 + 800 - 500, 3000 + 1200 - 500])
    assert flagged(output, "stressed_without_margin") == ["A"]
    assert "stressed_without_margin" in problems(stress, house, CRASH, strict=True)


def zero_coupon_bond(house):
    """980,000 of a bond with two years left, on a curve that once rose by a point."""
    house.curve("GOVT", {365: [0.0] * 8 + [1.0] * 8})
    terms = {"currency": "EUR", "coupon_pct": 0, "frequency": 0, "issue_date": "2020-01-01"}
    house.add("bonds", instrument="Z", maturity="2026-06-21", curve="GOVT", **terms)
    house.series("prices", "close", [98.0], instrument="Z")
    dates = {"trade_date": TODAY, "settlement_date": "2024-06-25"}
    house.add(
        "bond_trades",
        trade="T",
        account="A",
        instrument="Z",
        side="long",
        nominal=1e6,
        price=98,
        **dates,
    )


@pytest.mark.parametrize("switched_on", [True, False])
def test_bonds_lose_by_their_curve_or_are_refused(house, switched_on):
    house.model += "[fixed_income]\ninitial_margin = true\n" * switched_on
    zero_coupon_bond(house)
    spec = f'fund = 1e5\n{HISTORY}[[shock]]\nname = "up"\nrates_bp = 300'
    output = stress(house, spec)
    loss = 980_000 * -np.expm1(-2 * np.array([0.01, 0.03]))
    margin, covers = loss[0] / 4 * switched_on, rows(output, "scenarios", "cover_2")
    assert covers[FALL] + covers["up"] == pytest.approx(list(loss - margin))
    rise = -np.log1p(-(1e5 + margin) / 980_000) / 2
    assert output.table("reverse")["multiple"].tolist() == pytest.approx(
        [rise / 0.01, rise / 0.03], abs=1e-4
    )
    if not switched_on:
        house.rows["bonds"][0]["curve"] = None
        assert "would understate the fund" in problems(stress, house, spec)


def test_a_house_of_bonds_alone_converts_an_account_at_the_scenarios_rate(house):
    """The dollar doubles with the rise in rates, which halves the loss in dollars, but not in
    euros."""
    house.rows = {}
    zero_coupon_bond(house)
    house.series("fx", "rate", [2.5] * 8 + [1.25] * 7 + [None], base="EUR", quote="USD")
    house.add("accounts", account="A", clearing_currency="USD")
    covers = rows(stress(house, HISTORY), "scenarios", "cover_2")
    assert covers[FALL] == pytest.approx([980_000 * -np.expm1(-0.02)])


def test_an_overrides_charge_covers_nothing_else(house):
    house.stock("NEW", [50.0])
    house.add("overrides", instrument="NEW", margin_pct=20, reason="just listed")
    house.hold("S", 100)
    house.hold("NEW", 100, trade_price=50)
    output = stress(house, HISTORY + CRASH)
    covers = rows(output, "scenarios", "cover_2")
    assert covers[FALL] + covers["crash"] == pytest.approx([2000 - 500, 3000 + 1500 - 500 - 1000])
    assert output.table("holdings")["loss"].tolist() == pytest.approx([3000, 1500])
    assert flagged(output, "unstressed_override") == ["A"]


def test_the_reverse_test_compounds_over_blocks_of_accounts(house, monkeypatch):
    monkeypatch.setattr("tasks.graph.blocks.FEWEST_TRADES", 2)
    five_accounts(house)
    calm = '[[shock]]\nname = "calm"\nprices_pct = -1\n'
    output = stress(house, f"fund = 12000\n{HISTORY}{CRASH}{calm}")
    kept = 1 - (12000 + 1800) / 36000  # P and D hold 36,000, against a margin of 1,800
    reverse = output.table("reverse").set_index("scenario")
    assert reverse.index.tolist() == [FALL, "crash", "calm"]
    assert reverse["multiple"].tolist() == pytest.approx(
        [np.log(kept) / np.log(0.8), np.log(kept) / np.log(0.7), np.nan], abs=1e-4, nan_ok=True
    )
    assert reverse.loc["crash", ["first", "second"]].tolist() == ["P", "D"]
    assert reverse.loc["calm", "outcome"] == "no multiple up to 10 reaches the fund"


def test_the_reverse_test_finds_a_loss_that_only_a_middling_move_gives(house):
    """A short butterfly at expiry loses 100 for each point from 60 down to 55, then regains it."""
    for strike, net in ((60, -100), (55, 200), (50, -100)):
        house.option(f"P{strike}", 0.0, None, expiry=TODAY, strike=strike, right="put")
        house.hold(f"P{strike}", net)
    output = stress(house, f"fund = 499\n{CRASH}")
    assert output.table("default_fund")["cover_2"].item() == 0
    assert output.table("reverse")["multiple"].item() == pytest.approx(
        np.log(0.5501) / np.log(0.7), abs=1e-4
    )


def test_earlier_days_join_the_maximum_and_do_not_chain(house, command, capsys):
    house.hold("S", 400)
    large = stress(house, HISTORY, DAYS[-3])
    house.rows["positions"][0]["long"] = 200
    middling = stress(house, HISTORY, YESTERDAY, earlier=large)
    size = large.table("default_fund")["default_fund"].item()
    assert rows(middling, "default_fund", "date", "default_fund") == {FALL: [DAYS[-3], size]}
    assert [o.table("default_fund")["earlier"].item() for o in (large, middling)] == [False, True]
    assert middling.table("contributions")["contribution"].item() == pytest.approx(size)

    house.rows["positions"][0]["long"] = 100
    today = stress(house, HISTORY, earlier=[middling])
    assert rows(today, "default_fund", "date", "cover_2") == {
        FALL: pytest.approx([YESTERDAY, 3000])
    }
    words = ["stress", house.write(), "--date", TODAY, "--spec", house.root / "stress.toml"]
    assert not command(*words, "--earlier", middling.location, large.location, "--out", house.out())
    assert f"of the earlier test on {DAYS[-3]}" in capsys.readouterr().out

    assert "is not a finished" in problems(stress, house, HISTORY, earlier=[house.root])
    house.model = f'clearing_currency = "USD"\n{house.model}'
    assert "is in EUR, and this model in USD" in problems(stress, house, HISTORY, earlier=[large])


def test_a_member_with_two_parents_is_refused(house):
    join(house, "A", 100, "M", "P")
    join(house, "B", 100, "M", "Q")
    assert problems(stress, house, CRASH) == (
        "accounts.csv, row 3, column parent: member 'M' has two parents, 'P' and 'Q'; give it one"
    )


@pytest.mark.parametrize(
    ("spec", "said"),
    [
        ("buffer_pct = 5", "lists no scenarios"),
        (f"{HISTORY}bufer_pct = 5", "bufer_pct: unknown key; did you mean buffer_pct?"),
        (f"{HISTORY}buffer_pct = -5", "buffer_pct: must be greater than or equal to 0"),
        (f"{HISTORY}fund = 0", "fund: must be greater than 0"),
        (f"{HISTORY}holding_period = 9", "periods: the equity history is too short"),
        ("periods = [[2008-09-01, 2009-03-31]]", "periods: 2008-09-01 to 2009-03-31 holds no"),
        ("periods = [[2009-09-01, 2009-03-31]]", "periods: the period starts on 2009-09-01"),
        (CRASH * 2, "shock: two have the name 'crash'"),
        ('[[shock]]\nname = "nothing"', "shock: 'nothing' moves nothing"),
        (CRASH.replace("-30", "-100"), "shock.prices_pct"),
        (CRASH.replace("-30", "{ X = -30 }"), "prices_pct names 'X'"),
        (HISTORY + CRASH.replace("crash", FALL), "is the name of a historical scenario"),
    ],
)
def test_a_bad_spec_names_its_key(house, spec, said):
    house.hold("S", 100)
    assert said in problems(stress, house, spec)
    assert not list(house.root.glob("*out-*"))


def test_nothing_to_cover(house):
    house.hold("S", -100)
    output = stress(house, CRASH)
    assert rows(output, "default_fund", "first", "default_fund") == {"crash": ["", 0]}
    assert pd.read_csv(f"{output.location}/holdings.csv").empty


def test_a_violent_shock_can_be_multiplied_ten_times(house):
    house.option("P", 8.0, right="put", style="american")
    house.option("C", 8.0, style="american")
    house.hold("P", -1)
    house.hold("C", 1)
    shocks = '[[shock]]\nname = "down"\nprices_pct = -95\nvols_pct = 400\nrates_bp = -500\n'
    shocks += '[[shock]]\nname = "up"\nprices_pct = 200\nvols_pct = -90\nrates_bp = 1000\n'
    output = stress(house, f"fund = 1e6\n{shocks}")
    assert output.table("reverse")["multiple"].isna().all()  # a put pays its strike at most


def test_a_store_gives_the_same_bits_and_a_broken_test_resumes(house, monkeypatch):
    def full_disk(*arguments):
        raise OSError("no space left")

    house.hold("S", 100)
    spec, options = f"fund = 1e6\n{HISTORY}", {"store": house.root / "store", "out": house.out()}
    from_files = stress(house, spec)
    tasks.ingest(house.write(), store=options["store"])
    with monkeypatch.context() as patch:
        patch.setattr("tasks.jobs.stress.write_grid", full_disk)
        with pytest.raises(OSError, match="no space"):
            stress(house, spec, **options)
    assert not options["out"].exists()
    monkeypatch.delattr("riskcube.margin.valuation.scenario_prices")  # nothing is priced twice
    assert stress(house, spec, **options).manifest["outputs"] == from_files.manifest["outputs"]
