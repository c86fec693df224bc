"""A section's business days: those on which its market has data (ruling 1)."""

from dataclasses import dataclass

import numpy as np

from riskcube.columns import labels, lookup
from riskcube.inputs.folder import Reference
from riskcube.market.calendar import section_holidays
from riskcube.store.history import History
from riskcube.store.panels import Panel


@dataclass(frozen=True)
class BusinessDays:
    section: str
    days: np.ndarray
    closes: np.ndarray  # how many instruments, or points of curves, have a value each day
    unlisted: np.ndarray  # what has closes but no row in `instruments`

    @property
    def table(self) -> str:
        """The input table that the days come from."""
        return "rates" if self.section == "fixed_income" else "prices"

    @classmethod
    def of(cls, history: History, reference: Reference, section: str = "equity") -> "BusinessDays":
        """The days with a close of an equity-section instrument, or of a commodity future.

        With no instruments listed, as when only prices are ingested, every close counts.
        """
        rows = reference.instruments
        own = (rows["section"] == section) & ((section == "equity") | (rows["kind"] == "future"))
        counts = np.append(own.to_numpy(), not len(rows))
        days, closes = [np.empty(0, "datetime64[D]")], [np.empty(0, int)]
        unlisted: set[str] = set()
        for part in history.by_quarter().values():
            panel = part.known_closes()
            listed = lookup(reference.ids, panel.names)
            days.append(panel.dates)
            closes.append((~np.isnan(panel.values) & counts[listed]).sum(axis=1))
            unlisted.update(panel.names[listed < 0])
        return cls._open(section, np.concatenate(days), np.concatenate(closes), unlisted, reference)

    @classmethod
    def of_curves(cls, rates: Panel, reference: Reference) -> "BusinessDays":
        """Fixed income's: the days on which a curve that `bonds` names has a point."""
        named = np.isin(rates.names, labels(reference.bonds["curve"].dropna()))
        points = (~np.isnan(rates.values[:, named])).sum(axis=1)
        return cls._open("fixed_income", rates.dates, points, set(), reference)

    @classmethod
    def _open(
        cls,
        section: str,
        days: np.ndarray,
        values: np.ndarray,
        unlisted: set[str],
        reference: Reference,
    ) -> "BusinessDays":
        kept = (values > 0) & ~np.isin(days, section_holidays(reference.holidays, section))
        return cls(section, days[kept], values[kept], np.array(sorted(unlisted), object))
