"""Making a damaged store usable again."""

from typing import Any

from riskcube.findings import InputError
from riskcube.store import locks
from riskcube.store.editing import Editor
from riskcube.store.folder import DamageError, Folder, Location
from riskcube.store.history import History
from riskcube.store.manifests import Manifest
from riskcube.store.repairing import Damage, also_lost, repaired
from riskcube.store.replacing import HIDDEN
from riskcube.store.segments import Segment
from riskcube.store.versions import Survey, as_runs, listed_as


def repair(store: Location) -> dict[str, Any]:
    """Publish a new version of `store` without what is damaged. Nothing is deleted.

    Returns the latest `version`, the earlier ones newly found `damaged`, and by table the days that
    are `lost` and must be ingested again. A sound store gets no new version.
    """
    target = Folder.at(store)
    if not Survey.of(target).newest:
        Survey.of(target).read()  # which says that it is no store
    with locks.exclusive(target / HIDDEN, target) as confirm:
        for attempt in Survey.of(target).unfinished:
            if target.read(attempt.copy) is not None:
                attempt.conclude(confirm)
        survey = Survey.of(target)
        latest = _latest(survey)
        editor, lost = Editor(target, latest, confirm), latest.get("lost", {})
        damaged, damage = _survey_damage(survey, latest)
        if not damaged:
            return {"version": latest["version"], "damaged": [], "lost": lost}
        attempt = editor.begin()
        history, more = repaired(editor.history, damage, attempt.tag)
        record = {"damaged": as_runs({*listed_as("damaged", latest), *damaged})}
        lost = also_lost(lost, more)
        editor.publish(attempt, "repair", history, record | {"lost": lost})
        return {"version": attempt.number, "damaged": damaged, "lost": lost}


def _latest(survey: Survey) -> Manifest:
    """If its file and its copy are both gone, the last that can be read; and over it what the later
    ones wrote, which cannot be checked, and so counts as damaged."""
    for number in range(survey.newest, 0, -1):
        if version := survey.read_or_copy(number):
            unchecked = History(survey.store, _written_after(number, survey))
            segments = version["segments"] + unchecked.listing
            return version | {"version": survey.newest, "segments": segments}
    raise InputError(f"no version of {survey.store} can be read; restore it from a backup")


def _written_after(number: int, survey: Survey) -> tuple[Segment, ...]:
    later = [a for a in survey.attempts if a.number > number and a not in survey.unfinished]
    names = [name for a in later for name in survey.attempts[a] if name.endswith(".zarr")]
    spans = (name.split("/")[1].split("_") for name in names)
    return tuple(
        Segment(name, span[0], span[1], "") for name, span in zip(names, spans, strict=True)
    )


def _survey_damage(survey: Survey, latest: Manifest) -> tuple[list[int], dict[Segment, Damage]]:
    """The versions that are not whole, and not yet known to be so; and the damaged segments."""
    seen: dict[Segment, Damage | None] = {}

    def is_whole(version: Manifest) -> bool:
        segments = History.listed(survey.store, version["segments"]).segments
        seen.update({each: Damage.to(survey.store, each) for each in segments if each not in seen})
        return not any(seen[each] for each in segments)

    damaged, known = [], listed_as("pruned", latest) | listed_as("damaged", latest)
    for number in sorted(set(range(1, survey.newest + 1)) - known):
        try:
            damaged += [number] * (not is_whole(survey.read(number)))
        except DamageError:
            damaged.append(number)
    is_whole(latest)
    return damaged, {segment: damage for segment, damage in seen.items() if damage}
