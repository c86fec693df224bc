"""Stores and runs on an S3 server of the test's own, on loopback."""

import gc
import json
import time
from hashlib import sha256

import pandas as pd
import pytest

import tasks
from riskcube.store import locks
from riskcube.store.folder import Folder
from tests.markets import TODAY, assert_same_margins, problems
from tests.store.helpers import ignore_sockets, publish, s3_calls, s3_error, tables

pytestmark = ignore_sockets


def test_a_store_and_a_run_on_s3_through_worker_processes(bucket, tiny, processes):
    tiny.option("P", right="put")
    tiny.hold("P", -1)
    local, store = tiny.run(), f"{bucket}/store"
    assert [tasks.ingest(tiny.write(), store=store)["version"] for _ in range(2)] == [1, 1]
    words = [
        "riskcube",
        "run",
        tiny.write(),
        "--date",
        TODAY,
        "--store",
        store,
        "--out",
        f"{bucket}/run",
        "--workers",
        1,
    ]
    assert processes.start(*words).finish()[0] == 0
    run = tasks.open_output(f"{bucket}/run")
    assert_same_margins(run, local)
    assert Folder.at(run).names() == sorted([*run.manifest["outputs"], "manifest.json"])
    assert tasks.verify(store)
    trade = pd.DataFrame(
        [{"account": "A", "instrument": "S", "long": 0, "short": 1, "trade_price": 100}]
    )
    pd.testing.assert_frame_equal(
        tasks.whatif(run, trades=trade), tasks.whatif(local, trades=trade)
    )
    Folder.at(run).remove(["cubes.zarr/returns/c.0.0.0"])
    assert "returns/c.0.0.0 is missing" in problems(tasks.verify, run)


def test_a_refused_deletion_and_a_wildcard_are_errors(bucket, monkeypatch):
    async def delete_nothing(*_, **__):
        return []

    folder = Folder.at(f"{bucket}/run")
    folder.write("old", b"")
    monkeypatch.setattr("s3fs.S3FileSystem._bulk_delete", delete_nothing)
    with pytest.raises(tasks.StorageError, match="cannot delete"):
        folder.clear()
    assert "may not hold" in problems(Folder.at, f"{bucket}/run*")


def test_a_lease_keeps_out_a_second_writer_until_it_lapses(bucket):
    folder = Folder.at(f"{bucket}/run")

    def second():
        with locks.exclusive(folder, folder):
            return True

    with locks.exclusive(folder, folder) as confirm:
        assert "another riskcube process" in problems(second)
        assert not folder.create("lock/000000001", b"")
        lease = json.loads(folder.read("lock/000000001")) | {
            "renewed": time.time() - 2 * locks.LEASE_SECONDS
        }
        folder.write("lock/000000001", json.dumps(lease).encode())
        assert second()
        with pytest.raises(tasks.StorageError, match="taken over"):
            confirm()


@pytest.mark.parametrize("medium", ["disk", "s3"])
def test_a_streamed_file_is_whole_or_absent(bucket, tmp_path, medium, monkeypatch):
    folder = Folder.at(f"{bucket}/run" if medium == "s3" else tmp_path)
    chunks = [bytes([number]) * 2**20 for number in range(6)]
    monkeypatch.setattr("riskcube.store.folder._UPLOAD_PART", 5 * 2**20)  # the least that S3 takes

    def broken():
        yield from chunks
        raise KeyError("the source's own fault")

    assert folder.write_stream("a/b", iter(chunks)) == {"a/b": sha256(b"".join(chunks)).hexdigest()}
    with pytest.raises(KeyError):
        folder.write_stream("a/b", (chunk[::-1] + b"!" for chunk in broken()))
    gc.collect()
    folder.write_stream("empty", [])
    assert folder.names() == ["a/b", "empty"]
    assert (folder.read("a/b"), folder.read("empty")) == (b"".join(chunks), b"")


def take_lease(folder):
    with locks.exclusive(folder, folder) as confirm:
        confirm()
    return folder.names() == []


def test_a_writer_whose_reply_was_lost_is_not_locked_out_by_itself(bucket):
    async def twice(send, operation, parameters):
        if "IfNoneMatch" in parameters:
            await send()
        return await send()

    with s3_calls(twice):
        assert take_lease(Folder.at(f"{bucket}/run"))


def test_a_conflicting_conditional_write_is_tried_again(bucket):
    conflicts = [s3_error(409, "ConditionalRequestConflict")] * 2

    async def conflicting(send, operation, parameters):
        if "IfNoneMatch" in parameters and conflicts:
            raise conflicts.pop()
        return await send()

    with s3_calls(conflicting):
        assert take_lease(Folder.at(f"{bucket}/run"))
    assert not conflicts


def test_only_a_process_that_died_on_this_very_machine_loses_its_lease_early(bucket):
    folder = Folder.at(f"{bucket}/run")
    with locks.exclusive(folder, folder):
        lease = json.loads(folder.read("lock/000000001")) | {"id": "theirs", "pid": 2**22 + 1}
    folder.write("lock/000000001", json.dumps(lease | {"machine": "its namesake"}).encode())
    assert "another riskcube process" in problems(take_lease, folder)
    folder.write("lock/000000001", json.dumps(lease).encode())
    assert take_lease(folder)


def test_the_consoles_folder_markers_are_not_files(bucket, tmp_path):
    s3, name = Folder.at(bucket).filesystem, bucket.removeprefix("s3://")
    for key in ("run/", "run/empty/", "store/", "store/versions/", "store/segments/"):
        s3.call_s3("put_object", Bucket=name, Key=key, Body=b"")
    publish(f"{bucket}/run", 1, overwrite=False)
    publish(f"{bucket}/run", 2)
    prices = tables(tmp_path, prices=f"date,instrument,close\n{TODAY},S,1\n")
    assert tasks.ingest(prices, store=f"{bucket}/store")["version"] == 1
    assert all(tasks.verify(f"{bucket}/{place}") for place in ("run", "store"))
