"""The equity section's business days: those on which its instruments have closes (ruling 1)."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from riskcube.columns import labels, lookup
from riskcube.findings import Findings, some_of
from riskcube.inputs.folder import Reference
from riskcube.market.calendar import section_holidays
from riskcube.store.history import History


@dataclass(frozen=True)
class BusinessDays:
    days: np.ndarray
    closes: np.ndarray  # how many instruments have one, each day
    unlisted: np.ndarray  # what has closes but no row in `instruments`

    @classmethod
    def of(cls, history: History, reference: Reference) -> "BusinessDays":
        """With no instruments listed, as when only prices are ingested, every close counts."""
        equity = (reference.instruments["section"] == "equity").to_numpy()
        counts = np.append(equity, not len(equity))
        days, closes = [np.empty(0, "datetime64[D]")], [np.empty(0, int)]
        unlisted: set[str] = set()
        for part in history.by_quarter().values():
            panel = part.known_closes()
            listed = lookup(reference.ids, panel.names)
            days.append(panel.dates)
            closes.append((~np.isnan(panel.values) & counts[listed]).sum(axis=1))
            unlisted.update(panel.names[listed < 0])
        every, number = np.concatenate(days), np.concatenate(closes)
        kept = (number > 0) & ~np.isin(every, section_holidays(reference.holidays, "equity"))
        return cls(every[kept], number[kept], np.array(sorted(unlisted), object))

    def warn_of_thin_days(self, used: np.ndarray, findings: Findings) -> None:
        usual = pd.Series(self.closes).rolling(21, center=True, min_periods=1).median().to_numpy()
        if len(thin := self.days[used][(self.closes < usual / 4)[used]]):
            findings.note(
                "thin_days",
                "prices",
                f"very few instruments have a close on {some_of(thin)}; each counts as a"
                " business day unless the holidays table lists it",
                thin[-1],
                scope="all",
                listed=True,
            )

    def warn_of_unlisted_dividend_futures(self, reference: Reference, findings: Findings) -> None:
        """They shift the nearbys. An id like a listed one but for its digits is suspect."""
        rows = reference.instruments
        listed = labels(rows["instrument"][rows["kind"] == "dividend_future"])
        shapes = {re.sub(r"\d", "0", name) for name in listed}
        suspects = [name for name in self.unlisted if shapes and re.sub(r"\d", "0", name) in shapes]
        if suspects:
            findings.warn(
                "unlisted_contract",
                suspects,
                "prices has {}, named like dividend futures but not in instruments;"
                " list expired contracts too, or the nearbys' history is wrong",
            )
