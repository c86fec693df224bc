"""One section's netted positions of some accounts, and the portfolios that they form."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from riskcube.columns import labels, take
from riskcube.portfolios.accounts import BOOKS, Accounts
from riskcube.portfolios.later_books import LaterBook, later_books
from riskcube.portfolios.netting import Positions
from riskcube.portfolios.open_interest import distinct_rows
from riskcube.products.catalogue import Catalogue
from riskcube.sections.registry import SECTIONS


class Portfolios(NamedTuple):
    """What Initial Margin is computed on (sections 6 and 7), in order."""

    account: np.ndarray  # a place in the book's accounts
    fail: np.ndarray
    name: np.ndarray


class Exposures(NamedTuple):
    """The entries of the sparse portfolio-by-contract matrix."""

    portfolio: np.ndarray
    group: np.ndarray
    contract: np.ndarray
    exposure: np.ndarray  # short less long, times the multiplier
    pair: np.ndarray  # a place in the catalogue's `rates`
    daily: np.ndarray  # settled daily, so that only the change in price is converted


@dataclass(frozen=True)
class Book:
    """`exposures` has an entry for each of `positions`."""

    accounts: Accounts
    positions: Positions
    portfolios: Portfolios
    exposures: Exposures
    later: Sequence[LaterBook] = ()

    @classmethod
    def of(
        cls,
        accounts: Accounts,
        positions: Positions,
        catalogue: Catalogue,
        nets: np.ndarray | None = None,
    ) -> "Book":
        """`nets` are the positions by book, if any later one differs from today's."""
        contract = positions.contract
        portfolio, portfolios = _form_portfolios(accounts, positions, catalogue)
        clearing, currencies = pd.factorize(accounts.currency)
        pair, pairs = distinct_rows(
            (catalogue.currency.codes[contract], labels(catalogue.currency.categories)),
            (clearing[positions.account], currencies),
        )
        known: list[tuple[str, ...]] = list(catalogue.rates)
        exposures = Exposures(
            portfolio=portfolio.astype(np.int32),
            group=catalogue.group[contract],
            contract=contract.astype(np.int32),
            exposure=positions.net * catalogue.multiplier[contract],
            pair=np.array([known.index(met) for met in pairs], np.int32)[pair],
            daily=catalogue.trait("daily", contract),
        )
        later = () if nets is None else later_books(nets, exposures.portfolio)
        return cls(accounts, positions, portfolios, exposures, later)

    def as_it_will_be(self, later: LaterBook, catalogue: Catalogue) -> "Book":
        """It is that later book only in `later.portfolios`."""
        net = self.positions.net.copy()
        net[later.positions] = later.net
        exposures = self.exposures._replace(
            exposure=net * catalogue.multiplier[self.positions.contract]
        )
        return Book(self.accounts, self.positions._replace(net=net), self.portfolios, exposures)

    def portfolio_labels(self) -> dict[str, np.ndarray]:
        owners = take(self.accounts, self.portfolios.account)
        return {
            "account": owners.name,
            "book": np.array(BOOKS, object)[self.portfolios.fail * 1],
            "portfolio": self.portfolios.name,
            "currency": owners.currency,
        }

    def portfolio_ids(self) -> np.ndarray:
        """As the cubes label them."""
        names = self.portfolio_labels()
        return np.asarray(names["account"] + " " + names["book"] + " " + names["portfolio"])


def _form_portfolios(
    accounts: Accounts, positions: Positions, catalogue: Catalogue
) -> tuple[np.ndarray, Portfolios]:
    """Each position's portfolio, and the portfolios, by the section's rule."""
    rule = SECTIONS[catalogue.section].portfolios
    names, parts = rule(catalogue.ids, catalogue.label, catalogue.trait("derivative"))
    part = parts[accounts.separate[positions.account] * 1, positions.contract]
    shape = (len(accounts.name), len(BOOKS), len(names))
    portfolio, keys = pd.factorize(
        np.ravel_multi_index((positions.account, positions.fail * 1, part), shape), sort=True
    )
    account, fail, part = np.unravel_index(keys, shape)
    return portfolio, Portfolios(account, fail == 1, names[part])
