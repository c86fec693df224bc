"""The page, in headless Chromium where there is one."""

import shutil
from pathlib import Path

import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

import tasks
from riskcube.demo.sizes import DATE
from tests.markets import CLOSES, DAYS, TODAY, problems

OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
]


@pytest.fixture
def visit():
    """Opens a page, and fails the test if it errs, opens a dialogue or asks for any other file."""
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    mishaps = []
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=chromium, args=OFFLINE)

        def open_page(path):
            page, address = browser.new_context(offline=True).new_page(), Path(path).as_uri()
            for event in ("pageerror", "dialog", "console"):
                page.on(event, lambda mishap: mishaps.append(mishap))
            page.on(
                "request", lambda request: request.url == address or mishaps.append(request.url)
            )
            page.goto(address)
            return page

        yield open_page
        browser.close()
    assert mishaps == []


def test_a_runs_page_sorts_searches_and_explains(visit, simulated_run, tmp_path):
    page = visit(tasks.report(simulated_run, out=tmp_path))
    assert page.locator("#overview h3").all_inner_texts()[:3] == [
        "Totals by currency and section",
        "Largest accounts",
        "Data warnings",
    ]
    equity = simulated_run.table("margins").query("section == 'equity'").set_index("account")
    page.locator("#accounts th", has_text="Initial Margin").click()
    assert (
        equity["initial_margin"].idxmax() in page.locator("#accounts tbody tr").first.inner_text()
    )
    page.fill("#search", "a0004")
    page.locator("#accounts tbody tr").click()
    assert page.inner_text("#chosen") == "Account A0004, in USD"
    detail = page.inner_text("#detail")
    assert all(
        text in detail
        for text in (
            f"{equity.loc['A0004', 'initial_margin']:,.2f}",
            "Worst dates",
            "Largest contributors",
        )
    )
    assert page.locator("#detail svg rect.marks").count() >= 2


def test_2000_accounts_with_hostile_names_stay_text_and_are_drawn_a_page_at_a_time(visit, tiny):
    hostile = "</script><script>alert(1)</script><img src=x onerror=alert(2)>$title"
    tiny.hold("S", 5000, account=hostile)
    for number in range(1, 2000):
        tiny.hold("S", number, account=f"A{number}")
    page = visit(tasks.report(tiny.run()))
    assert page.inner_text("#chosen") == f"Account {hostile}, in EUR"
    assert "1 to 12 of 2,000" in page.inner_text("#accounts .pager")
    assert page.locator("*").count() < 1000


def test_the_pages_of_a_sweep_a_backtest_a_comparison_and_mars(visit, tiny):
    tiny.hold("S", 10)
    tiny.add("accounts", account="A", member="M")
    tiny.model = tiny.model.replace("lookback = 10", "lookback = 3")
    folder, job = tiny.write(), {"client": tiny.client}
    (folder / "spec.toml").write_text("[rolling]\nlength = 3\nstep = 2")
    (folder / "intervals.csv").write_text("underlying,margin_interval_pct\nS,10")
    sweep = tasks.sweep(folder, date=TODAY, spec=folder / "spec.toml", out=tiny.out(), **job)
    backtest = tasks.backtest(folder, start=DAYS[6], end=TODAY, out=tiny.out(), **job)
    comparison = tasks.compare(
        folder, date=TODAY, classes=folder / "intervals.csv", out=tiny.out(), **job
    )
    for member in (None, "M"):
        assert (
            visit(tasks.report(sweep, member=member)).locator("#detail svg circle.line").count()
            == 7
        )
        assert (
            visit(tasks.report(backtest, member=member)).locator("#detail svg circle.marks").count()
            == 1
        )
        assert (
            visit(tasks.report(comparison, member=member)).locator("#overview svg rect").count()
            == 2
        )
    mars = tasks.mars(f"{comparison.location}/mars_input", out=tiny.out(), **job)
    assert "100.00" in visit(tasks.report(mars)).inner_text("#detail")


def test_a_members_files_hold_nothing_of_the_others(tiny):
    tiny.stock("SECRET-STOCK", [*CLOSES[-6:-1], None], benchmark="S")
    tiny.add("accounts", account="MINE", member="../M")
    tiny.add("accounts", account="SECRET-ACCOUNT", member="SECRET-MEMBER")
    tiny.hold("S", 1, account="MINE")
    for account in ("SECRET-ACCOUNT", "SECRET-UNLISTED"):
        tiny.hold("SECRET-STOCK", 1, account=account)
    run = tiny.run()
    folder = Path(tasks.report(run, member="../M")).parent
    assert folder.parent == Path(run) / "members"
    assert pd.read_csv(folder / "margins.csv")["account"].tolist() == ["MINE"]
    for path in folder.iterdir():
        text = pd.read_parquet(path).to_csv() if path.suffix == ".parquet" else path.read_text()
        assert "SECRET" not in text
    assert "holds other files" in problems(tasks.report, run, member="SECRET-MEMBER", out=folder)
    assert "no account belongs to 'Z'" in problems(tasks.report, run, member="Z")


def test_a_run_with_no_equity_section_has_a_page(editable, client, tmp_path):
    for name in ("positions", "instruments", "option_quotes"):
        (editable / f"{name}.csv").unlink()
    run = tasks.run(editable, date=DATE, out=tmp_path / "run", client=client)
    assert "fixed_income" in Path(tasks.report(run)).read_text()
    assert tasks.explain(run, account="A0001")["margins"]["section"].tolist() == ["fixed_income"]
