"""Mark-to-market, premium and variation margins of the equity and commodity sections."""

from enum import IntEnum, auto
from typing import NamedTuple

import numpy as np

from riskcube.margin.netting import Positions


class Rule(IntEnum):
    """Which formula gives a contract's mark-to-market margin."""

    NONE = 0  # a live future, which pays variation margin instead
    CASH = auto()  # formulas 1 to 4
    PREMIUM = auto()  # formula 10; 4 of the commodity text
    DELIVERY = auto()  # formulas 5 and 12


class Marks(NamedTuple):
    """What each contract is marked at. Closes have a column for each market, its own first."""

    rule: np.ndarray
    pays_variation: np.ndarray
    close: np.ndarray
    previous_close: np.ndarray
    delivery_gain: np.ndarray  # the underlying's close against the delivery or strike price
    label: np.ndarray  # a commodity's sub-portfolio, from 0; -1 for the rest


class Marked(NamedTuple):
    """By position, in the account's currency. NaN is a margin that does not apply."""

    variation: np.ndarray
    mark_to_market: np.ndarray


def mark(positions: Positions, marks: Marks, conversion: np.ndarray) -> Marked:
    """`conversion` is each position's multiplier times today's exchange rate."""
    contract, net = positions.contract, positions.net
    close = marks.close[contract, positions.market]
    previous = marks.previous_close[contract, positions.market]
    since_trade = close * positions.traded_net - positions.traded_value
    carried = net - positions.traded_net
    # Formula 7 for today's trades, and formula 8 for the rest.
    variation = since_trade + np.where(carried == 0, 0.0, (close - previous) * carried)
    rule, pays = marks.rule[contract], marks.pays_variation[contract]
    margin = np.select(
        [rule == Rule.CASH, rule == Rule.PREMIUM, rule == Rule.DELIVERY],
        [since_trade, close * net, marks.delivery_gain[contract] * net],
        np.nan,
    )
    marked = Marked(np.where(pays, variation, np.nan) * conversion, margin * conversion)
    if not np.isfinite(
        marked.variation[pays].sum() + marked.mark_to_market[rule != Rule.NONE].sum()
    ):
        raise FloatingPointError("a mark-to-market margin is not finite")
    return marked
