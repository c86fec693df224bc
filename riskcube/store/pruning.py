"""Deleting the segments that only a store's old versions list.

A new version first says that those are pruned, so whenever the deleting stops, every version is
whole or known to be gone. Their small files stay, as the record of who changed what.
"""

from contextlib import suppress

from riskcube.store.editing import Editor
from riskcube.store.folder import DamageError, is_draft
from riskcube.store.history import History
from riskcube.store.manifests import Manifest
from riskcube.store.segments import INDEX, Segment, open_segment
from riskcube.store.versions import Survey, as_runs, listed_as


def unneeded(survey: Survey, latest: Manifest, first_kept: int) -> tuple[set[int], list[Segment]]:
    """The versions to prune; and the segments that lie there, and that none of the rest lists."""
    pruned, damaged = listed_as("pruned", latest), listed_as("damaged", latest)
    old = set(range(1, min(first_kept, survey.newest))) | pruned

    def segments(number: int) -> tuple[Segment, ...]:
        """A version that is kept must be read, or what it needs is unknown."""
        version = survey.read_or_copy(number) if number in old | damaged else survey.read(number)
        return History.listed(survey.store, version["segments"] if version else []).segments

    kept = set(range(1, survey.newest + 1)) - old
    needed = {segment.name for number in kept for segment in segments(number)}
    # Each is listed by the version that wrote it.
    writers = {
        name: attempt.number
        for attempt, names in survey.attempts.items()
        for name in names
        if name.endswith(".zarr") and name not in needed and attempt.number in old
    }
    going = {s for number in set(writers.values()) for s in segments(number) if s.name in writers}
    return old - pruned, sorted(going, key=lambda segment: segment.name)


def prune_store(editor: Editor, first_kept: int) -> list[Segment]:
    """Returns the segments that are left, since they hold files that we cannot prove ours."""
    versions, segments = unneeded(Survey.of(editor.store), editor.latest, first_kept)
    if versions:
        pruned = as_runs(versions | listed_as("pruned", editor.latest))
        editor.publish(editor.begin(), "prune", editor.history, {"pruned": pruned})
    return [segment for segment in segments if not _delete(editor, segment)]


def _delete(editor: Editor, segment: Segment) -> bool:
    """Its list of files is the proof, and so goes last."""
    folder = editor.store / segment.name
    names = set(folder.names())
    ours = set(filter(is_draft, names))
    with suppress(DamageError):
        ours.update(open_segment.__wrapped__(editor.store, segment).files.checksums)
    if names - ours:
        return False
    editor.confirm()
    folder.remove(names - {INDEX})
    folder.remove([INDEX])
    if folder.is_local and not folder.names():
        folder.clear()
    return True
