"""A repo's rules: its category, the repo that would close it out, and its two risks.

`trades` are rows of the bond_trades table. Formulas are those of the fixed income text.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from riskcube.columns import DAY, days_of, labels, sums, take
from riskcube.findings import Findings
from riskcube.inputs.folder import Reference
from riskcube.market.curves import Curve
from riskcube.market.view import Market
from riskcube.pricing.bonds import Bonds, coupons
from riskcube.pricing.linkers import Inflation, indexed_coupons
from riskcube.products.endings import NO_END
from riskcube.products.moves import Moves, by_scenario, rates_at
from riskcube.products.product import Product
from riskcube.products.requirements import MarketData, Requirements, Terms
from riskcube.sections.registry import FIXED_INCOME

CATEGORIES = ("cash", "repo", "forward_repo")
CASH, REPO, FORWARD_REPO = range(3)
MAX_SPREAD_PCT = 10  # from the OIS curve
Figures = dict[str, np.ndarray]  # by trade


class OnCurve(Product):
    """What the fixed income section's two products share."""

    section = FIXED_INCOME
    daily = True

    def requirements(self, contracts: pd.DataFrame, reference: Reference) -> Requirements:
        return Requirements(curves=[labels(contracts["curve"])])

    def group(self, contracts: pd.DataFrame, reference: Reference) -> list[np.ndarray]:
        return [labels(contracts["curve"])]

    def risk_ends(self, contracts: pd.DataFrame, market: Market) -> np.ndarray:
        """Each trade in it has its own end."""
        return np.full(len(contracts), NO_END)


class RepoRate(OnCurve):
    """The interest on one unit of cash for `days`, at the currency's OIS rate for that term."""

    name = "repo_rate"
    kinds = ("repo_rate",)
    own_closes = False

    def terms(self, contracts: pd.DataFrame, needs: MarketData) -> Terms:
        return {"curve": needs.curve(contracts, "currency"), "days": contracts["days"].to_numpy()}

    def value(self, terms: xr.Dataset, moves: Moves) -> xr.DataArray:
        return by_scenario(interest_on(moves.curve(terms), terms.days.values))


def interest_on(curve: Curve, days: np.ndarray) -> np.ndarray:
    return np.asarray(rates_at(curve, days) * days[:, None] / 360)


def categories(trades: pd.DataFrame, date: np.datetime64 | np.ndarray) -> pd.Categorical:
    """Ruling 23. A repo that failed at its start has yet to start."""
    spot, term = days_of(trades["settlement_date"]), days_of(trades["term_date"])
    unstarted = (spot > date) | (trades["fail"].to_numpy() & (term > date))
    codes = np.select([np.isnat(term), unstarted], [CASH, FORWARD_REPO], REPO)
    return pd.Categorical.from_codes(codes, CATEGORIES)


def closing_days(trades: pd.DataFrame, date: np.datetime64 | np.ndarray) -> np.ndarray:
    """The term of the repo that would close each out: 0 for a cash trade, or past the term date."""
    spot, term = (np.maximum(days_of(trades[c]), date) for c in ("settlement_date", "term_date"))
    return np.where(term > spot, (term - spot).view(np.int64), 0)


def outstanding(trades: pd.DataFrame, bonds: pd.DataFrame) -> np.ndarray:
    """What has not been repaid of each one's nominal."""
    return np.asarray(
        trades["nominal"].to_numpy() * bonds["pool_factor"].to_numpy()[trades["bond"]]
    )


def is_forward(trades: pd.DataFrame) -> np.ndarray:
    return np.asarray(trades["category"].array.codes == FORWARD_REPO)


def has_bond_risk(trades: pd.DataFrame, day: np.datetime64) -> np.ndarray:
    """Until a forward repo starts, its two legs cancel (formula 5)."""
    return np.asarray(~is_forward(trades) | (days_of(trades["settlement_date"]) <= day))


def days_to_start(trades: pd.DataFrame, date: np.datetime64 | np.ndarray) -> np.ndarray:
    """Of a forward repo; 0 for any other trade."""
    spot = np.maximum(days_of(trades["settlement_date"]), date)
    return np.where(trades["term_date"].notna(), (spot - date).view(np.int64), 0)


def on_forward_rate(trades: pd.DataFrame, market: Market) -> np.ndarray:
    """Which repos have the risk of a forward rate. A curve tells nothing of a start that is nearer
    to today than to its first tenor, and such a repo's rate is that of one which starts today."""
    start, bonds = days_to_start(trades, market.date), market.reference.bonds
    forward = (start > 0) & (not market.reference.earlier_rules)
    currency = labels(bonds["currency"])[trades["bond"]]
    for code in pd.unique(currency[forward]):
        forward &= (currency != code) | (2 * start >= market.curve_now(f"{code}-OIS").tenors[0])
    return np.asarray(forward)


