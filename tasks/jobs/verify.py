"""Checking every file of an output folder or a store against its checksum."""

from collections.abc import Iterator

from riskcube.findings import Findings
from riskcube.store.folder import CheckedFiles, DamageError, Folder, Location
from riskcube.store.history import History
from riskcube.store.publishing import Published
from riskcube.store.segments import Segment, open_segment
from riskcube.store.versions import Survey, listed_as


def verify(location: Location) -> int:
    """Returns how many files are sound; raises `riskcube.InputError` naming any that are not."""
    survey, findings, count = Survey.of(Folder.at(location)), Findings(), 0
    every = _store_files(survey, findings) if survey.newest else [Published.open(location).files]
    for files in every:
        count += len(files.checksums)
        for fault in files.faults():
            findings.error(str(fault))
    findings.raise_problems()
    return count


def _store_files(survey: Survey, findings: Findings) -> Iterator[CheckedFiles]:
    """Every segment of every version that is kept: an old run may be repeated against any."""
    latest = survey.read_or_copy(survey.newest) or {}
    given_up = listed_as("pruned", latest) | listed_as("damaged", latest)
    segments: dict[Segment, None] = {}
    for number in sorted(set(range(1, survey.newest + 1)) - given_up):
        try:
            history = History.listed(survey.store, survey.read(number)["segments"])
            segments |= dict.fromkeys(history.segments)
        except DamageError as fault:
            findings.error(str(fault))
    for segment in segments:
        try:
            yield open_segment(survey.store, segment).files
        except DamageError as fault:
            findings.error(str(fault))
