import shutil
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright

OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
]


@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    with sync_playwright() as driver:
        own = driver.chromium.launch(executable_path=chromium, args=OFFLINE)
        yield own
        own.close()


@pytest.fixture
def visit(browser):
    """Opens a page, and fails the test if it errs, opens a dialogue or asks for any other file."""
    mishaps, wanted = [], set()
    with browser.new_context(offline=True) as context:
        page = context.new_page()
        for event in ("pageerror", "dialog", "console"):
            page.on(event, lambda mishap: mishaps.append(mishap))
        page.on("request", lambda request: request.url in wanted or mishaps.append(request.url))

        def open_page(path):
            wanted.add(Path(path).as_uri())
            page.goto(Path(path).as_uri())
            return page

        yield open_page
    assert mishaps == []
