"""Each kind of contract's price in every scenario (sections 1.5 and 5)."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import IntEnum, auto
from typing import NamedTuple

import numpy as np

from riskcube.columns import ranges, take
from riskcube.findings import NEAREST_QUOTE, Findings
from riskcube.market.curves import Curve
from riskcube.pricing.black_scholes import european
from riskcube.pricing.carry import Carry, Dividends
from riskcube.pricing.implied import TRIALS, implied_vol
from riskcube.pricing.tree import american


class Treatment(IntEnum):
    """How a contract is revalued. It follows from the instrument, the status and the date."""

    CASH = 0
    RIGHT = auto()
    DELIVERY = auto()  # a physical future, expired and not settled
    EXERCISED = auto()
    EXPIRING = auto()  # an open option on its expiry day
    SETTLING = auto()  # a cash-settled future on its expiry day
    FUTURE = auto()
    TOTAL_RETURN_FUTURE = auto()
    DIVIDEND_FUTURE = auto()
    EUROPEAN = auto()
    AMERICAN = auto()


class Terms(NamedTuple):
    """What pricing needs of each contract, resolved against the margin date."""

    name: np.ndarray
    treatment: np.ndarray
    currency: np.ndarray
    factor: np.ndarray  # the risk factor that moves `spot`, or -1
    vol_factor: np.ndarray
    spot: np.ndarray  # today's price of the underlying, or of the contract if it is its own factor
    close: np.ndarray
    days: np.ndarray
    strike: np.ndarray
    sign: np.ndarray  # 1 for a call, -1 for a put
    vol: np.ndarray  # today's quote, or NaN
    nearest_vol: np.ndarray
    scale: np.ndarray  # a right's exchange ratio; a dividend future's unpaid share
    offset: np.ndarray  # a total return future's constant terms
    borrow: np.ndarray
    first_dividend: np.ndarray
    dividend_count: np.ndarray


class Forecasts(NamedTuple):
    """Dividends after the margin date, by underlying and then by date."""

    days: np.ndarray
    amount: np.ndarray
    borrow: np.ndarray


class CurveFactors(NamedTuple):
    """Today's curve in one currency, and the risk factor of each tenor."""

    tenors: np.ndarray
    rates: np.ndarray
    factors: np.ndarray


@dataclass(frozen=True)
class Pricing:
    """What contracts share."""

    date: np.datetime64
    curves: Mapping[str, CurveFactors]
    forecasts: Forecasts
    tree_steps: int

    def factors_of(self, terms: Terms) -> np.ndarray:
        """The risk factors that `terms` need, in order."""
        currencies = set(terms.currency[trait("needs_curve", terms.treatment)])
        curves = [self.curves[currency].factors for currency in currencies]
        factors = np.unique(np.concatenate([terms.factor, terms.vol_factor, *curves]))
        return factors[factors >= 0]


