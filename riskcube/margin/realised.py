"""What a book, left untouched, went on to lose over the holding period."""

from dataclasses import replace

import numpy as np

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

    A derivative with a close on both days moves by their difference. Everything else is revalued
    under the unscaled returns that came to pass.
    """
    catalogue, terms = book.catalogue, book.catalogue.terms
    end = len(later.days) - 1
    outcome = Scenarios(
        later.days, [Window("realised", end - len(market.days) + 1, np.array([end]))]
    )
    returns = scenario_returns(
        replace(later, date=market.date), catalogue.factors, outcome, findings
    )
    findings.raise_problems()
    prices = revalue(terms, Moves(np.arange(len(returns)), returns, catalogue.pricing, findings))
    findings.raise_problems()

    traded = np.flatnonzero(~np.isin(terms.treatment, _ON_THE_UNDERLYING))
    before, after = later.closes(terms.name[traded], np.array([market.date, later.date]), findings)
    seen = ~np.isnan(after - before)
    prices[traded[seen]] = np.column_stack([before, after])[seen]
    fx = scenario_fx(catalogue.fx_now, returns[: len(catalogue.fx_now)])
    return aggregate(book.holdings(), prices, fx, Tails.of([])).loss[:, 1]
