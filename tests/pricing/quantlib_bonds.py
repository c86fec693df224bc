"""A row of the bonds table as a QuantLib bond."""

import pandas as pd
import QuantLib as ql

DAY_COUNTS = {
    "ACT/ACT-ICMA": None,  # it needs the schedule
    "30E/360": ql.Thirty360(ql.Thirty360.European),
    "ACT/360": ql.Actual360(),
    "ACT/365": ql.Actual365Fixed(),
    "30/360": ql.Thirty360(ql.Thirty360.BondBasis),
    "30/360-US": ql.Thirty360(ql.Thirty360.USA),
    "30E/360-ISDA": None,  # it needs the maturity
    "ACT/ACT-ISDA": ql.ActualActual(ql.ActualActual.ISDA),
}


def day(value):
    return ql.Date() if pd.isna(value) else ql.Date.from_date(pd.Timestamp(value).date())


def quantlib_bond(row):
    maturity = day(row.maturity)
    schedule = ql.Schedule(
        day(row.issue_date if pd.isna(row.dated_date) else row.dated_date),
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
    if row.day_count == "30E/360-ISDA":
        count = ql.Thirty360(ql.Thirty360.ISDA, maturity)
    terms = (0, 100, schedule, [row.coupon_pct / 100], count, ql.Unadjusted)
    if not row.ex_dividend_days > 0:
        return ql.FixedRateBond(*terms)
    ex_dividend = ql.Period(int(row.ex_dividend_days), ql.Days)
    return ql.FixedRateBond(*terms, 100, ql.Date(), ql.NullCalendar(), ex_dividend, ql.TARGET())
