"""Stated corporate actions, worked by hand (rulings 28 and 29)."""

import numpy as np
import pandas as pd
import pytest

import tasks
from tests.markets import DAYS, TODAY, YESTERDAY, problems, warnings

approx = pytest.approx
# A calm share: it moves by about 1% a day, and closed at 42.60 yesterday.
CALM = 42.6 * np.array([1.0, 1.01] * 7 + [1.0])


def action(tiny, table="corporate_actions", **cells):
    tiny.add(table, **{"instrument": "X", "ex_date": TODAY} | cells)


def margins(run, column):
    return run.table("margins").set_index("account")[column].to_dict()


def about(run, *checks):
    rows = run.table("checks")
    return set(map(tuple, rows[rows["check"].isin(checks)][["severity", "subject"]].to_numpy()))


def compared(tiny):
    classes = tiny.root / "classes.csv"
    classes.write_text("underlying,margin_interval_pct\nX,12\n")
    job = {"date": TODAY, "classes": classes, "out": tiny.out(), "client": tiny.client}
    return tasks.compare(tiny.write(), **job).table("comparison")


def test_eurex_adjusts_randstad_for_a_special_dividend(tiny):
    """1.27 on a close of 42.60: a factor of 0.97018779, a lot of 103.0728, a strike of 38.81."""
    tiny.stock("X", [*CALM, 41.33])
    action(tiny, cash=1.27, closes="raw")
    terms = {"underlying": "X", "multiplier": 103.0728, "expiry": "2024-07-19"}
    tiny.instrument("F", "future", [42.6, 41.33], settlement="cash", **terms)
    old = terms | {"multiplier": 100, "expiry": YESTERDAY, "strike": 40, "right": "call"}
    tiny.instrument("C", "option", style="american", settlement="physical", **old)
    tiny.hold("F", 50, account="future")
    tiny.hold("X", -1000, account="seller", trade_price=42.6, trade_date=YESTERDAY)
    tiny.hold("C", -1, account="writer", status="exercised")
    run = tiny.run(strict=True)

    assert tiny.returns("price X", run)[-1] == approx(0, abs=1e-12)
    assert margins(run, "variation_margin")["future"] == approx(0, abs=1e-9)
    # The seller owes the dividend, and the writer a hundred shares with theirs, for 40 each.
    assert margins(run, "mtm_margin") == approx({"future": 0, "seller": 0, "writer": 260}, abs=1e-9)
    files = tasks.export(run, out=tiny.out())
    factors = files.table("splits").set_index("instrument")["factor"].to_dict()
    assert factors == approx({"X": 0.97018779, "F": 0.97018779}, abs=5e-9)
    converted = files.table("instruments").set_index("instrument").loc["C"]
    assert (round(converted["multiplier"], 4), round(converted["strike"], 2)) == (103.0728, 38.81)


@pytest.mark.parametrize(
    ("terms", "today", "count", "price"),
    [
        ({"ratio": 1.05}, 41.0, 1050, 42 / 1.05),
        ({"cash": 10}, 33.0, 1000, 32),
        ({"ratio": 2, "cash": 2.6}, 20.1, 2000, 19.7),
        ({"factor": 0.9}, 38.0, 1000, 42 - 4.26),
        ({"ratio": 0.1}, 430.0, 100, 420),
    ],
)
def test_an_unsettled_trade_and_an_exercise_keep_their_entitlement(
    tiny, terms, today, count, price
):
    tiny.stock("X", [*CALM, today])
    action(tiny, closes="raw", **terms)
    old = {"underlying": "X", "multiplier": 1000, "settlement": "physical"}
    option = old | {"strike": 42, "right": "call", "style": "american"}
    tiny.instrument("expired", "option", expiry=YESTERDAY, **option)
    tiny.instrument("early", "option", expiry="2024-12-20", **option)
    tiny.instrument("future", "future", [42.0, None], expiry=YESTERDAY, **old)
    tiny.hold("X", 1000, account="trade", trade_price=42, trade_date=YESTERDAY)
    tiny.hold("X", count, account="by hand", trade_price=price, trade_date=TODAY)
    tiny.hold("future", 1, account="future")
    for name in ("expired", "early"):
        tiny.hold(name, 1, account=name, status="exercised", trade_date=YESTERDAY)
    run = tiny.run()
    for column in ("mtm_margin", "initial_margin"):
        found = margins(run, column)
        assert found == approx(dict.fromkeys(found, found["by hand"]))
    assert margins(run, "mtm_margin")["trade"] == approx(count * (price - today))
    assert warnings(run) == {("split_trade", "early")}
    found = compared(tiny).set_index("account")["mars_margin"].to_dict()
    assert found == approx(dict.fromkeys(found, found["by hand"]))


