"""How futures and options end: in cash, with nothing, or by delivering something."""

import numpy as np
import pandas as pd

from riskcube.columns import days_of, labels
from riskcube.inputs.folder import Reference

NO_END = np.datetime64("NaT", "D")


def settles_in_cash(options: pd.DataFrame, reference: Reference) -> np.ndarray:
    """An equity option that does not say so is cash-settled if its underlying is an index."""
    settlement = labels(options["settlement"])
    on_index = reference.describe(labels(options["underlying"]), "kind") == "index"
    on_index &= labels(options["section"]) == "equity"
    return np.asarray((settlement == "cash") | ((settlement == "") & on_index))


def expiry_unless_delivered(futures: pd.DataFrame) -> np.ndarray:
    """One that does not say how it settles cannot be counted on after its expiry."""
    delivered = (futures["kind"] == "future") & (futures["settlement"] == "physical")
    return np.where(delivered, NO_END, days_of(futures["expiry"]))
