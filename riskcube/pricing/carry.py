"""What futures and options are priced from: spot, rates, borrow and discrete dividends."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

DAYS_PER_YEAR = 365.0
SPOT_FLOOR = 1e-12


class Dividends(NamedTuple):
    """The dividends up to each contract's expiry: contract i has rows start[i] to start[i + 1]."""

    start: np.ndarray
    days: np.ndarray
    amount: np.ndarray
    carry: np.ndarray  # risk-free less borrow rate at the ex-date, by scenario

    @classmethod
    def none(cls, contracts: int, scenarios: int) -> "Dividends":
        empty = np.empty(0)
        return cls(np.zeros(contracts + 1, np.int64), empty, empty, np.empty((0, scenarios)))


@dataclass(frozen=True)
class Carry:
    """Contracts in rows and scenarios in columns. Rates are continuously compounded fractions."""

    days: np.ndarray  # calendar days to expiry, by contract
    spot: np.ndarray
    rate: np.ndarray  # risk-free, at expiry
    borrow: np.ndarray  # at expiry, by contract
    dividends: Dividends

    @cached_property
    def net_spot(self) -> np.ndarray:
        """Spot less the dividends' present value (the bracket of formulas 22 and 25)."""
        start, days, amount, carry = self.dividends
        if not len(days):
            return np.maximum(self.spot, SPOT_FLOOR)
        present = amount[:, None] * np.exp(carry * (-days / DAYS_PER_YEAR)[:, None])
        net, counts = self.spot.copy(), np.diff(start)
        for nth in range(counts.max()):
            paying = np.flatnonzero(counts > nth)
            net[paying] -= present[start[paying] + nth]
        return np.maximum(net, SPOT_FLOOR, out=net)

    def forward(self) -> np.ndarray:
        """Formula 22: the fair price of a stock or index future."""
        years = self.days[:, None] / DAYS_PER_YEAR
        return self.net_spot * np.exp((self.rate - self.borrow[:, None]) * years)
