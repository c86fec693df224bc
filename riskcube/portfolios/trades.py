"""Trades, and the rows of the positions table checked against the listing."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from riskcube.columns import days_of, labels, lookup
from riskcube.findings import Findings
from riskcube.inputs.folder import Reference
from riskcube.inputs.reading import concatenate
from riskcube.products.contracts import NO_PRODUCT
from riskcube.products.indexation import traded_index_ratios
from riskcube.products.instruments import refuse_unholdable
from riskcube.products.listing import Listing, contract_keys
from riskcube.products.product import Marking
from riskcube.products.registry import trait


@dataclass(frozen=True)
class Trades:
    """Trades of every section. A repo has a row for its bond, and others for its rate."""

    account: np.ndarray
    fail: np.ndarray
    listed: np.ndarray  # its row in the listing
    exercised: np.ndarray
    net: np.ndarray  # short less long, so that debts come out positive
    price: np.ndarray
    date: np.ndarray
    from_price: np.ndarray  # whether its margin runs from `price`, and not from a close
    market: np.ndarray  # "" for the instrument's own
    index_ratio: np.ndarray
    claim: np.ndarray  # what a unit of an exercise is owed beyond its contract's terms
    term: np.ndarray  # a repo rate's days; else 0
    leg: np.ndarray  # which of its bond trade's rows it is; see `bond_trades`
    ticket: np.ndarray  # its row in `tickets`; else -1
    tickets: pd.DataFrame | None = None  # the terms of the bond trades among them

    @classmethod
    def blank(cls, count: int = 0, **columns: Any) -> "Trades":
        """With the `columns` given, and nothing to say in the others."""
        blanks = {name: np.full(count, cell, kind) for name, (cell, kind) in _BLANKS.items()}
        return cls(**blanks | columns)

    @classmethod
    def joined(cls, *parts: "Trades") -> "Trades":
        if len(parts := tuple(filter(len, parts))) < 2:
            return parts[0] if parts else cls.blank()
        columns: Any = {name: np.concatenate([vars(p)[name] for p in parts]) for name in _BLANKS}
        counts = [0 if part.tickets is None else len(part.tickets) for part in parts]
        if any(counts):
            before = np.repeat(np.cumsum(counts) - counts, list(map(len, parts)))
            columns["ticket"] += (before * (columns["ticket"] >= 0)).astype(np.int32)
            columns["tickets"] = concatenate([p.tickets for p in parts if p.tickets is not None])
        return cls(**columns)

    def __len__(self) -> int:
        return len(self.net)

    def __getitem__(self, rows: np.ndarray) -> "Trades":
        """Some of them, by their places or by a mask. The tickets come in their new order."""
        if rows.dtype == bool and rows.all():
            return self
        columns: Any = {name: vars(self)[name][rows] for name in _BLANKS}
        if self.tickets is not None and (ticketed := columns["ticket"] >= 0).any():
            columns["ticket"][ticketed], kept = pd.factorize(columns["ticket"][ticketed])
            columns["tickets"] = self.tickets.iloc[kept]
        return Trades(**columns)

    @property
    def contract(self) -> np.ndarray:
        return contract_keys(self.listed, self.exercised, self.term)

    def within(self, sections: Iterable[str], listing: Listing) -> "Trades":
        return self[listing.within(sections)[self.listed]]

    def of(self, accounts: Collection[str]) -> np.ndarray:
        """Which are these accounts'."""
        return pd.Index(self.account, dtype=object).isin(list(accounts))


_BLANKS: dict[str, tuple[Any, Any]] = {
    **dict.fromkeys(["account", "market"], ("", object)),
    **dict.fromkeys(["fail", "exercised", "from_price"], (False, bool)),
    **dict.fromkeys(["net", "price"], (np.nan, float)),
    **dict.fromkeys(["listed", "ticket"], (-1, np.int32)),
    "date": ("NaT", "datetime64[D]"),
    "index_ratio": (1, float),
    "claim": (0, float),
    "term": (0, np.int32),
    "leg": (0, np.int8),
}


def live_positions(
    positions: pd.DataFrame, date: np.datetime64, findings: Findings
) -> pd.DataFrame:
    """Without the rows traded after the margin date."""
    later = positions["trade_date"].to_numpy() > date
    if not later.any():
        return positions
    text = "{}: rows traded after the margin date were left out"
    accounts = pd.unique(labels(positions["account"][later]))
    subjects = ["positions"] * len(accounts)
    findings.note("later_trades", subjects, text, scope="account", touches=accounts, listed=True)
    return positions[~later]


def check_trades(
    positions: pd.DataFrame, listing: Listing, findings: Findings, *, marked: bool = True
) -> Trades:
    """Without `marked`, only Initial Margin is wanted, and trade prices are not needed."""
    reference, date = listing.reference, listing.date
    listed = lookup(reference.ids, positions["instrument"])
    if (listed < 0).any():
        unknown = positions[(listed < 0) & positions["instrument"].notna()]
        message = "unknown instrument {instrument!r}; list it in instruments"
        findings.reject(unknown, "instrument", message)
        positions, listed = positions[listed >= 0], listed[listed >= 0]
    exercised = positions["status"].array.codes == 1
    product = listing.product[listed, exercised.astype(np.intp)]
    if (product == NO_PRODUCT).any():
        barred = product == NO_PRODUCT
        refuse_unholdable(positions[barred], reference, listed[barred], date, findings)

    price, traded = positions["trade_price"].to_numpy(), days_of(positions["trade_date"])
    cash = (product != NO_PRODUCT) & (trait("marking", product) == Marking.CASH)
    from_price = cash | (listing.pays_variation[listed] & listing.is_new(listed, traded))
    expiry = days_of(reference.instruments["expiry"])[listed]
    late = (traded > expiry) & ~exercised & (product != NO_PRODUCT)  # an assignment may come later
    if late.any() and not reference.earlier_rules:
        message = "{trade_date} is after {instrument} expired, on {expiry}; give the trade's day"
        findings.reject(positions[late].assign(expiry=expiry[late]), "trade_date", message)
    if marked:
        for rows, message in (
            (
                from_price & np.isnan(price),
                "is empty; the margin of {instrument} runs from its trade price",
            ),
            (cash & (price < 0), "{trade_price:g} must be 0 or more"),
        ):
            if rows.any():
                findings.reject(positions[rows], "trade_price", message)

    ratio = traded_index_ratios(positions, listed, reference, date, findings, marked=marked)
    return Trades.blank(
        len(listed),
        account=labels(positions["account"]),
        fail=positions["fail"].to_numpy(),
        listed=listed.astype(np.int32),
        exercised=exercised,
        net=positions["short"].to_numpy() - positions["long"].to_numpy(),
        price=price,
        date=traded,
        from_price=from_price,
        market=other_markets(positions, listed, reference),
        index_ratio=ratio,
    )


def other_markets(positions: pd.DataFrame, listed: np.ndarray, reference: Reference) -> np.ndarray:
    """Each row's market; "" for its instrument's own."""
    market = labels(positions["market"])
    if (named := market != "").any():
        home = labels(reference.instruments["market"].array[listed[named]])
        market[named] = np.where(market[named] == home, "", market[named])
    return market
