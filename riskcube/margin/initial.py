"""The one function that margins: from positions, scenario prices and exchange rates."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import xarray as xr

from riskcube.columns import lookup, stack, take
from riskcube.cubes import GROUP_MEASURES, MEASURE, PNL, places, validate
from riskcube.margin.cases import Parameters
from riskcube.margin.measures import RiskMeasure, risk_measures
from riskcube.margin.parts import Basis, Risk, margin_parts
from riskcube.margin.pnl import PriceSource, portfolio_pnl
from riskcube.portfolios.book import Book, Exposures
from riskcube.portfolios.later_books import LaterBook
from riskcube.products.catalogue import Catalogue

Cubes = tuple[xr.DataArray, xr.DataArray]  # `portfolio_pnl` and `group_risk`


class LaterMargin(NamedTuple):
    """The cubes of a later book, for the portfolios in which it brings a change."""

    later: LaterBook
    pnl: xr.DataArray
    risk: xr.DataArray
    group_risk: xr.DataArray


@dataclass(frozen=True)
class InitialMargin:
    """Of each portfolio of a book."""

    book: Book
    catalogue: Catalogue
    parameters: Parameters
    pnl: xr.DataArray
    risk: xr.DataArray
    group_risk: xr.DataArray
    later: Sequence[LaterMargin] = ()

    def basis(self, case: int = 0) -> Basis:
        blend = self.parameters.blends[case]
        columns = places(self.risk.get_index("measure"), blend[:2], MEASURE)
        today = np.array([cube.values[0][:, columns] for cube in (self.risk, self.group_risk)])

        def of(book: Book, risks: np.ndarray) -> Basis:
            ordinary, stressed = map(Risk, risks[0].T, risks[1].T)
            return Basis(book, self.catalogue, blend.total, ordinary, stressed)

        bases = []
        for (later, _, *cubes), book in zip(self.later, self._later_books, strict=True):
            risks = today.copy()
            risks[:, later.portfolios] = [cube.values[0][:, columns] for cube in cubes]
            bases.append((later.portfolios, of(book, risks)))
        return replace(of(self.book, today), later=bases)

    @cached_property
    def _later_books(self) -> list[Book]:
        return [self.book.as_it_will_be(each.later, self.catalogue) for each in self.later]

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
    """A later book's cubes are today's, with the groups that change taken out and put in again.
    With what is known from `earlier`, today's are found in the same way."""
    portfolios, measures = book.portfolio_ids(), parameters.measures
    everyone = np.arange(len(portfolios))
    later = book.later if parameters.later_books else ()
    wanted = [(book.exposures, everyone)] if earlier is None else []
    if earlier and earlier.added:
        wanted += [(held, everyone) for held in _changed_groups(book, _traded(book, earlier.added))]
    for each in later:
        wanted += [
            (held, each.portfolios)
            for held in _changed_groups(book, _rolled(book, each, catalogue), today=False)
        ]
    found = iter(_aggregate(wanted, portfolios, catalogue, prices, fx, measures))

    def changed(cubes: Cubes) -> Cubes:
        (new, new_groups), (old, old_groups) = next(found), next(found)
        return _updated(cubes[0], old, new), _updated(cubes[1], old_groups, new_groups)

    if earlier is None:
        today = next(found)
    else:
        labels = {"date": fx.get_index("date"), "portfolio": portfolios}
        today = (
            validate(earlier.pnl, PNL, **labels, scenario=fx.get_index("scenario")),
            validate(earlier.group_risk, GROUP_MEASURES, **labels, measure=list(measures)),
        )
        today = changed(today) if earlier.added else today
    margins = []
    for each in later:
        pnl, group_risk = changed(today)
        margins.append(LaterMargin(each, pnl, risk_measures(pnl, measures), group_risk))
    pnl, group_risk = today
    return InitialMargin(
        book, catalogue, parameters, pnl, risk_measures(pnl, measures), group_risk, margins
    )


def _updated(cube: xr.DataArray, old: xr.DataArray, new: xr.DataArray) -> xr.DataArray:
    """For the portfolios of `new`."""
    rows = places(cube.get_index("portfolio"), new.get_index("portfolio"), PNL)
    return new.copy(data=cube.values[:, rows] - old.values + new.values)


def _traded(book: Book, added: Book) -> Exposures:
    portfolio = lookup(book.portfolio_ids(), added.portfolio_ids()).astype(np.int32)
    return added.exposures._replace(portfolio=portfolio[added.exposures.portfolio])


def _rolled(book: Book, later: LaterBook, catalogue: Catalogue) -> Exposures:
    """The trades that would turn today's book into the later one."""
    held = take(book.exposures, later.positions)
    return held._replace(exposure=later.net * catalogue.multiplier[held.contract] - held.exposure)


def _changed_groups(
    book: Book, trades: Exposures, *, today: bool = True
) -> tuple[Exposures, Exposures]:
    """The exposures of each portfolio's groups that the trades touch, with them and without.
    Those of `today` are in the book already."""
    held, traded = (h.group.astype(np.int64) << 32 | h.portfolio for h in (book.exposures, trades))
    groups = take(book.exposures, np.isin(held, traded))
    if today:
        return groups, stack(groups, trades._replace(exposure=-trades.exposure))
    return stack(groups, trades), groups


def _aggregate(
    wanted: Sequence[tuple[Exposures, np.ndarray]],
    portfolios: np.ndarray,
    catalogue: Catalogue,
    prices: PriceSource,
    fx: xr.DataArray,
    measures: Mapping[str, RiskMeasure],
) -> list[Cubes]:
    """`portfolio_pnl` of several sets of exposures, each for its own places among the `portfolios`,
    in one pass over the prices."""
    if len(wanted) < 2:
        return [
            portfolio_pnl(held, portfolios, catalogue, prices, fx, measures) for held, _ in wanted
        ]
    edges = np.cumsum([0, *(len(rows) for _, rows in wanted)])
    every = stack(
        *(
            held._replace(
                portfolio=(first + np.searchsorted(rows, held.portfolio)).astype(np.int32)
            )
            for first, (held, rows) in zip(edges, wanted, strict=False)
        )
    )
    names = portfolios[np.concatenate([rows for _, rows in wanted])]
    pnl, group_risk = portfolio_pnl(every, names, catalogue, prices, fx, measures)
    return [(pnl[:, a:b], group_risk[:, a:b]) for a, b in pairwise(edges)]
