"""Variation margin from one night to the next. Long 10 futures of 100 lose 1,000 a point."""

import numpy as np
import pandas as pd
import pytest

import tasks
from tests.markets import DAYS, problems
from tests.nights.house import FRIDAY, MONDAY, THURSDAY, TUESDAY, WEDNESDAY, found, variation


def by_hand(house, day, previous=None, **options):
    """An ingest and a run, as one would make them without the routine."""
    folder = house.write(day)
    tasks.ingest(folder, store=house.store)
    out = house.root / f"run-{folder.name}"
    return tasks.run(folder, date=day, store=house.store, out=out, previous=previous, **options)


def corrected(house):
    house.close(MONDAY, 96, FUT=99)
    yield
    house.close(MONDAY, FUT=96)


def late(house):
    house.close(MONDAY, 96, FUT=None)
    yield
    house.close(MONDAY, FUT=96)


def overridden(house, **date):
    house.close(MONDAY, 99)
    house.add("overrides", instrument="FUT", close=96, reason="thin", **date)
    yield


def overridden_on_its_date(house):
    return overridden(house, date=MONDAY)


def two_nights(house, story, *, linked):
    next(steps := story(house))
    monday = by_hand(house, MONDAY)
    next(steps, None)
    house.close(TUESDAY, 96)
    return monday, by_hand(house, TUESDAY, monday if linked else None)


@pytest.mark.parametrize(
    ("story", "first", "source", "check"),
    [
        (corrected, 1000, "close", "revised_close"),
        (late, 0, "carried", "revised_close"),
        (overridden, 4000, "override", "overridden_before"),
        (overridden_on_its_date, 4000, "override", "overridden_before"),
    ],
)
def test_a_loss_of_4000_is_called_once_or_else_is_flagged(long_ten, story, first, source, check):
    monday, tuesday = two_nights(long_ten, story, linked=True)
    assert (variation(monday), variation(tuesday)) == (first, 4000 - first)
    settled = monday.table("settlements").set_index("instrument").loc["FUT"]
    assert (settled["price"], settled["source"]) == (100 - first / 1000, source)
    assert not found(tuesday)
    alone = tasks.check(long_ten.inputs[TUESDAY], date=TUESDAY, store=long_ten.store)
    assert (check, "FUT", 1) in {(r["check"], r["subject"], r["accounts"]) for r in alone["checks"]}


def test_closes_that_come_after_their_rates_are_late_only_with_the_next_days(long_ten, tmp_path):
    def rates_alone(day):
        (folder := tmp_path / f"rates-{day}").mkdir()
        (folder / "rates.csv").write_text(f"date,curve,tenor_days,rate_pct\n{day},EUR,365,0\n")
        tasks.ingest(folder, store=long_ten.store)

    by_hand(long_ten, FRIDAY)
    rates_alone(MONDAY)
    long_ten.close(MONDAY, 99)
    by_hand(long_ten, MONDAY)
    rates_alone(TUESDAY)
    long_ten.close(TUESDAY, 98)
    long_ten.close(WEDNESDAY, 97)
    assert ("revised_close", "FUT") in found(by_hand(long_ten, WEDNESDAY))
    tuesday = tasks.check(long_ten.inputs[MONDAY], date=TUESDAY, store=long_ten.store)
    assert "revised_close" not in {row["check"] for row in tuesday["checks"]}


