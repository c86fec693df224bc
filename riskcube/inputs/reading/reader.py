"""Finding a table's files and reading them into one typed frame."""

import hashlib
import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from riskcube.findings import Findings, Flag, InputError, did_you_mean
from riskcube.inputs import access
from riskcube.inputs.reading.decoding import check_size
from riskcube.inputs.reading.frames import concatenate, empty_table
from riskcube.inputs.reading.headers import Matcher, warn_of_near_misses
from riskcube.inputs.reading.options import FILE, ReadOptions, with_reminder
from riskcube.inputs.reading.parts import FilePart, Frame, WholeFile
from riskcube.inputs.reading.stated import stated_options
from riskcube.inputs.reading.statements import check_statements
from riskcube.inputs.reading.survey import FileSurvey
from riskcube.inputs.reading.vocabulary import fold
from riskcube.inputs.schema import Table

SUFFIXES = (".csv", ".tsv", ".txt", ".csv.gz", ".tsv.gz", ".zip", ".csv.zip", ".parquet", ".xlsx")


@dataclass(frozen=True)
class File:
    """One of a table's files, with its `name` in messages. In a table's folder it has a `stem`."""

    path: Path
    name: str
    stem: str = ""

    @property
    def suffix(self) -> str:
        return self.path.suffix.lower()

    def content(self) -> bytes:
        with access.reading(self.path):
            check_size(self.path.stat().st_size)
            return self.path.read_bytes()


