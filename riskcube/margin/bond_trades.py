"""Which bond trades are live on the margin date, and of what category (ruling 23)."""

import numpy as np
import pandas as pd

from riskcube.columns import days_of, labels, lookup, pick
from riskcube.findings import Findings

CATEGORIES = ("cash", "repo", "forward_repo")
CASH, REPO, FORWARD_REPO = range(3)


def live_trades(
    trades: pd.DataFrame, bonds: pd.DataFrame, date: np.datetime64, findings: Findings
) -> pd.DataFrame:
    """The trades to margin, checked, with their `category` and their row in `bonds`."""
    traded, spot, term = (
        days_of(trades[c]) for c in ("trade_date", "settlement_date", "term_date")
    )
    bond = lookup(labels(bonds["instrument"]), trades["instrument"])
    issue, maturity = (pick(days_of(bonds[c]), bond, "NaT") for c in ("issue_date", "maturity"))
    has = {
        c: trades[c].notna().to_numpy()
        for c in ("price", "dirty_price", "repo_rate_pct", "term_amount")
    }
    is_repo, fail = ~np.isnat(term), trades["fail"].to_numpy()
    later = traded > date
    settled = (np.where(is_repo, term, spot) <= date) & ~fail & ~later
    live = ~later & ~settled

    def reject(rows: np.ndarray, column: str, message: str) -> None:
        if rows.any():
            shown = trades[rows].assign(issue=issue[rows], maturity=maturity[rows])
            findings.reject(shown, column, "trade {trade}: " + message)

    # Dates decide what is dropped, so they are checked in every trade.
    reject(spot < traded, "settlement_date", "settles on {settlement_date}, before its trade date")
    reject(
        term <= spot, "term_date", "ends on {term_date}, which must be after its settlement date"
    )
    priced_as_repo = has["repo_rate_pct"] | has["term_amount"]
    reject(
        ~is_repo & priced_as_repo, "term_date", "has a repo rate or term amount but no term date"
    )
    for rows, column, message in (
        (bond < 0, "instrument", "unknown bond {instrument!r}; add it to the bonds table"),
        (maturity <= date, "instrument", "{instrument} matured on {maturity}"),
        (spot < issue, "settlement_date", "settles before {instrument} is issued on {issue}"),
        (
            spot >= maturity,
            "settlement_date",
            "settles once {instrument} has matured on {maturity}",
        ),
        (term > maturity, "term_date", "ends after {instrument} matures on {maturity}"),
        (has["price"] == has["dirty_price"], "price", "give either price or dirty_price"),
        (
            is_repo & (has["repo_rate_pct"] == has["term_amount"]),
            "repo_rate_pct",
            "give either repo_rate_pct or term_amount",
        ),
    ):
        reject(live & rows, column, message)

    if later.any():
        findings.note(
            "later_trades",
            "bond_trades",
            f"{{}}: {later.sum():,} dated after the margin date were left out",
            scope="all",
            listed=True,
        )
    if settled.any():
        findings.note(
            "settled_trades",
            "bond_trades",
            f"{{}}: {settled.sum():,} already settled were left out",
            scope="all",
            listed=True,
        )
    unstarted = (spot > date) | (fail & (term > date))
    category = np.select([~is_repo, unstarted], [CASH, FORWARD_REPO], REPO)
    trades = trades.assign(bond=bond, category=pd.Categorical.from_codes(category, CATEGORIES))
    return trades if live.all() else trades[live]
