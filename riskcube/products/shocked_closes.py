"""How a shock moves the closes that are risk factors themselves (ruling 32)."""

import numpy as np

from riskcube.findings import Findings
from riskcube.market.shocks import ONCE, Shock, log_moves
from riskcube.market.view import Market
from riskcube.products import followers, listed_bonds


class CashCloses:
    """What does not depend on the shock is worked out once."""

    def __init__(self, names: np.ndarray, closes: np.ndarray, market: Market) -> None:
        kind, underlying = (market.reference.describe(names, c) for c in ("kind", "underlying"))
        self.names, self.closes = names, closes
        self._is_bond = bond = np.isin(kind, listed_bonds.KINDS)
        self._is_follower = follower = np.isin(kind, followers.KINDS) & (underlying != "")
        self._bonds = listed_bonds.ListedBonds(names[bond], closes[bond], market)
        self._followers = followers.Followers(names[follower], closes[follower], market)

    def returns(self, shock: Shock, findings: Findings, multiples: np.ndarray = ONCE) -> np.ndarray:
        """Log returns by multiple and close. One that the shock names moves by that, another may
        follow its underlying, and for a bond rates come on top."""
        returns = log_moves(multiples, shock.prices_pct, self.names)
        follows = np.flatnonzero(self._is_follower)[self._followers.follow(shock)]
        if len(follows):
            returns[:, follows] = self._followers.returns(shock, multiples, findings).T
        if shock.rates_bp:
            returns[:, self._is_bond] += self._bonds.returns(shock, multiples, findings)
        return returns

    def after(self, shock: Shock) -> np.ndarray:
        return np.asarray(self.closes * np.exp(self.returns(shock, Findings())[0]))

    def answer_to(self) -> dict[str, set[str]]:
        """For some keys of a shock, the names that move any of these."""
        followed = set(self._followers.underlyings)
        return {
            "prices_pct": {*self.names, *followed},
            "vols_pct": followed,
            "rates_bp": set(np.concatenate(self._bonds.answer_to)),
        }
