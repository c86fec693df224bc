"""Checks on MARS's risk arrays, and on the margins that they give.

`held` has a row for each risk array in use: its class's columns, its `close`, the `move` of its
underlying over the margin interval (NaN if unknown), and whether it is `in_the_money`. `gains` are
its ten gains per unit.
"""

import numpy as np
import pandas as pd

from riskcube.columns import labels
from riskcube.findings import Findings

FAR = 5  # times larger or smaller than the underlying's move


def _symbols(rows: pd.DataFrame) -> np.ndarray:
    return labels(rows["symbol"].drop_duplicates())


def flat_array(held: pd.DataFrame, gains: np.ndarray, findings: Findings) -> None:
    """An option that is all but worthless may well stay so at every point."""
    worthless = (held["class_type"] == "O") & ~held["in_the_money"]
    worthless &= held["close"] < held["underlying_price"] / 1000
    findings.warn(
        "mars_flat_array",
        _symbols(held[(np.ptp(gains, axis=1) == 0) & ~worthless & ~held["settles_today"]]),
        "a risk array of {} is the same at all ten points, so it shows no risk; check risk_arrays",
    )


def array_unit(held: pd.DataFrame, gains: np.ndarray, findings: Findings) -> None:
    """Per contract or in percent, where it should be per unit of the underlying."""
    swing, kind = np.ptp(gains, axis=1) / 2, held["class_type"]
    follows = (kind == "F") | ((kind == "C") & held["of_prices"]) | held["in_the_money"]
    most = np.fmin(FAR * held["move"], 1.01 * held["underlying_price"])
    too_large = kind.isin(["F", "O", "C"]) & (swing > most)
    too_small = follows & (swing > 0) & (swing < held["move"] / FAR)
    findings.warn(
        "mars_array_unit",
        _symbols(held[too_large | too_small]),
        "a risk array of {} is out of scale with its underlying's margin interval; give its values"
        " per unit, like its close",
    )


def array_type(held: pd.DataFrame, gains: np.ndarray, findings: Findings) -> None:
    """Prices read as gains, or gains read as prices, lie a whole close away from 0."""
    one_sided = (gains.min(axis=1) > 0) | (gains.max(axis=1) < 0)
    middle = abs(gains[:, 4:6].mean(axis=1))
    worth_something = held["close"] >= held["underlying_price"] / 1000
    findings.warn(
        "mars_array_type",
        _symbols(held[one_sided & worth_something & (middle > held["close"] / 2)]),
        "a risk array of {} gains, or loses, whichever way the price moves; check its array_type,"
        " and that it is in the unit of its close",
    )


def underlying_apart(delivered: pd.DataFrame, moves: np.ndarray, findings: Findings) -> None:
    """`delivered` are the classes of expired futures and exercised options."""
    findings.warn(
        "mars_underlying",
        _symbols(delivered[(moves.min(axis=1) >= 0) | (moves.max(axis=1) <= 0)]),
        "the projected prices of the underlying of {} do not lie around its underlying_price;"
        " check both",
    )


def small_fail_interval(failed: pd.DataFrame, gains: np.ndarray, findings: Findings) -> None:
    """A warrant moves by more than its share does, but a fail interval applies to its own price."""
    by_interval = failed["close"] * failed["fail_interval_pct"] / 100
    geared = failed["class_type"].isin(["W", "V"])
    findings.warn(
        "mars_fail_interval",
        _symbols(failed[geared & (by_interval < 0.99 * abs(gains).max(axis=1))]),
        "a fail in {} moves by its fail_interval_pct, which is less than its own risk array; raise"
        " the interval, or leave it empty",
    )


def zero_margin(unhedged: pd.DataFrame, findings: Findings) -> None:
    """`unhedged` are the rows of `product_groups` whose positions all lose on the same move."""
    charged = unhedged[["additional_margin", "minimum_margin", "spread_margin"]].sum(axis=1)
    free = unhedged[charged == 0]
    findings.warn(
        "mars_zero_margin",
        labels(free["product_group"]),
        "an unhedged position in product group {} has no additional or minimum margin; check its"
        " risk arrays and short option adjustment",
        scope="account",
        touches=labels(free["account"]),
    )
