"""Changes of bonds' spreads. A missing one is the median of the issuer's others, or else 0."""

import numpy as np
import pandas as pd

from riskcube.checks import spreads as checks
from riskcube.columns import labels, lookup
from riskcube.findings import Findings
from riskcube.market.view import Market
from riskcube.products.bond_spreads import past_spreads
from riskcube.scenarios.gaps import Gaps
from riskcube.scenarios.price_returns import days_within


def spread_returns(
    market: Market, factors: pd.DataFrame, ends: np.ndarray, period: int, findings: Findings
) -> np.ndarray:
    table, names = market.reference.bonds, labels(factors["name"])
    if market.reference.earlier_rules:
        return np.zeros((len(ends), len(names)))
    history = _History(market.as_quoted(), ends, period)
    rows = lookup(labels(table["instrument"]), names)
    changes, latest, doubts = history.changes(rows)
    findings.extend(doubts)

    issuers = labels(table["issuer"])
    lacking = pd.unique(issuers[rows][np.isnan(changes).any(axis=0)])
    family = (lookup(lacking, issuers) >= 0) & (issuers != "") & table["curve"].notna().to_numpy()
    others = np.setdiff1d(np.flatnonzero(family), rows)
    theirs, their_latest, more_doubts = history.changes(others)
    doubts.extend(more_doubts)
    known, every = np.hstack([changes, theirs]), np.append(rows, others)
    latest = np.append(latest, their_latest)
    doubtful = np.isin(labels(table["instrument"])[every], checks.warned_of(doubts))

    gives = np.isnan(known).mean(axis=0) < 0.5
    is_recent = ends[-1] == len(market.days) - 1  # so the latest spreads are about today's

    def medians(columns: np.ndarray) -> np.ndarray:
        found = np.empty((len(ends), len(columns)))
        for issuer in pd.unique(borrowers := issuers[rows[columns]]):
            lenders, taking = issuers[every] == issuer, borrowers == issuer
            found[:, taking] = _median(known[:, lenders])[:, None]
            gaps = np.isnan(changes[:, columns[taking]])
            checks.doubtful_issuer(
                names[columns[taking]], gaps, known[:, lenders], doubtful[lenders], findings
            )
            giving = lenders & gives
            if giving.any():
                above = factors["value"].to_numpy()[columns[taking]] - np.median(latest[giving])
                unlike = (above > checks.FAR_FROM_CURVE) & (gaps.mean(axis=0) > 0.5) & is_recent
                checks.unlike_issuer(names[columns[taking]][unlike], findings)
        return found

    gaps = Gaps(changes, market.days[ends], "spread change", names, findings)
    gaps.fill(issuers[rows], medians, "the median of {}'s bonds")
    checks.no_spread_changes(np.isnan(changes), names, findings)
    return np.where(np.isnan(changes), 0.0, changes)


def _median(changes: np.ndarray) -> np.ndarray:
    """Of each day's known ones; NaN if it has none."""
    ranked, count = np.sort(changes, axis=1), np.count_nonzero(~np.isnan(changes), axis=1)
    day = np.arange(len(changes))
    return np.asarray((ranked[day, (count - 1) // 2] + ranked[day, count // 2]) / 2)


class _History:
    """The holding periods that end on `market.days[ends]`."""

    def __init__(self, market: Market, ends: np.ndarray, period: int) -> None:
        self.market, self.places = market, np.union1d(ends - period, ends)
        self.first, self.last = np.searchsorted(self.places, [ends - period, ends])
        self.used = days_within(len(market.days), ends - period, ends)

    def changes(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, Findings]:
        """By period, for some rows of the bonds table; their latest spreads; and what is wrong with
        their closes."""
        market, findings = self.market, Findings()
        if not len(rows):
            return np.empty((len(self.last), 0)), np.empty(0), findings
        bonds = market.reference.bonds.iloc[rows]
        names, days = labels(bonds["instrument"]), market.days
        closes = market.closes(names, days, findings)
        checks.check_bond_closes(
            closes, days, self.used, names, market.model.gap_move_pct, findings
        )
        closes = closes[self.places]
        spreads = past_spreads(bonds, closes, self.places, market)
        checks.odd_past_spreads(spreads, closes, days[self.places], bonds, findings)
        checks.hidden_spread_move(spreads, self.places, days, bonds, findings)
        latest = spreads[::-1][np.isnan(spreads[::-1]).argmin(axis=0), np.arange(len(rows))]
        return spreads[self.last] - spreads[self.first], latest, findings
