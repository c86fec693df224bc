"""Zarr arrays whose every chunk passes through a checksum.

zarr itself reads a missing chunk as the fill value, and here that would be a smaller margin. So it
reads from a store that raises instead.
"""

import asyncio
import json
from collections.abc import AsyncIterator, Coroutine, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np
import xarray as xr
import zarr
from zarr.abc.store import ByteRequest, Store
from zarr.api.asynchronous import create_array
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.core.buffer import Buffer, BufferPrototype, default_buffer_prototype
from zarr.storage import MemoryStore, StorePath

from riskcube.columns import starts
from riskcube.store.folder import CheckedFiles, Checksums, Folder, StorageError

T = TypeVar("T")
_DATES = {"units": "days since 1970-01-01", "calendar": "proleptic_gregorian"}
_CHUNKS_AT_ONCE = 4
_METADATA = "zarr.json"


@dataclass(frozen=True)
class JobFiles:
    """Chunks that this very job wrote. Each one's CRC guards it, far cheaper than SHA-256."""

    folder: Folder

    def read(self, name: str) -> bytes:
        return self.folder.read(name) or b""  # which no CRC fits


class CheckedStore(Store):
    """A read-only zarr store, which raises for a chunk that is lost or damaged."""

    supports_writes = supports_deletes = False
    supports_listing = True

    def __init__(self, files: CheckedFiles | JobFiles) -> None:
        super().__init__(read_only=True)
        self.files, self._names = files, files.checksums if isinstance(files, CheckedFiles) else {}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CheckedStore) and other.files == self.files

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        assert byte_range is None  # only sharded arrays are read in parts
        if key not in self._names and not key.rpartition("/")[2].startswith("c."):
            return None  # zarr looks for metadata under several names
        return prototype.buffer.from_bytes(await asyncio.to_thread(self.files.read, key))

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return [await self.get(key, prototype, part) for key, part in key_ranges]

    async def exists(self, key: str) -> bool:
        return key in self._names

    async def set(self, key: str, value: Buffer) -> None:
        self._check_writable()

    async def delete(self, key: str) -> None:
        self._check_writable()

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        for key in self._names:
            if key.startswith(prefix):
                yield key

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        prefix = prefix and prefix.rstrip("/") + "/"
        inside = [key.removeprefix(prefix) async for key in self.list_prefix(prefix)]
        for name in sorted({key.split("/")[0] for key in inside}):
            yield name


def open_checked(files: CheckedFiles) -> xr.Dataset:
    dataset: xr.Dataset = xr.open_zarr(CheckedStore(files), consolidated=False, zarr_format=3)
    return dataset


class _ThisThread(asyncio.SelectorEventLoop):
    """zarr would hand each call, and again each chunk, to another thread. Every core has a worker
    already, so that would only add the cost of handing over."""

    def run_in_executor(self, executor: Any, func: Any, *args: Any) -> Any:  # type: ignore[override]
        done = self.create_future()
        done.set_result(func(*args))
        return done


def _finish(call: Coroutine[Any, Any, T]) -> T:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        pass
    else:  # as in a notebook, where no second loop can run
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(lambda: _finish(call)).result()
    with asyncio.Runner(loop_factory=_ThisThread) as runner:
        return runner.get_loop().run_until_complete(call)


def write_group(folder: Folder) -> Checksums:
    group = {"zarr_format": 3, "node_type": "group", "attributes": {}}
    return folder.write(_METADATA, json.dumps(group).encode())


@lru_cache(maxsize=256)
def _encoding(chunks: tuple[int, ...], dtype: Any, compressed: bool) -> dict[str, Any]:
    """The metadata of an array of one such chunk."""
    creating = create_array(
        MemoryStore(),
        shape=chunks,
        chunks=chunks,
        dtype=dtype,
        fill_value=np.nan if dtype == np.float64 else None,
        compressors=[*[ZstdCodec(level=1)] * compressed, Crc32cCodec()],
        chunk_key_encoding={"name": "default", "separator": "."},
        zarr_format=3,
    )
    return dict(_finish(creating).metadata.to_dict())


