"""A section's contracts, with all that margining needs of them but their scenario prices."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from riskcube.checks import rates as rate_checks
from riskcube.checks import trades as trade_checks
from riskcube.columns import labels
from riskcube.cubes import axis
from riskcube.findings import Findings
from riskcube.inputs.tables import CHARGES
from riskcube.market.view import Market
from riskcube.products.contracts import by_product
from riskcube.products.endings import NO_END
from riskcube.products.marks import Marks
from riskcube.products.registry import trait
from riskcube.products.revaluation import Pricing, cube_names

Pair = tuple[str, str]  # a contract's currency, and its account's


class CloseOut(NamedTuple):
    """By contract, what scenario prices do not tell. `Product` describes the first three."""

    risk_ends: np.ndarray
    exercise_due: np.ndarray
    delivery_move: np.ndarray
    returns_from: np.ndarray  # the nearby that gives a commodity future most of its returns; or ""

    @classmethod
    def blank(cls, count: int) -> "CloseOut":
        return cls(
            np.full(count, NO_END),
            np.zeros(count, bool),
            np.zeros(count),
            np.full(count, "", object),
        )

    @classmethod
    def of(cls, contracts: pd.DataFrame, market: Market, findings: Findings) -> "CloseOut":
        found = cls.blank(len(contracts))
        for product, rows in by_product(contracts):
            some = contracts.iloc[rows]
            found.risk_ends[rows] = product.risk_ends(some, market)
            found.exercise_due[rows] = product.exercise_due(some, market)
            found.delivery_move[rows] = product.delivery_move(some, market, findings)
        return found


@dataclass(frozen=True)
class Catalogue:
    """Arrays are by contract."""

    section: str
    contracts: pd.DataFrame
    rates: dict[Pair, float]  # today's
    marks: Marks | None
    label: np.ndarray  # a commodity's, from 0 for SUB1; -1 in the other sections
    charge: np.ndarray  # per unit, in place of the simulation; else 0
    floor: np.ndarray  # per unit, the least that a position margined on its own pays
    at_risk: np.ndarray  # whether its price can still move in the simulation
    close_out: CloseOut

    def trait(self, name: str, contracts: np.ndarray | slice = slice(None)) -> np.ndarray:
        """An attribute of each contract's product."""
        return trait(name, self._product[contracts])

    @cached_property
    def _product(self) -> np.ndarray:
        return self.contracts["product"].to_numpy()

    @cached_property
    def ids(self) -> np.ndarray:
        return labels(self.contracts["instrument"])

    @cached_property
    def names(self) -> pd.Index:
        return cube_names(self.contracts)

    @cached_property
    def pairs(self) -> pd.Index:
        """As the cubes label them."""
        return axis([f"{base}/{quote}" for base, quote in self.rates])

    @cached_property
    def todays_rates(self) -> np.ndarray:
        return np.array(list(self.rates.values()), float)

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
    def _keys(self) -> pd.Index:
        return pd.Index(self.contracts["key"])

    def rows(self, keys: np.ndarray) -> np.ndarray:
        """The contracts that have these keys; -1 for one that is not here."""
        return self._keys.get_indexer(pd.Index(keys))


def resolve_contracts(
    contracts: pd.DataFrame,
    pairs: Iterable[Pair],
    marks: Marks | None,
    market: Market,
    findings: Findings,
    *,
    simulated: bool,
) -> tuple[Catalogue, Pricing | None]:
    """Their catalogue; and if they are to be `simulated`, their terms and risk factors."""
    rates = {pair: _exchange_rate(*pair, market, findings) for pair in sorted(pairs)}
    label, (charge, floor) = np.full(len(contracts), -1), np.zeros((2, len(contracts)))
    for product, rows in by_product(contracts):
        label[rows] = product.label(contracts.iloc[rows], market, findings)
    pricing, at_risk = None, np.zeros(len(contracts), bool)
    close_out = CloseOut.blank(len(contracts))
    if simulated:
        charged = market.is_charged(labels(contracts["instrument"]))
        least = market.model.commodity.delivery_floor_pct / 100 * (label > 0)
        worth = _worth(contracts, charged | (least > 0), market, findings)
        charge[charged] = _charges(contracts[charged], worth[charged], market, findings)
        floor = np.where(least > 0, least * np.abs(worth), 0.0)
        fixed = np.where(charged, np.nan_to_num(worth), np.nan)  # refused if missing
        moving = {pair: rate for pair, rate in rates.items() if pair[0] != pair[1]}
        pricing = Pricing.resolve(contracts, fixed, moving, market, findings)
        at_risk = ~pricing.charged & ~pricing.term("riskless", False)
        close_out = CloseOut.of(contracts, market, findings)
    section = market.section.name
    catalogue = Catalogue(
        section, contracts, rates, marks, label, charge, floor, at_risk, close_out
    )
    return catalogue, pricing


def _charges(
    contracts: pd.DataFrame, worth: np.ndarray, market: Market, findings: Findings
) -> np.ndarray:
    """Per unit, the larger of an override's two. An option's risk is on the scale of its strike."""
    names = labels(contracts["instrument"])
    percent, amount = (market.override(names, column) for column in CHARGES)
    by_value = percent / 100 * np.abs(worth)
    nothing = by_value <= 0.005 * np.nan_to_num(np.abs(contracts["strike"].to_numpy()))
    nothing &= (contracts["kind"] == "option").to_numpy() | (worth == 0)
    trade_checks.zero_charge(names[nothing & (percent > 0) & np.isnan(amount)], findings)
    return np.asarray(np.fmax(by_value, amount))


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
