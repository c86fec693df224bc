import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql

from riskcube.checks.bond_terms import check_bonds
from riskcube.findings import Findings, InputError
from riskcube.inputs.reading import read_frame
from riskcube.inputs.tables import BONDS, HOLIDAYS, INFLATION
from riskcube.pricing.bonds import Bonds, cash_flows, daily_accrued
from riskcube.pricing.day_counts import DAY
from riskcube.pricing.linkers import Inflation, as_issuers_round
from riskcube.products.indexation import index_ratios
from riskcube.sections.holidays import closed_days, target_holidays
from tests.pricing.quantlib_bonds import DAY_COUNTS, day, quantlib_bond
from tests.support import SHARED, needs_shared


def typed(rows, table=BONDS):
    findings = Findings()
    frame = read_frame(pd.DataFrame(rows), table, table.name, None, findings)
    if table is BONDS:
        check_bonds(frame, findings)
    findings.raise_problems()
    return frame


def bond(coupon_pct, frequency, issue_date, maturity, **terms):
    named = {
        "coupon_pct": coupon_pct,
        "frequency": frequency,
        "issue_date": issue_date,
        "maturity": maturity,
    }
    return {"instrument": "B", "currency": "EUR"} | named | terms


def days(*dates):
    return np.array(dates, "datetime64[D]")


@pytest.mark.parametrize(
    ("terms", "date", "expected"),
    [
        (bond(2.5, 2, "2014-05-01", "2019-05-01"), "2018-05-04", 0.020380),  # section 2.3
        (bond(4.25, 2, "2024-06-30", "2031-06-30"), "2024-08-29", 0.692935),
        # The reference period runs from 31 August 2016: 181 days, of which 15 have accrued.
        (
            bond(4, 2, "2017-01-17", "2026-08-31", first_coupon="2017-02-28"),
            "2017-02-01",
            2 * 15 / 181,
        ),
        (
            bond(4, 2, "2020-06-30", "2030-06-30", first_coupon="2020-12-30"),
            "2021-01-09",
            2 * 10 / 182,
        ),
        (bond(4, 2, "2020-05-01", "2030-05-01"), "2024-11-01", 0),
        (bond(0, 0, "2020-05-01", "2030-05-01"), "2024-06-01", 0),
    ],
)
def test_accrued_interest_by_hand(terms, date, expected):
    assert Bonds.of(typed([terms])).accrued(days(date))[0] == pytest.approx(expected, abs=5e-7)


