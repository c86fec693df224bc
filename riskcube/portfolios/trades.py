"""The rows of the positions table, checked against the instruments and the margin date."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from riskcube.columns import days_of, labels, lookup
from riskcube.findings import Findings
from riskcube.inputs.folder import Reference
from riskcube.inputs.tables import SECTIONS
from riskcube.pricing.linkers import Inflation
from riskcube.products.contracts import NO_PRODUCT, Listing
from riskcube.products.indexation import index_ratios
from riskcube.products.product import Marking
from riskcube.products.registry import trait
from riskcube.sections.registry import EQUITY

SETTLEMENT_DAYS = 2


class Trades(NamedTuple):
    account: np.ndarray
    fail: np.ndarray
    listed: np.ndarray  # its row in `instruments`
    exercised: np.ndarray
    net: np.ndarray  # short less long, so that debts come out positive
    price: np.ndarray
    date: np.ndarray
    from_price: np.ndarray  # whether its margin runs from `price`, and not from a close
    market: np.ndarray  # "" for the instrument's own
    index_ratio: np.ndarray


def no_trades() -> Trades:
    kinds = (object, bool, np.int32, bool, float, float, "datetime64[D]", bool, object, float)
    return Trades(*(np.empty(0, kind) for kind in kinds))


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
        _refuse_unholdable(positions[barred], listed[barred], listing, findings)

    price, traded = positions["trade_price"].to_numpy(), days_of(positions["trade_date"])
    cash = (product != NO_PRODUCT) & (trait("marking", product) == Marking.CASH)
    from_price = cash | (listing.pays_variation[listed] & (traded == date))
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

    ratio, kinds = np.ones(len(listed)), reference.instruments["kind"].array
    if (
        bond := np.append(kinds.categories.isin(["bond", "convertible"]), False)[
            kinds.codes[listed]
        ]
    ).any():
        ratio[bond] = _bond_ratios(positions[bond], reference, date, findings, marked)
    market = labels(positions["market"])
    if (named := market != "").any():
        own = labels(reference.instruments["market"].array[listed[named]])
        market[named] = np.where(market[named] == own, "", market[named])
    return Trades(
        account=labels(positions["account"]),
        fail=positions["fail"].to_numpy(),
        listed=listed.astype(np.int32),
        exercised=exercised,
        net=positions["short"].to_numpy() - positions["long"].to_numpy(),
        price=price,
        date=traded,
        from_price=from_price,
        market=market,
        index_ratio=ratio,
    )


def _refuse_unholdable(
    rows: pd.DataFrame, listed: np.ndarray, listing: Listing, findings: Findings
) -> None:
    """Say why no product takes these rows."""
    instruments = listing.reference.instruments.iloc[listed].set_axis(rows.index)
    rows, exercised = rows.assign(expiry=instruments["expiry"]), rows["status"] == "exercised"
    kind, commodity = instruments["kind"], listing.section[listed] == SECTIONS.index("commodity")
    misplaced = commodity & (exercised | ~kind.isin(["future", "option"]))
    unexercisable = exercised & (kind != "option")
    message = "{instrument} is not an option, so it cannot be exercised"
    findings.reject(rows[unexercisable], "status", message)
    message = "{instrument}: the commodity section margins futures and open options only"
    findings.reject(rows[misplaced], "instrument", message)
    message = "{instrument} expired on {expiry}; remove the row, or mark an option as exercised"
    expired = days_of(instruments["expiry"]) < listing.date
    findings.reject(rows[~misplaced & ~unexercisable & expired], "instrument", message)
    message = "{instrument} cannot be margined until its row in instruments is corrected"
    findings.reject(rows[~misplaced & ~unexercisable & ~expired], "instrument", message)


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
    if marked and bonds["inflation_index"].notna().to_numpy()[bond].any():
        traded = days_of(rows["trade_date"].fillna(pd.Timestamp(date)))
        closed = EQUITY.closed(reference)
        settles = np.busday_offset(traded, SETTLEMENT_DAYS, "backward", holidays=closed)
        inflation = Inflation(reference.inflation, date)
        ratio[described] = index_ratios(bonds, bond, settles, inflation, rows, findings)
    return ratio
