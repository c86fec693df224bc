"""cubes.zarr: how the cubes are cut into chunks.

The equity section's are at its root, and each other section's in a group of that name.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from riskcube.cubes import (
    FACTOR_VALUE,
    PNL,
    PRICES,
    RETURNS,
    STORED,
    Variable,
    axis,
    places,
    validate,
)
from riskcube.inputs.tables import SECTIONS
from riskcube.store.arrays import (
    ArrayLayout,
    StoredArray,
    read_array,
    write_array,
    write_group,
)
from riskcube.store.folder import CheckedFiles, Checksums, Folder, prefixed

CUBES = "cubes.zarr"
CHUNK_ROWS = {RETURNS: 32, PRICES: 64, PNL: 64}  # a chunk holds every scenario of so many rows

Labels = Mapping[str, Mapping[str, np.ndarray]]  # for each dimension, its coordinates


def cubes_path(section: str) -> str:
    return CUBES if section == SECTIONS[0] else f"{CUBES}/{section}"


@dataclass(frozen=True)
class StoredCube:
    """One date's cube, wherever it lies. `read` gives some of its rows, which are in order."""

    labels: pd.Index
    scenarios: pd.Index
    read: Callable[[np.ndarray], np.ndarray]

    @classmethod
    def of(cls, cube: xr.DataArray, variable: Variable) -> "StoredCube":
        """One that is in memory."""
        cube = validate(cube, variable)
        [values], (_, rows, scenarios) = cube.values, map(cube.get_index, cube.dims)
        return cls(rows, scenarios, values.__getitem__)

    @classmethod
    def open(cls, files: CheckedFiles, variable: Variable) -> "StoredCube":
        """One of a finished run."""
        rows, scenarios = (axis(read_array(files, dim)) for dim in variable.dims)
        return cls.over(StoredArray(files, variable.name), rows, scenarios)

    @classmethod
    def over(cls, array: StoredArray, rows: pd.Index, scenarios: pd.Index) -> "StoredCube":
        return cls(rows, scenarios, lambda some: array.read(some, axis=1)[0])

    def select(
        self, labels: pd.Index, rows: np.ndarray, scenarios: pd.Index
    ) -> tuple[np.ndarray, np.ndarray]:
        """By label, `labels[rows]` in the `scenarios`; and which rows it lacks, and leaves NaN."""
        found = rows if labels is self.labels else self.labels.get_indexer(labels[rows])
        order = np.argsort(found)[np.count_nonzero(found < 0) :]
        values = self.read(found[order])
        if not scenarios.equals(self.scenarios):
            values = values[:, places(self.scenarios, scenarios, RETURNS)]
        if len(order) < len(rows) or (np.diff(order) < 0).any():
            values, stored = np.full((len(rows), len(scenarios)), np.nan), values
            values[order] = stored
        return values, found < 0


