"""The same economics, written another way, give the same money in every command."""

import numpy as np
import pandas as pd
import pytest

import tasks
from riskcube.demo.sizes import DATE
from tests.checks import damage
from tests.markets import edit

SPEC = (
    '[[shock]]\nname = "crash"\nprices_pct = -20\nvols_pct = 30\nrates_bp = 80\nfx_pct = {GBP = -9}'
)
DERIVATIVES = ["future", "total_return_future", "dividend_future", "option"]


def read(folder, table):
    return pd.read_csv(folder / f"{table}.csv")


def scale(folder, table, columns, factor):
    edit(
        folder / f"{table}.csv",
        lambda rows: rows.assign(**{c: rows[c] * factor(rows) for c in columns}),
    )


@pytest.fixture(scope="module")
def money(client, tmp_path_factory):
    """What `run`, `whatif`, `sweep` and `backtest` make of a folder."""

    def figures(folder):
        root = tmp_path_factory.mktemp("money")
        (root / "spec.toml").write_text(SPEC)
        run = tasks.run(folder, date=DATE, out=root / "run", client=client)
        tried = (
            read(folder, "positions")
            .drop_duplicates("instrument")
            .query("trade_date == '2025-06-20'")
        )
        swept = tasks.sweep(
            folder, date=DATE, spec=root / "spec.toml", out=root / "sweep", client=client
        )
        tested = tasks.backtest(
            folder, start="2025-06-18", end=DATE, out=root / "back", client=client
        )
        return {
            "run": run.table("margins"),
            "whatif": tasks.whatif(run, trades=tried.assign(account="A0002", long=7, short=0)),
            "sweep": swept.table("sweep"),
            "backtest": tested.table("backtest"),
        }

    return figures


@pytest.fixture(scope="module")
def plain(simulated, money):
    return money(simulated)


def split_every_share(folder, random):
    """Each on a day of its own, the margin date and its eve among them; one in three adjusted."""
    instruments, days = (
        read(folder, "instruments"),
        np.sort(read(folder, "prices")["date"].unique()),
    )
    shares = instruments.query("kind in ['stock', 'index']")["instrument"].to_numpy()
    back = np.resize([1, 2, 3, 40, 1, 100], len(shares))
    ratio = random.choice([2, 3, 1.5, 10, 0.2], len(shares))
    splits = pd.DataFrame({"instrument": shares, "ex_date": days[-back], "ratio": ratio})
    if (folder / "splits.csv").exists():
        splits = splits[~splits["instrument"].isin(read(folder, "splits")["instrument"])]
    raw = splits[np.arange(len(splits)) % 5 != 4].set_index("instrument")
    written = instruments["underlying"].where(instruments["kind"].isin(DERIVATIVES))
    share_of = dict(
        zip(instruments["instrument"], written.fillna(instruments["instrument"]), strict=True)
    )

    def before(names, dates):
        return names.map(raw["ratio"]).where(dates < names.map(raw["ex_date"]).fillna(""), 1.0)

    scale(folder, "prices", ["close"], lambda r: before(r["instrument"].map(share_of), r["date"]))
    scale(folder, "option_quotes", ["strike"], lambda r: before(r["underlying"], r["date"]))
    scale(folder, "dividends", ["amount"], lambda r: before(r["underlying"], r["ex_date"]))
    scale(folder, "positions", ["trade_price"], lambda r: before(r["instrument"], r["trade_date"]))
    scale(
        folder,
        "positions",
        ["long", "short"],
        lambda r: 1 / before(r["instrument"], r["trade_date"]),
    )

    def expired(rows):
        every = splits.set_index("instrument").reindex(rows["underlying"]).set_axis(rows.index)
        return every["ratio"].where(rows["expiry"] < every["ex_date"].fillna(""), 1.0)

    scale(folder, "instruments", ["strike"], expired)
    scale(folder, "instruments", ["multiplier"], lambda rows: 1 / expired(rows))
    earlier = [read(folder, "splits")] if (folder / "splits.csv").exists() else []
    pd.concat([*earlier, splits]).to_csv(folder / "splits.csv", index=False)


def quote_in_pence(folder):
    sterling = set(read(folder, "instruments").query("currency == 'GBP'")["instrument"])
    assert len(sterling) > 3

    def pence(column):
        return lambda rows: np.where(rows[column].isin(sterling), 100, 1)

    scale(folder, "prices", ["close"], pence("instrument"))
    scale(folder, "positions", ["trade_price"], pence("instrument"))
    scale(folder, "option_quotes", ["strike"], pence("underlying"))
    scale(folder, "dividends", ["amount"], pence("underlying"))
    terms = {"strike", "delivery_price", "dividend_index", "funding_index", "spread"}
    scale(folder, "instruments", terms & set(read(folder, "instruments")), pence("instrument"))
    edit(folder / "instruments.csv", lambda rows: rows.replace({"currency": {"GBP": "GBp"}}))


