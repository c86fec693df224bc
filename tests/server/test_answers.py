"""The simulator's figures are those of a what-if, and so of a rerun."""

import zipfile

import jsonschema
import pandas as pd
import pytest

import tasks
from riskcube.demo.sizes import DATE
from riskcube.margin.totals import AMOUNTS
from tests.markets import DAYS, TODAY
from tests.server.members import Site, assert_margins, bond_trade, csv, trade, untidy_house
from tests.support import ROOT


def as_json(frame):
    return frame.astype(object).where(frame.notna(), None).to_dict("records")


def side(answer, when):
    return answer.rename(columns={f"{name}_{when}": name for name in AMOUNTS})


@pytest.fixture(scope="module")
def held(simulated):
    return [pd.read_csv(simulated / f"{name}.csv") for name in ("positions", "bond_trades")]


def test_a_what_if_in_every_section_equals_the_function(site, simulated_run, held):
    trades = held[0].iloc[::7].assign(account="A0003")
    bonds = held[1].iloc[::9].assign(account="A0004").drop(columns="trade")
    expected = tasks.whatif(simulated_run, trades=trades, bond_trades=bonds)
    body = {"trades": as_json(trades), "bond_trades": as_json(bonds)}
    answer = site.answer("M02", "whatif", json=body)
    assert {row["section"] for row in answer["margins"]} == {"equity", "commodity", "fixed_income"}
    assert_margins(answer["margins"], side(expected, "after"))
    assert_margins(
        answer["before"], simulated_run.table("margins").query("account in @expected.account")
    )
    for rows, account in ((trades, "A0003"), (bonds, "A0004")):
        sent = csv(rows.drop(columns="account").to_csv(index=False, sep=";", decimal=","))
        alone = site.answer("M02", f"whatif?account={account}&decimal=comma", **sent)
        assert_margins(alone["margins"], side(expected, "after").query("account == @account"))


def test_an_estimate_of_an_accounts_positions_is_its_margin(site, simulated, simulated_run, held):
    margins = simulated_run.table("margins")
    for account in pd.read_csv(simulated / "accounts.csv").iloc[[0, 3]].itertuples():
        trades, bonds = (rows[rows["account"] == account.account] for rows in held)
        trades = trades.assign(trade_date=trades["trade_date"].fillna("2025-06-19"))
        answer = site.answer(
            "M03",
            f"estimate?currency={account.clearing_currency}&separate={account.separate}",
            json={"trades": as_json(trades), "bond_trades": as_json(bonds)},
        )
        assert {(row["member"], row["account"]) for row in answer["margins"]} == {(None, None)}
        assert answer["before"] == []
        rows = [row | {"account": account.account} for row in answer["margins"]]
        assert_margins(rows, margins[margins["account"] == account.account])


def test_accounts_and_explanations_are_the_runs(site, simulated_run):
    margins = simulated_run.table("margins").query("member == 'M02'")
    assert_margins(site.answer("M02", "accounts")["margins"], margins)
    answer = site.answer("M02", "accounts/A0002/explain")
    for name, table in tasks.explain(simulated_run, account="A0002").items():
        if name in ("checks", "substitutions"):
            keys = list(table.columns[:3])
            shown = {tuple(row[key] for key in keys) for row in answer[name]}
            own = table[~table["subject"].isin(["positions", "bond_trades"])]
            assert set(own[keys].itertuples(index=False, name=None)) <= shown
        else:
            figures = table.select_dtypes("number")
            found = pd.DataFrame(answer[name])[figures.columns].astype(float)
            assert found.to_numpy() == pytest.approx(figures.to_numpy(), abs=1e-6, nan_ok=True)


