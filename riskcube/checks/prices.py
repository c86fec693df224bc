"""Closes that no market would give. Arrays are by day and instrument."""

import numpy as np
import pandas as pd

from riskcube.checks import nearbys
from riskcube.findings import Findings
from riskcube.market.suspensions import Suspensions

LARGE_MOVE = np.log(1.12)
RECENT_DAYS = 5  # for which a large move is noted
FLAT_DAYS = 10
FLAT_DAYS_TO_DATE = 5
_UNSETTLED_DAYS = 3  # for which an unlisted action still moves the mark of a trade from before it
_COMMON_RATIOS = np.log([3 / 2, 5 / 3, 7 / 4, 2])
_SMALL_RATIOS = np.log([5 / 4, 4 / 3])
_AROUND = 5  # days on each side of a move


def check_closes(
    closes: np.ndarray,
    days: np.ndarray,
    used: np.ndarray,
    names: np.ndarray,
    findings: Findings,
    *,
    can_split: bool = True,
) -> None:
    """Every check of a history of closes, on the moves that end on the `used` days (a mask).

    A move draws its gravest check alone. The `days` run to the margin date.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        before = pd.DataFrame(closes).ffill().to_numpy() if np.isnan(closes).any() else closes
        moves = np.log(closes[1:] / before[:-1])[used[1:]]
    moves[np.isinf(moves)] = np.nan  # a close of 0 is refused where it is needed
    days, age = days[1:][used[1:]], np.arange(len(days) - 1)[::-1][used[1:]]
    flat_closes(moves, days, names, findings)
    suspects = np.flatnonzero((np.abs(moves) > LARGE_MOVE).any(axis=0))
    for series, name in zip(moves.T[suspects], names[suspects], strict=True):
        known = ~np.isnan(series)
        series, dates, ages = series[known], days[known], age[known]
        usual = np.partition(np.abs(series), len(series) // 2)[len(series) // 2]
        extreme = np.abs(series) > max(LARGE_MOVE, 10 * usual)
        jump = np.abs(series) > np.log(2)
        spike = _is_undone(series) & extreme & ~jump
        extreme &= ~(jump | spike | np.append(False, spike[:-1]))
        split = _looks_split(series, extreme & can_split, usual, ages)
        findings.warn_of_each("price_jump", name, dates[jump], _JUMP)
        findings.warn_of_each("price_spike", name, dates[spike], _SPIKE)
        findings.warn_of_each("unlisted_split", name, dates[split], _SPLIT)
        for day in np.flatnonzero(extreme & ~split & (ages < RECENT_DAYS)):
            _note_large_move(name, f"{np.expm1(series[day]):+.0%}", dates[day], findings)


_JUMP = "{} more than doubles or halves on {day}; check for a split or a change of unit"
_SPIKE = "{} leaps on {day} and is back the next day; check that close"
_SPLIT = (
    "{} moves on {day} as in a split or another corporate action; if it was one, list it in"
    " corporate_actions"
)


def _is_undone(moves: np.ndarray) -> np.ndarray:
    """A bad print is undone by the next close. A real crash seldom is."""
    undone = np.abs(moves[:-1] + moves[1:]) < np.abs(moves[:-1]) / 5
    return np.append(undone, False) & (np.abs(moves) > np.log(1.4))


def _looks_split(
    moves: np.ndarray, extreme: np.ndarray, usual: float, age: np.ndarray
) -> np.ndarray:
    """A move by a common ratio, with calm days on both sides: a real crash has wild ones after it.

    While trades from before it are unsettled, more is at stake and less is known. Smaller ratios
    then count too, and so does any move of over 1.4 times.
    """
    size, found = np.abs(moves), np.zeros(len(moves), bool)
    unsettled = age < _UNSETTLED_DAYS
    for day in np.flatnonzero(extreme & (size > np.where(unsettled, 0.18, np.log(1.4)))):
        ratios = np.append(_COMMON_RATIOS, _SMALL_RATIOS if unsettled[day] else ())
        near = np.abs(size[day] - ratios).min() < max(3 * usual, 0.01)
        sides = size[max(day - _AROUND, 0) : day], size[day + 1 : day + 1 + _AROUND]
        calm = all(side.mean() < max(3 * usual, 0.02) for side in sides if len(side))
        found[day] = (near and calm) or (unsettled[day] and size[day] > np.log(1.4))
    return found


def _note_large_move(name: str, move: str, day: np.datetime64, findings: Findings) -> None:
    """Real crashes look the same, so this is only a note."""
    text = f"{{}} moves by {move} on {day}, which was taken as real"
    findings.note("large_move", name, text, day)


def check_changes(
    closes: np.ndarray, days: np.ndarray, used: np.ndarray, names: np.ndarray, findings: Findings
) -> None:
    """As `check_closes`, for prices that can reach 0, and so can halve in a real market."""
    closes, rescaled = closes.copy(), np.zeros(closes.shape, bool)
    for place, (series, name) in enumerate(zip(closes.T, names, strict=True)):
        known = ~np.isnan(series) & (used | np.append(used[1:], False))
        zero = np.isin(days, nearbys.lone_zero(series[known], days[known], name, findings))
        series[zero], known = np.nan, known & ~zero
        leaps = nearbys.change_of_unit(series[known], days[known], name, findings)
        rescaled[:, place] = np.isin(days, leaps)
    changes = closes[1:] - pd.DataFrame(closes).ffill().to_numpy()[:-1]
    changes = np.where(rescaled[1:], np.nan, changes)[used[1:]]
    days, age = days[1:][used[1:]], np.arange(len(days) - 1)[::-1][used[1:]]
    flat_closes(changes, days, names, findings)
    usual = pd.DataFrame(np.abs(closes)).median().to_numpy()
    text = "{} moves by more than its usual price on {day}; check for a change of unit"
    for column in np.flatnonzero((np.abs(changes) > 0.3 * usual).any(axis=0)):
        name, size = names[column], np.abs(changes[:, column])
        findings.warn_of_each("price_jump", name, days[jump := size > 1.5 * usual[column]], text)
        for day in np.flatnonzero((size > 0.3 * usual[column]) & ~jump & (age < RECENT_DAYS)):
            _note_large_move(name, f"{changes[day, column]:+.4g}", days[day], findings)


def unchanged_runs(moves: np.ndarray) -> np.ndarray:
    """On each day, for how many moves a series has stood still. A missing one breaks nothing."""
    still = np.cumsum(moves == 0, axis=0)
    return still - np.maximum.accumulate(np.where(np.abs(moves) > 0, still, 0), axis=0)


def flat_until(moves: np.ndarray) -> np.ndarray:
    """Which moves are the last of `FLAT_DAYS` or more that are all 0."""
    run = unchanged_runs(moves)
    following = np.concatenate([run[1:], np.zeros_like(run[:1])])
    return np.asarray((run >= FLAT_DAYS) & (following == 0))


def flat_closes(moves: np.ndarray, days: np.ndarray, names: np.ndarray, findings: Findings) -> None:
    text = (
        "{} has the same close day after day up to {day}, which lowers its margin; delete closes"
        " that are only repeated, or give it a margin_pct in overrides"
    )
    for column in np.flatnonzero((moves == 0).sum(axis=0) >= FLAT_DAYS_TO_DATE):
        known = ~np.isnan(moves[:, column])
        ends = flat_until(moves[known, column])
        ends[-1] |= unchanged_runs(moves[:, column])[-1] >= FLAT_DAYS_TO_DATE
        findings.warn_of_each("flat_closes", names[column], days[known][ends], text)


def suspension(gaps: Suspensions, days: np.ndarray, names: np.ndarray, findings: Findings) -> None:
    for column, last, resumed, difference in zip(*gaps, strict=True):
        text = (
            f"{{}} has no close between {days[last]} and {days[resumed]}, and resumes"
            f" {np.expm1(difference):+.0%} from its proxy; that move was put on the day it resumed"
        )
        findings.warn("suspension", names[column], text, days[resumed])


def hidden_move(futures: np.ndarray, days: np.ndarray, product: str, findings: Findings) -> None:
    for future, day in zip(futures, days, strict=True):
        text = (
            f"{{}} resumes on {day}, after missing closes, far from where its neighbour went, and"
            " that move is in no scenario; add the closes"
        )
        findings.warn("hidden_move", future, text, day, touches=[product])


def repeated_day(
    today: np.ndarray, yesterday: np.ndarray, date: np.datetime64, findings: Findings
) -> None:
    """Yesterday's file, sent again under today's date."""
    both = ~np.isnan(today + yesterday)
    if both.sum() >= 3 and (today == yesterday)[both].mean() >= 0.9:
        text = f"nearly every close of {date} is that of the day before; check that {{}} is today's"
        findings.warn("repeated_day", "prices", text, date, scope="all")


def overnight_jump(
    close: np.ndarray,
    previous: np.ndarray,
    names: np.ndarray,
    date: np.datetime64,
    findings: Findings,
) -> None:
    """For futures, whose own two closes set the variation margin."""
    jumps = np.abs(close - previous) > 0.45 * np.maximum(np.abs(close), np.abs(previous))
    text = (
        f"{{}} about doubles or halves on {date}, and pays variation margin on that;"
        " check both closes"
    )
    findings.warn("overnight_jump", names[jumps], text, date)


def markets_apart(
    closes: np.ndarray, names: np.ndarray, date: np.datetime64, findings: Findings
) -> None:
    """`closes` are by instrument and market, its own first."""
    far = (np.abs(closes - closes[:, :1]) > 0.2 * np.abs(closes[:, :1])).any(axis=1)
    text = "the closes of {} on different markets are far apart; check their units"
    findings.warn("markets_apart", names[far], text, date)
