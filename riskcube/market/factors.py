"""The list of risk factors that a job needs (section 1.4)."""

import numpy as np
import pandas as pd

from riskcube.market.panels import series_keys


class FactorList:
    """Grows kind by kind. A factor's row in `table` is its row in the returns cube."""

    def __init__(self) -> None:
        self._parts: list[pd.DataFrame] = []

    def add(
        self,
        kind: str,
        names: np.ndarray,
        details: np.ndarray | str,
        values: np.ndarray,
        tenor: np.ndarray | float = np.nan,
        pivot: np.ndarray | int = -1,
    ) -> np.ndarray:
        """Add the distinct ones among these, with today's values. Returns each one's row."""
        details = np.broadcast_to(np.asarray(details, object), names.shape)
        codes = pd.factorize(series_keys(names, details), sort=kind in ("price", "nearby", "vol"))[
            0
        ]
        one = np.unique(codes, return_index=True)[1]
        joint = "/" if kind == "fx" else " "
        label = kind + " " + names[one] + np.where(details[one] == "", "", joint + details[one])
        columns = {
            "name": names,
            "detail": details,
            "value": values,
            "tenor": tenor,
            "pivot": pivot,
        }
        part = {name: np.broadcast_to(cells, names.shape)[one] for name, cells in columns.items()}
        offset = sum(map(len, self._parts))
        self._parts.append(pd.DataFrame({"factor": label, "kind": kind} | part))
        return offset + codes

    def table(self) -> pd.DataFrame:
        return pd.concat(
            [part for part in self._parts if len(part)] or self._parts, ignore_index=True
        )
