"""The simulator over HTTP, on loopback: beside Python, under load, and over time."""

import json
import re
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from http.client import HTTPConnection
from itertools import cycle, islice
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import psutil

import tasks
from tests.benchmarks.harness import WORK, Result, finished_run, seconds
from tests.support import COMMAND

MEMBERS = 20
ROUNDS_UNDER_LOAD = 20
REQUESTS = 10_000
CHANGES = 3


class Member:
    """One connection, and one-trade what-ifs on an account of middling size."""

    def __init__(self, port, token, trades):
        self.connection, self.trades = HTTPConnection("127.0.0.1", port, timeout=120), trades
        self.headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}

    def ask(self, route, body=None):
        self.connection.request("POST" if body else "GET", f"/api/v1/{route}", body, self.headers)
        response = self.connection.getresponse()
        content = response.read()
        assert response.status == 200, content
        return content

    def what_if(self, trade):
        return self.ask("whatif", json.dumps({"trades": [trade]}))

    def times(self, count):
        return [seconds(self.what_if, trade) for trade in islice(cycle(self.trades), count)]


class Server:
    def __init__(self, process, log, runs):
        self.process, self.log, self.runs = process, log, runs

    def wait_for(self, pattern, meanwhile=lambda: time.sleep(0.05)):
        deadline = time.monotonic() + 600
        while not (found := re.search(pattern, self.log.read_text())):
            assert self.process.poll() is None, self.log.read_text()
            assert time.monotonic() < deadline, self.log.read_text()
            meanwhile()
        return found

    def publish(self, run, name):
        """The same run under a later name, which makes it the newer."""
        (self.runs / name).symlink_to(run)

    @property
    def megabytes(self):
        return self.process.memory_info().rss / 1e6


@contextmanager
def started(run, scratch):
    log, runs = scratch / "log", scratch / "runs"
    runs.mkdir()
    (runs / "run-0").symlink_to(run)
    words = [COMMAND, "serve", runs, "--tokens", scratch / "tokens", "--port", "0", "--rate", "1e5"]
    with log.open("w") as stream:
        process = psutil.Popen(words, stdout=stream, stderr=subprocess.STDOUT)
    try:
        yield Server(process, log, runs)
    finally:
        process.terminate()
        process.wait(60)


def measure(run=None):
    output = tasks.open_output(run or finished_run())
    positions = output.table("positions").query("section == 'equity' and status == 'open'")
    accounts = output.table("margins").drop_duplicates("account").set_index("account")
    accounts = accounts.assign(size=positions["account"].value_counts()).dropna(subset="size")
    accounts = accounts.iloc[(accounts["size"] - accounts["size"].median()).abs().argsort()]
    owners = list(islice(cycle(accounts["member"].drop_duplicates().items()), MEMBERS))
    with TemporaryDirectory(dir=WORK) as folder:
        scratch = Path(folder)
        tokens = {
            member: tasks.token(member=member, tokens=scratch / "tokens") for _, member in owners
        }
        began = time.perf_counter()
        with started(Path(output.location), scratch) as server:
            port = int(server.wait_for(r"is at \S+:(\d+)\n")[1])
            note = f"{server.megabytes:,.0f} MB resident"
            yield Result("Starting the simulator", [time.perf_counter() - began], "s", note=note)
            ids = positions["instrument"].sample(10_000, replace=True, random_state=1).tolist()
            members = [
                Member(port, tokens[member], [one_trade(account, name) for name in ids[:25]])
                for account, member in owners
            ]
            yield beside_python(output, members[0])
            yield under_load(members, ids)
            yield from memory(server, members[0], output)
            for member in members:
                member.connection.close()


def one_trade(account, instrument):
    return {"account": account, "instrument": instrument, "long": 50, "short": 0, "trade_price": 10}


def beside_python(output, member):
    def in_python(trade):
        return tasks.whatif(output, trades=pd.DataFrame([trade]))

    for trade in member.trades:
        served = [row["initial_margin"] for row in json.loads(member.what_if(trade))["margins"]]
        assert np.allclose(served, in_python(trade)["initial_margin_after"], rtol=0, atol=0.005)
    http, python = np.transpose(
        [
            [seconds(ask, trade) for ask in (member.what_if, in_python)]
            for trade in member.trades * 2
        ]
    )
    return Result(
        "A what-if over HTTP, against twice the same in Python plus 10 ms",
        http / (2 * python + 0.01),
        at_most=1,
        note=f"{np.median(http) * 1e3:.0f} ms against {np.median(python) * 1e3:.0f} ms",
    )


def under_load(members, ids):
    """Everyone asks again as soon as answered. Any status but 200 ends the benchmark."""
    heavy, *others = members
    lone = np.median([member.times(3) for member in others])
    body = json.dumps({"trades": [one_trade(heavy.trades[0]["account"], name) for name in ids]})
    done, large = threading.Event(), []

    def flood():
        while not done.is_set():
            large.append(seconds(heavy.ask, "whatif", body))

    with ThreadPoolExecutor(len(members)) as threads:
        flooding = threads.submit(flood)
        try:
            times = list(threads.map(lambda member: member.times(ROUNDS_UNDER_LOAD), others))
        finally:
            done.set()
        flooding.result()
    slow = np.percentile(times, 95)
    return Result(
        f"95th percentile of {len(others)} members beside one with {len(ids):,} positions,"
        " against a lone request",
        [slow / lone],
        at_most=30,
        note=f"{slow * 1e3:.0f} ms against {lone * 1e3:.0f} ms; the large take"
        f" {np.median(large):.1f} s; none failed",
    )


def memory(server, member, output):
    """Of every ten requests one is a what-if, three are searches and six ask for the run."""

    def requests(count):
        for trade in islice(cycle(member.trades), count // 10):
            member.what_if(trade)
            for route in ["run"] * 6 + [f"instruments?limit=8&q={trade['instrument'][:9]}"] * 3:
                member.ask(route)

    def now_and_then():
        member.what_if(member.trades[0])
        time.sleep(0.5)

    requests(REQUESTS // 20)
    first = server.megabytes
    requests(REQUESTS)
    last = server.megabytes
    note = f"{first:,.0f} MB, then {last:,.0f} MB"
    yield Result(f"Memory after {REQUESTS:,} requests", [last / first], at_most=1.1, note=note)

    sizes = []
    for number in range(1, CHANGES + 1):
        server.publish(output.location, f"run-{number}")
        server.wait_for(f"serving .*run-{number}", now_and_then)
        time.sleep(3)  # the earlier run is released within a poll or two
        sizes.append(server.megabytes)
    note = f"{last:,.0f} MB, then {', '.join(f'{size:,.0f}' for size in sizes)}; no request failed"
    yield Result(
        f"Memory after {CHANGES} changes of run", [sizes[-1] / last], at_most=1.2, note=note
    )
