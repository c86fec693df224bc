"""What a section must say for itself. Its products name it as their `section`."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from riskcube.columns import lookup
from riskcube.findings import Findings
from riskcube.inputs.folder import Reference
from riskcube.sections.holidays import closed_days, section_holidays
from riskcube.store.history import History
from riskcube.store.panels import Panel


@dataclass(frozen=True)
class BusinessDays:
    """The days on which a section's market has data (ruling 1)."""

    days: np.ndarray
    closes: np.ndarray  # how many instruments, or points of curves, have a value each day
    unlisted: np.ndarray  # what has closes but no row in `instruments`


class Section:
    """Sections never offset one another. Each has its own parameters in the model."""

    name: str
    is_main = False  # its parameters are the model's top level, and it is in every run
    table = "prices"  # the input table that its business days come from
    nearby_kind = ""  # the kind of instrument whose expiries form its nearbys
    has_minis = False  # futures of one underlying that share an expiry are one nearby
    options_on_futures = False  # so a product's quotes are each at their own future's moneyness
    marks_by_trade = False  # each trade is marked on its own terms, and not its net position
    priced_on_curves = False  # a curve is its whole risk, and not a small part of it

    def __reduce__(self) -> str:
        """There is one of each in a process, and it is pickled by its name."""
        return self.name.upper()

    @property
    def history(self) -> str:
        """What messages call it."""
        return "the history" if self.is_main else f"the {self.name} history"

    def closed(self, reference: Reference) -> np.ndarray:
        """Its holidays, for counting business days ahead."""
        return closed_days(reference.holidays, self.name)

    def futures(self, reference: Reference) -> pd.DataFrame:
        """The rows of `instruments` that form its nearbys."""
        rows = reference.instruments
        return rows[(rows["kind"] == self.nearby_kind) & (rows["section"] == self.name)]

    def business_days(self, history: History, reference: Reference) -> BusinessDays:
        """The days with a close of one of its instruments, but for the user's holidays.

        With no instruments listed, as when only prices are ingested, every close counts.
        """
        counts = np.append(self._sets_days(reference.instruments), not len(reference.ids))
        days, closes = [np.empty(0, "datetime64[D]")], [np.empty(0, int)]
        unlisted: set[str] = set()
        for quarter in history.by_quarter().values():
            panel = quarter.known_closes()
            listed = lookup(reference.ids, panel.names)
            days.append(panel.dates)
            closes.append((~np.isnan(panel.values) & counts[listed]).sum(axis=1))
            unlisted.update(panel.names[listed < 0])
        return self._open(np.concatenate(days), np.concatenate(closes), unlisted, reference)

    def _sets_days(self, instruments: pd.DataFrame) -> pd.Series:
        return instruments["section"] == self.name

    def _open(
        self, days: np.ndarray, values: np.ndarray, unlisted: set[str], reference: Reference
    ) -> BusinessDays:
        kept = (values > 0) & ~np.isin(days, section_holidays(reference.holidays, self.name))
        return BusinessDays(days[kept], values[kept], np.array(sorted(unlisted), object))

    def closing_days(self, days: np.ndarray, closes: Panel, reference: Reference) -> np.ndarray:
        """The recent days whose `closes` mark positions, given the recent business `days`."""
        return days

    def check_open(
        self, date: np.datetime64, days: np.ndarray, reference: Reference, findings: Findings
    ) -> None:
        """Refuse Initial Margin on `date` if the business `days` up to it do not allow it."""

    def portfolios(
        self, ids: np.ndarray, label: np.ndarray, derivative: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The names of the portfolios that an account may have, and each contract's place among
        them: in a first row as a rule, and in a second for an account that is `separate`."""
        return np.array(["all"], object), np.zeros((2, len(ids)), int)