def test_instruments_are_found_and_paged(site, simulated):
    listed = pd.read_csv(simulated / "instruments.csv")
    option = listed.query("kind == 'option' and expiry > '2025-07-01'").iloc[0]
    query = f"{option.underlying.lower()} {option.expiry} {option.strike:g} {option.right}"
    found = site.answer("M01", "instruments", params={"q": query})["instruments"]
    assert option.instrument in [row["instrument"] for row in found]
    assert {row["expiry"] for row in found} == {option.expiry}
    pages = [
        site.answer("M01", "instruments", params={"q": option.underlying, **page})
        for page in ({"limit": 3}, {"offset": 3, "limit": 1000}, {"limit": 1000})
    ]
    assert pages[0]["instruments"][0]["instrument"] == option.underlying
    assert pages[0]["instruments"] + pages[1]["instruments"] == pages[2]["instruments"]
    assert pages[0]["total"] == len(pages[2]["instruments"]) > 3
    assert site.answer("M01", "instruments?q=(.*")["total"] == 0


def test_every_answer_fits_the_openapi_document(site, held):
    document, body = site.answer(None, "/openapi.json"), {"trades": as_json(held[0].head(3))}
    assert site.answer("M01", "run")["date"] == str(DATE)
    assert site.answer(None, "/healthz") == {"status": "ok"}
    for path, methods in document["paths"].items():
        [(method, operation)] = methods.items()
        route = path.replace("{account}", "A0001") + "?detail=true"
        answer = site.answer("M01", route, **({"json": body} if method == "post" else {}))
        schema = operation["responses"]["200"]["content"]["application/json"]["schema"]
        jsonschema.validate(answer, schema | {"components": document["components"]})
        assert ("security" in operation) == path.startswith("/api/")


def test_the_worst_day_and_its_drivers_by_hand(tiny):
    tiny.stock("X", [50.0] * 8 + [45.0] * 8)
    tiny.hold("S", 10)
    body = {"trades": [trade("X", 100, trade_price=45)]}
    [portfolio] = Site(tiny.run()).answer(None, "whatif?detail=true", json=body)["portfolios"]
    stressed = portfolio["stressed"]
    day = stressed["worst"][0]  # S falls by 20% and X by 10%
    assert (day["date"], day["weight"]) == (DAYS[8], 1)
    assert [day["loss_before"], day["loss"], portfolio["after"]["stressed"]] == pytest.approx(
        [200, 650, 650]
    )
    for rows in (day["drivers"], stressed["contributions"]):
        assert [(row["instrument"], row["traded"]) for row in rows] == [("X", True), ("S", False)]
        assert [row["loss"] for row in rows] == pytest.approx([450, 200])
    counts = stressed["distribution"]
    assert (sum(counts["before"]), sum(counts["after"]), counts["after"][0]) == (10, 10, 1)
    assert [counts["edges"][0], counts["edges"][-1]] == pytest.approx([-650, 250], abs=0.01)


def test_what_nobody_holds_equals_a_rerun_without_the_runs_folder(tiny):
    untidy_house(tiny)
    run = tiny.run()
    site = Site(run)
    names = ("FLAT", "YOUNG", "STALE", "DOLLAR", "CHARGED", "CALL", "F", "NEW")
    trades = [trade(name, account="EMPTY", trade_date=TODAY) for name in names]
    trades += [trade("LAPSED", status="exercised"), trade(long=500, market="XMIL")]
    repo = {"trade_date": TODAY, "settlement_date": TODAY, "repo_rate_pct": 3}
    bonds = [bond_trade("OTHER", trade="R1", term_date="2024-08-01", **repo)]
    # These two are beyond what is resolved beforehand.
    trades.append(trade(account="B", market="NOWHERE"))
    bonds.append(bond_trade(trade="R2", account="B", term_date="2028-08-01", **repo))
    tiny.rows["positions"] += trades
    tiny.rows["bond_trades"] += bonds
    rerun = tiny.run()
    tables = {"trades": pd.DataFrame(trades), "bond_trades": pd.DataFrame(bonds)}
    assert_margins(side(tasks.whatif(run, **tables), "after"), rerun.table("margins"))
    (tiny.root / "out-0").rename(tiny.root / "gone")
    for accounts in (["A", "EMPTY"], ["B"]):
        body = {
            name: as_json(rows[rows["account"].isin(accounts)]) for name, rows in tables.items()
        }
        answer = site.answer(None, "whatif?detail=true", json=body)
        assert_margins(answer["margins"], rerun.table("margins").query("account in @accounts"))
        flagged = rerun.table("flagged_accounts").query("account in @accounts")
        shown = {(row["check"], row["subject"]) for row in answer["checks"]}
        assert set(zip(flagged["check"], flagged["subject"], strict=True)) <= shown

    for body, message in (
        ({"trades": [trade(), trade("BARE")]}, "row 2, column instrument: BARE cannot be margined"),
        ({"trades": [trade("UNQUOTED")]}, "no close for UNQUOTED"),
        ({"trades": [trade("NEW", trade_date="2024-06-20")]}, "no close for NEW on 2024-06-20"),
        ({"bond_trades": [bond_trade("CURVELESS")]}, "needs the name of its curve"),
    ):
        refused = site.ask(None, "whatif", json=body)
        assert (refused.status_code, message in refused.json()["detail"]) == (422, True), (
            refused.text
        )


