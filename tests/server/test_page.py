"""One real server, started by the deployment files' command, with TLS, on loopback."""

import io
import json
import re
import shutil
import ssl
import sys
from types import SimpleNamespace

import httpx
import pandas as pd
import pytest
import yaml
from playwright.sync_api import expect

import tasks
from cluster.certificates import make_certificates
from tests.markets import CLOSES, DAYS, TODAY, Tiny
from tests.processes import Processes, free_port, running, wait_until
from tests.server.members import bond_trade, trade, untidy_house
from tests.support import ROOT

MARKUP, FORMULA = "<img src=x onerror=alert(1)>", '=HYPERLINK("x")/<b>#?'
COMPOSE = yaml.safe_load((ROOT / "deploy/compose.yaml").read_text())["services"]["simulator"]
expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def server(client, tmp_path_factory):
    root, port = tmp_path_factory.mktemp("server"), free_port()
    tiny = Tiny(root, client)
    untidy_house(tiny)
    tiny.stock(MARKUP, CLOSES)
    ending = {"expiry": "2024-06-24", "settlement": "cash", "multiplier": 10, "group": "S"}
    tiny.instrument("ENDING", "future", CLOSES, underlying="YOUNG", **ending)
    tiny.add("accounts", account=FORMULA, member="ODD")
    tiny.hold(MARKUP, 1, account=FORMULA)
    run = tasks.run(tiny.write(), date=TODAY, out=root / "data/runs/first", client=client)
    tls, file = root / "secrets/tls", root / "secrets/tokens/tokens"
    make_certificates(tls, 1)
    shutil.copy(tls / "scheduler.pem", tls / "tls.crt")
    shutil.copy(tls / "scheduler.key", tls / "tls.key")
    tokens = {member: tasks.token(member=member, tokens=file) for member in ("M", "ODD")}

    def local(word):
        word = word.replace("0.0.0.0", "127.0.0.1").replace("8443", str(port))
        return f"{root}{word}" if word.startswith("/") else word

    processes = Processes(root)
    try:
        process = processes.start(*map(local, COMPOSE["command"]))
        wait_until(lambda: "is at" in process.log.read_text() or not running([process]))
        yield SimpleNamespace(address=f"https://127.0.0.1:{port}", **locals())
        process.terminate()
        status, said = process.finish()
        assert status == 0
        assert not any(token in said for token in tokens.values())
        assert "Traceback" not in said
    finally:
        processes.close()


@pytest.fixture
def visit(browser, server):
    """Signs in. The test fails if the page errs, or asks for anything from elsewhere."""
    mishaps, contexts = [], []

    def sign_in(token, width=1280):
        size = {"viewport": {"width": width, "height": 800}, "has_touch": width < 600}
        contexts.append(browser.new_context(ignore_https_errors=True, **size))
        page = contexts[-1].new_page()
        for event in ("pageerror", "dialog"):
            page.on(event, lambda mishap: mishaps.append(mishap))
        page.on(
            "console",
            lambda said: re.search("status of 4|username", said.text) or mishaps.append(said.text),
        )
        own = re.compile(rf"{server.address}/(?!.*rc_)")
        page.on("request", lambda request: own.match(request.url) or mishaps.append(request.url))
        assert "default-src 'none'" in page.goto(server.address).headers["content-security-policy"]
        expect(page.get_by_label("Token")).to_be_focused()
        page.keyboard.insert_text(token)
        page.keyboard.press("Enter")
        return page

    yield sign_in
    for context in contexts:
        context.close()
    assert mishaps == []


def downloaded(page):
    with page.expect_download() as download:
        page.get_by_role("button", name="Download CSV").click()
    return pd.read_csv(io.BytesIO(download.value.path().read_bytes()))


def test_from_signing_in_to_the_cost_of_a_trade_by_keyboard_alone(visit, server):
    page = visit(server.tokens["M"])
    expect(page.locator(".verdict")).to_contain_text("Initial Margin is")
    assert page.locator("#account option").all_inner_texts()[:-1] == ["A (EUR)", "EMPTY (EUR)"]
    page.keyboard.type("future s")
    expect(page.get_by_role("listbox").get_by_role("option")).to_have_count(2)
    for key in ("ArrowDown", "ArrowUp", "Enter", "3", "Enter"):
        page.keyboard.press(key)
    expected = tasks.whatif(server.run, trades=pd.DataFrame([trade("F", 3)])).set_index("section")
    cost = expected["initial_margin_change"].sum()
    expect(page.locator(".verdict")).to_have_text(f"Initial Margin rises by {cost:,.2f} EUR")
    expect(page.get_by_role("img", name="Profit and loss by scenario")).to_be_visible()

    made_up = page.get_by_role("region", name="Parts of the Initial Margin").locator("tbody th")
    assert made_up.all_inner_texts() == ["Ordinary", "Initial Margin", "Stressed"]

    page.get_by_label("Scenarios").select_option("stressed")
    worst = page.get_by_role("region", name="Worst days").locator("tbody tr").first
    assert worst.inner_text().split() == [DAYS[8], "200", "800", "F", "traded", "600", "S", "200"]
    figures = expected.columns[3:]
    saved = downloaded(page).set_index("section")[figures]
    pd.testing.assert_frame_equal(saved, expected[figures], atol=0.005, rtol=0)

    page.get_by_label("Quantity").fill("")
    expect(page.locator("#answer")).to_have_class("stale")
    page.keyboard.press("Enter")
    expect(page.locator("#problems")).to_contain_text("Trade 1, quantity: is empty")
    expect(page.locator(".verdict")).to_have_count(0)
    page.get_by_role("button", name="Sign out").click()
    assert "EMPTY" not in page.content()


