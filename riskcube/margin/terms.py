"""Resolving equity contracts against today's market: their terms and their risk factors."""

import numpy as np
import pandas as pd

from riskcube.columns import days_of, labels, lookup, pick
from riskcube.findings import Findings
from riskcube.margin.marks import refuse_unpriced
from riskcube.market.factors import FactorList
from riskcube.market.nearbys import Strips, unpaid_share
from riskcube.market.pivots import Chains, nearest, pivots
from riskcube.market.view import Market
from riskcube.pricing.carry import DAYS_PER_YEAR
from riskcube.pricing.revaluation import CurveFactors, Forecasts, Pricing, Terms, Treatment, trait

_DAYS_APART = 2**20


def resolve_terms(
    contracts: pd.DataFrame, factors: FactorList, market: Market, findings: Findings
) -> tuple[Terms, Pricing]:
    """Adds what the contracts depend on to `factors`."""
    names, underlying = labels(contracts["instrument"]), labels(contracts["underlying"])
    treatment = contracts["treatment"].to_numpy()
    days = (days_of(contracts["expiry"]) - market.date).astype(float)
    on_nearby, settling = treatment == Treatment.DIVIDEND_FUTURE, treatment == Treatment.SETTLING
    own_factor = (treatment == Treatment.CASH) | on_nearby | settling
    optional = (treatment == Treatment.EUROPEAN) | (treatment == Treatment.AMERICAN)

    driver = np.where(own_factor, names, underlying)
    spot = market.latest_closes(driver, "equity", findings)
    for column, rows in (("instrument", own_factor), ("underlying", ~own_factor)):
        refuse_unpriced(contracts[rows & np.isnan(spot)], column, market.date, market, findings)
    close = np.full(len(names), np.nan)
    close[optional] = market.latest_closes(names[optional], "equity", findings)

    curves = _curves(contracts[trait("needs_curve", treatment)], factors, market, findings)
    factor, vol_factor = np.full((2, len(names)), -1)
    on_price = ~on_nearby & ~settling
    factor[on_price] = factors.add("price", driver[on_price], "", spot[on_price])
    scale = contracts["exchange_ratio"].to_numpy().copy()
    if on_nearby.any():
        nearby = Strips(market.reference).numbers(names[on_nearby], market.date).astype(str)
        factor[on_nearby] = factors.add("nearby", underlying[on_nearby], nearby, spot[on_nearby])
        scale[on_nearby] = unpaid_share(contracts[on_nearby], spot[on_nearby], market, findings)
    _check_fallbacks(np.where(on_nearby, underlying, driver)[~settling], market, findings)
    strike = contracts["strike"].to_numpy()
    vol, nearest_vol = np.full((2, len(names)), np.nan)
    if optional.any():
        points = np.column_stack(
            [spot[optional] / strike[optional], days[optional] / DAYS_PER_YEAR]
        )
        vol[optional], nearest_vol[optional], vol_factor[optional] = _volatilities(
            names[optional], underlying[optional], points, factors, market, findings
        )
    forecasts, first, count = _dividends(underlying, np.where(days > 0, days, 0), market)
    terms = Terms(
        name=names,
        treatment=treatment,
        currency=labels(contracts["currency"]),
        factor=factor,
        vol_factor=vol_factor,
        spot=spot,
        close=close,
        days=days,
        strike=strike,
        sign=np.where(contracts["right"] == "put", -1.0, 1.0),
        vol=vol,
        nearest_vol=nearest_vol,
        scale=scale,
        offset=_total_return_offsets(contracts),
        borrow=market.borrow_rates(underlying, days),
        first_dividend=first,
        dividend_count=count,
    )
    return terms, Pricing(market.date, curves, forecasts, market.model.tree_steps)


