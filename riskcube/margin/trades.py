"""The rows of the positions table, checked against the instruments and the margin date."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from riskcube.columns import days_of, labels, lookup
from riskcube.findings import Findings
from riskcube.inputs.folder import Reference
from riskcube.inputs.tables import CASH_KINDS, KINDS
from riskcube.market.calendar import closed_days
from riskcube.pricing.linkers import Inflation, index_ratios


class Trades(NamedTuple):
    account: np.ndarray
    fail: np.ndarray
    key: np.ndarray  # of the contract: twice its row in `instruments`, plus 1 if exercised
    net: np.ndarray  # short less long, so that debts come out positive
    price: np.ndarray  # NaN unless the margin runs from the trade price
    market: np.ndarray
    index_ratio: np.ndarray


def live_positions(
    positions: pd.DataFrame, date: np.datetime64, findings: Findings
) -> pd.DataFrame:
    """Without the rows traded after the margin date."""
    later = positions["trade_date"].to_numpy() > date
    if not later.any():
        return positions
    findings.note(
        "later_trades",
        "positions",
        f"{{}}: {later.sum():,} rows traded after the margin date were left out",
        scope="all",
        listed=True,
    )
    return positions[~later]


def check_trades(
    positions: pd.DataFrame,
    reference: Reference,
    date: np.datetime64,
    findings: Findings,
    *,
    marked: bool = True,
) -> Trades:
    """Without `marked`, only Initial Margin is wanted, and trade prices are not needed."""
    listed = lookup(reference.ids, positions["instrument"])
    if (listed < 0).any():
        unknown = positions[(listed < 0) & positions["instrument"].notna()]
        findings.reject(
            unknown, "instrument", "unknown instrument {instrument!r}; list it in instruments"
        )
        positions, listed = positions[listed >= 0], listed[listed >= 0]
    instruments = reference.instruments

    def whose(column: str, *choices: str) -> np.ndarray:
        cells = instruments[column].array
        return np.append(cells.categories.isin(choices), False)[cells.codes[listed]]

    def reject(rows: np.ndarray, column: str, message: str) -> None:
        if rows.any():
            findings.reject(positions[rows].assign(expiry=expiry[rows]), column, message)

    expiry = instruments["expiry"].to_numpy()[listed]
    exercised = positions["status"].array.codes == 1
    option, cash = whose("kind", "option"), whose("kind", *CASH_KINDS)
    future, commodity = whose("kind", *KINDS) & ~option & ~cash, whose("section", "commodity")
    deliverable = whose("kind", "future") & ~whose("settlement", "cash")
    expired = expiry < date
    from_trade = cash | (future & ~expired & (positions["trade_date"].to_numpy() == date))
    price = positions["trade_price"].to_numpy()

    reject(
        exercised & ~option, "status", "{instrument} is not an option, so it cannot be exercised"
    )
    reject(
        commodity & (exercised | ~(option | whose("kind", "future"))),
        "instrument",
        "{instrument}: the commodity section margins futures and open options only",
    )
    reject(
        expired & ~exercised & ~deliverable,
        "instrument",
        "{instrument} expired on {expiry}; remove the row, or mark an option as exercised",
    )
    if marked:
        message = "is empty; the margin of {instrument} runs from its trade price"
        reject(from_trade & np.isnan(price), "trade_price", message)
        reject(cash & (price < 0), "trade_price", "{trade_price:g} must be 0 or more")
    ratio = np.ones(len(listed))
    if (bond := whose("kind", "bond", "convertible")).any():
        ratio[bond] = _bond_ratios(positions[bond], reference, date, findings, marked)
    return Trades(
        account=labels(positions["account"]),
        fail=positions["fail"].to_numpy(),
        key=2 * listed + exercised,
        net=positions["short"].to_numpy() - positions["long"].to_numpy(),
        price=np.where(from_trade, price, np.nan),
        market=labels(positions["market"]),
        index_ratio=ratio,
    )


def _bond_ratios(
    rows: pd.DataFrame, reference: Reference, date: np.datetime64, findings: Findings, marked: bool
) -> np.ndarray:
    """A bond takes the fixed income formula for a cash trade, settling in two business days."""
    bonds, ratio = reference.bonds, np.ones(len(rows))
    bond = lookup(labels(bonds["instrument"]), rows["instrument"])
    described, rows, bond = bond >= 0, rows[bond >= 0], bond[bond >= 0]
    maturity = days_of(bonds["maturity"])[bond]
    message = "{instrument} matured on {maturity}; remove the row"
    findings.reject(rows.assign(maturity=maturity)[maturity <= date], "instrument", message)
    if len(
        linked := pd.unique(
            labels(rows["instrument"])[bonds["inflation_index"].notna().to_numpy()[bond]]
        )
    ):
        findings.warn(
            "unindexed",
            linked,
            "Initial Margin on {} runs on the close as quoted, without indexation",
        )
    if marked and len(linked) and not findings.count:
        traded = days_of(rows["trade_date"].fillna(pd.Timestamp(date)))
        closed = closed_days(reference.holidays, "equity")
        settles = np.busday_offset(traded, 2, "backward", holidays=closed)
        ratio[described] = index_ratios(
            bonds, bond, settles, Inflation(reference.inflation, date), rows, findings
        )
    return ratio
