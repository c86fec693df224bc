"""Inflation-linked bonds: reference indices (formula 9) and index ratios, with ruling 22."""

import numpy as np
import pandas as pd

from riskcube.columns import days_of, labels, lookup, pick, take
from riskcube.findings import Findings
from riskcube.pricing.bonds import Bonds, month_and_day, month_length, month_start


def as_issuers_round(values: np.ndarray) -> np.ndarray:
    """Cut to six decimals, then round to five. The nudge keeps 1.000005 from being 1.00000499."""
    return np.floor((np.floor(values * 1e6 + 1e-6) + 5) / 10) / 1e5


class Inflation:
    """The index values known on the margin date."""

    def __init__(self, table: pd.DataFrame, date: np.datetime64) -> None:
        known = table[~(days_of(table["published"]) > date) & (days_of(table["month"]) <= date)]
        index, self.names = pd.factorize(labels(known["index"]))
        self._keys = pd.Index(index * 2**16 + month_and_day(days_of(known["month"]))[0])
        self._values = known["value"].to_numpy()

    def reference_index(
        self, index: np.ndarray, dates: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Formula 9 for each place in `names` and date; and the month lacking where it is NaN."""
        month, day = month_and_day(dates)
        early, late = (
            pick(self._values, self._keys.get_indexer(index * 2**16 + month - lag))
            for lag in (3, 2)
        )
        step = np.where(day == 1, 0.0, (day - 1) / month_length(month) * (late - early))
        return as_issuers_round(early + step), month_start(month - 2 - np.isnan(early))


def index_ratios(
    table: pd.DataFrame,
    bond: np.ndarray,
    dates: np.ndarray,
    inflation: Inflation,
    trades: pd.DataFrame,
    findings: Findings,
) -> np.ndarray:
    """The ratio on `dates` of `table.iloc[bond]`, one for each of `trades`; 1 if not linked."""
    ratios = np.ones(len(bond))
    rows = np.flatnonzero(table["inflation_index"].notna().to_numpy()[bond])
    bond, dates = bond[rows], dates[rows]
    terms = take(Bonds.of(table), bond)
    index = lookup(inflation.names, table["inflation_index"])[bond]
    resets = (table["inflation_base"] == "last_coupon").to_numpy()[bond]
    based_on = np.where(resets, terms.accrual_start(dates), terms.issue)
    given = np.where(based_on == terms.issue, table["base_index"].to_numpy()[bond], np.nan)

    current, lacking = inflation.reference_index(index, dates)
    base, base_lacking = inflation.reference_index(index, based_on)
    base = np.where(np.isnan(given), base, given)
    ratios[rows] = as_issuers_round(current / base)
    if len(bad := np.flatnonzero(np.isnan(ratios[rows]))):
        month = np.where(np.isnan(current), lacking, base_lacking)[bad].astype("datetime64[M]")
        findings.reject(
            trades.iloc[rows[bad]].assign(
                month=month.astype(str), series=labels(table["inflation_index"])[bond[bad]]
            ),
            "instrument",
            ("trade {trade}: " if "trade" in trades else "")
            + "{instrument} needs {series} for {month}, which inflation lacks or publishes"
            " after the margin date; add it",
        )
    return ratios
