"""The page, in headless Chromium where there is one."""

import json
import re
import zipfile
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tasks
from riskcube.demo.sizes import DATE
from riskcube.report.run import CALL, calls
from riskcube.report.sums import Sum, rounded
from tasks.results import Output
from tests.markets import CLOSES, DAYS, TODAY, YESTERDAY, problems
from tests.report.reading import Page, number

STEPS = "From the measures to each portfolio's requirement"
RUN_SUMS = {"Totals by currency", "Totals by currency and section", "Accounts", "By section", STEPS}


def data_of(path):
    """What the page would draw, for a test that needs no browser."""
    return json.loads(
        re.search(r'type="application/json">(.*?)</script>', Path(path).read_text())[1]
    )


def members(tiny, **accounts):
    for account, member in accounts.items():
        tiny.add("accounts", account=account, member=member)


def test_a_runs_page_adds_up_to_its_margins_file(visit, simulated_run, tmp_path):
    page = visit(tasks.report(simulated_run, out=tmp_path))
    assert page.locator("#overview h2").all_inner_texts() == [
        "How much is called",
        "What needs attention",
    ]
    shown = Page(page)
    assert shown.added == RUN_SUMS
    margins = pd.read_csv(Path(simulated_run) / "margins.csv", dtype=str).dropna(
        subset="total_margin"
    )
    for row in margins.itertuples():
        own = {r["Section"]: r for r in shown.rows("By section", row.account)}
        assert number(own[row.section.replace("_", " ")]["Called"]) == Decimal(row.total_margin)
    totals = shown.rows("Totals by currency")  # the whole, and then by section
    for currency in set(margins["currency"]):
        called = [
            sum(number(r["Called"]) for r in rows if r["Currency"] == currency)
            for rows in (
                shown.rows("Accounts"),
                shown.rows("Largest members"),
                [row for row in totals if "Section" in row],
                [row for row in totals if "Section" not in row],
            )
        ]
        assert len(set(called)) == 1
        assert any(f"Called in {currency} {called[0]:,}" in own for own in shown.headlines)

    page.locator("#accounts th", has_text="Initial Margin").click()
    largest = simulated_run.table("margins").groupby("account")["initial_margin"].sum().idxmax()
    assert largest in page.locator("#accounts tbody tr").first.inner_text()
    page.fill("#search", "a0004")
    page.locator("#accounts tbody tr").click()
    assert page.inner_text("#chosen") == "Account A0004, in USD"
    assert page.locator("#detail svg rect.marks").count() >= 2
    page.set_viewport_size({"width": 360, "height": 740})
    assert page.evaluate("document.documentElement.scrollWidth") == 360


