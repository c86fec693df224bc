"""Netting trades into positions, across markets (section 1.1, rulings 18 and 19)."""

from typing import NamedTuple

import numpy as np

from riskcube.columns import starts, sums
from riskcube.margin.trades import Trades


class Positions(NamedTuple):
    """In order of account, book and contract."""

    account: np.ndarray
    fail: np.ndarray
    contract: np.ndarray
    net: np.ndarray  # short less long
    traded_net: np.ndarray  # the part whose margin runs from its trade price
    traded_value: np.ndarray  # that part at its trade prices
    market: np.ndarray  # whose close marks it; 0 is the instrument's own


def net_trades(
    trades: Trades, account: np.ndarray, contract: np.ndarray, market: np.ndarray
) -> Positions:
    """`account`, `contract` and `market` number each trade's."""
    contracts = contract.max(initial=0) + 1
    keys, position = np.unique(
        (account * 2 + trades.fail) * contracts + contract, return_inverse=True
    )
    net = sums(position, trades.net)
    traded = ~np.isnan(trades.price)
    weight = trades.net[traded] * trades.index_ratio[traded]
    book, contract = np.divmod(keys, contracts)
    return Positions(
        account=book // 2,
        fail=book % 2 == 1,
        contract=contract,
        net=net,
        traded_net=sums(position[traded], weight, len(keys)),
        traded_value=sums(position[traded], weight * trades.price[traded], len(keys)),
        market=_leading_markets(position, market, trades.net, net),
    )


def _leading_markets(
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
