"""How each risk factor moves. Every move is an array, with an entry for each scenario.

price(share)               a log return
future(contract)           a commodity future's price change, from a given price
dividend_future(contract)  a price change
volatility(option)         a log return
curve(name)                a change for each tenor
spread(bond)               a change
fx(currency, into)         a log return
"""

import math
from itertools import product
from statistics import stdev

import numpy as np


def ewma_scaled(returns, window, smoothing, scaling):
    """Formulas 16 to 20. The first `window` returns seed the volatility, and are no scenarios."""
    variance, volatilities = np.var(returns[:window], ddof=1), []
    for move in returns[window:]:
        variance = smoothing * variance + (1 - smoothing) * move**2
        volatilities.append(math.sqrt(variance))
    latest, scaled = volatilities[-1], []
    for move, then in zip(returns[window:], volatilities, strict=True):
        target = latest if scaling == "full" else (latest + then) / 2
        scaled.append(move * target / then if then else move)
    return scaled


def nearest(target, candidates, population):
    """Formula 9: where the nearest of `candidates` is, in the deviations of `population`."""
    spreads = [stdev(axis) if len(axis) > 1 else 0 for axis in zip(*population, strict=True)]

    def distance(point):
        return sum(((a - b) / s) ** 2 for a, b, s in zip(point, target, spreads, strict=True) if s)

    return candidates.index(min(candidates, key=distance))


class History:
    """The moves over `holding_period` business days that end on each of `days`."""

    def __init__(self, market, days, holding_period, scale=list):
        self.market, self.scale, self.known = market, scale, {}
        self.spans = [(market.earlier(day, holding_period), day) for day in days]

    def _each(self, factor, move):
        if factor not in self.known:
            self.known[factor] = np.array(self.scale([move(*span) for span in self.spans]))
        return self.known[factor]

    def price(self, name):
        """Formula 5. Ruling 2: a missing return is the benchmark's, or else the market index's."""
        share = self.market.book.instruments[name]

        def move(start, end):
            for source in filter(None, (name, share.benchmark, share.market_index)):
                closes = self.market.closes[source]
                if start in closes and end in closes:
                    return math.log(closes[end] / closes[start])
            raise LookupError(f"{name} has no return to {end}")

        return self._each(("price", name), move)

    def future(self, contract, price):
        """The move of the very contract that was the same nearby when each scenario ended."""
        market, name = self.market, contract.underlying
        live = market.nearbys(name, "future", market.today)
        nearby = live.index(contract) if contract in live else 0
        absolute = name in market.book.model["commodity"]["absolute_returns"]

        def move(start, end):
            closes = market.closes[market.nearbys(name, "future", end)[nearby].instrument]
            return (
                closes[end] - closes[start] if absolute else math.log(closes[end] / closes[start])
            )

        moves = self._each(("future", name, nearby), move)
        return moves if absolute else price * (np.exp(moves) - 1)

    def dividend_future(self, contract):
        """Formula 7, even across a roll (ruling 8)."""
        market, name = self.market, contract.underlying
        nearby = market.nearbys(name, contract.kind, market.today).index(contract)

        def level(day):
            return market.close(market.nearbys(name, contract.kind, day)[nearby].instrument, day)

        return self._each(
            ("dividend future", name, nearby), lambda start, end: level(end) - level(start)
        )

    def volatility(self, option):
        """Formulas 10 and 11, and ruling 6: the return of the pivot nearest to the option."""
        market, model = self.market, self.market.book.model
        pivots = list(product(model["pivot_moneyness"], model["pivot_years"]))
        pivot = pivots[nearest(market.coordinates(option, market.today), pivots, pivots)]
        surface = market.surface_of(option)

        def available(day):
            quotes = market.book.quotes.get(day, {}).values()
            return {
                q.option: q for q in quotes if market.surface_of(q) == surface and q.expiry > day
            }

        def move(start, end):
            before, after = available(start), available(end)
            lasting = [name for name in before if name in after]
            if not lasting:
                assert model["missing_vol_returns"] == "zero"
                return 0.0
            where = {name: market.coordinates(quote, start) for name, quote in before.items()}
            name = lasting[nearest(pivot, [where[name] for name in lasting], where.values())]
            return math.log(after[name].implied_vol_pct / before[name].implied_vol_pct)

        return self._each(("volatility", surface, pivot), move)

    def curve(self, name):
        """Formula 12. Ruling 3: each tenor is scaled by itself, and interpolated afterwards."""

        def moves(tenor):
            def move(start, end):
                return self.market.curve(name, end)[tenor] - self.market.curve(name, start)[tenor]

            return self._each(("curve", name, tenor), move)

        return {tenor: moves(tenor) for tenor in self.market.curve(name)}

    def spread(self, bond):
        """Its own change; else the median of its issuer's other bonds'; else 0."""
        market = self.market
        others = [b for b in market.book.bonds.values() if bond.issuer and b.issuer == bond.issuer]

        def changes(bonds, start, end):
            quoted = [b for b in bonds if {start, end} <= market.closes[b.instrument].keys()]
            return [market.spread(b, end) - market.spread(b, start) for b in quoted]

        def move(*span):
            return np.median(changes([bond], *span) or changes(others, *span) or [0.0])

        return self._each(("spread", bond.instrument), move)

    def fx(self, currency, into):
        """Formula 14."""

        def move(start, end):
            before, after = (self.market.fx(currency, into, day) for day in (start, end))
            return math.log(after / before)

        return self._each(("fx", currency, into), move)