@pytest.mark.parametrize("commodities", [True, False])
def test_an_untidy_day_adds_up(visit, tiny, commodities):
    tiny.model += (
        f"[commodity]\ninitial_margin = {str(commodities).lower()}\ndelivery_floor_pct = 60\n"
        "sub_days = 2"
    )
    terms = {"underlying": "OIL", "section": "commodity", "settlement": "physical"}
    tiny.instrument("OIL-1", "future", CLOSES, expiry="2024-06-24", **terms)
    tiny.stock("NEW", [50.0])
    tiny.stock("DEAD", [])
    tiny.add("overrides", instrument="NEW", margin_pct=30, reason="just listed")
    members(tiny, CREDIT="M", FAILS="M", CHARGED="M", OIL="N", LOST="N")
    tiny.hold("S", 10, account="CREDIT", trade_price=10.0004)
    tiny.hold("S", 1 / 3, account="FAILS", trade_price=101.01)
    tiny.hold("S", -1 / 7, account="FAILS", trade_price=90.03, fail=True)
    tiny.hold("NEW", 10, account="CHARGED", trade_price=50)
    tiny.hold("OIL-1", 10, account="OIL")
    tiny.hold("DEAD", 1, account="LOST")
    shown = Page(visit(tasks.report(tiny.run(partial=True))))
    assert shown.added == RUN_SUMS

    called = shown.column("Accounts", "Called")
    assert [called[name] for name in ("CREDIT", "CHARGED", "LOST")] == ["0.00", "150.00", ""]
    assert called["OIL"] == ("600.00" if commodities else "0.00")
    assert number(shown.column("Accounts", "Unused credit")["CREDIT"]) > 0
    assert number(shown.column("Accounts", "Fails")["FAILS"]) > 0
    assert shown.rows(STEPS, "CHARGED")[0]["Overrides"] == "150.00"
    assert not commodities or number(shown.rows(STEPS, "OIL")[0]["To delivery floor"]) > 0

    assert shown.column("Accounts", "Status")["LOST"] == "unmargined"
    assert shown.column("Not margined", "Subject") == {"LOST": "DEAD"}
    assert "from 4 accounts without 1 unmargined account" in shown.headlines[0]
    assert {r["Member"]: r["Unmargined"] for r in shown.rows("Largest members")} == {
        "M": "0",
        "N": "1",
    }
    [unusable] = [row for row in shown.rows("Warnings") if row["Check"] == "unusable"]
    assert (unusable["Accounts"], unusable["Initial Margin"]) == ("1", "")
    assert ("with no Initial Margin for commodity" in shown.headlines[0]) != commodities


def test_a_section_without_initial_margin_still_calls_its_debts():
    margins = pd.DataFrame({"mtm_margin": [70.0, -70.0, np.nan], "fail_margin": [5.0, 5.0, np.nan]})
    rows = calls(
        margins.assign(initial_margin=np.nan, total_margin=np.nan, variation_margin=np.nan)
    )
    np.testing.assert_array_equal(rows["called"], [75, 5, np.nan])
    np.testing.assert_array_equal(rows["unused_credit"], [0, 70, np.nan])


def test_rounding_keeps_each_total_and_each_zero_and_hides_no_fault():
    random = np.random.default_rng(1)
    mtm, initial, fail = random.normal(0, 1e6, (3, 5000)) * random.integers(0, 2, (3, 5000))
    exact = pd.DataFrame(
        {"mtm_margin": mtm, "initial_margin": abs(initial), "fail_margin": abs(fail)}
    )
    exact["total_margin"] = np.maximum(mtm + abs(initial), 0) + abs(fail)
    rows = calls(exact.assign(variation_margin=0.0))
    cents = (rows[[*CALL.parts, "called"]] * 100).round().astype(int)
    assert (cents[CALL.parts].sum(axis=1) == cents["called"]).all()
    assert (rows["called"] == exact["total_margin"].round(2)).all()
    for name in ("mtm_margin", "initial_margin", "fail_margin"):
        assert (rows[name] - exact[name]).abs().max() <= 0.015
        assert (rows[name][exact[name] == 0] == 0).all()
    wrong = pd.DataFrame({"a": [1.0], "b": [1.0], "c": [3.0]})
    assert rounded(wrong, Sum(["a", "b"], "c", ["b"])).equals(wrong)


