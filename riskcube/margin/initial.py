"""The one function that margins: from positions, scenario prices and exchange rates."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import xarray as xr

from riskcube.columns import lookup, stack, take
from riskcube.cubes import GROUP_MEASURES, MEASURE, PNL, places, validate
from riskcube.margin.cases import Parameters
from riskcube.margin.measures import risk_measures
from riskcube.margin.parts import Basis, Risk, margin_parts
from riskcube.margin.pnl import PriceSource, portfolio_pnl
from riskcube.portfolios.book import Book, Exposures
from riskcube.products.catalogue import Catalogue


@dataclass(frozen=True)
class InitialMargin:
    """Of each portfolio of a book."""

    book: Book
    catalogue: Catalogue
    parameters: Parameters
    pnl: xr.DataArray
    risk: xr.DataArray
    group_risk: xr.DataArray

    def basis(self, case: int = 0) -> Basis:
        blend = self.parameters.blends[case]
        columns = places(self.risk.get_index("measure"), blend[:2], MEASURE)
        [whole], [by_group] = self.risk.values[:, :, columns], self.group_risk.values[:, :, columns]
        return Basis(self.book, self.catalogue, blend.total, *map(Risk, whole.T, by_group.T))

    def parts(self, case: int = 0, without: Collection[str] = ()) -> dict[str, np.ndarray]:
        return margin_parts(self.basis(case), without)


class Earlier(NamedTuple):
    """What is known of a book's portfolios as they were before the trades `added` to it."""

    pnl: xr.DataArray
    group_risk: xr.DataArray
    added: Book | None


def initial_margin(
    book: Book,
    catalogue: Catalogue,
    prices: PriceSource,
    fx: xr.DataArray,
    parameters: Parameters,
    earlier: Earlier | None = None,
) -> InitialMargin:
    """With what is known from `earlier`, only the groups that have changed are aggregated."""
    portfolios, measures = book.portfolio_ids(), parameters.measures
    if earlier is None:
        pnl, group_risk = portfolio_pnl(book.exposures, portfolios, catalogue, prices, fx, measures)
    else:
        labels = {"date": fx.get_index("date"), "portfolio": portfolios}
        pnl = validate(earlier.pnl, PNL, **labels, scenario=fx.get_index("scenario"))
        group_risk = validate(earlier.group_risk, GROUP_MEASURES, **labels, measure=list(measures))
        if earlier.added:
            prices = _read_once(prices)
            (new, new_groups), (old, old_groups) = (
                portfolio_pnl(exposures, portfolios, catalogue, prices, fx, measures)
                for exposures in _changed_groups(book, earlier.added)
            )
            pnl, group_risk = pnl - old + new, group_risk - old_groups + new_groups
    return InitialMargin(book, catalogue, parameters, pnl, risk_measures(pnl, measures), group_risk)


def _changed_groups(book: Book, added: Book) -> tuple[Exposures, Exposures]:
    """The exposures of each portfolio's groups that the trades touch, with them and without."""
    portfolio = lookup(book.portfolio_ids(), added.portfolio_ids()).astype(np.int32)
    trades = added.exposures._replace(portfolio=portfolio[added.exposures.portfolio])
    held, traded = (h.group.astype(np.int64) << 32 | h.portfolio for h in (book.exposures, trades))
    after = take(book.exposures, np.isin(held, traded))
    return after, stack(after, trades._replace(exposure=-trades.exposure))


def _read_once(prices: PriceSource) -> PriceSource:
    """For the same contracts asked for twice in a row."""
    latest = lru_cache(1)(lambda contracts: prices(np.array(contracts)))
    return lambda contracts: latest(tuple(contracts.tolist()))
