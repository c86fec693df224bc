"""A hedge that ends before the book can be closed out is no hedge."""

import pandas as pd
import pytest

import tasks
from tests.markets import CLOSES, DAYS, TODAY, assert_same_margins

approx = pytest.approx
MONDAY, TUESDAY = "2024-06-24", "2024-06-25"
REPO = {"term_date": "2024-07-22", "repo_rate_pct": 2}


def paid(run, column="initial_margin"):
    return run.table("portfolios").groupby("account")[column].sum().to_dict()


def future(tiny, name, expiry, **terms):
    tiny.instrument(name, "future", [100, 100], **{"underlying": "S", "expiry": expiry} | terms)


def hedged(tiny, name, net_long, **cells):
    """Beside 10 shares, which account NAKED holds alone."""
    tiny.hold("S", 10, account="NAKED")
    tiny.hold("S", 10)
    tiny.hold(name, net_long, **cells)


@pytest.mark.parametrize(
    ("terms", "status", "ends"),
    [
        ({"expiry": TODAY, "settlement": "cash"}, "open", True),
        ({"expiry": MONDAY, "settlement": "cash"}, "open", True),
        ({"expiry": TUESDAY, "settlement": "cash"}, "open", False),
        ({"settlement": "cash"}, "exercised", True),
        ({"settlement": "physical"}, "exercised", False),
        ({"expiry": MONDAY}, "open", False),
        ({"expiry": MONDAY, "index": True}, "open", True),
        ({"expiry": MONDAY, "strike": 100}, "open", True),
        ({"expiry": TODAY, "strike": 99}, "open", True),
        ({"expiry": TUESDAY, "strike": 99}, "open", False),
    ],
)
def test_which_puts_still_hedge(tiny, terms, status, ends):
    terms = {"right": "put", "strike": 130} | terms
    if terms.pop("index", False):
        tiny.rows["instruments"][0]["kind"] = "index"
    tiny.option("P", **terms)
    hedged(tiny, "P", 10, status=status)
    run = tiny.run()
    margin, stressed = paid(run), paid(run, "stressed")
    assert stressed["A"] < stressed["NAKED"] / 4  # today's book is the texts'
    assert margin["A"] == approx(margin["NAKED"]) if ends else margin["A"] < margin["NAKED"] / 4
    assert (paid(run, "roll_off_margin")["A"] > 0) == ends


@pytest.mark.parametrize(
    ("expiry", "settlement", "ends"),
    [
        (MONDAY, "cash", True),
        (MONDAY, None, True),
        (MONDAY, "physical", False),
        (TUESDAY, "cash", False),
    ],
)
def test_which_futures_still_hedge(tiny, expiry, settlement, ends):
    future(tiny, "F", expiry, settlement=settlement)
    hedged(tiny, "F", -10)
    margin = paid(tiny.run())
    assert margin["A"] == approx(margin["NAKED"] * ends, abs=1e-9)


def test_the_next_business_day_follows_the_holidays(tiny):
    future(tiny, "F", TUESDAY, settlement="cash")
    hedged(tiny, "F", -10)
    tiny.add("holidays", date=MONDAY)
    margin = paid(tiny.run())
    assert margin["A"] == approx(margin["NAKED"])


def test_a_warrant_that_expires_is_no_hedge(tiny):
    tiny.instrument("W", "warrant", CLOSES, underlying="S", expiry=MONDAY)
    hedged(tiny, "W", -10)
    margin = paid(tiny.run())
    assert margin["A"] == approx(margin["NAKED"])


def test_what_was_settled_tonight_does_not_hedge_what_expires_tomorrow(tiny):
    future(tiny, "F", MONDAY, settlement="cash")
    tiny.option("P", right="put", strike=130, expiry=TODAY, settlement="cash")
    tiny.hold("F", 10, account="NAKED")
    tiny.hold("F", 10)
    tiny.hold("P", 10)
    margin = paid(tiny.run())
    assert margin["A"] == approx(margin["NAKED"])


