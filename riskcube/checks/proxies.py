"""Fallbacks that an instrument's own closes speak against. Arrays are by day and instrument."""

import numpy as np

from riskcube.findings import Findings

_FEWEST_DAYS = 10
_STANDARD_ERRORS = 3


def contradicted_proxy(
    closes: np.ndarray, levels: np.ndarray, names: np.ndarray, fallback: str, findings: Findings
) -> None:
    """`levels` are the proxies', geared. An instrument that moves against its proxy, or by much
    more, would be margined on the wrong side or for too little."""
    with np.errstate(divide="ignore", invalid="ignore"):
        own, theirs = (each[1:] / each[:-1] - 1 for each in (closes, levels))
        both = np.isfinite(own + theirs)
        own, theirs, days = np.where(both, own, 0), np.where(both, theirs, 0), both.sum(axis=0)
        variance = (theirs**2).sum(axis=0)
        beta = (own * theirs).sum(axis=0) / variance
        error = np.sqrt(((own - beta * theirs) ** 2).sum(axis=0) / (days - 1) / variance)
        wilder = np.sqrt((own**2).sum(axis=0) / variance)
    doubt = _STANDARD_ERRORS * error
    odd = (beta + doubt < 0) | (beta - doubt > 1.5) | ((wilder > 5) & (variance > 0))
    for column in np.flatnonzero(odd & (days >= _FEWEST_DAYS)):
        text = (
            f"{{}} takes returns from its {fallback}, but its own closes move {beta[column]:.1f}"
            f" times as far with it, and are {wilder[column]:.1f} times as volatile; give it a"
            " benchmark that is more like it, or a benchmark_beta"
        )
        findings.warn("contradicted_proxy", names[column], text)


def ended_proxy(
    closes: np.ndarray, levels: np.ndarray, names: np.ndarray, findings: Findings
) -> None:
    """A benchmark that ends before its instrument begins is likely its earlier self."""
    first, known = np.isnan(closes).argmin(axis=0), ~np.isnan(levels)
    last = len(levels) - 1 - known[::-1].argmax(axis=0)
    text = (
        "the benchmark of {} ends before its own closes begin, so the move between them is in no"
        " scenario; if that is the id that it replaced, give it as its previous_id"
    )
    findings.warn("ended_proxy", names[known.any(axis=0) & (last < first)], text)
