"""Small stores and outputs, and storage that fails on cue."""

import builtins
import errno
import io
import os
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import count

import pytest
from botocore.exceptions import ClientError, ConnectTimeoutError

from riskcube.store.publishing import destination

HISTORY = ("prices", "option_quotes", "rates", "fx")
# The server and the S3 client leave their sockets to the garbage collector.
ignore_sockets = pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def tables(folder, **texts):
    """An input folder with these CSV files."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in texts.items():
        (folder / f"{name}.csv").write_text(text)
    return folder


def edition(number):
    """An output's files: some that every edition has, and one of its own."""
    names = ("margins.parquet", "cubes/chunk", f"only-{number}.csv")
    return {name: f"{name} of edition {number}".encode() for name in names}


def publish(out, number, overwrite=True, meanwhile=lambda stage: None, record=None):
    with destination(out, overwrite) as place:
        stage, outputs = place.stage(f"{number:020x}"), {}
        for name, content in edition(number).items():
            outputs |= stage.out.write(name, content)
        meanwhile(stage)
        return place.publish("run", {"edition": number} | (record or {}), outputs)


def s3_error(status, code, **details):
    reply = {"Error": {"Code": code, **details}, "ResponseMetadata": {"HTTPStatusCode": status}}
    return ClientError(reply, "a test's")


@dataclass
class Fault:
    """What happens to storage call number `at`.

    It `fails`; it `times out`, as does every later one, which is also what a crash looks like; or
    it takes effect and `loses its reply`, whereupon a library that `repeats` it sends it again.
    """

    at: int
    how: str
    struck: str = ""  # what the call was about, once it has come

    def __post_init__(self):
        self._calls = count()

    def next(self, subject):
        number = next(self._calls)
        hit = number == self.at or (number > self.at and self.how == "times out")
        if number == self.at:
            self.struck = str(subject)
        return self.how if hit else None


WAYS = ("fails", "times out", "loses its reply", "repeats")
_DISK_CALLS = ("scandir", "listdir", "mkdir", "rmdir", "unlink", "link", "rename", "replace")


@contextmanager
def failing_disk(root, fault):
    def failing(call):
        def attempt(path=".", *arguments, **keywords):
            ours = str(path).startswith(str(root)) or keywords.get("dir_fd") is not None
            how = fault.next(path) if ours else None
            if how in ("loses its reply", "repeats"):
                getattr(call(path, *arguments, **keywords), "close", lambda: None)()
            if how in (None, "repeats"):
                return call(path, *arguments, **keywords)
            number = errno.ETIMEDOUT if how == "times out" else errno.EIO
            raise OSError(number, os.strerror(number))

        return attempt

    with pytest.MonkeyPatch.context() as patch:
        for module, names in ((os, (*_DISK_CALLS, "chmod")), (builtins, ["open"]), (io, ["open"])):
            for name in names:
                patch.setattr(module, name, failing(getattr(module, name)))
        patch.setattr("riskcube.store.folder._flush", failing(os.stat))
        yield


@contextmanager
def s3_calls(intercept):
    """`intercept(send, operation, parameters)` makes each request in the S3 client's place."""
    from aiobotocore.client import AioBaseClient

    original = AioBaseClient._make_api_call

    async def call(client, operation, parameters):
        async def send():
            return await original(client, operation, dict(parameters))

        return await intercept(send, operation, parameters)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(AioBaseClient, "_make_api_call", call)
        yield


def failing_s3(root, fault):
    async def intercept(send, operation, parameters):
        how = fault.next(parameters.get("Key", operation))
        if how in ("loses its reply", "repeats"):
            await send()
        if how in (None, "repeats"):
            return await send()
        if how == "fails":
            raise s3_error(500, "InternalError")
        raise ConnectTimeoutError(endpoint_url=root)

    return s3_calls(intercept)


class Objects(dict):
    """One bucket in memory, under the real s3fs: many times quicker than a server."""

    async def answer(self, send, operation, given):
        key = given.get("Key")
        if operation in ("GetObject", "HeadObject"):
            if key not in self:
                raise s3_error(404, "NoSuchKey")
            return {"Body": _Body(self[key]), "ContentLength": len(self[key]), "ETag": '"0"'}
        if operation == "ListObjectsV2":
            return self._listing(given.get("Prefix", ""), given.get("Delimiter"))
        if operation == "PutObject":
            if "IfNoneMatch" in given and key in self:
                raise s3_error(412, "PreconditionFailed", Condition="If-None-Match")
            self[key] = bytes(given["Body"])
        elif operation == "CopyObject":
            source = given["CopySource"]
            self[key] = self[source["Key"] if isinstance(source, dict) else source.split("/", 1)[1]]
        elif operation == "DeleteObjects":
            for entry in given["Delete"]["Objects"]:
                self.pop(entry["Key"], None)
        else:
            assert operation == "HeadBucket", operation
        return {}

    def _listing(self, prefix, delimiter):
        inside = sorted(key.removeprefix(prefix) for key in self if key.startswith(prefix))
        folders = {name.split("/")[0] for name in inside if delimiter and "/" in name}
        files = [prefix + name for name in inside if not (delimiter and "/" in name)]
        now = datetime.now(UTC)
        return {
            "Contents": [{"Key": k, "Size": len(self[k]), "LastModified": now} for k in files],
            "CommonPrefixes": [{"Prefix": f"{prefix}{name}/"} for name in sorted(folders)],
            "KeyCount": len(files) + len(folders),
        }


class _Body(io.BytesIO):
    async def read(self, size=-1):
        return super().read(size)