@cache
def generated_bonds():
    random, rows = np.random.default_rng(7), []
    for number in range(600):
        frequency = [0, 1, 2, 4][number % 4]
        month = pd.Period("2030-01", "M") + int(random.integers(0, 60))
        at_end = number % 3 == 0
        maturity = (
            month.end_time.normalize()
            if at_end
            else month.start_time + pd.Timedelta(days=int(random.integers(0, 27)))
        )
        step = 12 // (frequency or 1)
        first = (
            maturity
            - pd.DateOffset(months=step * int(random.integers(3, 12)))
            + pd.offsets.MonthEnd(0) * 1
            if at_end
            else maturity - pd.DateOffset(months=step * int(random.integers(3, 12)))
        )
        issue = first - pd.Timedelta(days=int(random.integers(5, 56 * step)))  # short or long
        terms = {
            "day_count": list(DAY_COUNTS)[number // 4 % 8],
            "ex_dividend_days": [None, 0, 1, 7, 10, 30, None][number % 7],
            "dated_date": issue if number % 11 < 4 else pd.NaT,
            "first_coupon": first if frequency and number % 5 else pd.NaT,
        }
        issue += pd.Timedelta(days=3 * (number % 11 < 4))
        rows.append(
            bond(frequency and random.integers(1, 64) / 8, frequency, issue, maturity, **terms)
            | {"instrument": f"B{number}"}
        )
    return typed(rows)


def test_accrued_interest_agrees_with_quantlib_in_every_convention():
    table, random = generated_bonds(), np.random.default_rng(8)
    theirs = [quantlib_bond(row) for row in table.itertuples()]
    issue, maturity = (table[c].to_numpy("datetime64[D]") for c in ("issue_date", "maturity"))
    life = (maturity - issue).astype(int)
    anywhere = [issue + random.integers(0, np.minimum(life, n)) * DAY for n in (30, 200, 500, 5000)]
    month = anywhere[-1].astype("datetime64[M]")
    month_ends = [
        (start + np.timedelta64(months, "M")).astype("datetime64[D]") - DAY
        for start, months in ((month, 1), (month.astype("datetime64[Y]"), 2))
    ]
    due = Bonds.of(table).next_coupon(anywhere[2])
    near_coupons = [
        end - back * DAY for end in (due, maturity) for back in (0, 1, 2, 9, 10, 11, 14)
    ]
    for unbounded in anywhere + month_ends + near_coupons:
        dates = np.clip(unbounded, issue, maturity - DAY)
        expected = [own.accruedAmount(day(date)) for own, date in zip(theirs, dates, strict=True)]
        np.testing.assert_allclose(Bonds.of(table).accrued(dates), expected, rtol=0, atol=1e-10)


def gone_ex(flow, date):
    coupon = ql.as_coupon(flow)
    return coupon is not None and ql.Date() != coupon.exCouponDate() <= date


@pytest.mark.parametrize("after", days("2027-03-15", "2031-05-27"))
def test_cash_flows_agree_with_quantlib(after):
    table = generated_bonds()
    owner, dates, amounts = cash_flows(Bonds.of(table), after)
    ours = np.bincount(owner, amounts * 0.9998 ** (dates - after).astype(float), len(table))
    theirs = [
        sum(
            flow.amount() * 0.9998 ** (flow.date() - day(after))
            for flow in quantlib_bond(row).cashflows()
            if flow.date() > day(after) and not gone_ex(flow, day(after))
        )
        for row in table.itertuples()
    ]
    np.testing.assert_allclose(ours, theirs, rtol=1e-12)


def test_target_days_agree_with_quantlib():
    dates = np.arange("2002-01-01", "2040-01-01", dtype="datetime64[D]")
    theirs = [ql.TARGET().isBusinessDay(ql.Date.from_date(date)) for date in dates.tolist()]
    assert np.is_busday(dates, holidays=target_holidays()).tolist() == theirs


@pytest.mark.parametrize(
    ("listed", "good_friday_2025", "good_friday_2026"),
    [
        (["2025-08-15", "2025-12-24"], False, False),
        (["2025-08-15", "2025-12-24", "2025-12-31", "2026-01-02"], True, False),
    ],
)
def test_three_holidays_replace_target_in_their_year(listed, good_friday_2025, good_friday_2026):
    rows = [{"date": date, "section": s} for date in listed for s in (None, "fixed_income")]
    rows += [{"date": f"2026-06-0{n}", "section": "commodity"} for n in (1, 2, 3)]
    closed = closed_days(typed(rows, HOLIDAYS), "fixed_income")
    is_open = np.is_busday(days("2025-04-18", "2026-04-03", *listed), holidays=closed)
    assert is_open.tolist() == [good_friday_2025, good_friday_2026] + [False] * len(listed)


def test_the_usual_spellings_of_day_counts():
    spelt = {
        "30/360 (Bond Basis)": "30/360",
        "30U/360": "30/360-US",
        "30/360 US": "30/360-US",
        "30E/360 (ISDA)": "30E/360-ISDA",
        "30/360 ICMA": "30E/360",
        "Actual/Actual (ISDA)": "ACT/ACT-ISDA",
        "Actual/Actual": "ACT/ACT-ICMA",
    }
    table = typed([bond(4, 2, "2020-05-01", "2030-05-01", day_count=word) for word in spelt])
    assert table["day_count"].tolist() == list(spelt.values())


@pytest.mark.parametrize("terms", [{"dated_date": "2030-05-01"}, {"ex_dividend_days": 120}])
def test_impossible_terms_are_refused(terms):
    with pytest.raises(InputError, match=next(iter(terms))):
        typed([bond(4, 2, "2020-05-01", "2030-05-01", **terms)])


def test_the_reference_index_of_section_5():
    months = [
        {"index": "CPI", "month": "2017-02", "value": 100.77},
        {"index": "CPI", "month": "2017-03", "value": 101.59},
    ]
    inflation = Inflation(typed(months, INFLATION), np.datetime64("2017-05-04"))
    assert inflation.reference_index(np.array([0]), days("2017-05-04"))[0] == [
        100.84935
    ]  # 100.77 + 3 / 31 * 0.82


def test_ratios_are_cut_and_then_rounded():
    assert as_issuers_round(np.array([1.0000049, 1.000005, 1.2345649999])).tolist() == [
        1.0,
        1.00001,
        1.23456,
    ]


@needs_shared
def test_the_published_btp_italia_figures():
    published = json.loads((SHARED / "downloads/foi.json").read_text())
    months = [
        {"index": "FOI", "month": f"{m['year']}-{m['month']:02}", "value": m["value"]}
        for m in published
    ]
    inflation = Inflation(typed(months, INFLATION), np.datetime64("2023-01-31"))
    assert inflation.reference_index(np.array([0]), days("2020-05-26"))[0] == [102.58065]
    table = typed(
        [
            bond(1.6, 2, "2022-06-28", "2030-06-28", inflation_index="FOI", inflation_base=base)
            for base in ("issue", "last_coupon")
        ]
    )
    dates = days("2022-12-28", "2022-12-27", "2022-12-27", "2022-12-28")
    ratios = index_ratios(table, np.array([0, 0, 1, 1]), dates, inflation, table, Findings())
    assert ratios[0] == 1.06382
    assert ratios[1] == ratios[2]
    assert ratios[3] == 1  # the coupon has paid the indexation out


def test_accrued_interest_on_every_day_is_that_of_each_day_alone():
    random, count = np.random.default_rng(5), 400
    maturity = np.datetime64("2023-06-01") + random.integers(0, 2000, count)
    rows = {
        "instrument": np.arange(count),
        "currency": "EUR",
        "coupon_pct": 4,
        "maturity": maturity,
    }
    rows |= {"issue_date": maturity - random.integers(800, 3000, count)}
    rows |= {
        "frequency": random.choice([1, 2, 4, 12], count),
        "day_count": random.choice(list(DAY_COUNTS), count),
    }
    rows |= {"ex_dividend_days": random.choice([0, 7], count)}
    bonds = Bonds.of(read_frame(pd.DataFrame(rows), BONDS, "bonds", None, Findings()))
    later = bonds.next_coupon(bonds.first_coupon)
    bonds = bonds._replace(first_coupon=np.where(np.arange(count) % 3, bonds.first_coupon, later))
    days, closed = (
        np.arange("2022-01-03", "2024-06-21", 3, "datetime64[D]"),
        np.empty(0, "datetime64[D]"),
    )
    expected = np.transpose([bonds.accrued(np.full(count, day), closed) for day in days])
    np.testing.assert_allclose(daily_accrued(bonds, days, closed), expected, rtol=0, atol=1e-12)
