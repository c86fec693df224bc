"""Market history as one version of a store has it: segments, later ones over earlier ones."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from itertools import groupby

import numpy as np
import pandas as pd

from riskcube.columns import days_of
from riskcube.inputs.reading import concatenate, empty_table
from riskcube.inputs.tables import OPTION_QUOTES
from riskcube.store.folder import CheckedFiles, Folder, Location
from riskcube.store.manifests import Manifest
from riskcube.store.panels import Panel
from riskcube.store.renamings import Renamings
from riskcube.store.segments import QUOTE_COLUMNS, QUOTES, OpenSegment, Segment, open_segment
from riskcube.store.versions import Survey

_FOREVER = np.datetime64("9999-12-31")
QUOTE_DIGEST = "quote_digest"
REVISED_CLOSE = "revised_prices"
_OF_INSTRUMENTS = ("close", QUOTE_DIGEST, REVISED_CLOSE)


def quarter(days: np.ndarray | np.datetime64) -> np.ndarray:
    return np.asarray(days).astype("datetime64[M]").astype(np.int64) // 3


@dataclass(frozen=True)
class History:
    """Nothing dated after `until` can be read through it."""

    folder: Folder
    segments: tuple[Segment, ...]
    until: np.datetime64 = _FOREVER
    renamings: Renamings = Renamings()  # noqa: RUF009

    @classmethod
    def listed(cls, folder: Folder, segments: list[dict[str, str]]) -> "History":
        return cls(folder, tuple(Segment(**entry) for entry in segments))

    @property
    def listing(self) -> list[dict[str, str]]:
        return [asdict(segment) for segment in self.segments]

    def up_to(self, day: np.datetime64) -> "History":
        known = tuple(segment for segment in self.segments if np.datetime64(segment.first) <= day)
        earlier = replace(self, segments=known, until=min(day, self.until))
        read = {name: panel for name, panel in vars(self).items() if isinstance(panel, Panel)}
        vars(earlier).update({name: panel.up_to(day) for name, panel in read.items()})
        return earlier

    @cached_property
    def rates(self) -> Panel:
        return self.panel("rate")

    @cached_property
    def fx(self) -> Panel:
        return self.panel("fx")

    def by_quarter(self) -> dict[int, "History"]:
        def key(segment: Segment) -> int:
            return int(quarter(np.datetime64(segment.first)))

        groups = groupby(sorted(self.segments, key=key), key)
        return {number: replace(self, segments=tuple(group)) for number, group in groups}

    def opened(self) -> Iterator[OpenSegment]:
        return (open_segment(self.folder, segment) for segment in self.segments)

    def _holding(
        self, kind: str, since: np.datetime64 | None, days: np.ndarray | None
    ) -> Iterator[OpenSegment]:
        for segment in self.segments:
            first, last = np.datetime64(segment.first), np.datetime64(segment.last)
            wanted = days is None or ((first <= days) & (days <= last)).any()
            if wanted and (since is None or last >= since):
                opened = open_segment(self.folder, segment)
                if kind in opened.kinds:
                    yield opened

    def panel(
        self, kind: str, names: np.ndarray | None = None, since: np.datetime64 | None = None
    ) -> Panel:
        """The series of one kind: all of them, or those with the given names."""
        renamings = self.renamings if kind in _OF_INSTRUMENTS else Renamings()
        ids = renamings.to_read(names)
        wanted = None if ids is None else pd.Index(ids, dtype=object).unique()
        layers = []
        for segment in self._holding(kind, since, None) if wanted is None or len(wanted) else ():
            layer = segment.panel(kind, wanted)
            first = 0 if since is None else np.searchsorted(layer.dates, since)
            rows = slice(first, np.searchsorted(layer.dates, self.until, side="right"))
            layers.append(layer.select(rows, slice(None)))
        return renamings.panel(Panel.overlay(layers).trimmed(), names)

    def dates(self, kind: str) -> np.ndarray:
        """Those on which it has such a value, in no order."""
        dates = (segment.dates(kind) for segment in self._holding(kind, None, None))
        return np.concatenate([np.empty(0, "datetime64[D]"), *dates])

    def known_closes(self) -> Panel:
        layers = [segment.known_closes() for segment in self._holding("close", None, None)]
        return self.renamings.panel(Panel.overlay(layers).up_to(self.until), None)

    def quotes(self, underlyings: np.ndarray | None, days: np.ndarray | None) -> pd.DataFrame:
        """Option quotes of the given underlyings on the given days. No two segments repeat one."""
        ids = self.renamings.to_read(underlyings)
        wanted = None if ids is None else pd.unique(ids)
        frames = [segment.quotes(wanted, days) for segment in self._holding(QUOTES, None, days)]
        quotes = concatenate(frames) if frames else empty_table(OPTION_QUOTES)[QUOTE_COLUMNS]
        return self.renamings.quotes(quotes[quotes["date"].to_numpy() <= self.until], underlyings)

    def files(self) -> Iterator[tuple[str, CheckedFiles]]:
        for segment, opened in zip(self.segments, self.opened(), strict=True):
            yield segment.name, opened.files


@dataclass(frozen=True, kw_only=True)
class Overlaid(History):
    """A history with some more days that are held in memory, and may lie past `until`."""

    panels: Mapping[str, Panel]
    more_quotes: tuple[pd.DataFrame, ...] = ()

    def panel(
        self, kind: str, names: np.ndarray | None = None, since: np.datetime64 | None = None
    ) -> Panel:
        more = self.panels.get(kind, Panel.empty())
        wanted = slice(None) if names is None else pd.Index(more.names, dtype=object).isin(names)
        more = more.select(slice(None) if since is None else more.dates >= since, wanted).trimmed()
        layers = super().panel(kind, names, since), more
        return Panel.overlay([layer for layer in layers if layer.values.size])

    def quotes(self, underlyings: np.ndarray | None, days: np.ndarray | None) -> pd.DataFrame:
        parts = [super().quotes(underlyings, days)]
        for rows in self.more_quotes:
            rows = rows if underlyings is None else rows[rows["underlying"].isin(underlyings)]
            parts.append(rows if days is None else rows[np.isin(days_of(rows["date"]), days)])
        return concatenate([part for part in parts if len(part)] or parts[:1])


def open_version(location: Location, number: int | None = None) -> tuple[History, Manifest]:
    """A version of a store; by default the latest."""
    folder = Folder.at(location)
    manifest = (survey := Survey.of(folder)).read(number)
    if manifest["version"] < survey.newest:
        survey.refuse_pruned(manifest["version"])
    return History.listed(folder, manifest["segments"]), manifest
