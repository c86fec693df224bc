"""What some trades hold: all that the market needs to know of them."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from riskcube.columns import labels
from riskcube.portfolios.accounts import Accounts
from riskcube.portfolios.trades import Trades
from riskcube.products.catalogue import Pair
from riskcube.products.listing import Listing
from riskcube.sections.registry import SECTIONS


@dataclass(frozen=True)
class OpenInterest:
    """Its size depends on the instruments and the accounts, and not on the number of trades."""

    contracts: np.ndarray  # their keys, in order
    carried: np.ndarray  # by row of the listing: held from before today
    pairs: frozenset[tuple[str, Pair]]  # with their sections; "" for the model's clearing currency
    markets: frozenset[str]  # besides each instrument's own
    sizes: pd.Series  # each account's number of trades

    @classmethod
    def of(cls, trades: Trades, listing: Listing) -> "OpenInterest":
        carried = np.zeros(len(listing.product), bool)
        carried[trades.listed[~trades.from_price]] = True
        account, names = pd.factorize(trades.account)
        clearing, currencies = pd.factorize(Accounts.named(names, listing.reference, "").currency)
        currency = listing.table["currency"].array
        met = distinct_rows(
            (listing.section[trades.listed], np.array(list(SECTIONS), object)),
            (currency.codes[trades.listed], labels(currency.categories)),
            (clearing[account], currencies),
        )[1]
        return cls(
            np.sort(pd.unique(trades.contract)),
            carried,
            frozenset((section, (base, quote)) for section, base, quote in met),
            frozenset(pd.unique(trades.market)) - {""},
            pd.Series(np.bincount(account, minlength=len(names)), pd.Index(names, dtype=object)),
        )

    def __or__(self, other: "OpenInterest") -> "OpenInterest":
        return OpenInterest(
            np.union1d(self.contracts, other.contracts),
            self.carried | other.carried,
            self.pairs | other.pairs,
            self.markets | other.markets,
            self.sizes.add(other.sizes, fill_value=0),
        )

    def with_rates_to_home(self) -> "OpenInterest":
        """As if each account's own currency were held too, in the model's clearing currency."""
        own = {(section, (quote, "")) for section, (_, quote) in self.pairs if quote}
        return replace(self, pairs=self.pairs | own)

    def sections(self, listing: Listing) -> list[str]:
        return listing.sections_of(listing.rows(self.contracts))

    def currency_pairs(self, section: str, home: str) -> set[Pair]:
        """`home` is the model's clearing currency."""
        return {(base, quote or home) for name, (base, quote) in self.pairs if name == section}


def distinct_rows(
    *columns: tuple[np.ndarray, np.ndarray],
) -> tuple[np.ndarray, list[tuple[str, ...]]]:
    """Of a few columns, each as codes and their few names: each row's combination, and those."""
    shape = [len(names) + 1 for _, names in columns]  # with room for -1, an empty cell
    cells = np.ravel_multi_index([codes for codes, _ in columns], shape, mode="wrap")
    met = np.bincount(cells, minlength=np.prod(shape)) > 0
    combinations = [
        tuple([*names, ""][code] for code, (_, names) in zip(place, columns, strict=True))
        for place in np.argwhere(met.reshape(shape))
    ]
    return np.cumsum(met)[cells] - 1, combinations
