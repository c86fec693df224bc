"""What accounts lose in the stress scenarios, and how much of it their margin does not cover.

Losses are positive. Arrays have a column for each scenario.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from riskcube.analysis.explanation.contributions import losses_in
from riskcube.analysis.stress.scenarios import StressScenarios
from riskcube.columns import labels, lookup, one_hot, starts, sums, take
from riskcube.cubes import PNL, PRICES, places, validate
from riskcube.margin.initial import InitialMargin
from riskcube.margin.parts import delivery_losses
from riskcube.margin.plan import SectionPlan
from riskcube.margin.statements import Statement
from riskcube.margin.valuation import Valuation
from riskcube.portfolios.accounts import BOOKS
from riskcube.portfolios.book import Book, Exposures
from riskcube.portfolios.later_books import TODAY
from riskcube.products.contracts import by_product
from riskcube.scenarios.sets import Scenarios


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

    def uncovered(self, loss: np.ndarray, growth: np.ndarray) -> np.ndarray:
        """Floored account by account: one's surplus never covers another's loss.

        The margin is held in the account's currency, and has that one's `growth` in each scenario.
        """
        return np.maximum(loss - self.initial_margin[:, None] * growth, 0.0)


class MarkedBook(NamedTuple):
    """A section's book, with what a stress test adds to the P&L of Initial Margin.

    That P&L converts a contract's whole price at the scenario's exchange rate, or else nothing but
    its change. What is really owed in the contract's currency is its mark.
    """

    book: Book
    marks: np.ndarray  # by book and position, in the account's currency
    price: np.ndarray  # by position, what formula 1 converts; 0 where no exchange rate moves it

    @classmethod
    def of(cls, statement: Statement, plan: SectionPlan) -> "MarkedBook":
        held = statement.book.exposures
        foreign = np.array([base != quote for base, quote in plan.catalogue.rates])[held.pair]
        contracts, row = np.unique(held.contract[foreign & ~held.daily], return_inverse=True)
        today = Valuation(replace(plan, scenarios=Scenarios(plan.scenarios.days)))
        price = np.zeros(len(foreign))
        if len(contracts):
            price[foreign & ~held.daily] = today.sound_prices(contracts).values[0, row, 0]
        return cls(statement.book, statement.marks_by_book(plan), price)


def account_losses(
    marked: MarkedBook, made: InitialMargin, valuation: Valuation, scenarios: StressScenarios
) -> np.ndarray:
    """One section's, in each account's currency.

    A portfolio loses the most that any of its books does. A fail book's gain counts as 0.
    """
    book, plan = marked.book, valuation.plan
    columns, growth = scenarios.labels[plan.catalogue.section], fx_growth(valuation, scenarios)

    def lost(held: Exposures, which: int, pnl: xr.DataArray, rows: np.ndarray) -> np.ndarray:
        pnl = validate(pnl, PNL, date=plan.market.date, portfolio=book.portfolio_ids()[rows])
        owners = one_hot(held.portfolio, len(book.portfolios.account)).T.tocsr()[rows]
        further = _further_losses(
            owners, held, marked.marks[which], marked.price, plan, scenarios, growth
        )
        return np.asarray(further - pnl.sel(scenario=columns).values[0])

    loss = lost(book.exposures, TODAY, made.pnl, np.arange(len(book.portfolios.account)))
    for later, pnl, *_ in made.later:
        held, rows = book.as_it_will_be(later, plan.catalogue).exposures, later.portfolios
        loss[rows] = np.maximum(loss[rows], lost(held, later.book, pnl, rows))
    if not np.isfinite(loss).all():
        raise FloatingPointError("a stress loss is not finite")
    books = starts(book.portfolios.account, book.portfolios.fail)[:-1]
    loss, fail = np.add.reduceat(loss, books), book.portfolios.fail[books]
    loss[fail] = np.maximum(loss[fail], 0.0)
    return np.add.reduceat(loss, starts(book.portfolios.account[books])[:-1]) + 0.0


def fx_growth(valuation: Valuation, scenarios: StressScenarios) -> np.ndarray:
    """By pair of the catalogue, each scenario's exchange rate over today's."""
    catalogue = valuation.plan.catalogue
    [rates] = valuation.fx().sel(scenario=scenarios.labels[catalogue.section]).values
    return np.asarray(rates / catalogue.todays_rates[:, None])


def _further_losses(
    owners: sparse.csr_array,
    held: Exposures,
    marks: np.ndarray,
    price: np.ndarray,
    plan: SectionPlan,
    scenarios: StressScenarios,
    growth: np.ndarray,
) -> np.ndarray:
    """What the P&L leaves out, for each row of `owners`, which picks some of the positions `held`:
    the currency's move on what is owed, a delivery gap, and what is charged and not revalued."""
    catalogue = plan.catalogue
    gaps, pairs = delivery_losses(held, catalogue), one_hot(held.pair, len(growth))
    unconverted = marks + gaps - held.exposure * price * catalogue.todays_rates[held.pair]
    loss = (owners @ pairs.multiply(unconverted[:, None])) @ (growth - 1) + (owners @ gaps)[:, None]
    charged = np.flatnonzero(plan.pricing.charged[held.contract])
    overrides = override_losses(take(held, charged), plan, scenarios, growth)
    return np.asarray(loss + owners[:, charged] @ overrides)


