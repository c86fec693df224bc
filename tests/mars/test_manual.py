"""The manual's worked examples, and the rulings on it."""

import numpy as np
import pandas as pd
import pytest

import tasks
from riskcube.findings import Findings
from riskcube.inputs.reading import Reader
from riskcube.mars.margins import margin_accounts
from riskcube.mars.resolving import read_folder
from riskcube.mars.tables import POINTS
from tests.markets import problems
from tests.support import riskcube

approx = pytest.approx
STEPS = np.array([-5, -4, -3, -2, -1, 1, 2, 3, 4, 5.0])
ENI = [4.9001, 4.9738, 5.0476, 5.1214, 5.1951, 5.3427, 5.4164, 5.4902, 5.5640, 5.6377]
DVP = "2021-04-21"


class Folder:
    def __init__(self, root, client):
        self.root, self.client = root, client
        self.rows = {"classes": [], "risk_arrays": [], "positions": [], "deposits": []}

    def klass(self, kind, symbol, group=None, **terms):
        row = {
            "class_type": kind,
            "symbol": symbol,
            "class_group": group or symbol,
            "product_group": group or symbol,
        }
        self.rows["classes"].append(
            row | {"product_type": "E", "multiplier": 1, "underlying_price": 100} | terms
        )

    def series(
        self, kind, symbol, values=STEPS, close=100, net=None, adjustment=None, held=(), **key
    ):
        key = (
            {"class_type": kind, "symbol": symbol}
            | ({"expiry": "2021-06"} if kind in "FO" else {})
            | key
        )
        if values is not None:
            self.rows["risk_arrays"].append(
                key
                | {"close": close, "short_option_adjustment": adjustment}
                | dict(zip(POINTS, values, strict=True))
            )
        if net is not None:
            self.rows["positions"].append(
                {"account": "A"} | key | {"long": max(-net, 0), "short": max(net, 0)} | dict(held)
            )

    def write(self):
        (self.root / "input").mkdir(exist_ok=True)
        for name, rows in self.rows.items():
            if rows:
                pd.DataFrame(rows).to_csv(self.root / f"input/{name}.csv", index=False)
        return self.root / "input"

    def run(self):
        return tasks.mars(self.write(), out=self.root / "out", overwrite=True, client=self.client)

    def margined(self):
        """The margins and the findings, without a cluster."""
        findings = Findings()
        data, portfolio = read_folder(Reader(self.write(), None, findings))
        return margin_accounts(portfolio, data, findings)["margins"].iloc[0], findings

    def group(self):
        return self.run().table("class_groups").iloc[0]

    def points(self):
        return self.group()[list(POINTS)].tolist()


@pytest.fixture
def mars(tmp_path, client):
    return Folder(tmp_path, client)


@pytest.mark.parametrize(("large", "small", "net"), [(-1, 5, 0), (-3, 7, -8)])
def test_conversion_between_futures(mars, large, small, net):
    for symbol, multiplier, held in (("FTMIB", 5, large), ("MINI", 1, small)):
        mars.klass("F", symbol, "FTMIB", multiplier=multiplier, minimum_rate=7)
        mars.series("F", symbol, net=held)
    group = mars.group()
    assert group[list(POINTS)].tolist() == approx(net * STEPS)
    assert (group["spread_margin"], group["minimum_margin"]) == (0, 7 * abs(net))


def test_spread_margin(mars):
    mars.klass("F", "X", spot_spread_rate=300, regular_spread_rate=200)
    for month, net in ((3, 15), (6, -14), (9, -19), (12, 13)):
        mars.series("F", "X", month * STEPS, net=net, expiry=f"2021-{month:02}")
    group = mars.group()
    assert group[["spot_spread_quantity", "regular_spread_quantity", "spread_margin"]].tolist() == [
        15,
        41,
        12_700,
    ]
    assert group[list(POINTS)].tolist() == approx(
        -5 * 6 * STEPS
    )  # June's array: the nearest held long


def test_premium_margin(mars):
    mars.klass("O", "ENI", multiplier=5000, underlying_price=5.2689, margin_interval_pct=7)
    for right, strike, close, net in (
        ("C", 5.1125, 0.2163, -1),
        ("P", 5.1125, 0.0383, 4),
        ("C", 5.3681, 0.0767, 7),
    ):
        mars.series("O", "ENI", close=close, net=net, right=right, strike=strike)
    for right, strike, net in (("C", 5.1125, -2), ("P", 5.3681, 2)):
        mars.series("O", "ENI", None, net=net, right=right, strike=strike, held={"dvp_date": DVP})
    mars.rows["deposits"].append({"account": "A", "class_group": "ENI", "shares": 9999})
    assert mars.group()[["covered_quantity", "premium_margin"]].tolist() == approx([1, 1413.50])


