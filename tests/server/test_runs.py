"""Runs that are withdrawn, replaced or out of reach, and what the server says of them."""

import errno
import logging
import os
import shutil
from collections import Counter
from datetime import UTC, datetime, timedelta
from pathlib import Path
from types import SimpleNamespace

import pytest

import tasks
from riskcube.store import manifests
from riskcube.store.folder import Folder, digest
from tasks.server import candidates, runs
from tests.markets import DAYS, TODAY, YESTERDAY, Tiny
from tests.server.members import Site
from tests.store.helpers import Objects, ignore_sockets, s3_calls, s3_error

MANIFEST = "manifest.json"
OK, BEHIND, NO_RUN = (200, "ok"), (200, "behind"), (503, "no_run")


@pytest.fixture(scope="module")
def made(client, tmp_path_factory):
    tiny = Tiny(tmp_path_factory.mktemp("made"), client)
    tiny.model = tiny.model.replace(TODAY, DAYS[12])
    tiny.hold("S", 10)
    return {date: Path(tiny.run(date)) for date in (YESTERDAY, TODAY)}


@pytest.fixture
def folder(made, tmp_path):
    for date, run in made.items():
        shutil.copytree(run, tmp_path / "runs" / date)
    return tmp_path / "runs"


@pytest.fixture
def no_waiting(monkeypatch):
    for module, name in ((runs, "GONE"), (runs, "RETRY"), (candidates, "RETRY")):
        monkeypatch.setattr(module, f"{name}_SECONDS", 0)


@pytest.fixture
def logged(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("riskcube"), "handlers", [caplog.handler])
    monkeypatch.setattr(logging.getLogger("riskcube"), "propagate", False)
    return lambda: [r.getMessage() for r in caplog.records if r.levelname == "ERROR"]


def state(site, looks=2):
    """The date that members are given, and the health."""
    for _ in range(looks):
        site.runs.refresh()
    health = site.ask(None, "/healthz")
    [status] = health.json().values()
    return site.ask(None, "accounts").json().get("date"), (health.status_code, status)


def fail(patch, call, path, number=errno.EIO):
    sound = getattr(os, call)

    def failing(asked, *arguments, **keywords):
        if str(asked) == str(path):
            raise OSError(number, os.strerror(number))
        return sound(asked, *arguments, **keywords)

    patch.setattr(os, call, failing)


def rewrite(source, target, **changes):
    manifest = tasks.open_output(source).manifest | changes
    Folder.at(target).write(MANIFEST, manifests.encode("run", manifest, manifest["format_version"]))


def test_withdrawn_runs_are_followed_back_to_none_and_forward_again(folder, made, no_waiting):
    site = Site(folder)
    history = Path(site.runs.current.market.history.folder.location)
    (folder / TODAY / MANIFEST).unlink()
    assert state(site) == (YESTERDAY, OK)
    site.runs.release()
    assert not history.exists()

    (folder / YESTERDAY).rename(folder.parent / "away")
    assert state(site) == (None, NO_RUN)
    for path, methods in site.answer(None, "/openapi.json")["paths"].items():
        if path != "/healthz":
            response = site.ask(None, path, **({"json": {}} if "post" in methods else {}))
            assert (response.status_code, "has withdrawn its run" in response.text) == (503, True)
    shutil.copy(made[TODAY] / MANIFEST, folder / TODAY)
    assert state(site) == (TODAY, OK)


@pytest.mark.parametrize("served", ["links", "links/current"])
@pytest.mark.parametrize("damaged", [False, True])
def test_a_link_is_followed_to_an_older_run(folder, no_waiting, served, damaged):
    (link := folder.parent / "links/current").parent.mkdir()
    link.symlink_to(folder / TODAY)
    site = Site(folder.parent / served)
    if damaged:
        (folder / YESTERDAY / "margins.parquet").unlink()
    link.unlink()
    link.symlink_to(folder / YESTERDAY)
    assert state(site) == ((None, NO_RUN) if damaged else (YESTERDAY, OK))


@pytest.mark.parametrize("served", ["", TODAY])
def test_a_swap_a_fault_and_a_new_name_are_no_withdrawal(folder, served, monkeypatch):
    site, run, aside = Site(folder / served), folder / TODAY, folder / ".aside"
    first = site.runs.current
    run.rename(aside)
    assert state(site, 3) == (TODAY, OK)

    monkeypatch.setattr(runs, "GONE_SECONDS", 0)
    with monkeypatch.context() as patch:
        fail(patch, "listdir", folder / served)
        with pytest.raises(tasks.StorageError):
            site.runs.refresh()
        assert state(site, 0) == (TODAY, BEHIND)
    assert state(site, 1) == (TODAY, OK)
    aside.rename(run if served else folder / "renamed")
    assert state(site) == (TODAY, OK)
    assert site.runs.current is first


