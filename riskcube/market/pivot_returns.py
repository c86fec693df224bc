"""Pivot returns, taken from the store where it has them and computed from quotes where not.

Beside each stored return lies a stamp of everything that it was computed from. A correction, a new
holiday or other pivots change the stamp, so a stored return is never used once it is out of date.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from riskcube.findings import UNHEARD, Findings
from riskcube.market.pivots import Chains, pivots
from riskcube.market.view import Market
from riskcube.store.appending import NO_VALUE
from riskcube.store.history import QUOTE_DIGEST
from riskcube.store.panels import Panel, series_keys

PIVOT = "pivot"
RULES = 2  # goes up when the same quotes would give other returns
_CHAINS_AT_ONCE = 30_000


@dataclass(frozen=True)
class PivotReturns:
    """`values[day, underlying, pivot]`, NaN where missing, and what of it the store lacks."""

    values: np.ndarray
    news: Panel


def _mixed(*parts: np.ndarray) -> np.ndarray:
    """A hash of the parts, cell by cell, as a float that holds it exactly."""
    state = np.zeros(np.broadcast_shapes(*(part.shape for part in parts)), np.uint64)
    for part in parts:
        bits = np.nan_to_num(part.astype(float), nan=-1.0).view(np.uint64)
        state = pd.util.hash_array((state ^ bits).ravel()).reshape(state.shape) + np.uint64(1)
    return (state >> np.uint64(12)).astype(float)


def pivot_returns(
    market: Market,
    underlyings: np.ndarray,
    ends: np.ndarray,
    holding_period: int,
    findings: Findings = UNHEARD,
) -> PivotReturns:
    """Formula 10 over the holding periods that end on `market.days[ends]`."""
    points = pivots(market.model)
    days = market.days[ends[0] - holding_period : ends[-1] + 1]
    last = ends - ends[0] + holding_period
    first = last - holding_period
    closes = market.closes(underlyings, days, findings)
    digests = market.history.panel(QUOTE_DIGEST, underlyings, days[0]).at(days, underlyings, "")
    digests[~(closes > 0)] = np.nan
    quoted = ~np.isnan(digests[first] + digests[last])
    as_quoted = closes / market.actions.factors(underlyings, days, "strikes")
    rules = _mixed(np.array([RULES]), *points.reshape(-1, 1))
    stamps = _mixed(digests[first], digests[last], as_quoted[first], rules)

    series = [f"{holding_period}d {m:.10g} {t:.10g}" for m, t in points] + [
        f"{holding_period}d stamp"
    ]
    names = np.repeat(underlyings, len(series))
    details = np.tile(np.array(series, object), len(underlyings))
    cells = market.history.panel(PIVOT, underlyings, days[0]).at(days[last], names, details)
    cells = cells.reshape(len(ends), len(underlyings), len(series))
    # The store did not know that some options have had two ids.
    renamed = market.reference.describe(np.array(list(market.reference.previous_ids)), "underlying")
    outdated = quoted & ((cells[:, :, -1] != stamps) | np.isin(underlyings, renamed))

    pending = np.flatnonzero(outdated.any(axis=0))
    at_once = max(_CHAINS_AT_ONCE // len(days), 1)
    for some in (pending[i : i + at_once] for i in range(0, len(pending), at_once)):
        period, owner = np.nonzero(outdated[:, some])
        needed = days[np.union1d(first[period], last[period])]
        quotes = market.quotes(underlyings[some], needed)
        chains = Chains.of(quotes, underlyings[some], days, closes[:, some])
        offset = owner * len(days)
        before, after = chains.reference_vols(offset + first[period], offset + last[period], points)
        cells[period, some[owner], :-1] = np.nan_to_num(np.log(after / before), nan=NO_VALUE)
    cells[:, :, -1] = stamps

    news = np.where(outdated[:, :, None], cells, np.nan).reshape(len(ends), -1)
    order = np.argsort(series_keys(names, details))
    values = cells[:, :, :-1]
    return PivotReturns(
        np.where(quoted[:, :, None] & (values != NO_VALUE), values, np.nan),
        Panel(days[last], names[order], details[order], news[:, order]).trimmed(),
    )
