"""The scenario axis: windows of history, and shocks."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain

import numpy as np
import pandas as pd

from riskcube.cubes import CURRENT, axis
from riskcube.inputs.model import Ordinary
from riskcube.market.shocks import Shock

STRESS = "stress"  # a stress test's own, beside those of the Stressed measure


@dataclass(frozen=True)
class Window:
    """Historical scenarios: the returns that end on business days `ends`, scaled or not."""

    name: str  # differs from that of any other window on its axis
    holding_period: int
    ends: np.ndarray
    scaling: Ordinary | None = None

    def labels(self, days: np.ndarray) -> np.ndarray:
        return np.asarray(f"{self.name} " + days[self.ends].astype(str).astype(object))

    @property
    def reach(self) -> np.ndarray:
        """The days whose returns are needed, the scaling window's included."""
        if self.scaling is None:
            return self.ends
        return np.arange(self.ends[0] - self.scaling.scaling_window, self.ends[-1] + 1)


def shock_label(shock: Shock) -> str:
    return f"shock {shock.name}"


@dataclass(frozen=True)
class Scenarios:
    """The scenario axis: the current market, then each window, then each shock."""

    days: np.ndarray
    windows: list[Window] = field(default_factory=list)
    shocks: list[Shock] = field(default_factory=list)

    def __len__(self) -> int:
        return 1 + sum(len(window.ends) for window in self.windows) + len(self.shocks)

    @cached_property
    def labels(self) -> pd.Index:
        historical = (window.labels(self.days) for window in self.windows)
        return axis([CURRENT, *chain(*historical), *map(shock_label, self.shocks)])

    def including(
        self, ends: np.ndarray, holding_period: int, shocks: Sequence[Shock]
    ) -> tuple["Scenarios", np.ndarray]:
        """With the unscaled returns that end on `ends`, and `shocks`; and the label of each.

        A return that is here already is not added again.
        """
        label = np.full(len(self.days), "", object)
        for window in self.windows:
            if window.scaling is None and window.holding_period == holding_period:
                label[window.ends] = window.labels(self.days)
        added = Window(STRESS, holding_period, np.unique(ends[label[ends] == ""]))
        label[added.ends] = added.labels(self.days)
        windows = [*self.windows, added] if len(added.ends) else self.windows
        more = Scenarios(self.days, windows, [*self.shocks, *shocks])
        return more, np.array([*label[ends], *map(shock_label, shocks)], object)

    @property
    def sets(self) -> np.ndarray:
        names = [CURRENT, *(window.name for window in self.windows), "shock"]
        sizes = [1, *(len(window.ends) for window in self.windows), len(self.shocks)]
        return np.repeat(np.array(names, object), sizes)

    def dates(self, today: np.datetime64) -> np.ndarray:
        historical = [self.days[window.ends] for window in self.windows]
        return np.concatenate([[today], *historical, np.full(len(self.shocks), today)])

    @property
    def historical_dates(self) -> np.ndarray:
        """A stress test adds only the days that Initial Margin lacks at every holding period."""
        ends = np.empty(0, int)
        for window in self.windows:
            ends = np.append(ends, np.setdiff1d(window.ends, ends if window.name == STRESS else []))
        return self.days[ends]

    @property
    def used(self) -> np.ndarray:
        """Every business day on which some return starts or ends."""
        spans = [w.reach - back for w in self.windows for back in (0, w.holding_period)]
        return np.unique(np.concatenate([np.empty(0, int), *spans]))
