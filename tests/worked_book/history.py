"""The book's made-up market history: random walks that are wild in July and restless in November.

Nothing here is an expected figure. The engine and the arithmetic both read the files it writes.
"""

import math
import random
import shutil
from datetime import date
from pathlib import Path

import pandas as pd

from tests.worked_book.arithmetic.book import read_rows
from tests.worked_book.arithmetic.pricing import black_scholes

HERE = Path(__file__).parent
INPUT = HERE / "input"
TODAY = date(2025, 11, 14)  # a Friday; the history runs a week further, for the backtest
DAYS = list(pd.bdate_range("2025-06-16", "2025-11-21").date)

# Today's level, and the daily volatility.
SHARES = {
    "INDEX": (4000, 0.008),
    "ALFA": (50, 0.013),
    "BETA": (120, 0.015),
    "GAMMA": (600, 0.012),
    "HALTED": (30, 0.004),
    "YOUNG": (25, 0.014),
    "NEWCO": (15, 0.02),
    "FROZEN": (20, 0.016),
}
COMMODITIES = {"OIL": (60, 0.006), "GAS": (32, 0.02), "WHEAT": (205, 0.007), "CORN": (170, 0.011)}
BONDS = {
    "CORE-28": 94.9,
    "CORE-30": 101.6,
    "CORE-34": 98.4,
    "SOUTH-32": 102.7,
    "LINKER-31": 97.1,
    "TREASURY-33": 101.1,
    "DOUBTFUL-29": 66,
}
CURVES = {
    "EUR": {30: 1.9, 180: 2.05, 365: 2.2},
    "USD": {30: 4.0, 180: 3.8, 365: 3.65},
    "EUR-OIS": {1: 1.92, 30: 1.96, 90: 2.04},
    "USD-OIS": {1: 3.95, 30: 3.9, 90: 3.8},
    "CORE": {365: 2.0, 1825: 2.35, 2920: 2.7},
    "SOUTH": {365: 2.3, 1825: 3.1, 3650: 3.7},
    "REAL": {730: 0.8, 3650: 1.3},
    "TREASURY": {365: 3.7, 1825: 3.8, 3650: 4.2},
}
EUROS = {"USD": 1.16, "GBP": 0.88}
# Options that nobody holds, for the pivots to choose among: each expiry at three strikes.
CHAINS = {
    "INDEX": ["2025-10-17", "2026-01-16", "2026-09-18"],
    "ALFA": ["2025-09-19", "2025-12-19", "2026-06-19"],
    "BETA": ["2025-10-17", "2026-02-20", "2026-09-18"],
    "OIL-OCT": ["2025-10-10"],
    "OIL-DEC": ["2025-12-11"],
    "WHEAT-JAN": ["2025-12-15"],
}
FIRST_CLOSE = {
    "YOUNG": date(2025, 7, 30),
    "NEWCO": date(2025, 10, 15),
    "CORE-30": date(2025, 10, 1),
}
SUSPENDED = (date(2025, 10, 7), date(2025, 10, 9))
CORN_LEAPS = date(2025, 11, 18)  # by more than its margin
NO_STERLING = (date(2025, 9, 22), date(2025, 9, 29))


def walk(name, volatility):
    """By day, a random walk that is 0 today. Each name has its own, whatever else is drawn."""
    draws, level, path = random.Random(name), 0.0, {}
    for day in DAYS:
        level += volatility * {7: 2.5, 11: 1.4}.get(day.month, 1) * draws.gauss()
        path[day] = level
    return {day: level - path[TODAY] for day, level in path.items()}


def wander(name, level, volatility, along=None):
    """By day, a price that is `level` today, and shares half its variance with `along`."""
    own, common = walk(name, volatility), walk(along or name, volatility)
    return {day: level * math.exp(0.7 * (own[day] + common[day])) for day in DAYS}


def volatilities(option, underlying):
    return wander(option, 22 + 12 * random.Random(option).random(), 0.02, f"{underlying} vol")