class Reader:
    """Reads tables, recording problems in `findings` and each file's SHA-256 in `checksums`.

    A frame has every column of its table, and the `file` and `row` that each row came from. A bad
    cell is left empty. A table that could not be read at all is empty, and named in `broken`.
    A failure of the storage is no finding: it raises `access.ReadError` at once.

    The `options` override those of the folder's reading.toml. With no `folder`, it reads only the
    files that it is given.
    """

    def __init__(
        self, folder: Path | None, options: ReadOptions | None, findings: Findings
    ) -> None:
        if folder and not access.is_folder(folder):
            raise InputError(f"{folder} is not a folder; give the folder that holds the tables")
        self.folder, self.findings, self._in_folder = folder or Path(), findings, bool(folder)
        self.checksums: dict[str, str] = {}
        self.broken: set[str] = set()
        self._states: dict[Path, tuple[int, int]] = {}
        self._hashed: set[Path] = set()
        self._consulted: dict[str, pd.DataFrame] = {}
        self._listed: dict[Path, list[File]] = {}
        self._flagged: set[Flag] = set()
        self._entries = _visible(folder) if folder else []
        stated = [
            stated_options(p, self.checksums) for p in self._entries if p.name.lower() == FILE
        ]
        self.options = (options or ReadOptions()).over(stated[-1] if stated else ReadOptions())

    def has(self, table: Table) -> bool:
        return bool(self._find(table))

    def read(self, table: Table, *, required: bool = False) -> pd.DataFrame:
        """The table from its file, or from every file in a folder of its name."""
        return self.read_files(self.files(table, required=required), table)

    def read_file(
        self,
        path: Path,
        table: Table,
        name: str | None = None,
        labels: dict[str, str] | None = None,
    ) -> pd.DataFrame:
        """`labels` name the file's series, as its name would in the table's folder."""
        if not access.state(path):
            self._fail(table, "there is no such file", str(path))
            return empty_table(table)
        self._check_mapping(table)
        stem = "".join(label for _, label in sorted((labels or {}).items()))
        return self.read_files([File(path, name or path.name, stem)], table)

    def read_files(self, files: list[File], table: Table) -> pd.DataFrame:
        frames = []
        for file in files:
            self.take_checksum(file)
            part = FilePart(file.name, WholeFile(file.content, file.suffix), file.stem)
            frame, survey = part.read(table, self.options)
            self.conclude(table, survey)
            self.check_unchanged(file)
            frames.append(frame)
        return concatenate(frames) if len(frames) > 1 else (frames or [empty_table(table)])[0]

    def files(self, table: Table, *, required: bool = False) -> list[File]:
        """The table's files. Asking twice records nothing twice."""
        found = self._find(table)
        if len(found) > 1:
            names = " and ".join(path.name for path in found)
            self._fail(table, f"{names} both hold the {table.name} table; remove one")
            return []
        if not found:
            self._absent(table, required)
            return []
        self._check_mapping(table)
        if not access.is_folder(found[0]):
            return [File(found[0], found[0].name)]
        files = [File(p, f"{found[0].name}/{p.name}", _stem(p)) for p in _visible(found[0])]
        for name in (file.name for file in files if not file.stem):
            with self.findings.examining(table.name, name):
                text = "{} is ignored: it is not CSV, Parquet or xlsx"
                self.findings.warn("ignored_file", name, text, scope="all")
        files = [file for file in files if file.stem]
        if self._listed.setdefault(found[0], files) != files:
            raise access.changed(found[0].name)
        return files

    def take_checksums(self, table: Table) -> None:
        """For a job that needs its fingerprint before it reads the table."""
        for file in self.files(table):
            self.take_checksum(file)

    def note_state(self, file: File) -> None:
        """What `check_unchanged` compares with. Call it before the file is first read."""
        if file.path not in self._states and (state := access.state(file.path)):
            self._states[file.path] = state

    def take_checksum(self, file: File) -> None:
        with suppress(OSError), access.reading(file.path):  # reading the file will say why
            self.note_state(file)
            if file.path in self._states and file.path not in self._hashed:
                self._hashed.add(file.path)
                with file.path.open("rb") as stream:
                    self.checksums[file.name] = hashlib.file_digest(stream, "sha256").hexdigest()

    def check_unchanged(self, file: File) -> None:
        """One that has gone since it was listed has changed too."""
        if access.state(file.path) != self._states.get(file.path) or not os.path.lexists(file.path):
            raise access.changed(file.name)

    def conclude(self, table: Table, survey: FileSurvey) -> None:
        """Record what the survey of a whole file shows."""
        if survey.unreadable:
            reason = with_reminder(survey.unreadable) if self._in_folder else survey.unreadable
            self._fail(table, reason, survey.name)
            return
        found = Findings()
        with found.examining(table.name, survey.name):
            survey.report(table, self.options, found, in_folder=self._in_folder)
            if self._in_folder:
                check_statements(survey, table.name, self._consult, found)
        if found.count:
            self.findings.extend(found)
        else:  # a folder may hold thousands of files
            self.findings.flags += [flag for flag in found.flags if flag not in self._flagged]
        self._flagged.update(found.flags)

    def _consult(self, table: Table) -> pd.DataFrame:
        """Another table of the folder, as a witness. Its faults are for its own reading to tell."""
        if table.name not in self._consulted:
            self._consulted[table.name] = Reader(self.folder, self.options, Findings()).read(table)
        return self._consulted[table.name]

    def _absent(self, table: Table, required: bool) -> None:
        """A table that is there under a slightly wrong name must not pass for one left out."""
        stems = {path.name: path.name.split(".")[0] for path in self._entries}
        forms = f"{table.name}.csv (or .csv.gz, .parquet, .xlsx)"
        for name, stem in stems.items():
            if fold(stem) == fold(table.name):
                self._fail(table, f"is of a kind that is not read; save it as {forms}", name)
                return
        warn_of_near_misses([table.name], list(stems.values()), str(self.folder), self.findings)
        for name in (name for name in stems if fold(table.name) in fold(name)):
            text = f"{{}} is ignored; to use it, name it or its folder {table.name}"
            self.findings.warn("ignored_file", name, text, scope="all")
        self.findings.flags = list(dict.fromkeys(self.findings.flags))
        if required:
            self._fail(table, f"the table is missing; add {forms}", table.name)

    def _find(self, table: Table) -> list[Path]:
        return [
            path
            for path in self._entries
            if fold(path.name if access.is_folder(path) else _stem(path)) == fold(table.name)
        ]

    def _fail(self, table: Table, message: str, name: str | None = None) -> None:
        self.findings.error(message, name)
        self.broken.add(table.name)

    def _check_mapping(self, table: Table) -> None:
        known = {"date", *Matcher(table, {}).spellings}
        for target in self.options.columns:
            owner, column = target.split(".")
            if owner == table.name and column not in known:
                raise InputError(
                    f"{target} is mapped, but the {owner} table has no column {column!r};"
                    f" {did_you_mean(column, known)}"
                )


def read_frame(
    frame: pd.DataFrame | bytes,
    table: Table,
    name: str,
    options: ReadOptions | None,
    findings: Findings,
) -> pd.DataFrame:
    """Check and type a caller's own frame, or a CSV file's bytes, just as a file on disk."""
    options = options or ReadOptions()
    body = WholeFile(lambda: frame, ".csv") if isinstance(frame, bytes) else Frame(frame)
    typed, survey = FilePart(name, body).read(table, options)
    if survey.unreadable:
        findings.error(survey.unreadable, name)
    else:
        survey.report(table, options, findings)
    return typed


def _visible(folder: Path) -> list[Path]:
    try:
        with access.reading(folder):
            return sorted(p for p in folder.iterdir() if not p.name.startswith((".", "~$")))
    except OSError as error:  # it was a folder a moment ago
        raise access.changed(str(folder)) from error


def _stem(path: Path) -> str:
    """The name without its suffix; empty for a file of no kind that we read."""
    fitting = [suffix for suffix in SUFFIXES if path.name.lower().endswith(suffix)]
    return path.name[: -max(map(len, fitting))] if fitting else ""
