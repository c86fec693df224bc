"""Bonds whose spread, or whose curve, cannot be what it seems. Histories are by day and bond."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from riskcube.checks import prices
from riskcube.columns import DAY, DAYS_PER_YEAR, days_of, labels
from riskcube.findings import Findings
from riskcube.inputs.folder import Reference
from riskcube.market.currencies import curve_currencies, majors
from riskcube.market.curves import Curve
from riskcube.market.suspensions import has_gaps

PLAUSIBLE = (-0.05, 0.2)
FAR_FROM_CURVE = 0.01
_NEAR_MATURITY = 30 * DAY  # from when a cent on the price is many basis points
_HIDDEN = (
    "{} resumes on {day}, after missing closes, far from where it stood, and that move may be in no"
    " scenario; add the closes"
)


def odd_spread(
    spread: np.ndarray, names: np.ndarray, date: np.datetime64, findings: Findings
) -> None:
    for name, value in zip(names[odd := _is_odd(spread)], spread[odd], strict=True):
        text = (
            f"the close of {{}} is {1e4 * value:+,.0f} bp from its curve; check that it is a price"
            " per 100, and not a yield or a discount rate"
        )
        findings.warn("odd_spread", name, text, date)


def _is_odd(spread: np.ndarray) -> np.ndarray:
    return np.asarray((spread < PLAUSIBLE[0]) | (spread > PLAUSIBLE[1]))


def odd_past_spreads(
    spreads: np.ndarray,
    closes: np.ndarray,
    days: np.ndarray,
    bonds: pd.DataFrame,
    findings: Findings,
) -> None:
    odd = _is_odd(spreads) | (np.isnan(spreads) & ~np.isnan(closes))
    odd &= days[:, None] < days_of(bonds["maturity"]) - _NEAR_MATURITY
    text = (
        "the close of {} on {day} gives no spread between -500 and 2,000 bp; check that it is a"
        " price per 100, and not a yield or a discount rate"
    )
    for column in np.flatnonzero(odd.any(axis=0)):
        name = str(bonds["instrument"].iloc[column])
        findings.warn_of_each("odd_spread", name, days[odd[:, column]], text)


def check_bond_closes(
    closes: np.ndarray,
    days: np.ndarray,
    used: np.ndarray,
    names: np.ndarray,
    gap_move_pct: float,
    findings: Findings,
) -> None:
    """A close that is only repeated moves the spread against the curve, and hides both risks."""
    prices.check_closes(closes, days, used, names, findings, can_split=False)
    gapped = np.flatnonzero(has_gaps(closes))
    before = pd.DataFrame(closes[:, gapped]).ffill().to_numpy()[:-1]
    resumes = np.isnan(closes[:-1, gapped]) & used[1:, None]
    far = np.abs(closes[1:, gapped] - before) > gap_move_pct / 100 * before
    for name, hidden in zip(names[gapped], (resumes & far).T, strict=True):
        findings.warn_of_each("hidden_move", name, days[1:][hidden], _HIDDEN)


def hidden_spread_move(
    spreads: np.ndarray,
    places: np.ndarray,
    days: np.ndarray,
    bonds: pd.DataFrame,
    findings: Findings,
) -> None:
    """Over missing closes, one that is worth over 1% of the price and four usual days' moves.

    The `spreads` are those of the business `days` at `places`.
    """
    for column in np.flatnonzero(has_gaps(spreads)):
        known = np.flatnonzero(~np.isnan(spreads[:, column]))
        change, apart = np.abs(np.diff(spreads[known, column])), np.diff(places[known])
        usual = np.sqrt(np.mean(change[apart == 1] ** 2)) if (apart == 1).any() else 0.0
        dates = days[places[known[1:]]]
        years = np.minimum((days_of(bonds["maturity"])[column] - dates) / DAY / DAYS_PER_YEAR, 10)
        hidden = (apart > 1) & (apart == np.diff(known)) & (change * years > 0.01)
        name = str(bonds["instrument"].iloc[column])
        findings.warn_of_each("hidden_move", name, dates[hidden & (change > 4 * usual)], _HIDDEN)


def unlike_issuer(names: np.ndarray, findings: Findings) -> None:
    text = (
        "{} takes most of its spread changes from bonds whose spreads are over 100 bp below its"
        " own; add its closes, or give it a margin_pct in overrides"
    )
    findings.warn("spread_history", names, text)


def far_from_benchmark(names: np.ndarray, spread: np.ndarray, findings: Findings) -> None:
    """Of bonds in the equity section that take most of their returns from a curve."""
    text = (
        "{} is over 100 bp from its benchmark curve, which gives it most of its returns; add its"
        " closes, name a curve that is more like it, or give it a margin_pct in overrides"
    )
    findings.warn("spread_history", names[spread > FAR_FROM_CURVE], text)


def warned_of(findings: Findings) -> list[str]:
    return [name for flag in findings.flags if flag.severity == "warning" for name in flag.subjects]


def doubtful_issuer(
    names: np.ndarray,
    gaps: np.ndarray,
    lent: np.ndarray,
    doubtful: np.ndarray,
    findings: Findings,
) -> None:
    """`lent` are the changes of an issuer's bonds. A median withstands a minority of bad ones."""
    known = ~np.isnan(lent)
    spoilt = 2 * known[:, doubtful].sum(axis=1) >= np.maximum(known.sum(axis=1), 1)
    text = (
        "{} takes spread changes from its issuer's other bonds, whose closes stand still, leap or"
        " give odd spreads; check theirs, or add its own"
    )
    findings.warn("doubtful_issuer", names[gaps[spoilt].any(axis=0)], text)


