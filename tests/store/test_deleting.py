"""Nothing is removed or replaced without proof that it is ours and that nothing needs it."""

import errno
import os
import re
import shutil
import stat
import struct
import subprocess
import zipfile
from pathlib import Path

import pytest

import tasks
from riskcube.store.publishing import Published
from tests.markets import TODAY, YESTERDAY, problems
from tests.store.helpers import edition, publish, snapshot, tables
from tests.support import ROOT


@pytest.fixture
def out(tmp_path):
    publish(tmp_path / "run", 1)
    return tmp_path / "run"


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.mark.parametrize(
    "name", ["notes.txt", "cubes/mine", ".hidden", "report.html", "members/M/margins.csv"]
)
def test_a_users_file_in_an_output_is_refused_by_name(out, name):
    (out / name).parent.mkdir(parents=True, exist_ok=True)
    (out / name).write_text("mine")
    before = snapshot(out)
    assert name in problems(publish, out, 2)
    assert snapshot(out) == before


def test_so_is_a_link_and_another_output(out, tmp_path):
    (out / "link").symlink_to(tmp_path)
    publish(out / "what-if", 5)
    assert "link, what-if/cubes/chunk" in problems(publish, out, 2)


@pytest.mark.parametrize(
    "text", ['{"a": 1}\n{"a": 2}\n', "", '{"format": "riskcube", "outputs": {"data.parquet": ""}}']
)
def test_another_programs_manifest_proves_nothing(tmp_path, text):
    folder = tables(tmp_path / "theirs")
    (folder / "manifest.json").write_text(text)
    (folder / "data.parquet").write_text("theirs")
    assert "data.parquet, manifest.json" in problems(publish, folder, 1)
    assert (folder / "data.parquet").read_text() == "theirs"


def test_a_file_that_arrives_during_the_job_is_kept_and_so_is_the_work(out, tmp_path):
    assert "late" in problems(publish, out, 2, meanwhile=lambda _: (out / "late").touch())
    assert (out / "late").exists()
    assert list(tmp_path.glob(".run.riskcube/stages/*/out/only-2.csv"))


def test_the_previous_output_outlives_a_folder_made_in_its_place(out, tmp_path):
    """As a script's `mkdir -p` does, after a crash between the two renames."""
    out.rename(tables(tmp_path / ".run.riskcube") / "previous")
    out.mkdir()
    assert "pass --overwrite" in problems(publish, out, 2, overwrite=False)
    assert Published.open(out).manifest["edition"] == 1


def test_reports_are_ours_until_someone_changes_them(tiny):
    def again():
        return tasks.run(tiny.write(), date=TODAY, out=run, overwrite=True, client=tiny.client)

    tiny.add("accounts", account="A", member="M")
    tiny.hold("S", 1)
    run = Path(tiny.run())
    for options in ({}, {}, {"member": "M"}, {"member": "M", "out": run / "to/send"}):
        page = Path(tasks.report(run, **options))
    content = page.read_bytes()
    page.write_bytes(content + b"<p>Checked</p>")
    assert "to/send/report.html" in problems(again)
    assert "report.html" in problems(tasks.report, run, member="M", out=page.parent)
    page.write_bytes(content)
    outputs = again().manifest["outputs"]
    assert set(snapshot(run)) == {run / name for name in (*outputs, "manifest.json")}


def test_the_first_releases_reports_are_ours(tmp_path):
    with zipfile.ZipFile(ROOT / "tests/fixtures/format-1-reports.zip") as archive:
        archive.extractall(tmp_path)
    run = tmp_path / "run"
    (run / "members/M/letter.csv").touch()
    assert "since: members/M/letter.csv;" in problems(publish, run, 1)
    (run / "members/M/letter.csv").unlink()
    tasks.report(run)
    publish(run, 1)
    assert set(snapshot(run)) == {run / name for name in (*edition(1), "manifest.json")}


def test_the_demo_replaces_only_what_it_simulated(tmp_path, client, monkeypatch):
    def simulate(folder, size, seed):
        tables(folder, positions=f"seed {seed}", **{f"only{seed}": ""})

    def demo(seed):
        tasks.demo(tmp_path, seed=seed, overwrite=True, client=client)

    monkeypatch.setattr("tasks.jobs.demo.write_input", simulate)
    monkeypatch.setattr("tasks.jobs.demo.run", lambda *_, out, **__: publish(out, 1))
    monkeypatch.setattr("tasks.jobs.demo.report", lambda output: None)
    demo(1)
    (tmp_path / "input").chmod(0o700)
    for name in ("input/mine.csv", "run/mine.csv", "input/positions.csv"):
        (tmp_path / name).write_text("real")
        before = snapshot(tmp_path)
        assert Path(name).name in problems(demo, 2)
        assert snapshot(tmp_path) == before
        (tmp_path / name).unlink()
    demo(2)
    assert sorted(path.name for path in tmp_path.glob("input/*.csv")) == [
        "only2.csv",
        "positions.csv",
    ]
    assert mode(tmp_path / "input") == 0o700