class ArrayLayout(NamedTuple):
    """An array that is to be written, perhaps by many tasks."""

    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: Any = np.float64
    compressed: bool = False

    def _metadata(self, attributes: dict[str, str] | None = None) -> Any:
        chunks = tuple(max(size, 1) for size in self.chunks)
        encoding = _encoding(chunks, self.dtype, self.compressed)
        about = {"dimension_names": self.dims, "attributes": dict(attributes or {})}
        return encoding | about | {"shape": self.shape}

    def write(
        self,
        folder: Folder,
        where: tuple[slice, ...] = (),
        values: np.ndarray | None = None,
        attributes: dict[str, str] | None = None,
    ) -> Checksums:
        """Any `values`, which fill whole chunks; and the metadata, if there are `attributes`."""
        files: dict[str, Buffer] = {}  # zarr encodes into memory, and the folder checksums
        array = zarr.AsyncArray(
            self._metadata(attributes), StorePath(MemoryStore(files)), {"write_empty_chunks": True}
        )
        if values is not None and values.size:
            _finish(array.setitem(where, values))
        if attributes is not None:
            files |= array.metadata.to_buffer_dict(default_buffer_prototype())
        checksums: Checksums = {}
        for key in sorted(files):
            checksums |= folder.write(f"{self.name}/{key}", files.pop(key).as_numpy_array().data)
        return checksums

    def written(self, folder: Folder) -> "StoredArray":
        """Once this job has written all its chunks."""
        return StoredArray(JobFiles(folder), self.name, self._metadata())


class StoredArray:
    def __init__(self, files: CheckedFiles | JobFiles, name: str, metadata: Any = None) -> None:
        metadata = metadata or json.loads(files.read(f"{name}/{_METADATA}"))
        self._array = zarr.AsyncArray.from_dict(StorePath(CheckedStore(files), name), metadata)
        self._is_dated = metadata["attributes"].get("units") == _DATES["units"]
        self.shape = self._array.shape
        self._location = f"{files.folder}/{name}"

    def read(self, entries: np.ndarray | None = None, axis: int = -1) -> np.ndarray:
        """The given entries of an axis, in ascending order; or all of them."""
        try:
            values: Any = _finish(
                self._array.getitem(()) if entries is None else self._some(entries, axis)
            )
        except ValueError as error:  # of a CRC; a published chunk has been through its SHA-256
            message = f"a chunk of {self._location} was lost or damaged during the job; run again"
            raise StorageError(message) from error
        is_text = values.dtype.kind == "T"
        return np.asarray(
            values, "datetime64[D]" if self._is_dated else object if is_text else None
        )

    async def _some(self, entries: np.ndarray, axis: int) -> Any:
        """In slices of a few neighbouring chunks, which zarr reads far quicker than a selection."""
        before = [slice(None)] * (axis % len(self.shape))
        if len(entries) and entries[-1] - entries[0] + 1 == len(entries):
            return await self._array.getitem((*before, slice(entries[0], entries[-1] + 1)))
        shape, chunk = list(self.shape), entries // self._array.chunks[axis]
        shape[axis], gaps = len(entries), np.cumsum(np.diff(chunk, prepend=0) > 1)
        values = np.empty(shape, self._array.dtype)
        for start, stop in pairwise(starts(gaps, chunk // _CHUNKS_AT_ONCE).tolist()):
            first, last = entries[[start, stop - 1]].tolist()
            block: Any = await self._array.getitem((*before, slice(first, last + 1)))
            block.take(entries[start:stop] - first, axis, values[*before, start:stop], "clip")
        return values


def write_array(
    folder: Folder,
    name: str,
    dims: tuple[str, ...],
    values: np.ndarray,
    *,
    chunk: int | None = None,
    attributes: dict[str, str] | None = None,
) -> Checksums:
    """Write a whole array, compressed, in chunks along its last axis."""
    attributes, (*others, length) = attributes or {}, values.shape
    if values.dtype.kind == "M":
        values, attributes = values.astype("datetime64[D]").astype(np.int32), attributes | _DATES
    dtype = str if values.dtype.kind in "OU" else values.dtype
    layout = ArrayLayout(
        name, dims, values.shape, (*others, min(chunk or length, length)), dtype, True
    )
    return layout.write(folder, (), values, attributes)


def read_array(files: CheckedFiles, name: str, entries: np.ndarray | None = None) -> np.ndarray:
    return StoredArray(files, name).read(entries)
