"""Ordinary dividends that have gone ex on shares which are still to be delivered.

The texts leave them out of the mark, so they are only flagged.
"""

import numpy as np
import pandas as pd

from riskcube.columns import days_of, labels, lookup
from riskcube.margin.plan import SectionPlan
from riskcube.portfolios.accounts import Accounts
from riskcube.portfolios.trades import Trades
from riskcube.products.endings import settles_in_cash
from riskcube.products.product import Marking

_SETTLEMENT_DAYS = 2  # how old a trade or an exercise may be, if it does not tell


def dividend_claims(trades: Trades, contract: np.ndarray, plan: SectionPlan) -> pd.DataFrame | None:
    """By `account`, `instrument` and `ex_date`, the `amount` that the account owes, in its own
    currency; None if there is none. Each trade is in that `contract` of the catalogue.
    """
    market, catalogue = plan.market, plan.catalogue
    assert catalogue.marks is not None
    if market.reference.dividends.empty:
        return None
    marking, terms = catalogue.marks.marking, catalogue.contracts
    delivers = marking == Marking.DELIVERY
    if delivers.any():
        delivers &= ~(terms["exercised"].to_numpy() & settles_in_cash(terms, market.reference))
    rows = np.flatnonzero((delivers | (marking == Marking.CASH))[contract])
    held, traded = contract[rows], trades.date[rows]
    cycle = np.busday_offset(market.date, -_SETTLEMENT_DAYS, "backward", holidays=market.closed)
    since = np.where(np.isnat(traded), cycle, traded)
    # An exercise may bear the date on which the option was bought.
    exercised = np.where(trades.fail[rows], since, np.maximum(since, cycle))
    expiry = days_of(terms["expiry"])[held]
    since = np.select([~delivers[held], expiry <= market.date], [since, expiry], exercised)

    dividends = market.reference.dividends
    ex_date = days_of(dividends["ex_date"])
    gone = dividends[(ex_date <= market.date) & (ex_date > since.min(initial=market.date))]
    share = np.where(delivers, labels(terms["underlying"]), catalogue.ids)
    kept = pd.Index(share).isin(labels(gone["underlying"]))[held]
    if not kept.any():
        return None
    rows, held = rows[kept], held[kept]
    home = market.model.clearing_currency
    clearing = Accounts.named(trades.account[rows], market.reference, home).currency
    pairs = labels(terms["currency"])[held] + "/" + clearing
    rate = catalogue.todays_rates[lookup(catalogue.pairs, pairs)]
    sign = np.where(delivers & (terms["right"] == "put"), -1, 1) * catalogue.multiplier
    owed = pd.DataFrame(
        {
            "account": trades.account[rows],
            "instrument": catalogue.ids[held],
            "underlying": share[held],
            "since": since[kept],
            "shares": trades.net[rows] * sign[held] * rate,
        }
    ).merge(gone.assign(underlying=labels(gone["underlying"])), on="underlying")
    owed = owed[owed["ex_date"] > owed["since"]]
    owed = owed.assign(amount=owed["amount"] * owed["shares"])
    claims = owed.groupby(["account", "instrument", "ex_date"])["amount"].sum().reset_index()
    return claims.assign(date=market.date)
