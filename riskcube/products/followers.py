"""How a shock moves a cash instrument that is written on another (ruling 32).

A warrant moves as an option, a certificate with a strike as a knock-out, and the rest by their
beta. Arrays are by instrument, and then by multiple of the shock.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from riskcube.columns import days_of, labels, lookup
from riskcube.findings import Findings
from riskcube.market.shocks import WORTHLESS, Shock, log_moves, moves
from riskcube.market.view import Market
from riskcube.pricing.black_scholes import european
from riskcube.pricing.carry import Carry, Dividends
from riskcube.pricing.implied import implied_vol

KINDS = ("warrant", "certificate", "etp", "fund", "convertible")
_BETA_DAYS = 250
_NEAR_PARITY = 0.1  # of the close
_KNOCK_OUT_PREMIUM = 0.05  # at most, of the value of the underlying that it stands for


@dataclass(frozen=True)
class Followers:
    names: np.ndarray
    closes: np.ndarray
    market: Market

    @cached_property
    def underlyings(self) -> np.ndarray:
        return labels(self._terms["underlying"])

    def follow(self, shock: Shock) -> np.ndarray:
        """Those whose underlying it moves, and which it does not name."""
        price, vol = (moves(by, self.underlyings) for by in (shock.prices_pct, shock.vols_pct))
        return ((price != 0) | (vol != 0)) & ~np.isin(self.names, list(shock.prices_pct))

    def returns(self, shock: Shock, multiples: np.ndarray, findings: Findings) -> np.ndarray:
        """Log returns, for those that `follow`."""
        growth, vol_growth = (
            np.exp(log_moves(multiples, by, self.underlyings)).T
            for by in (shock.prices_pct, shock.vols_pct)
        )
        kind, struck = labels(self._terms["kind"]), self._strike > 0
        warrant, turbo = struck & (kind == "warrant"), struck & (kind == "certificate")
        with np.errstate(divide="ignore", invalid="ignore"):
            by_terms = np.select(
                [warrant[:, None], turbo[:, None]],
                [self._as_options(growth, vol_growth), self._as_knock_outs(growth)],
                np.nan,
            )
        returns = np.log(np.maximum(by_terms, WORTHLESS))
        returns[growth == 1] = np.nan_to_num(returns[growth == 1])

        follows = self.follow(shock)
        if (by_beta := follows & np.isnan(returns).any(axis=1)).any():
            returns[by_beta] = self._betas[by_beta, None] * np.log(growth[by_beta])
        unknown = follows & np.isnan(returns).any(axis=1)
        text = (
            f"shock {shock.name!r} moves {{}} only by as much as its underlying; give it a strike,"
            " an expiry and an exchange_ratio, or name it in the shock"
        )
        findings.warn("shock_unmoved", self.names[unknown], text)
        text = (
            f"shock {shock.name!r} moves {{}} by its beta, since its terms do not explain its"
            " close; check its strike, right and exchange_ratio, or name it in the shock"
        )
        findings.warn("shock_unmoved", self.names[by_beta & ~unknown & (warrant | turbo)], text)
        return np.where(np.isnan(returns), np.log(growth), returns)[follows]

    def _as_options(self, growth: np.ndarray, vol_growth: np.ndarray) -> np.ndarray:
        """Each close's growth by Black's formula, at the volatility that it implies; NaN where the
        terms do not fit."""
        days = (days_of(self._terms["expiry"]) - self.market.date).astype(float)
        days, count = np.where(days > 0, days, 365.0), len(days)
        none = Dividends(np.zeros(count + 1, int), np.empty(0), np.empty(0), np.empty((0, 1)))
        strike, spot = np.where(self._strike > 0, self._strike, 1.0), self._spot[:, None]

        def value(level: np.ndarray, vol: np.ndarray) -> np.ndarray:
            spots = np.nan_to_num(level, nan=1.0) * np.ones(vol.shape)
            carry = Carry(days, spots, np.zeros(vol.shape), np.zeros(count), none)
            return european(carry, strike, self._sign, vol) * self._ratio[:, None]

        vol = implied_vol(lambda trial: value(spot, trial), self.closes)
        at_parity = np.abs(self._parity(spot)[:, 0] / self.closes - 1) < _NEAR_PARITY
        fits = np.isfinite(self._spot) & ((vol < 3) | at_parity)
        vol = np.where(vol < 3, vol, 0.2)[:, None]
        after = value(spot * growth, vol * vol_growth)
        return np.where(fits[:, None], after / value(spot, vol), np.nan)

    def _as_knock_outs(self, growth: np.ndarray) -> np.ndarray:
        """Each keeps its premium over parity until the strike is reached, and is then worthless."""
        spot = self._spot[:, None]
        today, after = self._parity(spot)[:, 0], self._parity(spot * growth)
        premium = self.closes - today
        fits = (today > 0) & (premium > -_NEAR_PARITY * self.closes)
        fits &= premium < _KNOCK_OUT_PREMIUM * self._ratio * self._spot
        value = np.where(after > 0, after + premium[:, None], 0.0)
        return np.where(fits[:, None], value / self.closes[:, None], np.nan)

    def _parity(self, spot: np.ndarray) -> np.ndarray:
        return np.asarray((self._ratio * self._sign)[:, None] * (spot - self._strike[:, None]))

    @cached_property
    def _terms(self) -> pd.DataFrame:
        reference = self.market.reference
        return reference.instruments.iloc[lookup(reference.ids, self.names)]

    @cached_property
    def _strike(self) -> np.ndarray:
        return self._terms["strike"].to_numpy()

    @cached_property
    def _ratio(self) -> np.ndarray:
        return self._terms["exchange_ratio"].fillna(1).to_numpy()

    @cached_property
    def _sign(self) -> np.ndarray:
        return np.where(self._terms["right"] == "put", -1.0, 1.0)

    @cached_property
    def _spot(self) -> np.ndarray:
        return self.market.latest_closes(self.underlyings, self.market.section, Findings())

    @cached_property
    def _betas(self) -> np.ndarray:
        """Of daily log returns. NaN with under ten days of both."""
        codes, distinct = pd.factorize(np.append(self.names, self.underlyings))
        closes = self.market.closes(distinct, self.market.days[-_BETA_DAYS - 1 :], Findings())
        returns = np.diff(np.log(np.where(closes > 0, closes, np.nan)), axis=0)[:, codes]
        follower, driver = np.split(returns, 2, axis=1)
        both = ~np.isnan(follower + driver)
        follower, driver = np.where(both, follower, 0.0), np.where(both, driver, 0.0)
        covariance, variance = (follower * driver).sum(axis=0), (driver**2).sum(axis=0)
        enough = (both.sum(axis=0) >= 10) & (variance > 0)
        return np.where(enough, covariance / np.where(enough, variance, 1), np.nan)
