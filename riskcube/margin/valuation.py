"""The stages, one after another: returns, scenario prices and exchange rates, Initial Margin.

Every job runs them here. What is stored is read, and the rest is computed when it is asked for.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import xarray as xr

from riskcube.cubes import PNL, PRICES, RETURNS, Variable, axis, validate
from riskcube.findings import Findings
from riskcube.margin.cases import Parameters
from riskcube.margin.initial import Earlier, InitialMargin, initial_margin
from riskcube.margin.plan import Plan, SectionPlan
from riskcube.margin.pnl import scenario_fx
from riskcube.margin.statements import statements
from riskcube.margin.totals import tabulate
from riskcube.portfolios.book import Book
from riskcube.portfolios.trades import Trades
from riskcube.products.revaluation import scenario_prices
from riskcube.scenarios.returns import scenario_returns
from riskcube.scenarios.sets import Scenarios
from riskcube.store.cubes import StoredCube

_FACTORS_AT_ONCE = 512


@dataclass(frozen=True)
class Valuation:
    """Of one section. Factors and contracts are rows of the plan's, in order."""

    plan: SectionPlan
    findings: Findings = field(default_factory=Findings)
    stored: Mapping[Variable, StoredCube] = field(default_factory=dict)

    @classmethod
    def in_memory(cls, plan: SectionPlan, findings: Findings) -> "Valuation":
        """With every return found now, and kept."""
        returns = cls(plan, findings).returns(np.arange(len(plan.pricing.factors)))
        return cls(plan, findings).keeping(returns, RETURNS)

    def keeping(self, cube: xr.DataArray, variable: Variable) -> "Valuation":
        return replace(self, stored={**self.stored, variable: StoredCube.of(cube, variable)})

    @property
    def scenarios(self) -> pd.Index:
        """Those of the returns: the plan's, unless the stored ones have others."""
        cube = self.stored.get(RETURNS)
        return cube.scenarios if cube else self.plan.scenarios.labels

    def returns(self, factors: np.ndarray) -> xr.DataArray:
        plan = self.plan

        def compute(rows: np.ndarray) -> xr.DataArray:
            wanted = plan.pricing.factors.iloc[rows]
            return scenario_returns(plan.market, wanted, plan.scenarios, self.findings)

        return self._cube(RETURNS, plan.pricing.factor_labels, factors, compute)

    def prices(self, contracts: np.ndarray) -> xr.DataArray:
        pricing = self.plan.pricing

        def compute(rows: np.ndarray) -> xr.DataArray:
            returns = self._sound(self.returns(pricing.factors_of(rows)))
            return scenario_prices(pricing, rows, returns, self.findings)

        return self._cube(PRICES, pricing.names, contracts, compute)

    def sound_prices(self, contracts: np.ndarray) -> xr.DataArray:
        return self._sound(self.prices(contracts))

    def fx(self) -> xr.DataArray:
        factors = np.flatnonzero(self.plan.pricing.factor_kinds == "fx")
        return scenario_fx(self.plan.catalogue, self._sound(self.returns(factors)))

    def margin(self, book: Book, earlier: Earlier | None = None) -> InitialMargin:
        catalogue, parameters = self.plan.catalogue, self.plan.parameters
        return initial_margin(book, catalogue, self.sound_prices, self.fx(), parameters, earlier)

    def profits(self, book: Book) -> InitialMargin:
        """The P&L alone, in scenarios that need not be those of any measure."""
        unmeasured = Parameters(later_books=self.plan.parameters.later_books)
        return initial_margin(book, self.plan.catalogue, self.sound_prices, self.fx(), unmeasured)

    def stored_pnl(self, portfolios: np.ndarray) -> xr.DataArray:
        """A portfolio that is not there made nothing."""

        def nothing(rows: np.ndarray) -> xr.DataArray:
            zeros = np.zeros((len(rows), len(self.scenarios)))
            return PNL.cube(zeros, self.plan.market.date, portfolios[rows], self.scenarios)

        return self._cube(PNL, axis(portfolios), np.arange(len(portfolios)), nothing)

    def _sound(self, cube: xr.DataArray) -> xr.DataArray:
        """A cube means nothing if finding it met a problem."""
        self.findings.raise_problems()
        return cube

    def _cube(
        self,
        variable: Variable,
        labels: pd.Index,
        rows: np.ndarray,
        compute: Callable[[np.ndarray], xr.DataArray],
    ) -> xr.DataArray:
        if variable not in self.stored:
            return compute(rows)
        values, lacking = self.stored[variable].select(labels, rows, self.scenarios)
        if lacking.any():
            computed = validate(compute(rows[lacking]), variable, scenario=self.scenarios)
            values[lacking] = computed.values[0]
        return variable.cube(values, self.plan.market.date, labels[rows], self.scenarios)


def margin_trades(
    plan: Plan, trades: Trades, findings: Findings
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The margins and the portfolios, from end to end in this process."""
    found = statements(plan, trades, findings)
    initial = {
        name: Valuation.in_memory(section, findings).margin(found[name].book)
        for name, section in plan.revalued.items()
        if name in found
    }
    return tabulate(found, initial, findings)


def check_scenarios(plan: Plan, findings: Findings) -> None:
    """Raise every flag that revaluing would, with prices in today's market alone."""
    for section in plan.revalued.values():
        factors, today = np.arange(len(section.pricing.factors)), Scenarios(section.scenarios.days)
        for some in np.array_split(factors, len(factors) // _FACTORS_AT_ONCE + 1):
            Valuation(section, findings).returns(some)
        returns = scenario_returns(section.market, section.pricing.factors, today, findings)
        scenario_prices(section.pricing, np.arange(len(section.pricing.names)), returns, findings)
