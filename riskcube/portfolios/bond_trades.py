"""The rows of the bond_trades table: which are live on the margin date, and what they hold."""

from dataclasses import replace

import numpy as np
import pandas as pd

from riskcube.columns import days_of, labels, lookup, pick
from riskcube.findings import Findings
from riskcube.market.view import Market
from riskcube.portfolios.later_books import (
    NEVER,
    SETTLED,
    STARTED,
    TODAY,
    TOMORROW,
    first_book_from,
    in_each_book,
)
from riskcube.portfolios.trades import Trades, check_trades
from riskcube.products import repos
from riskcube.products.listing import Listing

# What a trade is a position in. A forward rate is the interest to the term less that to the start.
BOND, SPOT_RATE, TO_TERM, TO_START = range(4)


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
    terms = rows.assign(
        closing_days=repos.closing_days(rows, date), to_start=repos.days_to_start(rows, date)
    )
    tickets = live_trades(terms, listing.reference.bonds, date, findings)
    tickets = tickets[tickets["bond"] >= 0]
    days, start = (tickets.pop(name).to_numpy() for name in ("closing_days", "to_start"))
    bond, rate = listing.bonds(tickets["bond"].to_numpy())
    repo, forward = np.flatnonzero(days), np.flatnonzero(start)
    on_rate = np.concatenate([repo, forward, forward])
    ticket = np.append(np.arange(len(tickets)), on_rate)
    term = np.concatenate([0 * days, days[repo], (start + days)[forward], start[forward]])
    leg = np.repeat(
        [BOND, SPOT_RATE, TO_TERM, TO_START], [len(tickets), len(repo), *[len(forward)] * 2]
    )
    return Trades.blank(
        len(ticket),
        account=labels(tickets["account"])[ticket],
        fail=tickets["fail"].to_numpy()[ticket],
        listed=np.append(bond, rate[on_rate]).astype(np.int32),
        term=term.astype(np.int32),
        leg=leg.astype(np.int8),
        ticket=ticket.astype(np.int32),
        tickets=tickets if len(tickets) else None,
    )


def read_book(
    positions: pd.DataFrame, bond_trades: pd.DataFrame, listing: Listing, findings: Findings
) -> Trades:
    """The rows of both tables, checked."""
    listed = check_trades(positions, listing, findings)
    return Trades.joined(listed, check_bond_trades(bond_trades, listing, findings))


def bond_positions(
    trades: Trades, market_amount: np.ndarray, market: Market
) -> tuple[Trades, np.ndarray]:
    """With their quantities today; and those by book, as `later_books.in_each_book` gives them.

    They are the nominal in a bond, and in a repo rate the cash that it would take to close the repo
    out, on which a long repo gains when rates rise. `market_amount` is by ticket.
    """
    tickets = trades.tickets
    assert tickets is not None
    forward = repos.on_forward_rate(tickets, market)[trades.ticket]
    trades = trades[(trades.leg == BOND) | ((trades.leg != SPOT_RATE) == forward)]
    ticket, in_bond = trades.ticket, trades.leg == BOND
    side = np.where(tickets["side"] == "long", -1.0, 1.0)[ticket]
    cash = np.where(trades.leg == TO_START, -1.0, 1.0) * market_amount[ticket]
    net = side * np.where(in_bond, tickets["nominal"].to_numpy()[ticket], cash)
    joins = np.where(in_bond, _first_with_bond_risk(tickets, market)[ticket], TODAY)
    nets = in_each_book(net, first_book_without(tickets, market)[ticket], joins)
    return replace(trades, net=nets[TODAY]), nets


def first_book_without(tickets: pd.DataFrame, market: Market) -> np.ndarray:
    """That in which each trade's last leg has settled. A fail's may never."""
    last_leg = np.fmax(days_of(tickets["settlement_date"]), days_of(tickets["term_date"]))
    book = first_book_from(last_leg, market.date, market.days_ahead(1))
    if (starts_later := _first_with_bond_risk(tickets, market) == STARTED).any():
        starts = tickets["settlement_date"].where(starts_later)
        last_start = days_of(starts.groupby(labels(tickets["account"])).transform("max"))
        book = np.where((book == NEVER) & (last_leg <= last_start), SETTLED, book)
    return np.where(tickets["fail"], NEVER, book)


def _first_with_bond_risk(tickets: pd.DataFrame, market: Market) -> np.ndarray:
    tomorrow, closed_out = (
        repos.has_bond_risk(tickets, market.days_ahead(days))
        for days in (1, market.model.ordinary.holding_period)
    )
    today = closed_out if market.reference.earlier_rules else ~repos.is_forward(tickets)
    return np.select([today, tomorrow, closed_out], [TODAY, TOMORROW, STARTED], NEVER)
