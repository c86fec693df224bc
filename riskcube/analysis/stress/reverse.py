"""The reverse test: the smallest multiple of a scenario's moves at which Cover 2 reaches the fund.

Cover 2 need not rise with the multiple: a spread of options can lose most in a middling move. So
the whole range is scanned first. Later rounds narrow the first crossing, and look into every peak
before it that might hide another. A round revalues all of its multiples together.
"""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from riskcube.analysis.stress.fund import StressResult
from riskcube.analysis.stress.scenarios import StressScenarios
from riskcube.columns import labels
from riskcube.margin.plan import SectionPlan
from riskcube.scenarios.shock_returns import ShockReturns

LARGEST = 10
TICKS = 10_000  # in a multiple of 1: the search runs over whole ticks
FEWEST_STEPS, MOST_STEPS = 36, 400
_SCAN_COST = 2e8  # contracts times multiples, with a stock's revaluation as 1
_SCAN_SIZE = 4_000  # multiples
_HIGHEST_VOL = 10.0  # compounding soon passes what a tree can price, and any option's worth

# Revalues multiples of some scenarios, given by their places. It yields their `cover_2` rows.
Revalue = Callable[[Mapping[int, np.ndarray]], pd.DataFrame]


def tested(today: StressResult) -> list[int]:
    """The worst historical scenario, and each shock."""
    kinds = today.scenarios.kinds
    historical = today.ranking[kinds[today.ranking] == "historical"]
    return [*historical[:1].tolist(), *np.flatnonzero(kinds == "shock").tolist()]


def scan_steps(scenarios: int, cost: float) -> int:
    """A membership that is cheap to revalue is scanned more finely."""
    affordable = min(_SCAN_COST / cost, _SCAN_SIZE) // scenarios
    return int(np.clip(affordable, FEWEST_STEPS, MOST_STEPS))


def reverse_test(places: list[int], fund: float, steps: int, revalue: Revalue) -> pd.DataFrame:
    """The `reverse` table of the scenarios at `places`."""
    scan = np.union1d(np.rint(LARGEST * TICKS * np.linspace(0, 1, steps + 1) ** 2), [TICKS])
    wanted, rounds = dict.fromkeys(places, scan), []
    while wanted:
        rounds.append(
            revalue({place: ticks / TICKS for place, ticks in wanted.items()}).assign(
                place=np.repeat(list(wanted), list(map(len, wanted.values()))),
                tick=np.concatenate(list(wanted.values())),
            )
        )
        tried = pd.concat(rounds).sort_values("tick").groupby("place")
        wanted = {
            place: ticks
            for place, rows in tried
            if len(ticks := next_ticks(rows["tick"].to_numpy(), rows["cover_2"].to_numpy(), fund))
        }
    return pd.DataFrame([_outcome(tried.get_group(place), fund) for place in places])


def next_ticks(ticks: np.ndarray, cover_2: np.ndarray, fund: float) -> np.ndarray:
    """What to try after `ticks`, which are in order. Nothing, once the answer is known."""
    reached = np.flatnonzero(cover_2 >= fund)
    known = slice(reached[0] + 1 if len(reached) else None)
    wanted = _around_peaks(ticks[known], cover_2[known], fund)
    if len(reached) and reached[0]:
        wanted = np.append(wanted, _around_crossing(ticks[known][-2:], cover_2[known][-2:], fund))
    return np.setdiff1d(np.floor(wanted), ticks)


def _around_crossing(ticks: np.ndarray, cover_2: np.ndarray, fund: float) -> np.ndarray:
    """Close about where a straight line would cross; and the thirds, in case it is far out."""
    (low, high), guess = ticks, np.interp(fund, cover_2, ticks)
    near = guess + (high - low) * np.array([-1 / 16, -1 / 256, 1 / 256, 1 / 16])
    return np.clip([guess, guess + 1, *near, *np.linspace(low, high, 4)[1:3]], low, high)


def _around_peaks(ticks: np.ndarray, cover_2: np.ndarray, fund: float) -> np.ndarray:
    """A peak is passed over only if twice its steeper side would not carry it to the fund.

    A side that starts from 0 may be steeper than it looks, since losses are floored there.
    """
    width, rise = np.diff(ticks), np.diff(cover_2)
    slope, height = np.abs(rise) / width, cover_2[1:-1]
    is_peak = (rise[:-1] > 1e-9 * fund) & (rise[1:] <= 0)
    reach = height + 2 * np.maximum(slope[:-1], slope[1:]) * np.maximum(width[:-1], width[1:])
    floored = (cover_2[:-2] == 0) | (cover_2[2:] == 0)
    peaks = 1 + np.flatnonzero(is_peak & ((reach >= fund) | floored))
    sides = np.append(peaks - 1, peaks)
    return (ticks[sides, None] + width[sides, None] * np.array([0.25, 0.5, 0.75])).ravel()


def _outcome(tried: pd.DataFrame, fund: float) -> dict[str, object]:
    if (reached := tried[tried["cover_2"] >= fund]).empty:
        nothing = {"multiple": np.nan, "first": "", "second": "", "cover_2": np.nan}
        outcome = f"no multiple up to {LARGEST} reaches the fund"
        return {"scenario": tried["scenario"].iloc[0], **nothing, "outcome": outcome}
    row = reached.iloc[0]
    return {
        "scenario": row["scenario"],
        "multiple": row["tick"] / TICKS,
        **row[["first", "second", "cover_2"]],
        "outcome": "reaches the fund",
    }


def multiplied_returns(
    plan: SectionPlan,
    rows: range,
    known: xr.DataArray,
    scenarios: StressScenarios,
    multiples: Mapping[int, np.ndarray],
) -> np.ndarray:
    """By factor of `rows`, today's market and then each multiple; `known` are their returns so far.

    Log returns multiply, so relative moves compound. A shock is applied afresh to prices, since
    what follows its moves, such as a warrant, need not do so in proportion.
    """
    factors = plan.pricing.factors.iloc[rows.start : rows.stop]
    kinds, parts = labels(factors["kind"]), [np.zeros((len(rows), 1))]
    prices = [
        ShockReturns(kind, factors[kinds == kind], plan.market)
        for kind in ("price", "nearby", "future")
        if kind in kinds
    ]
    vols = kinds == "vol"
    room = np.log(_HIGHEST_VOL / factors["value"][vols].fillna(0.2).to_numpy())
    for place, times in multiples.items():
        once = known.sel(scenario=scenarios.labels[plan.market.section.name][place]).values[0]
        returns = np.outer(once, times)
        if shock := scenarios.shocks[place]:
            for under in prices:
                returns[kinds == under.kind] = under.of(shock, multiples=times).T
        returns[vols] = np.minimum(returns[vols], np.maximum(room, once[vols])[:, None])
        parts.append(returns)
    return np.hstack(parts)