def test_a_partial_run_says_which_of_ones_own_accounts_were_left_out(tiny, tmp_path):
    untidy_house(tiny)
    tiny.hold("BARE", 1, account="B")
    site = Site(tiny.run(partial=True), tmp_path / "tokens")
    own = site.answer("RIVAL", "accounts")
    assert [own["margins"][0]["total_margin"], own["accounts"][0]["margined"]] == [None, False]
    for route, options in (
        ("accounts/B/explain", {}),
        ("whatif", {"json": {"trades": [trade(account="B")]}}),
    ):
        assert "because of the data on BARE" in site.ask("RIVAL", route, **options).text
        assert site.ask("M", route, **options).status_code == 404
    assert "BARE" not in str(site.answer("M", "accounts/A/explain"))
    assert site.answer("M", "accounts/EMPTY/explain")["margins"] == []


def test_a_run_of_the_first_format_is_served_and_exported(tmp_path):
    with zipfile.ZipFile(ROOT / "tests/fixtures/format-1.zip") as archive:
        archive.extractall(tmp_path)
    run, site = tasks.open_output(tmp_path / "run"), Site(tmp_path / "run")
    answer = site.answer(None, "whatif?detail=true", json={"trades": [trade()]})
    assert_margins(
        answer["margins"], side(tasks.whatif(run, trades=pd.DataFrame([trade()])), "after")
    )
    assert "older_run" in [row["check"] for row in answer["checks"]]
    assert site.answer(None, "accounts/A/explain")["portfolios"][0]["stressed"] == pytest.approx(
        200
    )
    files = tasks.export(run, out=tmp_path / "files")
    tables = {name: tmp_path / f"input/{name}.csv" for name in ("positions", "accounts")}
    again = tasks.replicate(files, **tables, out=tmp_path / "out")
    assert_margins(again.table("margins"), run.table("margins"))


def test_a_section_without_new_trades_keeps_its_margin_and_its_warnings(tiny):
    untidy_house(tiny)
    tiny.rows["bonds"][0]["coupon_pct"] = 0.03
    tiny.rows["bond_trades"][0]["price"] = 50
    run = tiny.run()
    answer = Site(run).answer(None, "whatif", json={"trades": [trade()]})
    assert [row["section"] for row in answer["margins"]] == ["equity", "fixed_income"]
    assert answer["margins"][1] == answer["before"][1]
    whole = tasks.whatif(run, trades=pd.DataFrame([trade()]), out=tiny.out())
    assert_margins(answer["margins"], side(whole, "after"))
    pd.testing.assert_frame_equal(tasks.whatif(run, trades=pd.DataFrame([trade()])), whole)
    warned = {(row["check"], row["subject"]) for row in answer["checks"]}
    assert {("odd_coupon", "BOND"), ("bond_trade_price", "T1")} <= warned
