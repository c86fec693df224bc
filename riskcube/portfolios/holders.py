"""Which accounts a finding touches."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from riskcube.columns import labels, lookup
from riskcube.findings import Cause, Findings
from riskcube.inputs.folder import Reference
from riskcube.portfolios.accounts import Accounts
from riskcube.portfolios.trades import Trades
from riskcube.products.contracts import by_product, described


@dataclass(frozen=True)
class Holders:
    """Who holds what. The things are the rows of `instruments`, of `bonds` in a cash trade, and
    of `bonds` again in a repo."""

    accounts: np.ndarray
    holds: sparse.csc_array  # by thing and account

    @classmethod
    def of(cls, trades: Trades, bond_trades: pd.DataFrame, reference: Reference) -> "Holders":
        listed, bonds = len(reference.instruments), len(reference.bonds)
        things, owners = trades.listed, trades.account
        if len(bond_trades):
            bond_trades = bond_trades[bond_trades["bond"] >= 0]
            bond = (
                listed
                + bond_trades["bond"].to_numpy()
                + bonds * bond_trades["term_date"].notna().to_numpy()
            )
            things, owners = (
                np.append(things, bond),
                np.append(owners, labels(bond_trades["account"])),
            )
        account, names = pd.factorize(owners, sort=True)
        cells = (np.ones(len(things), bool), (things, account))
        return cls(names, sparse.csc_array(cells, shape=(listed + 2 * bonds, len(names))))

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

    def sections(self, reference: Reference) -> pd.DataFrame:
        """Each `account` and `section` in which something is held."""
        section = np.append(
            labels(reference.instruments["section"]), ["fixed_income"] * 2 * len(reference.bonds)
        )
        code, names = pd.factorize(section)
        which, account = (one_hot(code, len(names)).T @ self.holds).nonzero()
        return pd.DataFrame({"account": self.accounts[account], "section": names[which]})


def one_hot(columns: np.ndarray, width: int) -> sparse.csr_array:
    """A row for each of `columns`, true in that column; an empty one for -1."""
    rows = np.flatnonzero(columns >= 0)
    cells = (np.ones(len(rows), bool), (rows, columns[rows]))
    return sparse.csr_array(cells, shape=(len(columns), width))


class Reach:
    """What each of some causes bears on. Built once, it answers for any accounts."""

    def __init__(self, causes: Sequence[Cause], reference: Reference, home: str) -> None:
        self._reference, self._home = reference, home
        self._scope, self._name = np.array(causes, object).reshape(-1, 2).T
        dependencies = _dependencies(reference)
        self._things = sparse.csr_array((len(causes), len(dependencies["pair"][0])), dtype=bool)
        self._clearing = {}
        for scope, columns in dependencies.items():
            names = np.where(self._scope == scope, self._name, "")
            if scope == "pair":
                pairs = {row: names[row].partition("/") for row in np.flatnonzero(names != "")}
                self._clearing = {row: pair[2] for row, pair in pairs.items()}
                names[list(pairs)] = [pair[0] for pair in pairs.values()]
            if len(wanted := pd.unique(names[names != ""])):
                chosen = one_hot(lookup(wanted, names), len(wanted))
                for column in columns:
                    self._things += chosen @ one_hot(lookup(wanted, column), len(wanted)).T
        self._things = self._things.tocsc()

    def accounts(self, holders: Holders) -> sparse.csr_array:
        """By cause and account of `holders`."""
        width = len(holders.accounts)
        cause, account = (self._things @ holders.holds).nonzero()
        if self._clearing:
            wanted = np.full(len(self._scope), "", object)
            wanted[list(self._clearing)] = list(self._clearing.values())
            own = Accounts.named(holders.accounts, self._reference, self._home, Findings()).currency
            kept = (self._scope != "pair")[cause]
            kept[~kept] = wanted[cause[~kept]] == own[account[~kept]]
            cause, account = cause[kept], account[kept]
        named = np.flatnonzero(self._scope == "account")
        owner = lookup(holders.accounts, self._name[named])
        everyone = np.flatnonzero(self._scope == "all")
        cause = np.concatenate([cause, named[owner >= 0], np.repeat(everyone, width)])
        account = np.concatenate(
            [account, owner[owner >= 0], np.tile(np.arange(width), len(everyone))]
        )
        cells = (np.ones(len(cause), bool), (cause, account))
        return sparse.csr_array(cells, shape=(len(self._scope), width))


def _dependencies(reference: Reference) -> dict[str, list[np.ndarray]]:
    """For each scope, columns that name what each of the things of `Holders` depends on."""
    rows, bonds = reference.instruments, reference.bonds
    ids, own_currency, curve = (labels(bonds[c]) for c in ("instrument", "currency", "curve"))
    blank, no_bond = np.full(len(rows), "", object), np.full(len(bonds), "", object)
    of_products: dict[tuple[str, int], np.ndarray] = defaultdict(blank.copy)
    contracts = described(reference.ids.to_numpy(), reference)
    for product, places in by_product(contracts):
        for scope, columns in product.depends_on(contracts.iloc[places], reference).items():
            for number, names in enumerate(columns):
                of_products[scope, number][places] = names

    def column(
        listed: np.ndarray, cash: np.ndarray = no_bond, repo: np.ndarray | None = None
    ) -> np.ndarray:
        return np.concatenate([listed, cash, cash if repo is None else repo])

    found = {
        "instrument": [column(reference.ids.to_numpy(), ids)],
        "options": [],
        "curve": [
            column(labels(rows["benchmark"]), curve),
            column(blank, no_bond, own_currency + "-OIS"),
        ],
        "pair": [column(labels(rows["currency"]), own_currency)],
    }
    for (of_scope, _), names in of_products.items():
        found[of_scope].append(column(names))
    return found
