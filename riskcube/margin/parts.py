"""A portfolio's Initial Margin, as a list of named parts (rulings 16 and 23).

A new part is a function and a line in `PARTS`. It then has a column in the portfolios table, and a
place in the report and on the simulator's page.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import takewhile
from typing import NamedTuple

import numpy as np
import pandas as pd

from riskcube.columns import sums
from riskcube.inputs.model import Total
from riskcube.portfolios.book import Book, Exposures
from riskcube.products.catalogue import Catalogue

_ROUNDING = 1e-11  # a later book's P&L is today's less some groups' and plus them again


class Risk(NamedTuple):
    """The Ordinary or the Stressed, by portfolio."""

    whole: np.ndarray
    by_group: np.ndarray  # the sum of its groups' own measures


@dataclass(frozen=True)
class Basis:
    """What the parts of a section's portfolios are worked out from."""

    book: Book
    catalogue: Catalogue
    total: Total
    ordinary: Risk
    stressed: Risk
    later: Sequence[tuple[np.ndarray, "Basis"]] = ()  # each later book's, and where it counts
    without: Collection[str] = ()  # parts that are left out

    def decorrelation(self, measure: Risk) -> np.ndarray:
        """The add-on, which takes back part of the offsets between groups."""
        return (1 - self.total.decorrelation) * np.maximum(measure.by_group - measure.whole, 0)

    def gross(self, per_unit: np.ndarray) -> np.ndarray:
        """By portfolio, so much for each unit held long or short, with no offsets."""
        held, count = self.book.exposures, len(self.book.portfolios.account)
        if not per_unit.any():
            return np.zeros(count)
        rate = self.catalogue.todays_rates[held.pair]
        return sums(held.portfolio, np.abs(held.exposure) * per_unit[held.contract] * rate, count)

    @cached_property
    def delivery_floor(self) -> np.ndarray:
        return self.gross(self.catalogue.floor)


class Part(NamedTuple):
    name: str  # its column
    title: str
    amount: Callable[[Basis, np.ndarray], np.ndarray]  # given the sum of the parts before it
    always_shown: bool = False  # else a page leaves it out where it is 0 throughout


def ordinary_measure(basis: Basis, so_far: np.ndarray) -> np.ndarray:
    return basis.ordinary.whole


def decorrelation_add_on(basis: Basis, so_far: np.ndarray) -> np.ndarray:
    return basis.decorrelation(basis.ordinary)


def stressed_uplift(basis: Basis, so_far: np.ndarray) -> np.ndarray:
    """What the blend of the two measures, each with its add-on, exceeds the Ordinary by."""
    ordinary, stressed = (
        measure.whole + basis.decorrelation(measure) for measure in (basis.ordinary, basis.stressed)
    )
    blend = basis.total.ordinary_weight * ordinary + basis.total.stressed_weight * stressed
    return np.maximum(blend - ordinary, 0)


def override_charges(basis: Basis, so_far: np.ndarray) -> np.ndarray:
    return basis.gross(basis.catalogue.charge)


def rise_to_delivery_floor(basis: Basis, so_far: np.ndarray) -> np.ndarray:
    return np.maximum(basis.delivery_floor - so_far, 0)


def roll_off(basis: Basis, so_far: np.ndarray) -> np.ndarray:
    """What the parts before this one come to in the dearest later book, beyond today's."""
    earlier = list(takewhile(lambda part: part.amount is not roll_off, PARTS))
    rise = np.zeros(len(so_far))
    for rows, later in basis.later if basis.total.roll_off else ():
        margin = _summed(replace(later, without=basis.without), earlier)["initial_margin"]
        rise[rows] = np.maximum(rise[rows], (margin - so_far)[rows])
    return np.where(rise > _ROUNDING * so_far + 1e-6, rise, 0.0)


def delivery_gap(basis: Basis, so_far: np.ndarray) -> np.ndarray:
    losses = delivery_losses(basis.book.exposures, basis.catalogue)
    return sums(basis.book.exposures.portfolio, losses, len(so_far))


def delivery_losses(held: Exposures, catalogue: Catalogue) -> np.ndarray:
    """What each position that awaits delivery has lost since it was last marked; never a gain."""
    loss = held.exposure * catalogue.close_out.delivery_move[held.contract]
    return np.asarray(np.maximum(loss, 0) * catalogue.todays_rates[held.pair])


PARTS = [
    Part("ordinary", "Ordinary", ordinary_measure, always_shown=True),
    Part("ordinary_decorrelation", "Add-on", decorrelation_add_on, always_shown=True),
    Part("stressed_uplift", "Stressed uplift", stressed_uplift, always_shown=True),
    Part("override_margin", "Overrides", override_charges),
    Part("to_delivery_floor", "To delivery floor", rise_to_delivery_floor),
    Part("roll_off_margin", "Roll-off", roll_off),
    Part("delivery_gap", "Delivery gap", delivery_gap),
]


def margin_parts(basis: Basis, without: Collection[str] = ()) -> dict[str, np.ndarray]:
    """Each part by its name, and their sum: `initial_margin`."""
    return _summed(replace(basis, without=without), PARTS)


def _summed(basis: Basis, parts: Sequence[Part]) -> dict[str, np.ndarray]:
    amounts, so_far = {}, np.zeros(len(basis.ordinary.whole))
    for part in parts:
        if part.name not in basis.without:
            amounts[part.name] = part.amount(basis, so_far)
            so_far = so_far + amounts[part.name]
    return amounts | {"initial_margin": so_far}


def binding(portfolios: pd.DataFrame) -> np.ndarray:
    """Which sets each margin: the Ordinary figure alone, its blend with the Stressed, a floor, or
    a later book."""
    least = 1e-12 * portfolios["initial_margin"]
    by_part = {
        "roll_off_margin": "roll_off",
        "to_delivery_floor": "floor",
        "stressed_uplift": "stressed",
    }
    return np.select(
        [portfolios[name] > least for name in by_part], list(by_part.values()), "ordinary"
    )
