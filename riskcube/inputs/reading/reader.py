"""Finding a table's files and reading them into one typed frame."""

import hashlib
from pathlib import Path

import pandas as pd
import pyarrow as pa

from riskcube.findings import Findings, InputError
from riskcube.inputs.reading import layouts
from riskcube.inputs.reading.cells import warn_of_near_misses
from riskcube.inputs.reading.decoding import UnreadableError
from riskcube.inputs.reading.frames import concatenate, empty_table, to_frame
from riskcube.inputs.reading.headers import Matcher
from riskcube.inputs.reading.options import ReadOptions
from riskcube.inputs.reading.sheets import SUFFIXES, frame_sheet, read_sheet
from riskcube.inputs.reading.vocabulary import fold
from riskcube.inputs.schema import Table


class Reader:
    """Reads tables, recording problems in `findings` and each file's SHA-256 in `checksums`.

    A frame has every column of its table, and the `file` and `row` that each row came from. A bad
    cell is left empty. A table that could not be read at all is empty, and named in `broken`.
    """

    def __init__(self, folder: Path, options: ReadOptions | None, findings: Findings) -> None:
        if not folder.is_dir():
            raise InputError(f"{folder} is not a folder; give the folder that holds the tables")
        self.folder, self.options, self.findings = folder, options or ReadOptions(), findings
        self.checksums: dict[str, str] = {}
        self.broken: set[str] = set()
        try:
            self._entries = _visible(folder)
        except OSError as error:
            raise InputError(f"{folder} cannot be read: {error.strerror}") from error

    def has(self, table: Table) -> bool:
        return bool(self._find(table))

    def read(self, table: Table, *, required: bool = False) -> pd.DataFrame:
        """The table from its file, or from every file in a folder of its name."""
        found = self._find(table)
        if len(found) > 1:
            names = " and ".join(path.name for path in found)
            return self._fail(table, f"{names} both hold the {table.name} table; remove one")
        if not found:
            return self._absent(table, required)
        if found[0].is_file():
            return self.read_file(found[0], table)
        frames = []
        for path in _visible(found[0]):
            name = f"{found[0].name}/{path.name}"
            if stem := _stem(path):
                frames.append(
                    self.read_file(path, table, name, layouts.file_labels(table.name, stem))
                )
            else:
                self.findings.warn(
                    "ignored_file",
                    name,
                    "{} is ignored: it is not CSV, Parquet or xlsx",
                    scope="all",
                )
        return concatenate(frames) if frames else empty_table(table)

    def read_file(
        self,
        path: Path,
        table: Table,
        name: str | None = None,
        labels: layouts.Labels | None = None,
    ) -> pd.DataFrame:
        name = name or path.name
        if not path.is_file():
            return self._fail(table, "there is no such file", str(path))
        self._check_mapping(table)
        matcher = Matcher(table, self.options.columns)
        try:
            sheet = read_sheet(path, name, matcher, self.options.encoding, self.findings)
            frame = to_frame(sheet, name, matcher, labels or {}, self.options, self.findings)
        except UnreadableError as error:
            return self._fail(table, str(error), name)
        del sheet
        pa.default_memory_pool().release_unused()  # Arrow would keep the raw cells' memory
        with path.open("rb") as stream:
            self.checksums[name] = hashlib.file_digest(stream, "sha256").hexdigest()
        if frame.empty:
            self.findings.note(
                "empty_table", name, "{} has a header and no rows", scope="all", listed=True
            )
        for column in table.columns:
            if column.suspect_below and 0 < frame[column.name].abs().max() < column.suspect_below:
                self.findings.warn(
                    "fractions",
                    table.name,
                    f"{name}: every {column.name} is under {column.suspect_below:g}; the column is"
                    " in percent (2.5 means 2.5%), so check that it does not hold fractions",
                    scope="all",
                )
        return frame

    def _absent(self, table: Table, required: bool) -> pd.DataFrame:
        """A table that is there under a slightly wrong name must not pass for one left out."""
        stems = {path.name: path.name.split(".")[0] for path in self._entries}
        for name, stem in stems.items():
            if fold(stem) == fold(table.name):
                forms = f"{table.name}.csv (or .csv.gz, .parquet, .xlsx)"
                return self._fail(table, f"is of a kind that is not read; save it as {forms}", name)
        warn_of_near_misses([table.name], list(stems.values()), str(self.folder), self.findings)
        for name in (name for name in stems if fold(table.name) in fold(name)):
            self.findings.warn(
                "ignored_file",
                name,
                f"{{}} is ignored; to use it, name it or its folder {table.name}",
                scope="all",
            )
        if not required:
            return empty_table(table)
        message = f"the table is missing; add {table.name}.csv (or .csv.gz, .parquet, .xlsx)"
        return self._fail(table, message, table.name)

    def _find(self, table: Table) -> list[Path]:
        return [
            path
            for path in self._entries
            if fold(path.name if path.is_dir() else _stem(path)) == fold(table.name)
        ]

    def _fail(self, table: Table, message: str, name: str | None = None) -> pd.DataFrame:
        self.findings.error(message, name)
        self.broken.add(table.name)
        return empty_table(table)

    def _check_mapping(self, table: Table) -> None:
        for target in self.options.columns:
            owner, column = target.split(".")
            if owner == table.name and column not in ["date", *(c.name for c in table.columns)]:
                raise InputError(f"--column {target}: the {owner} table has no column {column!r}")


def read_frame(
    frame: pd.DataFrame, table: Table, name: str, options: ReadOptions | None, findings: Findings
) -> pd.DataFrame:
    """Check and type a caller's own frame, just as if it had come from a file."""
    options = options or ReadOptions()
    try:
        return to_frame(
            frame_sheet(frame), name, Matcher(table, options.columns), {}, options, findings
        )
    except UnreadableError as error:
        findings.error(str(error), name)
        return empty_table(table)


def _visible(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if not path.name.startswith((".", "~$")))


def _stem(path: Path) -> str:
    """The name without its suffix; empty for a file of no kind that we read."""
    fitting = [suffix for suffix in SUFFIXES if path.name.lower().endswith(suffix)]
    return path.name[: -max(map(len, fitting))] if fitting else ""
