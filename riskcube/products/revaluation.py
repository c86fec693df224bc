"""From returns to each contract's price in each scenario (sections 1.5 and 5)."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from riskcube.columns import labels
from riskcube.cubes import PRICES
from riskcube.findings import Findings
from riskcube.market.view import Market
from riskcube.products.contracts import by_product
from riskcube.products.moves import Moves
from riskcube.products.product import Product
from riskcube.products.registry import PRODUCTS
from riskcube.products.requirements import CurveFactors, Requirements


@dataclass(frozen=True)
class Pricing:
    """A section's contracts, resolved against the margin date. A contract is a row of the cube."""

    names: np.ndarray  # as the cubes label them
    terms: Mapping[int, xr.Dataset]  # by product; `contract` gives each one's row
    fixed: np.ndarray  # the price of a contract that is charged, and not simulated; else NaN
    factors: pd.DataFrame
    curves: Mapping[str, CurveFactors]
    schedules: Mapping[str, Any]
    tree_steps: int

    @classmethod
    def resolve(
        cls,
        contracts: pd.DataFrame,
        fixed: np.ndarray,
        fx: Mapping[tuple[str, str], float],
        market: Market,
        findings: Findings,
    ) -> "Pricing":
        """`fx` has today's rate of each currency pair that moves."""
        needs, ids, terms = Requirements(market, findings), labels(contracts["instrument"]), {}
        bases, quotes = np.array(list(fx), object).reshape(-1, 2).T
        needs.factor("fx", bases, quotes, np.array(list(fx.values())))
        for product, rows in by_product(contracts):
            if len(rows := rows[np.isnan(fixed[rows])]):
                own = {"contract": rows, "id": ids[rows]} | product.terms(
                    contracts.iloc[rows], needs
                )
                variables = {name: ("instrument", values) for name, values in own.items()}
                terms[PRODUCTS.index(product)] = xr.Dataset(variables)
        names = np.where(contracts["exercised"], ids + " (exercised)", ids)
        steps = market.model.tree_steps
        return cls(names, terms, fixed, needs.factors(), needs.curves, needs.schedules, steps)

    @cached_property
    def factor_labels(self) -> np.ndarray:
        return labels(self.factors["factor"])

    @cached_property
    def _factor_rows(self) -> dict[str, int]:
        return {factor: row for row, factor in enumerate(self.factor_labels)}

    def term(self, name: str, absent: Any = np.nan) -> np.ndarray:
        """One term of every contract."""
        values = np.full(len(self.names), absent, object if isinstance(absent, str) else None)
        for terms in self.terms.values():
            if name in terms:
                values[terms.contract.values] = terms[name].values
        return values

    def _places(self, contracts: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Each product among some contracts (in order), and their places in its terms."""
        for number, terms in self.terms.items():
            rows = terms.variables["contract"].values
            places = np.minimum(np.searchsorted(rows, contracts), len(rows) - 1)
            if len(places := places[rows[places] == contracts]):
                yield number, places

    def select(self, contracts: np.ndarray) -> Iterator[tuple[Product, xr.Dataset]]:
        """The terms of some contracts (in order), product by product and curve by curve."""
        for number, places in self._places(contracts):
            terms = self.terms[number]
            curves = terms.variables["curve"].values[places] if "curve" in terms else places * 0
            for curve in sorted(set(curves)):
                yield PRODUCTS[number], terms.isel(instrument=places[curves == curve])

    def factors_of(self, contracts: np.ndarray) -> np.ndarray:
        """The rows of `factors` that these contracts need, in order."""
        wanted: set[str] = set()
        for number, places in self._places(contracts):
            for name, variable in self.terms[number].variables.items():
                if str(name).rpartition("_")[2] == "factor":
                    wanted.update(variable.values[places])
                elif name == "curve":
                    wanted.update(*(self.curves[c].factors for c in set(variable.values[places])))
        return np.array(sorted(map(self._factor_rows.__getitem__, wanted)), int)


def scenario_prices(
    pricing: Pricing, contracts: np.ndarray, returns: xr.Dataset, findings: Findings
) -> xr.Dataset:
    """`scenario_price` of some contracts. One that cannot be computed is an error, never a zero."""
    moves = Moves(returns, pricing.curves, pricing.schedules, pricing.tree_steps, findings)
    prices = np.empty((len(contracts), returns.sizes["scenario"]))
    charged = ~np.isnan(pricing.fixed[contracts])
    prices[charged] = pricing.fixed[contracts[charged], None]
    with np.errstate(over="ignore", invalid="ignore"):
        for product, terms in pricing.select(contracts):
            values = product.value(terms, moves).transpose(*PRICES.dims).values
            prices[np.searchsorted(contracts, terms.contract.values)] = values
            for name in terms.id.values[~(np.abs(values.sum(axis=1)) < 1e100)]:
                if ("instrument", name) not in findings.unusable:
                    findings.error(
                        f"{name} has no finite price in some scenario; check its terms, and its"
                        " volatility, rates and history for a wrong unit",
                        cause=("instrument", name),
                    )
    return PRICES.dataset(prices, {"date": returns["date"], "instrument": pricing.names[contracts]})
