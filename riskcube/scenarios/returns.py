"""From history to each risk factor's return in each scenario (section 2)."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from riskcube.columns import labels, lookup
from riskcube.findings import Findings, some_of
from riskcube.market.nearbys import Strips
from riskcube.market.pivot_returns import pivot_returns
from riskcube.market.view import Market
from riskcube.scenarios.gaps import Gaps
from riskcube.scenarios.price_returns import PriceReturns
from riskcube.scenarios.scaling import scale_returns
from riskcube.scenarios.sets import Scenarios

# Each takes the factors of its kind, and gives their unscaled returns by day and factor.
Returns = Callable[[Market, pd.DataFrame, np.ndarray, int, Findings], np.ndarray]


def price_returns(
    market: Market, factors: pd.DataFrame, ends: np.ndarray, period: int, findings: Findings
) -> np.ndarray:
    """Formula 5."""
    return PriceReturns(market, ends, period, findings).of(labels(factors["name"]))


def nearby_returns(
    market: Market, factors: pd.DataFrame, ends: np.ndarray, period: int, findings: Findings
) -> np.ndarray:
    """Formula 7. A gap takes the market index's relative move, on today's price (ruling 8)."""
    strips, names = Strips(market.reference), labels(factors["name"])
    numbers = labels(factors["detail"]).astype(int)
    prices = strips.prices(market, names, numbers, findings)
    subjects = names + " nearby " + labels(factors["detail"])
    gaps = Gaps(
        prices[ends] - prices[ends - period], market.days[ends], "nearby return", subjects, findings
    )
    indices = market.reference.describe(names, "market_index")

    def from_index(columns: np.ndarray) -> np.ndarray:
        index = strips.prices(market, indices[columns], numbers[columns], findings)
        before = np.where(index[ends - period] > 0, index[ends - period], np.nan)
        return (index[ends] / before - 1) * factors["value"].to_numpy()[columns]

    gaps.fill(indices, from_index, "market_index {}")
    gaps.refuse_the_rest(
        "prices",
        "list and price its expired contracts too, or those of the underlying's market_index",
    )
    return gaps.returns


def vol_returns(
    market: Market, factors: pd.DataFrame, ends: np.ndarray, period: int, findings: Findings
) -> np.ndarray:
    """Formula 10. A gap takes the same pivot of a fallback, and then `missing_vol_returns`."""
    names, pivot = labels(factors["name"]), factors["pivot"].to_numpy()

    def fetch(underlyings: np.ndarray, pivot: np.ndarray) -> np.ndarray:
        codes, distinct = pd.factorize(underlyings)
        return pivot_returns(market, distinct, ends, period, findings).values[:, codes, pivot]

    subjects = names + " pivot " + labels(factors["detail"])
    gaps = Gaps(fetch(names, pivot), market.days[ends], "volatility return", subjects, findings)

    def fall_back(fallback: str) -> None:
        sources = market.reference.describe(names, fallback)
        gaps.fill(
            sources, lambda columns: fetch(sources[columns], pivot[columns]), fallback + " {}"
        )

    fall_back("benchmark")
    fall_back("market_index")
    if market.model.missing_vol_returns == "zero":
        gaps.fill(names, lambda columns: np.zeros((len(ends), len(columns))), "zero")
    gaps.refuse_the_rest(
        "option_quotes",
        "add quotes and the underlying's closes, give it a benchmark that has them, or set"
        ' missing_vol_returns = "zero"',
    )
    return gaps.returns


def rate_returns(
    market: Market, factors: pd.DataFrame, ends: np.ndarray, period: int, findings: Findings
) -> np.ndarray:
    """Formula 12."""
    names, used = labels(factors["name"]), np.union1d(ends, ends - period)
    levels = np.empty((len(market.days), len(names)))
    for name in pd.unique(names):
        curve = market.curve(name, market.days, used, findings)
        if len(missing := market.days[used][np.isnan(curve.rates[0])]):
            findings.error(
                f"no {name} curve on {some_of(missing)}, {market.stale_advice}; add it", "rates"
            )
        levels[np.ix_(used, names == name)] = curve.at(factors["tenor"].to_numpy()[names == name]).T
    return levels[ends] - levels[ends - period]


def fx_returns(
    market: Market, factors: pd.DataFrame, ends: np.ndarray, period: int, findings: Findings
) -> np.ndarray:
    """Formula 14."""
    used = np.union1d(ends, ends - period)
    levels = np.empty((len(market.days), len(factors)))
    for column, (base, quote) in enumerate(zip(factors["name"], factors["detail"], strict=True)):
        levels[used, column] = market.exchange_rate(base, quote, market.days, used, findings)
    return np.log(levels[ends] / levels[ends - period])


RETURNS: dict[str, Returns] = {
    "fx": fx_returns,
    "rate": rate_returns,
    "price": price_returns,
    "nearby": nearby_returns,
    "vol": vol_returns,
}


def scenario_returns(
    market: Market, factors: pd.DataFrame, scenarios: Scenarios, findings: Findings
) -> np.ndarray:
    """Returns by factor and scenario. They mean nothing if `findings` gained a problem."""
    returns = np.zeros((len(factors), len(scenarios)))
    kinds = lookup(np.array(list(RETURNS), object), factors["kind"])
    for number, (kind, compute) in enumerate(RETURNS.items()):
        if not (rows := kinds == number).any():
            continue
        own, unscaled = factors[rows], {}
        for period in {window.holding_period for window in scenarios.windows}:
            ends = np.unique(
                np.concatenate([w.reach for w in scenarios.windows if w.holding_period == period])
            )
            values = compute(market, own, ends, period, findings)
            findings.missing_returns += map(str, market.days[ends][np.isnan(values).any(axis=1)])
            unscaled[period] = ends, values
        parts = []
        for window in scenarios.windows:
            ends, values = unscaled[window.holding_period]
            part = values[np.searchsorted(ends, window.reach)]
            parts.append(scale_returns(part, window.scaling) if window.scaling else part)
        parts += [
            shock.returns(kind, own, market.model.clearing_currency)[None]
            for shock in scenarios.shocks
        ]
        returns[rows, 1:] = np.concatenate(parts).T
    return returns