@dataclass(frozen=True)
class Cubes:
    """One section's cubes in a job's `folder`. Checksums are keyed by names below that folder."""

    folder: Folder
    section: str
    date: np.datetime64
    scenarios: int

    def _layout(self, variable: Variable, rows: int) -> ArrayLayout:
        name, dims = f"{cubes_path(self.section)}/{variable.name}", ("date", *variable.dims)
        return ArrayLayout(
            name, dims, (1, rows, self.scenarios), (1, CHUNK_ROWS[variable], self.scenarios)
        )

    def write(self, variable: Variable, first: int, values: np.ndarray) -> Checksums:
        """Whole chunks, from row `first` on; the last may be short. `values` are one date's."""
        assert first % CHUNK_ROWS[variable] == 0 or not len(values)
        layout = self._layout(variable, first + len(values))
        return layout.write(self.folder, np.s_[:, first:], values[None])

    def write_inner(
        self, variable: Variable, first: int, values: np.ndarray
    ) -> tuple[Checksums, dict[int, np.ndarray]]:
        """Write the chunks that these rows fill.

        The others are returned, by number, for `write_edges`.
        """
        size = CHUNK_ROWS[variable]
        start = min(-first % size, len(values))
        stop = start + (len(values) - start) // size * size
        edges = {
            first + row: values[row].copy() for row in (*range(start), *range(stop, len(values)))
        }
        return self.write(variable, first + start, values[start:stop]), edges

    def write_edges(self, variable: Variable, rows: Mapping[int, np.ndarray]) -> Checksums:
        size = CHUNK_ROWS[variable]
        checksums: Checksums = {}
        for first in {row - row % size for row in rows}:
            chunk = [rows[row] for row in range(first, first + size) if row in rows]
            checksums |= self.write(variable, first, np.array(chunk))
        return checksums

    def written(self, variable: Variable, labels: pd.Index, scenarios: pd.Index) -> StoredCube:
        """One that this job has written whole."""
        return StoredCube.over(
            self._layout(variable, len(labels)).written(self.folder), labels, scenarios
        )

    def describe(self, labels: Labels, factor_values: np.ndarray) -> Checksums:
        """Write the metadata, each dimension's labels, and the factors' current values."""
        store = self.folder / cubes_path(self.section)
        files = write_labels(store, {"date": {"date": np.array([self.date])}, **labels})
        about = _attributes(FACTOR_VALUE, labels)
        files |= write_array(
            store, FACTOR_VALUE.name, ("date", "factor"), factor_values[None], attributes=about
        )
        files = prefixed(cubes_path(self.section), files)
        for variable in CHUNK_ROWS:
            rows = len(labels[variable.dims[0]][variable.dims[0]])
            files |= self._layout(variable, rows).write(
                self.folder, attributes=_attributes(variable, labels)
            )
        return files


def _attributes(variable: Variable, labels: Labels) -> dict[str, str]:
    extra = [name for dim in variable.dims for name in labels[dim] if name != dim]
    return {"long_name": variable.meaning, "coordinates": " ".join(extra)}


def write_labels(store: Folder, labels: Labels) -> Checksums:
    files = write_group(store)
    for dim, columns in labels.items():
        for name, cells in columns.items():
            files |= write_array(store, name, (dim,), cells)
    return files


@dataclass(frozen=True)
class DailyCubes:
    """One section's cubes over several dates, a chunk for each. What a date lacks is NaN."""

    folder: Folder
    section: str
    labels: Labels

    def _layout(self, variable: Variable) -> ArrayLayout:
        name, dims = f"{cubes_path(self.section)}/{variable.name}", ("date", *variable.dims)
        shape = tuple(len(self.labels[dim][dim]) for dim in dims)
        return ArrayLayout(name, dims, shape, (1, *shape[1:]), compressed=True)

    def describe(self) -> Checksums:
        path = cubes_path(self.section)
        files = prefixed(CUBES, write_group(self.folder / CUBES))
        files |= prefixed(path, write_labels(self.folder / path, self.labels))
        for variable in STORED:
            about = _attributes(variable, self.labels)
            files |= self._layout(variable).write(self.folder, attributes=about)
        return files

    def write(self, place: int, day: xr.Dataset) -> Checksums:
        day = day.reindex({dim: names[dim] for dim, names in self.labels.items() if dim != "date"})
        files: Checksums = {}
        for variable in STORED:
            values = day[variable.name].values
            files |= self._layout(variable).write(self.folder, (np.s_[place : place + 1],), values)
        return files


def write_grid(
    folder: Folder, axes: Mapping[str, np.ndarray], variables: Mapping[str, np.ndarray]
) -> Checksums:
    """A small cubes.zarr whose every variable runs over all of `axes`."""
    store, shape = folder / CUBES, tuple(map(len, axes.values()))
    files = write_labels(store, {dim: {dim: names} for dim, names in axes.items()})
    for name, values in variables.items():
        files |= write_array(store, name, tuple(axes), values.reshape(shape), chunk=512)
    return prefixed(CUBES, files)
