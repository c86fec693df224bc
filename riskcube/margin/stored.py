"""A section's cubes in a finished run, read by label."""

from collections.abc import Mapping
from typing import Protocol

import numpy as np
import pandas as pd
import xarray as xr

from riskcube.columns import lookup
from riskcube.cubes import PNL, PRICES, RETURNS, Variable
from riskcube.findings import Findings
from riskcube.margin.plan import SectionPlan
from riskcube.margin.pnl import PriceSource, fx_factors, scenario_fx
from riskcube.products.catalogue import Catalogue
from riskcube.products.revaluation import scenario_prices
from riskcube.scenarios.returns import scenario_returns
from riskcube.store.arrays import Array, read_array
from riskcube.store.folder import Sealed


class Rows(Protocol):
    """One cube."""

    labels: pd.Index

    def read(self, rows: np.ndarray) -> np.ndarray:
        """By row (in order) and scenario."""


class ZarrRows:
    def __init__(self, files: Sealed, variable: Variable) -> None:
        self._files, self._array = files, Array.open(files, variable.name)
        self.labels = pd.Index(read_array(files, variable.dims[0]), dtype=object)

    def read(self, rows: np.ndarray) -> np.ndarray:
        return np.asarray(self._array.read(self._files, rows)[0])


class StoredSection:
    """What the `cubes` lack is computed from the history that the run keeps."""

    def __init__(self, cubes: Mapping[Variable, Rows], portfolios: pd.DataFrame) -> None:
        self.cubes, self.portfolios = cubes, portfolios
        columns = (["ordinary", "stressed"], ["ordinary_groups", "stressed_groups"])
        self._risk = [np.vstack([portfolios[pair].to_numpy(), np.zeros(2)]) for pair in columns]
        self._fx: tuple[Catalogue, xr.Dataset] | None = None

    def _rows(self, variable: Variable, names: np.ndarray) -> np.ndarray:
        cube = self.cubes.get(variable)
        return lookup(cube.labels, names) if cube else np.full(len(names), -1)

    def read(
        self, variable: Variable, names: np.ndarray, plan: SectionPlan
    ) -> tuple[np.ndarray, np.ndarray]:
        """The rows named, with zeros for those that the run lacks; and which those are."""
        rows, values = self._rows(variable, names), np.zeros((len(names), len(plan.scenarios)))
        if len(order := np.argsort(rows)[np.count_nonzero(rows < 0) :]):
            values[order] = self.cubes[variable].read(rows[order])
        return values, rows < 0

    def losses(self, plan: SectionPlan, portfolios: np.ndarray) -> np.ndarray:
        """By portfolio and scenario. One that the run did not have lost nothing."""
        return 0.0 - self.read(PNL, portfolios, plan)[0]

    def risk(self, portfolios: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The portfolios' measures and their groups', the Ordinary first."""
        rows = self._rows(PNL, portfolios)
        return self._risk[0][rows], self._risk[1][rows]

    def returns(self, plan: SectionPlan, factors: np.ndarray, findings: Findings) -> xr.Dataset:
        names = plan.pricing.factor_labels[factors]
        values, new = self.read(RETURNS, names, plan)
        if new.any():
            rows = plan.pricing.factors.iloc[factors[new]]
            computed = scenario_returns(plan.market, rows, plan.scenarios, findings)
            findings.raise_problems()
            values[new] = computed[RETURNS.name]
        return RETURNS.dataset(values, {"date": plan.market.date, "factor": names})

    def fx(self, plan: SectionPlan, findings: Findings) -> xr.Dataset:
        """The last one is kept, unless working it out may have raised flags."""
        if (last := self._fx) and last[0] is plan.catalogue:
            return last[1]
        factors = fx_factors(plan.catalogue)
        fx = scenario_fx(plan.catalogue, self.returns(plan, factors, findings))
        if (self._rows(RETURNS, plan.pricing.factor_labels[factors]) >= 0).all():
            self._fx = plan.catalogue, fx
        return fx

    def prices(self, plan: SectionPlan, findings: Findings) -> PriceSource:
        def read(contracts: np.ndarray) -> xr.Dataset:
            values, new = self.read(PRICES, plan.pricing.names[contracts], plan)
            if new.any():
                returns = self.returns(plan, plan.pricing.factors_of(contracts[new]), findings)
                computed = scenario_prices(plan.pricing, contracts[new], returns, findings)
                findings.raise_problems()
                values[new] = computed[PRICES.name]
            return PRICES.dataset(values, {})

        return read
