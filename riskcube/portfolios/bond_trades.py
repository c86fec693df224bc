"""The rows of the bond_trades table: which are live on the margin date, and what they hold."""

from dataclasses import replace

import numpy as np
import pandas as pd

from riskcube.columns import days_of, labels, lookup, pick
from riskcube.findings import Findings
from riskcube.market.view import Market
from riskcube.portfolios.trades import Trades, check_trades
from riskcube.products import repos
from riskcube.products.listing import Listing


def live_trades(
    trades: pd.DataFrame, bonds: pd.DataFrame, date: np.datetime64 | np.ndarray, findings: Findings
) -> pd.DataFrame:
    """The trades to margin, checked, with their `category` and their row in `bonds`.

    `date` is the margin date, or one for each trade.
    """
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

    def note(check: str, rows: np.ndarray, which: str) -> None:
        text = f"{{}}: {rows.sum():,} {which} were left out"
        findings.note(check, ["bond_trades"] * bool(rows.any()), text, scope="all", listed=True)

    note("later_trades", later, "dated after the margin date")
    note("settled_trades", settled, "already settled")
    trades = trades.assign(bond=bond, category=repos.categories(trades, date))
    return trades if live.all() else trades[live]


def check_bond_trades(
    rows: pd.DataFrame, listing: Listing, findings: Findings, dates: np.ndarray | None = None
) -> Trades:
    """Those that are live on the listing's date, or each on its own of `dates`.

    Their quantities depend on the market, and are left to `bond_positions`.
    """
    if rows.empty:
        return Trades.blank()
    date = listing.date if dates is None else dates
    terms = rows.assign(closing_days=repos.closing_days(rows, date))
    tickets = live_trades(terms, listing.reference.bonds, date, findings)
    tickets = tickets[tickets["bond"] >= 0]
    days, (bond, rate) = (
        tickets.pop("closing_days").to_numpy(),
        listing.bonds(tickets["bond"].to_numpy()),
    )
    repo = np.flatnonzero(days)
    ticket = np.append(np.arange(len(tickets)), repo)
    return Trades.blank(
        len(ticket),
        account=labels(tickets["account"])[ticket],
        fail=tickets["fail"].to_numpy()[ticket],
        listed=np.append(bond, rate[repo]).astype(np.int32),
        term=np.append(0 * days, days[repo]).astype(np.int32),
        ticket=ticket.astype(np.int32),
        tickets=tickets if len(tickets) else None,
    )


def read_book(
    positions: pd.DataFrame, bond_trades: pd.DataFrame, listing: Listing, findings: Findings
) -> Trades:
    """The rows of both tables, checked."""
    listed = check_trades(positions, listing, findings)
    return Trades.joined(listed, check_bond_trades(bond_trades, listing, findings))


def bond_positions(trades: Trades, market_amount: np.ndarray, market: Market) -> Trades:
    """With their quantities: the nominal in a bond, and in a repo rate the cash that it would take
    to close the repo out, on which a long repo gains when rates rise. Amounts are by ticket."""
    assert trades.tickets is not None
    tickets, ticket = trades.tickets, trades.ticket
    side = np.where(tickets["side"] == "long", -1.0, 1.0)
    nominal = tickets["nominal"].to_numpy() * repos.has_bond_risk(tickets, market)
    amount = np.where(trades.term > 0, market_amount[ticket], nominal[ticket])
    return replace(trades, net=side[ticket] * amount)
