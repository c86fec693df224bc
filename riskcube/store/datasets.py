"""Opening our zarr groups in xarray without zarr's habit of filling in a missing chunk."""

import asyncio
from collections.abc import AsyncIterator, Iterable

import xarray as xr
from zarr.abc.store import ByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype

from riskcube.store.folder import Sealed


class CheckedStore(Store):
    """A read-only zarr store that holds exactly the files of a manifest, or raises."""

    supports_writes = supports_deletes = False
    supports_listing = True

    def __init__(self, files: Sealed) -> None:
        super().__init__(read_only=True)
        self.files = files

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CheckedStore) and other.files == self.files

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        assert byte_range is None  # only sharded arrays are read in parts
        if key not in self.files.checksums:
            return None
        return prototype.buffer.from_bytes(await asyncio.to_thread(self.files.read, key))

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return [await self.get(key, prototype, part) for key, part in key_ranges]

    async def exists(self, key: str) -> bool:
        return key in self.files.checksums

    async def set(self, key: str, value: Buffer) -> None:
        self._check_writable()

    async def delete(self, key: str) -> None:
        self._check_writable()

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        for key in self.files.checksums:
            if key.startswith(prefix):
                yield key

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        inside = self.files.below(prefix.rstrip("/")) if prefix else self.files
        for name in sorted({key.split("/")[0] for key in inside.checksums}):
            yield name


def open_checked(files: Sealed) -> xr.Dataset:
    dataset: xr.Dataset = xr.open_zarr(CheckedStore(files), consolidated=False, zarr_format=3)
    return dataset