def test_every_command_starts_from_the_settled_price(long_ten, tmp_path):
    long_ten.add("accounts", account="A", member="M")
    monday, tuesday = two_nights(long_ten, corrected, linked=True)
    assert tuesday.manifest["format_version"] == 4
    assert monday.manifest["format_version"] == 3
    more = pd.DataFrame(
        [{"account": "A", "instrument": "FUT", "long": 1, "short": 0, "trade_date": MONDAY}]
    )
    assert tasks.whatif(tuesday, trades=more)["variation_margin_after"].item() == 3300
    files = tasks.export(tuesday, out=tmp_path / "files")
    positions = long_ten.inputs[TUESDAY] / "positions.csv"
    assert variation(tasks.replicate(files, positions=positions, out=tmp_path / "own")) == 3000
    tasks.report(tuesday, against=monday, member="M", out=tmp_path / "member")
    assert "revised_close" not in (tmp_path / "member/checks.csv").read_text()

    (spec := tmp_path / "spec.toml").write_text(
        '[[shock]]\nname = "s"\nprices_pct = { "*" = -25 }\nmargin_after = true'
    )
    how = {"date": TUESDAY, "store": long_ten.store, "previous": monday, "spec": spec}
    swept = tasks.sweep(long_ten.inputs[TUESDAY], out=tmp_path / "sweep", **how)
    assert ("revised_close", "FUT") not in found(swept)
    assert swept.table("margin_after")["variation_margin"].item() == pytest.approx(24_000)


@pytest.mark.parametrize(
    ("table", "action", "count", "multiplier", "close"),
    [
        ("corporate_actions", {"ratio": 2}, 10, 200, 48),
        ("splits", {"ratio": 2}, 20, 100, 48),
        ("splits", {"ratio": 2}, 10, 200, 48),
        ("corporate_actions", {"factor": 0.8}, 10, 125, 76.8),
    ],
)
def test_a_settlement_crosses_a_corporate_action(house, table, action, count, multiplier, close):
    house.hold("FUT", 10, trade_date=FRIDAY)
    monday = house.night(MONDAY, 99, FUT=98)
    house.add(table, instrument="S", ex_date=TUESDAY, closes="raw", **action)
    house.future("FUT", multiplier=multiplier)
    house.rows["positions"][0]["long"] = count
    house.close(MONDAY, FUT=99)
    tuesday = house.night(TUESDAY, close, OIL=99)
    assert (variation(monday), variation(tuesday)) == (2000, pytest.approx(2000))
    assert tuesday.table("position_breaks").empty


def test_a_split_that_leaves_a_future_as_it_was_is_a_break(house):
    house.hold("FUT", 10, trade_date=FRIDAY)
    house.night(MONDAY, 100)
    house.add("corporate_actions", instrument="S", ex_date=TUESDAY, ratio=2, closes="raw")
    breaks = house.night(TUESDAY, 50, OIL=100).table("position_breaks")
    assert breaks[["kind", "unexplained_net"]].to_numpy().tolist() == [["quantity", 10]]


def test_a_skipped_night_is_covered_and_flagged_and_cannot_be_called_again(long_ten):
    long_ten.night(MONDAY, 99)
    long_ten.close(TUESDAY, 97)
    long_ten.hold("FUT", 5, trade_date=TUESDAY, trade_price=98)
    wednesday = long_ten.night(WEDNESDAY, 96)
    assert variation(wednesday) == 3000 + 5 * 100 * (98 - 96)
    assert found(wednesday) == {("skipped_night", "previous")}
    long_ten.inputs[TUESDAY] = long_ten.inputs[WEDNESDAY]
    assert "would call some of it again" in problems(long_ten.again, TUESDAY, overwrite=True)


def test_a_day_that_the_history_lacks_too_is_skipped_unless_it_is_a_holiday(long_ten):
    long_ten.night(MONDAY, 99)
    assert ("skipped_night", "previous") in found(long_ten.night(WEDNESDAY, 96))
    long_ten.add("holidays", date=TUESDAY)
    assert not found(long_ten.night(WEDNESDAY, 96, options={"overwrite": True}))


def test_previous_takes_only_an_earlier_run(long_ten, tmp_path):
    monday, folder = long_ten.night(MONDAY, 99), long_ten.inputs[MONDAY]
    assert "takes one from before" in problems(tasks.check, folder, date=MONDAY, previous=monday)
    files = tasks.export(monday, out=tmp_path / "files")
    assert "riskcube run" in problems(tasks.check, folder, date=TUESDAY, previous=files)