def days_within(market, periods):
    return [day for day in market.days if any(first <= day <= last for first, last in periods)]


def ordinary(market):
    model = market.book.parameters(market.section, "ordinary")
    days = market.days[-(model.lookback + model.scaling_window) :]

    def scale(returns):
        return ewma_scaled(returns, model.scaling_window, model.smoothing, model.scaling)

    return History(market, days, model.holding_period, scale)


def stressed(market):
    model = market.book.parameters(market.section, "stressed")
    return History(market, days_within(market, model.periods), model.holding_period)


class Shock:
    """One made-up scenario, as a spec's `[[shock]]` gives it. An empty one is today's market."""

    def __init__(self, market, spec):
        self.market, self.spec = market, spec

    def _stated(self, key, *names):
        """The number for the whole class, or for the first of `names` in its table."""
        stated = self.spec.get(key, 0)
        if isinstance(stated, dict):
            stated = next((stated[name] for name in (*names, "*") if name in stated), 0)
        return np.array([float(stated)])

    def price(self, name):
        return np.log(1 + self._stated("prices_pct", name) / 100)

    def future(self, contract, price):
        """One that awaits delivery moves with nearby 1: by as much, if returns are absolute."""
        market, name = self.market, contract.underlying
        live = market.nearbys(name, "future", market.today)
        if contract not in live and name in market.book.model["commodity"]["absolute_returns"]:
            price = market.close(live[0].instrument)
        return price * self._stated("prices_pct", name) / 100

    def dividend_future(self, contract):
        share = self._stated("prices_pct", contract.underlying) / 100
        return self.market.close(contract.instrument) * share

    def volatility(self, option):
        return np.log(1 + self._stated("vols_pct", self.market.surface_of(option)) / 100)

    def curve(self, name):
        """A currency stands for all its curves."""
        bonds = [bond for bond in self.market.book.bonds.values() if bond.curve == name]
        currency = bonds[0].currency if bonds else name.removesuffix("-OIS")
        move = self._stated("rates_bp", name, currency) / 10_000
        return dict.fromkeys(self.market.curve(name), move)

    def spread(self, bond):
        return self._stated("spreads_bp", bond.instrument, bond.issuer) / 10_000

    def fx(self, currency, into):
        """Each currency rises against the model's, and takes its minor unit with it."""

        def rise(name):
            if name == self.market.book.model["clearing_currency"]:
                return np.zeros(1)
            return np.log(1 + self._stated("fx_pct", {"GBX": "GBP"}.get(name, name)) / 100)

        return rise(currency) - rise(into)


def unmoved(market):
    return Shock(market, {})


def moved_curve(market, moves, name):
    """Formula 13."""
    changes = moves.curve(name)
    return {tenor: rate + changes[tenor] for tenor, rate in market.curve(name).items()}


def moved_fx(market, moves, currency, into):
    """Formula 15."""
    return market.fx(currency, into) * np.exp(moves.fx(currency, into))
