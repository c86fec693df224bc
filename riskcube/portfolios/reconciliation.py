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
from riskcube.portfolios.expired import EXPIRED, MEMORY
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

    @classmethod
    def of(
        cls,
        market: Market,
        listing: Listing,
        earlier: Reference,
        settlements: pd.DataFrame,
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
                "same_currency": labels(before["currency"]) == labels(after["currency"]),
                "restated": np.isin(labels(after["underlying"]), _restated(earlier, market)),
            }
        )
        then, now = np.full(len(earlier.ids), -1), np.full(len(listing.ids), -1)
        then[old.index], now[new.index] = lookup(names, old_ids), lookup(names, new_ids)
        return cls(market, contracts, then, now)

    def of_accounts(self, book: PreviousBook, today: Trades) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Some whole accounts' breaks, whose `variation_margin` is what no run calls, if that is
        known; and their positions in the futures that have expired since."""
        today = today[self.now[today.listed] >= 0]
        given, today = today, in_todays_shares(today, self.market, UNHEARD)
        held = self._positions(book.positions, today)
        futures = _rows(book.futures, self.then), _rows(given, self.now)
        found = {
            "quantity": self._quantities(held),
            "terms": self._terms(held),
            "trade_price": self._trade_prices(*futures).merge(held),
            "market": self._markets(*futures).merge(held),
        }
        ended = held["settled"].notna() & (held["expiry"] < self.market.date)
        ended = held[ended & (held["previous_net"].abs() > _NONE)]
        ended = ended.assign(settled_on=pd.Timestamp(self.market.settled_since))
        return as_breaks(found), ended[EXPIRED]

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

    def _terms(self, held: pd.DataFrame) -> pd.DataFrame:
        """Futures whose earlier nights were called on terms that have since been corrected."""
        resized = (held["multiplier"] / held["previous_multiplier"] - 1).abs() > 1e-9
        changed = (resized & ~held["adjusted"]) | ~held["same_currency"] | held["restated"]
        living = held["is_future"] & held["multiplier"].notna()
        return held[changed & living & (held["previous_net"].abs() > _NONE)]

    def _trade_prices(self, before: pd.DataFrame, today: pd.DataFrame) -> pd.DataFrame:
        """Earlier days' trades that have been repriced, redated or booked late, and leave the net
        position as it was. Old trades may be dropped or netted, and may take a settlement price."""
        amounts = ["net", "gross", "value"]

        def by_day(rows: pd.DataFrame) -> pd.DataFrame:
            rows = rows[rows["price"].notna() & (rows["date"] <= self.market.settled_since)]
            rows = rows.assign(value=rows["net"] * rows["price"], gross=rows["net"].abs())
            return rows.groupby([*_KEYS, "date"])[amounts].sum()

        days = by_day(today).join(by_day(before).add_suffix("_before"), how="outer").fillna(0.0)
        same = np.isclose(days[amounts], days[[f"{name}_before" for name in amounts]], 1e-9)
        days = days.assign(same_size=same[:, :2].all(axis=1))[~same.all(axis=1)].reset_index()
        days = days.join(self.contracts, on="contract").query("is_future")
        place, names = pd.factorize(labels(days["instrument"]))
        latest = settlement_prices(names, names[:0], self.market).today[place, 0]
        reset = np.isclose(days["value"], days["net"].to_numpy() * [days["settled"], latest])
        struck = (days["gross"] > 0) & ~reset.any(axis=0)
        dates, day = np.unique(days_of(days["date"]), return_inverse=True)
        since_struck = self.market.actions.factors(names, dates, None)[day, place]
        unknown = days[struck & _other_trades(days, since_struck)][_KEYS].drop_duplicates()
        days, struck = days[since_struck == 1], struck[since_struck == 1]
        grown = struck & (days["gross"] > days["gross_before"] - _NONE)
        flat, was_flat = (days[name].abs() < _NONE for name in ("net", "net_before"))
        round_trip = flat & (grown | (struck & ~was_flat))
        alone = days["value_before"] * (was_flat | days["same_size"]) - days["value"]
        days = days.assign(
            grown=grown,
            added=days["net"] - days["net_before"],
            together=(days["value_before"] - days["value"]) * days["multiplier"],
            alone=alone.where(round_trip | (struck & days["same_size"]), 0.0) * days["multiplier"],
        )
        held = days.groupby(_KEYS, as_index=False)[["grown", "added", "together", "alone"]].sum()
        amount = held["together"].where(
            (held["grown"] > 0) & (held["added"].abs() < _NONE), held["alone"]
        )
        held = held[_KEYS].assign(variation_margin=amount)[amount.abs() > 0.005]
        return pd.concat([unknown, held]).drop_duplicates(_KEYS)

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


def _other_trades(days: pd.DataFrame, factor: np.ndarray) -> np.ndarray:
    """The days before a corporate action that have been repriced, or have gained a round trip.

    Either night may give their trades in old shares or in new, which is no change.
    """
    scales = np.array([np.ones(len(days)), factor, days["factor"]])
    now, before = (days[f"value{s}"] / days[f"gross{s}"] for s in ("", "_before"))
    same_price = np.isclose(now, before.to_numpy() * scales, rtol=1e-3).any(axis=0)
    sizes = days["net_before"].to_numpy() / scales
    same_size = np.isclose(days["net"], sizes, rtol=_ROUNDING).any(axis=0)
    return np.asarray((factor != 1) & ~same_price & (same_size | (days["net"].abs() < _NONE)))


def _between(value: pd.Series, one: pd.Series | float, other: pd.Series) -> pd.Series:
    return value.clip(np.minimum(one, other), np.maximum(one, other))


def as_breaks(by_kind: dict[str, pd.DataFrame]) -> pd.DataFrame:
    table = pd.concat(rows.assign(kind=kind) for kind, rows in by_kind.items())
    table = table.reindex(columns=["account", "instrument", "kind", *NETS, "variation_margin"])
    return table.astype(dict.fromkeys(["account", "instrument", "kind"], "str"))


def _restated(earlier: Reference, market: Market) -> np.ndarray:
    """The shares whose recent actions, up to the previous run, are no longer as it had them."""
    heirs, nights = market.history.renamings.heirs, []
    for rows in (earlier.actions, market.reference.actions):
        ex_date = days_of(rows["ex_date"])
        rows = rows[(ex_date > market.date - MEMORY) & (ex_date <= market.settled_since)]
        terms = rows[["ex_date", "ratio", "cash"]].assign(factor=rows["factor"].fillna(0.0))
        names = (heirs.get(name, name) for name in rows["instrument"])
        nights.append(set(zip(names, terms.itertuples(index=False), strict=True)))
    return np.array([name for name, _ in nights[0] ^ nights[1]], object)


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