def test_a_sale_that_settles_and_a_repo_that_has_not_started_do_not_hedge_in_turn(desk):
    desk.model += "[fixed_income.ordinary]\nholding_period = 2\n"
    desk.bond()
    for account in ("NAKED", "A"):
        desk.trade(account, settlement_date="2024-06-28")
    desk.trade("A", side="short", settlement_date=MONDAY)
    desk.trade("A", side="short", settlement_date=TUESDAY, **REPO)
    margin = paid(desk.run())
    assert margin["A"] == approx(margin["NAKED"], rel=0.01)  # but for the repo's rate


def test_a_sale_that_settles_as_a_repo_starts_does_not_hedge_it(desk):
    desk.model += "[fixed_income.ordinary]\nholding_period = 2\n"
    desk.bond()
    for account in ("NAKED", "A"):
        desk.trade(account, settlement_date=TUESDAY, **REPO)
    desk.trade("A", side="short", settlement_date=TUESDAY)
    desk.trade("A", nominal=0.5e6, settlement_date="2024-06-28")
    desk.trade("NAKED", nominal=0.5e6, settlement_date="2024-06-28")
    margin = paid(desk.run())
    assert margin["A"] == approx(margin["NAKED"])


def test_a_fail_stays_in_every_book(desk):
    desk.bond()
    desk.trade("A", settlement_date=DAYS[-2], fail=True)
    desk.trade("A", side="short", settlement_date=TODAY, fail=True)
    assert paid(desk.run()) == {"A": 0}


def test_a_forward_repo_in_a_charged_bond_pays_the_charge(desk):
    desk.bond()
    desk.add("overrides", instrument="B", margin_pct=10, reason="doubts")
    desk.trade("A", settlement_date=MONDAY, **REPO)
    assert paid(desk.run(), "roll_off_margin") == {"A": approx(101_000)}


def test_an_option_on_a_future_that_is_settled_with_it_is_no_hedge(oil):
    oil.future("F1", [50.0] * 12 + [40.0] * 4, MONDAY, settlement="cash")
    oil.future("F2", [50.0] * 12 + [40.0] * 4, "2024-09-20")
    oil.option("P", underlying="F1", expiry=MONDAY, strike=60, right="put", section="commodity")
    oil.hold("F2", 1, account="NAKED")
    oil.hold("F2", 1)
    oil.hold("P", 1)
    margin = paid(oil.run())
    assert margin["A"] == approx(margin["NAKED"])


@pytest.fixture
def expiring(tiny):
    future(tiny, "F", MONDAY, settlement="cash")
    hedged(tiny, "F", -10)
    return tiny


def test_it_can_be_switched_off_and_says_so(expiring):
    expiring.model += "[total]\nroll_off = false\n"
    run = expiring.run()
    assert paid(run)["A"] == approx(0, abs=1e-9)
    assert run.table("checks").query("check == 'roll_off_off'")["subject"].tolist() == ["A"]


def test_a_what_if_an_explanation_and_a_replica_know_of_it(expiring):
    run = expiring.run()
    naked = paid(run)["NAKED"]
    sale = pd.DataFrame([{"account": "NAKED", "instrument": "F", "long": 0, "short": 10}])
    assert tasks.whatif(run, trades=sale)["initial_margin_after"].item() == approx(naked)
    half = pd.DataFrame(
        [{"account": "A", "instrument": "S", "long": 0, "short": 3, "trade_price": 1}]
    )
    assert tasks.whatif(run, trades=half)["initial_margin_after"].item() == approx(0.7 * naked)

    explained = tasks.explain(run, account="A")
    assert explained["portfolios"]["binds"].item() == "roll_off"
    columns = ["later_book", "instrument", "net", "later_net"]
    assert explained["roll_off"][columns].values.tolist() == [["tomorrow", "F", 10, 0]]

    files, held = tasks.export(run, out=expiring.out()), pd.DataFrame(expiring.rows["positions"])
    assert_same_margins(tasks.replicate(files, positions=held, out=expiring.out()), run)


