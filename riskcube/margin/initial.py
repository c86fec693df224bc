"""Initial Margin from end to end in one process: the graph's stages, one after another."""

import numpy as np
import xarray as xr

from riskcube.findings import Findings
from riskcube.margin.measures import risk_measures
from riskcube.margin.plan import SectionPlan
from riskcube.margin.pnl import portfolio_pnl, scenario_fx
from riskcube.portfolios.book import Book
from riskcube.products.revaluation import scenario_prices
from riskcube.scenarios.returns import scenario_returns


def simulate(
    plan: SectionPlan, book: Book, findings: Findings, *, with_prices: bool = False
) -> xr.Dataset:
    """The section's returns, and the book's P&L and risk. Prices are kept only if asked for."""
    returns = scenario_returns(plan.market, plan.pricing.factors, plan.scenarios, findings)
    findings.raise_problems()
    kept = []

    def prices(contracts: np.ndarray) -> xr.Dataset:
        block = scenario_prices(plan.pricing, contracts, returns, findings)
        kept.extend([block] * with_prices)
        return block

    tails = plan.packed_tails
    pnl = portfolio_pnl(
        book.holdings, book.portfolio_ids(), prices, scenario_fx(plan.catalogue, returns), tails
    )
    findings.raise_problems()
    cubes = returns.assign(pnl.data_vars).assign(risk_measures(pnl, tails).data_vars)
    return cubes.assign(xr.concat(kept, "instrument").data_vars) if kept else cubes
