"""Which bond trades are live on the margin date, of what category (ruling 23), and their risks."""

import numpy as np
import pandas as pd

from riskcube.columns import days_of, labels, lookup, pick, sums
from riskcube.findings import Findings
from riskcube.market.view import Market
from riskcube.portfolios.accounts import Accounts
from riskcube.portfolios.netting import Positions, number_positions
from riskcube.products.catalogue import Catalogue, Pair
from riskcube.products.contracts import repo_rate_names
from riskcube.sections.registry import FIXED_INCOME

CATEGORIES = ("cash", "repo", "forward_repo")
CASH, REPO, FORWARD_REPO = range(3)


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


def repo_terms(trades: pd.DataFrame, market: Market) -> pd.DataFrame:
    """Each trade's `currency`, and the `days` of the repo that would close it out: 0 for a cash
    trade."""
    spot, term = (
        np.maximum(days_of(trades[c]), market.date) for c in ("settlement_date", "term_date")
    )
    days = np.where(np.isnat(term), 0, (term - spot).view(np.int64))
    currency = market.reference.bonds["currency"].array[trades["bond"].to_numpy()]
    return trades[["file", "row"]].assign(currency=currency, days=days)


def bond_pairs(trades: pd.DataFrame, market: Market) -> list[Pair]:
    """The conversions that the trades need."""
    held = trades[["account"]].assign(
        currency=market.reference.bonds["currency"].array[trades["bond"].to_numpy()]
    )
    held = held.drop_duplicates()
    owners = Accounts.named(
        labels(held["account"]), market.reference, market.model.clearing_currency, Findings()
    )
    return sorted(set(zip(labels(held["currency"]), owners.currency, strict=True)))


def bond_positions(
    trades: pd.DataFrame,
    account: np.ndarray,
    market_amount: np.ndarray,
    catalogue: Catalogue,
    market: Market,
) -> tuple[Positions, np.ndarray]:
    """The trades netted into positions in bonds and in repo rates; and each trade's in its bond.

    A forward repo has bond risk only if it starts within the holding period. A long repo gains
    when rates rise, on the cash that it would take to close it out.
    """
    side, fail = np.where(trades["side"] == "long", -1.0, 1.0), trades["fail"].to_numpy()
    closed = FIXED_INCOME.closed(market.reference)
    horizon = np.busday_offset(
        market.date, market.model.ordinary.holding_period, "backward", holidays=closed
    )
    dormant = (trades["category"].array.codes == FORWARD_REPO) & (
        days_of(trades["settlement_date"]) > horizon
    )
    bond = lookup(catalogue.ids, market.reference.bonds["instrument"])[trades["bond"].to_numpy()]

    terms = repo_terms(trades, market)
    repo = terms["days"].to_numpy() > 0
    distinct = terms[repo].groupby(["currency", "days"], observed=True, sort=False)
    each = distinct.head(1)
    rate = lookup(
        catalogue.ids, repo_rate_names(labels(each["currency"]) + "-OIS", each["days"].to_numpy())
    )
    position, owners = number_positions(
        np.append(account, account[repo]),
        np.append(fail, fail[repo]),
        np.append(bond, rate[distinct.ngroup().to_numpy(int)]),
    )
    net = sums(
        position,
        np.append(side * trades["nominal"].to_numpy() * ~dormant, (side * market_amount)[repo]),
    )
    untraded = np.zeros(len(net))
    return Positions(*owners, net, untraded, untraded, untraded.astype(np.int16)), position[
        : len(trades)
    ]
