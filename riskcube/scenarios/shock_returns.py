"""A shock as returns of the risk factors, with everything that depends on them (ruling 32)."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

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


@dataclass(frozen=True)
class ShockReturns:
    """For factors of one `kind`. What does not depend on the shock is worked out once."""

    kind: str
    factors: pd.DataFrame
    market: Market

    def of(self, shock: Shock, findings: Findings, multiples: np.ndarray = ONCE) -> np.ndarray:
        """By multiple of the shock, and factor. Relative moves compound.

        An FX move is a currency's rise against the model's, which "*" leaves where it is.
        """
        factors, names, model = self.factors, self._names, self.market.model
        if self.kind == "price":
            return self._prices(shock, multiples, findings)
        if self.kind == "rate":
            shift = moves(shock.rates_bp, names, labels(factors["currency"])) / 1e4
            return np.outer(multiples, shift)
        if self.kind == "vol":
            return _log_moves(multiples, shock.vols_pct, names)
        if self.kind == "fx":
            table = {major(model.clearing_currency): 0.0}
            table |= {major(currency): move for currency, move in shock.fx_pct.items()}
            sides = names, labels(factors["detail"])
            base, quote = (_log_moves(multiples, table, map(major, side)) for side in sides)
            return base - quote
        move = _log_moves(multiples, shock.prices_pct, labels(factors["contract"]), names)
        if self.kind == "nearby":
            return np.expm1(move) * factors["value"].to_numpy()
        absolute = np.isin(names, model.commodity.absolute_returns)
        return np.where(absolute, np.expm1(move) * factors["value"].abs().to_numpy(), move)

    def _prices(self, shock: Shock, multiples: np.ndarray, findings: Findings) -> np.ndarray:
        """A price that the shock names moves by that, and rates come on top for a bond."""
        names, (rows, underlying) = self._names, self._followers
        returns = _log_moves(multiples, shock.prices_pct, names)
        follows = (moves(shock.prices_pct, underlying) != 0) | (
            moves(shock.vols_pct, underlying) != 0
        )
        follows &= ~np.isin(names[rows], list(shock.prices_pct))
        if follows.any():
            returns[:, rows[follows]] = self._by_underlying(shock, multiples, follows, findings).T
        if len(bonds := self._bonds) and shock.rates_bp:
            returns[:, bonds] += _by_rates(shock, multiples, names[bonds], self.market, findings).T
        return returns

    def _by_underlying(
        self, shock: Shock, multiples: np.ndarray, follows: np.ndarray, findings: Findings
    ) -> np.ndarray:
        """A warrant moves as the option that it is. The rest move by their beta."""
        rows, underlying = (column[follows] for column in self._followers)
        names, closes = self._names[rows], self.factors["value"].to_numpy()[rows]
        reference, date = self.market.reference, self.market.date
        terms = reference.instruments.iloc[lookup(reference.ids, names)]
        growth, vol_growth = (
            np.exp(_log_moves(multiples, table, underlying)).T
            for table in (shock.prices_pct, shock.vols_pct)
        )
        returns = _as_options(terms, closes, self._spots[follows], growth, vol_growth, date)
        returns[growth == 1] = np.nan_to_num(returns[growth == 1])
        if (rest := np.isnan(returns).any(axis=1)).any():
            returns[rest] = self._betas[follows][rest, None] * np.log(growth[rest])
        text = (
            f"shock {shock.name!r} moves {{}} only by as much as its underlying; give it a strike,"
            " an expiry and an exchange_ratio, or name it in the shock"
        )
        findings.warn("shock_unmoved", names[np.isnan(returns).any(axis=1)], text)
        return np.where(np.isnan(returns), np.log(growth), returns)

    @cached_property
    def _names(self) -> np.ndarray:
        return labels(self.factors["name"])

    @cached_property
    def _bonds(self) -> np.ndarray:
        return np.flatnonzero(np.isin(self.market.reference.describe(self._names, "kind"), _BONDS))

    @cached_property
    def _followers(self) -> tuple[np.ndarray, np.ndarray]:
        """The factors that are written on another instrument, and that instrument."""
        describe = self.market.reference.describe
        kind, underlying = (describe(self._names, column) for column in ("kind", "underlying"))
        rows = np.flatnonzero(np.isin(kind, _WRITTEN_ON_ANOTHER) & (underlying != ""))
        return rows, underlying[rows]

    @cached_property
    def _spots(self) -> np.ndarray:
        return self.market.latest_closes(self._followers[1], self.market.section, Findings())

    @cached_property
    def _betas(self) -> np.ndarray:
        rows, underlying = self._followers
        return _betas(self._names[rows], underlying, self.market)


def _log_moves(
    multiples: np.ndarray, table: Mapping[str, float], *names: Iterable[str]
) -> np.ndarray:
    return np.outer(multiples, np.log1p(moves(table, *names) / 100))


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
