"""Linkers' index ratios, checked (rulings 22 and 35)."""

import numpy as np
import pandas as pd

from riskcube.checks import bonds as checks
from riskcube.columns import DAY, days_of, labels, lookup
from riskcube.findings import Findings
from riskcube.inputs.folder import Reference
from riskcube.market.view import Market
from riskcube.pricing.linkers import Inflation, as_issuers_round, bases_in_force
from riskcube.products.listed_bonds import KINDS as BOND_KINDS
from riskcube.sections.registry import EQUITY

SETTLEMENT_DAYS = 2


def index_ratios(
    table: pd.DataFrame,
    bond: np.ndarray,
    dates: np.ndarray,
    inflation: Inflation,
    trades: pd.DataFrame,
    findings: Findings,
    as_of: np.ndarray | None = None,
) -> np.ndarray:
    """The ratio on `dates` of `table.iloc[bond]`, one for each of `trades`; 1 if not linked.

    A base that resets is the one in force on `as_of`, or else on `dates`.
    """
    ratios = np.ones(len(bond))
    rows = np.flatnonzero(table["inflation_index"].notna().to_numpy()[bond])
    if not len(rows):
        return ratios
    bond, dates = bond[rows], dates[rows]
    index = lookup(inflation.names, table["inflation_index"])[bond]
    based_on, given = bases_in_force(table, bond, dates if as_of is None else as_of[rows])

    current, lacking = inflation.reference_index(index, dates)
    base, base_lacking = inflation.reference_index(index, based_on)
    base = np.where(np.isnan(given), base, given)
    ratios[rows] = as_issuers_round(current / base)
    if len(bad := np.flatnonzero(np.isnan(ratios[rows]))):
        month = np.where(np.isnan(current), lacking, base_lacking)[bad].astype("datetime64[M]")
        findings.reject(
            trades.iloc[rows[bad]].assign(
                month=month.astype(str), series=labels(table["inflation_index"])[bond[bad]]
            ),
            "instrument",
            ("trade {trade}: " if "trade" in trades else "")
            + "{instrument} needs {series} for {month}, which inflation lacks or publishes"
            " after the margin date; add it",
        )
    oldest = pd.Series(based_on).groupby(bond).min()
    checks.inflation_jump(inflation.known, table.iloc[oldest.index], days_of(oldest), findings)
    years = (dates - based_on) / DAY / 365
    checks.odd_index_ratio(table["instrument"].iloc[bond], ratios[rows], years, findings)
    return ratios


def indexation(contracts: pd.DataFrame, market: Market, findings: Findings) -> np.ndarray:
    """Today's index ratio of each linker, and 1 for the rest (ruling 35)."""
    bonds, ratios = market.reference.bonds, np.ones(len(contracts))
    bond = lookup(labels(bonds["instrument"]), contracts["instrument"])
    if (described := (bond >= 0) & contracts["kind"].isin(BOND_KINDS).to_numpy()).any():
        inflation = Inflation(market.reference.inflation, market.date)
        today, rows = np.full(described.sum(), market.date), contracts[described]
        ratios[described] = index_ratios(bonds, bond[described], today, inflation, rows, findings)
    return ratios


def traded_index_ratios(
    positions: pd.DataFrame,
    listed: np.ndarray,
    reference: Reference,
    date: np.datetime64,
    findings: Findings,
    *,
    marked: bool,
) -> np.ndarray:
    """A listed bond takes the fixed income formula for a cash trade, settling in two business days.

    `listed` has each position's row in `instruments`. One in a bond that has matured is refused.
    """
    bonds, ratios, kinds = (
        reference.bonds,
        np.ones(len(listed)),
        reference.instruments["kind"].array,
    )
    places = np.flatnonzero(
        np.append(kinds.categories.isin(BOND_KINDS), False)[kinds.codes[listed]]
    )
    if not len(places):
        return ratios
    bond = lookup(labels(bonds["instrument"]), positions["instrument"].iloc[places])
    places, bond = places[bond >= 0], bond[bond >= 0]
    rows, maturity = positions.iloc[places], days_of(bonds["maturity"])[bond]
    message = "{instrument} matured on {maturity}; remove the row"
    findings.reject(rows.assign(maturity=maturity)[maturity <= date], "instrument", message)
    if marked and bonds["inflation_index"].notna().to_numpy()[bond].any():
        traded, closed = (
            days_of(rows["trade_date"].fillna(pd.Timestamp(date))),
            EQUITY.closed(reference),
        )
        settles = np.busday_offset(traded, SETTLEMENT_DAYS, "backward", holidays=closed)
        inflation = Inflation(reference.inflation, date)
        ratios[places] = index_ratios(bonds, bond, settles, inflation, rows, findings)
    return ratios
