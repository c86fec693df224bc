"""Contract terms that do not fit the market, or one another. Arrays are by contract."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from riskcube.columns import days_of, labels, pick
from riskcube.findings import Findings
from riskcube.inputs.folder import Reference


def apart(first: np.ndarray, second: np.ndarray, times: float) -> np.ndarray:
    """Whether one is over so many times the other, or of the other sign."""
    larger = np.maximum(np.abs(first), np.abs(second))
    return np.asarray(np.abs(first - second) > (1 - 1 / times) * larger)


def close_against_fair(
    terms: xr.Dataset, fair: np.ndarray, date: np.datetime64, findings: Findings
) -> None:
    """Rates and dividends that we only estimate leave more room, the further off expiry is."""
    room = 1.1 + 0.05 * terms.days.values / 365
    off = np.abs(terms.own_close.values - fair) > (room - 1) * np.minimum(
        fair, np.abs(terms.own_close.values)
    )
    text = (
        "the close of {} is far from its fair price; check it, its underlying's close and"
        " dividends, and the curve"
    )
    findings.warn("close_against_fair", terms.id.values[off], text, date)


def close_against_payoff(
    close: np.ndarray,
    payoff: np.ndarray,
    spot: np.ndarray,
    names: np.ndarray,
    date: np.datetime64,
    findings: Findings,
) -> None:
    """Of options on their expiry day, which may have been settled some hours before the close.
    Many sources give an expired series a close of 0."""
    room = 0.01 + np.where(close == 0, 0.002, 0.01) * np.abs(spot) + 0.05 * payoff
    text = (
        "{} expires today, and its close, which marks it, is far from its intrinsic value; correct"
        " the close, or give it in overrides"
    )
    findings.warn("close_against_fair", names[np.abs(close - payoff) > room], text, date)


def close_against_parity(
    close: np.ndarray,
    terms: Mapping[str, np.ndarray],
    names: np.ndarray,
    date: np.datetime64,
    findings: Findings,
) -> None:
    """Of rights, which have some time value."""
    shares = terms["spot"] * terms["exchange_ratio"]
    parity = np.maximum(shares - terms["strike"] * terms["exchange_ratio"], 0)
    off = np.abs(close - parity) > 0.25 * np.maximum(close, parity) + 0.05 * shares
    text = (
        "the close of {} is far from what its terms give; check its strike, and that its"
        " exchange_ratio is the number of shares that one right buys"
    )
    findings.warn("close_against_fair", names[off], text, date)


def far_strike(strike: np.ndarray, spot: np.ndarray, names: np.ndarray, findings: Findings) -> None:
    text = "the strike of {} and its underlying's close are twenty times apart; check their units"
    findings.warn("far_strike", names[(strike > 0) & apart(strike, spot, 20)], text)


def far_delivery_price(
    agreed: np.ndarray, spot: np.ndarray, names: np.ndarray, findings: Findings
) -> None:
    text = "the delivery price of {} is far from the market's; check it, and for a split"
    findings.warn("far_delivery_price", names[apart(agreed, spot, 1.4)], text)


def terms_against_quotes(
    options: pd.DataFrame, quotes: pd.DataFrame, quoted: np.ndarray, findings: Findings
) -> None:
    """`quoted` is each option's row of today's quotes, or -1."""
    strike, expiry = (
        pick(quotes["strike"].to_numpy(), quoted),
        pick(days_of(quotes["expiry"]), quoted, "NaT"),
    )
    late = np.abs(expiry - days_of(options["expiry"])) > np.timedelta64(3, "D")
    differs = apart(strike, options["strike"].to_numpy(), 1.01) | late
    text = (
        "instruments and option_quotes give {} different strikes or expiries; the first were used"
    )
    findings.warn("terms_against_quotes", labels(options["instrument"])[differs], text)


def dividend_size(
    due: np.ndarray,
    days: np.ndarray,
    spot: np.ndarray,
    underlying: np.ndarray,
    forecasts: pd.DataFrame,
    findings: Findings,
) -> None:
    """`due` is the sum of the dividends up to each contract's expiry. The largest dates it."""
    large = due > spot * 0.25 * np.maximum(days / 365, 1)
    text = "the dividends of {} come to over a quarter of its close a year; check their unit"
    for name in pd.unique(underlying[large]):
        own = forecasts[forecasts["underlying"] == name]
        findings.warn("dividend_size", name, text, own["ex_date"].iloc[own["amount"].argmax()])


def small_dividends(
    yearly: np.ndarray, spot: np.ndarray, underlying: np.ndarray, findings: Findings
) -> None:
    """`yearly` sums a year's forecasts or more, for each contract that lives to see one."""
    text = (
        "the dividends forecast for {} come to under 0.1% of its close; check that they are in the"
        " unit of the close, as in pence and not pounds"
    )
    findings.warn("small_dividends", pd.unique(underlying[yearly < 0.001 * spot]), text)


def borrow_level(rate: np.ndarray, underlying: np.ndarray, findings: Findings) -> None:
    text = "the borrow rate of {} is over 30%; check that rate_pct is not in basis points"
    findings.warn("borrow_level", pd.unique(underlying[np.abs(rate) > 0.3]), text)


def odd_multiplier(
    contracts: pd.DataFrame, usual: np.ndarray, derivative: np.ndarray, findings: Findings
) -> None:
    """`usual` has a row for each multiplier that a contract is held against."""
    size = contracts["multiplier"].to_numpy()
    placeholder = derivative & ((size <= 0.001) | np.isin(size, [999, 9999, 99999]))
    odd = apart(size, usual, 30).any(axis=0) | placeholder
    text = (
        "the multiplier of {} is far from that of its like, or looks like a placeholder; check it"
    )
    findings.warn("odd_multiplier", labels(contracts["instrument"])[odd], text)


def quanto(contracts: pd.DataFrame, reference: Reference, findings: Findings) -> None:
    currency = reference.describe(labels(contracts["underlying"]), "currency")
    foreign = (currency != "") & (currency != labels(contracts["currency"]))
    text = (
        "{}: not in the underlying's currency; its price is used as a number of points, unconverted"
    )
    findings.warn("quanto", labels(contracts["instrument"])[foreign], text)