def test_a_statement_beats_the_guess_that_a_rising_day_would_mislead(tiny):
    """A bonus of one for twenty, and a rise of 4%."""
    tiny.stock("X", [*CALM, 42.2])
    terms = {"underlying": "X", "multiplier": 105, "expiry": "2024-07-19"}
    tiny.instrument("F", "future", [42.6, 42.2], **terms)
    tiny.hold("F", -50)
    action(tiny, "splits", ratio=1.05)
    assert ("split_unclear", "X") in warnings(tiny.run())
    tiny.rows["splits"][0]["closes"] = "raw"
    run = tiny.run(strict=True)
    assert margins(run, "variation_margin") == approx({"A": 50 * 105 * (42.2 - 42.6 / 1.05)})


@pytest.mark.parametrize(("daily", "severity"), [(1.01, None), (1.05, "warning")])
def test_doubt_is_judged_against_the_shares_own_volatility(tiny, daily, severity):
    tiny.stock("X", [*(100 * np.array([1.0, daily] * 7 + [1.0])), 80.0])
    action(tiny, ratio=1.25)
    tiny.hold("X", 1, trade_price=80, trade_date=TODAY)
    assert about(tiny.run(), "split_unclear") == ({(severity, "X")} if severity else set())


def test_closes_that_contradict_the_statement_are_flagged_and_a_future_can_have_its_own(tiny):
    tiny.stock("X", [*CALM / 2, 21.3])
    tiny.instrument("F", "future", [42.6, 21.3], underlying="X", expiry="2024-07-19")
    tiny.hold("F", 1)
    action(tiny, ratio=2, closes="adjusted")
    assert about(tiny.run(), "action_against_closes") == {("warning", "F")}
    action(tiny, instrument="F", closes="raw")
    assert margins(tiny.run(strict=True), "variation_margin") == approx({"A": 0})


def test_a_close_that_is_repeated_on_the_ex_date_tells_nothing(tiny):
    tiny.stock("X", [*CALM, CALM[-1]])
    action(tiny, ratio=2)
    tiny.hold("X", 1, trade_price=42.6, trade_date=TODAY)
    assert warnings(tiny.run()) == {("split_unclear", "X")}


def test_a_future_is_judged_against_its_share_however_wild_that_is(tiny):
    """The share's closes are adjusted for a factor of 0.98, and the future's are not."""
    wild = 100 * np.array([1.0, 1.05] * 7 + [1.0, 1.03])
    tiny.stock("X", wild)
    tiny.instrument("F", "future", [100 / 0.98, 103], underlying="X", expiry="2024-07-19")
    tiny.hold("F", 1)
    action(tiny, factor=0.98, closes="adjusted")
    assert warnings(tiny.run()) == {("action_against_closes", "F")}
    tiny.rows["corporate_actions"][0]["closes"] = None
    assert margins(tiny.run(), "variation_margin") == approx({"A": -3})


def test_an_expired_futures_raw_close_is_told_from_its_adjusted_shares(tiny):
    tiny.stock("X", [*CALM / 1.25, 34.0])
    terms = {"underlying": "X", "expiry": YESTERDAY, "settlement": "physical", "multiplier": 100}
    tiny.instrument("F", "future", [42.6, None], **terms)
    tiny.hold("F", 1)
    action(tiny, ratio=1.25)
    assert margins(tiny.run(strict=True), "mtm_margin") == approx({"A": 4260 - 125 * 34})


def test_a_raw_dividend_future_beside_an_adjusted_share_leaves_the_dividends_in_doubt(tiny):
    tiny.stock("X", [*CALM / 2, 21.4])
    tiny.instrument("D", "dividend_future", [*CALM / 10, 2.13], underlying="X", expiry="2024-12-20")
    tiny.add("dividends", underlying="X", ex_date=DAYS[1], pay_date=DAYS[2], amount=2.2)
    tiny.add("dividends", underlying="X", ex_date="2024-10-01", pay_date="2024-10-03", amount=1)
    tiny.hold("D", 1)
    action(tiny, ratio=2)
    assert warnings(tiny.run()) == {("split_unclear", "D"), ("overpaid_dividend", "D")}


