"""Commodity histories that do not tell of today's contracts. Closes are by day and contract."""

import numpy as np
import pandas as pd

from riskcube.columns import DAY
from riskcube.findings import Findings

UNITS_APART = 8  # as a ratio: the nearest units, such as a barrel and a tonne, are about so far
_AROUND = 5  # closes on each side of a change of unit
_QUARTER = 92.0  # days between expiries, for a product that lists a single future


def distant_nearby(
    product: str,
    numbers: np.ndarray,
    days_left: np.ndarray,
    today: np.ndarray,
    expiries: np.ndarray,
    findings: Findings,
) -> None:
    """`days_left` are each nearby's days to expiry, by scenario, and `today` those of now.

    In a whole strip they differ by less than the time from one expiry to the next.
    """
    steps = np.diff(expiries) / DAY
    usual = np.quantile(steps, 0.75, method="higher") if len(steps) else _QUARTER
    far = np.abs(days_left - today) > max(1.5 * usual, 45)
    for column in np.flatnonzero(far.mean(axis=0) > 0.02)[:1]:
        text = (
            f"nearby {numbers[column]} of {{}} has {today[column]:.0f} days to run, but about"
            f" {np.median(days_left[far[:, column], column]):.0f} in {far[:, column].mean():.0%} of"
            " its history; list and price all of the product's futures, the expired ones too"
        )
        findings.warn("distant_nearby", product, text)
    # A new contract between two others moves each later one a place back, but for the last weeks.
    seldom = (np.abs(days_left - today) <= usual / 3).mean(axis=0) < 0.08
    seldom &= (np.nanmin(days_left, axis=0, initial=np.inf) <= today) & ~far.any(axis=0)
    for column in np.flatnonzero(seldom & (len(days_left) > 3 * usual))[:1]:
        text = (
            f"nearby {numbers[column]} of {{}} has {today[column]:.0f} days to run, which it seldom"
            " had in its history; give a contract that is out of step, such as a mini that expires"
            " on another day, an underlying of its own"
        )
        findings.warn("distant_nearby", product, text)


def skipped_month(product: str, expiries: np.ndarray, used: np.ndarray, findings: Findings) -> None:
    """Of a product that expires monthly. `used` are the days of its scenarios."""
    steps = np.diff(expiries) / DAY
    if len(steps) > 3 and np.quantile(steps, 0.65, method="higher") <= 36:
        ends = expiries[1:][(steps > 50) & (np.diff(np.searchsorted(used, expiries)) > 0)]
        text = (
            "{} expires monthly, but lists no future in the month before {day}; list and price it"
        )
        findings.warn_of_each("distant_nearby", product, ends[ends <= used[-1]], text)


def contracts_in_two_units(
    closes: np.ndarray, names: np.ndarray, product: str, findings: Findings
) -> None:
    """Neighbours whose prices, and whose daily changes, are both many times apart."""
    frame = pd.DataFrame(closes).dropna(axis=1, thresh=2)
    names = names[frame.columns]
    level, change = (each.abs().median().to_numpy() for each in (frame, frame.diff()))
    for place in np.flatnonzero(_units_apart(level[:-1], level[1:])):
        if not change[place : place + 2].all() or _units_apart(change[place], change[place + 1], 3):
            text = (
                f"{{}} closes at about {level[place]:.4g} and {names[place + 1]} at about"
                f" {level[place + 1]:.4g}; give all of the product's closes in one unit"
            )
            findings.warn("change_of_unit", names[place], text, touches=[product])


def change_of_unit(
    closes: np.ndarray, days: np.ndarray, name: str, findings: Findings
) -> np.ndarray:
    """The days on which one contract's closes leap to many times their level, or a small part of
    it, and stay."""
    odd = [
        day
        for day in (1 + np.flatnonzero(_units_apart(closes[:-1], closes[1:]))).tolist()
        if _units_apart(
            np.median(closes[max(day - _AROUND, 0) : day]), np.median(closes[day : day + _AROUND])
        )
        and _stands_out(closes, day)
    ]
    text = "{} changes eightfold or more on {day}, and stays there; check for a change of unit"
    findings.warn_of_each("change_of_unit", name, days[odd], text)
    return days[odd]


def lone_zero(closes: np.ndarray, days: np.ndarray, name: str, findings: Findings) -> np.ndarray:
    """The days with what many sources write for a day without trades."""
    zero, traded = closes == 0, closes[closes != 0]
    if not zero.any() or len(traded) < 2:
        return days[:0]
    place = np.searchsorted(np.flatnonzero(~zero), np.flatnonzero(zero))
    nearest = np.abs(traded[np.clip([place - 1, place], 0, len(traded) - 1)]).min(axis=0)
    odd = days[zero][nearest > 5 * np.median(np.abs(np.diff(traded)))]
    text = "{} closes at 0 on {day}, far from its other closes; correct or delete that"
    findings.warn_of_each("zero_close", name, odd, text)
    return odd


def _units_apart(first: np.ndarray, second: np.ndarray, times: float = UNITS_APART) -> np.ndarray:
    larger, smaller = np.fmax(abs(first), abs(second)), np.fmin(abs(first), abs(second))
    return np.asarray((first * second > 0) & (larger > times * smaller))


def _stands_out(closes: np.ndarray, day: int) -> bool:
    """A price near 0 can fall to a tenth in an ordinary day's move."""
    side = closes[:day] if abs(closes[day - 1]) < abs(closes[day]) else closes[day:]
    usual = np.median(np.abs(np.diff(side if len(side) > 2 else closes)))
    return bool(abs(closes[day] - closes[day - 1]) > 10 * usual)
