"""Commodity futures and options on them. The labels are Euronext's; the Initial Margin is ours."""

from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from riskcube.columns import DAY, days_of, labels, pick
from riskcube.findings import Findings
from riskcube.inputs.folder import Reference
from riskcube.market.futures_options import product_quotes
from riskcube.market.nearbys import Strips
from riskcube.market.view import Market
from riskcube.pricing.black_scholes import european
from riskcube.pricing.carry import Carry
from riskcube.pricing.tree import american
from riskcube.products.futures import (
    SettledDaily,
    awaits_delivery,
    delivery_prices,
    refuse_unsettled,
)
from riskcube.products.moves import Moves, by_scenario, rates_at
from riskcube.products.options import Option, payoff_terms
from riskcube.products.product import Product
from riskcube.products.requirements import (
    MarketData,
    Requirements,
    Terms,
    closes_today,
    risk_free_curves,
)
from riskcube.products.volatilities import AtVols, scenario_vols, volatility_terms
from riskcube.sections.registry import COMMODITY


def commodity_labels(contracts: pd.DataFrame, market: Market, findings: Findings) -> np.ndarray:
    """Section 2 of the commodity text: a physical future near expiry is SUB2, and then SUB3."""
    model, expiry = market.model, days_of(contracts["expiry"])
    given = model.commodity.sub_days
    boundary = model.ordinary.holding_period if given is None else given
    near = np.busday_count(market.date + DAY, expiry + DAY, holidays=market.closed) < boundary
    future = contracts["kind"] == "future"
    findings.reject(
        contracts[near & future & contracts["settlement"].isna()],
        "settlement",
        "is empty; {instrument} is near expiry, so its label depends on it: write cash or physical",
    )
    physical = (future & (contracts["settlement"] == "physical")).to_numpy()
    return physical * np.where(expiry <= market.date, 2, near)


def _require(contracts: pd.DataFrame, columns: list[str], findings: Findings) -> None:
    for column in columns:
        message = f"is empty; Initial Margin on {{instrument}} needs its {column}"
        findings.reject(contracts[contracts[column].isna()], column, message)


def _nearby_terms(
    products: np.ndarray, nearby: np.ndarray, spot: np.ndarray, needs: MarketData
) -> Terms:
    """A price that moves from `spot` with a nearby of its product."""
    market, strips = needs.market, Strips(COMMODITY, needs.market.reference)
    today = strips.first_from(products, np.full(len(products), market.date), nearby - 1)
    ids = strips.named(today)
    close = market.latest_closes(ids)
    value = np.where(np.isnan(close), spot, close)
    return {
        "spot": spot,
        "factor": needs.factor("future", products, nearby.astype(str), value, contract=ids),
        "absolute": np.isin(products, market.model.commodity.absolute_returns),
    }


def _future_prices(terms: xr.Dataset, moves: Moves) -> xr.DataArray:
    change, absolute = moves.change(terms.factor).values, terms.absolute.values[:, None]
    spot = terms.spot.values[:, None]
    return by_scenario(np.where(absolute, spot + change, spot * np.exp(change * ~absolute)))


class InCommodities(Product):
    section = COMMODITY
    columns: tuple[str, ...] = ("expiry",)  # and more, if Initial Margin is on

    def label(self, contracts: pd.DataFrame, market: Market, findings: Findings) -> np.ndarray:
        return commodity_labels(contracts, market, findings)

    def group(self, contracts: pd.DataFrame, reference: Reference) -> list[np.ndarray]:
        return [labels(contracts["instrument"]), labels(contracts["underlying"])]

    def check(self, contracts: pd.DataFrame, market: Market, findings: Findings) -> None:
        refuse_unsettled(contracts, findings)


class CommodityFuture(InCommodities, SettledDaily):
    """It is its nearby on the margin date, and moves from its close."""

    name = "future"
    kinds = ("future",)

    def applies(self, contracts: pd.DataFrame) -> pd.Series:
        return ~contracts["exercised"] & (contracts["days"] >= 0) & ~awaits_delivery(contracts)

    def terms(self, contracts: pd.DataFrame, needs: MarketData) -> Terms:
        _require(contracts, ["underlying"], needs.findings)
        needs.findings.raise_problems()
        strips = Strips(COMMODITY, needs.market.reference)
        nearby = strips.numbers(labels(contracts["instrument"]), needs.market.date)
        spot = self.worth(contracts, needs.market, needs.findings)
        return _nearby_terms(labels(contracts["underlying"]), nearby, spot, needs)

    def value(self, terms: xr.Dataset, moves: Moves) -> xr.DataArray:
        return _future_prices(terms, moves)


class CommodityDelivery(CommodityFuture):
    """SUB3: it moves from its delivery price with nearby 1, and has no mark-to-market (ruling
    23)."""

    name = "delivery"
    own_closes = False

    def applies(self, contracts: pd.DataFrame) -> pd.Series:
        return awaits_delivery(contracts)

    def worth(self, contracts: pd.DataFrame, market: Market, findings: Findings) -> np.ndarray:
        return delivery_prices(contracts, market, findings)

    def terms(self, contracts: pd.DataFrame, needs: MarketData) -> Terms:
        _require(contracts, ["underlying"], needs.findings)
        needs.findings.raise_problems()
        spot = self.worth(contracts, needs.market, needs.findings)
        return _nearby_terms(labels(contracts["underlying"]), np.ones(len(spot), int), spot, needs)


