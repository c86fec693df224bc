"""A row of the bonds table as a QuantLib bond."""

import pandas as pd
import QuantLib as ql

DAY_COUNTS = {
    "ACT/ACT-ICMA": None,  # it needs the schedule
    "30E/360": ql.Thirty360(ql.Thirty360.European),
    "ACT/360": ql.Actual360(),
    "ACT/365": ql.Actual365Fixed(),
}


def day(value):
    return ql.Date() if pd.isna(value) else ql.Date.from_date(pd.Timestamp(value).date())


def quantlib_bond(row):
    maturity = day(row.maturity)
    schedule = ql.Schedule(
        day(row.issue_date),
        maturity,
        ql.Period(12 // int(row.frequency or 1), ql.Months),
        ql.NullCalendar(),
        ql.Unadjusted,
        ql.Unadjusted,
        ql.DateGeneration.Backward,
        ql.Date.isEndOfMonth(maturity),
        day(row.first_coupon),
    )
    count = DAY_COUNTS[row.day_count] or ql.ActualActual(ql.ActualActual.ISMA, schedule)
    return ql.FixedRateBond(0, 100, schedule, [row.coupon_pct / 100], count, ql.Unadjusted)
