"""From returns to each contract's price in each scenario (sections 1.5 and 5)."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from riskcube.columns import labels, lookup
from riskcube.cubes import PRICES, RETURNS, axis, validate
from riskcube.findings import Findings
from riskcube.market.view import Market
from riskcube.products.contracts import by_product
from riskcube.products.moves import Moves
from riskcube.products.product import Product
from riskcube.products.registry import PRODUCTS
from riskcube.products.requirements import CurveFactors, MarketData


def cube_names(contracts: pd.DataFrame) -> pd.Index:
    ids, exercised = labels(contracts["instrument"]), contracts["exercised"].to_numpy(bool)
    ids[exercised] += " (exercised)"
    return axis(ids)


@dataclass(frozen=True)
class Pricing:
    """A section's contracts, resolved against the margin date. A contract is a row of the cube."""

    date: np.datetime64
    names: pd.Index  # as the cubes label them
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
        needs, ids, terms = MarketData(market, findings), labels(contracts["instrument"]), {}
        bases, quotes = np.array(list(fx), object).reshape(-1, 2).T
        needs.factor("fx", bases, quotes, np.array(list(fx.values())))
        for product, rows in by_product(contracts):
            if len(rows := rows[np.isnan(fixed[rows])]):
                simulated = contracts.iloc[rows]
                needs.allow(ids[rows], product.requirements(simulated, market.reference))
                columns = {"contract": rows, "id": ids[rows]} | product.terms(simulated, needs)
                variables = {name: ("instrument", values) for name, values in columns.items()}
                terms[PRODUCTS.index(product)] = xr.Dataset(variables)
        needed = needs.factors(), needs.curves, needs.schedules, market.model.tree_steps
        return cls(market.date, cube_names(contracts), terms, fixed, *needed)

    @cached_property
    def charged(self) -> np.ndarray:
        """Which contracts an override takes out of the simulation."""
        return ~np.isnan(self.fixed)

    @cached_property
    def factor_labels(self) -> pd.Index:
        return axis(labels(self.factors["factor"]))

    @cached_property
    def factor_kinds(self) -> np.ndarray:
        return labels(self.factors["kind"])

    @cached_property
    def factor_terms(self) -> list[np.ndarray]:
        """Columns by contract, of the rows of `factors` that its terms name; -1 is none."""
        names = {str(name) for terms in self.terms.values() for name in terms.variables}
        named = sorted(name for name in names if name.rpartition("_")[2] == "factor")
        return [lookup(self.factor_labels, self.term(name, "")) for name in named]

    @cached_property
    def curve_names(self) -> np.ndarray:
        return self.term("curve", "")

    def term(self, name: str, absent: Any = np.nan) -> np.ndarray:
        """One term of every contract."""
        values = np.full(len(self.names), absent, object if isinstance(absent, str) else None)
        for terms in self.terms.values():
            if name in terms:
                values[terms.contract.values] = terms[name].values
        return values

    def select(self, contracts: np.ndarray) -> Iterator[tuple[Product, xr.Dataset]]:
        """The terms of some contracts (in order), product by product and curve by curve."""
        for number, terms in self.terms.items():
            rows = terms.variables["contract"].values
            places = np.minimum(np.searchsorted(rows, contracts), len(rows) - 1)
            places = places[rows[places] == contracts]
            curves = terms.variables["curve"].values[places] if "curve" in terms else places * 0
            for curve in sorted(set(curves)):
                yield PRODUCTS[number], terms.isel(instrument=places[curves == curve])

    def factors_of(self, contracts: np.ndarray) -> np.ndarray:
        """The rows of `factors` that these contracts need, in order."""
        curves = set(self.curve_names[contracts]) - {""}
        rows = [lookup(self.factor_labels, self.curves[name].factors) for name in curves]
        rows += [column[contracts] for column in self.factor_terms]
        return np.setdiff1d(np.concatenate([[-1], *rows]), -1)


def scenario_prices(
    pricing: Pricing, contracts: np.ndarray, returns: xr.DataArray, findings: Findings
) -> xr.DataArray:
    """`scenario_price` of some contracts. One that cannot be computed is an error, never a zero."""
    returns = validate(returns, RETURNS, date=pricing.date)
    moves = Moves(returns, pricing.curves, pricing.schedules, pricing.tree_steps, findings)
    prices, charged = (
        np.empty((len(contracts), returns.sizes["scenario"])),
        pricing.charged[contracts],
    )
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
    return PRICES.cube(
        prices, pricing.date, pricing.names[contracts], returns.get_index("scenario")
    )
