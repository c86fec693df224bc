"""Everything that a section's positions need from the market, resolved once."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from riskcube.checks import rates as rate_checks
from riskcube.columns import labels
from riskcube.findings import Findings
from riskcube.market.view import Market
from riskcube.products.contracts import by_product
from riskcube.products.instruments import check_multipliers
from riskcube.products.marks import Marks
from riskcube.products.registry import trait
from riskcube.products.revaluation import Pricing

Pair = tuple[str, str]  # a contract's currency, and its account's


@dataclass(frozen=True)
class Catalogue:
    """Arrays are by contract. A section without Initial Margin has no `pricing`."""

    section: str
    contracts: pd.DataFrame
    rates: dict[Pair, float]  # today's
    marks: Marks | None
    markets: np.ndarray  # the columns of the marks' closes, after the first
    pricing: Pricing | None
    label: np.ndarray  # a commodity's, from 0 for SUB1; -1 in the other sections
    charge: np.ndarray  # per unit, in place of the simulation; else 0
    floor: np.ndarray  # per unit, the least that a position margined on its own pays

    @classmethod
    def resolve(
        cls,
        contracts: pd.DataFrame,
        pairs: Iterable[Pair],
        marks: Marks | None,
        markets: np.ndarray,
        market: Market,
        findings: Findings,
    ) -> "Catalogue":
        section, model = market.section.name, market.model
        rates = {pair: _exchange_rate(*pair, market, findings) for pair in sorted(pairs)}
        label = np.full(len(contracts), -1)
        for product, rows in by_product(contracts):
            label[rows] = product.label(contracts.iloc[rows], market, findings)
        if section != "fixed_income":
            check_multipliers(contracts, market.reference.instruments, findings)
        pricing, (charge, floor) = None, np.zeros((2, len(contracts)))
        if section in model.margined_sections:
            share = market.override(labels(contracts["instrument"]), "margin_pct") / 100
            floored = (label > 0) & (model.commodity.delivery_floor_pct > 0)
            worth = _worth(contracts, ~np.isnan(share) | floored, market, findings)
            charge = np.where(np.isnan(share), 0.0, share * np.abs(worth))
            floor[floored] = (model.commodity.delivery_floor_pct / 100 * np.abs(worth))[floored]
            fixed = np.where(np.isnan(share), np.nan, np.nan_to_num(worth))  # refused if missing
            moving = {pair: rate for pair, rate in rates.items() if pair[0] != pair[1]}
            pricing = Pricing.resolve(contracts, fixed, moving, market, findings)
        return cls(section, contracts, rates, marks, markets, pricing, label, charge, floor)

    def trait(self, name: str, contracts: np.ndarray | slice = slice(None)) -> np.ndarray:
        """An attribute of each contract's product."""
        return trait(name, self.product[contracts])

    @cached_property
    def product(self) -> np.ndarray:
        return self.contracts["product"].to_numpy()

    @cached_property
    def ids(self) -> np.ndarray:
        return labels(self.contracts["instrument"])

    @cached_property
    def multiplier(self) -> np.ndarray:
        return self.contracts["multiplier"].to_numpy()

    @cached_property
    def group(self) -> np.ndarray:
        """Numbered in the contracts' order."""
        return np.asarray(self.contracts["group"].array.codes, np.int32)

    @cached_property
    def currency(self) -> pd.Categorical:
        return pd.Categorical(self.contracts["currency"])

    @cached_property
    def charged(self) -> np.ndarray:
        """Which contracts an override takes out of the simulation."""
        return (
            np.zeros(len(self.ids), bool) if self.pricing is None else ~np.isnan(self.pricing.fixed)
        )

    @cached_property
    def at_risk(self) -> np.ndarray:
        """Which contracts' prices can still move."""
        return ~self.charged & (self.pricing is not None and ~self.pricing.term("riskless", False))

    @cached_property
    def _rows(self) -> np.ndarray:
        listed, exercised = (self.contracts[c].to_numpy(int) for c in ("listed", "exercised"))
        rows = np.full((listed.max(initial=0) + 1, 2), -1, np.int32)
        rows[listed, exercised] = np.arange(len(listed))
        return rows

    def rows(self, listed: np.ndarray, exercised: np.ndarray) -> np.ndarray:
        """The contracts of these rows of `instruments`."""
        return np.asarray(self._rows[listed, exercised.astype(np.intp)])


def _exchange_rate(base: str, quote: str, market: Market, findings: Findings) -> float:
    days = market.recent_days()
    rate = market.exchange_rate_now(base, quote, findings)
    used = np.arange(len(days))[-2:]
    recent = market.exchange_rate(base, quote, days, used)
    rate_checks.check_exchange_rates(recent, days, used, base, quote, findings)
    return rate


def _worth(
    contracts: pd.DataFrame, wanted: np.ndarray, market: Market, findings: Findings
) -> np.ndarray:
    worth = np.full(len(contracts), np.nan)
    for product, rows in by_product(contracts):
        if len(rows := rows[wanted[rows]]):
            worth[rows] = product.worth(contracts.iloc[rows], market, findings)
    return worth
