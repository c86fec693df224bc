"""Closes that no market would give. Arrays are by day and instrument."""

import numpy as np
import pandas as pd

from riskcube.checks import nearbys
from riskcube.findings import Findings, some_of
from riskcube.market.suspensions import Suspensions

LARGE_MOVE = np.log(1.12)
FLAT_DAYS = 10
FLAT_DAYS_TO_DATE = 5
_SPLIT_RATIOS = np.log([1.5, 2.0])


def check_closes(
    closes: np.ndarray,
    days: np.ndarray,
    used: np.ndarray,
    names: np.ndarray,
    findings: Findings,
    *,
    can_split: bool = True,
) -> None:
    """Every check of a history of closes, on the moves that end on the `used` days (a mask)."""
    with np.errstate(divide="ignore", invalid="ignore"):
        before = pd.DataFrame(closes).ffill().to_numpy() if np.isnan(closes).any() else closes
        moves = np.log(closes[1:] / before[:-1])[used[1:]]
    moves[np.isinf(moves)] = np.nan  # a close of 0 is refused where it is needed
    days = days[1:][used[1:]]
    flat_closes(moves, days, names, findings)
    suspects = np.flatnonzero((np.abs(moves) > LARGE_MOVE).any(axis=0))
    for series, name in zip(moves.T[suspects], names[suspects], strict=True):
        known = ~np.isnan(series)
        series, dates = series[known], days[known]
        usual = np.partition(np.abs(series), len(series) // 2)[len(series) // 2]
        extreme = np.abs(series) > max(LARGE_MOVE, 10 * usual)
        checks = (price_jump, price_spike, *[unlisted_split] * can_split, large_move)
        any(check(series, extreme, dates, name, findings) for check in checks)  # the gravest alone


def check_changes(
    closes: np.ndarray, days: np.ndarray, used: np.ndarray, names: np.ndarray, findings: Findings
) -> None:
    """As `check_closes`, for prices that can reach 0, and so can halve in a real market."""
    odd = np.zeros(len(names), bool)
    for place, series in enumerate(closes.T):
        known = ~np.isnan(series) & (used | np.append(used[1:], False))
        found = series[known], days[known], names[place], findings
        odd[place] = nearbys.lone_zero(*found) or nearbys.change_of_unit(*found)
    closes, names = closes[:, ~odd], names[~odd]
    before = pd.DataFrame(closes).ffill().to_numpy()[:-1]
    changes, days = (closes[1:] - before)[used[1:]], days[1:][used[1:]]
    flat_closes(changes, days, names, findings)
    usual = pd.DataFrame(np.abs(closes)).median().to_numpy()
    for column in np.flatnonzero((np.abs(changes) > 0.3 * usual).any(axis=0)):
        day = np.nanargmax(np.abs(changes[:, column]))
        text = f"{{}} moves by {changes[day, column]:+.4g} on {days[day]}"
        if abs(changes[day, column]) > 1.5 * usual[column]:
            findings.warn(
                "price_jump", names[column], f"{text}; check for a change of unit", days[day]
            )
        else:
            findings.note(
                "large_move", names[column], f"{text}, which was taken as real", days[day]
            )


def price_jump(
    moves: np.ndarray, extreme: np.ndarray, days: np.ndarray, name: str, findings: Findings
) -> bool:
    if len(odd := days[np.abs(moves) > np.log(2)]):
        text = f"{{}} more than doubles or halves on {some_of(odd)}"
        findings.warn("price_jump", name, f"{text}; check for a split or a change of unit", odd[-1])
    return bool(len(odd))


def price_spike(
    moves: np.ndarray, extreme: np.ndarray, days: np.ndarray, name: str, findings: Findings
) -> bool:
    """A bad print is undone by the next close. A real crash seldom is."""
    undone = np.abs(moves[:-1] + moves[1:]) < np.abs(moves[:-1]) / 5
    if len(odd := days[:-1][extreme[:-1] & undone & (np.abs(moves[:-1]) > np.log(1.4))]):
        text = f"{{}} leaps on {some_of(odd)} and is back the next day; check that close"
        findings.warn("price_spike", name, text, odd[-1])
    return bool(len(odd))


def unlisted_split(
    moves: np.ndarray, extreme: np.ndarray, days: np.ndarray, name: str, findings: Findings
) -> bool:
    """A move by a common ratio, out of a calm market."""
    size, large = np.abs(moves), np.flatnonzero(extreme)
    near = large[(np.abs(size[large, None] - _SPLIT_RATIOS) < [0.03, 0.1]).any(axis=1)]
    calm = [day for day in near if not day or size[max(day - 5, 0) : day].mean() < 0.04]
    if len(odd := days[calm]):
        text = f"{{}} moves as in a split on {some_of(odd)}; if it was one, list it in splits"
        findings.warn("unlisted_split", name, text, odd[-1])
    return bool(len(odd))


def large_move(
    moves: np.ndarray, extreme: np.ndarray, days: np.ndarray, name: str, findings: Findings
) -> bool:
    """Real crashes look the same, so this is only a note."""
    if extreme.any():
        worst = np.abs(moves).argmax()
        text = (
            f"{{}} moves by {np.expm1(moves[worst]):+.0%} on {days[worst]}, which was taken as real"
        )
        findings.note("large_move", name, text, days[worst])
    return bool(extreme.any())


def unchanged_runs(moves: np.ndarray) -> np.ndarray:
    """On each day, for how many moves a series has stood still. A missing one breaks nothing."""
    still = np.cumsum(moves == 0, axis=0)
    return still - np.maximum.accumulate(np.where(np.abs(moves) > 0, still, 0), axis=0)


def flat_closes(moves: np.ndarray, days: np.ndarray, names: np.ndarray, findings: Findings) -> None:
    suspects = np.flatnonzero((moves == 0).sum(axis=0) >= FLAT_DAYS_TO_DATE)
    for name, run in zip(names[suspects], unchanged_runs(moves[:, suspects]).T, strict=True):
        if run.max() >= FLAT_DAYS or run[-1] >= FLAT_DAYS_TO_DATE:
            end = run.argmax() if run.max() >= FLAT_DAYS else len(run) - 1
            text = (
                f"{{}} has the same close for {run[end] + 1} days to {days[end]}, which lowers its"
                " margin; delete closes that are only repeated,"
                " or give it a margin_pct in overrides"
            )
            findings.warn("flat_closes", name, text, days[end])


def suspension(gaps: Suspensions, days: np.ndarray, names: np.ndarray, findings: Findings) -> None:
    for column, last, resumed, difference in zip(*gaps, strict=True):
        text = (
            f"{{}} has no close between {days[last]} and {days[resumed]}, and resumes"
            f" {np.expm1(difference):+.0%} from its proxy; that move was put on the day it resumed"
        )
        findings.warn("suspension", names[column], text, days[resumed])


def hidden_move(futures: np.ndarray, product: str, findings: Findings) -> None:
    text = (
        "{} resumes after missing closes far from where its neighbour went, and that move is in"
        " no scenario; add the closes"
    )
    findings.warn("hidden_move", futures, text, touches=[product] * len(futures))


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
