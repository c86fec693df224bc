"""Volatilities in the wrong unit, dead, or at odds with the option's own close."""

import numpy as np
import pandas as pd
import xarray as xr

from riskcube.checks.prices import FLAT_DAYS, flat_until
from riskcube.columns import labels
from riskcube.findings import Findings
from riskcube.market.view import is_placeholder

VOL_RANGE = np.array([2 / 3, 3 / 2])


def vol_unit(quotes: pd.DataFrame, date: np.datetime64, findings: Findings) -> None:
    """Refuse an underlying's quotes, as they came, if most of them can only be fractions."""
    vol = quotes["implied_vol_pct"]
    given = quotes[(vol > 0.011) & (vol < 999)]
    typical = given.groupby(labels(given["underlying"]))["implied_vol_pct"].median()
    for name, middle in typical[typical < 1.5].items():
        findings.error(
            f"the volatilities of {name} on {date} are about {middle:.2g}, which looks like"
            " fractions; give them in percent (25 means 25%)",
            "option_quotes",
            column="implied_vol_pct",
            cause=("options", str(name)),
        )


def vol_placeholder(
    quotes: pd.DataFrame, held: np.ndarray, date: np.datetime64, findings: Findings
) -> None:
    names = labels(quotes["option"][is_placeholder(quotes["implied_vol_pct"].to_numpy())])
    text = f"the volatility of {{}} on {date} is a placeholder, and was taken as missing"
    findings.note("vol_placeholder", names[pd.Index(names).isin(held)], text, date)


def vol_jump(returns: np.ndarray, days: np.ndarray, names: np.ndarray, findings: Findings) -> None:
    """`returns` are pivots', by day and factor; `names` are their underlyings."""
    jumps = np.abs(returns) > np.log(3)
    for name in pd.unique(names[jumps.any(axis=0)]):
        odd = days[jumps[:, names == name].any(axis=1)]
        text = "a volatility of {} triples or falls to a third by {day}; check the quotes"
        findings.warn_of_each("vol_jump", name, odd, text, scope="options")


def flat_vols(returns: np.ndarray, days: np.ndarray, names: np.ndarray, findings: Findings) -> None:
    suspects = np.flatnonzero((returns == 0).sum(axis=0) >= FLAT_DAYS)
    ends, names = flat_until(returns[:, suspects]), names[suspects]
    text = (
        "a volatility of {} stands still for ten days or more to {day}, which hides risk; check the"
        " quotes"
    )
    for name in pd.unique(names[ends.any(axis=0)]):
        odd = days[ends[:, names == name].any(axis=1)]
        findings.warn_of_each("flat_vols", name, odd, text, scope="options")


def implied_against_nearest(
    implied: np.ndarray,
    nearest: np.ndarray,
    names: np.ndarray,
    date: np.datetime64,
    findings: Findings,
) -> None:
    off = (implied > 3 * nearest) | (3 * implied < nearest)
    text = "the close of {} implies a volatility far from its neighbour's; check it, or add a quote"
    findings.warn("vol_against_close", names[off], text, date)


def vol_against_close(
    terms: xr.Dataset, values: np.ndarray, date: np.datetime64, findings: Findings
) -> None:
    """`values` are each option's at the two multiples of its quoted volatility in VOL_RANGE."""
    close, spot = terms.own_close.values, np.abs(terms.spot.values)
    # A market's forward differs from ours by dividends and rates that we only estimate.
    forward = np.minimum(0.03 * spot * terms.days.values / 365, 0.3 * close)
    slack = 0.01 + 0.002 * spot + 0.03 * close + forward
    off = ((close < values[:, 0] - slack) | (close > values[:, 1] + slack)) & (terms.vol.values > 0)
    text = (
        "the close of {} is far from its value at its quoted volatility; check both, its strike"
        " and its underlying's close"
    )
    findings.warn("vol_against_close", terms.id.values[off], text, date)
