"""What one section knows on one day: its calendar, closes, curves, quotes and exchange rates."""

from datetime import timedelta
from itertools import pairwise

import numpy as np

from .pricing import accrued_interest, cash_flows, solve

SPREADS = {}  # those found so far


def interpolate(points, days):
    """Linear between tenors and flat beyond. A point may be a number, or one for each scenario."""
    tenors = sorted(points)
    if days <= tenors[0]:
        return points[tenors[0]]
    for near, far in pairwise(tenors):
        if days <= far:
            return points[near] + (points[far] - points[near]) * (days - near) / (far - near)
    return points[tenors[-1]]


class Market:
    def __init__(self, book, section, today):
        self.book, self.section, self.today = book, section, today
        self.holidays = {row.date for row in book.holidays if row.section == section}
        self.closes = {name: self._known_closes(name) for name in book.closes}
        self.days = self._business_days()
        for row in book.instruments.values():
            if row.section == section == "equity" and row.benchmark:
                self._bridge_suspensions(row.instrument, row.benchmark)

    def _known_closes(self, name):
        """In today's shares (ruling 28), and with the risk desk's close on the day it is for."""
        closes = dict(self.book.closes[name])
        for split in self.book.splits:
            if split.instrument == name:
                closes |= {d: c / split.ratio for d, c in closes.items() if d < split.ex_date}
        if close := self.book.override(name, "close"):
            closes[self.book.date] = close
        return {day: close for day, close in closes.items() if day <= self.today}

    def _business_days(self):
        """Ruling 1: the days with a close, or for bonds with a point of one of their curves."""
        if self.section == "fixed_income":
            series = [self.book.curves[bond.curve] for bond in self.book.bonds.values()]
        else:
            listed = [row for row in self.book.instruments.values() if row.section == self.section]
            series = [self.closes[row.instrument] for row in listed]
        return sorted({day for days in series for day in days if day <= self.today} - self.holidays)

    def _bridge_suspensions(self, name, proxy):
        """Ruling 30: over a gap that hides a large move, the last close follows the proxy."""
        closes, along = self.closes[name], self.closes[proxy]
        for stopped, resumed in pairwise(sorted(closes)):
            if missing := self.days[self.days.index(stopped) + 1 : self.days.index(resumed)]:
                apart = (closes[resumed] / closes[stopped]) / (along[resumed] / along[stopped])
                if max(apart, 1 / apart) > 1 + self.book.model["gap_move_pct"] / 100:
                    closes |= {d: closes[stopped] * along[d] / along[stopped] for d in missing}

    # The calendar. No TARGET holiday falls near the book's dates.

    def earlier(self, day, business_days):
        at = self.days.index(day) - business_days
        assert at >= 0, "the history is too short"
        return self.days[at]

    def later(self, business_days):
        day = self.today
        while business_days:
            day += timedelta(1)
            business_days -= day.weekday() < 5 and day not in self.holidays
        return day

    def business_days_to(self, day):
        return int(np.busday_count(self.today, day, holidays=sorted(self.holidays)))

    def days_to(self, day):
        return (day - self.today).days

    # Values.

    def carried(self, series, day):
        """Ruling 3: the day's value, or else the latest within `max_stale_days`."""
        if day in series:
            return series[day]
        latest = max(known for known in series if known < day)
        assert np.busday_count(latest, day) <= self.book.model["max_stale_days"]
        return series[latest]

    def close(self, name, day=None):
        return self.closes[name][day or self.today]

    def curve(self, name, day=None):
        """Rates by tenor, as fractions."""
        points = self.carried(self.book.curves[name], day or self.today)
        return {tenor: rate / 100 for tenor, rate in points.items()}

    def borrow_rate(self, underlying, days):
        rows = [row for row in self.book.borrow if row.underlying == underlying]
        return interpolate({r.tenor_days: r.rate_pct / 100 for r in rows}, days) if rows else 0.0

    def fx(self, currency, into, day=None):
        """Units of `into` for one of `currency`, crossed through the euro."""

        def per_euro(name):
            if name == "GBX":
                return 100 * per_euro("GBP")
            return 1.0 if name == "EUR" else self.carried(self.book.euros[name], day or self.today)

        return per_euro(into) / per_euro(currency)

    # Bonds.

    def dirty_price(self, bond, day, curve, spread):
        ahead = {(paid - day).days: cash for paid, cash in cash_flows(bond, day).items()}
        return sum(
            cash * np.exp(-(interpolate(curve, days) + spread) * days / 365)
            for days, cash in ahead.items()
        )

    def spread(self, bond, day=None):
        """That over the day's curve which gives the day's close."""
        day = day or self.today
        curve, close = self.curve(bond.curve, day), self.close(bond.instrument, day)
        key = (bond.instrument, day, close, *curve.values())
        if key not in SPREADS:
            dirty = close + accrued_interest(bond, day)
            SPREADS[key] = solve(lambda s: dirty - self.dirty_price(bond, day, curve, s), -0.1, 0.5)
        return SPREADS[key]

    # Chains of futures.

    def nearbys(self, underlying, kind, day):
        """Nearby 1, 2 and so on: the contracts that expire on the day or later."""
        listed = [r for r in self.book.instruments.values() if r.underlying == underlying]
        live = [row for row in listed if row.kind == kind and row.expiry >= day]
        return sorted(live, key=lambda row: row.expiry)

    def future_under(self, option):
        """The future that a commodity option names, or its product's first to last as long."""
        named = self.book.instruments.get(option.underlying)
        return named or self.nearbys(option.underlying, "future", option.expiry)[0]

    def surface_of(self, option):
        """Whose volatility surface an option is on: its share's, or its commodity product's."""
        named = self.book.instruments.get(option.underlying)
        return named.underlying if named and named.section == "commodity" else option.underlying

    def coordinates(self, option, day):
        """Moneyness and years to expiry, of a listed option or of a quote."""
        under = option.underlying
        if self.section == "commodity":
            under = self.future_under(option).instrument
        return self.close(under, day) / option.strike, (option.expiry - day).days / 365
