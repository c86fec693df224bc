"""Putting the accounts, and their margin, beside what the checks found."""

from collections.abc import Sequence
from functools import reduce
from operator import add

import numpy as np
import pandas as pd

from riskcube.checks.acknowledged import with_acknowledged
from riskcube.checks.settlement import OF_BREAKS
from riskcube.checks.table import CheckRows
from riskcube.columns import labels, lookup, sums
from riskcube.findings import Findings
from riskcube.market.view import Market
from riskcube.portfolios.holders import Holders, Reach
from riskcube.products.listing import Listing


def margin_by_account(
    accounts: np.ndarray, margins: pd.DataFrame | None, market: Market
) -> tuple[np.ndarray, str]:
    """Each one's Initial Margin over all sections, and the currency: theirs if they share one.

    It is NaN with no `margins`, or no rate to convert at.
    """
    home = market.model.clearing_currency
    if margins is None:
        return np.full(len(accounts), np.nan), home
    account, amount = lookup(accounts, margins["account"]), margins["initial_margin"].to_numpy()
    rows = (account >= 0) & ~np.isnan(amount)  # empty where a section has no Initial Margin
    currency, amount = labels(margins["currency"])[rows], amount[rows]
    if len(distinct := pd.unique(currency)) == 1:
        return sums(account[rows], amount, len(accounts)), distinct[0]
    return sums(account[rows], amount * market.rates_to_home(currency), len(accounts)), home


def checks_tables(
    findings: Findings,
    holders: Holders,
    margins: pd.DataFrame | None,
    market: Market,
    listing: Listing,
    homes: Sequence[str] = (),
) -> dict[str, pd.DataFrame]:
    """`checks`, and `flagged_accounts`: each warning with each account that it touches.

    `homes` are the clearing currencies of a job that has several models.
    """
    rows = CheckRows.of(with_acknowledged(findings, market.reference.acknowledged))
    # An account whose file has gone missing holds nothing today, and must be named all the same.
    broken = (flag for flag in findings.flags if flag.check in OF_BREAKS)
    holders = holders.including(account for flag in broken for account in flag.touches)
    homes = homes or [market.model.clearing_currency]
    touched = reduce(add, (Reach(rows.causes, listing, h).accounts(holders) for h in homes))
    return {
        "checks": rows.table(touched, *margin_by_account(holders.accounts, margins, market)),
        "flagged_accounts": rows.flagged(touched, holders.accounts),
    }