def test_what_changed_is_split_as_explain_splits_it(visit, tiny, command):
    tiny.stock("T", [*CLOSES[:-1], 90.0])
    tiny.stock("DEAD", [])
    members(tiny, A="M", B="M", GONE="M", LOST="M", NEW="SECRET")
    for account, instrument in (("A", "S"), ("A", "T"), ("B", "T"), ("GONE", "S"), ("LOST", "S")):
        tiny.hold(instrument, 10, account=account)
    old = tiny.run(YESTERDAY)
    tiny.rows["positions"] = [r for r in tiny.rows["positions"][1:] if r["account"] != "GONE"]
    tiny.hold("T", 7, account="B")
    tiny.hold("S", 3, account="NEW")
    tiny.hold("DEAD", 1, account="LOST")
    tiny.model += "[total]\nordinary_weight = 0.5\nstressed_weight = 0.5"
    new = tiny.run(partial=True)
    assert command("report", new.location, "--against", old.location) == 0
    shown = Page(visit(Path(new) / "report.html"))
    assert shown.added == RUN_SUMS | {"Called, by currency", "Largest changes, and their causes"}

    rows = shown.rows("Largest changes")
    assert len(rows) == 2
    for row in rows:
        steps = tasks.explain(new, account=row["Account"], against=old)["change"].set_index("step")
        for cause in ("positions", "market", "model"):
            assert float(number(row[cause.title()])) == pytest.approx(
                steps["total_margin"][cause], abs=0.02
            )
    assert {row["Account"]: number(row["Positions"]) > 0 for row in rows} == {"A": False, "B": True}
    [total] = shown.rows("Called, by currency")
    compared = (
        number(total["After"]) - number(total["Before"]) - number(total["Unmargined in one run"])
    )
    assert f"{compared:+,} since {YESTERDAY}, over 4 accounts" in shown.headlines[0]
    assert list(shown.column("New accounts", "After")) == ["NEW"]
    assert list(shown.column("Accounts gone", "Before")) == ["GONE"]
    assert shown.column("Unmargined in either run", "After") == {"LOST": ""}
    assert "SECRET" not in Path(tasks.report(new, against=old, member="M")).read_text()


def test_a_change_that_cannot_be_split_is_shown_whole(tiny):
    tiny.hold("S", 10)
    old = tiny.run()
    tiny.rows["prices"] = tiny.rows["prices"][8:]  # too few for the old model
    tiny.model = tiny.model.replace("lookback = 10", "lookback = 3").replace(DAYS[-10], DAYS[-6])
    blocks = data_of(tasks.report(tiny.run(), against=old))["overview"]
    [causes] = [block for block in blocks if block["title"].startswith("Largest changes")]
    row = dict(zip((name for name, *_ in causes["columns"]), causes["rows"][0], strict=True))
    assert row["Market"] is None
    assert row["Not split"] == row["Change"] < 0
    assert "The change of A could not be split: " in causes["note"]


def test_the_share_of_margin_on_substituted_data(tiny):
    """The fall of 20% on the ninth day is each measure's whole tail, of ten scenarios."""
    for name, gap in (("IN-TAIL", 8), ("CALM", 13), ("STALE", 15)):
        tiny.stock(
            name, [None if n == gap else close for n, close in enumerate(CLOSES)], benchmark="S"
        )
        tiny.hold(name, 10, account=name)
    tiny.hold("S", 10, account="CLEAN")
    tiny.hold("S", 30, account="MIXED")
    tiny.hold("IN-TAIL", 10, account="MIXED")
    tiny.stock("DOLLAR", CLOSES, currency="USD")
    rates = [None if n == 7 else 1.0 for n in range(16)]  # the day on which the fall starts
    tiny.series("fx", "rate", rates, base="USD", quote="EUR")
    tiny.hold("DOLLAR", 10, account="FX")
    tiny.curve("EUR", {365: 0.0, 3650: [None if n == 8 else 0.0 for n in range(16)]})
    for name, expiry in (("NEAR", "2025-03-21"), ("FAR", "2027-03-19"), ("UNQUOTED", "2025-01-17")):
        tiny.option(name, expiry=expiry, vol=None if name == "UNQUOTED" else 20.0)
        tiny.hold(name, 10, account=name)
    tiny.model += "[commodity]\ninitial_margin = true"
    for name, expiry, gap in (("OIL-1", "2024-09-20", None), ("OIL-2", "2024-12-20", 13)):
        closes = [None if n == gap else close for n, close in enumerate(CLOSES)]
        terms = {"underlying": "OIL", "section": "commodity", "settlement": "cash"}
        tiny.instrument(name, "future", closes, expiry=expiry, **terms)
        tiny.hold(name, 10, account=name)
    accounts = data_of(tasks.report(tiny.run()))["accounts"]
    column = [name for name, *_ in accounts["columns"]].index("On substituted data, %")
    assert {row[0]: row[column] for row in accounts["rows"]} == {
        "CLEAN": 0,
        "IN-TAIL": 100,
        "CALM": 20,  # a missing close spoils two returns
        "STALE": 100,
        "MIXED": 25,
        "FX": 100,
        "NEAR": 0,  # it does not read the tenor that was filled
        "FAR": 100,
        "UNQUOTED": 100,
        "OIL-1": 0,
        "OIL-2": 20,
    }


