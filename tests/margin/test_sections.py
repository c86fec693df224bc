"""Fixed income and commodities, each in a folder that holds nothing else."""

import numpy as np
import pytest

import tasks
from tests.markets import TODAY, YESTERDAY

approx = pytest.approx


@pytest.fixture
def alone(tiny):
    tiny.rows, tiny.model = {}, ""
    return tiny


def set_up(market, date, close, curves=(), accrued=None, bond=(), **trade):
    terms = {
        "coupon_pct": 2.5,
        "frequency": 2,
        "issue_date": "2014-05-01",
        "maturity": "2030-05-01",
    }
    market.add("bonds", instrument="B", currency="EUR", **terms | dict(bond))
    market.add("prices", date=date, instrument="B", close=close, accrued=accrued)
    for day, rates in dict(curves).items():
        for tenor, rate in zip((1, 7, 14), rates, strict=False):
            market.add("rates", date=day, curve="EUR-OIS", tenor_days=tenor, rate_pct=rate)
    market.add(
        "bond_trades", **{"trade": "T1", "account": "A", "instrument": "B", "side": "long"} | trade
    )


def marked(market, date):
    return market.run(date).table("bond_trades").iloc[0]


def assert_printed(row, **figures):
    """Each figure agrees to the last digit printed."""
    for name, printed in figures.items():
        assert row[name] == approx(
            float(printed), abs=0.51 * 10 ** -len(printed.partition(".")[2])
        ), name


def test_example_6_1(alone):
    set_up(
        alone,
        "2018-04-16",
        101.81,
        nominal=35e6,
        trade_date="2018-04-13",
        settlement_date="2018-04-17",
        dirty_price=102.13,
    )
    alone.rows["bond_trades"][0]["accrued"] = 0.2999
    run = alone.run("2018-04-16")
    assert run.table("bond_trades").iloc[0]["category"] == "cash"
    with open(f"{run.location}/margins.csv") as table:
        assert table.readlines()[1] == ",A,fixed_income,EUR,,7035.00,,0.00,\n"


def test_example_6_2(alone):
    curves = {"2018-04-13": (-0.365, -0.338), "2018-04-18": (-0.364, -0.354)}
    dates = {"trade_date": "2018-04-13", "settlement_date": "2018-04-16", "term_date": "2018-04-19"}
    set_up(
        alone,
        "2018-04-18",
        115.44,
        curves,
        0.6196,
        nominal=19_000,
        dirty_price=116,
        repo_rate_pct=0.5,
        **dates,
    )
    row = marked(alone, "2018-04-18")
    assert row["category"] == "repo"
    assert_printed(
        row,
        r1="0.9183333",
        r2="0.3013681",
        original_ois_pct="-0.356",
        spread_pct="0.856",
        closing_rate_pct="0.492",
        mtm_margin="-10.71",
    )
    assert row["term_discount_factor"] == approx((1 - 0.00364) ** (-1 / 365))
    assert row["mtm_margin"] / row["term_discount_factor"] * 1.00124 == approx(
        -10.72, abs=0.005
    )  # as misprinted


@pytest.mark.parametrize(("side", "sign"), [("long", 1), ("short", -1)])
def test_example_6_3(alone, side, sign):
    curves = {"2018-04-16": (-0.364, -0.353, -0.340), "2018-04-18": (-0.364, -0.354, -0.352)}
    dates = {"trade_date": "2018-04-16", "settlement_date": "2018-04-20", "term_date": "2018-04-27"}
    set_up(
        alone,
        "2018-04-18",
        99.99,
        curves,
        nominal=29e6,
        dirty_price=99.89,
        repo_rate_pct=0.325,
        side=side,
        **dates,
    )
    alone.rows["bond_trades"][0]["accrued"] = 0.0004
    row = marked(alone, "2018-04-18")
    assert row["category"] == "forward_repo"
    assert_printed(
        row,
        r1="1830.623",
        r2="1826.825",
        spread_pct="0.678",
        closing_rate_pct="0.324",
        mtm_margin=str(sign * 1.84),
    )
    rates = [
        100 * (row[f"{leg}_discount_factor"] ** (-365 / days) - 1)
        for leg, days in (("spot", 2), ("term", 9))
    ]
    assert rates == approx([-0.362, -0.353], abs=5e-4)
    misprinted = (row["market_amount"] - row["trade_amount"]) * (1.01079 - 1.00247) - (
        row["r1"] - row["r2"]
    ) * 1.00247
    assert misprinted == approx(238.44, abs=0.005)