def _check_fallbacks(names: np.ndarray, market: Market, findings: Findings) -> None:
    """A misspelt benchmark would be passed over for the next fallback without a word."""
    reference = market.reference
    rows = reference.instruments.iloc[np.sort(lookup(reference.ids, pd.unique(names)))]
    for column in ("benchmark", "market_index"):
        unlisted = rows[rows[column].notna() & (lookup(reference.ids, rows[column]) < 0)]
        if len(unlisted):
            others = np.setdiff1d(labels(unlisted[column]), market.rates.names)
            unknown = np.setdiff1d(others, market.history.panel("close", others).names)
            message = (
                f"unknown {column} {{{column}!r}}: it is no instrument, and has no closes or curve"
            )
            findings.reject(unlisted[unlisted[column].isin(unknown)], column, message)


def _total_return_offsets(contracts: pd.DataFrame) -> np.ndarray:
    """Constant in every scenario (ruling 13), so that an absent one changes no margin."""
    parts = contracts[["dividend_index", "funding_index", "spread"]].fillna(0).to_numpy()
    return parts[:, 0] - parts[:, 1] + parts[:, 2]


def _curves(
    contracts: pd.DataFrame, factors: FactorList, market: Market, findings: Findings
) -> dict[str, CurveFactors]:
    curves = {}
    days = market.recent_days("equity")
    firsts = contracts.drop_duplicates("currency").sort_values("currency")
    for row, currency in enumerate(labels(firsts["currency"])):
        curve = market.curve(currency, days, np.array([len(days) - 1]), findings)
        rates = curve.rates[:, 0]
        if np.isnan(rates).any():
            message = (
                f"{{instrument}} needs the {{currency}} curve, and rates has none on {market.date}"
            )
            findings.reject(
                firsts.iloc[[row]], "currency", f"{message}, {market.stale_advice}; add it"
            )
        details = np.array([f"{tenor:.10g}d" for tenor in curve.tenors], object)
        names = np.full(len(rates), currency, object)
        rows = factors.add("rate", names, details, rates, tenor=curve.tenors)
        curves[currency] = CurveFactors(curve.tenors, rates, rows)
    return curves


def _volatilities(
    names: np.ndarray,
    underlying: np.ndarray,
    points: np.ndarray,
    factors: FactorList,
    market: Market,
    findings: Findings,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each option's quote, its nearest neighbour's where it has none, and its pivot's factor."""
    owner, underlyings = pd.factorize(underlying)
    today, grid = np.array([market.date]), pivots(market.model)
    quotes = market.history.quotes(underlyings, today)
    vol = pick(quotes["implied_vol_pct"].to_numpy(), lookup(labels(quotes["option"]), names)) / 100
    vol[vol == 0] = np.nan

    spots = market.latest_closes(underlyings, "equity", findings)
    chains = Chains.of(quotes, underlyings, today, spots[None])
    nearest_vol = np.full(len(names), np.nan)
    for chain in np.unique(owner[np.isnan(vol)]):
        rows = np.isnan(vol) & (owner == chain)
        nearest_vol[rows] = chains.nearest_vols(chain, points[rows])
    every, pivot = np.arange(len(underlyings)), nearest(grid, points)
    levels = chains.reference_vols(every, every, grid)[0][owner, pivot]
    details = np.array([f"{moneyness:.10g} {years:.10g}y" for moneyness, years in grid], object)
    return vol, nearest_vol, factors.add("vol", underlying, details[pivot], levels, pivot=pivot)


def _dividends(
    underlying: np.ndarray, days: np.ndarray, market: Market
) -> tuple[Forecasts, np.ndarray, np.ndarray]:
    """The forecasts, and each contract's: margin date < ex-date <= expiry (ruling 10)."""
    table = market.reference.dividends
    table = table[days_of(table["ex_date"]) > market.date].sort_values(["underlying", "ex_date"])
    names, ahead = (
        labels(table["underlying"]),
        (days_of(table["ex_date"]) - market.date).astype(float),
    )
    payer, payers = pd.factorize(names)
    keys, own = payer * _DAYS_APART + ahead, lookup(payers, underlying) * _DAYS_APART
    first = np.searchsorted(keys, own)
    forecasts = Forecasts(ahead, table["amount"].to_numpy(), market.borrow_rates(names, ahead))
    return forecasts, first, np.searchsorted(keys, own + days, side="right") - first
