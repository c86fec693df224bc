"""What accounts lose in the stress scenarios, and how much of it their margin does not cover.

Losses are positive. Arrays have a column for each scenario.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from riskcube.analysis.stress.scenarios import StressScenarios
from riskcube.columns import labels, lookup, starts, take
from riskcube.margin.pnl import holding_losses
from riskcube.market.shocks import moves
from riskcube.portfolios.accounts import BOOKS
from riskcube.portfolios.book import Book, Holdings
from riskcube.products.catalogue import Catalogue
from riskcube.products.contracts import by_product


class Cover(NamedTuple):
    """Some accounts, in order, and the margin that stands against their losses."""

    account: np.ndarray
    initial_margin: np.ndarray  # over every section and book, in the model's clearing currency
    rate: np.ndarray  # today's, from the account's currency to that one

    @classmethod
    def of(
        cls, margins: pd.DataFrame, portfolios: pd.DataFrame, to_home: Mapping[str, float]
    ) -> "Cover":
        """From their rows of a run's tables."""
        rows = margins.drop_duplicates("account")
        account, rate = labels(rows["account"]), rows["currency"].map(to_home).to_numpy(float)
        owner = lookup(account, portfolios["account"])
        return cls(
            account, rate * np.bincount(owner, portfolios["initial_margin"], len(rate)), rate
        )

    def uncovered(self, loss: np.ndarray) -> np.ndarray:
        """Floored account by account: one's surplus never covers another's loss."""
        return np.maximum(loss - self.initial_margin[:, None], 0.0)


def account_losses(
    book: Book, catalogue: Catalogue, pnl: np.ndarray, scenarios: StressScenarios
) -> np.ndarray:
    """One section's, in each account's currency, from `pnl` by portfolio and column of the cubes.

    A fail book's gain counts as 0.
    """
    loss, held = 0.0 - pnl[:, scenarios.columns[catalogue.section]], book.holdings
    charged = take(held, catalogue.charged[held.contract])
    np.add.at(loss, charged.portfolio, override_losses(charged, catalogue, scenarios))
    if not np.isfinite(loss).all():
        raise FloatingPointError("a stress loss is not finite")
    books = starts(book.portfolios.account, book.portfolios.fail)[:-1]
    loss, fail = np.add.reduceat(loss, books), book.portfolios.fail[books]
    loss[fail] = np.maximum(loss[fail], 0.0)
    return np.add.reduceat(loss, starts(book.portfolios.account[books])[:-1])


def override_losses(held: Holdings, catalogue: Catalogue, scenarios: StressScenarios) -> np.ndarray:
    """By holding, for contracts that are charged and not revalued.

    Each loses its charge, which so covers nothing else; or a shock's move, if that is known and
    costs more.
    """
    assert catalogue.pricing is not None
    change = np.zeros((len(held.contract), len(scenarios)))
    if not len(change):
        return change
    rows = catalogue.contracts.iloc[held.contract]
    names = labels(rows["instrument"]), labels(rows["underlying"])
    for shock in {shock.name: shock for shock in scenarios.shocks if shock}.values():
        own, move = scenarios.names == shock.name, moves(shock.prices_pct, *names) / 100
        change[:, own] = (1 + move[:, None]) ** scenarios.multiples[own] - 1
    worth = np.abs(catalogue.pricing.fixed[held.contract])
    for product, places in by_product(rows):
        worth[places] *= product.is_linear(rows.iloc[places])
    charge = np.abs(held.exposure) * catalogue.charge[held.contract]
    rate = np.array(list(catalogue.rates.values()))[held.pair]
    return np.maximum((held.exposure * worth)[:, None] * change, charge[:, None]) * rate[:, None]


def position_losses(
    book: Book,
    rows: np.ndarray,
    catalogue: Catalogue,
    prices: np.ndarray,
    fx: np.ndarray,
    scenario: StressScenarios,
) -> pd.DataFrame:
    """Some of a book's positions, with their loss in one scenario, in the account's currency.

    `prices` by contract and `fx` by pair have two columns: today's, and the scenario's.
    """
    held, positions = take(book.holdings, rows), take(book.positions, rows)
    loss = holding_losses(held, np.ones(len(held.contract), int), prices, fx)
    charged = catalogue.charged[held.contract]
    loss[charged] += override_losses(take(held, charged), catalogue, scenario)[:, 0]
    assert catalogue.pricing is not None
    return pd.DataFrame(
        {
            "account": book.accounts.name[positions.account],
            "section": catalogue.section,
            "book": np.array(BOOKS, object)[positions.fail * 1],
            "group": labels(catalogue.contracts["group"])[held.contract],
            "instrument": catalogue.pricing.names[held.contract],
            "net": positions.net,
            "loss": loss + 0.0,
        }
    )
