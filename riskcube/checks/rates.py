"""Curves and exchange rates in the wrong unit, or dead."""

import numpy as np

from riskcube.checks.prices import flat_until
from riskcube.findings import Findings, some_of
from riskcube.market.currencies import major, unit
from riskcube.market.curves import Curve

# Roughly what a euro has bought in this century. It only has to tell a rate from a hundred times
# that rate, so currencies that have lost most of their value are left out.
_PER_EURO = {
    "EUR": 1,
    "USD": 1.2,
    "GBP": 0.8,
    "CHF": 1.2,
    "CAD": 1.5,
    "AUD": 1.6,
    "NZD": 1.8,
    "SGD": 1.7,
    "BGN": 2,
    "ILS": 4.5,
    "PLN": 4.2,
    "RON": 4.3,
    "BRL": 4,
    "MYR": 4.5,
    "AED": 4.3,
    "SAR": 4.4,
    "DKK": 7.5,
    "CNY": 8,
    "CNH": 8,
    "HKD": 9,
    "NOK": 9.5,
    "SEK": 10,
    "ZAR": 13,
    "MXN": 17,
    "CZK": 27,
    "TWD": 37,
    "THB": 41,
    "PHP": 58,
    "INR": 72,
    "JPY": 130,
    "ISK": 130,
    "HUF": 310,
    "KRW": 1350,
    "IDR": 14_000,
    "KWD": 0.35,
}
_PEGGED = {"BGN", "XOF", "XAF", "BAM", "AED", "SAR", "QAR", "BHD", "OMR", "JOD"}


def check_exchange_rates(
    rates: np.ndarray, days: np.ndarray, used: np.ndarray, base: str, quote: str, findings: Findings
) -> None:
    """`rates` are those of `days[used]`; `used` is in order."""
    if major(base) != major(quote):
        following = np.diff(used) == 1
        moves, ends = np.diff(np.log(rates))[following], days[used[1:]][following]
        fx_jump(moves, ends, base, quote, findings)
        flat_fx(moves, ends, base, quote, findings)
        fx_level(rates[-1], days[used[-1]], base, quote, findings)


def _warn_of_pair(
    check: str, base: str, quote: str, text: str, days: np.ndarray, findings: Findings
) -> None:
    pair, foreign = f"{base}/{quote}", quote if base == "EUR" else base
    findings.warn_of_each(check, foreign, days, f"{pair} {text}", scope="pair", touches=[pair])


def fx_jump(moves: np.ndarray, days: np.ndarray, base: str, quote: str, findings: Findings) -> None:
    text = "moves by over 15% in a day on {day}; check fx"
    _warn_of_pair("fx_jump", base, quote, text, days[np.abs(moves) > np.log(1.15)], findings)


def flat_fx(moves: np.ndarray, days: np.ndarray, base: str, quote: str, findings: Findings) -> None:
    if not {base, quote} & _PEGGED:
        text = "is the same for over ten days to {day}; check fx"
        _warn_of_pair("flat_fx", base, quote, text, days[flat_until(moves)], findings)


def fx_level(rate: float, day: np.datetime64, base: str, quote: str, findings: Findings) -> None:
    per_euro = [_PER_EURO.get(major(code), np.nan) / unit(code) for code in (base, quote)]
    usual = per_euro[1] / per_euro[0]
    if abs(np.log(rate / usual)) > np.log(4):
        text = (
            f"is {rate:.4g} on {{day}}, where about {usual:.2g} is usual; check that fx is not per"
            " 100, or the wrong way round"
        )
        _warn_of_pair("fx_level", base, quote, text, np.array([day]), findings)


def rate_jump(
    curve: Curve, days: np.ndarray, used: np.ndarray, name: str, findings: Findings
) -> None:
    """A leap of two points in a day, or a rate that is suddenly a fraction of what it was."""
    before, after = curve.rates[:, :-1], curve.rates[:, 1:]
    low, high = np.sort(np.abs([before, after]), axis=0)
    leaps = (np.abs(after - before) > 0.02) | ((high > 0.0075) & (low < high / 30))
    odd = days[used[1:]][leaps.any(axis=0) & (np.diff(used) == 1)]
    text = "the {} curve leaps on {day}; check rates for a wrong unit"
    findings.warn_of_each("rate_jump", name, odd, text, scope="curve")


def flat_curve(curve: Curve, days: np.ndarray, name: str, findings: Findings) -> None:
    """Where a curve is the whole risk, as for bonds. `days` are its columns'."""
    ends = flat_until(np.abs(np.diff(curve.rates, axis=1)).sum(axis=0))
    text = "the {} curve is the same for over ten days to {day}; check rates"
    findings.warn_of_each("flat_curve", name, days[1:][ends], text, scope="curve")


def rate_level(curve: Curve, name: str, date: np.datetime64, findings: Findings) -> None:
    """Of today's curve."""
    if (highest := np.abs(curve.rates).max()) > 0.6:
        text = f"the {{}} curve reaches {highest:.0%}; check that rate_pct is not in basis points"
        findings.warn("rate_level", name, text, date, scope="curve")


def rate_unit(curve: Curve, name: str, findings: Findings) -> None:
    """Of a curve's whole history: one source among several may give fractions."""
    if 0 < np.fmax.reduce(np.abs(curve.rates), axis=None, initial=0) < 0.001:
        text = "the {} curve never leaves 0.1% of 0; check that rate_pct does not hold fractions"
        findings.warn("rate_level", name, text, scope="curve")


def tenor_unit(tenors: np.ndarray, longest: float, name: str, findings: Findings) -> None:
    """Tenors in years or months. `longest` is the most days ahead at which the curve is read."""
    if len(tenors) < 2 or tenors[-1] > 60:
        return
    shown = some_of([f"{tenor:g}" for tenor in tenors], 8)
    if (tenors % 1 > 0).any() or {2, 5, 10} <= set(tenors):
        message = f"the tenors of {name} ({shown}) look like years; give tenor_days in days"
        findings.error(message, "rates", column="tenor_days", cause=("curve", name))
    elif longest > 5 * tenors[-1]:
        text = (
            f"the {{}} curve ({shown} days) is read {longest:g} days ahead; check its tenors' unit"
        )
        findings.warn("short_curve", name, text, scope="curve")