def no_spread_changes(missing: np.ndarray, names: np.ndarray, findings: Findings) -> None:
    text = (
        "the spread of {} stands still in the scenarios in which neither it nor another bond of its"
        " issuer has closes"
    )
    findings.note("constant_spread", names[missing.any(axis=0)], text)


def spread_history(factors: pd.DataFrame, changes: np.ndarray, findings: Findings) -> None:
    """`changes` are by scenario of one set. Far from its curve, a bond has a risk of its own."""
    far = np.abs(factors["value"].to_numpy(float)) > FAR_FROM_CURVE
    seldom = 2 * np.count_nonzero(changes, axis=0) < len(changes)
    text = (
        "{} is over 100 bp from its curve, and its spread moves in fewer than half of a set of"
        " scenarios; add its closes, name an issuer whose other bonds have them, or give it a"
        " margin_pct in overrides"
    )
    findings.warn("spread_history", labels(factors["name"])[far & seldom], text)


def mixed_curve(
    contracts: pd.DataFrame, reference: Reference, date: np.datetime64, findings: Findings
) -> None:
    """A curve has one currency, and is real or nominal. One named as a currency is nominal."""
    bonds = reference.bonds[days_of(reference.bonds["maturity"]) > date]
    on, currencies = labels(bonds["curve"]), majors(labels(bonds["currency"]))
    names, real = labels(contracts["curve"]), bonds["inflation_index"].notna().to_numpy()
    for curve, serves in curve_currencies(names, reference).items():
        named = {curve.removesuffix("-OIS")} & set(serves)
        kinds = {*real[on == curve], *[False] * len(named)}
        if len(held := {*currencies[on == curve], *named}) > 1:
            mix = " and ".join(sorted(held))
        elif len(kinds) > 1:
            mix = "real and nominal rates"
        else:
            continue
        text = f"{{}} is on the curve {curve}, which stands for {mix} at once; give each its own"
        findings.warn("mixed_curve", labels(contracts["instrument"])[names == curve], text)


def short_curve(
    contracts: pd.DataFrame, days: np.ndarray, curves: Mapping[str, Curve], findings: Findings
) -> None:
    """`days` are how far each bond's rate risk runs."""
    for name in pd.unique(names := labels(contracts["curve"])):
        last = curves[name].tenors[-1]
        text = (
            f"{{}} pays far beyond the last tenor of {name}, {last:,.0f} days, where the curve is"
            " taken as flat; add longer tenors to rates"
        )
        beyond = (names == name) & (days > 1.5 * last + 365)
        findings.warn("short_curve", labels(contracts["instrument"])[beyond], text)
