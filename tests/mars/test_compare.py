import pandas as pd
import pytest

import tasks
from riskcube.demo.sizes import DATE
from riskcube.findings import Findings
from riskcube.inputs.reading import Reader
from riskcube.mars.margins import margin_accounts
from riskcube.mars.resolving import read_folder
from tests.markets import CLOSES, TODAY, problems
from tests.pricing.plain import plain_tree


def compare(tiny, **parameters):
    pd.DataFrame([{"underlying": "S", "margin_interval_pct": 10} | parameters]).to_csv(
        tiny.root / "classes.csv", index=False
    )
    return tasks.compare(
        tiny.write(),
        date=TODAY,
        classes=tiny.root / "classes.csv",
        out=tiny.out(),
        client=tiny.client,
    )


def test_arrays_come_from_our_pricers_and_accounts_keep_their_currency(tiny):
    tiny.option("P", right="put", style="american", multiplier=10)
    tiny.series("fx", "rate", [2.0] * 16, base="EUR", quote="USD")
    tiny.add("accounts", account="A", clearing_currency="USD")
    tiny.hold("P", -1)
    tiny.hold("S", 3, trade_price=101)
    row = compare(tiny).table("comparison").iloc[0]
    put_loss = plain_tree(-1, 90, 100, 365, 0.2, 0) - plain_tree(-1, 100, 100, 365, 0.2, 0)
    assert row["mars_margin"] == pytest.approx(2 * (50 + 3 + 10 * put_loss + 30))
    assert row["difference"] == pytest.approx(
        tiny.run().table("margins")["total_margin"].item() - row["mars_margin"]
    )


def test_every_product_is_compared_and_the_saved_folder_gives_the_same(
    simulated, simulated_run, client, tmp_path
):
    output = tasks.compare(
        simulated,
        date=DATE,
        classes=simulated / "mars_parameters.csv",
        out=tmp_path / "both",
        client=client,
    )
    again = tasks.mars(tmp_path / "both/mars_input", out=tmp_path / "again", client=client)
    findings = Findings()
    data, portfolio = read_folder(Reader(tmp_path / "both/mars_input", None, findings))
    margin_accounts(portfolio, data, findings)
    assert findings.warnings == []
    pd.testing.assert_frame_equal(again.table("margins"), output.table("mars/margins"))
    equity = simulated_run.table("margins").query("section == 'equity'").set_index("account")
    assert (
        output.table("comparison")["simulation_margin"].tolist() == equity["total_margin"].tolist()
    )
    assert (
        len(output.table("mars_input/positions"))
        == (simulated_run.table("positions")["section"] == "equity").sum()
    )
    # The two methods share their marks, so a dropped or misread position would show here.
    in_euro = equity.query("currency == 'EUR'")
    marks = (
        again.table("product_groups")
        .query("book == 'standard'")
        .groupby("account")[["premium_margin", "mtm_margin"]]
        .sum()
    )
    assert marks.sum(axis=1)[in_euro.index].tolist() == pytest.approx(
        in_euro["mtm_margin"].tolist()
    )


def test_a_position_without_parameters_is_named(tiny):
    tiny.stock("T", CLOSES)
    tiny.hold("T", 1)
    assert "MARS cannot margin T: the --classes file has no row for 'T'" in problems(compare, tiny)


def test_two_futures_of_one_month_cannot_be_represented(tiny):
    for name, expiry in (("W1", "2024-09-06"), ("W3", "2024-09-20")):
        tiny.instrument(name, "future", [100, 100], underlying="S", expiry=expiry)
        tiny.hold(name, 1)
    assert "MARS cannot represent W1" in problems(compare, tiny)


def test_a_failed_right_moves_with_its_share_by_the_fail_interval(tiny):
    tiny.instrument("R", "right", [5], underlying="S", strike=95, exchange_ratio=1)
    tiny.hold("R", -100, trade_price=5, fail=True)
    assert compare(tiny, fail_interval_pct=15).table("comparison")[
        "mars_fail_margin"
    ].item() == pytest.approx(1500)
