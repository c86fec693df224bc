"""What accounts lose in the stress scenarios, and how much of it their margin does not cover.

Losses are positive. Arrays have a column for each scenario.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from riskcube.analysis.explanation.contributions import losses_in
from riskcube.analysis.stress.scenarios import StressScenarios
from riskcube.columns import labels, lookup, starts, take
from riskcube.cubes import PNL, PRICES, places, validate
from riskcube.margin.plan import SectionPlan
from riskcube.margin.valuation import Valuation
from riskcube.market.shocks import moves
from riskcube.portfolios.accounts import BOOKS
from riskcube.portfolios.book import Book, Exposures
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
    book: Book, plan: SectionPlan, pnl: xr.DataArray, scenarios: StressScenarios
) -> np.ndarray:
    """One section's, in each account's currency.

    A fail book's gain counts as 0.
    """
    pnl = validate(pnl, PNL, date=plan.market.date, portfolio=book.portfolio_ids())
    [loss] = 0.0 - pnl.sel(scenario=scenarios.labels[plan.catalogue.section]).values
    charged = take(book.exposures, plan.pricing.charged[book.exposures.contract])
    np.add.at(loss, charged.portfolio, override_losses(charged, plan, scenarios))
    if not np.isfinite(loss).all():
        raise FloatingPointError("a stress loss is not finite")
    books = starts(book.portfolios.account, book.portfolios.fail)[:-1]
    loss, fail = np.add.reduceat(loss, books), book.portfolios.fail[books]
    loss[fail] = np.maximum(loss[fail], 0.0)
    return np.add.reduceat(loss, starts(book.portfolios.account[books])[:-1])


def override_losses(held: Exposures, plan: SectionPlan, scenarios: StressScenarios) -> np.ndarray:
    """By holding, for contracts that are charged and not revalued.

    Each loses its charge, which so covers nothing else; or a shock's move, if that is known and
    costs more.
    """
    catalogue, change = plan.catalogue, np.zeros((len(held.contract), len(scenarios)))
    if not len(change):
        return change
    rows = catalogue.contracts.iloc[held.contract]
    names = labels(rows["instrument"]), labels(rows["underlying"])
    for shock in {shock.name: shock for shock in scenarios.shocks if shock}.values():
        columns, move = scenarios.names == shock.name, moves(shock.prices_pct, *names) / 100
        change[:, columns] = (1 + move[:, None]) ** scenarios.multiples[columns] - 1
    worth = np.abs(plan.pricing.fixed[held.contract])
    for product, some in by_product(rows):
        worth[some] *= product.is_linear(rows.iloc[some])
    charge = np.abs(held.exposure) * catalogue.charge[held.contract]
    rate = catalogue.todays_rates[held.pair]
    return np.maximum((held.exposure * worth)[:, None] * change, charge[:, None]) * rate[:, None]


def position_losses(
    book: Book, rows: np.ndarray, valuation: Valuation, scenario: StressScenarios
) -> pd.DataFrame:
    """Some of a book's positions, with their loss in one scenario, in the account's currency."""
    plan, catalogue = valuation.plan, valuation.plan.catalogue
    held, positions = take(book.exposures, rows), take(book.positions, rows)
    [column] = places(valuation.scenarios, scenario.labels[catalogue.section], PRICES)
    loss = losses_in(held, np.full(len(book.portfolios.account), column), valuation)
    charged = plan.pricing.charged[held.contract]
    loss[charged] += override_losses(take(held, charged), plan, scenario)[:, 0]
    return pd.DataFrame(
        {
            "account": book.accounts.name[positions.account],
            "section": catalogue.section,
            "book": np.array(BOOKS, object)[positions.fail * 1],
            "group": labels(catalogue.contracts["group"])[held.contract],
            "instrument": catalogue.names.to_numpy()[held.contract],
            "net": positions.net,
            "loss": loss + 0.0,
        }
    )
