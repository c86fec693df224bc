"""Bond schedules, accrued interest and cash flows.

Coupon dates are counted back from maturity, unadjusted, on month ends if maturity is one. The same
dates, continued before the first coupon, are the reference periods of a short or long first one.
`closed` are the holidays on which ex-dividend days are counted; TARGET's by default.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from riskcube.columns import DAY, days_of, ranges, take
from riskcube.pricing.day_counts import (
    ACTUAL_360,
    ACTUAL_365,
    ICMA,
    month_and_day,
    month_length,
    month_start,
    year_fraction,
)
from riskcube.sections.holidays import target_holidays

FREQUENCIES = (0, 1, 2, 4, 12)


class Bonds(NamedTuple):
    """Terms by bond. Amounts are per 100 of nominal."""

    coupon: np.ndarray  # a year's
    months: np.ndarray  # in a coupon period
    day_count: np.ndarray
    dated: np.ndarray  # when interest starts
    first_coupon: np.ndarray
    final_month: np.ndarray
    coupon_day: np.ndarray  # 31 for month ends
    ex_dividend_days: np.ndarray

    @classmethod
    def of(cls, table: pd.DataFrame) -> "Bonds":
        dated = days_of(table["dated_date"].fillna(table["issue_date"]))
        maturity, first = days_of(table["maturity"]), days_of(table["first_coupon"])
        final_month, day = month_and_day(maturity)
        first_month, first_day = month_and_day(np.where(np.isnat(first), maturity, first))
        month_ends = (day == month_length(final_month)) & (first_day == month_length(first_month))
        frequency = table["frequency"].to_numpy(int)
        bonds = cls(
            coupon=table["coupon_pct"].to_numpy(),
            months=12 // np.maximum(frequency, 1),
            day_count=table["day_count"].cat.codes.to_numpy(),
            dated=dated,
            first_coupon=first,
            final_month=final_month,
            coupon_day=np.where(
                month_ends, 31, np.maximum(day, first_day * (day == month_length(final_month)))
            ),
            ex_dividend_days=table["ex_dividend_days"].fillna(0).to_numpy(int),
        )
        regular = np.where(frequency > 0, bonds.coupon_date(bonds.period(dated) - 1), maturity)
        return bonds._replace(first_coupon=np.where(np.isnat(first), regular, first))

    @property
    def maturity(self) -> np.ndarray:
        return self.coupon_date(np.zeros(len(self.coupon), int))

    def coupon_date(self, periods_left: np.ndarray) -> np.ndarray:
        month = self.final_month - periods_left * self.months
        return month_start(month) + (np.minimum(self.coupon_day, month_length(month)) - 1) * DAY

    def period(self, dates: np.ndarray) -> np.ndarray:
        """How many periods before maturity the last coupon date on or before each date lies."""
        left = -((month_and_day(dates)[0] - self.final_month) // self.months)
        return left + (self.coupon_date(left) > dates)

    def accrual_start(self, dates: np.ndarray) -> np.ndarray:
        return np.where(dates < self.first_coupon, self.dated, self.coupon_date(self.period(dates)))

    def next_coupon(self, dates: np.ndarray) -> np.ndarray:
        """The first coupon date later than each date."""
        return np.asarray(np.maximum(self.coupon_date(self.period(dates) - 1), self.first_coupon))

    def ex_date(self, coupon_dates: np.ndarray, closed: np.ndarray | None = None) -> np.ndarray:
        """The first settlement date on which a buyer no longer gets each coupon."""
        if not self.ex_dividend_days.any():
            return coupon_dates
        closed = target_holidays() if closed is None else closed
        early = np.busday_offset(coupon_dates, -self.ex_dividend_days, "forward", holidays=closed)
        return np.asarray(np.clip(early, self.dated + DAY, coupon_dates))  # never ex at issue

    def ex_dates_around(self, date: np.datetime64, closed: np.ndarray | None = None) -> np.ndarray:
        """Those of the last coupon and of the next two, as rows; NaT where there is none."""
        following = self.next_coupon(np.full(len(self.coupon), date))
        dates = np.array([self.coupon_date(self.period(following) + n) for n in (1, 0, -1)])
        paid = (dates >= self.first_coupon) & (dates <= self.maturity) & (self.coupon > 0)
        return np.where(paid, self.ex_date(dates, closed), np.datetime64("NaT", "D"))

    def _periods_to_maturity(self, dates: np.ndarray) -> np.ndarray:
        left = self.period(dates)
        start = self.coupon_date(left)
        return left - (dates - start) / (self.coupon_date(left - 1) - start)

    def interest(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """What the coupon earns from `start` to `end` under each bond's day count."""
        periods = self._periods_to_maturity(start) - self._periods_to_maturity(end)
        years = periods * self.months / 12
        for rule in pd.unique(self.day_count[self.day_count != ICMA]):
            rows = self.day_count == rule
            years[rows] = year_fraction(rule, start[rows], end[rows], take(self, rows).maturity)
        return np.asarray(self.coupon * years)

    def accrued(self, dates: np.ndarray, closed: np.ndarray | None = None) -> np.ndarray:
        """Accrued interest for settlement on `dates`, unrounded. It is 0 on a coupon date.

        Ex-dividend it is negative: the seller gets the coupon, and owes the days still to run.
        """
        maturity = self.maturity
        dates = np.clip(dates, self.dated, maturity)
        accrued = self.interest(self.accrual_start(dates), dates)
        if not self.ex_dividend_days.any():
            return accrued
        due = np.minimum(self.next_coupon(dates), maturity)
        return np.where(dates >= self.ex_date(due, closed), -self.interest(dates, due), accrued)


