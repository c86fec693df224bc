"""The runs on either side of a night, as far as its variation margin depends on them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from riskcube.columns import days_of, labels, lookup
from riskcube.findings import InputError
from riskcube.inputs.folder import Reference
from riskcube.inputs.tables import FUTURE_KINDS
from riskcube.market.settled import Settled
from riskcube.portfolios.reconciliation import PreviousBook
from riskcube.portfolios.trades import Trades, other_markets
from riskcube.products import registry
from riskcube.products.settlement import settlements_table
from riskcube.report.tables import read_table
from riskcube.store.folder import Location
from riskcube.store.kept import SETTLED, kept_pieces, kept_reference
from riskcube.store.parquet import read_parquet, read_row_groups
from riskcube.store.publishing import Published
from tasks.kept import KeptInput

_PRICES = ["date", "instrument", "market", "price"]


@dataclass(frozen=True)
class OtherRun:
    published: Published

    @classmethod
    def open(cls, location: Location) -> "OtherRun":
        published = Published.open(location)
        published.require("run")
        return cls(published)

    @classmethod
    def before(cls, date: np.datetime64, location: Location) -> "OtherRun":
        if (run := cls.open(location)).date >= date:
            raise InputError(
                f"{run.published.folder} is the run of {run.date}; --previous takes one from"
                f" before {date}"
            )
        return run

    @property
    def date(self) -> np.datetime64:
        return np.datetime64(self.published.manifest["date"], "D")

    @property
    def record(self) -> dict[str, Any]:
        """What a later manifest says of it."""
        published = self.published
        about = {"location": str(published.folder), "edition": published.edition}
        return about | {key: published.manifest[key] for key in ("date", "created")}

    @cached_property
    def settlements(self) -> pd.DataFrame:
        """Earlier releases wrote none, so theirs are found from the input that they kept."""
        if "settlements.parquet" in self.published.files.checksums:
            return read_table(self.published.files, "settlements")
        kept = KeptInput(self.published)
        return settlements_table(kept.market, kept.listing)

    @cached_property
    def reference(self) -> Reference:
        return kept_reference(self.published.files, registry.kinds())

    @cached_property
    def unmargined(self) -> np.ndarray:
        if not self.published.manifest.get("unmargined"):
            return np.empty(0, object)
        return pd.unique(labels(read_table(self.published.files, "unmargined")["account"]))

    @property
    def expired(self) -> list[pd.DataFrame]:
        """Its `expired_positions`, if it has any."""
        files, name = self.published.files, "expired_positions"
        tables = [read_table(files, name)] if f"{name}.parquet" in files.checksums else []
        return [table for table in tables if len(table)]

    @property
    def has_dated_trades(self) -> bool:
        return any(rows["trade_date"].notna().any() for rows in kept_pieces(self.published.files))

    def holdings(self) -> Iterator[PreviousBook]:
        """In pieces, any of which may have some of an account's rows."""
        files, reference, nothing = self.published.files, self.reference, Trades.blank()
        columns = ["account", "instrument", "status", "net"]
        for rows in read_row_groups(files, "positions.parquet", columns):
            positions = Trades.blank(
                len(rows),
                account=labels(rows["account"]),
                listed=lookup(reference.ids, rows["instrument"]),
                exercised=(rows["status"] == "exercised").to_numpy(),
                net=rows["net"].to_numpy(),
            )
            yield PreviousBook(positions, nothing)
        is_future = np.append(reference.instruments["kind"].isin(FUTURE_KINDS), False)
        for rows in kept_pieces(files):
            rows = rows[is_future[lookup(reference.ids, rows["instrument"])]]
            listed = lookup(reference.ids, rows["instrument"])
            futures = Trades.blank(
                len(rows),
                account=labels(rows["account"]),
                fail=rows["fail"].to_numpy(),
                listed=listed,
                net=(rows["short"] - rows["long"]).to_numpy(),
                price=rows["trade_price"].to_numpy(),
                date=days_of(rows["trade_date"]),
                market=other_markets(rows, listed, reference),
            )
            yield PreviousBook(nothing, futures)


def settled_by(
    previous: OtherRun | None, following: OtherRun | None, date: np.datetime64, reference: Reference
) -> Settled | None:
    """The prices at which the `previous` run settled, and those of `date` from which the
    `following` one did, under the ids of `reference`."""
    parts = []
    if previous:
        rows = previous.settlements.assign(date=pd.Timestamp(previous.date))
        known = set(rows["instrument"])
        ids = [
            (next((each for each in (name, *chain) if each in known), name), name)
            for name, chain in reference.previous_ids.items()
        ]
        renamed = rows.merge(pd.DataFrame(ids, columns=["instrument", "today"], dtype="str"))
        parts += [rows, renamed.assign(instrument=renamed["today"])]
    if following:
        rows = following.settlements.dropna(subset="previous_price")
        rows = rows[days_of(rows["previous_date"]) == date]
        rows = rows.assign(date=pd.Timestamp(date), price=rows["previous_price"] / rows["factor"])
        renamed = rows[(rows["previous_id"] != "") & ~rows["instrument"].isin(reference.ids)]
        parts += [renamed.assign(instrument=renamed["previous_id"]), rows]
        if SETTLED in following.published.files.checksums:  # with those that expired that night
            rows = read_parquet(following.published.files, SETTLED)
            parts.append(rows[days_of(rows["date"]) == date])
    if not (previous or any(map(len, parts))):
        return None
    prices = pd.concat(part[_PRICES] for part in parts).drop_duplicates(_PRICES[:3])
    return Settled(prices.reset_index(drop=True), previous.date if previous else None)
