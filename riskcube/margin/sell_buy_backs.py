"""The rate that a repo's term amount implies (ruling 33).

In a classic repo the cash lender passes each coupon on. In a sell-buy-back the lender keeps it, and
the term amount is lower by the coupon and by interest on it at the repo rate.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from riskcube.checks import bonds as checks
from riskcube.columns import DAY, days_of, sums, take
from riskcube.findings import Findings
from riskcube.market.view import Market
from riskcube.pricing.bonds import Bonds, coupons
from riskcube.pricing.linkers import Inflation, indexed_coupons
from riskcube.sections.registry import FIXED_INCOME

MAX_SPREAD_PCT = 10  # from the OIS curve


class Income(NamedTuple):
    """What the bonds pay to the cash lenders: one row for each coupon inside each repo."""

    repo: np.ndarray
    amount: np.ndarray
    days: np.ndarray  # from the payment to the term date
    detached: np.ndarray  # the part of `amount` that the closing leg's price no longer holds
    estimated: np.ndarray  # for want of an inflation index

    @classmethod
    def of(cls, repos: pd.DataFrame, market: Market) -> "Income":
        table, bond = market.reference.bonds, repos["bond"].to_numpy()
        closed = FIXED_INCOME.closed(market.reference)
        spot, term = days_of(repos["settlement_date"]), days_of(repos["term_date"])
        terms = take(Bonds.of(table), bond)
        repo, paid, real = coupons(terms, spot, term, closed)
        inflation = Inflation(market.reference.inflation, market.date)
        coupon, uplift, estimated = indexed_coupons(table, bond[repo], paid, real, inflation)
        next_day = np.busday_offset(market.date, 1, "backward", holidays=closed)
        gone_ex = take(terms, repo).ex_date(paid, closed) <= next_day
        hundreds = repos["nominal"].to_numpy()[repo] / 100
        return cls(
            repo,
            hundreds * (coupon + uplift),
            np.maximum((term[repo] - paid) / DAY, 0),
            hundreds * (coupon * gone_ex + uplift * (paid <= market.date)),
            estimated,
        )


def implied_rates(
    repos: pd.DataFrame, lent: np.ndarray, ois_pct: np.ndarray, market: Market, findings: Findings
) -> tuple[np.ndarray, np.ndarray]:
    """Each repo's rate in percent, and the coupons that its lender has kept so far, with interest.

    It is read as a classic repo or as a sell-buy-back, whichever brings it nearer to `ois_pct`.
    Coupons still to come fall in the closing repo too, and cancel.
    """
    income = Income.of(repos, market)

    def total(amounts: np.ndarray) -> np.ndarray:
        return sums(income.repo, amounts, len(repos))

    days = (days_of(repos["term_date"]) - days_of(repos["settlement_date"])) / DAY
    interest = repos["term_amount"].to_numpy() - lent
    classic = 36_000 * interest / (lent * days)
    bought_back = (
        36_000
        * (interest + total(income.amount))
        / (lent * days - total(income.amount * income.days))
    )
    # A repo that failed at its term date needs no curve, and both readings give it one margin.
    off_classic, off_bought_back = (abs(r - np.nan_to_num(ois_pct)) for r in (classic, bought_back))
    keeps = off_bought_back < off_classic
    rate = np.where(keeps, bought_back, classic)

    refused = abs(rate - ois_pct) > MAX_SPREAD_PCT
    findings.reject(
        repos[refused].assign(implied=classic[refused], ois=ois_pct[refused]),
        "term_amount",
        "trade {trade}: {term_amount:,.2f} implies a repo rate of {implied:.2f}% where the OIS"
        " curve has {ois:.2f}%, and no coupon inside the term explains it; correct the amount or"
        " the price, or give repo_rate_pct instead",
    )
    either_fits = np.where(
        keeps,
        off_classic <= MAX_SPREAD_PCT,
        (classic != bought_back) & (off_bought_back < 2 * off_classic),
    )
    doubtful = either_fits | (keeps & (total(income.estimated) > 0))
    checks.sell_buy_back(repos[keeps & ~doubtful], findings)
    checks.repo_or_sell_buy_back(repos[doubtful], findings)
    kept = total(income.detached * (1 + rate[income.repo] * income.days / 36_000))
    return rate, np.where(keeps, kept, 0.0)
