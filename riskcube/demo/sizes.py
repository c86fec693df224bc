"""How much the demo simulates."""

from dataclasses import dataclass, replace

import numpy as np

DATE = np.datetime64("2025-06-20")  # a third Friday, so that some contracts expire on it
CURRENCIES = ("EUR", "USD", "GBP", "NOK")


@dataclass(frozen=True)
class Size:
    days: int
    crisis_days: int  # in each of three stress periods
    cash: int
    indices: int  # with European options
    european_stocks: int
    american_stocks: int
    options_each: int
    futures: int
    accounts: int
    positions: int
    bonds: int
    bond_trades: int
    young_bonds: bool = True  # half of them are issued after the history begins

    def scaled(self, market: float = 1.0, membership: float = 1.0) -> "Size":
        """With so many times the instruments, and so many times the accounts and positions."""
        instruments = ("cash", "indices", "european_stocks", "american_stocks", "futures", "bonds")
        factors = dict.fromkeys(instruments, market)
        factors |= dict.fromkeys(("accounts", "positions", "bond_trades"), membership)
        counts = {name: round(getattr(self, name) * factor) for name, factor in factors.items()}
        return replace(self, **counts)


SIZES = {
    "small": Size(1500, 60, 80, 4, 0, 4, 24, 48, 12, 900, 12, 120),
    "full": Size(2100, 250, 5000, 40, 60, 300, 150, 3000, 2000, 1_000_000, 400, 20_000),
}