def override_losses(
    held: Exposures, plan: SectionPlan, scenarios: StressScenarios, growth: np.ndarray
) -> np.ndarray:
    """By holding, for contracts that are charged and not revalued.

    Each loses its charge, which so covers nothing else; or a shock's move, if that is known and
    costs more.
    """
    catalogue, change = plan.catalogue, np.zeros((len(held.contract), len(scenarios)))
    if not len(change):
        return change
    rows, price = catalogue.contracts.iloc[held.contract], plan.pricing.fixed[held.contract]
    for shock in {shock.name: shock for shock in scenarios.shocks if shock}.values():
        columns = np.flatnonzero(scenarios.names == shock.name)
        for product, some in by_product(rows):
            moved = product.shocked_by(
                rows.iloc[some], price[some], shock, scenarios.multiples[columns], plan.market
            )
            change[np.ix_(some, columns)] = moved.T
    charge = np.abs(held.exposure) * catalogue.charge[held.contract]
    loss = np.maximum(held.exposure[:, None] * change * growth[held.pair], charge[:, None])
    return np.asarray(loss * catalogue.todays_rates[held.pair, None])


def position_losses(
    marked: MarkedBook, rows: np.ndarray, valuation: Valuation, scenario: StressScenarios
) -> pd.DataFrame:
    """The positions of some portfolios, with their loss in one scenario, in the account's currency.

    Each portfolio's are those of its book that loses most.
    """
    book, plan, catalogue = marked.book, valuation.plan, valuation.plan.catalogue
    positions, owner = take(book.positions, rows), book.exposures.portfolio[rows]
    [column] = places(valuation.scenarios, scenario.labels[catalogue.section], PRICES)
    count, growth = len(book.portfolios.account), fx_growth(valuation, scenario)

    def lost(as_held: Book, which: int) -> np.ndarray:
        held, each = take(as_held.exposures, rows), one_hot(np.arange(len(owner)), len(owner))
        about = marked.marks[which][rows], marked.price[rows], plan, scenario, growth
        further = _further_losses(each, held, *about)[:, 0]
        return np.asarray(losses_in(held, np.full(count, column), valuation) + further)

    held, loss = take(book.exposures, rows), lost(book, TODAY)
    for later in book.later if plan.parameters.later_books else ():
        will_be = book.as_it_will_be(later, catalogue)
        other = lost(will_be, later.book)
        worse = (sums(owner, other - loss, count) > 0)[owner] & np.isin(owner, later.portfolios)
        loss = np.where(worse, other, loss)
        positions = positions._replace(
            net=np.where(worse, will_be.positions.net[rows], positions.net)
        )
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
