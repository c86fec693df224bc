"""Rows of the bonds table from which no schedule of coupons follows."""

import numpy as np
import pandas as pd

from riskcube.findings import Findings
from riskcube.pricing.bonds import FREQUENCIES, Bonds


def check_bonds(table: pd.DataFrame, findings: Findings) -> None:
    if table.empty:
        return
    rows = table.dropna(subset=["coupon_pct", "frequency", "issue_date", "maturity"])
    first, dated = rows["first_coupon"], rows["dated_date"].fillna(rows["issue_date"])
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
            (rows["frequency"] == 0) & (rows["coupon_type"] == "floating"),
            "frequency",
            "0 means a zero-coupon bond, but {instrument} is a floater; give its payments a year",
        ),
        (
            rows["maturity"] <= rows["issue_date"],
            "maturity",
            "{maturity} must be after the issue date",
        ),
        (
            rows["maturity"] <= rows["dated_date"],
            "dated_date",
            "{dated_date} must be before maturity",
        ),
        (
            (first <= dated) | (first > rows["maturity"]),
            "first_coupon",
            "{first_coupon} must be after the issue date, or the dated date if there is one, and"
            " no later than maturity",
        ),
        (
            rows["ex_dividend_days"] * rows["frequency"].clip(lower=1) > 200,
            "ex_dividend_days",
            "{ex_dividend_days:g} business days leave too little of a coupon period; check it",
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
