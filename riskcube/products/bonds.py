"""The fixed income section's two risks: a bond's price, and a repo's rate. The method is ours."""

import numpy as np
import pandas as pd
import xarray as xr

from riskcube.columns import DAYS_PER_YEAR, labels, lookup, ranges, take
from riskcube.findings import Findings
from riskcube.market.calendar import closed_days
from riskcube.market.curves import interpolation_weights
from riskcube.market.view import Market
from riskcube.pricing.bonds import Bonds, cash_flows
from riskcube.pricing.discounting import Flows, constant_spreads, present_values
from riskcube.products.cash import indexation
from riskcube.products.moves import Moves, by_scenario, rates_at
from riskcube.products.product import Product
from riskcube.products.requirements import Requirements, Terms, closes_today

SECTION = "fixed_income"


class Bond(Product):
    """Its flows, discounted on its curve plus the spread that gives today's price, per 100."""

    name = "bond"
    kinds = ("bond",)
    section = SECTION
    derivative = False
    daily = True
    cost = 4.0

    def worth(self, contracts: pd.DataFrame, market: Market, findings: Findings) -> np.ndarray:
        return super().worth(contracts, market, findings) * indexation(contracts, market, findings)

    def terms(self, contracts: pd.DataFrame, needs: Requirements) -> Terms:
        market, findings, table = needs.market, needs.findings, needs.market.reference.bonds
        message = "is empty; Initial Margin on {instrument} needs the name of its curve in rates"
        findings.reject(contracts[contracts["curve"].isna()], "curve", message)
        findings.raise_problems()
        curves = needs.curve(contracts, "curve")
        bonds = take(Bonds.of(table), lookup(labels(table["instrument"]), contracts["instrument"]))
        closed = closed_days(market.reference.holidays, SECTION)
        dirty = closes_today(contracts, "instrument", market, findings)
        dirty = dirty + bonds.accrued(np.full(len(contracts), market.date), closed)
        findings.raise_problems()

        owner, dates, amounts = cash_flows(bonds, market.date, closed)
        order = np.argsort(owner, kind="stable")
        owner, dates, amounts = owner[order], dates[order], amounts[order]
        days, rates = (dates - market.date).astype(float), np.empty(len(owner))
        for name in set(curves):
            own = (curves == name)[owner]
            rates[own] = needs.curves[name].today.at(days[own])[:, 0]
        years = days / DAYS_PER_YEAR
        spread = constant_spreads(owner, years, amounts * np.exp(-rates * years), dirty)
        findings.reject(
            contracts.assign(dirty=dirty)[np.isnan(spread)],
            "instrument",
            "no spread over {curve} discounts the flows of {instrument} to its close with accrued"
            " interest, {dirty:g}; check that close, which is per 100, and the bond's terms",
        )
        needs.schedules["flows"] = Flows(days, amounts * np.exp(-spread[owner] * years))
        count = np.bincount(owner, minlength=len(contracts))
        return {
            "curve": curves,
            "spread": spread,
            "first_flow": np.cumsum(count) - count,
            "flow_count": count,
            "indexation": indexation(contracts, market, findings),
        }

    def value(self, terms: xr.Dataset, moves: Moves) -> xr.DataArray:
        curve, count = moves.curve(terms), terms.flow_count.values
        flows = take(moves.schedules["flows"], ranges(terms.first_flow.values, count))
        weights = interpolation_weights(curve.tenors, flows.days)
        return by_scenario(present_values(flows, count, curve.rates, *weights)) * terms.indexation


class RepoRate(Product):
    """The interest on one unit of cash for `days`, at the currency's OIS rate for that term."""

    name = "repo_rate"
    kinds = ("repo_rate",)
    section = SECTION
    daily = True
    own_closes = False

    def terms(self, contracts: pd.DataFrame, needs: Requirements) -> Terms:
        return {"curve": needs.curve(contracts, "currency"), "days": contracts["days"].to_numpy()}

    def value(self, terms: xr.Dataset, moves: Moves) -> xr.DataArray:
        return by_scenario(rates_at(moves.curve(terms), terms.days.values)) * terms.days / 360
