"""How a shock moves a cash instrument that is written on another (ruling 32).

A warrant moves as an option, a certificate with a strike as a knock-out, and the rest by their
beta. Arrays are by instrument, and then by multiple of the shock.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from riskcube.columns import days_of, labels, lookup, pick
from riskcube.findings import Findings
from riskcube.inputs.folder import Reference
from riskcube.market.shocks import ONCE, WORTHLESS, Shock, log_moves
from riskcube.market.view import Market
from riskcube.pricing.black_scholes import european
from riskcube.pricing.carry import Carry
from riskcube.pricing.implied import implied_vol

KINDS = ("warrant", "certificate", "etp", "fund", "convertible")
_BETA_DAYS = 250
_NEAR_PARITY = 0.1  # of the close
_KNOCK_OUT_PREMIUM = 0.05  # at most, of the value of the underlying that it stands for
_LEAST_LEVERAGE = 0.1  # that a knock-out's history must show, as a share of what its terms give

# How an instrument was moved, where that is in doubt, and what to do.
_NO_BETA = "only by as much as its underlying; give it a strike, an expiry and an exchange_ratio"
_UNEXPLAINED = (
    "by its beta, since its terms do not explain its closes; check its strike, right and"
    " exchange_ratio"
)
_GUESSED = (
    "on guessed terms: a call, for one unit, a year out; give its right, its exchange_ratio and a"
    " warrant's expiry"
)
_FOREIGN = (
    "as if it were in its underlying's currency, which it is not; check that its exchange_ratio"
    " converts, and that it has no risk of that currency"
)


def followed(names: np.ndarray, reference: Reference) -> np.ndarray:
    """Each one's underlying; or with none, a listed benchmark to which it states its beta."""
    underlying, benchmark = (reference.describe(names, c) for c in ("underlying", "benchmark"))
    beta = pick(reference.instruments["benchmark_beta"].to_numpy(), lookup(reference.ids, names))
    geared = (underlying == "") & ~np.isnan(beta) & (lookup(reference.ids, benchmark) >= 0)
    return np.where(geared, benchmark, underlying)


