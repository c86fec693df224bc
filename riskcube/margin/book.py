"""The equity and commodity sections' netted positions, and the portfolios that they form."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from riskcube.columns import labels, take
from riskcube.findings import Findings
from riskcube.inputs.tables import SECTIONS
from riskcube.margin.accounts import BOOKS, Accounts
from riskcube.margin.aggregation import Holdings
from riskcube.margin.catalogue import Catalogue, Needs, Pair
from riskcube.margin.mark_to_market import Marked, mark
from riskcube.margin.netting import Positions, net_trades
from riskcube.margin.trades import Trades
from riskcube.market.view import Market
from riskcube.pricing.revaluation import trait

PORTFOLIOS = ("all", "cash", "derivatives")


class Portfolios(NamedTuple):
    """What Initial Margin is computed on (sections 6 and 7), in order."""

    account: np.ndarray
    fail: np.ndarray
    part: np.ndarray  # a place in PORTFOLIOS


@dataclass(frozen=True)
class Book:
    catalogue: Catalogue
    accounts: Accounts
    positions: Positions
    portfolios: Portfolios
    portfolio: np.ndarray  # by position; -1 for commodities, which have no Initial Margin
    pairs: list[Pair]
    pair: np.ndarray  # by position, a place in `pairs`

    @classmethod
    def of(
        cls,
        trades: Trades,
        market: Market,
        findings: Findings,
        *,
        marked: bool = True,
        known: Catalogue | None = None,
    ) -> "Book":
        """Net the trades. A `known` catalogue is used if it covers them."""
        account, names = pd.factorize(trades.account, sort=True)
        accounts = Accounts.named(names, market, findings)
        pairs = _currency_pairs(trades.key // 2, account, accounts, market)[1]
        venue, venues = _foreign_markets(trades, market)
        needs = Needs(
            keys=np.flatnonzero(np.bincount(trades.key)),
            carried=np.flatnonzero(np.bincount(trades.key[np.isnan(trades.price)])),
            pairs=frozenset(pairs),
            markets=frozenset(venues[np.bincount(venue, minlength=len(venues)) > 0]) - {""},
        )
        covered = known is not None and needs.within(known.needs)
        catalogue = (
            known if known and covered else Catalogue.resolve(needs, market, findings, marked)
        )
        contract = catalogue.rows(trades.key)
        positions = net_trades(trades, account, contract, catalogue.market_numbers(venues)[venue])
        if catalogue.marks is not None:
            _warn_of_far_prices(trades, catalogue.marks.close[contract, 0], market, findings)

        contracts = catalogue.contracts
        derivative = contracts["is_derivative"].to_numpy()[positions.contract]
        part = accounts.separate[positions.account] * (1 + derivative)
        code = (positions.account * 2 + positions.fail) * 3 + part
        equity = positions.contract < len(catalogue.terms.name)
        held = np.bincount(code[equity], minlength=6 * len(names)) > 0
        codes = np.flatnonzero(held)
        portfolios = Portfolios(codes // 6, codes // 3 % 2 == 1, codes % 3)
        portfolio = np.where(equity, np.cumsum(held)[code] - 1, -1).astype(np.int32)
        listed = contracts["key"].to_numpy()[positions.contract] // 2
        pair, pairs = _currency_pairs(listed, positions.account, accounts, market)
        return cls(
            catalogue, accounts, positions, portfolios, portfolio, pairs, pair.astype(np.int32)
        )

    def holdings(self) -> Holdings:
        """The equity positions as the aggregation takes them. Exchange rate 0 is the constant 1."""
        catalogue, rows = self.catalogue, self.portfolio >= 0
        contract, moving = self.positions.contract[rows], catalogue.moving_pairs
        fx_rows = np.array(
            [moving.index(p) + 1 if p in moving else 0 for p in self.pairs], np.int32
        )
        return Holdings(
            portfolio=self.portfolio[rows],
            group=catalogue.contracts["group"].array.codes[contract].astype(np.int32),
            contract=contract.astype(np.int32),
            exposure=self.positions.net[rows]
            * catalogue.contracts["multiplier"].to_numpy()[contract],
            pair=fx_rows[self.pair[rows]],
            daily=trait("daily", catalogue.terms.treatment[contract]),
        )

    def mark(self) -> Marked:
        catalogue = self.catalogue
        assert catalogue.marks is not None
        rates = np.array([catalogue.rates[pair] for pair in self.pairs])
        multiplier = catalogue.contracts["multiplier"].to_numpy()[self.positions.contract]
        return mark(self.positions, catalogue.marks, multiplier * rates[self.pair])

    def portfolio_labels(self) -> dict[str, np.ndarray]:
        owners = take(self.accounts, self.portfolios.account)
        return {
            "account": owners.name,
            "book": np.array(BOOKS, object)[self.portfolios.fail * 1],
            "portfolio": np.array(PORTFOLIOS, object)[self.portfolios.part],
            "currency": owners.currency,
        }


def _warn_of_far_prices(
    trades: Trades, close: np.ndarray, market: Market, findings: Findings
) -> None:
    larger = np.maximum(np.abs(trades.price), np.abs(close))
    far = np.abs(trades.price - close) > 0.75 * larger
    if len(odd := market.reference.ids[np.unique(trades.key[far]) // 2].to_numpy()):
        findings.warn(
            "far_trade_price",
            odd,
            "{}: a trade price is over four times the close, or under a quarter; check its unit",
        )


def _currency_pairs(
    listed: np.ndarray, account: np.ndarray, accounts: Accounts, market: Market
) -> tuple[np.ndarray, list[Pair]]:
    """For rows of `instruments` held by `account`, the conversions needed and which each takes."""
    section, currency = (market.reference.instruments[c].array for c in ("section", "currency"))
    clearing, clearing_names = pd.factorize(accounts.currency)
    shape = (len(SECTIONS), max(len(currency.categories), 1), max(len(clearing_names), 1))
    cells = np.ravel_multi_index(
        (section.codes[listed], currency.codes[listed], clearing[account]), shape
    )
    needed = np.bincount(cells, minlength=np.prod(shape)) > 0
    places = np.argwhere(needed.reshape(shape))
    pairs = [(SECTIONS[s], currency.categories[c], clearing_names[k]) for s, c, k in places]
    return np.cumsum(needed)[cells] - 1, pairs


def _foreign_markets(trades: Trades, market: Market) -> tuple[np.ndarray, np.ndarray]:
    """Each trade's market as a place in a list of names, where "" is the instrument's own."""
    venue, venues = pd.factorize(trades.market)
    if any(venues):
        own = labels(market.reference.instruments["market"].array[trades.key // 2])
        venue, venues = pd.factorize(np.where(trades.market == own, "", trades.market))
    return venue, venues