class OnFuture(InCommodities, Option):
    """On the future that it names, or else on its product's first to expire with it or later."""

    def written_on(self, contracts: pd.DataFrame, reference: Reference) -> np.ndarray:
        strips = Strips(COMMODITY, reference)
        return strips.named(
            strips.of_options(contracts["underlying"], days_of(contracts["expiry"]))
        )

    def requirements(self, contracts: pd.DataFrame, reference: Reference) -> Requirements:
        future, product = self._future_and_product(contracts, reference)
        return Requirements([product, future], [product], [risk_free_curves(contracts)])

    def group(self, contracts: pd.DataFrame, reference: Reference) -> list[np.ndarray]:
        """It goes with its future."""
        future, product = self._future_and_product(contracts, reference)
        return [labels(contracts["instrument"]), product, reference.describe(future, "group")]

    def _future_and_product(
        self, contracts: pd.DataFrame, reference: Reference
    ) -> tuple[np.ndarray, np.ndarray]:
        future, named = self.written_on(contracts, reference), labels(contracts["underlying"])
        return future, np.where(future == "", named, reference.describe(future, "underlying"))


class EuropeanOnFuture(OnFuture):
    """Black's formula, with no cost of carry."""

    name = "european"
    cost = 3.0

    def applies(self, contracts: pd.DataFrame) -> pd.Series:
        american = contracts["style"] == "american"
        own_style = american if self.name == "american" else ~american
        return ~contracts["exercised"] & (contracts["days"] > 0) & own_style

    def terms(self, contracts: pd.DataFrame, needs: MarketData) -> Terms:
        market, strips = needs.market, Strips(COMMODITY, needs.market.reference)
        terms, products = _on_future(contracts, strips, needs)
        quotes, future = product_quotes(
            market, strips, pd.unique(products), np.array([market.date])
        )
        quotes = quotes.assign(spot=market.latest_closes(strips.ids[future]))
        terms |= {"curve": needs.risk_free(contracts), "days": contracts["days"].to_numpy()}
        return terms | volatility_terms(contracts, products, terms["spot"], quotes, needs)

    def value(self, terms: xr.Dataset, moves: Moves) -> xr.DataArray:
        return by_scenario(self.at_vols(terms, moves)(scenario_vols(terms, moves, self.at_vols)))

    def at_vols(self, terms: xr.Dataset, moves: Moves) -> AtVols:
        """No lognormal model prices a future or a strike of 0 or less: there it is intrinsic
        value."""
        future, days = _future_prices(terms, moves).values, terms.days.values
        strike, sign = terms.strike.values, terms.sign.values
        positive = (future > 0) & (strike[:, None] > 0)
        carry = Carry.of_futures(
            days, np.where(positive, future, 1.0), rates_at(moves.curve(terms), days)
        )
        intrinsic = np.maximum(sign[:, None] * (future - strike[:, None]), 0)
        model = partial(self._model, carry, np.where(strike > 0, strike, 1.0), sign)
        return lambda vol: np.where(positive, model(vol, moves.tree_steps), intrinsic)

    def _model(
        self, carry: Carry, strike: np.ndarray, sign: np.ndarray, vol: np.ndarray, steps: int
    ) -> np.ndarray:
        return european(carry, strike, sign, vol)


class AmericanOnFuture(EuropeanOnFuture):
    name = "american"
    cost, on_tree = 20.0, True

    def _model(
        self, carry: Carry, strike: np.ndarray, sign: np.ndarray, vol: np.ndarray, steps: int
    ) -> np.ndarray:
        return american(carry, strike, sign, vol, steps)


class ExpiringOnFuture(OnFuture):
    name = "expiring"
    own_closes = False
    ends_today = True

    def applies(self, contracts: pd.DataFrame) -> pd.Series:
        return ~contracts["exercised"] & (contracts["days"] == 0)

    def terms(self, contracts: pd.DataFrame, needs: MarketData) -> Terms:
        return _on_future(contracts, Strips(COMMODITY, needs.market.reference), needs)[0]

    def value(self, terms: xr.Dataset, moves: Moves) -> xr.DataArray:
        return (terms.sign * (_future_prices(terms, moves) - terms.strike)).clip(min=0)


def _on_future(
    options: pd.DataFrame, strips: Strips, needs: MarketData
) -> tuple[Terms, np.ndarray]:
    """The terms of each option's payoff and future, and its product."""
    market, findings = needs.market, needs.findings
    _require(options, ["underlying", "strike", "right"], findings)
    future = strips.of_options(options["underlying"], days_of(options["expiry"]))
    ids = strips.named(future)
    expiry = pick(strips.expiry, future, "NaT")
    findings.reject(
        options[~(expiry >= days_of(options["expiry"])) & options["underlying"].notna()],
        "underlying",
        "{instrument} needs a future of {underlying} that expires on {expiry} or later; list one",
    )
    findings.raise_problems()
    spot = closes_today(options.assign(underlying=ids), "underlying", market, findings)
    products = strips.underlyings(future)
    terms = _nearby_terms(products, strips.numbers(ids, market.date), spot, needs)
    return terms | payoff_terms(options), products
