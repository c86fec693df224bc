"""Netting trades into positions, across markets (section 1.1, rulings 18 and 19)."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from riskcube.columns import lookup, starts, sums
from riskcube.portfolios.trades import Trades


class Positions(NamedTuple):
    """In order of account, book and contract."""

    account: np.ndarray
    fail: np.ndarray
    contract: np.ndarray
    net: np.ndarray  # short less long
    traded_net: np.ndarray  # the part whose margin runs from its trade price
    traded_value: np.ndarray  # that part at its trade prices
    claim: np.ndarray  # the trades', times their quantities
    market: np.ndarray  # whose close marks it; 0 is the instrument's own


def number_positions(
    account: np.ndarray, fail: np.ndarray, contract: np.ndarray
) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Each trade's position; and each position's account, book and contract."""
    shape = (account.max(initial=0) + 1, 2, contract.max(initial=0) + 1)
    keys, position = np.unique(
        np.ravel_multi_index((account, fail * 1, contract), shape), return_inverse=True
    )
    account, book, contract = np.unravel_index(keys, shape)
    return position, (account.astype(np.int32), book == 1, contract.astype(np.int32))


def net_trades(
    trades: Trades, account: np.ndarray, contract: np.ndarray, markets: np.ndarray
) -> Positions:
    """`account` and `contract` number each trade's. `markets` are the others that have closes."""
    venue, venues = pd.factorize(np.append(np.array([""], object), trades.market))
    column = (lookup(markets, venues) + 1).astype(np.int16)
    position, owners = number_positions(account, trades.fail, contract)
    net = sums(position, trades.net)
    traded = trades.from_price
    weight = trades.net[traded] * trades.index_ratio[traded]
    return Positions(
        *owners,
        net=net,
        traded_net=sums(position[traded], weight, len(net)),
        traded_value=sums(position[traded], weight * trades.price[traded], len(net)),
        claim=sums(position, trades.net * trades.claim),
        market=column[leading_markets(position, venue[1:], trades.net, net)],
    )


def leading_markets(
    position: np.ndarray, market: np.ndarray, quantity: np.ndarray, net: np.ndarray
) -> np.ndarray:
    """The market with the most on the side of each net position; 0 when flat or tied."""
    if not market.any():
        return np.zeros(len(net), np.int16)
    markets = market.max() + 1
    keys, holding = np.unique(position * markets + market, return_inverse=True)
    owner, venue = np.divmod(keys, markets)
    size = sums(holding, quantity) * np.sign(net)[owner]
    leads = (size == np.maximum.reduceat(size, starts(owner)[:-1])[owner]) & (size > 0)
    return np.where(sums(owner, leads) == 1, sums(owner, venue * leads), 0).astype(np.int16)
