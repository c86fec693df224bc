"""Everything that some trades need from the market, resolved once."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from riskcube.columns import labels, lookup
from riskcube.findings import Findings
from riskcube.inputs.tables import SECTIONS
from riskcube.margin.contracts import list_contracts
from riskcube.margin.mark_to_market import Marks
from riskcube.margin.marks import resolve_marks
from riskcube.margin.terms import resolve_terms
from riskcube.market.factors import FactorList
from riskcube.market.view import Market
from riskcube.pricing.revaluation import Pricing, Terms

Pair = tuple[str, str, str]  # section, product currency, clearing currency


@dataclass(frozen=True)
class Needs:
    keys: np.ndarray  # of contracts, in order
    carried: np.ndarray  # the keys of those with positions from before today
    pairs: frozenset[Pair]
    markets: frozenset[str]

    def within(self, other: "Needs") -> bool:
        arrays = ((self.keys, other.keys), (self.carried, other.carried))
        known = all(np.isin(own, others, kind="table").all() for own, others in arrays)
        return known and self.pairs <= other.pairs and self.markets <= other.markets


@dataclass(frozen=True)
class Catalogue:
    """The first `len(terms.name)` contracts are the equity section's: the rows of the price cube.

    The first factors are the exchange rates, one for each of `moving_pairs`.
    """

    needs: Needs
    contracts: pd.DataFrame
    terms: Terms
    pricing: Pricing
    factors: pd.DataFrame
    marks: Marks | None
    markets: np.ndarray  # the columns of the marks' closes, after the first
    rates: dict[Pair, float]
    moving_pairs: list[Pair]

    @classmethod
    def resolve(cls, needs: Needs, market: Market, findings: Findings, marked: bool) -> "Catalogue":
        contracts = list_contracts(needs.keys, market, findings)
        rates = {
            p: market.exchange_rate_now(p[1], p[2], p[0], findings) for p in sorted(needs.pairs)
        }
        moving = [pair for pair in rates if pair[0] == SECTIONS[0] and pair[1] != pair[2]]
        factors = FactorList()
        _, bases, quotes = np.array(moving, object).reshape(-1, 3).T
        factors.add("fx", bases, quotes, np.array([rates[pair] for pair in moving]))
        equity = contracts[contracts["section"] == SECTIONS[0]]
        terms, pricing = resolve_terms(equity, factors, market, findings)
        markets = np.array(sorted(needs.markets), object)
        carried = np.isin(contracts["key"], needs.carried)
        marks = (
            resolve_marks(contracts, terms, carried, markets, market, findings) if marked else None
        )
        return cls(needs, contracts, terms, pricing, factors.table(), marks, markets, rates, moving)

    @cached_property
    def fx_now(self) -> np.ndarray:
        return np.array([self.rates[pair] for pair in self.moving_pairs], float)

    @cached_property
    def _row_of_key(self) -> np.ndarray:
        keys = self.contracts["key"].to_numpy()
        rows = np.full(keys.max(initial=0) + 1, -1)
        rows[keys] = np.arange(len(keys))
        return rows

    def rows(self, keys: np.ndarray) -> np.ndarray:
        return self._row_of_key[keys]

    def market_numbers(self, names: np.ndarray) -> np.ndarray:
        return lookup(self.markets, names) + 1

    @cached_property
    def names(self) -> np.ndarray:
        """How the cubes label the equity contracts."""
        exercised = self.contracts["exercised"].to_numpy()[: len(self.terms.name)]
        return np.where(exercised, self.terms.name + " (exercised)", self.terms.name)

    @cached_property
    def groups(self) -> np.ndarray:
        return labels(self.contracts["group"])