def test_permissions_are_kept_and_cover_the_unfinished_work(out):
    wanted = {".": 0o700, "cubes": 0o750, "margins.parquet": 0o600, "manifest.json": 0o640}
    for name, bits in wanted.items():
        (out / name).chmod(bits)
    staged = []
    publish(out, 2, meanwhile=lambda stage: staged.append(mode(stage.root.path)))
    assert {name: mode(out / name) for name in wanted} == wanted
    assert staged == [0o700]


def test_the_owner_the_group_and_an_access_list_are_kept(out):
    entries = [(1, 7, -1), (2, 5, 4321), (4, 0, -1), (16, 5, -1), (32, 0, -1)]  # user 4321 may read
    acl = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)
    try:
        os.chown(out, 1234, 5678)
        os.setxattr(out, "system.posix_acl_access", acl)
    except (OSError, AttributeError):
        pytest.skip("needs root, and a file system with access lists")
    publish(out, 2)
    assert (out.stat().st_uid, out.stat().st_gid) == (1234, 5678)
    assert os.getxattr(out, "system.posix_acl_access") == acl


@pytest.mark.parametrize("source", [["-t", "tmpfs", "tmpfs"], ["--bind", "volume"]])
def test_an_output_may_be_a_mount_point(tmp_path, source):
    out = tables(tmp_path / "the output")
    tables(tmp_path / "volume")
    if subprocess.run(["mount", *source, out], cwd=tmp_path, capture_output=True).returncode:
        pytest.skip("mounting is not allowed here")
    try:
        for number in (1, 2):
            publish(out, number, overwrite=number > 1)
            tables(out / "lost+found", recovered="not ours to judge")
            files = {str(path.relative_to(out)): data for path, data in snapshot(out).items()}
            assert files.keys() - edition(number).keys() == {
                "manifest.json",
                "lost+found/recovered.csv",
            }
            assert edition(number).items() <= files.items()
            assert tasks.verify(out) == 3
    finally:
        subprocess.run(["umount", out], check=True)


@pytest.fixture
def two_versions(tiny, store):
    tiny.hold("S", 1)
    tasks.ingest(tiny.write(), store=store)
    tasks.ingest(close_of(tiny, YESTERDAY), store=store)
    return store


def close_of(tiny, day):
    return tables(tiny.root / day, prices=f"date,instrument,close\n{day},S,90\n")


@pytest.mark.parametrize("folder", ["versions", "segments"])
@pytest.mark.parametrize("number", [errno.EACCES, errno.EIO])
def test_a_failed_listing_is_an_error_and_deletes_nothing(
    tiny, two_versions, monkeypatch, folder, number
):
    def failing(listing):
        def attempt(path="."):
            if str(path).endswith(f"store/{folder}"):
                raise OSError(number, os.strerror(number))
            return listing(path)

        return attempt

    before = snapshot(two_versions)
    with monkeypatch.context() as patch:
        for name in ("scandir", "listdir"):
            patch.setattr(os, name, failing(getattr(os, name)))
        for command in (
            lambda: tasks.ingest(close_of(tiny, TODAY), store=two_versions),
            lambda: tasks.verify(two_versions),
            lambda: tiny.run(store=two_versions),
        ):
            with pytest.raises(tasks.StorageError, match=f"cannot list .*{folder}"):
                command()
    assert snapshot(two_versions) == before


@pytest.mark.parametrize("lost", ["versions/00000002.json", "versions"])
@pytest.mark.parametrize("has_copies", [True, False])  # the first release made none
def test_a_lost_newest_version_stops_everything_until_it_is_restored(
    tiny, two_versions, lost, has_copies
):
    store, whole = two_versions, snapshot(two_versions)
    (shutil.rmtree if lost == "versions" else os.unlink)(store / lost)
    for copy in [] if has_copies else store.glob("segments/*.json"):
        copy.unlink()
    before = snapshot(store)
    said = problems(tasks.verify, store)
    for refusal in (
        said,
        tiny.refusal(store=store),
        problems(tasks.ingest, close_of(tiny, TODAY), store=store),
    ):
        assert f"version 2 of {store} is missing" in refusal
    assert snapshot(store) == before
    if has_copies:
        tables(store / "versions")
        for copy, original in re.findall(r"copy (\S+) to (\S+)", said):
            shutil.copy(copy, original)
        assert snapshot(store) == whole
