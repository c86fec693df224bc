"""Commodity futures and options on them. The labels are Euronext's; the Initial Margin is ours."""

import numpy as np
import pandas as pd
import xarray as xr

from riskcube.checks import terms as term_checks
from riskcube.columns import DAY, DAYS_PER_YEAR, days_of, labels, lookup, pick
from riskcube.findings import UNHEARD, Findings
from riskcube.inputs.folder import Reference
from riskcube.market.futures_options import product_quotes
from riskcube.market.nearbys import Strips
from riskcube.market.shocks import WORTHLESS, Shock
from riskcube.market.view import Market
from riskcube.pricing.bachelier import bachelier
from riskcube.pricing.black_scholes import european
from riskcube.pricing.carry import Carry
from riskcube.pricing.tree import american
from riskcube.products.endings import expiry_unless_delivered
from riskcube.products.futures import (
    SettledDaily,
    Settling,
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
    ids, close = strips.named(today), strips.latest_closes(market, today)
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
        return ~contracts["exercised"] & (contracts["days"] > 0)

    def terms(self, contracts: pd.DataFrame, needs: MarketData) -> Terms:
        _require(contracts, ["underlying"], needs.findings)
        needs.findings.raise_problems()
        strips = Strips(COMMODITY, needs.market.reference)
        nearby = strips.numbers(labels(contracts["instrument"]), needs.market.date)
        spot = self.worth(contracts, needs.market, needs.findings)
        return _nearby_terms(labels(contracts["underlying"]), nearby, spot, needs)

    def value(self, terms: xr.Dataset, moves: Moves) -> xr.DataArray:
        return _future_prices(terms, moves)

    def shocked_by(
        self,
        contracts: pd.DataFrame,
        price: np.ndarray,
        shock: Shock,
        multiples: np.ndarray,
        market: Market,
    ) -> np.ndarray:
        leading = Strips(COMMODITY, market.reference).leading
        products = labels(contracts["underlying"])
        names = leading(labels(contracts["instrument"])), products
        changes = shock.with_prices_renamed(leading).price_changes(multiples, price, *names)
        absolute = np.isin(products, market.model.commodity.absolute_returns)
        return np.where(absolute, changes, np.maximum(changes, (WORTHLESS - 1) * np.abs(price)))


class CommoditySettling(InCommodities, Settling):
    """It keeps its place as nearby 1 for the day, so the next future is still nearby 2."""

    kinds = ("future",)


class CommodityDelivery(CommodityFuture):
    """SUB3: it moves from its delivery price with nearby 1, and has no mark-to-market (ruling
    23)."""

    name = "delivery"
    own_closes = False

    def applies(self, contracts: pd.DataFrame) -> pd.Series:
        return awaits_delivery(contracts)

    def worth(self, contracts: pd.DataFrame, market: Market, findings: Findings) -> np.ndarray:
        return delivery_prices(contracts, market, findings)

    def check(self, contracts: pd.DataFrame, market: Market, findings: Findings) -> None:
        """A `delivery_price` is held against the future's last close, or else the next one's."""
        super().check(contracts, market, findings)
        if len(rows := contracts[contracts["delivery_price"].notna()]):
            strips, expiry = Strips(COMMODITY, market.reference), days_of(rows["expiry"])
            names = labels(rows["instrument"])
            following = strips.first_from(labels(rows["underlying"]), expiry + DAY)
            own, other = (
                _closes_at(expiry, which, strips, market)[0]
                for which in (strips.places(names), following)
            )
            close = np.where(np.isnan(own), other, own)
            term_checks.far_delivery_price(
                rows["delivery_price"].to_numpy(), close, names, findings
            )

    def delivery_move(
        self, contracts: pd.DataFrame, market: Market, findings: Findings
    ) -> np.ndarray:
        """Its price under the move, since its expiry, of the future that is nearby 1 today."""
        moves, past = np.zeros(len(contracts)), contracts["days"].to_numpy() < 0
        if market.reference.earlier_rules or not past.any():
            return moves
        rows, strips = contracts[past], Strips(COMMODITY, market.reference)
        products = labels(rows["underlying"])
        front = strips.first_from(products, np.full(len(rows), market.date))
        then, exact = _closes_at(days_of(rows["expiry"]), front, strips, market)
        now = strips.latest_closes(market, front)
        absolute = np.isin(products, market.model.commodity.absolute_returns)
        with np.errstate(divide="ignore", invalid="ignore"):
            move = np.where(
                absolute, now - then, self.worth(rows, market, findings) * (now / then - 1)
            )
        text = (
            "{} awaits delivery, and nearby 1 lacks a close on its expiry day or today, so its"
            " delivery_gap may be too low; add the close"
        )
        quoted = _closes_at(np.full(len(rows), market.date), front, strips, market)[1]
        findings.warn(
            "delivery_gap", labels(rows["instrument"])[~(exact & quoted & np.isfinite(move))], text
        )
        moves[past] = np.where(np.isfinite(move), move, 0.0)
        return moves

    def terms(self, contracts: pd.DataFrame, needs: MarketData) -> Terms:
        _require(contracts, ["underlying"], needs.findings)
        needs.findings.raise_problems()
        spot = self.worth(contracts, needs.market, needs.findings)
        return _nearby_terms(labels(contracts["underlying"]), np.ones(len(spot), int), spot, needs)


def _closes_at(
    dates: np.ndarray, contracts: np.ndarray, strips: Strips, market: Market
) -> tuple[np.ndarray, np.ndarray]:
    """Each contract's last close by its date, or else its first; and whether it is that day's."""
    closes = strips.closes(market, contracts, UNHEARD)[:, contracts]
    if not len(closes):
        return np.full(len(dates), np.nan), np.zeros(len(dates), bool)
    cells = np.maximum(np.searchsorted(market.days, dates, "right") - 1, 0), np.arange(len(dates))
    return pd.DataFrame(closes).ffill().bfill().to_numpy()[cells], ~np.isnan(closes[cells])


class OnFuture(InCommodities, Option):
    """On the future that it names, or else on its product's first to expire with it or later."""

    def written_on(self, contracts: pd.DataFrame, reference: Reference) -> np.ndarray:
        return _futures_of(contracts, Strips(COMMODITY, reference))[1]

    def underlying_closes(self, contracts: pd.DataFrame, market: Market) -> np.ndarray:
        return market.latest_closes(self.written_on(contracts, market.reference))

    def delivers(self, contracts: pd.DataFrame, market: Market) -> np.ndarray:
        futures = market.reference.instruments.reindex(
            lookup(market.reference.ids, self.written_on(contracts, market.reference))
        )
        lasts = ~(expiry_unless_delivered(futures) <= market.days_ahead(1))
        return np.asarray(super().delivers(contracts, market) & lasts)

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
        quotes = quotes.assign(spot=strips.latest_closes(market, future))
        terms |= {"curve": needs.risk_free(contracts), "days": contracts["days"].to_numpy()}
        spot, strike = np.asarray(terms["spot"]), np.asarray(terms["strike"])
        # A far strike must not lend a call more volatility below 0 than Black's formula gave it.
        level = np.where((spot > 0) & (strike > 0), spot, np.maximum(np.abs(spot), np.abs(strike)))
        terms["normal_level"] = np.where(level > 0, level, 1.0)
        return terms | volatility_terms(contracts, products, terms["spot"], quotes, needs)

    def value(self, terms: xr.Dataset, moves: Moves) -> xr.DataArray:
        return by_scenario(self.at_vols(terms, moves)(scenario_vols(terms, moves, self.at_vols)))

    def at_vols(self, terms: xr.Dataset, moves: Moves) -> AtVols:
        """No lognormal model prices a future or a strike of 0 or less. There it is Bachelier's
        formula under absolute returns, and else intrinsic value."""
        future, days = _future_prices(terms, moves).values, terms.days.values
        strike, sign = terms.strike.values, terms.sign.values
        positive, rate = (future > 0) & (strike[:, None] > 0), rates_at(moves.curve(terms), days)
        carry = Carry.of_futures(days, np.where(positive, future, 1.0), rate)
        intrinsic = np.maximum(sign[:, None] * (future - strike[:, None]), 0)
        row, _ = normal = np.nonzero(~positive & terms.absolute.values[:, None])
        years, level = days[row] / DAYS_PER_YEAR, terms.normal_level.values[row]

        def at(vol: np.ndarray) -> np.ndarray:
            lognormal = self._model(
                carry, np.where(strike > 0, strike, 1.0), sign, vol, moves.tree_steps
            )
            values = np.where(positive, lognormal, intrinsic)
            payoff = bachelier(
                future[normal], strike[row], sign[row], vol[normal] * level * np.sqrt(years)
            )
            values[normal] = self._unless_exercised(
                payoff * np.exp(-rate[normal] * years), intrinsic[normal]
            )
            return values

        return at

    def _model(
        self, carry: Carry, strike: np.ndarray, sign: np.ndarray, vol: np.ndarray, steps: int
    ) -> np.ndarray:
        return european(carry, strike, sign, vol)

    def _unless_exercised(self, held: np.ndarray, intrinsic: np.ndarray) -> np.ndarray:
        return held


class AmericanOnFuture(EuropeanOnFuture):
    name = "american"
    cost, on_tree = 20.0, True

    def _model(
        self, carry: Carry, strike: np.ndarray, sign: np.ndarray, vol: np.ndarray, steps: int
    ) -> np.ndarray:
        return american(carry, strike, sign, vol, steps)

    def _unless_exercised(self, held: np.ndarray, intrinsic: np.ndarray) -> np.ndarray:
        return np.asarray(np.maximum(held, intrinsic))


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


def _futures_of(options: pd.DataFrame, strips: Strips) -> tuple[np.ndarray, np.ndarray]:
    """Each one's contract, and the future's name: a mini's, if the option names one."""
    named = labels(options["underlying"])
    contracts = strips.of_options(named, days_of(options["expiry"]))
    return contracts, np.where(strips.places(named) < 0, strips.named(contracts), named)


def _on_future(
    options: pd.DataFrame, strips: Strips, needs: MarketData
) -> tuple[Terms, np.ndarray]:
    """The terms of each option's payoff and future, and its product."""
    market, findings = needs.market, needs.findings
    _require(options, ["underlying", "strike", "right"], findings)
    future, ids = _futures_of(options, strips)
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
