"""Zarr 3 arrays, chunked along one axis, whose every chunk passes through a checksum.

zarr itself reads a missing chunk as the fill value, and here that would be a smaller margin. So we
move the chunks ourselves, in the standard encoding: any zarr reader opens the result.
"""

import json
from dataclasses import dataclass
from typing import Any

import google_crc32c
import numpy as np
from numcodecs import VLenUTF8, Zstd

from riskcube.store.folder import Checksums, Folder, Sealed, StorageError

_DATES = {"units": "days since 1970-01-01", "calendar": "proleptic_gregorian"}
_STORED_AS = {"text": "string", "date": "int32"}
_IN_MEMORY = {"text": "object", "date": "datetime64[D]"}
_CRC_OF_SOUND_CHUNK = 0x48674BC7  # of any bytes followed by their own CRC-32C
_ZSTD = Zstd(level=1)


def write_group(folder: Folder, attributes: dict[str, Any]) -> Checksums:
    group = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    return folder.write("zarr.json", json.dumps(group).encode())


@dataclass(frozen=True)
class Fresh:
    """Chunks that this very job wrote. Each one's CRC guards it, far cheaper than SHA-256."""

    folder: Folder

    def read(self, name: str) -> bytes:
        content = self.folder.read(name) or b""
        if google_crc32c.value(content) != _CRC_OF_SOUND_CHUNK:
            raise StorageError(
                f"{self.folder}/{name} was lost or damaged during the job; run again"
            )
        return content


@dataclass(frozen=True)
class Array:
    """`kind` is "text", "date" or a numpy type's name. A chunk holds `chunk` entries of `axis`."""

    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    kind: str
    axis: int
    chunk: int
    compressed: bool = False

    @classmethod
    def open(cls, files: Sealed, name: str) -> "Array":
        meta = json.loads(files.read(f"{name}/zarr.json"))
        kind = {"string": "text"}.get(meta["data_type"], meta["data_type"])
        shape, chunks = tuple(meta["shape"]), meta["chunk_grid"]["configuration"]["chunk_shape"]
        axis = next(
            (a for a, size in enumerate(shape) if chunks[a] != max(size, 1)), len(shape) - 1
        )
        dated = meta["attributes"].get("units") == _DATES["units"]
        compressed = any(codec["name"] == "zstd" for codec in meta["codecs"])
        dims = tuple(meta["dimension_names"])
        return cls(name, dims, shape, "date" if dated else kind, axis, chunks[axis], compressed)

    def _resized(self, length: int) -> tuple[int, ...]:
        return tuple(length if a == self.axis else size for a, size in enumerate(self.shape))

    def _key(self, number: int) -> str:
        place = (number if axis == self.axis else 0 for axis in range(len(self.shape)))
        return f"{self.name}/c." + ".".join(map(str, place))

    def _along(self, index: Any) -> tuple[Any, ...]:
        return (*[slice(None)] * self.axis, index)

    def describe(self, folder: Folder, attributes: dict[str, str] | None = None) -> Checksums:
        """Write the array's metadata."""
        codecs = [
            {"name": "vlen-utf8", "configuration": {}}
            if self.kind == "text"
            else {"name": "bytes", "configuration": {"endian": "little"}},
            *[{"name": "zstd", "configuration": {"level": 1, "checksum": False}}] * self.compressed,
            {"name": "crc32c"},
        ]
        chunk_shape = [max(size, 1) for size in self._resized(self.chunk)]
        meta = {
            "zarr_format": 3,
            "node_type": "array",
            "shape": self.shape,
            "data_type": _STORED_AS.get(self.kind, self.kind),
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunk_shape}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
            "fill_value": {"text": "", "float64": "NaN"}.get(self.kind, 0),
            "codecs": codecs,
            "dimension_names": self.dims,
            "attributes": (attributes or {}) | (_DATES if self.kind == "date" else {}),
        }
        return folder.write(f"{self.name}/zarr.json", json.dumps(meta).encode())

    def write(self, folder: Folder, first: int, values: np.ndarray) -> Checksums:
        """Write whole chunks, from entry `first` of the axis on."""
        assert first % self.chunk == 0
        checksums: Checksums = {}
        for offset in range(0, values.shape[self.axis], self.chunk):
            piece = values[self._along(slice(offset, offset + self.chunk))]
            if short := self.chunk - piece.shape[self.axis]:
                piece = np.concatenate(
                    [piece, np.zeros(self._resized(short), piece.dtype)], self.axis
                )
            if self.kind == "text":
                content = bytes(VLenUTF8().encode(piece.astype(object)))
            else:
                content = piece.astype(_STORED_AS.get(self.kind, self.kind), copy=False).tobytes()
            if self.compressed:
                content = _ZSTD.encode(content)
            check = google_crc32c.value(content).to_bytes(4, "little")
            checksums |= folder.write(self._key((first + offset) // self.chunk), content, check)
        return checksums

    def _chunk(self, files: Sealed | Fresh, number: int) -> np.ndarray:
        content = memoryview(files.read(self._key(number)))[:-4]
        if self.compressed:
            content = _ZSTD.decode(content)
        if self.kind == "text":
            return np.asarray(VLenUTF8().decode(content))
        stored = np.frombuffer(content, _STORED_AS.get(self.kind, self.kind))
        return stored.reshape(self._resized(self.chunk))

    def read(self, files: Sealed | Fresh, entries: np.ndarray | None = None) -> np.ndarray:
        """The given entries of the axis, in ascending order; or all of them."""
        entries = np.arange(self.shape[self.axis]) if entries is None else entries
        values = np.empty(self._resized(len(entries)), _IN_MEMORY.get(self.kind, self.kind))
        chunks = -(-self.shape[self.axis] // self.chunk)
        edges = np.searchsorted(entries, np.arange(chunks + 1) * self.chunk)
        assert edges[-1] - edges[0] == len(entries)
        for number in np.flatnonzero(np.diff(edges)).tolist():
            start, stop = edges[number : number + 2]
            inside = entries[start:stop] - number * self.chunk
            run = inside[-1] - inside[0] + 1 == len(inside)
            wanted = slice(inside[0], inside[-1] + 1) if run else inside
            values[self._along(slice(start, stop))] = self._chunk(files, number)[
                self._along(wanted)
            ]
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
    kind = {"O": "text", "U": "text", "M": "date"}.get(values.dtype.kind, values.dtype.name)
    if kind == "date":
        values = values.astype("datetime64[D]")
    chunk = max(min(chunk or values.shape[-1], values.shape[-1]), 1)
    array = Array(name, dims, values.shape, kind, len(dims) - 1, chunk, compressed=True)
    return array.describe(folder, attributes) | array.write(folder, 0, values)


def read_array(files: Sealed, name: str, entries: np.ndarray | None = None) -> np.ndarray:
    return Array.open(files, name).read(files, entries)
