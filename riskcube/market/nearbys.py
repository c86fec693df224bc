"""Futures as nearbys: the first to expire, the second, and so on (section 2.3, ruling 8)."""

from dataclasses import replace

import numpy as np
import pandas as pd

from riskcube.columns import days_of, labels, lookup, pick, starts
from riskcube.findings import UNHEARD, Findings, Flag
from riskcube.inputs.folder import Reference
from riskcube.market.view import Market
from riskcube.sections.section import Section

SAME_CLOSE = 1e-3  # as a share of it: a mini may have a coarser tick


class Strips:
    """Each underlying's futures, in order of expiry. A contract is a place in `ids`, or -1.

    Where the section has minis, futures that share an expiry are one contract, which goes by the
    name of the largest.
    """

    def __init__(self, section: Section, reference: Reference) -> None:
        rows = section.futures(reference).dropna(subset=["underlying", "expiry"])
        size = -rows["multiplier"] * section.has_minis
        rows = rows.assign(size=size).sort_values(["underlying", "expiry", "size", "instrument"])
        self._futures = labels(rows["instrument"])
        owner, self._underlyings = pd.factorize(labels(rows["underlying"]))
        expiry = days_of(rows["expiry"])
        first = starts(owner, expiry)[:-1] if section.has_minis else np.arange(len(rows))
        self._contract = np.searchsorted(first, np.arange(len(rows)), "right") - 1
        self.ids, self._owner, self.expiry = self._futures[first], owner[first], expiry[first]
        self._keys = self._key(self._owner, self.expiry)

    @staticmethod
    def _key(owner: np.ndarray, days: np.ndarray | np.datetime64) -> np.ndarray:
        return owner * 2**20 + np.asarray(days).astype(np.int64)

    def places(self, futures: np.ndarray | pd.Series | tuple[str, ...]) -> np.ndarray:
        return pick(self._contract, lookup(self._futures, futures), -1)

    def strip(self, underlying: str) -> np.ndarray:
        """Its contracts."""
        return np.flatnonzero(self._underlyings[self._owner] == underlying)

    def futures(self, contracts: np.ndarray) -> np.ndarray:
        """The names of these contracts, and of their minis."""
        return self._futures[np.isin(self._contract, contracts)]

    def named(self, contracts: np.ndarray) -> np.ndarray:
        return pick(self.ids, contracts, "")

    def leading(self, names: np.ndarray) -> np.ndarray:
        """The names, with each mini's replaced by its contract's."""
        return np.where((places := self.places(names)) < 0, names, self.named(places))

    def underlyings(self, contracts: np.ndarray) -> np.ndarray:
        return pick(self._underlyings[self._owner], contracts, "")

    def numbers(self, names: np.ndarray, date: np.datetime64) -> np.ndarray:
        """Which nearby each unexpired future is on `date`, counting from 1."""
        place = self.places(names)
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
        named = self.places(underlyings)
        return np.where(named >= 0, named, self.first_from(labels(underlyings), expiry))

    def closes(self, market: Market, contracts: np.ndarray, findings: Findings) -> np.ndarray:
        """By business day and contract, for those given. The last column, that of -1, is empty."""
        futures = self.futures(contracts)
        closes = np.full((len(market.days), len(self.ids) + 1), np.nan)
        self._merge(market.closes(futures, market.days, findings), futures, closes, findings)
        return closes

    def latest_closes(self, market: Market, contracts: np.ndarray) -> np.ndarray:
        """The margin date's, or those that are carried to it."""
        futures, closes = self.futures(contracts), np.full((1, len(self.ids) + 1), np.nan)
        self._merge(market.latest_closes(futures)[None], futures, closes, UNHEARD)
        return np.asarray(closes[0, contracts])

    def _merge(
        self, quoted: np.ndarray, futures: np.ndarray, closes: np.ndarray, findings: Findings
    ) -> None:
        """Fill `closes` from those `quoted` for the `futures`. A mini's serve on the days that its
        contract has none, and must agree on the others."""
        contract = self.places(futures)
        mini = futures != self.ids[contract]
        closes[:, contract[~mini]] = quoted[:, ~mini]
        for name, place, own in zip(futures[mini], contract[mini], quoted.T[mini], strict=True):
            known = closes[:, place]
            size = np.fmax(np.abs(known), np.fmax.reduce(np.abs(known)) / 2)
            if len(apart := np.flatnonzero(np.abs(own - known) > SAME_CLOSE * size)):
                product, day = self._underlyings[self._owner[place]], apart[-1]
                findings.error(
                    f"{name} and {self.ids[place]} are futures of {product} that both expire on"
                    f" {self.expiry[place]}, but they close apart, at {own[day]:g} and"
                    f" {known[day]:g}. If they are different products, such as a month and a"
                    " quarter, give each its own underlying; if not, correct the closes",
                    "instruments",
                    column="underlying",
                    cause=("instrument", product),
                )
            closes[:, place] = np.where(np.isnan(known), own, known)

    @staticmethod
    def pick(closes: np.ndarray, contracts: np.ndarray) -> np.ndarray:
        """Each day's closes of that day's `contracts`."""
        return np.take_along_axis(closes, contracts, axis=1)

    def passed_on(self, flag: Flag) -> Flag:
        """A flag on some contracts' history touches whoever holds any of the strip."""
        return replace(flag, touches=tuple(self.underlyings(self.places(flag.subjects))))
