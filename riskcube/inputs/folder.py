"""An input folder, read and checked table by table."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from riskcube.columns import labels, lookup, pick
from riskcube.findings import Findings
from riskcube.inputs import tables
from riskcube.inputs.reading import Reader, drop_duplicates
from riskcube.inputs.schema import Table


@dataclass(frozen=True)
class Reference:
    """The tables that describe instruments and accounts: all but the trades and the history."""

    instruments: pd.DataFrame
    accounts: pd.DataFrame
    dividends: pd.DataFrame
    borrow: pd.DataFrame
    splits: pd.DataFrame
    holidays: pd.DataFrame
    bonds: pd.DataFrame
    inflation: pd.DataFrame
    overrides: pd.DataFrame
    # Of an output whose release had no spread risk, forward rates or delivery gap. Its figures must
    # still be explained and replicated.
    before_close_out: bool = False

    @cached_property
    def ids(self) -> pd.Index:
        """The instruments' ids, in the table's order."""
        return pd.Index(labels(self.instruments["instrument"]), dtype=object)

    @cached_property
    def account_ids(self) -> pd.Index:
        return pd.Index(labels(self.accounts["account"]), dtype=object)

    def describe(self, names: np.ndarray, column: str) -> np.ndarray:
        """A text column of the named instruments; "" where it is empty or they are not listed."""
        return labels(self.instruments[column].array.take(lookup(self.ids, names), allow_fill=True))

    def issuers(self, names: np.ndarray) -> np.ndarray:
        """Those of the named bonds; "" where `bonds` gives none."""
        return pick(
            labels(self.bonds["issuer"]), lookup(labels(self.bonds["instrument"]), names), ""
        )

    def tables(self) -> dict[str, pd.DataFrame]:
        return {table.name: getattr(self, table.name) for table in tables.REFERENCE_TABLES}


def read_table(
    reader: Reader, table: Table, until: np.datetime64 | None = None, *, required: bool = False
) -> pd.DataFrame:
    """A table without its repeated rows, its rows dated after `until`, or those with a bad key."""
    frame = reader.read(table, required=required)
    if until is not None and (later := frame["date"].to_numpy() > until).any():
        frame = frame[~later]
    if reader.findings.count:
        frame = frame.dropna(
            subset=[c.name for c in table.columns if c.required and c.name in table.key]
        )
    return drop_duplicates(frame, table, reader.findings).reset_index(drop=True)


def read_reference(reader: Reader, kinds: tuple[str, ...] = ()) -> Reference:
    """As it is written. `products.instruments` checks and completes the instruments' terms."""
    frames = {table.name: read_table(reader, table) for table in tables.reference_tables(kinds)}
    reference = Reference(**frames)
    _check_overrides(reference, reader.findings)
    for name, column in (
        ("dividends", "underlying"),
        ("borrow", "underlying"),
        ("splits", "instrument"),
    ):
        _check_ids(frames[name], name, column, reference, reader.findings)
    return reference


def _check_ids(
    rows: pd.DataFrame, table: str, column: str, reference: Reference, findings: Findings
) -> None:
    """Rows of an unlisted instrument have no effect, so a slip of case would lose them."""
    unknown = rows[lookup(reference.ids, rows[column]) < 0]
    if unknown.empty:
        return
    listed = {name.casefold(): name for name in reference.ids}
    written = labels(unknown[column])
    likely = np.array([listed.get(name.casefold(), "") for name in written], object)
    findings.reject(
        unknown.assign(written=written, instrument=likely)[likely != ""],
        column,
        "unknown instrument {written!r}; did you mean {instrument!r}? Case matters in an id",
    )
    text = f"{table} names {{}}, which instruments does not list"
    findings.warn("unlisted_instrument", pd.unique(written[likely == ""]), text)


def _check_overrides(reference: Reference, findings: Findings) -> None:
    """A decision that takes no effect must not pass for one that did."""
    if (rows := reference.overrides).empty:
        return
    names = labels(rows["instrument"])
    known = (lookup(reference.ids, names) >= 0) | np.isin(
        names, labels(reference.bonds["instrument"])
    )
    message = (
        "unknown instrument {instrument!r}; list it in instruments or bonds, or remove the row"
    )
    findings.reject(rows[~known], "instrument", message)
    empty = rows[["close", "implied_vol_pct", "margin_pct"]].isna().all(axis=1)
    findings.reject(rows[empty], "close", "give a close, an implied_vol_pct or a margin_pct")
