"""Whether today's derivative positions follow from the previous run's.

Yesterday's, plus today's dated trades, less what expired or was exercised, should be today's. And
each future should start today from the value at which it was settled. Where it does not, some
variation margin is in no run.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from riskcube.columns import days_of, labels, lookup, pick, sums
from riskcube.findings import UNHEARD
from riskcube.inputs.folder import Reference
from riskcube.market.view import Market
from riskcube.portfolios.entitlements import in_todays_shares
from riskcube.portfolios.netting import leading_markets, number_positions
from riskcube.portfolios.trades import Trades
from riskcube.products.contracts import described
from riskcube.products.listing import Listing
from riskcube.products.registry import trait
from riskcube.products.settlement import settlement_prices

NETS = ["previous_net", "traded_net", "exercised_net", "net", "unexplained_net"]
_KEYS = ["account", "contract"]
_ROUNDING = 0.005  # of the terms that an exchange adjusts for a corporate action
_NONE = 1e-6  # of a contract


class PreviousBook(NamedTuple):
    """Some accounts in the previous run. `listed` counts rows of that run's instruments."""

    positions: Trades  # as they were netted
    futures: Trades  # as they were given, with their prices, dates and markets


@dataclass(frozen=True)
class Reconciliation:
    """`contracts` has a row for each id of either night, under which a renamed one is joined."""

    market: Market
    contracts: pd.DataFrame
    then: np.ndarray  # by row of the previous run's instruments, its contract; -1 if cash
    now: np.ndarray  # and by row of today's listing
    quantities: bool  # whether they can be reconciled, since trades are dated

    @classmethod
    def of(
        cls,
        market: Market,
        listing: Listing,
        earlier: Reference,
        settlements: pd.DataFrame,
        *,
        quantities: bool,
    ) -> "Reconciliation":
        """`earlier` and `settlements` are the previous run's."""
        since, heirs = market.settled_since, market.history.renamings.heirs
        assert since is not None
        old, new = (described(labels(each.ids), each) for each in (earlier, listing.reference))
        old, new = (rows[trait("derivative", rows["product"].to_numpy())] for rows in (old, new))
        old_ids, new_ids = (
            np.array([heirs.get(name, name) for name in rows["instrument"].tolist()], object)
            for rows in (old, new)
        )
        names = pd.unique(np.append(new_ids, old_ids))

        def terms(rows: pd.DataFrame, ids: np.ndarray) -> pd.DataFrame:
            """Where a contract is listed under two ids, those of its latest."""
            rows = rows.assign(id=ids, latest=ids == labels(rows["instrument"])).sort_values(
                "latest"
            )
            return rows.drop_duplicates("id", keep="last").set_index("id").reindex(names)

        before, after = terms(old, old_ids), terms(new, new_ids)
        own = settlements[settlements["market"] == ""].set_index("instrument")
        own = own.reindex(labels(before["instrument"]))
        events = market.actions.between(since, market.date)
        contracts = pd.DataFrame(
            {
                "instrument": names,
                "old_id": labels(before["instrument"]),
                "expiry": days_of(after["expiry"].fillna(before["expiry"])),
                "is_future": (after["kind"].astype("str").fillna(before["kind"].astype("str")))
                .str.endswith("future")
                .to_numpy(),
                "previous_multiplier": before["multiplier"].to_numpy(),
                "multiplier": after["multiplier"].to_numpy(),
                "adjusted": np.isin(names, labels(events["instrument"])),
                "split": np.isin(names, labels(events["instrument"][events["ratio"] != 1])),
                "factor": market.actions.factors(names, np.array([since]), None)[0],
                "settled": own["price"].to_numpy(),
                "overridden": (own["source"] == "override").to_numpy(),
            }
        )
        then, now = np.full(len(earlier.ids), -1), np.full(len(listing.ids), -1)
        then[old.index], now[new.index] = lookup(names, old_ids), lookup(names, new_ids)
        return cls(market, contracts.assign(final=_final(contracts, market)), then, now, quantities)

    def breaks(self, book: PreviousBook, today: Trades) -> pd.DataFrame:
        """Of some whole accounts. `variation_margin` is what no run calls, where that is known."""
        today = today[self.now[today.listed] >= 0]
        given, today = today, in_todays_shares(today, self.market, UNHEARD)
        held = self._positions(book.positions, today)
        futures = _rows(book.futures, self.then), _rows(given, self.now)
        found = {
            "quantity": self._quantities(held) if self.quantities else held[:0],
            "expiry": self._expiries(held),
            "multiplier": self._multipliers(held),
            "trade_price": self._trade_prices(*futures).merge(held),
            "market": self._markets(*futures).merge(held),
        }
        table = pd.concat(rows.assign(kind=kind) for kind, rows in found.items())
        table = table.reindex(columns=["account", "instrument", "kind", *NETS, "variation_margin"])
        table = table.astype(dict.fromkeys(["account", "instrument", "kind"], "str"))
        return table.sort_values(["account", "instrument", "kind"], ignore_index=True)

    def _positions(self, before: Trades, today: Trades) -> pd.DataFrame:
        """By account and contract, with its terms. The two books count as one."""
        before = before[self.then[before.listed] >= 0]
        old, new, dated = before.exercised, today.exercised, today.date > self.market.settled_since
        nights = [
            (before, self.then, {"previous_net": ~old, "previous_exercised": old}),
            (today, self.now, {"net": ~new, "traded_net": ~new & dated}),
            (today[new], self.now, {"exercised_net": True, "exercised_today": dated[new]}),
        ]
        rows = pd.concat(
            pd.DataFrame({"account": trades.account, "contract": contract[trades.listed]}).assign(
                **{name: trades.net * counts for name, counts in parts.items()}
            )
            for trades, contract, parts in nights
        )
        return rows.groupby(_KEYS, as_index=False).sum().join(self.contracts, on="contract")

    def _quantities(self, held: pd.DataFrame) -> pd.DataFrame:
        """Across a corporate action, a position keeps its worth, by its count or its multiplier.
        Where only cash was paid, an option may keep its size and have its strike cut."""
        same_size = (held["previous_multiplier"] / held["multiplier"]).fillna(1.0)
        scale = (same_size / held["factor"]).where(held["adjusted"], 1.0)
        unexplained = self._unexplained(held, scale)
        by_strike = held["adjusted"] & ~held["split"] & ~held["is_future"]
        unexplained[by_strike & (self._unexplained(held, same_size).abs() < _NONE)] = 0.0
        allowed = _NONE + _ROUNDING * (held["previous_net"] * scale).abs() * held["adjusted"]
        return held.assign(unexplained_net=unexplained)[unexplained.abs() > allowed]

    def _unexplained(self, held: pd.DataFrame, scale: pd.Series) -> pd.Series:
        """An exercise may be settled at any time, and what has expired may go, but neither grow."""
        expected = held["previous_net"] * scale + held["traded_net"]
        exercised = held["exercised_net"]
        accounted = held["previous_exercised"] * scale + held["exercised_today"]
        least = _between(exercised - accounted, 0.0, exercised)
        gone = expected - held["net"]
        living = _between(gone, least, exercised) - gone
        whole = held["net"] + exercised
        ended = whole - _between(whole, 0.0, expected + accounted)
        days = (held["expiry"] - self.market.date).dt.days
        return living.mask(np.where(held["is_future"], days < 0, days <= 0), ended)

    def _expiries(self, held: pd.DataFrame) -> pd.DataFrame:
        """Futures whose last day had no run, or whose last close has been corrected since."""
        ended = held[held["settled"].notna() & (held["expiry"] < self.market.date)]
        move = ended["final"] - ended["settled"]
        corrected = (move.abs() > 1e-9 * ended["settled"].abs()) & ~ended["overridden"]
        skipped = ended["expiry"] > self.market.settled_since
        amount = move * ended["previous_net"] * ended["previous_multiplier"]
        ended = ended.assign(variation_margin=amount)
        return ended[(skipped | corrected) & (ended["previous_net"].abs() > _NONE)]

    def _multipliers(self, held: pd.DataFrame) -> pd.DataFrame:
        """Changed with no corporate action, so that the earlier nights were called on another."""
        changed = (held["multiplier"] / held["previous_multiplier"] - 1).abs() > 1e-9
        changed &= held["is_future"] & ~held["adjusted"]
        return held[changed & (held["previous_net"].abs() > _NONE)]

    def _trade_prices(self, before: pd.DataFrame, today: pd.DataFrame) -> pd.DataFrame:
        """Trades that were settled from one price, and now give another. Some systems put the last
        settlement price in its place, which is no correction."""

        def by_day(rows: pd.DataFrame) -> pd.DataFrame:
            rows = rows[rows["price"].notna() & (rows["date"] <= self.market.settled_since)]
            rows = rows.assign(value=rows["net"] * rows["price"], gross=rows["net"].abs())
            return rows.groupby([*_KEYS, "date"], as_index=False)[["net", "value", "gross"]].sum()

        both = by_day(today).merge(by_day(before), on=[*_KEYS, "date"], suffixes=("", "_before"))
        both = both.join(self.contracts, on="contract")
        same = np.isclose(both[["net", "gross"]], both[["net_before", "gross_before"]]).all(axis=1)
        both = both[same & both["is_future"] & ~both["adjusted"]]
        both = both[~np.isclose(both["value"], both["value_before"], 1e-9)]
        place, names = pd.factorize(labels(both["instrument"]))
        latest = settlement_prices(names, names[:0], self.market).today[place, 0]
        reset = np.isclose(both["value"], both["net"].to_numpy() * [both["settled"], latest])
        amount = (both["value_before"] - both["value"]) * both["multiplier"]
        both = both.assign(variation_margin=amount)[~reset.any(axis=0)]
        return both.groupby(_KEYS, as_index=False)[["variation_margin"]].sum()

    def _markets(self, before: pd.DataFrame, today: pd.DataFrame) -> pd.DataFrame:
        """Positions that were settled on one market, and now run from another's price."""
        settled, since, keys = self.market.settled, self.market.settled_since, [*_KEYS, "fail"]
        assert settled is not None
        assert since is not None
        apart = labels(settled.prices["instrument"][settled.prices["market"] != ""])
        apart = np.flatnonzero(self.contracts["instrument"].isin(apart))

        def priced(rows: pd.DataFrame) -> pd.DataFrame:
            rows = _by_leading_market(rows[rows["contract"].isin(apart)])
            names, price = labels(self.contracts["instrument"])[rows["contract"]], rows["net"] * 0
            for venue in set(rows["market"]):
                price = price.mask(rows["market"] == venue, settled.on(since, names, venue))
            return rows.assign(price=price)

        both = priced(today).merge(priced(before), on=keys, suffixes=("", "_before"))
        multiplier = pick(self.contracts["previous_multiplier"].to_numpy(), both["contract"].values)
        amount = (both["price"] - both["price_before"]) * both["net_before"] * multiplier
        both = both.assign(variation_margin=amount)[amount.abs() > 0]
        return both.groupby(_KEYS, as_index=False)[["variation_margin"]].sum()


