"""What a book, left untouched, went on to lose over the holding period."""

from dataclasses import replace

import numpy as np

from riskcube.columns import days_of, take
from riskcube.findings import Findings
from riskcube.margin.aggregation import aggregate, scenario_fx
from riskcube.margin.book import Book
from riskcube.margin.measures import Tails
from riskcube.market.view import Market
from riskcube.pricing.revaluation import Moves, Treatment, revalue
from riskcube.scenarios.returns import scenario_returns
from riskcube.scenarios.sets import Scenarios, Window

_ON_THE_UNDERLYING = (
    Treatment.CASH,
    Treatment.DELIVERY,
    Treatment.EXERCISED,
    Treatment.EXPIRING,
    Treatment.SETTLING,
)


def realised_losses(book: Book, market: Market, later: Market, findings: Findings) -> np.ndarray:
    """By portfolio, from `market` to `later`.

    A derivative with a close on both days moves by their difference, unless a split lies between.
    Everything else is revalued under the unscaled returns that came to pass.
    """
    catalogue, terms = book.catalogue, book.catalogue.terms
    splits = market.reference.splits
    between = (days_of(splits["ex_date"]) > market.date) & (
        days_of(splits["ex_date"]) <= later.date
    )
    split = catalogue.contracts[["instrument", "underlying"]].isin(
        set(splits["instrument"][between])
    )
    traded = ~np.isin(terms.treatment, _ON_THE_UNDERLYING) & ~split.any(axis=1).to_numpy()
    prices = np.full((len(terms.name), 2), np.nan)
    prices[traded] = later.closes(
        terms.name[traded], np.array([market.date, later.date]), findings
    ).T

    modelled = np.isnan(prices).any(axis=1)
    rest, pairs = take(terms, modelled), len(catalogue.fx_now)
    factors = np.union1d(np.arange(pairs), catalogue.pricing.factors_of(rest))
    end = len(later.days) - 1
    outcome = Scenarios(
        later.days, [Window("realised", end - len(market.days) + 1, np.array([end]))]
    )
    returns = scenario_returns(
        replace(later, date=market.date), catalogue.factors.iloc[factors], outcome, findings
    )
    findings.raise_problems()
    prices[modelled] = revalue(rest, Moves(factors, returns, catalogue.pricing, findings))
    findings.raise_problems()
    fx = scenario_fx(catalogue.fx_now, returns[:pairs])
    return aggregate(book.holdings(), prices, fx, Tails.of([])).loss[:, 1]
