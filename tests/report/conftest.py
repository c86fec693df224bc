from pathlib import Path

import pytest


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