def test_a_future_keeps_its_settlement_under_a_new_id(house, reported):
    house.hold("FUT", 10, trade_date=FRIDAY)
    house.night(MONDAY, 96, FUT=99)
    house.close(MONDAY, FUT=96)
    house.listed["NEW"] = house.listed.pop("FUT") | {"previous_id": "FUT"}
    house.rows["positions"][0]["instrument"] = "NEW"
    tuesday = house.night(TUESDAY, 96)
    assert (variation(tuesday), found(tuesday)) == (3000, set())
    assert variation(house.again(MONDAY, overwrite=True)["run"]) == 1000


def test_a_future_that_the_previous_run_did_not_settle_is_flagged_or_refused(long_ten):
    long_ten.night(MONDAY, 99)
    long_ten.future("NEW")
    long_ten.hold("NEW", 1)
    assert "did not settle it" in problems(long_ten.night, TUESDAY, 96)
    long_ten.correct_close(TUESDAY, "S", 96)
    long_ten.close(MONDAY, NEW=98)
    tuesday = long_ten.night(TUESDAY, 96)
    assert (variation(tuesday), found(tuesday)) == (3200, {("no_settlement", "NEW")})


def test_a_position_on_another_market_runs_from_that_markets_price(house):
    def on_x(day, close):
        house.add("prices", date=day, instrument="FUT", market="X", close=close)

    house.listed["FUT"]["market"] = "HOME"
    house.hold("FUT", 10, market="X")
    on_x(FRIDAY, 101)
    on_x(MONDAY, 98)
    assert variation(house.night(MONDAY, 99)) == 3000
    on_x(MONDAY, 90)
    on_x(TUESDAY, 97)
    assert variation(house.night(TUESDAY, 96)) == 1000
    del house.rows["positions"][0]["market"]
    wednesday = house.night(WEDNESDAY, 96.5)
    assert variation(wednesday) == -500  # from its own market's 96, and not from 97
    breaks = wednesday.table("position_breaks")
    assert breaks[["kind", "variation_margin"]].to_numpy().tolist() == [["market", 1000]]


def test_settlements_are_the_same_whatever_is_held(house):
    house.hold("OIL", 1)
    first = house.night(MONDAY, 99).table("settlements")
    house.correct(MONDAY, "positions", lambda rows: rows.assign(instrument="FUT"))
    second = house.again(MONDAY, overwrite=True)["run"].table("settlements")
    pd.testing.assert_frame_equal(first, second)
    assert first["instrument"].tolist() == ["FUT", "OIL"]


def test_a_night_that_a_later_one_has_settled_against_keeps_its_prices(long_ten):
    long_ten.night(MONDAY, 99)
    long_ten.night(TUESDAY, 96)
    long_ten.correct_close(MONDAY, "FUT", 97)
    long_ten.correct(MONDAY, "positions", lambda rows: rows.assign(long=20))
    monday = long_ten.again(MONDAY, overwrite=True, strict=True)["run"]
    assert variation(monday) == 2000
    assert ("kept_settlement", "FUT") in found(monday, "note")
    assert monday.table("settlements")[["price", "source"]].iloc[0].tolist() == [99, "kept"]
    assert long_ten.stored()[MONDAY, "FUT"] == 97
    undated = pd.DataFrame([{"account": "A", "instrument": "FUT", "long": 1, "short": 0}])
    assert tasks.whatif(monday, trades=undated)["variation_margin_change"].item() == 0


