"""How a shock moves the closes that are risk factors themselves (ruling 32)."""

from functools import cached_property

import numpy as np

from riskcube.columns import labels, lookup
from riskcube.findings import UNHEARD, Findings
from riskcube.inputs.tables import FUTURE_KINDS
from riskcube.market.shocks import ONCE, Shock
from riskcube.market.view import Market
from riskcube.products import followers, listed_bonds

_LONGEST_CHAIN = 8  # of instruments that are each written on the next; it may be a circle


class CashCloses:
    """What does not depend on the shock is worked out once."""

    def __init__(
        self, names: np.ndarray, closes: np.ndarray, market: Market, depth: int = 0
    ) -> None:
        reference = market.reference
        kind, underlying = reference.describe(names, "kind"), followers.followed(names, reference)
        bond = np.isin(kind, listed_bonds.KINDS)
        bond |= (kind == "") & (lookup(labels(reference.bonds["instrument"]), names) >= 0)
        follower = np.isin(kind, followers.KINDS) & (underlying != "") & (depth < _LONGEST_CHAIN)
        self._names, self._closes, self._depth = names, closes, depth
        self._otherwise = np.where(np.isin(kind, FUTURE_KINDS), underlying, names)
        self._is_bond, self._is_follower = bond, follower
        self._bonds = listed_bonds.ListedBonds(names[bond], closes[bond], market)
        self._followers = followers.Followers(names[follower], closes[follower], market)

    def returns(
        self, shock: Shock, findings: Findings = UNHEARD, multiples: np.ndarray = ONCE
    ) -> np.ndarray:
        """Log returns by multiple and close. One that the shock names moves by that, another may
        follow its underlying, and for a bond rates and spreads come on top."""
        returns = shock.price_returns(multiples, self._closes, self._names, self._otherwise)
        if self._is_follower.any():
            growth = np.exp(self._underlyings.returns(shock, findings, multiples)).T
            followed = self._followers.returns(shock, multiples, growth, findings).T
            unless = returns[:, self._is_follower]
            returns[:, self._is_follower] = np.where(np.isnan(followed), unless, followed)
        if shock.rates_bp or shock.spreads_bp:
            returns[:, self._is_bond] += self._bonds.returns(shock, multiples, findings)
        return returns

    def after(self, shock: Shock) -> np.ndarray:
        return np.asarray(self._closes * np.exp(self.returns(shock)[0]))

    def answer_to(self) -> dict[str, set[str]]:
        """For some keys of a shock, the names that move any of these."""
        names = {
            "prices_pct": {*self._names, *self._otherwise},
            "vols_pct": set(self._followers.underlyings),
            "rates_bp": set(np.concatenate(self._bonds.answer_to)),
            "spreads_bp": {
                *self._bonds.names,
                *self._bonds.market.reference.issuers(self._bonds.names),
            },
        }
        if self._is_follower.any():
            return {key: names[key] | more for key, more in self._underlyings.answer_to().items()}
        return names

    @cached_property
    def _underlyings(self) -> "CashCloses":
        written = self._followers
        return CashCloses(written.underlyings, written.spot, written.market, self._depth + 1)
