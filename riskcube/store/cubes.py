"""cubes.zarr: what each variable means, and how it is cut into chunks."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from riskcube.store.arrays import Array, Fresh, write_array, write_group
from riskcube.store.folder import Checksums, Folder, prefixed

CUBES = "cubes.zarr"


class Variable(NamedTuple):
    """A cube over date, `rows` and scenario, in chunks of `chunk` whole rows."""

    name: str
    rows: str
    chunk: int
    meaning: str


RETURNS = Variable(
    "returns",
    "factor",
    32,
    "log return; for rates and nearbys, the change. Ordinary ones are scaled",
)
PRICES = Variable(
    "scenario_price", "instrument", 64, "price per unit, in the instrument's currency"
)
PNL = Variable(
    "portfolio_pnl", "portfolio", 64, "profit (a loss is negative), in the clearing currency"
)


@dataclass(frozen=True)
class Cubes:
    """The cubes in a run's `folder`. Checksums are keyed by names below that folder."""

    folder: Folder
    scenarios: int
    sizes: Mapping[str, int]

    def _array(self, variable: Variable) -> Array:
        dims = ("date", variable.rows, "scenario")
        shape = (1, self.sizes[variable.rows], self.scenarios)
        return Array(f"{CUBES}/{variable.name}", dims, shape, "float64", 1, variable.chunk)

    def write(self, variable: Variable, first: int, rows: np.ndarray) -> Checksums:
        return self._array(variable).write(self.folder, first, rows[None])

    def read(self, variable: Variable, rows: np.ndarray) -> np.ndarray:
        return self._array(variable).read(Fresh(self.folder), rows)[0]

    def describe(
        self,
        date: np.datetime64,
        coordinates: Mapping[str, Mapping[str, np.ndarray]],
        values: np.ndarray,
    ) -> Checksums:
        """Write the metadata, each dimension's labels, and the factors' current `values`."""
        store = self.folder / CUBES
        files = write_group(store, {}) | write_array(store, "date", ("date",), np.array([date]))
        for dim, columns in coordinates.items():
            for name, cells in columns.items():
                files |= write_array(store, name, (dim,), cells)

        def attributes(meaning: str, *dims: str) -> dict[str, str]:
            extra = [name for dim in dims for name in coordinates[dim] if name != dim]
            return {"long_name": meaning, "coordinates": " ".join(extra)}

        about = attributes("the risk factor's value on the margin date", "factor")
        files |= write_array(
            store, "factor_value", ("date", "factor"), values[None], attributes=about
        )
        files = prefixed(CUBES, files)
        for variable in (RETURNS, PRICES, PNL):
            about = attributes(variable.meaning, variable.rows, "scenario")
            files |= self._array(variable).describe(self.folder, about)
        return files


def write_grid(
    folder: Folder, axes: Mapping[str, np.ndarray], variables: Mapping[str, np.ndarray]
) -> Checksums:
    """A small cubes.zarr whose every variable runs over all of `axes`."""
    store, shape = folder / CUBES, tuple(map(len, axes.values()))
    files = write_group(store, {})
    for dim, names in axes.items():
        files |= write_array(store, dim, (dim,), names)
    for name, values in variables.items():
        files |= write_array(store, name, tuple(axes), values.reshape(shape), chunk=512)
    return prefixed(CUBES, files)
