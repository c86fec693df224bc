"""A bond in the fixed income section. The method of its Initial Margin is ours."""

import numpy as np
import pandas as pd
import xarray as xr

from riskcube.checks import bonds as checks
from riskcube.checks import spreads as spread_checks
from riskcube.columns import labels, lookup, ranges, take
from riskcube.findings import Findings
from riskcube.inputs.folder import Reference
from riskcube.market.curves import interpolation_weights
from riskcube.market.shocks import Shock
from riskcube.market.view import Market
from riskcube.pricing.bonds import Bonds
from riskcube.pricing.discounting import Flows, present_values
from riskcube.products.bond_flows import BondFlows
from riskcube.products.indexation import indexation
from riskcube.products.moves import Moves, by_scenario
from riskcube.products.repos import OnCurve, RepoRate
from riskcube.products.requirements import MarketData, Terms, closes_today
from riskcube.products.shocked_closes import CashCloses

__all__ = ["Bond", "RepoRate"]


class Bond(OnCurve):
    """Its flows, discounted on its curve plus its spread, which both move. Per 100."""

    name = "bond"
    kinds = ("bond",)
    derivative = False
    cost = 4.0

    def applies(self, contracts: pd.DataFrame) -> pd.Series:
        return ~contracts["exercised"] & (contracts["days"] > 0)

    def check(self, contracts: pd.DataFrame, market: Market, findings: Findings) -> None:
        names, table = labels(contracts["instrument"]), market.reference.bonds
        rows = table.iloc[np.sort(lookup(labels(table["instrument"]), names))]
        names, bonds, indexed = labels(rows["instrument"]), Bonds.of(rows), Findings()
        accrued = bonds.accrued(np.full(len(rows), market.days_ahead(1)), market.closed)
        quoted = market.quoted_accrued(names, findings)
        checks.odd_accrued(names, quoted, accrued, bonds, market.date, findings)
        checks.odd_coupon(rows, findings)
        checks.bond_price_unit(rows, market.latest_closes(names, findings), market.date, findings)
        indexation(contracts, market, indexed)
        findings.flags += indexed.flags  # a missing month is refused only where it is needed

    def worth(self, contracts: pd.DataFrame, market: Market, findings: Findings) -> np.ndarray:
        return super().worth(contracts, market, findings) * indexation(contracts, market, findings)

    def terms(self, contracts: pd.DataFrame, needs: MarketData) -> Terms:
        market, findings, table = needs.market, needs.findings, needs.market.reference.bonds
        message = "is empty; Initial Margin on {instrument} needs the name of its curve in rates"
        findings.reject(contracts[contracts["curve"].isna()], "curve", message)
        findings.raise_problems()
        curves = needs.curve(contracts, "curve")
        clean = closes_today(contracts, "instrument", market, findings)
        findings.raise_problems()

        rows = lookup(labels(table["instrument"]), contracts["instrument"])
        today = {name: curve.today for name, curve in needs.curves.items()}
        flows = BondFlows.of(rows, market.reference, market.date)
        flows, rates = flows.projected(curves, today), flows.rates(curves, today)
        spread, names = flows.spreads(rates, clean), labels(contracts["instrument"])
        findings.reject(
            contracts.assign(dirty=clean + flows.accrued)[np.isnan(spread)],
            "instrument",
            "no spread over {curve} discounts the flows of {instrument} to its close with accrued"
            " interest, {dirty:g}; check that close, which is per 100, and the bond's terms",
        )
        findings.raise_problems()
        # What a scenario's curve does not discount again is discounted now.
        beyond_reset = rates - flows.reset_rates(curves, today) * flows.rate_days / flows.days
        amounts = flows.discounted(spread[flows.bond] + beyond_reset)
        needs.schedules["flows"] = Flows(flows.days, amounts, flows.rate_days)
        count = np.bincount(flows.bond, minlength=len(contracts))
        spread_checks.odd_spread(spread, names, market.date, findings)
        spread_checks.mixed_curve(contracts, market.reference, market.date, findings)
        spread_checks.short_curve(contracts, flows.rate_days[np.cumsum(count) - 1], today, findings)
        issuers = labels(contracts["issuer"])
        return {
            "curve": curves,
            "spread": spread,
            "spread_factor": needs.factor("spread", names, "", spread, family=issuers),
            "first_flow": np.cumsum(count) - count,
            "flow_count": count,
            "indexation": indexation(contracts, market, findings),
        }

    def value(self, terms: xr.Dataset, moves: Moves) -> xr.DataArray:
        curve, count = moves.curve(terms), terms.flow_count.values
        flows = take(moves.schedules["flows"], ranges(terms.first_flow.values, count))
        near, far, weight = interpolation_weights(curve.tenors, flows.rate_days)
        widening = moves.change(terms.spread_factor).values
        values = present_values(flows, count, curve.rates, near, far, weight, widening)
        return by_scenario(values) * terms.indexation

    def group(self, contracts: pd.DataFrame, reference: Reference) -> list[np.ndarray]:
        return [labels(contracts["curve"]), labels(contracts["issuer"])]

    def next_close(
        self, terms: xr.Dataset, close: np.ndarray, today: np.ndarray, shocked: np.ndarray
    ) -> np.ndarray:
        """A linker's close is real, and its value indexed."""
        return np.maximum(close + (shocked - today) / terms.indexation.values, 0.0)

    def unshocked(self, contracts: pd.DataFrame, shock: Shock, market: Market) -> np.ndarray:
        """Those that it names; and those that `instruments` lists too, if it moves them there."""
        names = labels(contracts["instrument"])
        prices = shock.model_copy(update={"rates_bp": {}, "spreads_bp": {}})
        meant = np.isin(names, shock.named_prices) | (lookup(market.reference.ids, names) >= 0)
        closes = CashCloses(names[meant], market.latest_closes(names[meant]), market)
        meant[meant] = closes.returns(prices)[0] != 0
        return np.asarray(meant)