def daily_accrued(bonds: Bonds, days: np.ndarray, closed: np.ndarray) -> np.ndarray:
    """`Bonds.accrued` by bond and day. Where actual days count, it is a straight line between
    coupon dates and ex-dates, and is worked out at those alone."""
    accrued, straight = np.empty((len(bonds.coupon), len(days))), (ICMA, ACTUAL_360, ACTUAL_365)
    is_straight = np.isin(bonds.day_count, straight)
    for rows in np.array_split(np.flatnonzero(~is_straight), len(accrued) // 64 + 1):
        each = take(bonds, np.repeat(rows, len(days)))
        accrued[rows] = each.accrued(np.tile(days, len(rows)), closed).reshape(-1, len(days))

    rows = np.flatnonzero(is_straight)
    newest, oldest = (take(bonds, rows).period(np.full(len(rows), day)) for day in days[[-1, 0]])
    count = oldest - newest + 3
    each = take(bonds, np.repeat(rows, count))
    dates = each.coupon_date(ranges(newest - 2, count))
    turns = np.array([dates, each.ex_date(dates, closed), each.dated])
    turns = np.clip([turns - DAY, turns], days[0], days[-1]).reshape(6, -1)
    values = np.array([each.accrued(row, closed) for row in turns])
    edges, numbers = np.cumsum(count), days.view(np.int64)
    for bond, first, last in zip(rows, edges - count, edges, strict=True):
        known, place = np.unique(turns[:, first:last].view(np.int64), return_index=True)
        accrued[bond] = np.interp(numbers, known, values[:, first:last].ravel()[place])
    return accrued


Payments = tuple[np.ndarray, np.ndarray, np.ndarray]  # each one's bond, date and amount


def coupons(
    bonds: Bonds, bought: np.ndarray, sold: np.ndarray, closed: np.ndarray | None = None
) -> Payments:
    """The coupons due to a holder from the settlement dates `bought` to `sold`."""

    def still_to_come(dates: np.ndarray) -> np.ndarray:
        due = bonds.next_coupon(dates)
        return np.asarray(np.maximum(bonds.period(due) + (dates < bonds.ex_date(due, closed)), 0))

    after = still_to_come(sold)
    count = still_to_come(bought) - after
    owner = np.repeat(np.arange(len(count)), count)
    each = take(bonds, owner)
    dates = each.coupon_date(ranges(after, count))
    return owner, dates, each.interest(each.accrual_start(dates - DAY), dates)


def cash_flows(bonds: Bonds, after: np.datetime64, closed: np.ndarray | None = None) -> Payments:
    """Every payment to a buyer who settles on `after`."""
    maturity = bonds.maturity
    owner, dates, amounts = coupons(bonds, np.minimum(after, maturity), maturity, closed)
    amounts = amounts + 100.0 * (dates == maturity[owner])
    bare = np.setdiff1d(np.flatnonzero(maturity > after), owner)  # the last coupon has gone ex
    return (
        np.append(owner, bare),
        np.append(dates, maturity[bare]),
        np.append(amounts, np.full(len(bare), 100.0)),
    )