def test_securities(mars):
    mars.klass("C", "G", underlying_price=40)
    mars.series(
        "C", "G", 40 + 0.8 * STEPS, close=40, net=-200, held={"dvp_amount": -8150, "dvp_date": DVP}
    )
    assert mars.group()["mtm_margin"] == approx(150)
    assert mars.points() == approx([800, 640, 480, 320, 160, -160, -320, -480, -640, -800])
    for net, amount in ((300, 12_450), (-100, -4050)):
        mars.series("C", "G", None, net=net, held={"dvp_amount": amount})
    assert mars.group()["mtm_margin"] == approx(-250)


def test_additional_margin_of_an_open_option(mars):
    gains = [
        -0.555993,
        -0.543499,
        -0.507245,
        -0.423542,
        -0.257676,
        0.358338,
        0.783467,
        1.253572,
        1.743475,
        2.240672,
    ]
    mars.klass("O", "BTP", product_type="B", multiplier=1000, underlying_price=117.3)
    mars.series("O", "BTP", gains, close=0.56, net=-5, right="C", strike=117)
    printed = [
        2779.96,
        2717.49,
        2536.23,
        2117.71,
        1288.38,
        -1791.69,
        -3917.34,
        -6267.86,
        -8717.38,
        -11_203.36,
    ]
    assert mars.points() == approx(printed, abs=0.0051)


@pytest.mark.parametrize(("right", "sign"), [("C", 1), ("P", -1)])
def test_additional_margin_of_an_exercised_option(mars, right, sign):
    mars.klass("C", "ENI", underlying_price=5.2689)
    mars.series("C", "ENI", ENI, close=5.2689)
    mars.klass("O", "ENI", multiplier=5000, underlying_price=5.2689)
    mars.series("O", "ENI", None, net=-2, right=right, strike=5.1125, held={"dvp_date": DVP})
    assert mars.points() == approx(
        sign * np.array([3688, 2951, 2213, 1475, 738, -738, -1475, -2213, -2951, -3688])
    )


def test_the_offset_and_the_product_group(mars):
    positions = [
        [-2000, -800, -600, -400, -200, 200, 400, 600, 800, 1000],
        [-1000, -700, -600, -500, -400, 100, 200, 300, 400, 500],
        [5000, 4000, 3000, 2000, 1000, -1000, -2000, -3000, -4000, -5000],
    ]
    others = {
        "G2": [-1000, -800, -600, -400, -200, 200, 400, 600, 800, 1000],
        "G3": [-100, -80, -60, -40, -20, 20, 60, 100, 150, 210],
    }
    mars.klass("O", "G1", product_group="P", offset_pct=85)
    for strike, values in enumerate(positions, 1):
        mars.series("O", "G1", values, close=0, net=1, right="C", strike=strike)
    assert mars.group()["offset_u5"] == -3500  # alone in its product group
    for name, values in others.items():
        mars.klass("F", name, product_group="P", offset_pct=100)
        mars.series("F", name, values, net=1)
    run = mars.run()
    first, product = run.table("class_groups").iloc[0], run.table("product_groups").iloc[0]
    assert first[list(POINTS)].tolist() == [
        2000,
        2500,
        1800,
        1100,
        400,
        -700,
        -1400,
        -2100,
        -2800,
        -3500,
    ]
    assert first[[f"offset_{p}" for p in POINTS]].tolist() == approx(
        [2000, 2500, 1800, 1100, 400, -595, -1190, -1785, -2380, -2975]
    )
    assert product[list(POINTS)].tolist() == approx(
        [900, 1620, 1140, 660, 180, -375, -730, -1085, -1430, -1765]
    )
    assert product["additional_margin"] == product["total_margin"] == 1620


@pytest.mark.parametrize(
    ("right", "strike", "net", "d5", "u5"),
    [
        ("C", 120, 1, -5, 9),
        ("P", 80, 1, 9, 5),
        ("C", 80, 1, -5, 5),
        ("C", 100, 1, -5, 5),
        ("C", 120, -1, 5, -5),
    ],
)
def test_the_short_option_adjustment(mars, right, strike, net, d5, u5):
    mars.klass("O", "X")
    mars.series("O", "X", adjustment=9, net=net, right=right, strike=strike)
    assert mars.group()[["d5", "u5"]].tolist() == [d5, u5]


@pytest.mark.parametrize(
    ("net", "close", "minimum"), [(10, 0.1, 30), (-10, 0.1, 1), (-10, 5, 30), (10, 0, 0)]
)
def test_the_options_minimum_is_capped_by_a_premium_credit(mars, net, close, minimum):
    mars.klass("O", "X", minimum_rate=3)
    mars.series("O", "X", 0 * STEPS, close=close, net=net, right="P", strike=50)
    assert mars.run().table("product_groups")["total_margin"].item() == approx(
        net * close + minimum
    )