def test_2000_accounts_with_hostile_names_stay_text_and_are_drawn_a_page_at_a_time(visit, tiny):
    hostile = "</script><script>alert(1)</script><img src=x onerror=alert(2)>$title"
    tiny.hold("S", 5000, account=hostile)
    for n in range(1, 2000):
        tiny.hold("S", n, account=f"A{n}")
    page = visit(tasks.report(tiny.run()))
    assert page.inner_text("#chosen") == f"Account {hostile}, in EUR"
    assert "1 to 12 of 2,000" in page.inner_text("#accounts .pager")
    assert page.locator("*").count() < 1000


@pytest.fixture
def two_members(tiny):
    """Each has a stale close of its own, a shared one, and an account that cannot be margined."""
    members(tiny, MINE="../M", LOST="../M", SECRET_A="SECRET_M", SECRET_B="SECRET_N")
    for name in ("OWN", "SHARED", "SECRET_STOCK"):
        tiny.stock(name, [*CLOSES[:-1], None], benchmark="S")
    for name, account in (("DEAD", "LOST"), ("SECRET_DEAD", "SECRET_B")):
        tiny.stock(name, [])
        tiny.hold(name, 1, account=account)
    for name, account in (("OWN", "MINE"), ("SHARED", "MINE"), ("SHARED", "SECRET_A")):
        tiny.hold(name, 10 / 3, account=account)
    tiny.hold("SECRET_STOCK", 1, account="SECRET_A")
    tiny.hold("SECRET_STOCK", 1, account="SECRET_UNLISTED")
    tiny.model = tiny.model.replace("lookback = 10", "lookback = 3")
    return tiny


def members_page(visit, output):
    """Whose files hold nothing of the others."""
    path = Path(tasks.report(output, member="../M"))
    assert path.parent.parent == Path(output) / "members"
    for file in filter(Path.is_file, path.parent.rglob("*")):
        text = pd.read_parquet(file).to_csv() if file.suffix == ".parquet" else file.read_text()
        assert "SECRET" not in text
    return Page(visit(path))


def stale(shown):
    return {r["Subject"]: r for r in shown.rows("Warnings") if r["Check"] == "stale_close"}


def test_a_member_sees_its_own_checks_with_its_own_margin(visit, two_members):
    run = two_members.run(partial=True)
    assert stale(Page(visit(tasks.report(run))))["SHARED"]["Accounts"] == "2"
    shown = members_page(visit, run)
    margin = f"{run.table('margins').set_index('account')['initial_margin']['MINE']:.2f}"
    assert {name: (r["Accounts"], r["Initial Margin"]) for name, r in stale(shown).items()} == {
        "OWN": ("1", margin),
        "SHARED": ("1", margin),
    }
    assert shown.column("Not margined", "Subject") == {"LOST": "DEAD"}
    folder = Path(run) / "members" / "%2E%2E%2FM"
    assert pd.read_csv(folder / "margins.csv")["account"].tolist() == ["LOST", "MINE"]
    assert "holds other files" in problems(tasks.report, run, member="SECRET_M", out=folder)
    unmargined = Page(visit(tasks.report(run, member="SECRET_N", against=run)))
    assert unmargined.headlines[0].startswith("Called in EUR Not margined")
    assert "no account belongs to 'Z'" in problems(tasks.report, run, member="Z")


