"""The market in each scenario: today's values under the returns (formulas 6, 11, 13 and 15)."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from riskcube.columns import ranges, take
from riskcube.cubes import PRICES, RETURNS, CubeError
from riskcube.findings import Findings
from riskcube.market.curves import Curve
from riskcube.pricing.carry import Carry, Dividends
from riskcube.products.requirements import CurveFactors


def by_scenario(values: np.ndarray) -> xr.DataArray:
    return xr.DataArray(values, dims=PRICES.dims)


@dataclass(frozen=True)
class Moves:
    """`returns` are one date's. What is derived from them is by instrument and scenario."""

    returns: xr.DataArray
    curves: Mapping[str, CurveFactors]
    schedules: Mapping[str, Any]
    tree_steps: int
    findings: Findings
    unmoved_for: int = 0  # so many scenarios, each today's market, stand in for those of `returns`

    @property
    def date(self) -> np.datetime64:
        return np.datetime64(self.returns.get_index("date")[0], "D")

    def unmoved(self, scenarios: int) -> "Moves":
        """Today's market, so many times over."""
        return replace(self, unmoved_for=scenarios)

    @cached_property
    def _changes(self) -> np.ndarray:
        changes = self.returns.values[0]
        return np.zeros((len(changes), self.unmoved_for)) if self.unmoved_for else changes

    @cached_property
    def _rows(self) -> dict[str, int]:
        return {factor: row for row, factor in enumerate(self.returns.get_index("factor").tolist())}

    def _of(self, factors: Iterable[str]) -> np.ndarray:
        try:
            return np.asarray(self._changes[[self._rows[name] for name in factors]])
        except KeyError as error:
            raise CubeError(f"{RETURNS.name} has nothing labelled {error}") from None

    def change(self, factors: xr.DataArray) -> xr.DataArray:
        return by_scenario(self._of(factors.values))

    def grown(self, levels: xr.DataArray | np.ndarray, factors: xr.DataArray) -> xr.DataArray:
        """Formulas 6 and 11: each level under its factor's log return."""
        which, distinct = pd.factorize(factors.values)
        values = np.exp(self._of(distinct))[which]
        values *= np.asarray(levels)[:, None]
        return by_scenario(values)

    def spot(self, terms: xr.Dataset) -> xr.DataArray:
        return self.grown(terms.spot, terms.factor)

    def constant(self, prices: xr.DataArray) -> xr.DataArray:
        return by_scenario(np.repeat(prices.values[:, None], self._changes.shape[1], 1))

    def curve(self, terms: xr.Dataset) -> Curve:
        """Formula 13, for the one curve that the contracts share."""
        today, factors = self.curves[terms.curve.values[0]]
        return Curve(today.tenors, today.rates + self._of(factors))

    def carry(self, terms: xr.Dataset) -> Carry:
        """From the terms that `MarketData.carry` gives."""
        curve, days, count = self.curve(terms), terms.days.values, terms.dividend_count.values
        due = take(self.schedules["dividends"], ranges(terms.first_dividend.values, count))
        start = np.append(0, np.cumsum(count))
        dividends = Dividends(
            start, due.days, due.amount, rates_at(curve, due.days) - due.borrow[:, None]
        )
        return Carry(
            days, self.spot(terms).values, rates_at(curve, days), terms.borrow.values, dividends
        )


def rates_at(curve: Curve, days: np.ndarray) -> np.ndarray:
    """Many contracts share an expiry, so each is interpolated once."""
    distinct, which = np.unique(days, return_inverse=True)
    return curve.at(distinct)[which]