@dataclass(frozen=True)
class Followers:
    names: np.ndarray
    closes: np.ndarray
    market: Market

    @cached_property
    def underlyings(self) -> np.ndarray:
        return followed(self.names, self.market.reference)

    def returns(
        self, shock: Shock, multiples: np.ndarray, growth: np.ndarray, findings: Findings
    ) -> np.ndarray:
        """Log returns, given the underlyings' `growth`. NaN for one that the shock names, or whose
        underlying it leaves alone."""
        vol_growth = np.exp(log_moves(multiples, shock.vols_pct, self.underlyings)).T
        unnamed = ~np.isin(self.names, shock.named_prices)
        follows = unnamed & ((growth != 1) | (vol_growth != 1)).any(axis=1)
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
        by_beta = np.isnan(returns).any(axis=1)
        geared = 1 + self._betas[by_beta, None] * (growth[by_beta] - 1)
        returns[by_beta] = np.log(np.maximum(geared, WORTHLESS))
        unknown = np.isnan(returns).any(axis=1)

        empty = self._terms[["right", "exchange_ratio", "expiry"]].isna().to_numpy()
        guessed = empty[:, :2].any(axis=1) | (warrant & empty[:, 2])
        on_terms = follows & (warrant | turbo) & ~unknown
        foreign, fx_apart = self._against_underlyings_currency(shock)
        doubts = {
            _NO_BETA: follows & unknown,
            _UNEXPLAINED: on_terms & by_beta,
            _GUESSED: on_terms & ~by_beta & guessed,
            _FOREIGN: foreign & ((on_terms & ~by_beta) | (unnamed & fx_apart)),
        }
        for doubt, which in doubts.items():
            text = f"shock {shock.name!r} moves {{}} {doubt}, or name it in the shock"
            findings.warn("shock_unmoved", self.names[which], text)
        returns = np.where(np.isnan(returns), np.log(growth), returns)
        return np.where(follows[:, None], returns, np.nan)

    def _against_underlyings_currency(self, shock: Shock) -> tuple[np.ndarray, np.ndarray]:
        """Which are in another currency than their underlying; and where the shock parts them."""
        theirs = self.market.reference.describe(self.underlyings, "currency")
        ours, home = labels(self._terms["currency"]), self.market.model.clearing_currency
        apart = shock.fx_moves(ONCE, theirs, ours, home)[0] != 0
        return (theirs != "") & (theirs != ours), apart

    def _as_options(self, growth: np.ndarray, vol_growth: np.ndarray) -> np.ndarray:
        """Each close's growth by Black's formula, at the volatility that it implies; NaN where the
        terms do not fit."""
        spot, (vol, fits) = self.spot[:, None], self._implied
        after = self._black(spot * growth, vol * vol_growth)
        return np.where(fits[:, None], after / self._black(spot, vol), np.nan)

    @cached_property
    def _implied(self) -> tuple[np.ndarray, np.ndarray]:
        spot = self.spot[:, None]
        vol = implied_vol(lambda trial: self._black(spot, trial), self.closes)
        at_parity = np.abs(self._parity(spot)[:, 0] / self.closes - 1) < _NEAR_PARITY
        return np.where(vol < 3, vol, 0.2)[:, None], np.isfinite(self.spot) & (
            (vol < 3) | at_parity
        )

    def _black(self, level: np.ndarray, vol: np.ndarray) -> np.ndarray:
        days = (days_of(self._terms["expiry"]) - self.market.date).astype(float)
        spots = np.nan_to_num(level, nan=1.0) * np.ones(vol.shape)
        carry = Carry.of_futures(np.where(days > 0, days, 365.0), spots, np.zeros(vol.shape))
        strike = np.where(self._strike > 0, self._strike, 1.0)
        return np.asarray(european(carry, strike, self._sign, vol) * self._ratio[:, None])

    def _as_knock_outs(self, growth: np.ndarray) -> np.ndarray:
        """Each keeps its premium over parity until the strike is reached, and is then worthless."""
        spot = self.spot[:, None]
        today, after = self._parity(spot)[:, 0], self._parity(spot * growth)
        premium = self.closes - today
        fits = (today > 0) & (premium > -_NEAR_PARITY * self.closes)
        fits &= premium < _KNOCK_OUT_PREMIUM * self._ratio * self.spot
        # A discount certificate's close can be near parity by chance, but it does not move so.
        leverage = self._sign * self._ratio * self.spot / self.closes
        fits &= self._terms["right"].notna().to_numpy() & ~(
            self._betas / leverage < _LEAST_LEVERAGE
        )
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
    def spot(self) -> np.ndarray:
        return self.market.latest_closes(self.underlyings)

    @cached_property
    def _betas(self) -> np.ndarray:
        """As stated, or else of daily simple returns. NaN with under ten days of both."""
        codes, distinct = pd.factorize(np.append(self.names, self.underlyings))
        closes = self.market.closes(distinct, self.market.days[-_BETA_DAYS - 1 :])
        closes = np.where(closes > 0, closes, np.nan)
        returns = (closes[1:] / closes[:-1] - 1)[:, codes]
        follower, driver = np.split(returns, 2, axis=1)
        both = ~np.isnan(follower + driver)
        follower, driver = np.where(both, follower, 0.0), np.where(both, driver, 0.0)
        covariance, variance = (follower * driver).sum(axis=0), (driver**2).sum(axis=0)
        enough = (both.sum(axis=0) >= 10) & (variance > 0)
        seen = np.where(enough, covariance / np.where(enough, variance, 1), np.nan)
        stated = self._terms["benchmark_beta"].to_numpy()
        applies = (labels(self._terms["benchmark"]) == self.underlyings) & ~np.isnan(stated)
        return np.where(applies, stated, seen)
