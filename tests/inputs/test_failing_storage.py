"""An input that cannot be read just now is a fault to retry; a missing or corrupt one is not."""

import errno
import gzip
import io
import itertools
import os
import pickle
import threading
import zipfile
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
import pytest

import tasks
from riskcube import InputError
from riskcube.findings import Findings
from riskcube.inputs.reading import Reader
from riskcube.inputs.tables import POSITIONS
from riskcube.store.folder import Folder
from tasks.graph import reading
from tests.inputs.files import write
from tests.markets import TODAY, YESTERDAY
from tests.support import riskcube

CSV = "account,instrument,long,short,trade_price\n" + "A,S,1,0,2.5\n" * 20


def zipped(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("positions.csv", CSV)


FILES = {
    "positions.csv": CSV,
    "positions.csv.gz": gzip.compress(CSV.encode()),
    "positions.zip": zipped,
    "positions.parquet": pd.read_csv(io.StringIO(CSV)).to_parquet,
    "positions/a.csv": CSV,
}


@contextmanager
def meddling(path, meddle):
    """Call `meddle` before each look at `path`, or at what it holds, and before each read."""

    class Stream(io.FileIO):
        def read(self, size=-1):
            meddle("read")
            return super().read(size)

        def readinto(self, buffer):
            meddle("read")
            return super().readinto(buffer)

    def patch(name):
        def call(own, *arguments, **keywords):
            if own.is_relative_to(path):
                meddle(name)
                if name == "open":
                    return Stream(own)
            return real(own, *arguments, **keywords)

        real = getattr(Path, name)
        patches.setattr(Path, name, call)

    with pytest.MonkeyPatch.context() as patches:
        for name in ("stat", "open", "iterdir"):
            patch(name)
        yield


def failing_read(path, code=errno.EIO):
    def fail(call):
        if call == "read":
            raise OSError(code, os.strerror(code))

    return meddling(path, fail)


@contextmanager
def fault(match):
    """An error that gives the exit status 1, and that callers can catch as bad input too."""
    with pytest.raises(InputError, match=match) as caught:
        yield
    assert isinstance(caught.value, tasks.StorageError)
    assert pickle.loads(pickle.dumps(caught.value)).problems == caught.value.problems


@pytest.fixture(params=["whole", "in pieces"])
def read(request, tmp_path, monkeypatch):
    """Reads the positions of `tmp_path / "input"`, and returns how many there are."""
    if request.param == "in pieces":
        monkeypatch.setattr(reading, "PIECE_BYTES", 60)

    def read():
        reader, work = Reader(tmp_path / "input", None, Findings()), Folder.at(tmp_path / "work")
        rows = reading.read_in_pieces(reader, POSITIONS, work, None, lambda frame, *_: len(frame))
        reader.findings.raise_problems()
        return sum(rows)

    return read


@pytest.mark.parametrize("name", FILES)
def test_whichever_call_fails_it_is_a_fault(read, tmp_path, name):
    def fail(call):
        if next(calls) == doomed:
            raise OSError(errno.ESTALE, "Stale file handle")

    folder, calls, doomed = (
        write(tmp_path / "input", None, {name: FILES[name]}),
        itertools.count(),
        -1,
    )
    with meddling(folder, fail):
        assert read() == 20
        total = next(calls)
        assert total > 5
        for doomed in range(total):  # noqa: B007
            calls = itertools.count()
            with fault(r"cannot be read just now \(Stale file handle\)"):
                read()


@pytest.mark.parametrize("code", [errno.EIO, errno.ETIMEDOUT, errno.EACCES, errno.EMFILE])
def test_so_are_timeouts_permissions_and_the_like(read, tmp_path, code):
    folder = write(tmp_path / "input", POSITIONS, CSV)
    with failing_read(folder, code), fault(f"positions.csv: .*{os.strerror(code)}"):
        read()


@pytest.mark.parametrize("change", ["grows", "goes"])
def test_a_file_that_changes_meanwhile_is_a_fault(read, tmp_path, change):
    def meddle(call):
        if call == "read" and next(reads) < 20 and os.path.exists(path):
            with open(path, "a") as stream:
                stream.write("A,S,1,0,2.5\n")
            if change == "goes":
                os.unlink(path)

    path, reads = write(tmp_path / "input", POSITIONS, CSV) / "positions.csv", itertools.count()
    with meddling(path, meddle), fault("positions.csv: changed while it was being read"):
        read()


@pytest.mark.parametrize("read", ["in pieces"], indirect=True)
def test_so_is_one_that_changes_after_it_is_cut_and_before_it_is_hashed(
    read, tmp_path, monkeypatch
):
    def cut_and_change(*arguments):
        pieces = cut(*arguments)
        path.write_text(CSV + "A,S,1,0,2.5\n")
        changed.set()
        return pieces

    path, changed = write(tmp_path / "input", POSITIONS, CSV) / "positions.csv", threading.Event()
    cut, take_checksum = reading.cutting.cut, Reader.take_checksum
    monkeypatch.setattr(reading.cutting, "cut", cut_and_change)
    monkeypatch.setattr(
        Reader, "take_checksum", lambda *given: changed.wait(60) and take_checksum(*given)
    )
    with fault("positions.csv: changed while it was being read"):
        read()


def test_so_is_a_tables_folder_that_loses_a_file(tmp_path):
    write(tmp_path, None, {"positions/a.csv": CSV, "positions/b.csv": CSV})
    reader = Reader(tmp_path, None, Findings())
    reader.take_checksums(POSITIONS)
    (tmp_path / "positions/b.csv").unlink()
    with fault("positions: changed while it was being read"):
        reader.read(POSITIONS)


def test_and_a_model_that_is_being_written(tiny):
    tiny.hold("S", 1)
    model = tiny.write() / "model.toml"
    with meddling(model, lambda call: call == "read" and os.truncate(model, 0)), fault("changed"):
        tasks.check(model.parent, date=TODAY)


@pytest.mark.parametrize("name", ["positions.csv.gz", "positions.zip", "positions.parquet", "link"])
def test_a_corrupt_or_missing_file_is_bad_input(read, tmp_path, name):
    folder = tmp_path / "input"
    if name == "link":
        folder.mkdir()
        (folder / "positions.csv").symlink_to("nowhere")
    else:
        path = write(folder, None, {name: FILES[name]}) / name
        path.write_bytes(path.read_bytes()[:-30] + b"\xff" * 30)
    with pytest.raises(InputError, match="positions") as caught:
        read()
    assert not isinstance(caught.value, tasks.StorageError)


JOBS = {
    "run": ("input/positions.csv", lambda file, o: tasks.run(file.parent, partial=True, **o)),
    "history": ("input/prices.csv", lambda file, o: tasks.run(file.parent, partial=True, **o)),
    "model": ("input/model.toml", lambda file, o: tasks.run(file.parent, **o)),
    "sweep": ("spec.toml", lambda file, o: tasks.sweep("input", spec=file, **o)),
    "stress": ("spec.toml", lambda file, o: tasks.stress("input", spec=file, **o)),
    "classes": ("classes.csv", lambda file, o: tasks.compare("input", classes=file, **o)),
    "positions": (
        "dated.csv",
        lambda file, o: tasks.backtest(
            "input", start=YESTERDAY, end=o.pop("date"), positions=file, partial=True, **o
        ),
    ),
    "trades": (
        "trades.csv",
        lambda file, o: tasks.whatif(
            tasks.run("input", **o | {"out": "run"}), trades=file, out=o["out"]
        ),
    ),
    "ingest": ("input/prices.csv", lambda file, o: tasks.ingest(file.parent, store="store")),
    "tokens": ("tokens", lambda file, o: tasks.token(member="M", tokens=file, revoke=True)),
}


@pytest.mark.parametrize("job", JOBS)
def test_every_job_fails_so_on_each_of_its_files_and_publishes_nothing(tiny, monkeypatch, job):
    tiny.hold("S", 1)
    monkeypatch.chdir(tiny.write().parent)
    name, call = JOBS[job]
    (file := tiny.root / name).touch()
    with failing_read(file), fault("Input/output error"):
        call(file, {"date": TODAY, "out": "out", "client": tiny.client})
    assert not [*tiny.root.glob("out/*"), *tiny.root.glob("store/versions/*")]


@pytest.mark.skipif(not os.path.exists("/proc/self/mem"), reason="needs a file that gives EIO")
def test_the_exit_status_is_1_and_2_once_the_file_is_missing(tiny):
    tiny.hold("S", 1)
    positions = tiny.write() / "positions.csv"
    positions.unlink()
    positions.symlink_to("/proc/self/mem")
    words = ("check", positions.parent, "--date", TODAY, "--partial")
    done = riskcube(*words)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert f"{positions}: cannot be read just now (Input/output error)" in done.stderr
    positions.unlink()
    assert riskcube(*words).returncode == 2
