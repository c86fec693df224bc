"""Whichever storage call fails, and however, what was published stays whole.

Every call goes wrong in every way, on disk and on objects in memory. With RISKCUBE_THOROUGH set
(`make test-thorough`) it does so on the S3 server too, and the random histories are many more.
"""

import functools
import itertools
import os
import shutil
import stat
from contextlib import nullcontext, suppress
from importlib import metadata
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

import tasks
from riskcube.findings import Findings, InputError
from riskcube.inputs.folder import read_reference
from riskcube.inputs.reading import Reader
from riskcube.store.folder import Folder, is_draft
from riskcube.store.history import open_version
from riskcube.store.publishing import Published
from riskcube.store.segments import forget_segments
from tasks.graph.history import read_quarters
from tests.markets import problems
from tests.store.helpers import (
    WAYS,
    Fault,
    Objects,
    edition,
    failing_disk,
    failing_s3,
    ignore_sockets,
    publish,
    s3_calls,
    tables,
)
from tests.support import THOROUGH

pytestmark = ignore_sockets
DAYS = ("2024-03-28", "2024-04-02", "2024-04-03")  # of two quarters


class Medium:
    """Somewhere to keep stores and outputs."""

    def __init__(self, root, inputs, objects=None):
        self.root, self.inputs, self.objects = Folder.at(root), inputs, objects
        self._numbers = itertools.count()

    def place(self, like=None):
        """A new folder: empty, or a copy of another."""
        new = self.root / f"place-{next(self._numbers)}"
        if like and self.root.is_local:
            shutil.copytree(like.path, new.path)
        elif like:
            for name in like.names():
                new.write(name, like.read(name))
        return new

    def discard(self, place):
        if self.objects is not None:  # or listings would grow slow
            prefix = place.location.split("/", 3)[3] + "/"
            for key in [key for key in self.objects if key.startswith(prefix)]:
                del self.objects[key]

    def succeeds(self, fault, action, *arguments):
        """Anything but success or a `StorageError` fails the test: the input is always good."""
        failing = failing_disk if self.root.is_local else failing_s3
        with suppress(tasks.StorageError), failing(self.root.location, fault):
            action(*arguments)
            return True
        assert fault.struck
        return False

    def ingest(self, place, day, close):
        """A close of None withdraws that day's."""
        row = f"date,instrument,close\n{day},S,{close or ''}\n"
        folder = self.inputs / f"{day}-{close}"
        options = {"remove": True} if close is None else {}
        if not folder.exists():
            tables(folder, prices=row)
        return tasks.ingest(folder, store=f"{place}/store", **options)


@pytest.fixture
def medium(request, tmp_path, monkeypatch):
    def parsed_once(reader, *arguments):
        if reader.folder not in parsed:
            with read_quarters(reader, *arguments) as quarters:
                parsed[reader.folder] = quarters, reader.checksums
        reader.checksums |= parsed[reader.folder][1]
        return nullcontext(parsed[reader.folder][0])

    parsed = {}
    # What has no bearing on storage is done once, or it would take most of the time.
    reference = read_reference(Reader(tmp_path, None, Findings()))
    monkeypatch.setattr("tasks.jobs.ingest.read_instruments", lambda *_: reference)
    monkeypatch.setattr("tasks.jobs.ingest.read_quarters", parsed_once)
    monkeypatch.setattr("riskcube.store.folder._flush", os.stat)
    in_order = nullcontext(SimpleNamespace(map=map))  # so that call number n is always the same one
    monkeypatch.setattr("riskcube.store.folder.ThreadPoolExecutor", lambda threads: in_order)
    monkeypatch.setattr(metadata, "version", functools.cache(metadata.version))
    kind, inputs = request.param, tmp_path / "inputs"
    if kind == "mount point":
        monkeypatch.setattr(os.path, "ismount", lambda path: path.endswith("/run"))
    objects = Objects() if kind == "objects" else None
    root = request.getfixturevalue("bucket") if kind in ("objects", "s3") else tmp_path / "data"
    with s3_calls(objects.answer) if kind == "objects" else nullcontext():
        yield Medium(root, inputs, objects)


def versions(place):
    """Each version's closes by day, read afresh through their checksums."""
    forget_segments()
    found = []
    for number in range(1, open_version(f"{place}/store")[1]["version"] + 1):
        panel = open_version(f"{place}/store", number)[0].panel("close")
        found.append(dict(zip(panel.dates.astype(str), np.ravel(panel.values), strict=True)))
    return found


