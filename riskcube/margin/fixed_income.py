"""Mark-to-market of cash bond trades, repos and forward repos: formulas 1 to 8 of their text."""

from dataclasses import replace

import numpy as np
import pandas as pd

from riskcube.checks import bonds as checks
from riskcube.columns import days_of, labels, take
from riskcube.findings import Findings
from riskcube.margin.sell_buy_backs import implied_rates
from riskcube.market.view import Market
from riskcube.portfolios.bond_trades import CASH, FORWARD_REPO, REPO
from riskcube.pricing.bonds import Bonds
from riskcube.pricing.linkers import Inflation
from riskcube.products.indexation import index_ratios
from riskcube.sections.registry import FIXED_INCOME


def repo_interest(amount: np.ndarray, rate_pct: np.ndarray, days: np.ndarray) -> np.ndarray:
    """Formulas 2 and 3."""
    return amount * rate_pct * days / 36_000


def discount_factor(rate_pct: np.ndarray, days: np.ndarray) -> np.ndarray:
    """Section 3.4. With no days left it is 1, whatever the rate."""
    return np.where(days > 0, np.exp(np.log1p(rate_pct / 100) * (-days / 365)), 1.0)


def mark_bond_trades(trades: pd.DataFrame, market: Market, findings: Findings) -> pd.DataFrame:
    """Every figure on the way to `local_margin`: in the bond's currency, debts positive."""
    market = market if market.section is FIXED_INCOME else market.for_section(FIXED_INCOME)
    category = trades["category"].cat.codes.to_numpy()
    figures = _amounts(trades, category, market, findings)
    repos = np.flatnonzero(category != CASH)
    legs = _repo_legs(
        trades.iloc[repos], {k: v[repos] for k, v in figures.items()}, market, findings
    )
    for name, values in legs.items():
        figures[name] = np.full(len(trades), np.nan)
        figures[name][repos] = values

    price_gain = figures["market_amount"] - figures["trade_amount"]
    interest_gain = figures["r2"] - figures["r1"]
    spot, term = figures["spot_discount_factor"], figures["term_discount_factor"]
    repo_gain = price_gain + interest_gain + figures["coupons_kept"]
    gain = np.select(
        [category == CASH, category == REPO],
        [price_gain, repo_gain * term],  # formulas 1 and 6; 4 and 7
        price_gain * (term - spot) + interest_gain * term,  # formulas 5 and 8
    )
    figures["local_margin"] = np.where(trades["side"] == "long", -gain, gain)
    return pd.DataFrame(figures, index=trades.index, copy=False)


def market_amounts(trades: pd.DataFrame, market: Market, findings: Findings) -> np.ndarray:
    """All that Initial Margin needs of the marks.

    What the trades were struck at does not matter.
    """
    found = Findings()
    amounts = _amounts(trades, trades["category"].cat.codes.to_numpy(), market, found)
    findings.extend(replace(found, flags=[]))
    return amounts["market_amount"]


def _amounts(
    trades: pd.DataFrame, category: np.ndarray, market: Market, findings: Findings
) -> dict[str, np.ndarray]:
    """What the bonds cost in the contract, and what they would cost today."""
    table, bond = market.reference.bonds, trades["bond"].to_numpy()
    held = np.flatnonzero(np.bincount(bond, minlength=len(table)))
    names = labels(table["instrument"])[held]
    terms, inflation = Bonds.of(table), Inflation(market.reference.inflation, market.date)
    closed = market.closed
    next_day = np.full(len(table), np.busday_offset(market.date, 1, "backward", holidays=closed))

    close, next_accrued = np.full(len(table), np.nan), terms.accrued(next_day, closed)
    close[held] = market.latest_closes(names, findings)
    given = market.quoted_accrued(names, findings)
    checks.odd_accrued(
        names, given, next_accrued[held], terms.coupon[held], terms.months[held], findings
    )
    checks.odd_coupon(table.iloc[held], findings)
    checks.bond_price_unit(table.iloc[held], close[held], findings)
    checks.coupon_in_flight(
        trades, terms.ex_dates_around(market.date, closed), market.date, findings
    )
    next_accrued[held] = np.where(np.isfinite(given), given, next_accrued[held])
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
    accrued = take(terms, which).accrued(day.astype("datetime64[D]"), closed)[pair]
    checks.odd_trade_accrued(trades, accrued, terms.coupon[bond], terms.months[bond], findings)
    accrued = np.where(trades["accrued"].isna(), accrued, trades["accrued"])
    ratio = index_ratios(table, bond, settlement, inflation, trades, findings)

    running = category == REPO  # closed out for the next business day, the others at settlement
    market_date = np.where(running, next_day[bond], settlement)
    market_accrued = np.where(running, next_accrued[bond], accrued)
    as_of = np.where(running, market.date, settlement)  # ruling 35
    market_ratio = index_ratios(table, bond, market_date, inflation, trades, findings, as_of)
    hundreds, dirty = trades["nominal"].to_numpy() / 100, trades["dirty_price"].to_numpy()
    dirty = np.where(np.isnan(dirty), (trades["price"].to_numpy() + accrued) * ratio, dirty)
    checks.bond_trade_price(trades, dirty, (close[bond] + market_accrued) * market_ratio, findings)
    return {
        "accrued": accrued,
        "index_ratio": ratio,
        "trade_amount": hundreds * dirty,
        "market_price": close[bond],
        "market_accrued": market_accrued,
        "market_index_ratio": market_ratio,
        "market_amount": hundreds * (close[bond] + market_accrued) * market_ratio,
    }


