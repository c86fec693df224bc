"""Corporate actions, applied once, before anything reads the market (rulings 28 and 29)."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from riskcube.columns import days_of, labels, lookup
from riskcube.inputs.folder import Reference
from riskcube.store.panels import Panel

BEYOND_DOUBT = 6  # standard deviations of a day's move

EVENT_COLUMNS = {
    "instrument": "str",
    "share": "str",
    "ex_date": "datetime64[s]",
    "ratio": "float64",  # new shares for an old one
    "factor": "float64",  # what a price from before is multiplied by
    "cash": "float64",  # the worth of what an old share brings besides new ones
    "last_close": "float64",  # the share's before the ex-date, as it was traded
    "volatility": "float64",  # of the share, for a day
    "in_splits": "bool",  # it comes from that table
    "trades": "bool",  # a trade's price tells in which shares it was struck; a premium does not
    "old_terms": "bool",  # the contract had expired, and `instruments` has it as it then was
    "live": "bool",  # it has a close on the ex-date or later
    "closes": "bool",  # its earlier closes are raw
    "strikes": "bool",  # and so are the strikes quoted on it
    "stated": "bool",  # the user vouches for that, even beyond the date of the units
}


def shows_jump(move: np.ndarray, factor: np.ndarray | float) -> np.ndarray:
    """Whether a log move is nearer to the action's than to none."""
    return np.asarray(np.abs(move - np.log(factor)) <= np.abs(move))


def is_plain(
    move: np.ndarray, factor: np.ndarray | float, volatility: np.ndarray | float = 0.0
) -> np.ndarray:
    """Whether a log move is so near to one of the two that the other is out of the question."""
    size, misses = np.abs(np.log(factor)), np.abs([move - np.log(factor), move])
    near = misses.min(axis=0) < np.clip(3 * volatility, size / 4, size / 2)
    return np.asarray(near & (misses.max(axis=0) > BEYOND_DOUBT * volatility))


@dataclass(frozen=True)
class CorporateActions:
    """Puts prices and terms in the shares of the date `units`.

    `events` has a row for each action and each instrument that it bears on, in order of date.
    """

    events: pd.DataFrame
    units: np.datetime64
    converts_trades: bool = True  # or else they stand as they are given

    @classmethod
    def none(cls) -> "CorporateActions":
        events = pd.DataFrame(columns=list(EVENT_COLUMNS)).astype(EVENT_COLUMNS)
        return cls(events, np.datetime64("9999-12-31"))

    def between(self, after: np.datetime64, until: np.datetime64) -> pd.DataFrame:
        """The events that go ex in that time."""
        ex_date = days_of(self.events["ex_date"])
        return self.events[(after < ex_date) & (ex_date <= until)]

    def leaving_trades(self) -> "CorporateActions":
        return replace(self, converts_trades=False)

    def factors(self, names: np.ndarray, dates: np.ndarray, of: str | None) -> np.ndarray:
        """By date and name (distinct), what to multiply by: for `closes`, for `strikes`, or with
        None for a price that is known to be as it was traded."""
        column = lookup(names, self.events["instrument"])
        events, column = self.events[column >= 0], column[column >= 0]
        raw = events[of].to_numpy() if of else np.ones(len(events), bool)
        ex_date, stated = days_of(events["ex_date"]), events["stated"].to_numpy()
        too_new = (ex_date > self.units) & (raw | stated)
        power = 1.0 * (raw & (dates[:, None] < ex_date)) - too_new
        factors = np.ones((len(dates), len(names)))
        np.multiply.at(factors.T, column, (events["factor"].to_numpy() ** power).T)
        return factors

    def closes(self, panel: Panel, of: str | None = "closes") -> Panel:
        if self.events.empty:
            return panel
        touched = pd.unique(labels(self.events["instrument"]))
        owner = lookup(touched, panel.names)
        if not len(columns := np.flatnonzero(owner >= 0)):
            return panel
        which, owner = np.unique(owner[columns], return_inverse=True)
        values = panel.values.copy()
        values[:, columns] *= self.factors(touched[which], panel.dates, of)[:, owner]
        return replace(panel, values=values)

    def by_row(self, names: pd.Series, dates: pd.Series, of: str) -> np.ndarray:
        """`factors`, for each row of a long table of shares."""
        shares, factors = pd.unique(labels(self.events["share"])), np.ones(len(names))
        if len(shares) and len(rows := np.flatnonzero((owner := lookup(shares, names)) >= 0)):
            days, day = np.unique(days_of(dates)[rows], return_inverse=True)
            factors[rows] = self.factors(shares, days, of)[day, owner[rows]]
        return factors

    def restated(self, reference: Reference) -> Reference:
        """With its dividends, which a vendor adjusts along with the closes; and with the terms of
        the contracts that had expired, which no exchange adjusts."""
        if self.events.empty:
            return reference
        dividends, rows = reference.dividends, reference.instruments
        factors = self.by_row(dividends["underlying"], dividends["ex_date"], "closes")
        dividends = dividends.assign(amount=dividends["amount"] * factors)
        events, factor = self._on_old_terms(self.units), np.ones(len(rows))
        np.multiply.at(factor, lookup(reference.ids, events["instrument"]), events["factor"].values)
        prices = {name: rows[name] * factor for name in ("strike", "delivery_price")}
        rows = rows.assign(multiplier=rows["multiplier"] / factor, **prices)
        return replace(reference, dividends=dividends, instruments=rows)

    def delivered(self, names: np.ndarray, date: np.datetime64) -> tuple[np.ndarray, np.ndarray]:
        """The shares and the cash that a unit of each restated contract delivers on `date`. Like an
        unsettled trade, it keeps what the actions since its expiry have brought."""
        shares, cash = np.ones(len(names)), np.zeros(len(names))
        events = self._on_old_terms(self.units)
        for name, own in events[events["instrument"].isin(names)].groupby("instrument"):
            rows, paid = names == name, own["cash"] * own["factor"][::-1].cumprod()[::-1]
            past = days_of(own["ex_date"]) <= date
            for amount, kept in zip(paid[past], (own["factor"] * own["ratio"])[past], strict=True):
                cash[rows] += shares[rows] * amount
                shares[rows] *= kept
        return shares, cash

    def _on_old_terms(self, until: np.datetime64) -> pd.DataFrame:
        events = self.events
        return events[events["old_terms"].to_numpy() & (days_of(events["ex_date"]) <= until)]
