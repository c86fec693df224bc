"""Stores and runs on an S3 server of the test's own, on loopback."""

import gc
import json
import time
import urllib.request
from hashlib import sha256

import fsspec
import pandas as pd
import pytest
from moto.server import ThreadedMotoServer

import tasks
from riskcube.store import locks
from riskcube.store.folder import Folder
from tests.markets import TODAY, assert_same_margins, problems

# The server and the S3 client leave their sockets to the garbage collector.
pytestmark = pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)


@pytest.fixture
def bucket(monkeypatch):
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    settings = {
        "ENDPOINT_URL": endpoint,
        "ACCESS_KEY_ID": "test",
        "SECRET_ACCESS_KEY": "test",
        "DEFAULT_REGION": "us-east-1",
    }
    for name, value in (settings | {"EC2_METADATA_DISABLED": "true"}).items():
        monkeypatch.setenv(f"AWS_{name}", value)
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    fsspec.get_filesystem_class("s3").clear_instance_cache()
    urllib.request.urlopen(
        urllib.request.Request(f"{endpoint}/moto-api/reset", method="POST")
    ).close()
    fsspec.filesystem("s3").mkdir("margins")
    yield "s3://margins"
    server.stop()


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


def test_whenever_a_replacement_fails_the_manifest_describes_a_whole_run(bucket, tiny, monkeypatch):
    def attempt(net_long):
        tiny.rows["positions"] = []
        tiny.hold("S", net_long)
        return tasks.run(
            tiny.write(), date=TODAY, out=f"{bucket}/run", overwrite=True, client=tiny.client
        )

    def published():
        assert tasks.verify(f"{bucket}/run")
        return tasks.open_output(f"{bucket}/run").table("portfolios")["stressed"].item()

    def fail(*_, **__):
        raise tasks.StorageError("the network went down")

    attempt(1)
    for step, net_long, expected in (
        ("riskcube.store.replacing.replace_in_place", 2, 20),
        ("s3fs.S3FileSystem._cp_file", 3, 60),
    ):
        with monkeypatch.context() as patch:
            patch.setattr(step, fail)
            with pytest.raises(tasks.StorageError):
                attempt(net_long)
        assert published() == pytest.approx(expected)
    attempt(3)
    assert published() == pytest.approx(60)
    assert Folder.at(f"{bucket}/run").read("margins.csv")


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
def test_a_streamed_file_is_whole_or_absent(bucket, tmp_path, medium):
    folder = Folder.at(f"{bucket}/run" if medium == "s3" else tmp_path)
    chunks = [bytes([number]) * 2**20 for number in range(17)]  # more than one part of an upload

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
