"""Pivots of options on futures: all of a product's options, each at its own future's moneyness."""

import numpy as np
import pandas as pd

from riskcube.columns import days_of, labels
from riskcube.findings import Findings
from riskcube.inputs.folder import Reference
from riskcube.market.nearbys import Strips
from riskcube.market.pivots import Chains, pivots
from riskcube.market.view import Market
from riskcube.sections.registry import COMMODITY, EQUITY

PRODUCTS_AT_ONCE = 8  # whose quotes are held in memory


def product_quotes(
    market: Market, strips: Strips, products: np.ndarray, days: np.ndarray
) -> tuple[pd.DataFrame, np.ndarray]:
    """The quotes as they came, but with the product for `underlying`; and each one's future."""
    futures = [strips.futures(strips.strip(product)) for product in products]
    quotes = market.history.quotes(np.concatenate([products, *futures]), days)
    quotes = quotes[~_of_a_share(quotes, products, market.reference)]
    future = strips.of_options(quotes["underlying"], days_of(quotes["expiry"]))
    quotes, future = quotes[future >= 0], future[future >= 0]
    return quotes.assign(underlying=pd.Categorical(strips.underlyings(future))), future


def _of_a_share(quotes: pd.DataFrame, products: np.ndarray, reference: Reference) -> np.ndarray:
    """Quotes under a name that a share has too are the share's, unless their option is listed as a
    commodity. An index of that name is taken for the product's own."""
    section, kind = (reference.describe(products, column) for column in ("section", "kind"))
    shares = quotes["underlying"].isin(products[(section == EQUITY.name) & (kind != "index")])
    of_a_share = shares.to_numpy().copy()
    options = labels(quotes["option"][shares])
    of_a_share[of_a_share] = reference.describe(options, "section") != COMMODITY.name
    return np.asarray(of_a_share)


def product_pivot_returns(
    market: Market, products: np.ndarray, ends: np.ndarray, period: int, findings: Findings
) -> np.ndarray:
    """Formula 10 by day, product and pivot; NaN where missing."""
    strips, points = Strips(COMMODITY, market.reference), pivots(market.model)
    returns = np.empty((len(ends), len(products), len(points)))
    days = market.days[np.union1d(ends - period, ends)]
    for first in range(0, len(products), PRODUCTS_AT_ONCE):
        some = slice(first, first + PRODUCTS_AT_ONCE)
        quotes, future = product_quotes(market, strips, products[some], days)
        day = np.searchsorted(market.days, days_of(quotes["date"]))
        quotes = quotes.assign(spot=strips.closes(market, future, findings)[day, future])
        quotes = market.usable_quotes(quotes)
        chains = Chains.of_spots(quotes, products[some], market.days, quotes["spot"].to_numpy())
        for chain, place in enumerate(range(len(products))[some]):
            last = chain * len(market.days) + ends
            before, after = chains.reference_vols(last - period, last, points)
            returns[:, place] = np.log(after / before)
    return returns
