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
    corporate_actions: pd.DataFrame
    acknowledged: pd.DataFrame
    # Of an output from before format 3, whose figures must still be explained and replicated.
    earlier_rules: bool = False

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

    @cached_property
    def previous_ids(self) -> dict[str, list[str]]:
        """For each instrument that has had other ids: those, the latest first."""
        rows = self.instruments.dropna(subset="previous_id")
        replaced = dict(zip(labels(rows["instrument"]), labels(rows["previous_id"]), strict=True))
        chains = {name: [previous] for name, previous in replaced.items()}
        for chain in chains.values():
            while chain[-1] in replaced and replaced[chain[-1]] not in chain:
                chain.append(replaced[chain[-1]])
        return chains

    @cached_property
    def actions(self) -> pd.DataFrame:
        """The rows of `corporate_actions`, and with `in_splits` those of `splits`."""
        return self.stated_actions.drop_duplicates(["instrument", "ex_date"])

    @property
    def stated_actions(self) -> pd.DataFrame:
        """The same, with any that both tables have, which is an error."""
        splits = self.splits.assign(cash=0.0, factor=np.nan, in_splits=True)
        rows = pd.concat([self.corporate_actions.assign(in_splits=False), splits])
        rows = rows.dropna(subset=["instrument", "ex_date", "ratio", "cash"])
        return rows.assign(**{name: labels(rows[name]) for name in ("instrument", "closes")})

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
        ("corporate_actions", "instrument"),
    ):
        _check_ids(frames[name], name, column, reference, reader.findings)
    _check_actions(reference, reader.findings)
    _check_previous_ids(reference, reader.findings)
    return reference


def _check_ids(
    rows: pd.DataFrame, table: str, column: str, reference: Reference, findings: Findings
) -> None:
    """Rows of an unlisted instrument have no effect, so a slip of case would lose them."""
    unknown = rows[lookup(reference.ids, rows[column]) < 0]
    unknown = unknown[~unknown[column].isin(set().union(*reference.previous_ids.values()))]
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


def _check_actions(reference: Reference, findings: Findings) -> None:
    rows = reference.stated_actions
    message = "{instrument} has an action on {ex_date} in corporate_actions too; keep one"
    twice = rows.duplicated(["instrument", "ex_date"]) & rows["in_splits"]
    findings.reject(rows[twice.to_numpy()], "ex_date", message)
    idle = (rows["ratio"] == 1) & (rows["cash"] == 0) & rows["factor"].isna() & ~rows["in_splits"]
    derived = reference.describe(labels(rows["instrument"]), "underlying") != ""
    message = "give a ratio, a cash amount or a factor for {instrument}, or remove the row"
    findings.reject(rows[idle.to_numpy() & ~derived], "ratio", message)
    message = (
        "{factor:g} would make a holder of {instrument} richer at a ratio of {ratio:g}; give what"
        " earlier prices are multiplied by, which is 0.5 for a ratio of 2"
    )
    findings.reject(rows[(rows["factor"] * rows["ratio"] > 1.01).to_numpy()], "factor", message)


def _check_previous_ids(reference: Reference, findings: Findings) -> None:
    circular = [name for name, chain in reference.previous_ids.items() if name in chain]
    rows = reference.instruments[reference.ids.isin(circular)]
    message = "{previous_id} leads back to {instrument}; give the id that it replaced"
    findings.reject(rows, "previous_id", message)


def _check_overrides(reference: Reference, findings: Findings) -> None:
    """A decision that takes no effect must not pass for one that did. A dated one may outlive its
    instrument, and is looked at on its day."""
    if (rows := reference.overrides).empty:
        return
    refuse_unknown_overrides(rows[rows["date"].isna()], reference, findings)
    empty = rows[list(tables.DECISIONS)].isna().all(axis=1)
    message = "give a close, an implied_vol_pct or a margin_pct, or else a margin_per_unit"
    findings.reject(rows[empty], "close", message)


def refuse_unknown_overrides(rows: pd.DataFrame, reference: Reference, findings: Findings) -> None:
    names = labels(rows["instrument"])
    known = (lookup(reference.ids, names) >= 0) | np.isin(
        names, labels(reference.bonds["instrument"])
    )
    message = (
        "unknown instrument {instrument!r}; list it in instruments or bonds, or remove the row"
    )
    findings.reject(rows[~known], "instrument", message)
