"""What some trades hold: all that the market needs to know of them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from riskcube.columns import labels
from riskcube.findings import Findings
from riskcube.inputs.tables import SECTIONS
from riskcube.portfolios.accounts import Accounts
from riskcube.portfolios.trades import Trades
from riskcube.products.catalogue import Pair
from riskcube.products.contracts import Listing


@dataclass(frozen=True)
class Held:
    """Its size depends on the instruments and the accounts, and not on the number of trades."""

    contracts: np.ndarray  # a mask shaped as `Listing.product`
    carried: np.ndarray  # by instrument: held from before today
    pairs: frozenset[tuple[str, Pair]]  # with their sections; "" for the model's clearing currency
    markets: frozenset[str]  # besides each instrument's own
    sizes: pd.Series  # each account's number of trades

    @classmethod
    def of(cls, trades: Trades, listing: Listing) -> "Held":
        contracts, carried = (
            np.zeros(listing.product.shape, bool),
            np.zeros(len(listing.product), bool),
        )
        contracts[trades.listed, trades.exercised.astype(np.intp)] = True
        carried[trades.listed[~trades.from_price]] = True
        account, names = pd.factorize(trades.account)
        clearing = Accounts.named(names, listing.reference, "", Findings()).currency
        currency = listing.reference.instruments["currency"].array
        sections = np.array(SECTIONS, object)
        met = distinct_rows(
            (listing.section[trades.listed], sections),
            (currency.codes[trades.listed], labels(currency.categories)),
            (pd.factorize(clearing)[0][account], pd.unique(clearing)),
        )[1]
        return cls(
            contracts,
            carried,
            frozenset((section, (own, other)) for section, own, other in met),
            frozenset(pd.unique(trades.market)) - {""},
            pd.Series(np.bincount(account, minlength=len(names)), pd.Index(names, dtype=object)),
        )

    def __or__(self, other: "Held") -> "Held":
        return Held(
            self.contracts | other.contracts,
            self.carried | other.carried,
            self.pairs | other.pairs,
            self.markets | other.markets,
            self.sizes.add(other.sizes, fill_value=0),
        )

    def currency_pairs(self, section: str, home: str) -> set[Pair]:
        """`home` is the model's clearing currency."""
        return {(own, other or home) for name, (own, other) in self.pairs if name == section}

    def covers(self, other: "Held", home: str) -> bool:
        more = (other.contracts > self.contracts).any() or (other.carried > self.carried).any()
        converted = all(
            other.currency_pairs(name, home) <= self.currency_pairs(name, home) for name in SECTIONS
        )
        return not more and converted and other.markets <= self.markets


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
