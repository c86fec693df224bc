"""An instrument's history under the ids that it had before."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from riskcube.columns import days_of, labels
from riskcube.inputs.reading import concatenate
from riskcube.store.panels import Panel


class Renaming(NamedTuple):
    instrument: str
    previous_id: str
    market: str  # its own under that id
    until: np.datetime64  # the first day under a later id
    reused: bool  # the old id has closes after that, and so may be another firm's by now


@dataclass(frozen=True)
class Renamings:
    every: tuple[Renaming, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.every)

    @property
    def heirs(self) -> dict[str, str]:
        """Today's id for each earlier one that no other instrument has taken since."""
        ended = {each.previous_id for each in self.every}
        return {
            each.previous_id: each.instrument
            for each in self.every
            if not (each.reused or each.instrument in ended)
        }

    def _of(self, names: np.ndarray | None) -> list[Renaming]:
        wanted = None if names is None else set(names)
        return [each for each in self.every if wanted is None or each.instrument in wanted]

    def to_read(self, names: np.ndarray | None) -> np.ndarray | None:
        """The names, and their previous ids."""
        if names is None or not self:
            return names
        return np.append(names, np.array([each.previous_id for each in self._of(names)], object))

    def panel(self, read: Panel, names: np.ndarray | None) -> Panel:
        """The series of these `names`, from what was `read` under all their ids."""
        if not self:
            return read
        layers = []
        for each in self._of(names):
            columns = np.flatnonzero(read.names == each.previous_id)
            if len(columns) > 1:
                columns = columns[np.isin(read.details[columns], ["", each.market])]
            for column in columns:
                series = read.select(read.dates < each.until, np.array([column]))
                name, detail = np.array([[each.instrument], [""]], object)
                layers.append(replace(series, names=name, details=detail))
        own = read if names is None else read.select(slice(None), pd.Index(read.names).isin(names))
        return Panel.overlay([*layers, own]).trimmed()

    def rows(self, table: pd.DataFrame, column: str, dates: np.ndarray) -> pd.DataFrame:
        """Copies, under today's id, of the rows whose `column` has a previous one."""
        names = labels(table[column])
        picked = [np.flatnonzero((names == e.previous_id) & (dates < e.until)) for e in self.every]
        ids = np.repeat([each.instrument for each in self.every], list(map(len, picked)))
        copies = table.iloc[np.concatenate([np.empty(0, int), *picked])]
        return copies.assign(**{column: pd.Categorical(pd.array(ids, "str"))})

    def quotes(self, read: pd.DataFrame, underlyings: np.ndarray | None) -> pd.DataFrame:
        """As `panel`. An option's quotes go under its own latest id too."""
        if not self or read.empty:
            return read
        if underlyings is not None:
            copies = Renamings(tuple(self._of(underlyings))).rows(
                read, "underlying", days_of(read["date"])
            )
            read = concatenate([read[read["underlying"].isin(underlyings)], copies])
        ended = {each.previous_id for each in self.every}
        latest = {e.previous_id: e.instrument for e in self.every if e.instrument not in ended}
        if not (renamed := read["option"].isin(latest).to_numpy()).any():
            return read
        read = read.iloc[np.argsort(renamed, kind="stable")]
        options = pd.Series(labels(read["option"]), dtype="str").replace(latest)
        read = read.assign(option=pd.Categorical(options))
        return read.drop_duplicates(["date", "underlying", "option"], ignore_index=True)