class TestReconciliation:
    @pytest.fixture
    def desk(self, house):
        """B's dated trade makes the table one that can be reconciled."""
        terms = {"underlying": "S", "strike": 100, "right": "call", "style": "european"}
        house.listed["CALL"] = terms | {"kind": "option", "multiplier": 100, "expiry": THURSDAY}
        house.listed["CALL"]["settlement"] = "physical"
        house.add("overrides", instrument="CALL", margin_per_unit=20, reason="no quotes")
        house.hold("S", 1, "B", trade_date=FRIDAY, trade_price=100)
        house.hold("FUT", 10)
        house.hold("CALL", -10)
        house.night(MONDAY, 99, CALL=2)
        del house.rows["positions"][1:]
        return house

    def breaks(self, desk, day=TUESDAY):
        run = desk.night(day, 98, CALL=2, options={"overwrite": True})
        rows = run.table("position_breaks")
        flagged = run.table("flagged_accounts").query("check == 'position_break'")
        assert set(flagged["account"]) == set(rows["account"])
        return dict(zip(rows["instrument"], rows["unexplained_net"], strict=True))

    def test_a_missing_file_names_the_accounts_that_have_gone(self, desk):
        assert self.breaks(desk) == {"CALL": -10, "FUT": 10}
        assert "position_break" in problems(desk.again, TUESDAY, strict=True)

    def test_an_extra_digit_is_a_break_and_a_dated_trade_is_none(self, desk):
        desk.hold("FUT", 100)
        desk.hold("CALL", -10)
        desk.hold("CALL", 4, trade_date=TUESDAY)
        assert self.breaks(desk) == {"FUT": -90}

    @pytest.mark.parametrize(
        ("still_open", "exercised", "unexplained"), [(7, 3, 0), (0, 10, 0), (7, 0, -3), (10, 3, 3)]
    )
    def test_an_exercise_explains_what_has_gone(self, desk, still_open, exercised, unexplained):
        desk.hold("FUT", 10)
        desk.hold("CALL", -still_open)
        desk.hold("CALL", -exercised, status="exercised")
        assert self.breaks(desk) == ({"CALL": unexplained} if unexplained else {})
        if not unexplained:  # and it may then be settled
            desk.rows["positions"].pop()
            assert not self.breaks(desk, WEDNESDAY)

    def test_an_option_may_go_on_its_expiry_day(self, desk):
        desk.hold("FUT", 10)
        assert not self.breaks(desk, THURSDAY)

    def test_with_no_dated_trades_it_is_skipped_with_a_note(self, desk):
        desk.rows["positions"] = []
        desk.hold("FUT", 100)
        assert not self.breaks(desk)
        assert ("not_reconciled", "positions") in found(desk.run(TUESDAY), "note")

    def test_accounts_that_go_with_the_only_dated_file_are_named(self, desk):
        desk.rows["positions"] = []
        desk.hold("FUT", 1, "C")
        assert self.breaks(desk) == {"CALL": -10, "FUT": 10}

    def test_workers_find_the_same_in_blocks_of_accounts(self, desk, client, monkeypatch):
        for account in "CDEF":
            desk.hold("FUT", 1, account)
        alone = desk.night(TUESDAY, 98, CALL=2).table("position_breaks")
        monkeypatch.setattr("tasks.graph.blocks.FEWEST_TRADES", 1)
        how = {"store": desk.store, "previous": desk.run(MONDAY), "out": desk.root / "out"}
        shared = tasks.run(desk.inputs[TUESDAY], date=TUESDAY, client=client, **how)
        pd.testing.assert_frame_equal(shared.table("position_breaks"), alone)
        assert "".join(alone["account"]) == "AACDEF"


def uncalled(run):
    assert ("uncalled_variation", "A") in found(run)
    return run.table("position_breaks").set_index("kind")["variation_margin"].to_dict()


@pytest.mark.parametrize("expiry", [MONDAY, TUESDAY])
def test_a_futures_last_move_is_flagged_if_no_run_calls_it(long_ten, expiry):
    long_ten.future("FUT", expiry=expiry)
    long_ten.night(MONDAY, 99)
    long_ten.close(expiry, FUT=96)
    long_ten.rows["positions"] = []
    long_ten.hold("OIL", 1, "B")
    assert uncalled(long_ten.night(WEDNESDAY, 97, FUT=None)) == {"expiry": 3000}


