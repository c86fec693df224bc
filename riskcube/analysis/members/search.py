"""Finding listed instruments and bonds by id, underlying, expiry or strike."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from riskcube.columns import days_of, labels
from riskcube.market.view import Market
from riskcube.products.contracts import NO_PRODUCT, Listing
from riskcube.sections.registry import SECTIONS

_TEXT = ("instrument", "kind", "section", "currency", "underlying", "right")


class Directory:
    """What can be traded on the margin date, underlyings first. A bond's expiry is its maturity."""

    def __init__(self, market: Market, listing: Listing) -> None:
        reference = market.reference
        bonds = reference.bonds[days_of(reference.bonds["maturity"]) > market.date]
        bonds = bonds.assign(kind="bond", section="fixed_income", expiry=bonds["maturity"])
        listed = reference.instruments[(listing.product != NO_PRODUCT).any(axis=1)]
        rows = pd.concat(
            [_described(listed), _described(bonds.assign(multiplier=0.01))], ignore_index=True
        )
        rows["close"] = np.nan
        for section, own in rows.groupby("section"):
            closes = market.for_section(SECTIONS[str(section)]).latest_closes(
                labels(own["instrument"])
            )
            rows.loc[own.index, "close"] = closes
        rows = rows.assign(derived=rows["underlying"] != "", option=rows["kind"] == "option")
        rows = rows.sort_values(
            ["derived", "option", "underlying", "expiry", "strike", "instrument"]
        )
        rows = rows.drop(columns=["derived", "option"])
        strike = rows["strike"].map(lambda value: "" if np.isnan(value) else f"{value:.10g}")
        parts = [rows[name] for name in ("instrument", "underlying", "expiry", "kind", "right")]
        words = [" ".join(own).lower() for own in zip(*parts, strike, strict=True)]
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
    columns: dict[str, Any] = {name: labels(rows[name]) if name in rows else "" for name in _TEXT}
    columns["expiry"] = np.where(np.isnat(expiry), "", expiry.astype(str))
    columns["strike"] = rows["strike"].to_numpy() if "strike" in rows else np.nan
    return pd.DataFrame(columns | {"multiplier": rows["multiplier"].to_numpy()})
