"""Checks on bonds, bond trades, repos and inflation indices."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from riskcube.columns import days_of, labels
from riskcube.findings import Findings
from riskcube.market.view import Market
from riskcube.pricing.bonds import Bonds

PLAUSIBLE_PRICES = (2, 400)  # per 100 of nominal
FAR_PRICE = 1.2  # as a ratio, either way
FAR_SPREAD_PCT = 5
INDEX_JUMP = 0.05  # in a month


def check_marked_trades(
    trades: pd.DataFrame, figures: Mapping[str, np.ndarray], market: Market, findings: Findings
) -> None:
    """`figures` are those on the way to each trade's margin."""
    bonds, ois_pct = Bonds.of(market.reference.bonds), figures["original_ois_pct"]
    coupon_in_flight(
        trades, bonds.ex_dates_around(market.date, market.closed), market.date, findings
    )
    odd_trade_accrued(trades, figures["accrued_by_terms"], bonds, findings)
    bond_trade_price(trades, figures["trade_amount"], figures["market_amount"], findings)
    sell_buy_back(trades[figures["bought_back"] > figures["doubtful"]], findings)
    repo_or_sell_buy_back(trades[figures["doubtful"] > 0], findings)
    odd_repo_rate(trades, figures["repo_rate_pct"], ois_pct, findings)
    repo_rate_unit(trades, ois_pct, findings)


def _warn_of_trades(check: str, trades: pd.DataFrame, text: str, findings: Findings) -> None:
    accounts = labels(trades["account"])
    findings.warn(check, labels(trades["trade"]), text, scope="account", touches=accounts)


def bond_price_unit(
    bonds: pd.DataFrame, close: np.ndarray, date: np.datetime64, findings: Findings
) -> None:
    """One such close may be a bond in default. Several, and no other, are a unit."""
    low, high = PLAUSIBLE_PRICES
    odd = (close > 0) & ((close < low) | (close > high))
    text = "closes at a price that does not look like one per 100 of nominal"
    if len(odd) >= 3 and odd.all():
        findings.reject(bonds, "instrument", f"{{instrument}} {text}, as all do; correct prices")
    names = labels(bonds["instrument"])[odd]
    findings.warn("bond_price_unit", names, f"{{}} {text}; check prices", date)


def bond_trade_price(
    trades: pd.DataFrame, paid: np.ndarray, worth: np.ndarray, findings: Findings
) -> None:
    _warn_of_trades(
        "bond_trade_price",
        trades[(paid > FAR_PRICE * worth) | (worth > FAR_PRICE * paid)],
        f"the price of trade {{}} and its bond's close are over {FAR_PRICE - 1:.0%} apart; check"
        " that both are per 100 of nominal",
        findings,
    )


def odd_coupon(bonds: pd.DataFrame, findings: Findings) -> None:
    """Bonds do pay 0.1%, and a token 0.01%, but hardly anything between."""
    coupon = bonds["coupon_pct"].to_numpy()
    findings.warn(
        "odd_coupon",
        labels(bonds["instrument"])[(coupon > 20) | ((coupon > 0.01) & (coupon < 0.1))],
        "the coupon of {} is over 20% or under 0.1%; check that coupon_pct is in percent a year",
    )


def _far_accrued(
    given: np.ndarray, computed: np.ndarray, coupon: np.ndarray, months: np.ndarray
) -> np.ndarray:
    """Day counts differ by a few days, and an ex-dividend period takes a whole coupon off."""
    gap, tolerance = computed - given, 0.05 * coupon + 0.01
    ex_dividend = (given <= 0) & (abs(gap - coupon * months / 12) <= tolerance)
    return np.asarray((abs(gap) > tolerance) & ~ex_dividend)


def odd_accrued(
    names: np.ndarray,
    given: np.ndarray,
    computed: np.ndarray,
    bonds: Bonds,
    date: np.datetime64,
    findings: Findings,
) -> None:
    findings.warn(
        "odd_accrued",
        names[_far_accrued(given, computed, bonds.coupon, bonds.months)],
        "the accrued interest of {} in prices was used, but is far from what its terms give;"
        " check both",
        date,
    )


def odd_trade_accrued(
    trades: pd.DataFrame, computed: np.ndarray, bonds: Bonds, findings: Findings
) -> None:
    coupon, months = bonds.coupon[trades["bond"]], bonds.months[trades["bond"]]
    _warn_of_trades(
        "odd_accrued",
        trades[_far_accrued(trades["accrued"].to_numpy(), computed, coupon, months)],
        "the accrued interest of trade {} was used, but is far from what its bond's terms give;"
        " check both",
        findings,
    )