@dataclass(frozen=True)
class Moves:
    """Some risk factors' returns by scenario."""

    factors: np.ndarray
    returns: np.ndarray
    pricing: Pricing
    findings: Findings

    def of(self, factors: np.ndarray) -> np.ndarray:
        return self.returns[np.searchsorted(self.factors, factors)]

    def grown(self, levels: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """Formulas 6, 11 and 15."""
        distinct, which = np.unique(factors, return_inverse=True)
        values = np.exp(self.of(distinct))[which]
        values *= levels[:, None]
        return values

    def spot(self, terms: Terms) -> np.ndarray:
        return self.grown(terms.spot, terms.factor)

    def carry(self, terms: Terms) -> Carry:
        """For contracts of one currency."""
        today = self.pricing.curves[terms.currency[0]]
        curve = Curve(today.tenors, today.rates[:, None] + self.of(today.factors))  # formula 13

        def rates(days: np.ndarray) -> np.ndarray:
            distinct, which = np.unique(days, return_inverse=True)
            return curve.at(distinct)[which]

        due = take(self.pricing.forecasts, ranges(terms.first_dividend, terms.dividend_count))
        start = np.append(0, np.cumsum(terms.dividend_count))
        dividends = Dividends(start, due.days, due.amount, rates(due.days) - due.borrow[:, None])
        return Carry(terms.days, self.spot(terms), rates(terms.days), terms.borrow, dividends)


def _underlying(terms: Terms, moves: Moves) -> np.ndarray:
    return moves.spot(terms)


def _right(terms: Terms, moves: Moves) -> np.ndarray:
    """Formula 29."""
    return np.maximum((moves.spot(terms) - terms.strike[:, None]) * terms.scale[:, None], 0)


def _exercised(terms: Terms, moves: Moves) -> np.ndarray:
    return terms.sign[:, None] * (moves.spot(terms) - terms.strike[:, None])


def _expiring(terms: Terms, moves: Moves) -> np.ndarray:
    return np.maximum(_exercised(terms, moves), 0)


def _settling(terms: Terms, moves: Moves) -> np.ndarray:
    return np.repeat(terms.spot[:, None], moves.returns.shape[1], axis=1)


def _future(terms: Terms, moves: Moves) -> np.ndarray:
    """Formula 22."""
    return moves.carry(terms).forward()


def _total_return_future(terms: Terms, moves: Moves) -> np.ndarray:
    """Formula 23."""
    return moves.spot(terms) + terms.offset[:, None]


def _dividend_future(terms: Terms, moves: Moves) -> np.ndarray:
    """Formulas 8 and 30."""
    return terms.spot[:, None] + terms.scale[:, None] * moves.of(terms.factor)


def _option(terms: Terms, moves: Moves) -> np.ndarray:
    """Formulas 25 to 28, or the tree."""
    vol = moves.grown(_current_vol(terms, moves), terms.vol_factor)
    return _option_values(terms, moves.carry(terms), vol, moves.pricing.tree_steps)


def _option_values(terms: Terms, carry: Carry, vol: np.ndarray, steps: int) -> np.ndarray:
    if terms.treatment[0] == Treatment.AMERICAN:
        return american(carry, terms.strike, terms.sign, vol, steps)
    return european(carry, terms.strike, terms.sign, vol)


def _current_vol(terms: Terms, moves: Moves) -> np.ndarray:
    """The quote; else what the close implies; else the nearest option's quote (ruling 7)."""
    vol, rows = terms.vol.copy(), np.flatnonzero(np.isnan(terms.vol))
    if not len(rows):
        return vol
    own, pricing, findings = take(terms, rows), moves.pricing, moves.findings
    carry = Moves(moves.factors, np.zeros((len(moves.factors), TRIALS)), pricing, findings).carry(
        own
    )
    implied = implied_vol(
        lambda trial: _option_values(own, carry, trial, pricing.tree_steps), own.close
    )
    vol[rows] = np.where(np.isnan(implied), own.nearest_vol, implied)
    for name, found in zip(own.name, ~np.isnan(implied), strict=True):
        source = "implied by its close" if found else NEAREST_QUOTE
        findings.substitute("volatility", name, source, np.array([pricing.date]))
    findings.warn(
        "borrowed_vol",
        own.name[np.isnan(implied)],
        f"no quote, and no close that implies a volatility, for {{}}: that of {NEAREST_QUOTE}"
        " was used",
        pricing.date,
    )
    for name in terms.name[np.isnan(vol)]:
        findings.error(
            f"{name} has no quote on {pricing.date}, no volatility fits its close, and no"
            " other option"
            " on its underlying is quoted; add a quote",
            "option_quotes",
        )
    return vol


class Method(NamedTuple):
    price: Callable[[Terms, Moves], np.ndarray]
    cost: float = 1.0  # against a stock's, writing included; an American option's at 100 steps
    daily: bool = False  # formula 2 applies, not formula 1
    needs_curve: bool = False


METHODS = {
    Treatment.CASH: Method(_underlying),
    Treatment.RIGHT: Method(_right),
    Treatment.DELIVERY: Method(_underlying),
    Treatment.EXERCISED: Method(_exercised),
    Treatment.EXPIRING: Method(_expiring),
    Treatment.SETTLING: Method(_settling, daily=True),
    Treatment.FUTURE: Method(_future, daily=True, needs_curve=True),
    Treatment.TOTAL_RETURN_FUTURE: Method(_total_return_future, daily=True),
    Treatment.DIVIDEND_FUTURE: Method(_dividend_future, daily=True),
    Treatment.EUROPEAN: Method(_option, cost=2, needs_curve=True),
    Treatment.AMERICAN: Method(_option, cost=20, needs_curve=True),
}


def trait(name: str, treatments: np.ndarray) -> np.ndarray:
    """One field of each treatment's Method."""
    return np.array([getattr(METHODS[treatment], name) for treatment in Treatment])[treatments]


def revalue(terms: Terms, moves: Moves) -> np.ndarray:
    """Prices by contract and scenario. One that cannot be computed is an error, never a zero."""
    prices = np.empty((len(terms.name), moves.returns.shape[1]))
    with np.errstate(over="ignore", invalid="ignore"):
        for treatment, currency in sorted(set(zip(terms.treatment, terms.currency, strict=True))):
            rows = np.flatnonzero((terms.treatment == treatment) & (terms.currency == currency))
            prices[rows] = METHODS[treatment].price(take(terms, rows), moves)
        failed = ~(np.abs(prices.sum(axis=1)) < 1e100)
    for name in terms.name[failed] if not moves.findings.count else ():
        moves.findings.error(
            f"{name} has no finite price in some scenario; check its terms, and its"
            " volatility, rates"
            " and history for a wrong unit"
        )
    return prices