def published(place):
    """Which edition the output is, once all of its files have been read."""
    out = Folder.at(f"{place}/run")
    if out.is_local and not out.path.exists():  # between two renames: the next job puts it back
        assert "pass --overwrite" in problems(publish, out.location, 0, overwrite=False)
    output = Published.open(out.location)
    number = output.manifest["edition"]
    assert {name: output.files.read(name) for name in output.files.checksums} == edition(number)
    if out.is_local:
        assert stat.S_IMODE(out.path.stat().st_mode) == 0o700
    return number


def first_edition(place):
    if place.is_local:
        (place / "run").path.mkdir(0o700, parents=True)
    publish(f"{place}/run", 1)


def every_fault():
    """Each call goes wrong in each way."""
    for at in itertools.count():
        for way in WAYS:
            yield (fault := Fault(at, way))
            if not fault.struck:
                assert at > 20
                return


def every_medium(*more):
    return pytest.mark.parametrize("medium", ["disk", "objects", *more], indirect=True)


@every_medium("mount point", *["s3"] * THOROUGH)
def test_an_output_is_the_old_or_the_new_whichever_call_fails(medium):
    before = medium.place()
    first_edition(before)
    for fault in every_fault():
        place = medium.place(before)
        done = medium.succeeds(fault, publish, f"{place}/run", 2)
        assert published(place) in ((2,) if done else (1, 2)), fault
        publish(f"{place}/run", 3)
        assert published(place) == 3
        assert place.names() == sorted(f"run/{n}" for n in (*edition(3), "manifest.json")), fault
        medium.discard(place)


@every_medium(*["s3"] * THOROUGH)
def test_every_version_stays_whole_whichever_call_of_an_ingest_fails(medium):
    before, first = medium.place(), {DAYS[0]: 100}
    medium.ingest(before, DAYS[0], 100)
    for at in itertools.count(step=3):  # leave a crashed attempt, for the next one to delete
        crashed = medium.place(before)
        medium.succeeds(Fault(at, "times out"), medium.ingest, crashed, DAYS[1], 666)
        if any("_v2-" in name for name in crashed.names()):
            break
    for fault in every_fault():
        place = medium.place(crashed)
        done = medium.succeeds(fault, medium.ingest, place, DAYS[1], 101)
        both = [first, first | {DAYS[1]: 101}]
        if not done:
            assert versions(place) in (both[:1], both), fault
            assert medium.ingest(place, DAYS[1], 101)["version"] == 2
        assert versions(place) == both, fault
        assert len([n for n in (place / "store/segments").children() if ".zarr" in n]) == 2, fault
        medium.discard(place)


def latest(place):
    forget_segments()
    panel = open_version(f"{place}/store")[0].panel("close")
    return dict(zip(panel.dates.astype(str), np.ravel(panel.values), strict=True))


def some_faults():
    """Each call goes wrong in one way, or with RISKCUBE_THOROUGH in each."""
    for fault in every_fault():
        if THOROUGH or fault.how == WAYS[fault.at % len(WAYS)]:
            yield fault
        else:
            fault.struck = "passed over"


@every_medium(*["s3"] * THOROUGH)
def test_a_repair_deletes_nothing_whichever_call_fails(medium):
    before = medium.place()
    for day in DAYS:
        medium.ingest(before, day, 100)
    before.write(f"store/{open_version(f'{before}/store')[0].segments[-1].name}/index.json", b"")
    files = {name: before.read(name) for name in before.names()}
    for fault in some_faults():
        place = medium.place(before)
        medium.succeeds(fault, tasks.repair, f"{place}/store")
        result = tasks.repair(f"{place}/store")
        assert (result["version"], result["lost"]) == (4, {"prices": [DAYS[2]]}), fault
        assert {name: place.read(name) for name in files} == files, fault
        assert latest(place) == dict.fromkeys(DAYS[:2], 100), fault
        medium.discard(place)


