"""What has changed since a night was published."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import riskcube
from riskcube.findings import Findings, InputError, some_of
from riskcube.inputs import tables
from riskcube.inputs.model import Model, load_model, read_toml
from riskcube.inputs.reading import Reader, ReadOptions
from riskcube.store import upgrading
from riskcube.store.folder import Checksums, Folder
from riskcube.store.history import open_version
from riskcube.store.manifests import fingerprint
from riskcube.store.publishing import Published
from riskcube.store.versions import Survey
from tasks.inputs import Source

SPEC = "stress.toml"
_TABLES = (*tables.REFERENCE_TABLES, tables.POSITIONS, tables.BOND_TRADES, *tables.HISTORY_TABLES)


@dataclass(frozen=True)
class NightsInput:
    """The input as it stands. Whatever is wrong with it is for the steps to report."""

    source: Source
    files: Checksums
    history_files: list[str]
    model: Model | None
    options: ReadOptions
    spec: str | None  # the checksum of the stress test's, if there is one
    lookback_days: int | None

    @classmethod
    def of(cls, source: Source) -> "NightsInput":
        reader, specs = Reader(Path(source.folder), source.options, Findings()), Checksums()
        model = load_model(reader.folder, source.model, reader.findings, reader.checksums)
        for table in _TABLES:
            reader.take_checksums(table)
        spec, lookback = reader.folder / SPEC, None
        if is_there := SPEC in Folder.at(reader.folder).children():
            lookback = (read_toml(spec, reader.findings, specs) or {}).get("lookback_days")
        lookback = lookback if isinstance(lookback, int) and 0 < lookback < 100_000 else None
        checksum = specs.get(SPEC, "unreadable") if is_there else None
        history = [file.name for table in tables.HISTORY_TABLES for file in reader.files(table)]
        return cls(source, reader.checksums, history, model, reader.options, checksum, lookback)

    def changes(self, run: Published) -> list[str]:
        """Since that run, in words."""
        manifest, then, now = run.manifest, _files_of(run, self.source), self.files
        names = {
            "changed": [name for name in now if then.get(name, now[name]) != now[name]],
            "added": now.keys() - then.keys(),
            "removed": then.keys() - now.keys(),
        }
        found = [f"{how}: {some_of(sorted(some))}" for how, some in names.items() if some]
        if not found and "night" in manifest and upgrading.model_of(run) != self.model:
            found.append("another model")
        if ReadOptions(**manifest["read_options"]).over(ReadOptions()) != self.options:
            found.append("other reading options")
        version = (manifest.get("store") or {}).get("version")
        if self.source.store_version not in (None, version):
            found.append("another --store-version")
        return found

    def has_other_history(self, run: Published) -> bool:
        """Whether any file of market data is not as it was for that run."""
        then = _files_of(run, self.source)
        return any(then.get(name) != self.files.get(name) for name in self.history_files)

    def changes_to_spec(self, stress: Published | None) -> list[str]:
        tested = stress.manifest["inputs"].get(SPEC) if stress else self.spec
        return [f"changed: {SPEC}"] * (self.spec not in (None, tested))


def _files_of(run: Published, source: Source) -> Checksums:
    """A run does not read the history's files. Where the routine did not make it, they are taken to
    be those of its version of the store."""
    manifest, ingested = run.manifest, {}
    if "night" in manifest:
        ingested = manifest["night"]["inputs"]
    elif manifest.get("store") and source.store:
        version = Survey.of(Folder.at(source.store)).read_or_copy(manifest["store"]["version"])
        ingested = version["inputs"] if version else {}
    return dict(ingested | manifest["inputs"])


def changes_around(run: Published, source: Source, previous: Published | None) -> list[str]:
    """What else would make the run come out otherwise now, though its own input is the same."""
    manifest, found = run.manifest, []
    with suppress(InputError):
        assert source.store is not None
        segments = open_version(source.store, source.store_version)[1]["segments"]
        if (manifest.get("store") or {}).get("segments") != fingerprint(segments):
            found.append("the store has changed")
    if manifest.get("previous", {}).get("edition") != (previous.edition if previous else None):
        found.append("the previous run has changed")
    if manifest["versions"]["riskcube"] != riskcube.__version__:
        found.append("riskcube has been upgraded")
    return found
