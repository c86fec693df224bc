"""Judging margins against realised losses: coverage, its tests, and procyclicality."""

import numpy as np
import pandas as pd
from scipy.special import chdtrc, xlogy

RISE_DAYS = (1, 5, 30)


def _log_likelihood(hits: float, misses: float, probability: float | None = None) -> float:
    """Of so many hits and misses; by default at their own frequency."""
    if probability is None:
        probability = hits / (hits + misses) if hits + misses else 0.0
    return float(xlogy(hits, probability) + xlogy(misses, 1 - probability))


def kupiec(breached: np.ndarray, confidence: float) -> float:
    """The likelihood ratio for "breaches come at the rate 1 - confidence"."""
    hits, misses = breached.sum(), (~breached).sum()
    return max(
        2 * (_log_likelihood(hits, misses) - _log_likelihood(hits, misses, 1 - confidence)), 0.0
    )


def christoffersen(before: np.ndarray, after: np.ndarray) -> float:
    """The likelihood ratio for "a breach in one period makes one in the next no likelier"."""
    apart = sum(
        _log_likelihood(side.sum(), (~side).sum()) for side in (after[before], after[~before])
    )
    return max(2 * (apart - _log_likelihood(after.sum(), (~after).sum())), 0.0)


def separate_breaches(places: np.ndarray, holding_period: int) -> int:
    """How many of the breaches, on these business days, do not overlap an earlier one."""
    count, free = 0, -1
    for place in places:
        if place >= free:
            count, free = count + 1, place + holding_period
    return count


def procyclicality(margin: np.ndarray) -> dict[str, float]:
    """Peak to trough, and the largest rises in percent. Days with no margin are no base."""
    base = np.where(margin > 0, margin, np.nan)
    figures = {"peak_to_trough": float(np.fmax.reduce(base) / np.fmin.reduce(base))}
    for days in RISE_DAYS:
        rises = margin[days:] / base[:-days] - 1
        figures[f"rise_{days}d_pct"] = 100 * float(np.fmax.reduce(rises, initial=np.nan))
    return figures


def summarise(
    days: pd.DataFrame, calendar: np.ndarray, holding_period: int, confidence: float
) -> pd.DataFrame:
    """One row for each account of one section's `days`, whose rows are in order of date.

    Holding periods overlap. The tests use every day and divide their statistics by the period's
    length, so that no choice of a first day decides which breaches they see (ruling 31).
    """
    records = []
    for account, rows in days.groupby("account", sort=True):
        place = np.searchsorted(calendar, rows["date"].to_numpy("datetime64[D]"))
        excess = (rows["realised_loss"] - rows["initial_margin"]).to_numpy()
        known = ~np.isnan(excess)
        breached = excess > 0
        followed = known & np.isin(place + holding_period, place[known])
        following = np.searchsorted(place, place[followed] + holding_period)
        record = {
            "member": rows["member"].iloc[0],
            "account": account,
            "currency": rows["currency"].iloc[0],
        }
        record |= {
            "days": known.sum(),
            "breaches": breached.sum(),
            "coverage_pct": 100 * (1 - breached.sum() / known.sum()) if known.any() else np.nan,
            "largest_excess": excess[breached].max() if breached.any() else np.nan,
            "mean_excess": excess[breached].mean() if breached.any() else np.nan,
            "periods": -(-known.sum() // holding_period),
            "period_breaches": separate_breaches(place[breached], holding_period),
        }
        rate = kupiec(breached[known], confidence) / holding_period if known.any() else np.nan
        clustering = (
            christoffersen(breached[followed], breached[following]) / holding_period
            if followed.any()
            else np.nan
        )
        tests = {
            "kupiec": (rate, 1),
            "christoffersen": (clustering, 1),
            "joint": (rate + clustering, 2),
        }
        for name, (statistic, freedom) in tests.items():
            record |= {f"{name}_statistic": statistic, f"{name}_p": chdtrc(freedom, statistic)}
        for prefix, column in (("", "initial_margin"), ("unstressed_", "unstressed_margin")):
            margin = np.full(place[-1] - place[0] + 1, np.nan)
            margin[place - place[0]] = rows[column]
            record |= {prefix + name: value for name, value in procyclicality(margin).items()}
        record["unstressed_breaches"] = (rows["realised_loss"] > rows["unstressed_margin"]).sum()
        records.append(record | {"section": rows["section"].iloc[0]})
    return pd.DataFrame(records)