def _repo_legs(
    repos: pd.DataFrame, amounts: dict[str, np.ndarray], market: Market, findings: Findings
) -> dict[str, np.ndarray]:
    """Section 3.3: the closing repo pays today's OIS rate plus the original's spread."""
    forward = repos["category"].cat.codes.to_numpy() == FORWARD_REPO
    spot, term = (
        (days_of(repos[c]) - market.date).astype(float) for c in ("settlement_date", "term_date")
    )
    to_spot, to_term = np.maximum(spot, 0), np.maximum(term, 0)
    closing_days = np.where(forward, to_term - to_spot, to_term)
    repo_days = np.where(forward, closing_days, term - spot)

    original, closing, at_spot, at_term = _ois_rates(
        repos, to_term > 0, term - spot, [closing_days, to_spot, to_term], market, findings
    )
    lent, rate = amounts["trade_amount"], repos["repo_rate_pct"].to_numpy(copy=True)
    kept = np.zeros(len(repos))
    if (implied := np.isnan(rate)).any():
        rate[implied], kept[implied] = implied_rates(
            repos[implied], lent[implied], original[implied], market, findings
        )
    checks.odd_repo_rate(repos, rate, original, findings)
    checks.repo_rate_unit(repos, original, findings)
    closing_rate = closing + rate - original
    closing_interest = repo_interest(amounts["market_amount"], closing_rate, closing_days)
    return {
        "repo_days": repo_days,
        "repo_rate_pct": rate,
        "original_ois_pct": original,
        "spread_pct": rate - original,
        "closing_days": closing_days,
        "closing_ois_pct": closing,
        "closing_rate_pct": closing_rate,
        "r1": repo_interest(lent, rate, repo_days),
        "r2": np.where(closing_days > 0, closing_interest, 0.0),
        "spot_discount_factor": np.where(forward, discount_factor(at_spot, to_spot), np.nan),
        "term_discount_factor": discount_factor(at_term, to_term),
        "coupons_kept": np.where(forward, 0.0, kept),
    }


def _ois_rates(
    repos: pd.DataFrame,
    needed: np.ndarray,
    original_days: np.ndarray,
    todays_days: list[np.ndarray],
    market: Market,
    findings: Findings,
) -> np.ndarray:
    """In percent: the trade date's rate for `original_days`, then today's for the others.

    A missing curve is an error only where it is `needed`.
    """
    rates = np.full((1 + len(todays_days), len(repos)), np.nan)
    currencies = market.reference.bonds["currency"]
    currency, traded = currencies.cat.codes.to_numpy()[repos["bond"]], days_of(repos["trade_date"])
    wanted = needed | repos["term_amount"].notna().to_numpy()
    for code in pd.unique(currency[wanted]):
        rows = np.flatnonzero(wanted & (currency == code))
        name = f"{currencies.cat.categories[code]}-OIS"
        dates = np.union1d(pd.unique(traded[rows].view(np.int64)).view(traded.dtype), [market.date])
        days = np.union1d(market.recent_days(dates[0]), dates)
        curve = market.curve(name, days, np.searchsorted(days, dates), findings)
        rates[0, rows] = 100 * curve.pick(original_days[rows], np.searchsorted(dates, traded[rows]))
        for place, ahead in enumerate(todays_days, 1):
            rates[place, rows] = 100 * np.interp(ahead[rows], curve.tenors, curve.rates[:, -1])
        if len(lacking := rows[needed[rows] & np.isnan(rates[0, rows] + rates[1, rows])]):
            day = np.where(np.isnan(rates[1, lacking]), market.date, traded[lacking])
            findings.reject(
                repos.iloc[lacking].assign(curve=name, day=day),
                "trade_date",
                f"trade {{trade}}: rates has no {{curve}} curve on {{day}},"
                f" {market.stale_advice}; add it",
            )
    return rates