def cut_trades_and_add_what_nobody_holds(folder, random):
    def cut(rows):
        share = random.uniform(0.1, 0.9, len(rows))
        parts = [
            rows.assign(long=rows["long"] * s, short=rows["short"] * s) for s in (share, 1 - share)
        ]
        some = rows.sample(40, random_state=1)
        return pd.concat([*parts, some, some.assign(long=some["short"], short=some["long"])])

    def halve(rows):
        return pd.concat(
            rows.assign(nominal=rows["nominal"] / 2, trade=rows["trade"] + s) for s in "ab"
        )

    def append(table, rows):
        edit(folder / f"{table}.csv", lambda known: pd.concat([known, rows]))

    edit(folder / "positions.csv", cut)
    edit(folder / "bond_trades.csv", halve)
    quotes, prices = read(folder, "option_quotes"), read(folder, "prices")
    quotes = quotes[quotes["underlying"] == quotes["underlying"][0]]
    append(
        "prices", prices[prices["instrument"] == quotes["underlying"][0]].assign(instrument="IDLE")
    )
    append("option_quotes", quotes.assign(underlying="IDLE", option="IDLE-" + quotes["option"]))
    append(
        "instruments", pd.DataFrame([{"instrument": "IDLE", "kind": "stock", "currency": "JPY"}])
    )
    append("accounts", pd.DataFrame([{"account": "A0000", "clearing_currency": "CHF"}]))


def assert_same_money(found, expected):
    for name, table in expected.items():
        pd.testing.assert_frame_equal(found[name], table, rtol=1e-8, atol=1e-4, obj=name)


def test_splits_change_nothing_whether_closes_are_raw_or_adjusted(editable, money, plain):
    split_every_share(editable, np.random.default_rng(1))
    assert_same_money(money(editable), plain)


def test_nor_do_pence_or_cut_trades_or_what_nobody_holds(editable, money, plain):
    quote_in_pence(editable)
    cut_trades_and_add_what_nobody_holds(editable, np.random.default_rng(2))
    assert_same_money(money(editable), plain)


def test_a_backtests_last_day_is_that_days_run_and_a_sweeps_base_too(plain):
    keys, run = ["account", "section"], plain["run"]
    assert set(run["section"]) == {"equity", "commodity", "fixed_income"}
    for rows in (
        plain["backtest"][plain["backtest"]["date"] == DATE],
        plain["sweep"].query("kind == 'base'"),
    ):
        both = run.merge(rows, on=keys, validate="1:1")
        assert len(both) == len(run)
        np.testing.assert_allclose(both["initial_margin_x"], both["initial_margin_y"], rtol=1e-10)


@pytest.mark.parametrize("seed", [1])
def test_a_what_if_is_a_rerun_with_the_trades_appended(editable, simulated_run, client, seed):
    """In every kind, column and section; undated trades are today's."""
    random, accounts = np.random.default_rng(seed), ["A0001", "A0004", "A0008", "NEW"]
    tried = {}
    for name in ("positions", "bond_trades"):
        rows = read(editable, name).drop_duplicates(["instrument", "fail"])
        rows = rows.assign(account=random.choice(accounts, len(rows)))
        if name == "bond_trades":
            rows["trade"] += "-new"
        undated = (rows["trade_date"] == str(DATE)) | (rows.get("settlement_date", "") > str(DATE))
        tried[name] = rows.assign(trade_date=rows["trade_date"].mask(undated))
        dated = tried[name].fillna({"trade_date": str(DATE)})
        pd.concat([read(editable, name), dated]).to_csv(editable / f"{name}.csv", index=False)
    answer = tasks.whatif(
        simulated_run, trades=tried["positions"], bond_trades=tried["bond_trades"]
    )
    rerun = tasks.run(editable, date=DATE, out=editable.parent / "rerun", client=client)
    expected = rerun.table("margins").query("account in @accounts")
    assert len(expected) == len(answer) == 12
    for name in ("variation", "mtm", "initial", "fail", "total"):
        found = answer[f"{name}_margin_after"]
        np.testing.assert_allclose(found, expected[f"{name}_margin"], rtol=1e-9, atol=1e-5)


def test_damage_that_moves_a_margin_is_flagged_or_refused(simulated, tmp_path):
    outcomes = list(
        damage.trials(damage.one_account_each(simulated, tmp_path / "input"), 12, seed=1)
    )
    assert sum(outcome.moved for outcome in outcomes) >= 4
    assert [outcome.what for outcome in outcomes if not outcome.caught] == []
