"""Bad requests, too many, too large; and new runs."""

import asyncio
import gzip
import logging
import shutil
import threading
from pathlib import Path

import pytest

import tasks
from tasks.server import limits, runs
from tasks.server.limits import Allowances, RefusalError
from tasks.server.simulator import Simulator
from tests.markets import DAYS, TODAY, YESTERDAY
from tests.server.members import Site, csv, trade

AS_JSON = {"Content-Type": "application/json"}


@pytest.fixture(scope="module")
def good(site):
    stock = site.answer("M01", "instruments?q=stock")["instruments"][0]
    return trade(stock["instrument"], account="A0001", trade_price=stock["close"])


@pytest.mark.parametrize(
    ("change", "column", "advice"),
    [
        ({"instrument": "<b>{x}"}, "instrument", "'<b>{x}'; look its id up"),
        ({"long": -1}, "long", "0 or more"),
        ({"long": "many"}, "long", "many"),
        ({"long": True}, "long", "True"),
        ({"long": [1]}, "long", "give a number or a text"),
        ({"short": None}, "short", "write 0"),
        ({"trade_price": None}, "trade_price", "is empty"),
        ({"trade_date": "2031-01-01"}, "trade_date", "leave it empty"),
        ({"status": "exercised"}, "status", "is not an option"),
        ({"account": None}, "account", "name the account"),
    ],
)
def test_a_bad_trade_is_refused_with_its_row_and_column(site, good, change, column, advice):
    response = site.ask("M01", "whatif", json={"trades": [good, good | change]})
    [problem] = response.json()["problems"]
    assert (response.status_code, problem["row"], problem["column"]) == (422, 2, column)
    assert advice in problem["message"]


def test_nonsense_is_refused_and_never_fails(site, good):
    bodies = [b"", b"[]", b"{}", b"\xff", b"[" * 10**5, b'{"trades": 1}', b'{"trades": [1]}']
    bodies += [b'{"trades": [{}]}', b'{"trades": [{"long": NaN}]}', b'{"trades": [{"\\ud800": 1}]}']
    bodies += [b'{"trades": [{"instrument": "\\ud800", "long": 1e999, "short": 0}]}']
    requests = [{"content": body, "headers": AS_JSON} for body in bodies]
    requests += [csv(body) for body in (b"", b"\0\1", b"a,b\n1,2\n", b"instrument,long,short\n")]
    requests += [{"json": {"trades": [good], "bondtrades": []}}]
    requests += [{"json": {"trades": [good | {"long": size}]}} for size in (1e307, 10**400)]
    for options in requests:
        for route in ("whatif", "estimate?detail=true"):
            assert site.ask("M01", route, **options).status_code == 422, options
    for route in ("estimate?currency=XXX", "whatif?dates=x", "whatif?encoding=cp1"):
        assert site.ask("M01", route, json={"trades": [good]}).status_code == 422
    assert "limit" in site.ask("M01", "instruments?limit=0").json()["detail"]
    assert site.answer("M01", f"instruments?offset={10**30}")["instruments"] == []
    assert site.ask("M01", "whatif", content=b"{}").status_code == 415
    assert site.ask("M01", "whatif", **csv(gzip.compress(b"x"))).status_code == 415


def test_past_the_limits_of_size(site):
    sent = []

    async def endless():
        while True:
            sent.append(2**20)
            yield bytes(2**20)

    declared = AS_JSON | {"Content-Length": str(limits.BODY_BYTES + 1)}
    assert site.ask("M01", "whatif", content=endless(), headers=declared).status_code == 413
    assert sent == []
    assert site.ask("M01", "whatif", content=endless(), headers=AS_JSON).status_code == 413
    assert sum(sent) == limits.BODY_BYTES + 2**20
    for options in (
        csv("instrument\n" + "x\n" * (limits.ROWS + 1)),
        {"json": {"trades": [{}] * limits.ROWS, "bond_trades": [{}]}},
        {"json": {"trades": [{str(n): 1} for n in range(limits.COLUMNS + 1)]}},
    ):
        assert site.ask("M01", "estimate", **options).status_code == 413


