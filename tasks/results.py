"""Publishing a job's output, and opening it again."""

from collections.abc import Iterable
from datetime import UTC, datetime
from itertools import pairwise
from platform import python_version
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

import riskcube
from riskcube.findings import Findings, InputError
from riskcube.provenance import library_version
from riskcube.report.tables import read_table
from riskcube.store import upgrading
from riskcube.store.arrays import open_checked
from riskcube.store.cubes import cubes_path
from riskcube.store.folder import Checksums, Location
from riskcube.store.kept import SETTLED
from riskcube.store.publishing import Destination, Published

if TYPE_CHECKING:
    from tasks.opened import OpenedRun

_LIBRARIES = ("numpy", "scipy", "pandas", "numba", "dask", "distributed")


def publish(
    place: Destination,
    kind: str,
    record: dict[str, Any],
    findings: Findings,
    outputs: Checksums,
) -> "Output":
    versions = {"riskcube": riskcube.__version__, "python": python_version()}
    versions |= {library: library_version(library) for library in _LIBRARIES}
    made = {"created": datetime.now(UTC).isoformat(timespec="seconds"), "versions": versions}
    # Earlier releases must refuse what they would pass over: later books, and settled prices.
    format_version = 1 if upgrading.has_earlier_rules(record) else 4 if SETTLED in outputs else 3
    return Output(place.publish(kind, made | record | findings.summary(), outputs, format_version))


class Output:
    """A finished output folder. Whatever is read through it is checked against the manifest."""

    def __init__(self, published: Published) -> None:
        self._published = published
        self._opened: OpenedRun | None = None

    def __repr__(self) -> str:
        return f"<riskcube {self.manifest['kind']} output at {self.location}>"

    def __fspath__(self) -> str:
        return self.location

    @property
    def location(self) -> str:
        return self._published.folder.location

    @property
    def manifest(self) -> dict[str, Any]:
        return self._published.manifest

    def table(self, name: str) -> pd.DataFrame:
        """One of the folder's tables, unrounded: "margins", "portfolios" and so on."""
        files = self._published.files
        if f"{name}.parquet" not in files.checksums:
            known = [
                n.removesuffix(".parquet")
                for n in files.checksums
                if n.endswith(".parquet") and "/" not in n
            ]
            raise InputError(f"{self.location} has no table {name!r}; it has {', '.join(known)}")
        return read_table(files, name)

    def cubes(self, section: str = "equity") -> xr.Dataset:
        """A section's cubes, lazily. A lost or damaged chunk raises an error when it is read."""
        files = self._published.files.below(cubes_path(section))
        if not files.checksums:
            raise InputError(f"{self.location} has no cubes of the {section} section")
        return open_checked(files)


def open_output(location: Location) -> Output:
    """Open what any riskcube job has published."""
    return Output(Published.open(location))


def open_runs(runs: Iterable[Output | Location], section: str = "equity") -> xr.Dataset:
    """Daily runs' cubes of one section, joined along `date`, lazily.

    Rows and scenarios are matched by label, and one that a date lacks is NaN there.
    """
    outputs = sorted(map(as_output, runs), key=lambda output: output.manifest.get("date", ""))
    if not outputs:
        raise InputError("open_runs needs at least one run")
    for output in outputs:
        output._published.require("run")
    for first, second in pairwise(outputs):
        if first.manifest["date"] == second.manifest["date"]:
            raise InputError(
                f"{first.location} and {second.location} are of the same date; give one"
            )
    cubes = [_with_objects_for_text(output.cubes(section)) for output in outputs]
    joined: xr.Dataset = xr.concat(
        cubes, "date", data_vars="all", coords="different", compat="equals", join="outer"
    )
    return joined


def _with_objects_for_text(cubes: xr.Dataset) -> xr.Dataset:
    """numpy's text type has no way to say that a label is missing."""
    words = {name: cells for name, cells in cubes.coords.items() if cells.dtype.kind == "T"}
    return cubes.assign_coords(
        {name: cells.compute().astype(object) for name, cells in words.items()}
    )


def as_output(output: Output | Location) -> Output:
    return output if isinstance(output, Output) else open_output(output)


def opened_run(run: Output | Location) -> "OpenedRun":
    """The run, resolved for analysis. An `Output` keeps it for next time."""
    from tasks.opened import OpenedRun

    output = as_output(run)
    if output._opened is None:
        output._published.require("run")
        output._opened = OpenedRun(output._published)
    return output._opened