def test_a_manifest_that_could_not_be_read_is_tried_again(folder, no_waiting, logged, monkeypatch):
    read = Folder.read

    def failing(self, name):
        if self.path.name == TODAY:
            raise tasks.StorageError("a passing fault")
        return read(self, name)

    with monkeypatch.context() as patch:
        patch.setattr(Folder, "read", failing)
        site = Site(folder)
        assert state(site) == (YESTERDAY, BEHIND)
    assert state(site) == (TODAY, OK)
    assert ["a passing fault" in line for line in logged()] == [True]


def test_a_closed_folder_is_logged_once_and_not_withdrawn(folder, no_waiting, logged, monkeypatch):
    (folder / "lost+found").mkdir()
    fail(monkeypatch, "stat", folder / "lost+found" / MANIFEST, errno.EACCES)
    site = Site(folder)
    with monkeypatch.context() as patch:
        fail(patch, "stat", folder / TODAY / MANIFEST, errno.EACCES)
        assert state(site, 3) == (TODAY, BEHIND)
        assert site.answer(None, "status")["unreadable"]
    assert state(site) == (TODAY, OK)
    [line] = logged()
    assert f"cannot look in {folder / TODAY}: Permission denied" in line


def test_storage_that_hangs_shows_in_the_health(folder, monkeypatch):
    site, meanwhile = Site(folder), []
    monkeypatch.setattr(candidates.Candidates, "look", lambda *_: meanwhile.append(state(site, 0)))
    site.runs.refresh()
    monkeypatch.setattr(runs, "HUNG_SECONDS", 0)
    site.runs.refresh()
    assert meanwhile == [(TODAY, OK), (TODAY, BEHIND)]


@pytest.mark.parametrize("place", [YESTERDAY, TODAY])
def test_the_status_gives_the_age_and_a_refusal(folder, made, no_waiting, place):
    created = (datetime.now(UTC) - timedelta(hours=2)).isoformat(timespec="seconds")
    rewrite(made[YESTERDAY], folder / YESTERDAY, created=created)
    shutil.rmtree(folder / TODAY)
    site = Site(folder)
    age = pytest.approx(7200, abs=120)
    expected = {"date": YESTERDAY, "created": created, "age_seconds": age, "unreadable": False}
    assert site.answer(None, "status") == expected | {"newer_refused": False}
    rewrite(made[TODAY], folder / place)  # without its files
    assert state(site) == (YESTERDAY, BEHIND)
    assert site.answer(None, "status") == expected | {"newer_refused": True}


@pytest.fixture
def s3(bucket):
    """Its requests are counted, and refused during an outage."""
    objects, own = Objects(), SimpleNamespace(runs=f"{bucket}/runs", calls=[], outage=False)

    async def answer(send, operation, given):
        own.calls.append(operation)
        if own.outage:
            raise s3_error(403, "AccessDenied")
        reply = await objects.answer(send, operation, given)
        return reply | {"ETag": digest(objects.get(given.get("Key"), b""))}

    with s3_calls(answer):
        yield own


def upload(run, location):
    for name in (source := Folder.at(run)).names():
        Folder.at(location).write(name, source.read(name))


@ignore_sockets
def test_an_idle_look_at_s3_costs_the_same_however_many_runs(s3, made, no_waiting):
    def idle(numbers):
        for number in numbers:
            rewrite(made[YESTERDAY], f"{s3.runs}/old-{number}", date=DAYS[0], outputs={})
            Folder.at(f"{s3.runs}/unfinished-{number}").write(".riskcube/lock", b"")
        site.runs.refresh()
        s3.calls.clear()
        site.runs.refresh()
        return Counter(s3.calls)

    upload(made[YESTERDAY], f"{s3.runs}/served")
    site = Site(s3.runs)
    # A missing manifest takes one of each. The top has none, nor have four folders; five have one.
    assert idle(range(4)) == idle(range(4, 20)) == {"HeadObject": 10, "ListObjectsV2": 1 + 5}
    s3.outage = True
    with pytest.raises(tasks.StorageError):
        site.runs.refresh()
    assert state(site, 0) == (YESTERDAY, BEHIND)
    s3.outage = False

    for name, looks in (("new", 1), ("old-5", 5), ("unfinished-9", 6), ("served", 1)):
        assert state(site) == (YESTERDAY, OK)
        upload(made[TODAY], f"{s3.runs}/{name}")
        assert state(site, looks) == (TODAY, OK)
        Folder.at(f"{s3.runs}/{name}").remove([MANIFEST])