@pytest.mark.parametrize(
    ("cells", "check"),
    [
        ({"cash": 0.02}, "small_dividends"),
        ({"cash": 2, "ratio": 1.01, "factor": 1 / 1.01}, "action_against_closes"),
    ],
)
def test_cash_that_the_action_all_but_leaves_out_is_flagged(tiny, cells, check):
    tiny.stock("X", [*CALM, 41.0])
    action(tiny, closes="raw", **cells)
    tiny.hold("X", 1, trade_price=41, trade_date=TODAY)
    assert warnings(tiny.run()) == {(check, "X")}


def test_an_undated_fail_may_be_weeks_old(tiny):
    tiny.stock("X", [*CALM, 42.6] / np.where(np.arange(16) < 4, 1, 2))
    action(tiny, ex_date=DAYS[4], ratio=2, closes="raw")
    tiny.hold("X", 10, trade_price=42.6, fail=True)
    run = tiny.run()
    assert run.table("positions")["net"].tolist() == [-20]
    assert warnings(run) == {("split_trade", "X")}


@pytest.mark.parametrize("price", [42.6, 21.3])
def test_a_trades_price_shows_closes_that_are_adjusted_for_a_later_action(tiny, price):
    tiny.stock("X", [*CALM / 2, 21.3])
    action(tiny, ex_date="2024-06-25", ratio=2)
    tiny.hold("X", 10, trade_price=price, trade_date=TODAY)
    assert warnings(tiny.run()) == ({("split_trade", "X")} if price > 40 else set())


def test_a_dated_charge_by_the_unit_is_in_the_shares_of_its_date(tiny):
    tiny.stock("X", [*CALM, 426.0])
    action(tiny, ratio=0.1, closes="raw")
    tiny.model = tiny.model.replace(f", {TODAY}]]", f", {YESTERDAY}]]")
    tiny.add("overrides", instrument="X", margin_per_unit=0.5, date=YESTERDAY, reason="halted")
    tiny.hold("X", 1000)
    job = {"start": YESTERDAY, "end": TODAY, "out": tiny.out(), "client": tiny.client}
    days = tasks.backtest(tiny.write(), **job).table("backtest")
    assert days["initial_margin"][0] == approx(10_000 * 0.5)


@pytest.mark.parametrize(
    ("table", "price", "date", "count", "severity"),
    [
        ("corporate_actions", 42.6, YESTERDAY, 20, "note"),
        ("corporate_actions", 21.3, YESTERDAY, 20, "warning"),
        ("splits", 21.3, YESTERDAY, 10, "warning"),
        ("corporate_actions", 42.6, TODAY, 10, "warning"),
        ("corporate_actions", 42.6, None, 20, "warning"),
        ("corporate_actions", 30.0, None, 10, "warning"),
        ("corporate_actions", 21.3, None, 10, None),
        ("corporate_actions", 0.0, YESTERDAY, 20, "note"),
    ],
)
def test_a_trades_date_decides_and_its_price_is_a_cross_check(
    tiny, table, price, date, count, severity
):
    tiny.stock("X", [*CALM, 21.3])
    action(tiny, table, ratio=2, closes="raw")
    tiny.hold("X", 10, trade_price=price, trade_date=date)
    run = tiny.run()
    assert run.table("positions")["net"].tolist() == [-count]
    assert about(run, "split_trade") == ({(severity, "X")} if severity else set())


@pytest.mark.parametrize(("strike", "multiplier"), [(40, 100), (20, 200)])
def test_under_splits_expired_terms_are_converted_unless_they_plainly_are(tiny, strike, multiplier):
    tiny.stock("X", [*CALM, 21.3])
    action(tiny, "splits", ratio=2)
    terms = {"underlying": "X", "right": "call", "style": "american", "expiry": YESTERDAY}
    tiny.instrument("C", "option", strike=strike, multiplier=multiplier, **terms)
    tiny.hold("C", -1, status="exercised")
    run = tiny.run()
    assert margins(run, "mtm_margin") == approx({"A": 260})
    assert warnings(run) == {("expired_terms", "C")}