def test_deposits_cover_the_largest_and_then_the_furthest_future_and_no_option(mars):
    mars.klass("F", "X", multiplier=100, margin_interval_pct=5)
    mars.klass("O", "X", multiplier=100)
    mars.series("O", "X", 0 * STEPS, close=1, net=4, right="C", strike=90)
    mars.series(
        "F", "X", None, net=3, expiry="2021-03", held={"dvp_date": DVP, "delivery_price": 90}
    )
    mars.series("F", "X", net=3, expiry="2021-06")
    mars.series("F", "X", net=5, expiry="2021-09")
    mars.rows["deposits"].append(
        {"account": "A", "class_group": "X", "shares": 950, "covers": "futures"}
    )
    assert mars.group()[
        ["covered_quantity", "mtm_margin", "premium_margin", "u5"]
    ].tolist() == approx([9, 2000, 400, 1000])


def test_a_multi_group_account_through_the_command(mars):
    mars.klass(
        "F",
        "IDX",
        product_group="P",
        offset_pct=50,
        multiplier=5,
        spot_spread_rate=30,
        regular_spread_rate=20,
    )
    mars.series("F", "IDX", 10 * STEPS, net=-3)
    mars.series("F", "IDX", 10 * STEPS, net=1, expiry="2021-09")
    mars.klass(
        "C",
        "US",
        product_group="P",
        offset_pct=50,
        currency="USD",
        exchange_rate=0.8,
        currency_haircut_pct=10,
        fail_interval_pct=20,
    )
    mars.series("C", "US", 100 + 2 * STEPS, net=50, held={"dvp_amount": 5200})
    mars.series("C", "US", None, net=-10, held={"dvp_amount": -1000, "fail": True})
    mars.klass("V", "BOND")
    mars.series("V", "BOND", 100 + STEPS, net=-10_000, held={"dvp_amount": -10_100})
    mars.klass("C", "RIGHT", array_type="change", minimum_rate=1)
    mars.series("C", "RIGHT", STEPS / 100, close=2, net=-100, held={"dvp_amount": -200})
    done = riskcube("mars", mars.write(), "--out", mars.root / "out", "--workers", 2)
    assert done.returncode == 0, done.stderr
    # P is worst at d5: two net long futures lose 500; the short shares' gain of 500 is cut thrice.
    p = (30 + 20) - 200 * 0.8 * 0.9 + (500 - 500 * 0.8 * 0.9 * 0.5)
    bond, right, fail = 100 + 500, max(5, 100), 10 * 20 * 0.8 * 1.1
    margins = pd.read_csv(mars.root / "out/margins.csv")
    assert margins.iloc[0].tolist() == ["A", p + bond + right, fail, p + bond + right + fail]


def test_a_credit_in_one_book_does_not_reach_the_other(mars):
    mars.klass("C", "X")
    mars.series("C", "X", 100 + STEPS, net=-10, held={"dvp_amount": -100})
    mars.series("C", "X", None, net=10, held={"dvp_amount": 1000, "fail": True})
    assert mars.run().table("margins").iloc[0].tolist() == ["A", 0, 50, 50]


@pytest.mark.parametrize(
    ("table", "change", "message"),
    [
        (
            "positions",
            {"symbol": "Y"},
            "positions.csv, row 2, column symbol: F Y of account A has no class",
        ),
        (
            "positions",
            {"expiry": "2022-01"},
            "positions.csv, row 2, column symbol: F X of account A has no risk array",
        ),
        ("positions", {"dvp_date": DVP}, "needs its delivery price"),
        (
            "positions",
            {"dvp_date": DVP, "delivery_price": 3},
            "give its class a margin_interval_pct",
        ),
        ("positions", {"long": 9}, "classes.csv, row 2, column spot_spread_rate: is empty"),
        ("classes", {"product_group": "Z"}, "classes.csv, row 2, column offset_pct: is empty"),
        ("risk_arrays", {"u3": None}, "risk_arrays.csv, row 2, column u3: is empty"),
    ],
)
def test_bad_input(mars, table, change, message):
    mars.klass("F", "X")
    mars.klass("F", "Z")
    mars.series("F", "X", net=1)
    mars.series("F", "X", net=1, expiry="2021-09")
    mars.rows[table][0] |= change
    assert message in problems(mars.run)
    assert [path.name for path in mars.root.iterdir()] == ["input"]


def test_a_currency_at_par_still_takes_its_haircut_and_a_flat_row_converts_nothing(mars):
    mars.klass("F", "BIG", multiplier=5, minimum_rate=100, currency="CHF", currency_haircut_pct=10)
    mars.klass("F", "MINI", "BIG", minimum_rate=5, currency="CHF")
    mars.klass("F", "HOME")
    mars.series("F", "BIG", net=1)
    mars.series("F", "MINI", net=0)
    assert mars.group()[["u5", "minimum_margin"]].tolist() == approx([27.5, 110])