def closes_of(instruments):
    closes = {name: wander(name, *terms, "shares") for name, terms in SHARES.items()}
    closes |= {name: wander(name, level, 0.002, "bonds") for name, level in BONDS.items()}
    spot = closes | {name: wander(name, *terms, "goods") for name, terms in COMMODITIES.items()}
    spot["CORN"] = {d: c * (1.13 if d >= CORN_LEAPS else 1) for d, c in spot["CORN"].items()}
    closes["HALTED"] = {
        day: close * level / 4000 / (0.88 if day < SUSPENDED[0] else 1)
        for (day, close), level in zip(
            wander("HALTED", *SHARES["HALTED"]).items(), closes["INDEX"].values(), strict=True
        )
    }
    for row in instruments:
        name, noise = row.instrument, wander(row.instrument, 1, 0.002)
        if row.kind == "dividend_future":
            closes[name] = wander(name, 2.4 + 0.1 * (row.expiry.year - 2026), 0.008)
        elif row.kind.endswith("future"):
            carry = {day: 1 + 0.02 * (row.expiry - day).days / 365 for day in DAYS}
            closes[name] = {
                day: spot[row.underlying][day] * carry[day] * noise[day] for day in DAYS
            }
        elif row.kind == "right":
            gain = {day: max(close - row.strike, 0) for day, close in spot[row.underlying].items()}
            closes[name] = {day: 0.05 + gain[day] * row.exchange_ratio for day in DAYS}
        elif row.kind == "option":
            prices, vols = (spot | closes)[row.underlying], volatilities(name, row.underlying)
            closes[name] = {
                day: black_scholes(
                    row.right,
                    prices[day],
                    row.strike,
                    (row.expiry - day).days / 365,
                    0,
                    0,
                    vol / 100,
                )
                for day, vol in vols.items()
            }
    return closes


def prices(instruments, closes, shut):
    listed, (split,) = {row.instrument: row for row in instruments}, read_rows(INPUT / "splits.csv")
    for name, series in closes.items():
        row = listed.get(name)
        for day, close in series.items():
            if (
                (day, row.section if row else "fixed_income") in shut
                or day < FIRST_CLOSE.get(name, day)
                or (row and row.expiry and day > row.expiry)
                or (name == "HALTED" and SUSPENDED[0] <= day <= SUSPENDED[1])
                or (name == "ALFA-P55" and day > TODAY)
            ):
                continue
            if name == split.instrument and day < split.ex_date:
                close *= split.ratio
            yield {"date": day, "instrument": name, "close": round(float(close), 4)}


def option_quotes(instruments, closes, shut):
    options = [
        (row.instrument, row.underlying, row.expiry, row.strike)
        for row in instruments
        if row.kind == "option" and row.instrument != "ALFA-C53"  # its close implies its volatility
    ]
    for underlying, expiries in CHAINS.items():
        for expiry in expiries:
            for share in (0.9, 1.0, 1.12):
                strike = round(share * closes[underlying][TODAY])
                name = f"{underlying} {expiry} {strike}"
                options.append((name, underlying, date.fromisoformat(expiry), strike))
    for name, underlying, expiry, strike in options:
        section = "equity" if underlying in SHARES else "commodity"
        first = date(2025, 11, 12) if underlying == "FROZEN" else DAYS[0]
        terms = {"option": name, "underlying": underlying, "expiry": expiry, "strike": strike}
        for day, vol in volatilities(name, underlying).items():
            if first <= day <= expiry and (day, section) not in shut:
                yield {"date": day, **terms, "implied_vol_pct": round(vol, 4)}


def rates(shut):
    for curve, points in CURVES.items():
        together, market = walk(curve, 0.02), walk("rates", 0.02)
        for tenor, rate in points.items():
            for day, own in walk(f"{curve} {tenor}", 0.01).items():
                if curve in ("EUR", "USD") or (day, "fixed_income") not in shut:
                    level = round(rate + market[day] + together[day] + own, 4)
                    yield {"date": day, "curve": curve, "tenor_days": tenor, "rate_pct": level}


def fx():
    for currency, level in EUROS.items():
        for day, rate in wander(f"EUR{currency}", level, 0.004).items():
            if not (currency == "GBP" and NO_STERLING[0] <= day <= NO_STERLING[1]):
                yield {"date": day, "base": "EUR", "quote": currency, "rate": round(rate, 5)}


def write_input(folder):
    """The whole input folder: the files of `input`, and the history."""
    shutil.copytree(INPUT, folder)
    instruments = read_rows(INPUT / "instruments.csv")
    shut = {(row.date, row.section) for row in read_rows(INPUT / "holidays.csv")}
    closes = closes_of(instruments)
    tables = {
        "prices": prices(instruments, closes, shut),
        "option_quotes": option_quotes(instruments, closes, shut),
        "rates": rates(shut),
        "fx": fx(),
    }
    for name, rows in tables.items():
        pd.DataFrame(rows).to_csv(folder / f"{name}.csv", index=False)
    return folder