def test_a_trade_whose_price_is_corrected_after_it_was_settled_is_flagged(house):
    house.hold("FUT", 10, trade_date=MONDAY, trade_price=100)
    house.night(MONDAY, 99)
    house.rows["positions"][0]["trade_price"] = 102
    assert uncalled(house.night(TUESDAY, 98)) == {"trade_price": 2000}
    house.rows["positions"][0]["trade_price"] = 98  # reset to the settlement price
    assert not found(house.night(WEDNESDAY, 97))


@pytest.mark.parametrize("terms", [{"multiplier": 1000}, {"currency": "USD"}])
def test_changed_terms_are_flagged(long_ten, terms):
    long_ten.night(MONDAY, 99)
    long_ten.future("FUT", **terms)
    for day in (*DAYS, MONDAY, TUESDAY):
        long_ten.add("fx", date=day, base="USD", quote="EUR", rate=0.9)
        long_ten.add("rates", date=day, curve="USD", tenor_days=365, rate_pct=0)
    assert np.isnan(uncalled(long_ten.night(TUESDAY, 98))["terms"])


@pytest.mark.parametrize("corrected", [{"factor": 0.953}, None])
def test_an_action_that_is_corrected_after_its_night_is_flagged_once(long_ten, corrected):
    long_ten.add("corporate_actions", instrument="S", ex_date=MONDAY, factor=0.95, closes="raw")
    long_ten.night(MONDAY, 95, OIL=100)
    assert not found(long_ten.night(TUESDAY, 96))
    [action] = long_ten.rows["corporate_actions"]
    long_ten.rows["corporate_actions"] = [action | corrected] if corrected else []
    assert list(uncalled(long_ten.night(WEDNESDAY, 97))) == ["terms"]
    assert not found(long_ten.night(THURSDAY, 96))


@pytest.mark.parametrize("first", [98, None])
def test_an_expired_futures_close_is_watched_on_later_nights(long_ten, first):
    long_ten.future("FUT", expiry=MONDAY)
    called = variation(long_ten.night(MONDAY, 99, FUT=first))
    long_ten.rows["positions"] = []
    long_ten.hold("OIL", 1, "B")
    del long_ten.listed["FUT"]
    assert not found(long_ten.night(TUESDAY, 98))
    long_ten.closes[MONDAY, "FUT"] = 97
    assert called + uncalled(long_ten.night(WEDNESDAY, 97))["expiry"] == 3000
    assert not found(long_ten.night(THURSDAY, 96))


@pytest.mark.parametrize(
    ("rows", "amount"),
    [
        ([(10, 100, FRIDAY), (5, 101, MONDAY), (3, 101, MONDAY), (-3, 98, MONDAY)], 900),
        ([(15, None, None), (2, 101, MONDAY), (-2, 98, MONDAY)], 600),
        ([(10, 100, FRIDAY), (5, 104, FRIDAY)], 1500),
        ([(15, None, None)], None),  # netted
        ([(15, 1505 / 15, FRIDAY)], None),  # at the average price
        ([(15, 99, MONDAY)], None),  # at the settlement price
    ],
)
def test_earlier_trades_that_change_and_leave_the_net_are_flagged(house, rows, amount):
    house.hold("FUT", 10, trade_price=100, trade_date=FRIDAY)
    house.hold("FUT", 5, trade_price=101, trade_date=MONDAY)
    house.night(MONDAY, 99)
    house.rows["positions"] = []
    house.hold("S", 1, "B", trade_price=98, trade_date=TUESDAY)
    for quantity, price, day in rows:
        house.hold("FUT", quantity, trade_price=price, trade_date=day)
    tuesday = house.night(TUESDAY, 98)
    assert uncalled(tuesday) == {"trade_price": amount} if amount else not found(tuesday)