def test_the_pages_of_a_sweep_a_backtest_a_comparison_and_mars(visit, two_members):
    tiny = two_members
    folder, job = tiny.write(), {"client": tiny.client, "partial": True}
    (folder / "spec.toml").write_text("[rolling]\nlength = 3\nstep = 2")
    names = ("OWN", "SHARED", "SECRET_STOCK")
    intervals = pd.DataFrame({"underlying": names, "margin_interval_pct": 10})
    intervals.to_csv(classes := folder / "intervals.csv", index=False)
    sweep = tasks.sweep(folder, date=TODAY, spec=folder / "spec.toml", out=tiny.out(), **job)
    backtest = tasks.backtest(folder, start=DAYS[7], end=DAYS[8], out=tiny.out(), **job)
    comparison = tasks.compare(folder, date=TODAY, classes=classes, out=tiny.out(), **job)
    for output, sums, chart, count in (
        (sweep, {"Accounts", "Variants"}, "#detail svg circle.line", 7),
        (backtest, {"Breaches"}, "#detail svg circle.marks", 1),
        (comparison, {"Accounts", "Both methods"}, "#overview svg rect", 6),
    ):
        page = visit(tasks.report(output))
        assert page.locator(chart).count() == count
        whole, own = Page(page), members_page(visit, output)
        assert whole.added >= sums
        assert "Not margined" in Path(tasks.report(output, member="SECRET_N")).read_text()
        assert set(whole.column("Not margined", "Subject")) == {"LOST", "SECRET_B"}
        assert set(own.column("Not margined", "Subject")) == {"LOST"}
        if output is not backtest:  # which ends before the closes go stale
            assert [stale(shown)["SHARED"]["Accounts"] for shown in (whole, own)] == ["2", "1"]
    assert "--against compares two runs" in problems(tasks.report, sweep, against=sweep)

    mars = tasks.mars(f"{comparison.location}/mars_input", out=tiny.out(), client=tiny.client)
    shown = Page(visit(tasks.report(mars)))
    assert shown.added == {"Totals", "Accounts", "Largest product groups"}
    assert shown.column("Accounts", "Total margin")["MINE"] == "66.67"


def test_outputs_of_the_first_format_have_their_pages(visit, tiny, tmp_path, monkeypatch):
    with zipfile.ZipFile(Path(__file__).parents[1] / "fixtures/format-1.zip") as archive:
        archive.extractall(tmp_path / "old")
    old = tmp_path / "old/run"
    assert Page(visit(tasks.report(old, against=old))).added >= RUN_SUMS

    # Its sweeps and backtests had no sections and no checks.
    members(tiny, A="M")
    tiny.hold("S", 10)
    folder, job = tiny.write(), {"client": tiny.client}
    (folder / "spec.toml").write_text("[[shock]]\nname = 'fall'\nprices_pct = -30")
    outputs = [
        tasks.sweep(folder, date=TODAY, spec=folder / "spec.toml", out=tiny.out(), **job),
        tasks.backtest(folder, start=YESTERDAY, end=YESTERDAY, out=tiny.out(), **job),
    ]
    table = Output.table
    monkeypatch.setattr(
        Output, "table", lambda *own: table(*own).drop(columns="section", errors="ignore")
    )
    for output in outputs:
        listed = output.manifest["outputs"]
        files = {
            name: listed[name] for name in listed if not name.startswith(("checks", "flagged"))
        }
        output.manifest.update(outputs=files, warnings=["SECRET is odd"])
        assert "SECRET is odd" in visit(tasks.report(output)).inner_text("#overview")
        assert "SECRET" not in visit(tasks.report(output, member="M")).inner_text("main")


def test_a_run_with_no_equity_section_has_a_page(editable, client, tmp_path):
    for name in ("positions", "instruments", "option_quotes"):
        (editable / f"{name}.csv").unlink()
    run = tasks.run(editable, date=DATE, out=tmp_path / "run", client=client)
    assert "fixed income" in Path(tasks.report(run)).read_text()
    assert tasks.explain(run, account="A0001")["margins"]["section"].tolist() == ["fixed_income"]