@pytest.mark.parametrize("closes", ["raw", "adjusted"])
def test_two_actions_compound(tiny, closes):
    """A special dividend of 10 on 50, and the next day a split of two for one."""
    raw = np.array([50.0, 50.5] * 6 + [50.0, 50.0, 40.0, 20.0])
    tiny.stock("X", raw * ([0.4] * 14 + [0.5, 1] if closes == "adjusted" else 1))
    action(tiny, ex_date=YESTERDAY, cash=10, closes=closes)
    action(tiny, ratio=2, closes=closes)
    tiny.hold("X", 100, trade_price=51, trade_date=DAYS[-3])
    run = tiny.run(strict=True)
    assert tiny.returns("price X", run)[-2:] == approx([0, 0], abs=1e-12)
    assert margins(run, "mtm_margin") == approx({"A": 100})


@pytest.mark.parametrize("closes", ["raw", "adjusted"])
def test_a_backtest_that_ends_before_the_ex_date_is_in_the_old_shares(tiny, closes):
    tiny.stock("X", [*CALM / (2 if closes == "adjusted" else 1), 20.3])
    action(tiny, ratio=2, closes=closes)
    tiny.model = tiny.model.replace(f", {TODAY}]]", f", {YESTERDAY}]]")
    tiny.hold("X", 10)
    job = {"start": YESTERDAY, "end": YESTERDAY, "out": tiny.out(), "client": tiny.client}
    assert tasks.backtest(tiny.write(), **job).table("backtest")["realised_loss"].item() == approx(
        20
    )
    flagged = about(tiny.run(date=YESTERDAY), "adjusted_ahead")
    assert flagged == ({("warning", "X")} if closes == "adjusted" else set())


def test_each_day_of_a_dated_book_is_margined_as_it_was(tiny):
    """Before a special dividend the shares are worth more; after it there are no more of them."""
    tiny.stock("X", [*CALM, 32.6])
    action(tiny, cash=10, closes="raw")
    tiny.model = tiny.model.replace(f", {TODAY}]]", f", {YESTERDAY}]]")
    tiny.hold("X", 10, trade_price=40)
    book = tiny.root / "book.csv"
    pd.DataFrame(tiny.rows["positions"]).assign(date=YESTERDAY).to_csv(book, index=False)
    job = {"start": YESTERDAY, "end": TODAY, "out": tiny.out(), "client": tiny.client}
    found = tasks.backtest(tiny.write(), positions=book, **job).table("backtest")["initial_margin"]
    tiny.rows["positions"][0]["trade_date"] = YESTERDAY
    runs = [margins(tiny.run(date=day), "initial_margin")["A"] for day in (YESTERDAY, TODAY)]
    assert found.tolist() == approx(runs)


def test_a_special_dividend_that_is_in_dividends_too_counts_once(tiny):
    tiny.stock("X", [*CALM, 32.0])
    action(tiny, cash=10, closes="raw")
    tiny.add("dividends", underlying="X", ex_date=TODAY, amount=10)
    tiny.hold("X", 1000, trade_price=32, trade_date=TODAY)
    job = {"start": YESTERDAY, "end": TODAY, "out": tiny.out(), "client": tiny.client}
    output = tasks.backtest(tiny.write(), **job)
    assert output.table("backtest")["realised_loss"][0] == approx(600)
    assert about(output, "special_dividend") == {("note", "X")}


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ({"cash": 4260}, "row 2, column cash: 4260 is no less than the last close of X, 42.6"),
        ({"factor": 1.08}, "column factor: 1.08 would make a holder of X richer"),
        ({"ratio": 2, "factor": 2}, "which is 0.5 for a ratio of 2"),
        ({"closes": "raw"}, "give a ratio, a cash amount or a factor for X"),
        ({"ratio": 2, "instrument": "x"}, "did you mean 'X'"),
        ({"ratio": 2, "ex_date": DAYS[3]}, "in corporate_actions too"),
    ],
)
def test_an_action_that_cannot_be_is_refused(tiny, cells, message):
    tiny.stock("X", [*CALM, 42.0])
    action(tiny, "splits", ex_date=DAYS[3], ratio=2, closes="adjusted")
    action(tiny, **{"closes": "raw"} | cells)
    tiny.hold("X", 1)
    assert message in problems(tasks.check, tiny.write(), date=TODAY)