def repo_interest(amount: np.ndarray, rate_pct: np.ndarray, days: np.ndarray) -> np.ndarray:
    """Formulas 2 and 3."""
    return amount * rate_pct * days / 36_000


def discount_factor(rate_pct: np.ndarray, days: np.ndarray) -> np.ndarray:
    """Section 3.4. With no days left it is 1, whatever the rate."""
    return np.where(days > 0, np.exp(np.log1p(rate_pct / 100) * (-days / 365)), 1.0)


def gain(category: np.ndarray, price_gain: np.ndarray, legs: Figures) -> np.ndarray:
    """Formulas 4 and 7 for a repo, and 5 and 8 for a forward repo."""
    spot, term = legs["spot_discount_factor"], legs["term_discount_factor"]
    interest_gain = legs["r2"] - legs["r1"]
    running = (price_gain + interest_gain + legs["coupons_kept"]) * term
    return np.where(category == REPO, running, price_gain * (term - spot) + interest_gain * term)


def closing_repo(
    repos: pd.DataFrame, lent: np.ndarray, worth: np.ndarray, market: Market, findings: Findings
) -> Figures:
    """Section 3.3: it lends the bonds' `worth`, at today's OIS rate plus the original's spread."""
    forward = repos["category"].cat.codes.to_numpy() == FORWARD_REPO
    spot, term = ((days_of(repos[c]) - market.date) / DAY for c in ("settlement_date", "term_date"))
    to_spot, to_term = np.maximum(spot, 0), np.maximum(term, 0)
    days_left = closing_days(repos, market.date).astype(float)
    repo_days = np.where(forward, days_left, term - spot)

    original, closing, at_spot, at_term = _ois_rates(
        repos, to_term > 0, term - spot, [days_left, to_spot, to_term], market, findings
    )
    rate = repos["repo_rate_pct"].to_numpy(copy=True)
    kept, bought_back, doubtful = np.zeros((3, len(repos)))
    if (implied := np.isnan(rate)).any():
        rate[implied], kept[implied], bought_back[implied], doubtful[implied] = implied_rates(
            repos[implied], lent[implied], original[implied], market, findings
        )
    closing_rate = closing + rate - original
    return {
        "repo_days": repo_days,
        "repo_rate_pct": rate,
        "original_ois_pct": original,
        "spread_pct": rate - original,
        "closing_days": days_left,
        "closing_ois_pct": closing,
        "closing_rate_pct": closing_rate,
        "r1": repo_interest(lent, rate, repo_days),
        "r2": np.where(days_left > 0, repo_interest(worth, closing_rate, days_left), 0.0),
        "spot_discount_factor": np.where(forward, discount_factor(at_spot, to_spot), np.nan),
        "term_discount_factor": discount_factor(at_term, to_term),
        "coupons_kept": np.where(forward, 0.0, kept),
        "bought_back": bought_back,
        "doubtful": doubtful,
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
        spot, term = days_of(repos["settlement_date"]), days_of(repos["term_date"])
        terms = take(Bonds.of(table), bond)
        repo, paid, real = coupons(terms, spot, term, market.closed)
        inflation = Inflation(market.reference.inflation, market.date)
        coupon, uplift, estimated = indexed_coupons(table, bond[repo], paid, real, inflation)
        gone_ex = take(terms, repo).ex_date(paid, market.closed) <= market.days_ahead(1)
        hundreds = outstanding(repos, table)[repo] / 100
        return cls(
            repo,
            hundreds * (coupon + uplift),
            np.maximum((term[repo] - paid) / DAY, 0),
            hundreds * (coupon * gone_ex + uplift * (paid <= market.date)),
            estimated,
        )


def implied_rates(
    repos: pd.DataFrame, lent: np.ndarray, ois_pct: np.ndarray, market: Market, findings: Findings
) -> tuple[np.ndarray, ...]:
    """From each term amount (ruling 33): the rate in percent; the coupons that the lender has kept
    so far, with interest; whether it is a sell-buy-back; and whether that is in doubt.

    In a classic repo the cash lender passes each coupon on. In a sell-buy-back it keeps it, and the
    term amount is lower by the coupon and by interest on it. The reading nearer to `ois_pct` is
    taken. Coupons still to come fall in the closing repo too, and cancel.
    """
    income = Income.of(repos, market)

    def total(amounts: np.ndarray) -> np.ndarray:
        return sums(income.repo, amounts, len(repos))

    days = (days_of(repos["term_date"]) - days_of(repos["settlement_date"])) / DAY
    interest = repos["term_amount"].to_numpy() - lent
    classic = 36_000 * interest / (lent * days)
    day_amounts = lent * days - total(income.amount * income.days)
    bought_back = 36_000 * (interest + total(income.amount)) / day_amounts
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
    kept = total(income.detached * (1 + rate[income.repo] * income.days / 36_000))
    return rate, np.where(keeps, kept, 0.0), keeps, doubtful