def test_each_member_has_a_rate_of_its_own(site, tmp_path):
    slow = Site(site.runs, tmp_path / "tokens", rate=0.01)
    answers = [slow.ask(member, "run") for member in ("M", "M", "RIVAL")]
    assert [answer.status_code for answer in answers] == [200, 429, 200]
    assert 50 < int(answers[1].headers["Retry-After"]) <= 100


def test_an_allowance_fills_again_up_to_its_burst():
    now = [0.0]
    allowances = Allowances(10, lambda: now[0])

    def admitted(at):
        now[0], count = at, 0
        try:
            while True:
                with allowances.admit("M"):
                    count += 1
        except RefusalError:
            return count

    assert [admitted(0), admitted(0.5), admitted(1000)] == [30, 5, 30]


def test_a_member_that_floods_with_large_requests_holds_up_nobody(site, good, monkeypatch):
    flooded, released, estimate = (
        Site(site.runs, site.file, []),
        threading.Event(),
        Simulator.estimate,
    )
    flooded.tokens = site.tokens

    def stuck(simulator, question):
        assert simulator.member == "M01" or released.wait(60)
        return estimate(simulator, question) if simulator.member == "M01" else {}

    async def play():
        large = {"json": {"trades": [good] * 60}}
        flood = [
            asyncio.create_task(flooded.send("M02", "estimate", **large))
            for _ in range(limits.AT_ONCE + 1)
        ]
        first, _ = await asyncio.wait(flood, return_when=asyncio.FIRST_COMPLETED)
        others = [
            await flooded.send("M01", "estimate", **o)
            for o in (large, {"json": {"trades": [good]}})
        ]
        waiting = sum(not task.done() for task in flood)
        released.set()
        await asyncio.gather(*flood)
        return first.pop().result().status_code, [o.status_code for o in others], waiting

    monkeypatch.setattr(Simulator, "estimate", stuck)
    assert asyncio.run(play()) == (429, [200, 200], limits.AT_ONCE)


def test_the_newest_sound_run_takes_over(tiny, tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("riskcube"), "handlers", [caplog.handler])
    tiny.model = tiny.model.replace(TODAY, DAYS[12])
    tiny.hold("S", 10)
    folder, new = tmp_path / "runs", tiny.run()
    shutil.copytree(tiny.run(YESTERDAY), folder / "z-older")
    tasks.export(new, out=folder / "no-run")
    site = Site(folder)

    def served():
        site.runs.refresh()
        site.runs.release()
        return site.answer(None, "whatif", json={"trades": [trade()]})["date"]

    first = Path(site.runs.current.market.history.folder.location)
    shutil.copytree(new, folder / "new")
    chunk = next((folder / "new/cubes.zarr/scenario_price").glob("c.*"))
    sound = chunk.read_bytes()
    chunk.write_bytes(sound[:-1])
    assert [served(), served()] == [YESTERDAY] * 2
    [said] = {record.getMessage() for record in caplog.records if record.levelname == "ERROR"}
    assert f"{chunk} does not match its checksum" in said
    assert f"The run of {YESTERDAY} is still served" in said
    assert Site(folder).answer(None, "run")["date"] == YESTERDAY

    chunk.write_bytes(sound)
    monkeypatch.setattr(runs, "RETRY_SECONDS", 0)
    assert served() == TODAY
    assert not first.exists()


def test_a_run_that_is_replaced_in_place_fails_no_request(tiny):
    tiny.hold("S", 10)
    run = tiny.run()
    site = Site(run)

    def stressed():
        answer = site.answer(None, "whatif?detail=true", json={"trades": [trade()]})
        return answer["portfolios"][0]["after"]["stressed"]

    tiny.hold("S", 30)
    tasks.run(tiny.write(), date=TODAY, out=run.location, overwrite=True, client=tiny.client)
    assert stressed() == pytest.approx(400)
    assert [site.runs.refresh(), site.runs.refresh()] == [True, False]
    assert stressed() == pytest.approx(1000)
