"""Which scenarios a job revalues, and which of them each risk measure looks at (ruling 1)."""

import numpy as np

from riskcube.findings import Findings
from riskcube.inputs import limits
from riskcube.inputs.model import Measure, Model, Ordinary, Stressed
from riskcube.margin.measures import Tail, tail_count
from riskcube.market.shocks import Shock
from riskcube.market.view import Market
from riskcube.scenarios.sets import Scenarios, Window

Case = tuple[Model, Shock | None]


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
        own = (first <= days) & (days <= last)
        period = f"the stress period {first} to {last}"
        if not own.any():
            message = f"{period} holds no business day of {section.history} up to the margin date"
            findings.error(message, "model.toml")
        elif (before := np.argmax(own)) < stressed.holding_period:
            findings.error(
                f"{section.history} is too short for {period}:"
                f" {stressed.holding_period} business days"
                f" are needed before it and there are {before}; add history or start it later",
                section.table,
            )
        inside |= own
    if stressed.measure == "var" and inside.sum() == 1:
        findings.error("stressed: VaR needs two scenarios or more, and there is one", "model.toml")
    return np.flatnonzero(inside)


def _tail(columns: np.ndarray, measure: Measure) -> Tail:
    count = tail_count(len(columns), measure.confidence) if len(columns) else 0
    return Tail(
        columns, count, measure.measure == "var", measure.tails == "double", measure.tail_decay
    )


def lay_out(
    market: Market, cases: list[Case], findings: Findings
) -> tuple[Scenarios, list[Tail], np.ndarray]:
    """The scenarios and measures of several models, each distinct one just once.

    A shock takes the place of its model's stress periods. The array gives, for each case, which of
    the measures are its Ordinary and its Stressed.
    """
    scaled: dict[tuple[object, ...], Window] = {}
    unscaled: dict[int, list[np.ndarray]] = {}
    plans = []
    for model, shock in cases:
        o = model.ordinary
        key = (o.lookback, o.scaling_window, o.smoothing, o.scaling, o.holding_period)
        scaled.setdefault(
            key, Window("ordinary", o.holding_period, ordinary_days(market, o, findings), o)
        )
        ends = np.empty(0, int) if shock else stressed_days(market, model.stressed, findings)
        unscaled.setdefault(model.stressed.holding_period, []).append(ends)
        plans.append((key, ends))
    windows: dict[object, Window] = dict(scaled.items())
    for period, parts in unscaled.items():
        if len(ends := np.unique(np.concatenate(parts))):
            windows[period] = Window("stressed", period, ends)
    shocks = [shock for _, shock in cases if shock]
    scenarios = Scenarios(market.days, list(windows.values()), shocks)
    if len(scenarios) > limits.SCENARIOS:
        findings.error(f"{len(scenarios):,} scenarios are past the limit of {limits.SCENARIOS:,}")

    offsets = dict(
        zip(windows, np.cumsum([1, *(len(w.ends) for w in windows.values())]), strict=False)
    )
    shock_columns = iter(range(len(scenarios) - len(shocks), len(scenarios)))
    tails: dict[tuple[object, ...], int] = {}
    distinct: list[Tail] = []
    choice = np.empty((len(cases), 2), int)
    for case, ((model, shock), (key, ends)) in enumerate(zip(cases, plans, strict=True)):
        period = model.stressed.holding_period
        if shock:
            stressed = Tail(np.array([next(shock_columns)]), 1, False, False, 1.0)
        else:
            columns = (
                offsets[period] + np.searchsorted(windows[period].ends, ends) if len(ends) else ends
            )
            stressed = _tail(columns, model.stressed)
        ordinary = _tail(offsets[key] + np.arange(len(windows[key].ends)), model.ordinary)
        for side, tail in enumerate((ordinary, stressed)):
            choice[case, side] = tails.setdefault((tail.columns.tobytes(), *tail[1:]), len(tails))
            distinct += [tail] * (len(tails) - len(distinct))
    return scenarios, distinct, choice
