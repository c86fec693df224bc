"""Bond schedules, accrued interest and cash flows.

Coupon dates are counted back from maturity, unadjusted, on month ends if maturity is one. The same
dates, continued before the first coupon, are the reference periods of a short or long first one.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from riskcube.columns import days_of, ranges, take
from riskcube.findings import Findings

FREQUENCIES = (0, 1, 2, 4, 12)
ICMA, THIRTY_E, ACTUAL_360, ACTUAL_365 = range(4)  # the order of the day_count column's choices

# Tables in place of numpy's calendar arithmetic, which is many times slower.
_MONTH_START = np.arange("1700-01", "2400-01", dtype="datetime64[M]").astype("datetime64[D]")
_MONTH_LENGTH = np.diff(_MONTH_START).astype(int)
_MONTH_OF_DAY = np.repeat(np.arange(len(_MONTH_LENGTH)), _MONTH_LENGTH)


def month_and_day(dates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A running month number, and the day of the month."""
    month = _MONTH_OF_DAY[(dates - _MONTH_START[0]).view(np.int64)]
    return month, (dates - _MONTH_START[month]).view(np.int64) + 1


def month_start(month: np.ndarray) -> np.ndarray:
    return _MONTH_START[month]


def month_length(month: np.ndarray) -> np.ndarray:
    return _MONTH_LENGTH[month]


class Bonds(NamedTuple):
    """Terms by bond. Amounts are per 100 of nominal."""

    coupon: np.ndarray  # a year's
    months: np.ndarray  # in a coupon period
    day_count: np.ndarray
    issue: np.ndarray
    first_coupon: np.ndarray
    final_month: np.ndarray
    coupon_day: np.ndarray  # 31 for month ends

    @classmethod
    def of(cls, table: pd.DataFrame) -> "Bonds":
        issue, maturity, first = (
            days_of(table[c]) for c in ("issue_date", "maturity", "first_coupon")
        )
        final_month, day = month_and_day(maturity)
        first_month, first_day = month_and_day(np.where(np.isnat(first), maturity, first))
        month_ends = (day == month_length(final_month)) & (first_day == month_length(first_month))
        frequency = table["frequency"].to_numpy(int)
        bonds = cls(
            coupon=table["coupon_pct"].to_numpy(),
            months=12 // np.maximum(frequency, 1),
            day_count=table["day_count"].cat.codes.to_numpy(),
            issue=issue,
            first_coupon=first,
            final_month=final_month,
            coupon_day=np.where(
                month_ends, 31, np.maximum(day, first_day * (day == month_length(final_month)))
            ),
        )
        regular = np.where(frequency > 0, bonds.coupon_date(bonds.period(issue) - 1), maturity)
        return bonds._replace(first_coupon=np.where(np.isnat(first), regular, first))

    def coupon_date(self, periods_left: np.ndarray) -> np.ndarray:
        month = self.final_month - periods_left * self.months
        return _MONTH_START[month] + (np.minimum(self.coupon_day, _MONTH_LENGTH[month]) - 1)

    def period(self, dates: np.ndarray) -> np.ndarray:
        """How many periods before maturity the last coupon date on or before each date lies."""
        left = -((month_and_day(dates)[0] - self.final_month) // self.months)
        return left + (self.coupon_date(left) > dates)

    def accrual_start(self, dates: np.ndarray) -> np.ndarray:
        return np.where(dates < self.first_coupon, self.issue, self.coupon_date(self.period(dates)))

    def _periods_to_maturity(self, dates: np.ndarray) -> np.ndarray:
        left = self.period(dates)
        start = self.coupon_date(left)
        return left - (dates - start) / (self.coupon_date(left - 1) - start)

    def interest(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """What the coupon earns from `start` to `end` under each bond's day count."""
        (month_1, day_1), (month_2, day_2) = month_and_day(start), month_and_day(end)
        actual = (end - start).view(np.int64)
        years = {
            ICMA: (self._periods_to_maturity(start) - self._periods_to_maturity(end))
            * self.months
            / 12,
            THIRTY_E: (30 * (month_2 - month_1) + np.minimum(day_2, 30) - np.minimum(day_1, 30))
            / 360,
            ACTUAL_360: actual / 360,
            ACTUAL_365: actual / 365,
        }
        return self.coupon * np.select(
            [self.day_count == rule for rule in years], list(years.values())
        )

    def accrued(self, dates: np.ndarray) -> np.ndarray:
        """Accrued interest for settlement on `dates`, unrounded. It is 0 on a coupon date."""
        dates = np.clip(dates, self.issue, self.coupon_date(np.zeros(len(dates), int)))
        return self.interest(self.accrual_start(dates), dates)


def cash_flows(bonds: Bonds, after: np.datetime64) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Every payment later than `after`: its bond, its date and its amount."""
    count = np.maximum(bonds.period(np.maximum(bonds.first_coupon - 1, after)), 0)
    owner = np.repeat(np.arange(len(count)), count)
    each, left = take(bonds, owner), ranges(np.zeros(len(count), int), count)
    dates = each.coupon_date(left)
    return owner, dates, each.interest(each.accrual_start(dates - 1), dates) + 100.0 * (left == 0)


def check_bonds(table: pd.DataFrame, findings: Findings) -> None:
    rows = table.dropna(subset=["coupon_pct", "frequency", "issue_date", "maturity"])
    first = rows["first_coupon"]
    faults = [
        (
            ~rows["frequency"].isin(FREQUENCIES),
            "frequency",
            "{frequency:g} is not 0, 1, 2, 4 or 12",
        ),
        (
            (rows["frequency"] == 0) & (rows["coupon_pct"] > 0),
            "frequency",
            "0 means a zero-coupon bond, but {instrument} has a coupon; give its payments a year",
        ),
        (
            rows["maturity"] <= rows["issue_date"],
            "maturity",
            "{maturity} must be after the issue date",
        ),
        (
            (first <= rows["issue_date"]) | (first > rows["maturity"]),
            "first_coupon",
            "{first_coupon} must be after the issue date, and no later than maturity",
        ),
    ]
    for broken, column, message in faults:
        findings.reject(rows[broken], column, message)
    rows = rows[~np.any([broken for broken, _, _ in faults], axis=0)]
    bonds = Bonds.of(rows)
    findings.reject(
        rows[bonds.coupon_date(bonds.period(bonds.first_coupon)) != bonds.first_coupon],
        "first_coupon",
        "{first_coupon} is not a whole number of coupon periods before {maturity};"
        " an irregular last coupon is not supported",
    )
