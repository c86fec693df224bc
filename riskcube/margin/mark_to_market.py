"""Mark-to-market, premium and variation margins of the equity and commodity sections."""

from typing import NamedTuple

import numpy as np

from riskcube.portfolios.netting import Positions
from riskcube.products.marks import Marks
from riskcube.products.product import Marking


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
    rule, pays = marks.marking[contract], marks.pays_variation[contract]
    margin = np.select(
        [rule == Marking.CASH, rule == Marking.PREMIUM, rule == Marking.DELIVERY],
        [since_trade, close * net, marks.delivery_gain[contract] * net + positions.claim],
        np.nan,
    )
    marked = Marked(np.where(pays, variation, np.nan) * conversion, margin * conversion)
    if not np.isfinite(
        marked.variation[pays].sum() + marked.mark_to_market[rule != Marking.NONE].sum()
    ):
        raise FloatingPointError("a mark-to-market margin is not finite")
    return marked