@pytest.mark.parametrize("section", ["equity", "commodity"])
def test_one_sections_holiday_is_a_night_like_any_other(long_ten, reported, section):
    closed, prices = {"equity": ["S", "FUT"], "commodity": ["OIL"]}[section], (99, 97, 96)
    long_ten.hold("OIL", 1, "B")
    long_ten.add("holidays", date=TUESDAY, section=section)
    runs = [
        long_ten.night(
            day, close, options={"strict": True}, **dict.fromkeys(closed * (day == TUESDAY))
        )
        for day, close in zip((MONDAY, TUESDAY, WEDNESDAY), prices, strict=True)
    ]
    assert variation(runs[1]) == (200 if section == "equity" else 2000)
    assert sum(map(variation, runs)) == 4400
    if section == "equity":
        before, during = (run.table("margins")["initial_margin"][0] for run in runs[:2])
        assert during == pytest.approx(before)


def expires_on_monday(house, **terms):
    house.future("FUT", expiry=MONDAY, **terms)
    house.hold("S", 1, "B", trade_price=100)


def test_an_override_on_expiry_day_holds_for_as_long_as_it_is_listed(long_ten):
    expires_on_monday(long_ten, settlement="physical")
    long_ten.add("overrides", instrument="FUT", close=97, date=MONDAY, reason="thin")
    monday, tuesday = long_ten.night(MONDAY, 100, FUT=99), long_ten.night(TUESDAY, 100, FUT=None)
    assert [run.table("margins")["mtm_margin"][0] for run in (monday, tuesday)] == [-3000, -3000]
    assert tuesday.table("position_breaks").empty
    long_ten.rows["overrides"] = []
    assert uncalled(long_ten.night(WEDNESDAY, 100, FUT=None)) == {"expiry": -2000}


def test_an_expiry_night_that_is_made_again_does_not_call_what_a_later_one_lists(
    long_ten, tmp_path
):
    expires_on_monday(long_ten)
    for account in "AB":
        long_ten.add("accounts", account=account, member="M")
    long_ten.night(MONDAY, 99)
    del long_ten.rows["positions"][0]
    long_ten.close(MONDAY, FUT=97)
    tuesday = long_ten.night(TUESDAY, 98, FUT=None)
    assert uncalled(tuesday) == {"expiry": 2000}
    assert variation(long_ten.again(MONDAY, overwrite=True)["run"]) == 1000
    assert not found(long_ten.night(WEDNESDAY, 97, FUT=None))
    tasks.report(tuesday, member="M", out=tmp_path / "member")
    assert "uncalled_variation,warning,A," in (tmp_path / "member/checks.csv").read_text().replace(
        '"', ""
    )


@pytest.mark.parametrize(("price", "flagged"), [(100, False), (50, False), (105, True), (52, True)])
def test_a_trade_from_before_a_split_may_be_given_in_either_shares(house, price, flagged):
    house.hold("FUT", 10, trade_price=100, trade_date=MONDAY)
    house.night(MONDAY, 100)
    house.add("corporate_actions", instrument="S", ex_date=TUESDAY, ratio=2, closes="raw")
    house.rows["positions"][0] |= {"long": 20, "trade_price": price}
    breaks = house.night(TUESDAY, 50, OIL=100).table("position_breaks")
    assert breaks["kind"].tolist() == ["trade_price"] * flagged
    assert breaks["variation_margin"].isna().all()


def test_an_account_that_was_left_out_the_night_before_is_flagged(long_ten):
    long_ten.hold("FUT", 1, "B", trade_date=FRIDAY)
    long_ten.hold("UNKNOWN", 1)
    assert long_ten.night(MONDAY, 99, options={"partial": True}).manifest["unmargined"] == 1
    long_ten.rows["positions"].pop()
    assert uncalled(long_ten.night(TUESDAY, 98)) == {}