@every_medium(*["s3"] * THOROUGH)
def test_all_that_is_kept_stays_whole_whichever_call_of_a_pruning_fails(medium):
    before, closes = medium.place(), {}
    for day in (*DAYS[1:], "2024-04-04", "2024-04-05"):
        closes[day], version = 100, medium.ingest(before, day, 100)["version"]
    for day in DAYS[1:]:
        publish(f"{before}/runs/{day}", 1, record={"date": day, "store": {"version": version}})
    tasks.prune((after := medium.place(before)).location, keep_days=0, yes=True)
    gone = {
        name.removeprefix("store/").split("/")[1][:24]
        for name in set(before.names()) - set(after.names())
    }
    assert gone == {DAYS[1], f"{DAYS[2]}_{DAYS[2]}_v2"}

    def prune(place):
        return tasks.prune(place.location, keep_days=0, yes=True)

    def untagged(place):
        return [name for name in place.names() if "segments/v5-" not in name and not is_draft(name)]

    for fault in some_faults():
        place = medium.place(before)
        medium.succeeds(fault, prune, place)
        assert latest(place) == closes, fault
        assert tasks.verify(f"{place}/store")
        assert tasks.verify(f"{place}/runs/{DAYS[2]}")
        try:
            tasks.verify(f"{place}/runs/{DAYS[1]}")
        except InputError as error:
            assert "pruned" in str(error) or "has no manifest" in str(error), fault  # noqa: PT017
        assert "left" not in set(prune(place)["outcome"]), fault
        assert untagged(place) == untagged(after), fault
        medium.discard(place)


@pytest.mark.parametrize("medium", ["disk", "s3"], indirect=True)
def test_nothing_published_is_lost_in_a_history_of_faults(medium):
    reach = 150 if medium.root.is_local else 60  # a little over the calls that an ingest makes
    faults = st.builds(Fault, st.sampled_from(range(reach, -1, -1)), st.sampled_from(WAYS))

    class NightAfterNight(RuleBasedStateMachine):
        def __init__(self):
            super().__init__()
            self.place, self.store = (place := medium.place()), place / "store"
            medium.ingest(place, DAYS[0], 100)
            first_edition(place)
            self.versions, self.tried = [{DAYS[0]: 100}], []
            self.edition, self.editions = 1, itertools.count(2)

        def change(self, fault, day, close):
            self.tried.append({day: close})
            done = medium.succeeds(fault, medium.ingest, self.place, day, close)
            now = versions(self.place)
            assert now[: len(self.versions)] == self.versions
            for old, new in itertools.pairwise(now[len(self.versions) - 1 :]):
                possible = [{d: c for d, c in (old | one).items() if c} for one in self.tried]
                assert new in possible
            if done:
                assert now[-1].get(day) == close
                self.tried.clear()
            self.versions = now

        @rule(fault=faults, day=st.sampled_from(DAYS), close=st.integers(101, 103))
        def ingest(self, fault, day, close):
            self.change(fault, day, close)

        @precondition(lambda self: self.versions[-1] and not self.tried)
        @rule(fault=faults)
        def withdraw(self, fault):
            self.change(fault, max(self.versions[-1]), None)

        @rule(fault=faults)
        def overwrite(self, fault):
            number = next(self.editions)
            fault.at //= 2
            done = medium.succeeds(fault, publish, f"{self.place}/run", number)
            before, self.edition = self.edition, published(self.place)
            assert self.edition in ((number,) if done else (before, number))

        @rule()
        def keep_a_note_in_the_output(self):
            out = self.place / "run"
            out.write("notes.txt", b"mine")
            assert "notes.txt" in problems(publish, out.location, 0)
            assert (out.read("notes.txt"), published(self.place)) == (b"mine", self.edition)
            out.remove(["notes.txt"])

        @precondition(lambda self: not self.tried)
        @rule()
        def lose_the_newest_version_and_restore_it(self):
            name = f"versions/{len(self.versions):08d}.json"
            content = self.store.read(name)
            self.store.remove([name])
            files = self.store.names()
            missing = f"version {len(self.versions)} of {self.store} is missing"
            assert missing in problems(tasks.verify, self.store.location)
            with pytest.raises(InputError, match="is missing"):
                medium.ingest(self.place, DAYS[2], 104)
            assert self.store.names() == files
            self.store.write(name, content)

        @invariant()
        def the_latest_version_is_listed(self):
            assert open_version(self.store.location)[1]["version"] == len(self.versions)

        def teardown(self):
            assert tasks.verify(self.store.location)

    examples = (50 if medium.root.is_local else 2) * (15 if THOROUGH else 1)
    run_state_machine_as_test(
        NightAfterNight, settings=settings(max_examples=examples, stateful_step_count=6)
    )
