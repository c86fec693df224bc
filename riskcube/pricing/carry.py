"""What futures and options are priced from: spot, rates, borrow and discrete dividends."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from riskcube.columns import DAYS_PER_YEAR
from riskcube.jit import kernel
from riskcube.pricing.elementary import exp
from riskcube.pricing.lanes import WIDTH, larger, read, write

SPOT_FLOOR = 1e-12


class Dividends(NamedTuple):
    """The dividends up to each contract's expiry: contract i has rows start[i] to start[i + 1]."""

    start: np.ndarray
    days: np.ndarray
    amount: np.ndarray
    carry: np.ndarray  # risk-free less borrow rate at the ex-date, by scenario


@dataclass(frozen=True)
class Carry:
    """Contracts in rows and scenarios in columns. Rates are continuously compounded fractions."""

    days: np.ndarray  # calendar days to expiry, by contract
    spot: np.ndarray
    rate: np.ndarray  # risk-free, at expiry
    borrow: np.ndarray  # at expiry, by contract
    dividends: Dividends
    financed: bool = True  # whether the underlying grows at `rate`

    @classmethod
    def of_futures(cls, days: np.ndarray, price: np.ndarray, rate: np.ndarray) -> "Carry":
        """For options on futures, which cost nothing to hold: `rate` only discounts."""
        none = Dividends(np.zeros(len(days) + 1, int), np.empty(0), np.empty(0), rate[:0])
        return cls(days, price, rate, np.zeros(len(days)), none, financed=False)

    @cached_property
    def net_spot(self) -> np.ndarray:
        """Spot less the dividends' present value (the bracket of formulas 22 and 25)."""
        return np.asarray(_net_spot(self.spot, *self.dividends))

    def forward(self) -> np.ndarray:
        """Formula 22: the fair price of a stock or index future."""
        years = self.days[:, None] / DAYS_PER_YEAR
        return self.net_spot * np.exp((self.rate - self.borrow[:, None]) * years)


@kernel
def _net_spot(
    spot: np.ndarray, start: np.ndarray, days: np.ndarray, amount: np.ndarray, carry: np.ndarray
) -> np.ndarray:
    net = np.empty(spot.shape)
    for row in range(len(spot)):
        for first in range(0, spot.shape[1], WIDTH):
            value = read(spot, row, first)
            for k in range(start[row], start[row + 1]):
                value -= amount[k] * exp(read(carry, k, first) * (-days[k] / DAYS_PER_YEAR))
            write(net, row, first, larger(SPOT_FLOOR, value))
    return net
