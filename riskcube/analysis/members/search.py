"""Finding listed instruments and bonds by id, underlying, expiry or strike."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from riskcube.columns import days_of, labels
from riskcube.market.view import Market
from riskcube.products.contracts import NO_PRODUCT
from riskcube.products.listing import Listing
from riskcube.sections.registry import SECTIONS

_TEXT = ("instrument", "kind", "section", "currency", "underlying", "right")


class Directory:
    """What can be traded on the margin date, underlyings first. A bond's expiry is its maturity."""

    def __init__(self, market: Market, listing: Listing) -> None:
        held = np.unique(listing.rows(listing.everything(longest_repo=0)))
        rows = _described(listing.table.iloc[held]).assign(close=np.nan)
        for name, section in rows.groupby("section"):
            view = market.for_section(SECTIONS[str(name)])
            rows.loc[section.index, "close"] = view.latest_closes(labels(section["instrument"]))
        exercisable = listing.product[held, 1] != NO_PRODUCT
        rows = rows.assign(derived=rows["underlying"] != "", option=exercisable)
        rows = rows.sort_values(
            ["derived", "option", "underlying", "expiry", "strike", "instrument"]
        )
        rows = rows.drop(columns=["derived", "option"])
        strike = rows["strike"].map(lambda value: "" if np.isnan(value) else f"{value:.10g}")
        parts = [rows[name] for name in ("instrument", "underlying", "expiry", "kind", "right")]
        words = [" ".join(cells).lower() for cells in zip(*parts, strike, strict=True)]
        self._words = pa.array(words, pa.string())
        self._ids = pa.array([name.lower() for name in rows["instrument"]], pa.string())
        self._rows = pa.Table.from_pandas(rows.replace("", None), preserve_index=False, nthreads=1)

    def find(self, query: str, offset: int, limit: int) -> tuple[int, list[dict[str, Any]]]:
        """How many match every word, and a page of them. An id that is the query comes first."""
        query, found = query.lower().strip(), np.arange(len(self._words))
        for word in set(query.split()):
            found = found[np.asarray(pc.match_substring(self._words.take(found), word), bool)]
        ids = self._ids.take(found)
        exact, begins = np.asarray(pc.equal(ids, query)), np.asarray(pc.starts_with(ids, query))
        page = found[np.lexsort((~begins, ~exact))][offset : offset + limit]
        return len(found), self._rows.take(page).to_pylist()


def _described(rows: pd.DataFrame) -> pd.DataFrame:
    expiry = days_of(rows["expiry"])
    columns: dict[str, Any] = {name: labels(rows[name]) for name in _TEXT}
    columns["expiry"] = np.where(np.isnat(expiry), "", expiry.astype(str))
    return pd.DataFrame(
        columns | {name: rows[name].to_numpy() for name in ("strike", "multiplier")}
    )