def draw_action(random):
    """Its cells, its factor on a close of 100, and the cash that an old share brings."""
    ratio = random.choice([1, 1.025, 1.5, 2, 10, 0.2])
    cash = random.uniform(1, 30) if ratio == 1 or random.random() < 0.3 else 0.0
    factor = (100 - cash) / 100 / ratio
    return (
        {"ratio": ratio} | ({"factor": factor} if random.random() < 0.5 else {"cash": cash}),
        factor,
        cash,
    )


def write_market(tiny, seed, closes):
    """With `closes` raw or adjusted; or with None, as if it had always been in today's shares."""
    random, tiny.rows = np.random.default_rng(seed), {}
    (cells, factor, cash), ex = draw_action(random), int(random.integers(-3, 0))
    ratio, days = cells["ratio"], np.array(DAYS)
    level = np.exp(np.cumsum(random.normal(0, 0.015, len(DAYS))))
    level *= 100 * factor / level[ex - 1]
    given = np.where(days < DAYS[ex], 1 / factor if closes == "raw" else 1, 1)
    tiny.curve("EUR", {365: 2.0})
    tiny.add("accounts", account="A", member="M")
    tiny.stock("X", level * given)
    live = {"underlying": "X", "expiry": "2024-12-20", "multiplier": 100 / factor}
    tiny.instrument("F", "future", 1.01 * level * given, **live)
    strike = 100 * factor
    tiny.instrument(
        "P", "option", 0.07 * level * given, strike=strike, right="put", style="american", **live
    )
    for day, vol, units in zip(DAYS, random.uniform(24, 27, len(DAYS)), given, strict=True):
        quote = {"option": "P", "underlying": "X", "expiry": live["expiry"], "implied_vol_pct": vol}
        tiny.add("option_quotes", date=day, strike=strike * units, **quote)
    tiny.add("dividends", underlying="X", ex_date=DAYS[5], amount=factor * given[5])

    count, price = (1, 95) if closes else (ratio, (95 - cash) / ratio)
    terms = {"underlying": "X", "right": "call", "style": "american", "expiry": DAYS[ex - 1]}
    tiny.instrument("C", "option", strike=price, multiplier=100 * count, **terms)
    for account in ("A", "B"):
        sizes = random.integers(-9, 10, 4)
        tiny.hold("X", 100 * sizes[0] * count, account, trade_price=price, trade_date=DAYS[ex - 1])
        tiny.hold("C", sizes[1], account, status="exercised")
        tiny.hold("F", sizes[2], account)
        tiny.hold("P", sizes[3], account)
    if closes:
        action(tiny, ex_date=DAYS[ex], closes=closes, **cells)
    return pd.DataFrame(tiny.rows["positions"])


def money(tiny, positions):
    run, folder, where = tiny.run(), tiny.write(), {"client": tiny.client}
    files = tasks.export(run, out=tiny.out())
    swept = tiny.shocked(tasks.sweep, "prices_pct = -20\nvols_pct = 30\nmargin_after = true")
    tested = tasks.backtest(folder, start=DAYS[-3], end=TODAY, out=tiny.out(), **where)
    return {
        "run": run.table("margins"),
        "whatif": tasks.whatif(run, trades=positions[positions["instrument"] == "X"]),
        "explain": tasks.explain(run, account="A")["tail"],
        "replicate": tasks.replicate(files, positions=positions, out=tiny.out()).table(
            "portfolios"
        ),
        "sweep": swept.table("sweep"),
        "margin_after": swept.table("margin_after"),
        "stress": tiny.shocked(tasks.stress, "prices_pct = 25").table("accounts"),
        "compare": compared(tiny),
        "backtest": tested.table("backtest"),
    }


@pytest.mark.parametrize("seed", range(4))
def test_any_action_gives_the_same_money_in_every_command_with_raw_or_adjusted_closes(tiny, seed):
    tiny.model = tiny.model.replace("lookback = 10", "lookback = 8")
    raw, adjusted, never = (
        money(tiny, write_market(tiny, seed, closes)) for closes in ("raw", "adjusted", None)
    )
    # Before the ex-date, the expired option was no obligation to deliver today's number of shares.
    never["backtest"] = pd.concat([raw["backtest"][:-2], never["backtest"][-2:]])
    for name, table in raw.items():
        for other in (adjusted, never):
            pd.testing.assert_frame_equal(table, other[name], rtol=1e-8, atol=1e-6, obj=name)