def test_a_bond_a_file_and_an_estimate_on_a_phone(visit, server):
    page = visit(server.tokens["M"], width=360)
    page.get_by_role("combobox", name="Instrument").fill("othe")
    page.get_by_role("listbox").get_by_role("option").tap()
    page.get_by_label("Nominal").fill("1000000")
    page.get_by_role("button", name="Calculate").tap()
    expected = tasks.whatif(server.run, bond_trades=pd.DataFrame([bond_trade("OTHER")]))
    expect(page.locator(".verdict")).to_contain_text(
        f"{expected['initial_margin_change'].sum():,.2f}"
    )
    expect(page.locator(".verdict")).to_be_in_viewport()
    assert page.evaluate("document.documentElement.scrollWidth") == 360

    def give(content):
        file = {"name": "trades.csv", "mimeType": "text/csv", "buffer": content.encode()}
        page.locator("#file").set_input_files(file)

    page.get_by_label("Account").first.select_option("")
    give("instrument;long;short;trade_price\nCHARGED;10;0;100\nNOPE;1;0;1\n")
    expect(page.locator("#problems")).to_contain_text("Row 3, instrument: unknown instrument")
    give("instrument;long;short;trade_price\nCHARGED;10;0;100\nFLAT;1;0;100\n")
    expect(page.locator(".verdict")).to_have_text("Initial Margin is 300.00 EUR")
    expect(page.locator("details.warning")).to_contain_text("FLAT")


def test_a_hedge_that_ends_saves_nothing_and_the_page_says_why(visit, server):
    page = visit(server.tokens["M"])
    expect(page.locator(".verdict")).to_contain_text("Initial Margin is")
    content = b"instrument,long,short,trade_price\nENDING,0,1,100\n"
    file = {"name": "trades.csv", "mimeType": "text/csv", "buffer": content}
    page.locator("#file").set_input_files(file)
    expect(page.get_by_text("The roll-off is what that adds")).to_be_visible()
    parts = page.get_by_role("region", name="Parts of the Initial Margin").locator("tbody tr")
    rows = {text.split("\t")[0]: text.split()[-3:] for text in parts.all_inner_texts()}
    before, after, _ = rows["Initial Margin"]
    assert (after, rows["Roll-off"][1]) == (before, before)


def test_markup_and_formulas_stay_text_and_a_revoked_token_signs_out(visit, server):
    page = visit("wrong")
    expect(page.get_by_text("That token is not valid")).to_be_visible()
    page.get_by_label("Token").fill(server.tokens["ODD"])
    page.keyboard.press("Enter")
    expect(page.get_by_role("region", name="Contributions")).to_contain_text(MARKUP)
    page.keyboard.type("<img")
    expect(page.get_by_role("listbox")).to_contain_text(MARKUP)
    page.keyboard.press("Escape")
    paste = """text => {
        const clipboardData = new DataTransfer();
        clipboardData.setData("text/plain", text);
        document.dispatchEvent(new ClipboardEvent("paste", {clipboardData}));
    }"""
    page.evaluate(paste, f"instrument\tlong\tshort\ttrade_price\n{MARKUP}\t0\t1\t100")
    expect(page.locator(".verdict")).to_contain_text("falls by")
    assert downloaded(page)["account"].tolist() == [f"'{FORMULA}"]
    assert page.locator("main img").count() == 0
    tasks.token(member="ODD", tokens=server.file, revoke=True)
    page.get_by_role("button", name="Calculate").click()
    expect(page.get_by_text("Your token is no longer valid")).to_be_visible()


def test_the_probes_pass_and_a_new_run_fails_no_request(server, client):
    deployment, service = yaml.safe_load_all(
        (ROOT / "deploy/kubernetes/simulator.yaml").read_text()
    )
    [container] = deployment["spec"]["template"]["spec"]["containers"]
    assert container["command"] == COMPOSE["command"]
    [port] = container["ports"]
    assert (port["containerPort"], port["name"]) == (
        8443,
        service["spec"]["ports"][0]["targetPort"],
    )
    probe = {"path": "/healthz", "port": port["name"], "scheme": "HTTPS"}
    assert [container[f"{n}Probe"]["httpGet"] for n in ("startup", "readiness", "liveness")] == [
        probe
    ] * 3
    check = map(server.local, COMPOSE["healthcheck"]["test"][2:])
    assert server.processes.start(sys.executable, *check).finish() == (0, "")

    trust = ssl.create_default_context(cafile=server.tls / "ca.pem")
    trust.check_hostname = False
    token = server.tokens["M"]
    options = {"headers": {"Authorization": f"Bearer {token}"}, "params": {"token": token}}
    with httpx.Client(base_url=server.address, verify=trust, trust_env=False, timeout=60) as http:

        def accounts():
            response = http.post(
                "/api/v1/whatif", json={"trades": [trade(account="EMPTY")]}, **options
            )
            return response.raise_for_status().json()["before"]

        assert accounts() == []
        server.tiny.hold("S", 1, account="EMPTY")
        tasks.run(
            server.tiny.write(), date=TODAY, out=server.root / "data/runs/next", client=client
        )
        assert wait_until(accounts)[0]["account"] == "EMPTY"
        with pytest.raises(httpx.TransportError):
            http.get(server.address.replace("https", "http"))
    lines = [line for line in server.process.log.read_text().splitlines() if "is at" not in line]
    assert any("runs/next" in json.loads(line)["message"] for line in lines)