def _between(value: pd.Series, one: pd.Series | float, other: pd.Series) -> pd.Series:
    return value.clip(np.minimum(one, other), np.maximum(one, other))


def _final(contracts: pd.DataFrame, market: Market) -> np.ndarray:
    """Each ended future's close on its expiry day, in the shares of the previous run."""
    expiry, final = days_of(contracts["expiry"]), np.full(len(contracts), np.nan)
    if (ended := contracts["settled"].notna().to_numpy() & (expiry < market.date)).any():
        days, day = np.unique(expiry[ended], return_inverse=True)
        closes = market.closes(labels(contracts["instrument"])[ended], days)
        final[ended] = closes[day, np.arange(len(day))]
    return np.asarray(final / contracts["factor"].to_numpy())


def _rows(trades: Trades, contracts: np.ndarray) -> pd.DataFrame:
    names = ("account", "fail", "net", "price", "date", "market")
    columns = {name: vars(trades)[name] for name in names}
    return pd.DataFrame(columns | {"contract": contracts[trades.listed]})


def _by_leading_market(rows: pd.DataFrame) -> pd.DataFrame:
    """Netted, with the market whose close marks each position."""
    account, accounts = pd.factorize(labels(rows["account"]))
    venue, venues = pd.factorize(np.append("", labels(rows["market"])).astype(object))
    cells = rows["fail"].to_numpy(), rows["contract"].to_numpy()
    position, (account, fail, contract) = number_positions(account, *cells)
    net = sums(position, rows["net"].to_numpy())
    market = venues[leading_markets(position, venue[1:], rows["net"].to_numpy(), net)]
    columns = {"account": pd.array(accounts[account], "str"), "fail": fail, "contract": contract}
    return pd.DataFrame(columns | {"net": net, "market": market})
