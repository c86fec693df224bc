"""Which scenarios a job revalues, and which of them each risk measure looks at (ruling 1)."""

from collections.abc import Mapping, Sequence, Sized
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from riskcube.findings import Findings
from riskcube.inputs import limits
from riskcube.inputs.model import Measure, Model, Ordinary, Stressed, Total
from riskcube.margin.measures import RiskMeasure, Tail
from riskcube.market.shocks import Shock
from riskcube.market.view import Market
from riskcube.scenarios.sets import Scenarios, Window, shock_label

Case = tuple[Model, Shock | None]


class Blend(NamedTuple):
    """What makes one case's Initial Margin: two measures by name, and how they are weighed."""

    ordinary: str
    stressed: str
    total: Total


class Parameters(NamedTuple):
    """A section with no Initial Margin has no `blends`, and else one for each case."""

    measures: Mapping[str, RiskMeasure] = {}
    blends: Sequence[Blend] = ()
    later_books: bool = False  # whether they are valued too

    def tails(self, scenarios: pd.Index) -> list[Tail]:
        """The first case's Ordinary and Stressed, on an axis of scenarios."""
        return [self.measures[name].on(scenarios) for name in self.blends[0][:2]]


def ordinary_days(market: Market, ordinary: Ordinary, findings: Findings) -> np.ndarray:
    days, section = market.days, market.section
    needed = ordinary.lookback + ordinary.scaling_window + ordinary.holding_period
    if len(days) < needed:
        findings.error(
            f"{section.history} is too short: {needed:,} business days are needed (lookback"
            f" {ordinary.lookback} + scaling_window {ordinary.scaling_window} + holding_period"
            f" {ordinary.holding_period}) and there are {len(days):,}; add history or lower these",
            section.table,
        )
    return np.arange(max(len(days) - ordinary.lookback, 0), len(days))


def stressed_days(market: Market, stressed: Stressed, findings: Findings) -> np.ndarray:
    days, section = market.days, market.section
    inside = np.zeros(len(days), bool)
    for first, last in np.array(stressed.periods, "datetime64[D]").reshape(-1, 2):
        in_period = (first <= days) & (days <= last)
        period = f"the stress period {first} to {last}"
        if not in_period.any():
            message = f"{period} holds no business day of {section.history} up to the margin date"
            findings.error(message, "model.toml")
        elif (before := np.argmax(in_period)) < stressed.holding_period:
            findings.error(
                f"{section.history} is too short for {period}:"
                f" {stressed.holding_period} business days"
                f" are needed before it and there are {before}; add history or start it later",
                section.table,
            )
        inside |= in_period
    if stressed.measure == "var" and inside.sum() == 1:
        findings.error("stressed: VaR needs two scenarios or more, and there is one", "model.toml")
    return np.flatnonzero(inside)


def lay_out(market: Market, cases: list[Case], findings: Findings) -> tuple[Scenarios, Parameters]:
    """The scenarios and measures of several models, each distinct one just once.

    A shock takes the place of its model's stress periods.
    """
    scaled: dict[tuple[object, ...], Window] = {}
    unscaled: dict[int, Window] = {}  # by holding period, with the days of every case
    measures: dict[str, RiskMeasure] = {}
    blends = []

    def measure(window: Window, settings: Measure) -> str:
        name = f"{window.name} {settings}"
        if name not in measures:
            measures[name] = RiskMeasure.of(window.labels(market.days), settings)
        return name

    for model, shock in cases:
        o, period = model.ordinary, model.stressed.holding_period
        key = (o.lookback, o.scaling_window, o.smoothing, o.scaling, o.holding_period)
        ends = ordinary_days(market, o, findings)
        ordinary = scaled.setdefault(
            key, Window(_next("ordinary", scaled), o.holding_period, ends, o)
        )
        if shock:
            stressed = shock_label(shock)
            measures[stressed] = RiskMeasure(np.array([stressed], object), 1)
        else:
            ends = stressed_days(market, model.stressed, findings)
            every = unscaled.get(period) or Window(_next("stressed", unscaled), period, ends)
            unscaled[period] = replace(every, ends=np.union1d(every.ends, ends))
            stressed = measure(replace(every, ends=ends), model.stressed)
        blends.append(Blend(measure(ordinary, o), stressed, model.total))

    windows = [*scaled.values(), *(window for window in unscaled.values() if len(window.ends))]
    scenarios = Scenarios(market.days, windows, [shock for _, shock in cases if shock])
    if len(scenarios) > limits.SCENARIOS:
        findings.error(f"{len(scenarios):,} scenarios are past the limit of {limits.SCENARIOS:,}")
    return scenarios, Parameters(measures, blends, any(blend.total.roll_off for blend in blends))


def _next(name: str, earlier: Sized) -> str:
    return f"{name} {len(earlier) + 1}" if len(earlier) else name
