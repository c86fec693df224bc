"""Futures as nearbys: the first to expire, the second, and so on (section 2.3, ruling 8)."""

from dataclasses import replace

import numpy as np
import pandas as pd

from riskcube.columns import days_of, labels, lookup, pick
from riskcube.findings import Findings, Flag
from riskcube.inputs.folder import Reference
from riskcube.market.view import Market
from riskcube.sections.section import Section


class Strips:
    """Each underlying's futures, in order of expiry. A contract is a place in `ids`, or -1."""

    def __init__(self, section: Section, reference: Reference) -> None:
        rows = section.futures(reference).dropna(subset=["underlying", "expiry"])
        rows = rows.sort_values(["underlying", "expiry", "instrument"])
        self.ids = labels(rows["instrument"])
        self._owner, self._underlyings = pd.factorize(labels(rows["underlying"]))
        self.expiry = days_of(rows["expiry"])
        self._keys = self._key(self._owner, self.expiry)

    @staticmethod
    def _key(owner: np.ndarray, days: np.ndarray | np.datetime64) -> np.ndarray:
        return owner * 2**20 + np.asarray(days).astype(np.int64)

    def length(self, underlying: str) -> int:
        return len(self.of_underlying(underlying))

    def of_underlying(self, underlying: str) -> np.ndarray:
        return self.ids[self._underlyings[self._owner] == underlying]

    def named(self, contracts: np.ndarray) -> np.ndarray:
        return pick(self.ids, contracts, "")

    def underlyings(self, contracts: np.ndarray) -> np.ndarray:
        return pick(self._underlyings[self._owner], contracts, "")

    def numbers(self, names: np.ndarray, date: np.datetime64) -> np.ndarray:
        """Which nearby each unexpired contract is on `date`, counting from 1."""
        place = lookup(self.ids, names)
        return place - np.searchsorted(self._keys, self._key(self._owner[place], date)) + 1

    def first_from(
        self, underlyings: np.ndarray, days: np.ndarray, later: np.ndarray | int = 0
    ) -> np.ndarray:
        """Each underlying's first contract to expire on its day or after, or a `later` one."""
        owner = lookup(self._underlyings, underlyings)
        place = np.searchsorted(self._keys, self._key(owner, days)) + later
        listed = (owner >= 0) & (pick(self._owner, np.minimum(place, len(self.ids)), -1) == owner)
        return np.where(listed, place, -1)

    def contracts(
        self, underlyings: np.ndarray, numbers: np.ndarray, days: np.ndarray
    ) -> np.ndarray:
        """By day, the contract that is nearby `numbers[i]` of `underlyings[i]`."""
        return self.first_from(underlyings, days[:, None], numbers - 1)

    def of_options(self, underlyings: np.ndarray | pd.Series, expiry: np.ndarray) -> np.ndarray:
        """The future that each option names, or else its product's first to expire with it or
        after."""
        named = lookup(self.ids, underlyings)
        return np.where(named >= 0, named, self.first_from(labels(underlyings), expiry))

    def closes(self, market: Market, contracts: np.ndarray, findings: Findings) -> np.ndarray:
        """By business day and contract, for those given. The last column, that of -1, is empty."""
        wanted = np.setdiff1d(contracts, [-1])
        closes = np.full((len(market.days), len(self.ids) + 1), np.nan)
        closes[:, wanted] = market.closes(self.ids[wanted], market.days, findings)
        return closes

    @staticmethod
    def pick(closes: np.ndarray, contracts: np.ndarray) -> np.ndarray:
        """Each day's closes of that day's `contracts`."""
        return np.take_along_axis(closes, contracts, axis=1)

    def passed_on(self, flag: Flag) -> Flag:
        """A flag on some contracts' history touches whoever holds any of the strip."""
        return replace(flag, touches=tuple(self.underlyings(lookup(self.ids, flag.subjects))))
