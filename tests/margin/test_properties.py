"""What must hold of any book. Each example is a choice of the simulated market's positions."""

import shutil

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tasks
from riskcube.demo.sizes import DATE
from tests.markets import DAYS, assert_same_margins
from tests.support import THOROUGH

EXAMPLES = 50 if THOROUGH else 12
seeds = st.integers(0, 10_000)


@pytest.fixture(scope="module")
def margin(simulated, client, tmp_path_factory):
    """Margins several books in one run, as accounts named by the keywords."""
    root = tmp_path_factory.mktemp("properties")
    folder = shutil.copytree(
        simulated, root / "input", ignore=shutil.ignore_patterns("bond_trades.csv")
    )
    tasks.ingest(folder, store=root / "store")
    pd.DataFrame({"account": ["separate"], "separate": True}).to_csv(
        folder / "accounts.csv", index=False
    )

    def run(**books):
        pd.concat(rows.assign(account=name) for name, rows in books.items()).to_csv(
            folder / "positions.csv", index=False
        )
        output = tasks.run(
            folder, date=DATE, out=root / "run", store=root / "store", overwrite=True, client=client
        )
        margins = output.table("margins").query("section == 'equity'").set_index("account")
        portfolios = output.table("portfolios").query("section == 'equity'")
        return margins.select_dtypes("number"), portfolios

    return run


@pytest.fixture(scope="module")
def book(simulated):
    rows = pd.read_csv(simulated / "positions.csv")
    return lambda seed: rows.sample(40, random_state=seed, replace=True)


@settings(max_examples=EXAMPLES)
@given(seeds)
def test_doubling_positions_doubles_margin_and_row_order_is_irrelevant(margin, book, seed):
    rows = book(seed)
    doubled = rows.assign(long=2 * rows["long"], short=2 * rows["short"])
    margins, _ = margin(once=rows, twice=doubled, shuffled=rows.sample(frac=1, random_state=seed))
    assert margins.loc["once", "initial_margin"] > 0
    np.testing.assert_allclose(margins.loc["twice"], 2 * margins.loc["once"], rtol=1e-12, atol=1e-7)
    np.testing.assert_allclose(margins.loc["shuffled"], margins.loc["once"], rtol=1e-12, atol=1e-7)


@settings(max_examples=EXAMPLES)
@given(seeds)
def test_separate_portfolios_need_at_least_the_combined_es(margin, book, seed):
    _, portfolios = margin(separate=book(seed), combined=book(seed))
    measures = portfolios.groupby("account")[["ordinary", "stressed"]].sum()
    assert {"cash", "derivatives", "all"} == set(portfolios["portfolio"])
    assert (measures.loc["separate"] >= measures.loc["combined"] - 1e-6).all()


@settings(max_examples=EXAMPLES)
@given(seeds, st.floats(0, 0.3))
def test_a_fail_credit_never_lowers_the_total(margin, book, seed, discount):
    rows = book(seed).assign(fail=False)
    bargain = pd.DataFrame(
        [
            {
                "instrument": "BANKS-0005",
                "long": 10_000,
                "short": 0,
                "trade_price": discount,
                "fail": True,
            }
        ]
    )
    margins, portfolios = margin(without=rows, failing=pd.concat([rows, bargain]))
    assert portfolios.query("book == 'fail'").eval("initial_margin + mtm_margin").item() < 0
    assert margins.loc["failing", "total_margin"] == pytest.approx(
        margins.loc["without", "total_margin"]
    )


@settings(max_examples=EXAMPLES)
@given(st.floats(0.01, 1000), st.integers(1, 400))
def test_data_after_the_margin_date_changes_nothing(tiny, value, ahead):
    if "positions" not in tiny.rows:
        tiny.series("fx", "rate", np.linspace(1, 1.2, len(DAYS)), base="EUR", quote="USD")
        tiny.option("P", right="put", style="american", vol=np.linspace(20, 30, len(DAYS)))
        tiny.add("accounts", account="A", clearing_currency="USD")
        tiny.hold("P", -3)
        tiny.hold("S", 1)
    known, before = {table: list(rows) for table, rows in tiny.rows.items()}, tiny.run()
    later = str(np.datetime64(DAYS[-1]) + ahead)
    for close in (value, -value):  # even rows that conflict
        tiny.add("prices", date=later, instrument="S", close=close)
    tiny.add("rates", date=later, curve="EUR", tenor_days=300, rate_pct=value)
    tiny.add("fx", date=later, base="USD", quote="EUR", rate=value)
    tiny.add(
        "option_quotes",
        date=later,
        option="P",
        underlying="S",
        expiry="2030-01-01",
        strike=5,
        implied_vol_pct=value,
    )
    tiny.add("splits", instrument="S", ex_date=later, ratio=value)
    tiny.hold("S", 1000, trade_date=later)
    after, tiny.rows = tiny.run(), known
    assert_same_margins(before, after)
    assert (
        before.manifest["outputs"]["margins.parquet"]
        == after.manifest["outputs"]["margins.parquet"]
    )