def coupon_in_flight(
    trades: pd.DataFrame, ex_dates: np.ndarray, date: np.datetime64, findings: Findings
) -> None:
    """`ex_dates` has a row for each coupon near the margin date, and a column for each bond."""
    bond, traded = trades["bond"].to_numpy(), days_of(trades["trade_date"])
    last_leg = np.fmax(days_of(trades["term_date"]), days_of(trades["settlement_date"]))
    ends = np.maximum(last_leg, date)  # a fail is still open
    inside = np.any([(traded < ex[bond]) & (ex[bond] <= ends) for ex in ex_dates], axis=0)
    held = trades.loc[inside, ["instrument", "account"]].drop_duplicates()
    findings.note(
        "coupon_in_flight",
        labels(held["instrument"]),
        "a coupon of {} falls between a trade and its settlement, or inside a repo; the method"
        " margins no claim to it, so see that it is passed on",
        scope="account",
        touches=labels(held["account"]),
    )


def odd_repo_rate(
    repos: pd.DataFrame, rate_pct: np.ndarray, ois_pct: np.ndarray, findings: Findings
) -> None:
    """Without a curve, only a rate beyond any of the last decades stands out."""
    far = np.where(np.isnan(ois_pct), abs(rate_pct) > 25, abs(rate_pct - ois_pct) > FAR_SPREAD_PCT)
    _warn_of_trades(
        "odd_repo_rate",
        repos[far],
        f"the rate of repo {{}} is over {FAR_SPREAD_PCT} points from the OIS curve; check both",
        findings,
    )


def repo_rate_unit(repos: pd.DataFrame, ois_pct: np.ndarray, findings: Findings) -> None:
    as_percent = 100 * repos["repo_rate_pct"].to_numpy()
    _warn_of_trades(
        "repo_rate_unit",
        repos[(abs(ois_pct) > 0.25) & (abs(as_percent - ois_pct) < abs(ois_pct) / 2)],
        "the rate of repo {} is about a hundredth of the OIS curve's; give it in percent",
        findings,
    )


def sell_buy_back(repos: pd.DataFrame, findings: Findings) -> None:
    findings.note(
        "sell_buy_back",
        labels(repos["trade"]),
        "the term amount of {} is net of a coupon, so it was priced as a sell-buy-back",
        scope="account",
        touches=labels(repos["account"]),
    )


def repo_or_sell_buy_back(repos: pd.DataFrame, findings: Findings) -> None:
    _warn_of_trades(
        "repo_or_sell_buy_back",
        repos,
        "the term amount of {} may or may not be net of a coupon, or that coupon's index is not"
        " yet known; the reading nearer to the OIS curve was taken, so check its repo_rate_pct",
        findings,
    )


def inflation_jump(
    known: pd.DataFrame, linkers: pd.DataFrame, based_on: np.ndarray, findings: Findings
) -> None:
    """A rebased series or a typing error, in the months since a linker's base."""
    for index, series in known.sort_values("month").groupby("index", observed=True):
        months = series["month"].to_numpy().astype("datetime64[M]")
        allowed = INDEX_JUMP + 0.01 * (np.diff(months).astype(int) - 1)
        jumps = months[1:][abs(np.diff(np.log(series["value"].to_numpy()))) > allowed]
        if len(jumps):
            since = based_on.astype("datetime64[M]") - np.timedelta64(3, "M") <= jumps[-1]
            findings.warn(
                "inflation_jump",
                labels(linkers["instrument"])[
                    since & (labels(linkers["inflation_index"]) == index)
                ],
                f"the inflation index of {{}} moves by over {INDEX_JUMP:.0%} in {jumps[-1]}; give"
                " the whole series, and base_index, on one base",
                jumps[-1].astype("datetime64[D]"),
            )


def odd_index_ratio(
    names: pd.Series, ratio: np.ndarray, years: np.ndarray, findings: Findings
) -> None:
    odd = (ratio < 0.95) | (ratio > 1.1 * 1.12**years)
    findings.warn(
        "odd_index_ratio",
        labels(names[odd].drop_duplicates()),
        "the index ratio of {} means deflation of over 5%, or inflation of over 12% a year; check"
        " that base_index and the inflation table are on one base",
    )