def test_the_examples_of_sections_3_3_and_3_4(alone):
    curves = {"2018-04-27": (-0.365, -0.338, -0.3634), "2018-05-04": (-0.368, -0.3628, -0.3623)}
    dates = {"trade_date": "2018-04-27", "settlement_date": "2018-05-02", "term_date": "2018-05-16"}
    set_up(
        alone,
        "2018-05-04",
        102,
        curves,
        nominal=9e6,
        dirty_price=9_213_910.20 / 9e4,
        term_amount=9_212_387.35,
        **dates,
    )
    row = marked(alone, "2018-05-04")
    assert_printed(
        row,
        r1="-1522.85",
        repo_rate_pct="-0.4250",
        original_ois_pct="-0.3634",
        spread_pct="-0.0616",
    )
    assert_printed(
        row, closing_ois_pct="-0.3624", closing_rate_pct="-0.4240", term_discount_factor="1.000119"
    )
    assert row["market_accrued"] == approx(1.25 * 6 / 184)  # Monday the 7th


REPO = {
    "nominal": 3.6e6,
    "price": 100,
    "repo_rate_pct": 1,
    "trade_date": "2024-04-24",
    "settlement_date": "2024-04-26",
}
FLAT = {"2024-04-22": (0.0,), "2024-04-30": (0.0,)}  # the trade date's curve is two days old


def test_a_coupon_paid_during_a_repo_and_a_target_holiday(alone):
    set_up(alone, "2024-04-30", 100, FLAT, term_date="2024-05-10", **REPO)
    lent, worth = 36_000 * (100 + 1.25 * 177 / 182), 36_000 * (100 + 1.25 / 184)  # 1 May is closed
    assert marked(alone, "2024-04-30")["mtm_margin"] == approx(
        lent - worth + (14 * lent - 10 * worth) / 36_000
    )


def test_failed_legs_and_settled_trades(alone):
    set_up(
        alone,
        "2024-04-30",
        99,
        FLAT,
        bond={"coupon_pct": 0, "frequency": 0},
        term_date="2024-04-29",
        fail=True,
        **REPO,
    )
    first = alone.rows["bond_trades"][0]
    alone.rows["bond_trades"] += [
        first | {"trade": "T2", "term_date": "2024-05-10"},
        first | {"trade": "T3", "fail": False},
        first
        | {
            "trade": "T4",
            "fail": False,
            "settlement_date": "2024-04-30",
            "term_date": "2024-05-10",
            "side": "short",
        },
        first | {"trade": "T5", "account": "B", "side": "short"},
    ]
    run = alone.run("2024-04-30")
    trades = run.table("bond_trades")
    assert trades["category"].tolist() == ["repo", "forward_repo", "repo", "repo"]
    assert trades["mtm_margin"].tolist() == approx([36_300, 10, -36_010, -36_300])
    assert run.table("margins")[["mtm_margin", "fail_margin"]].to_numpy() == approx(
        np.array([[-36_010, 36_310], [0, 0]])
    )
    assert "bond_trades: 1 already settled were left out" in run.manifest["warnings"]


def add_index(market):
    for month, value in {"2023-08": 100, "2024-01": 110, "2024-02": 113, "2024-03": 116.1}.items():
        market.add("inflation", index="CPI", month=month, value=value)


@pytest.mark.parametrize("base", ["issue", "last_coupon"])
def test_each_leg_of_a_linker_repo_takes_its_own_ratio(alone, base):
    market_ratio = 1.131  # tomorrow's coupon has not yet reset the base
    bond = {"issue_date": "2023-11-01", "inflation_index": "CPI", "inflation_base": base}
    set_up(alone, "2024-04-30", 101, FLAT, bond=bond, term_date="2024-05-10", **REPO)
    add_index(alone)
    row = marked(alone, "2024-04-30")
    assert (row["index_ratio"], row["market_index_ratio"]) == (1.125, market_ratio)
    lent, worth = (
        36_000 * (100 + 1.25 * 177 / 182) * 1.125,
        36_000 * (101 + 1.25 / 184) * market_ratio,
    )
    assert row["mtm_margin"] == approx(lent - worth + (14 * lent - 10 * worth) / 36_000)


def test_a_linker_in_the_equity_section_is_marked_with_its_ratio(tiny):
    tiny.instrument("B", "bond", [98.0] * 16)
    terms = {"coupon_pct": 1, "frequency": 1, "issue_date": "2023-11-01", "maturity": "2030-11-01"}
    tiny.add("bonds", instrument="B", currency="EUR", inflation_index="CPI", base_index=80, **terms)
    for month in ("2024-03", "2024-04"):
        tiny.add("inflation", index="CPI", month=month, value=100)
    tiny.hold("B", 10_000, trade_price=99, trade_date=TODAY)
    assert tiny.run().table("margins")["mtm_margin"].item() == approx(125)