def test_a_stress_test_takes_the_larger_loss_and_shows_that_book(expiring):
    for move, loss in ((-30, 300), (30, 0)):
        fund = expiring.shocked(tasks.stress, f"prices_pct = {move}")
        assert fund.table("accounts").set_index("account")["loss"]["A"] == approx(loss, abs=1e-9)
    holdings = expiring.shocked(tasks.stress, "prices_pct = -90").table("holdings")
    rows = holdings.query("account == 'A'")[["instrument", "net", "loss"]]
    assert rows.values.tolist() == [["S", -10, approx(900)], ["F", 0, approx(0, abs=1e-9)]]


def test_a_sweep_can_vary_it(expiring):
    (spec := expiring.root / "grid.toml").write_text("[grid]\ntotal.roll_off = [false]")
    where = {"out": expiring.out(), "client": expiring.client}
    rows = tasks.sweep(expiring.write(), date=TODAY, spec=spec, **where).table("sweep")
    margin = rows.set_index(["variant", "account"])["initial_margin"]
    assert margin["base", "A"] == approx(margin["base", "NAKED"])
    assert margin["total.roll_off=False", "A"] == approx(0, abs=1e-9)


def test_a_backtest_keeps_a_sale_one_business_day_from_settling(desk):
    desk.bond()
    for account in ("NAKED", "A"):
        desk.trade(account, trade_date=TODAY, settlement_date=TUESDAY)
    desk.trade("A", side="short", trade_date=TODAY, settlement_date=MONDAY)
    desk.model = desk.model.replace("lookback = 10", "lookback = 4")
    days = {"start": DAYS[-6], "end": DAYS[-2], "out": desk.out(), "client": desk.client}
    rows = tasks.backtest(desk.write(), **days).table("backtest").set_index(["account", "date"])
    assert rows["initial_margin"]["A"].tolist() == approx(rows["initial_margin"]["NAKED"].tolist())
    assert rows["realised_loss"]["A"].max() == approx(rows["realised_loss"]["NAKED"].max())
    assert rows["realised_loss"]["A"].max() > 10_000


@pytest.mark.parametrize(
    ("terms", "level"),
    [
        ({"settlement": "cash"}, 80),
        ({"settlement": "cash", "delivery_price": 83}, 83),
        ({"settlement": "cash", "expiry": "2024-06-15"}, 80),  # a Saturday
        ({"settlement": "physical", "delivery_price": 83}, 100),
    ],
)
def test_an_option_that_was_settled_in_cash_is_marked_where_it_fixed(tiny, terms, level):
    tiny.option("P", vol=None, **{"right": "put", "strike": 110, "expiry": DAYS[9]} | terms)
    tiny.hold("P", -1, status="exercised")
    assert tiny.run().table("margins")["mtm_margin"].item() == approx(110 - level)


def test_its_fixing_must_be_known(tiny):
    tiny.option("P", vol=None, right="put", expiry="2024-01-19", settlement="cash")
    tiny.hold("P", -1, status="exercised")
    assert (
        "column delivery_price: is empty, and prices has no close for S on 2024-01-19"
        in tiny.refusal()
    )


def test_an_option_about_to_deliver_is_flagged_unless_that_closes_a_position(tiny):
    tiny.option("NEAR", right="put", strike=101, expiry=MONDAY)
    tiny.option("DEEP", right="put", strike=160, expiry=MONDAY)
    tiny.option("WELL IN", right="put", strike=130, expiry=MONDAY)
    tiny.option("FAR")
    tiny.stock("T", CLOSES)
    books = {
        "alone": {"NEAR": 2},
        "covered": {"NEAR": 2, "S": 2},
        "covered, with a call sold": {"NEAR": 2, "S": 2, "FAR": -2},
        "covered, with another share sold": {"NEAR": 2, "S": 2, "T": -2},
        "deep": {"DEEP": 2},
        "half covered": {"NEAR": 2, "S": 1},
        "sold": {"NEAR": -2},
        "well in": {"WELL IN": 2},
    }
    for account, held in books.items():
        for name, net_long in held.items():
            tiny.hold(name, net_long, account=account)
    flagged = tiny.run().table("flagged_accounts").query("check == 'exercise_due'")
    assert set(books) - set(flagged["account"]) == {"covered", "deep", "sold"}
