"""Dividend futures as nearbys, and the paid-dividend scaling (section 2.3, ruling 8)."""

import numpy as np
import pandas as pd

from riskcube.columns import days_of, labels, lookup, pick
from riskcube.findings import Findings
from riskcube.inputs.folder import Reference
from riskcube.market.view import Market


class Strips:
    """Each underlying's dividend futures, in order of expiry."""

    def __init__(self, reference: Reference) -> None:
        rows = reference.instruments
        rows = rows[rows["kind"] == "dividend_future"].sort_values(
            ["underlying", "expiry", "instrument"]
        )
        self.ids = labels(rows["instrument"])
        self._owner, self._underlyings = pd.factorize(labels(rows["underlying"]))
        self._keys = self._key(self._owner, days_of(rows["expiry"]))

    @staticmethod
    def _key(owner: np.ndarray, days: np.ndarray | np.datetime64) -> np.ndarray:
        return owner * 2**20 + np.asarray(days).astype(np.int64)

    def numbers(self, names: np.ndarray, date: np.datetime64) -> np.ndarray:
        """Which nearby each unexpired contract is on `date`, counting from 1."""
        place = lookup(self.ids, names)
        return place - np.searchsorted(self._keys, self._key(self._owner[place], date)) + 1

    def prices(
        self, market: Market, underlyings: np.ndarray, numbers: np.ndarray, findings: Findings
    ) -> np.ndarray:
        """By business day, the close of nearby `numbers[i]` of `underlyings[i]`, or NaN."""
        owner = lookup(self._underlyings, underlyings)
        place = np.searchsorted(self._keys, self._key(owner, market.days[:, None])) + numbers - 1
        listed = (owner >= 0) & (pick(self._owner, np.minimum(place, len(self.ids)), -1) == owner)
        used = np.unique(place[listed])
        closes = np.full((len(market.days), len(used) + 1), np.nan)
        closes[:, :-1] = market.closes(self.ids[used], market.days, findings)
        return np.take_along_axis(
            closes, np.where(listed, np.searchsorted(used, place), -1), axis=1
        )


def unpaid_share(
    futures: pd.DataFrame, close: np.ndarray, market: Market, findings: Findings
) -> np.ndarray:
    """What is left of each dividend future's returns once the dividends paid are taken out."""
    dividends = market.reference.dividends
    dividends = dividends.assign(underlying=labels(dividends["underlying"]))
    names = labels(futures["underlying"])
    dated = dividends["underlying"][dividends["pay_date"].notna()]
    findings.reject(
        dividends[
            dividends["pay_date"].isna() & dividends["underlying"].isin(set(dated) & set(names))
        ],
        "pay_date",
        "is empty, though other dividends of {underlying} have one; give all of them one, or none",
    )
    start = futures["period_start"].fillna(futures["expiry"] - pd.DateOffset(years=1))
    periods = pd.DataFrame(
        {"underlying": names, "start": start.to_numpy(), "end": futures["expiry"].to_numpy()}
    )
    inside = periods.reset_index().merge(dividends, on="underlying")
    inside = inside[(inside["pay_date"] > inside["start"]) & (inside["pay_date"] <= inside["end"])]
    future, is_paid = inside["index"].to_numpy(), days_of(inside["pay_date"]) <= market.date
    paid = np.bincount(future, inside["amount"].to_numpy() * is_paid, len(futures))
    left = np.bincount(future, ~is_paid, len(futures))
    applies = np.isin(names, dated)
    if len(bare := labels(futures["instrument"])[applies & (paid + left == 0)]):
        findings.warn(
            "no_dividend",
            bare,
            "no dividend is paid in the period of {}; check that the dividends table reaches it",
        )
    share = 1 - np.divide(paid, close, out=(paid > 0) * 1.0, where=close > paid)
    return np.where(applies, np.where(left > 0, share, 0.0), 1.0)
