"""An option's volatility today, and the pivot that moves it (formula 9; rulings 6 and 7)."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr

from riskcube.checks import terms as term_checks
from riskcube.checks import volatilities as checks
from riskcube.columns import DAYS_PER_YEAR, labels, lookup, pick
from riskcube.findings import NEAREST_QUOTE
from riskcube.market.pivots import Chains, nearest, pivots
from riskcube.pricing.implied import TRIALS, implied_vol
from riskcube.products.moves import Moves
from riskcube.products.requirements import MarketData, Terms

# Some options' values, at volatilities that are by option and scenario.
AtVols = Callable[[np.ndarray], np.ndarray]
Valuer = Callable[[xr.Dataset, Moves], AtVols]


def volatility_terms(
    options: pd.DataFrame,
    underlying: np.ndarray,
    spot: np.ndarray,
    quotes: pd.DataFrame,
    needs: MarketData,
) -> Terms:
    """`quotes` are today's as they came, each with the `spot` of what it is written on."""
    market, findings, names = needs.market, needs.findings, labels(options["instrument"])
    message = "is empty; write european or american for {instrument}"
    findings.reject(options[options["style"].isna()], "style", message)
    checks.vol_unit(quotes, market.date, findings)
    checks.vol_placeholder(quotes, names, market.date, findings)
    quotes = market.usable_quotes(quotes)
    own = quotes.drop_duplicates("option")  # two ids of one share may both have it
    quoted = lookup(labels(own["option"]), names)
    term_checks.terms_against_quotes(options, own, quoted, findings)
    decided = market.override(names, "implied_vol_pct")
    vol = np.where(np.isnan(decided), pick(own["implied_vol_pct"].to_numpy(), quoted), decided)

    owner, underlyings = pd.factorize(underlying)
    chains = Chains.of_spots(
        quotes, underlyings, np.array([market.date]), quotes["spot"].to_numpy()
    )
    strike = options["strike"].to_numpy()
    # A strike of 0 or less has no ratio: it lies beyond every pivot, on one side or the other.
    moneyness = np.divide(spot, strike, out=1e3 * (spot > strike), where=strike > 0)
    points = np.column_stack([moneyness, options["days"].to_numpy() / DAYS_PER_YEAR])
    nearest_vol = np.full(len(names), np.nan)
    for chain in np.unique(owner[np.isnan(vol)]):
        rows = np.isnan(vol) & (owner == chain)
        nearest_vol[rows] = chains.nearest_vols(chain, points[rows])

    grid, every = pivots(market.model), np.arange(len(underlyings))
    pivot = nearest(grid, points)
    levels = chains.reference_vols(every, every, grid)[0][owner, pivot]
    details = np.array([f"{moneyness:.10g} {years:.10g}y" for moneyness, years in grid], object)
    return {
        "vol": vol / 100,
        "nearest_vol": nearest_vol,
        "vol_factor": needs.factor("vol", underlying, details[pivot], levels, pivot=pivot),
        "own_close": market.latest_closes(names, findings),
    }


def scenario_vols(terms: xr.Dataset, moves: Moves, value: Valuer) -> np.ndarray:
    """Formula 11, from the quote; else what the close implies; else the nearest option's quote."""
    vol, findings = terms.vol.values.copy(), moves.findings
    if (unquoted := np.isnan(vol)).any():
        lacking = terms.isel(instrument=unquoted)
        names = lacking.id.values
        implied = implied_vol(value(lacking, moves.unmoved(TRIALS)), lacking.own_close.values)
        vol[unquoted] = np.where(np.isnan(implied), lacking.nearest_vol.values, implied)
        for name, found in zip(names, ~np.isnan(implied), strict=True):
            source = "implied by its close" if found else NEAREST_QUOTE
            findings.substitute("volatility", name, source, np.array([moves.date]))
        text = "no quote, and no close that implies a volatility, for {}: that of"
        findings.warn(
            "borrowed_vol", names[np.isnan(implied)], f"{text} {NEAREST_QUOTE} was used", moves.date
        )
        checks.implied_against_nearest(
            implied, lacking.nearest_vol.values, names, moves.date, findings
        )
    for name in terms.id.values[np.isnan(vol)]:
        findings.error(
            f"{name} has no quote on {moves.date}, no volatility fits its close, and no other"
            " option on its underlying is quoted; add a quote, or give one in overrides",
            "option_quotes",
            cause=("instrument", name),
        )
    check_against_closes(terms, moves, value, vol)
    return moves.grown(vol, terms.vol_factor).values


def check_against_closes(terms: xr.Dataset, moves: Moves, value: Valuer, vol: np.ndarray) -> None:
    """An option's own close is the one witness of its volatility that is independent of the
    quote."""
    bounds = value(terms, moves.unmoved(2))(vol[:, None] * checks.VOL_RANGE)
    checks.vol_against_close(terms, bounds, moves.date, moves.findings)
