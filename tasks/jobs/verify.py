"""Checking every file of an output folder or a store against its checksum."""

from collections.abc import Iterator

from riskcube.findings import Findings
from riskcube.store.folder import DamageError, Folder, Location, Sealed
from riskcube.store.history import open_version, version_numbers
from riskcube.store.publishing import Published
from riskcube.store.segments import Segment, open_segment


def verify(location: Location) -> int:
    """Returns how many files are sound; raises `riskcube.InputError` naming any that are not."""
    folder, findings, count = Folder.at(location), Findings(), 0
    is_store = bool(version_numbers(folder))
    for files in _store_files(folder, findings) if is_store else [Published.open(location).files]:
        count += len(files.checksums)
        for fault in files.faults():
            findings.error(str(fault))
    findings.raise_problems()
    return count


def _store_files(store: Folder, findings: Findings) -> Iterator[Sealed]:
    """Every segment of every version: an old run may be repeated against any of them."""
    segments: dict[Segment, None] = {}
    numbers = version_numbers(store)
    for lost in sorted(set(range(1, numbers[-1])) - set(numbers)):
        findings.error(f"version {lost} of {store} is missing; restore it from a backup")
    for number in numbers:
        try:
            segments |= dict.fromkeys(open_version(store.location, number)[0].segments)
        except DamageError as fault:
            findings.error(str(fault))
    for segment in segments:
        try:
            yield open_segment(store, segment).files
        except DamageError as fault:
            findings.error(str(fault))
