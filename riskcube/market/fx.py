"""Exchange rates: a pair taken directly, inverted, or crossed through a third currency."""

import numpy as np

from riskcube.market.currencies import major, unit
from riskcube.market.curves import carry_forward
from riskcube.store.panels import Panel


def exchange_rates(
    panel: Panel, base: str, quote: str, days: np.ndarray, max_stale_days: int
) -> tuple[np.ndarray, np.ndarray]:
    """Units of `quote` for one of `base` on each day (NaN if unknown), and whether it was carried.

    Each day takes the first route whose rates are all of that day, or else the first that has any.
    """
    if major(base) == major(quote):
        return np.full(len(days), unit(base) / unit(quote)), np.zeros(len(days), bool)
    values, carried = carry_forward(panel.dates, panel.values, days, max_stale_days)
    pairs = [(major(b), major(q)) for b, q in zip(panel.names, panel.details, strict=True)]
    values = values * [unit(q) / unit(b) for b, q in zip(panel.names, panel.details, strict=True)]
    scale, base, quote = unit(base) / unit(quote), major(base), major(quote)

    def legs(source: str, target: str) -> list[tuple[np.ndarray, np.ndarray]]:
        ways = (((source, target), 1.0), ((target, source), -1.0))
        columns = [(pairs.index(pair), power) for pair, power in ways if pair in pairs]
        return [(values[:, column] ** power, carried[:, column]) for column, power in columns]

    routes = legs(base, quote) + [
        (first * second, first_carried | second_carried)
        for via in sorted({code for pair in pairs for code in pair} - {base, quote})
        for first, first_carried in legs(base, via)
        for second, second_carried in legs(via, quote)
    ]
    rate, stale = np.full(len(days), np.nan), np.zeros(len(days), bool)
    for offered, offered_stale in routes:
        better = ~np.isnan(offered) & (np.isnan(rate) | (stale & ~offered_stale))
        rate[better], stale[better] = offered[better], offered_stale[better]
    return rate * scale, stale
