"""A shock as returns of the risk factors, with everything that depends on them (ruling 32)."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from riskcube.columns import days_of, labels, lookup
from riskcube.findings import Findings
from riskcube.market.currencies import major
from riskcube.market.curves import Curve
from riskcube.market.view import Market
from riskcube.pricing.black_scholes import european
from riskcube.pricing.carry import Carry, Dividends
from riskcube.pricing.implied import implied_vol
from riskcube.scenarios.price_returns import discounted_flows
from riskcube.scenarios.shocks import Shock, moves

_BONDS = ("bond", "convertible")
_WRITTEN_ON_ANOTHER = ("warrant", "certificate", "etp", "fund", "convertible")
_BETA_DAYS = 250
ONCE = np.ones(1)


def shock_returns(
    shock: Shock,
    kind: str,
    factors: pd.DataFrame,
    market: Market,
    findings: Findings,
    multiples: np.ndarray = ONCE,
) -> np.ndarray:
    """By multiple of the shock, and factor of one kind. Relative moves compound.

    An FX move is a currency's rise against the model's, which "*" leaves where it is.
    """
    names, details = labels(factors["name"]), labels(factors["detail"])
    if kind == "rate":
        return np.outer(multiples, moves(shock.rates_bp, names, labels(factors["currency"])) / 1e4)
    if kind == "vol":
        return _log_moves(multiples, shock.vols_pct, names)
    if kind == "fx":
        table = {major(market.model.clearing_currency): 0.0}
        table |= {major(currency): move for currency, move in shock.fx_pct.items()}
        base, quote = (_log_moves(multiples, table, map(major, own)) for own in (names, details))
        return base - quote
    if kind == "price":
        return price_returns(shock, names, factors["value"].to_numpy(), market, findings, multiples)
    move = _log_moves(multiples, shock.prices_pct, labels(factors["contract"]), names)
    if kind == "nearby":
        return np.expm1(move) * factors["value"].to_numpy()
    absolute = np.isin(names, market.model.commodity.absolute_returns)
    return np.where(absolute, np.expm1(move) * factors["value"].abs().to_numpy(), move)


def _log_moves(
    multiples: np.ndarray, table: Mapping[str, float], *names: Iterable[str]
) -> np.ndarray:
    return np.outer(multiples, np.log1p(moves(table, *names) / 100))


def price_returns(
    shock: Shock,
    names: np.ndarray,
    closes: np.ndarray,
    market: Market,
    findings: Findings,
    multiples: np.ndarray = ONCE,
) -> np.ndarray:
    """A price that the shock names moves by that, and rates come on top for a bond."""
    kind, underlying = (market.reference.describe(names, c) for c in ("kind", "underlying"))
    returns = _log_moves(multiples, shock.prices_pct, names)
    follows = np.isin(kind, _WRITTEN_ON_ANOTHER) & (underlying != "")
    follows &= ~np.isin(names, list(shock.prices_pct))
    follows &= (moves(shock.prices_pct, underlying) != 0) | (moves(shock.vols_pct, underlying) != 0)
    if follows.any():
        returns[:, follows] = _by_underlying(
            shock, multiples, names[follows], closes[follows], market, findings
        ).T
    if (bonds := np.isin(kind, _BONDS)).any() and shock.rates_bp:
        returns[:, bonds] += _by_rates(shock, multiples, names[bonds], market, findings).T
    return returns


def names_moved(factors: pd.DataFrame, market: Market) -> dict[str, set[str]]:
    """For each key of a shock, the names that move some of these factors."""

    def of(column: str, *kinds: str) -> np.ndarray:
        return labels(factors[column][factors["kind"].isin(kinds)])

    describe, prices = market.reference.describe, of("name", "price")
    kind = describe(prices, "kind")
    followed = set(describe(prices[np.isin(kind, _WRITTEN_ON_ANOTHER)], "underlying"))
    bonds = prices[np.isin(kind, _BONDS)]
    currencies = {*of("name", "fx"), *of("detail", "fx")}
    return {
        "prices_pct": {*prices, *followed, *of("name", "nearby", "future")}
        | set(of("contract", "nearby", "future")),
        "vols_pct": {*of("name", "vol"), *followed},
        "rates_bp": {*of("name", "rate"), *of("currency", "rate"), *describe(bonds, "benchmark")}
        | set(describe(bonds, "currency")),
        "fx_pct": currencies | set(map(major, currencies)),
    }


def _by_rates(
    shock: Shock, multiples: np.ndarray, names: np.ndarray, market: Market, findings: Findings
) -> np.ndarray:
    """The log change in the value of each bond's flows, on its sector's curve or its currency's."""
    reference, days = market.reference, market.recent_days(market.section)
    benchmark, currency = (reference.describe(names, c) for c in ("benchmark", "currency"))
    shift = moves(shock.rates_bp, benchmark, currency) / 1e4
    row = lookup(labels(reference.bonds["instrument"]), names)
    text = f"shock {shock.name!r} cannot move {{}} by rates; describe it in the bonds table"
    findings.warn("shock_unmoved", names[(row < 0) & (shift != 0)], text)

    returns = np.zeros((len(names), len(multiples)))
    curves = np.where(np.isin(benchmark, market.rates.names), benchmark, currency)
    moved = (row >= 0) & (shift != 0)
    for name, size in sorted(set(zip(curves[moved], shift[moved], strict=True))):
        own = moved & (curves == name) & (shift == size)
        today = market.curve(name, days, np.array([len(days) - 1]), Findings())
        # The level hardly matters to a relative change, so with no curve it is taken as 0.
        curve = Curve(today.tenors, np.nan_to_num(today.rates) + size * np.append(0, multiples))
        values = discounted_flows(row[own], market, curve)
        returns[own] = np.log(values[:, 1:] / values[:, :1])
    return returns


