"""Every section, with the rules in which it differs from the others."""

import numpy as np
import pandas as pd

from riskcube.columns import labels
from riskcube.findings import Findings
from riskcube.inputs import tables
from riskcube.inputs.folder import Reference
from riskcube.sections.holidays import section_holidays
from riskcube.sections.section import BusinessDays, Section
from riskcube.store.history import History
from riskcube.store.panels import Panel

LABELS = np.array(["SUB1", "SUB2", "SUB3"], object)  # of commodities


class Equity(Section):
    name = "equity"
    is_main = True
    nearby_kind = "dividend_future"

    def check_open(
        self, date: np.datetime64, days: np.ndarray, reference: Reference, findings: Findings
    ) -> None:
        """On a holiday of its own, while another section is open, it stands at its last closes."""
        closed = [date in section_holidays(reference.holidays, name) for name in SECTIONS]
        if date not in days[-1:] and not (len(days) and closed[0] and not all(closed)):
            last = "nor is any day before it"
            last = f"the last one before it is {days[-1]}" if len(days) else last
            what = "a day with equity closes that is no holiday"
            findings.error(f"{date} is not a business day ({what}): {last}", "prices")

    def portfolios(
        self, ids: np.ndarray, label: np.ndarray, derivative: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """An account may keep cash and derivatives apart."""
        return np.array(["all", "cash", "derivatives"], object), np.outer([0, 1], 1 + derivative)


class Commodity(Section):
    name = "commodity"
    nearby_kind = "future"
    has_minis = options_on_futures = True

    def _sets_days(self, instruments: pd.DataFrame) -> pd.Series:
        return super()._sets_days(instruments) & (instruments["kind"] == self.nearby_kind)

    def products(self, reference: Reference) -> set[str]:
        """What its futures are written on, such as wheat."""
        return set(labels(self.futures(reference)["underlying"])) - {""}

    def closing_days(self, days: np.ndarray, closes: Panel, reference: Reference) -> np.ndarray:
        """With any TARGET holiday on which commodities traded."""
        traded = closes.values[:, reference.describe(closes.names, "section") == self.name]
        extra = closes.dates[~np.isnan(traded).all(axis=1)]
        extra = extra[(extra > days[0]) & np.is_busday(extra)]
        holidays = section_holidays(reference.holidays, self.name)
        return np.union1d(days, np.setdiff1d(extra, holidays))

    def portfolios(
        self, ids: np.ndarray, label: np.ndarray, derivative: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Positions offset only within SUB1, and every other stands alone."""
        alone = label > 0
        names = np.append(LABELS[:1], LABELS[label[alone]] + " " + ids[alone])
        return names, np.outer([1, 1], np.cumsum(alone) * alone)


class FixedIncome(Section):
    name = "fixed_income"
    table = "rates"
    marks_by_trade = priced_on_curves = True

    def business_days(self, history: History, reference: Reference) -> BusinessDays:
        """The days on which a curve that `bonds` names has a point."""
        rates = history.rates
        named = rates.values[:, np.isin(rates.names, labels(reference.bonds["curve"].dropna()))]
        return self._open(rates.dates, (~np.isnan(named)).sum(axis=1), set(), reference)

    def check_open(
        self, date: np.datetime64, days: np.ndarray, reference: Reference, findings: Findings
    ) -> None:
        if reference.bonds["curve"].isna().all():
            needed = "Initial Margin on bonds needs the name of each one's curve in rates"
            findings.error(f"is empty; {needed}", "bonds", column="curve")
            findings.raise_problems()


EQUITY, COMMODITY, FIXED_INCOME = Equity(), Commodity(), FixedIncome()
SECTIONS: dict[str, Section] = {each.name: each for each in (EQUITY, COMMODITY, FIXED_INCOME)}
assert tuple(SECTIONS) == tables.SECTIONS  # the words that input may use
