"""From history to each risk factor's return in each scenario (section 2)."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr

from riskcube.checks import rates as rate_checks
from riskcube.checks import spreads as spread_checks
from riskcube.checks import volatilities as vol_checks
from riskcube.columns import labels
from riskcube.cubes import RETURNS
from riskcube.findings import Findings, some_of
from riskcube.market.futures_options import product_pivot_returns
from riskcube.market.pivot_returns import pivot_returns
from riskcube.market.view import Market
from riskcube.scenarios.gaps import Gaps
from riskcube.scenarios.nearby_returns import future_returns, nearby_returns
from riskcube.scenarios.price_returns import PriceReturns
from riskcube.scenarios.scaling import scale_returns
from riskcube.scenarios.sets import Scenarios, Window
from riskcube.scenarios.shock_returns import ShockReturns
from riskcube.scenarios.spread_returns import spread_returns

# Each takes the factors of its kind, and gives their unscaled returns by day and factor.
Returns = Callable[[Market, pd.DataFrame, np.ndarray, int, Findings], np.ndarray]


def price_returns(
    market: Market, factors: pd.DataFrame, ends: np.ndarray, period: int, findings: Findings
) -> np.ndarray:
    """Formula 5."""
    return PriceReturns(market, labels(factors["name"]), ends, period, findings).filled()


def vol_returns(
    market: Market, factors: pd.DataFrame, ends: np.ndarray, period: int, findings: Findings
) -> np.ndarray:
    """Formula 10. A gap takes the same pivot of a fallback, and then `missing_vol_returns`."""
    names, pivot = labels(factors["name"]), factors["pivot"].to_numpy()

    def fetch(underlyings: np.ndarray, pivot: np.ndarray) -> np.ndarray:
        codes, distinct = pd.factorize(underlyings)
        if market.section.options_on_futures:
            return product_pivot_returns(market, distinct, ends, period, findings)[:, codes, pivot]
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
    vol_checks.vol_jump(gaps.returns, gaps.dates, names, findings)
    vol_checks.flat_vols(gaps.returns, gaps.dates, names, findings)
    if market.model.missing_vol_returns == "zero":
        gaps.fill(names, lambda columns: np.zeros((len(ends), len(columns))), "zero")
    gaps.refuse_the_rest(
        "option_quotes",
        "add quotes and the underlying's closes, give it a benchmark that has them, or set"
        ' missing_vol_returns = "zero"',
        [("options", name) for name in names],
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
            message = f"no {name} curve on {some_of(missing)}, {market.stale_advice}; add it"
            findings.error(message, "rates", cause=("curve", name))
        rate_checks.rate_unit(curve, name, findings)
        rate_checks.rate_jump(curve, market.days, used, name, findings)
        if market.section.priced_on_curves and not name.endswith("-OIS"):
            rate_checks.flat_curve(curve, market.days[used], name, findings)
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
        rate_checks.check_exchange_rates(
            levels[used, column], market.days, used, base, quote, findings
        )
    return np.log(levels[ends] / levels[ends - period])


BY_KIND: dict[str, Returns] = {
    "fx": fx_returns,
    "rate": rate_returns,
    "spread": spread_returns,
    "price": price_returns,
    "nearby": nearby_returns,
    "future": future_returns,
    "vol": vol_returns,
}


def scenario_returns(
    market: Market, factors: pd.DataFrame, scenarios: Scenarios, findings: Findings
) -> xr.DataArray:
    """`returns` of some factors. They mean nothing if `findings` gained a problem.

    The first scenario is the current market, in which every return is 0.
    """
    returns = np.zeros((len(factors), len(scenarios)))
    for kind in BY_KIND:
        if (rows := labels(factors["kind"]) == kind).any():
            under = ShockReturns(kind, factors[rows], market)
            shocked = [under.of(shock, findings) for shock in scenarios.shocks]
            historical = _historical(kind, factors[rows], scenarios.windows, market, findings)
            for changes in historical if kind == "spread" else ():
                spread_checks.spread_history(factors[rows], changes, findings)
            returns[rows, 1:] = np.vstack([np.empty((0, rows.sum())), *historical, *shocked]).T
    return RETURNS.cube(returns, market.date, labels(factors["factor"]), scenarios.labels)


def _historical(
    kind: str, factors: pd.DataFrame, windows: list[Window], market: Market, findings: Findings
) -> list[np.ndarray]:
    """Each window's returns by day and factor. Those of one holding period are found together."""
    unscaled = {}
    for period in {window.holding_period for window in windows}:
        ends = np.unique(np.concatenate([w.reach for w in windows if w.holding_period == period]))
        values = BY_KIND[kind](market, factors, ends, period, findings)
        findings.missing_returns += map(str, market.days[ends][np.isnan(values).any(axis=1)])
        unscaled[period] = ends, values
    parts = []
    for window in windows:
        ends, values = unscaled[window.holding_period]
        part = values[np.searchsorted(ends, window.reach)]
        parts.append(scale_returns(part, window.scaling) if window.scaling else part)
    return parts