def _by_underlying(
    shock: Shock,
    multiples: np.ndarray,
    names: np.ndarray,
    closes: np.ndarray,
    market: Market,
    findings: Findings,
) -> np.ndarray:
    """A warrant moves as the option that it is. The rest move as they have with the underlying."""
    rows = market.reference.instruments.iloc[lookup(market.reference.ids, names)]
    underlying = labels(rows["underlying"])
    growth, vol_growth = (
        np.exp(_log_moves(multiples, t, underlying)).T for t in (shock.prices_pct, shock.vols_pct)
    )
    spot = market.latest_closes(underlying, market.section, Findings())
    returns = _as_options(rows, closes, spot, growth, vol_growth, market.date)
    returns[growth == 1] = np.nan_to_num(returns[growth == 1])
    if (rest := np.isnan(returns).any(axis=1)).any():
        returns[rest] = _betas(names[rest], underlying[rest], market)[:, None] * np.log(
            growth[rest]
        )
    text = (
        f"shock {shock.name!r} moves {{}} only by as much as its underlying; give it a strike, an"
        " expiry and an exchange_ratio, or name it in the shock"
    )
    findings.warn("shock_unmoved", names[np.isnan(returns).any(axis=1)], text)
    return np.where(np.isnan(returns), np.log(growth), returns)


def _as_options(
    rows: pd.DataFrame,
    closes: np.ndarray,
    spot: np.ndarray,
    growth: np.ndarray,
    vol_growth: np.ndarray,
    date: np.datetime64,
) -> np.ndarray:
    """By Black's formula at the volatility that the close implies; by row and column of `growth`.

    NaN where the terms do not fit.
    """
    strike, ratio = rows["strike"].to_numpy(), rows["exchange_ratio"].fillna(1).to_numpy()
    sign = np.where(rows["right"] == "put", -1.0, 1.0)
    days = (days_of(rows["expiry"]) - date).astype(float)
    days, struck = (
        np.where(days > 0, days, 365.0),
        (rows["kind"] == "warrant").to_numpy() & (strike > 0),
    )
    none = Dividends(np.zeros(len(rows) + 1, int), np.empty(0), np.empty(0), np.empty((0, 1)))

    def value(level: np.ndarray, vol: np.ndarray) -> np.ndarray:
        spots = np.nan_to_num(level, nan=1.0) * np.ones(vol.shape)
        carry = Carry(days, spots, np.zeros(vol.shape), np.zeros(len(rows)), none)
        return european(carry, np.where(struck, strike, 1.0), sign, vol) * ratio[:, None]

    vol = implied_vol(lambda trial: value(spot[:, None], trial), closes)
    at_parity = np.abs(ratio * sign * (spot - strike) / closes - 1) < 0.1
    fits = struck & np.isfinite(spot) & ((vol < 3) | at_parity)
    vol = np.where(vol < 3, vol, 0.2)[:, None]
    before, after = value(spot[:, None], vol), value(spot[:, None] * growth, vol * vol_growth)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(fits[:, None], np.log(np.maximum(after / before, 1e-9)), np.nan)


def _betas(names: np.ndarray, underlying: np.ndarray, market: Market) -> np.ndarray:
    """Of daily log returns. NaN with under ten days of both."""
    days, (codes, distinct) = (
        market.days[-_BETA_DAYS - 1 :],
        pd.factorize(np.append(names, underlying)),
    )
    closes = market.closes(distinct, days, Findings())[:, codes]
    own, driver = np.split(np.diff(np.log(np.where(closes > 0, closes, np.nan)), axis=0), 2, axis=1)
    both = ~np.isnan(own + driver)
    own, driver = np.where(both, own, 0.0), np.where(both, driver, 0.0)
    variance = (driver**2).sum(axis=0)
    enough = (both.sum(axis=0) >= 10) & (variance > 0)
    return np.where(enough, (own * driver).sum(axis=0) / np.where(enough, variance, 1), np.nan)
