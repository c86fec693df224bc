"""Rows that share a key."""

import numpy as np
import pandas as pd

from riskcube.findings import Findings
from riskcube.inputs.schema import Table


def drop_duplicates(frame: pd.DataFrame, table: Table, findings: Findings) -> pd.DataFrame:
    """Keep one of each repeated row. Rows that share a key and differ are an error."""
    frame, copies = distinct_rows(frame, table, findings)
    note_copies(table, copies, findings)
    return frame


def note_copies(table: Table, copies: int, findings: Findings) -> None:
    if copies:
        text = f"{{}}: {copies:,} rows repeat another exactly, and count once"
        with findings.examining(table.name):
            findings.note("repeated_rows", table.name, text, scope="all", listed=True)


def distinct_rows(
    frame: pd.DataFrame, table: Table, findings: Findings
) -> tuple[pd.DataFrame, int]:
    """The first row with each key, and how many others were exact copies of theirs."""
    if not table.key or len(frame) < 2 or not _may_repeat(frame, table.key):
        return frame, 0
    key = list(table.key)
    keyed = frame.dropna(subset=[c.name for c in table.columns if c.required and c.name in key])
    repeated = keyed[keyed.duplicated(key, keep=False)]
    groups = repeated.groupby(key, observed=True, dropna=False, sort=False).ngroup().to_numpy()
    first = repeated.iloc[np.unique(groups, return_index=True)[1][groups]].set_axis(repeated.index)
    later = repeated.duplicated(key)
    reported = ~later
    for name in (column.name for column in table.columns):
        differs = (repeated[name] != first[name]) & (repeated[name].notna() | first[name].notna())
        findings.reject(
            repeated.assign(first_file=first["file"], first_row=first["row"])[differs & ~reported],
            name,
            f"conflicts with {{first_file}}, row {{first_row}}, which has the same"
            f" {', '.join(key)}; {table.remedy}",
        )
        reported |= differs
    return frame.drop(repeated.index[later]), int((~reported).sum())


def _may_repeat(frame: pd.DataFrame, key: tuple[str, ...]) -> bool:
    """A quick test on packed keys. Should they overflow, it can only raise a false alarm."""
    packed = np.zeros(len(frame), np.uint64)
    for name in key:
        cells = frame[name]
        is_text = isinstance(cells.dtype, pd.CategoricalDtype)
        codes = cells.cat.codes.to_numpy() if is_text else pd.factorize(cells)[0]
        codes = codes.astype(np.int64) + 1
        packed *= np.uint64(codes.max() + 1)
        packed += codes.view(np.uint64)
    packed.sort()
    return bool((packed[1:] == packed[:-1]).any())
