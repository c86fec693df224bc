"""Which accounts a finding touches."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from riskcube.columns import lookup, one_hot
from riskcube.findings import Cause
from riskcube.portfolios.accounts import Accounts
from riskcube.portfolios.trades import Trades
from riskcube.products.listing import Listing
from riskcube.sections.registry import SECTIONS


@dataclass(frozen=True)
class Holders:
    """Who holds what."""

    accounts: np.ndarray
    holds: sparse.csc_array  # by row of the listing, and account

    @classmethod
    def of(cls, trades: Trades, listing: Listing) -> "Holders":
        account, names = pd.factorize(trades.account, sort=True)
        cells = (np.ones(len(trades), bool), (trades.listed, account))
        return cls(names, sparse.csc_array(cells, shape=(len(listing.table), len(names))))

    @classmethod
    def joined(cls, parts: Sequence["Holders"]) -> "Holders":
        """An account may be in several parts."""
        if len(parts) == 1:
            return parts[0]
        account, names = pd.factorize(np.concatenate([part.accounts for part in parts]), sort=True)
        holds = sparse.hstack([part.holds for part in parts], format="csc")
        if (np.diff(account) != 1).any():
            holds = sparse.csc_array(holds @ one_hot(account, len(names)))
        return cls(names, holds)

    def including(self, accounts: Iterable[str]) -> "Holders":
        """With any of these that hold nothing."""
        if not (others := sorted(set(accounts).difference(self.accounts))):
            return self
        nothing = sparse.csc_array((self.holds.shape[0], len(others)), dtype=bool)
        return Holders.joined([self, Holders(np.array(others, object), nothing)])

    def sections(self, listing: Listing) -> pd.DataFrame:
        """Each `account` and `section` in which something is held."""
        section, account = (one_hot(listing.section, len(SECTIONS)).T @ self.holds).nonzero()
        names = np.array(list(SECTIONS), object)
        return pd.DataFrame({"account": self.accounts[account], "section": names[section]})


class Reach:
    """What each of some causes bears on. Built once, it answers for any accounts."""

    def __init__(self, causes: Sequence[Cause], listing: Listing, home: str) -> None:
        self._reference, self._home = listing.reference, home
        self._scope, self._name = np.array(causes, object).reshape(-1, 2).T
        self._listed = listing.depending_on(causes).tocsc()
        clearing = [name.partition("/")[2] if scope == "pair" else "" for scope, name in causes]
        self._clearing = np.array(clearing, object)

    def accounts(self, holders: Holders) -> sparse.csr_array:
        """By cause and account of `holders`."""
        width = len(holders.accounts)
        cause, account = (self._listed @ holders.holds).nonzero()
        if (of_pair := (self._scope == "pair")[cause]).any():
            currency, kept = (
                Accounts.named(holders.accounts, self._reference, self._home).currency,
                ~of_pair,
            )
            kept[of_pair] = self._clearing[cause[of_pair]] == currency[account[of_pair]]
            cause, account = cause[kept], account[kept]
        named, everyone = (np.flatnonzero(self._scope == scope) for scope in ("account", "all"))
        owner = lookup(holders.accounts, self._name[named])
        cause = np.concatenate([cause, named[owner >= 0], np.repeat(everyone, width)])
        account = np.concatenate(
            [account, owner[owner >= 0], np.tile(np.arange(width), len(everyone))]
        )
        cells = (np.ones(len(cause), bool), (cause, account))
        return sparse.csr_array(cells, shape=(len(self._scope), width))
