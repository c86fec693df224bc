"""Mark-to-market of cash bond trades, repos and forward repos: formulas 1 to 8 of their text."""

import numpy as np
import pandas as pd

from riskcube.checks.bonds import check_marked_trades
from riskcube.columns import days_of, labels, take
from riskcube.findings import Findings
from riskcube.market.view import Market
from riskcube.pricing.bonds import Bonds
from riskcube.pricing.linkers import Inflation
from riskcube.products import repos
from riskcube.products.indexation import index_ratios
from riskcube.products.repos import CASH, REPO, Figures, discount_factor, repo_interest
from riskcube.sections.registry import FIXED_INCOME

__all__ = ["bond_amounts", "discount_factor", "mark_bond_trades", "repo_interest"]


def mark_bond_trades(trades: pd.DataFrame, market: Market, findings: Findings) -> pd.DataFrame:
    """Every figure on the way to `local_margin`: in the bond's currency, debts positive."""
    market = market if market.section is FIXED_INCOME else market.for_section(FIXED_INCOME)
    category, figures = (
        trades["category"].cat.codes.to_numpy(),
        bond_amounts(trades, market, findings),
    )
    paid, worth, repo = figures["trade_amount"], figures["market_amount"], category != CASH
    legs = repos.closing_repo(trades[repo], paid[repo], worth[repo], market, findings)
    for name, values in legs.items():
        figures[name] = np.full(len(trades), np.nan)
        figures[name][repo] = values

    check_marked_trades(trades, figures, market, findings)

    price_gain = worth - paid  # formulas 1 and 6
    gain = np.where(repo, repos.gain(category, price_gain, figures), price_gain)
    figures["local_margin"] = np.where(trades["side"] == "long", -gain, gain)
    return pd.DataFrame(figures, index=trades.index, copy=False)


def bond_amounts(trades: pd.DataFrame, market: Market, findings: Findings) -> Figures:
    """What the bonds cost in the contract, and what they would cost today."""
    table, bond = market.reference.bonds, trades["bond"].to_numpy()
    held = np.flatnonzero(np.bincount(bond, minlength=len(table)))
    names, terms = labels(table["instrument"])[held], Bonds.of(table)
    next_day = np.full(len(table), market.days_ahead(1))

    close, next_accrued = np.full(len(table), np.nan), terms.accrued(next_day, market.closed)
    close[held], quoted = market.latest_closes(names, findings), market.quoted_accrued(names)
    next_accrued[held] = np.where(np.isfinite(quoted), quoted, next_accrued[held])
    findings.reject(
        trades[~(close[bond] > 0)],
        "instrument",
        f"trade {{trade}}: prices has no close above 0 for {{instrument}} on {market.date},"
        f" {market.stale_advice}; add it",
    )

    # Many trades settle the same bond on the same day.
    settlement = days_of(trades["settlement_date"])
    pair, distinct = pd.factorize(settlement.view(np.int64) * len(table) + bond)
    day, which = np.divmod(distinct, max(len(table), 1))
    by_terms = take(terms, which).accrued(day.astype("datetime64[D]"), market.closed)[pair]
    accrued = np.where(trades["accrued"].isna(), by_terms, trades["accrued"])
    inflation = Inflation(market.reference.inflation, market.date)
    ratio = index_ratios(table, bond, settlement, inflation, trades, findings)

    # A repo that is running is closed out for the next business day, the others at settlement.
    running = trades["category"].cat.codes.to_numpy() == REPO
    market_date = np.where(running, next_day[bond], settlement)
    market_accrued = np.where(running, next_accrued[bond], accrued)
    as_of = np.where(running, market.date, settlement)  # ruling 35
    market_ratio = index_ratios(table, bond, market_date, inflation, trades, findings, as_of)
    hundreds, dirty = repos.outstanding(trades, table) / 100, trades["dirty_price"].to_numpy()
    dirty = np.where(np.isnan(dirty), (trades["price"].to_numpy() + accrued) * ratio, dirty)
    return {
        "accrued_by_terms": by_terms,
        "accrued": accrued,
        "index_ratio": ratio,
        "trade_amount": hundreds * dirty,
        "market_price": close[bond],
        "market_accrued": market_accrued,
        "market_index_ratio": market_ratio,
        "market_amount": hundreds * (close[bond] + market_accrued) * market_ratio,
    }
