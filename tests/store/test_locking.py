"""A writer that is overtaken, or frozen, never spoils what another has published."""

import asyncio
import itertools
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest

import tasks
from riskcube.store import locks
from riskcube.store.folder import Folder
from riskcube.store.publishing import Published, destination
from tasks.jobs import report as report_job
from tests.markets import TODAY, problems
from tests.store.helpers import Objects, edition, ignore_sockets, publish, s3_calls, s3_error

pytestmark = ignore_sockets


class Frozen:
    """The publisher in the bucket "frozen" stops once its call number `at` has taken effect.

    Both buckets are the same objects, so that the calls of the two publishers can be told apart.
    """

    def __init__(self, objects, at):
        self.objects, self.at, self.calls = objects, at, itertools.count()
        self.stopped, self.woken = threading.Event(), threading.Event()

    async def answer(self, send, operation, given):
        frozen = given["Bucket"] == "frozen"
        if frozen and self.stopped.is_set():
            await self.wake()
        try:
            return await self.objects.answer(send, operation, given)
        except KeyError:
            raise s3_error(404, "NoSuchKey") from None
        finally:
            if frozen and next(self.calls) == self.at:
                self.stopped.set()
                await self.wake()

    async def wake(self):
        while not self.woken.is_set():
            await asyncio.sleep(0.001)


@pytest.mark.parametrize("second", [3, 2], ids=["another job", "the same job again"])
def test_a_publisher_frozen_at_any_call_leaves_its_successor_whole(bucket, monkeypatch, second):
    clock = SimpleNamespace(ahead=0, monotonic=time.monotonic, sleep=time.sleep)
    clock.time = lambda: time.time() + clock.ahead
    monkeypatch.setattr(locks, "time", clock)
    for at in itertools.count():
        first = Frozen(Objects(), at)
        with s3_calls(first.answer), ThreadPoolExecutor(1) as thread:
            publish("s3://awake/run", 1)
            job = thread.submit(publish, "s3://frozen/run", 2)
            while not (first.stopped.wait(0.001) or job.done()):
                pass
            try:
                clock.ahead += 2 * locks.LEASE_SECONDS
                publish("s3://awake/run", second)
            finally:
                first.woken.set()
            had_no_lease = not any("/lock/" in key for key in first.objects) and at < 3
            with suppress(tasks.StorageError):
                job.result()
            output = Published.open("s3://awake/run")
            number = output.manifest["edition"]
            assert number == second or had_no_lease, at
            assert {name: output.files.read(name) for name in edition(number)} == edition(number)
            names = Folder.at("s3://awake/run").names(but=[".riskcube"])
            assert names == sorted([*edition(number), "manifest.json"]), at
        if not first.stopped.is_set():
            assert at > 30
            return


@pytest.fixture
def held(tiny):
    tiny.add("accounts", account="A", member="M")
    tiny.hold("S", 10)
    return tiny


@pytest.mark.parametrize("medium", ["disk", "s3"])
@pytest.mark.parametrize("step", ["run_page", "render"], ids=["as it reads", "before it writes"])
def test_a_report_that_crosses_a_new_run_does_not_land_in_it(
    held, bucket, monkeypatch, medium, step
):
    out = f"{bucket}/run" if medium == "s3" else held.root / "run"
    job = {"date": TODAY, "out": out, "client": held.client, "overwrite": True}
    tasks.run(held.write(), **job)
    original = getattr(report_job, step)

    def overtaken(*arguments):
        held.hold("S", 90)
        held.stock("T", [50.0 + day for day in range(16)])
        held.hold("T", 1)
        tasks.run(held.write(), **job)
        return original(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(report_job, step, overtaken)
        with pytest.raises(tasks.StorageError, match="was replaced while it was being read"):
            tasks.report(out, member="M")
    assert (Folder.at(out) / "members").names() == []
    tasks.report(out, member="M")
    new = tasks.open_output(out).table("margins")
    own = (Folder.at(out) / "members/M").read("margins.csv").decode()
    assert f"{new['total_margin'].item():.2f}" in own


def test_a_report_is_refused_while_a_job_holds_the_folder_unless_it_goes_elsewhere(held):
    run = held.run()
    with destination(run, overwrite=True):
        assert "another riskcube process is writing" in problems(tasks.report, run, member="M")
        elsewhere = Path(tasks.report(run, member="M", out=held.root / "elsewhere"))
    assert len(pd.read_csv(elsewhere.with_name("margins.csv"))) == 1
    assert not (Path(run) / "members").exists()


@pytest.mark.parametrize("medium", ["disk", "s3"])
def test_those_who_hold_a_lock_briefly_take_turns(bucket, tmp_path, medium):
    """So that members' reports can be made side by side."""
    folder, inside = Folder.at(f"{bucket}/run" if medium == "s3" else tmp_path / "run"), []

    def take_turn(number):
        with locks.exclusive(folder, folder, brief=True):
            inside.append(number)
            time.sleep(0.01)
            inside.append(number)

    count = 3 if medium == "s3" else 24
    with ThreadPoolExecutor(8) as threads:
        list(threads.map(take_turn, range(count)))
    assert inside[::2] == inside[1::2]
    assert sorted(inside[::2]) == list(range(count))
    assert folder.names() == []


@pytest.mark.parametrize(
    "slip",
    ["s3:/bucket/store", "s3:bucket", "s3//bucket/store", "gs:/bucket", Path("s3://b/store")],
)
def test_a_url_with_a_slip_in_it_is_not_taken_for_a_folder(held, slip, monkeypatch):
    folder = held.write()
    (held.root / "here").mkdir()
    monkeypatch.chdir(held.root / "here")
    assert "is no URL" in problems(tasks.ingest, folder, store=slip)
    assert "is no URL" in problems(tasks.run, folder, date=TODAY, out=slip, client=held.client)
    assert "takes a local file" in problems(tasks.token, member="M", tokens=slip)
    assert list(Path().iterdir()) == []
    assert tasks.ingest(folder, store=f"./{slip}")["version"] == 1