@pytest.mark.parametrize(
    ("table", "change", "message"),
    [
        (
            "bond_trades",
            {"settlement_date": "2024-04-23"},
            "row 2, column settlement_date: trade T1: settles on 2024-04-23, before",
        ),
        ("bond_trades", {"term_date": "2024-04-26"}, "trade T1: ends on 2024-04-26"),
        (
            "bond_trades",
            {"term_date": "2024-02-30"},
            "row 2, column term_date: '2024-02-30' is not a date",
        ),
        ("bond_trades", {"dirty_price": 100}, "trade T1: give either price or dirty_price"),
        (
            "bond_trades",
            {"repo_rate_pct": None},
            "trade T1: give either repo_rate_pct or term_amount",
        ),
        ("bond_trades", {"instrument": "Z"}, "trade T1: unknown bond 'Z'"),
        (
            "bond_trades",
            {"trade_date": "2024-04-19"},
            "trade T1: rates has no EUR-OIS curve on 2024-04-19",
        ),
        ("bonds", {"maturity": "2024-04-30"}, "trade T1: B matured on 2024-04-30"),
        (
            "bonds",
            {"first_coupon": "2014-09-01"},
            "column first_coupon: 2014-09-01 is not a whole number of coupon periods",
        ),
        ("bonds", {"frequency": 0}, "column frequency: 0 means a zero-coupon bond"),
        ("bonds", {"inflation_index": "CPI"}, "trade T1: B needs CPI for 2014-02"),
        ("bonds", {"currency": "GBP"}, "no GBP/EUR rate"),
        (
            "prices",
            {"date": "2024-04-02"},
            "trade T1: prices has no close above 0 for B on 2024-04-30",
        ),
    ],
)
def test_bad_bond_input_names_the_trade(alone, table, change, message):
    set_up(alone, "2024-04-30", 100, FLAT, term_date="2024-05-10", **REPO)
    add_index(alone)
    alone.rows[table][0] |= change
    assert message in alone.refusal(date="2024-04-30")


def test_an_index_value_published_after_the_margin_date_is_unknown(alone):
    set_up(
        alone,
        "2024-04-30",
        100,
        FLAT,
        bond={"inflation_index": "CPI", "base_index": 90},
        term_date="2024-05-10",
        **REPO,
    )
    add_index(alone)
    alone.rows["inflation"][-1]["published"] = "2024-05-02"
    assert "B needs CPI for 2024-03" in alone.refusal(date="2024-04-30")


def test_commodity_labels_and_margins(alone):
    futures = {"GONE": YESTERDAY, "TODAY": TODAY, "MONDAY": "2024-06-24", "TUESDAY": "2024-06-25"}
    common = {"section": "commodity", "multiplier": 50, "currency": "USD", "underlying": "WHEAT"}
    for name, expiry in futures.items():
        alone.instrument(name, "future", [-3, 2], expiry=expiry, settlement="physical", **common)
    alone.instrument("CASH", "future", [10, 12], expiry="2024-06-24", settlement="cash", **common)
    alone.instrument("CALL", "option", [4], expiry=TODAY, **common)
    alone.add("fx", date=TODAY, base="EUR", quote="USD", rate=1.25)
    for name in futures:
        alone.hold(name, 1)
    alone.hold("CASH", -1, trade_date=TODAY, trade_price=11)
    alone.hold("CALL", -2)
    alone.hold("CALL", 3, fail=True)
    run = alone.run()
    positions = run.table("positions").query("book == 'standard'").set_index("instrument")
    assert positions["label"].to_dict() == {
        "GONE": "SUB3",
        "TODAY": "SUB3",
        "MONDAY": "SUB2",
    } | dict.fromkeys(["TUESDAY", "CASH", "CALL"], "SUB1")
    assert positions.loc["GONE", ["variation_margin", "mtm_margin"]].isna().all()
    expected = [(-3 * 5 + 1) * 40, 2 * 4 * 40, np.nan, 0, np.nan]
    assert run.table("margins").iloc[0, 4:].tolist() == approx(expected, nan_ok=True)
    alone.add("holidays", date="2024-06-24", section="commodity")
    assert alone.run().table("positions").set_index("instrument").loc["TUESDAY", "label"] == "SUB2"


def test_variation_margin_runs_from_a_target_holiday_on_which_commodities_traded(alone):
    alone.instrument("F", "future", expiry="2024-09-10", settlement="cash", section="commodity")
    for day, close in {"2024-04-30": 100, "2024-05-01": 110, "2024-05-02": 105}.items():
        alone.add("prices", date=day, instrument="F", close=close)
    alone.hold("F", 1)
    assert [
        alone.run(day).table("margins")["variation_margin"].item()
        for day in ("2024-05-01", "2024-05-02")
    ] == [-10, 5]


def test_a_corrected_close_does_not_keep_its_stored_accrued_interest(alone):
    set_up(alone, "2024-04-30", 99, FLAT, accrued=8.8, term_date="2024-05-10", **REPO)
    store = alone.root / "store"
    tasks.ingest(alone.write(), store=store)
    assert alone.run("2024-04-30", store=store).table("bond_trades")["market_accrued"].item() == 8.8
    alone.rows["prices"][0] |= {"close": 98.9, "accrued": None}
    assert [tasks.ingest(alone.write(), store=store)["version"] for _ in range(2)] == [2, 2]
    assert alone.run("2024-04-30", store=store).table("bond_trades")[
        "market_accrued"
    ].item() == approx(1.25 / 184)
