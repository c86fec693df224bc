"""Holds a table of the engine's against the same table by arithmetic."""

import numpy as np
import pandas as pd

RUN_KEYS = {
    "margins": ["section", "account"],
    "portfolios": ["section", "account", "book", "portfolio"],
    "positions": ["section", "account", "book", "instrument", "status"],
    "bond_trades": ["trade"],
}
RELATIVE = 1e-9
ABSOLUTE = 1e-9  # for what should be 0


def assert_agree(engine, arithmetic, keys):
    """The rows are the same, and so is each figure, and any text that the arithmetic gives.

    A column of figures that the arithmetic lacks fails, so that a new one is not missed.
    """
    engine, arithmetic = (frame.set_index(keys).sort_index() for frame in (engine, arithmetic))
    assert len(arithmetic)
    assert engine.index.tolist() == arithmetic.index.tolist()
    figures = set(engine.select_dtypes("number"))
    assert figures <= set(arithmetic), f"not worked out: {sorted(figures - set(arithmetic))}"
    faults = []
    for column in arithmetic.columns:
        given, worked = engine[column].to_numpy(), arithmetic[column].to_numpy()
        if column in figures:
            given, worked = given.astype(float), worked.astype(float)
            same = np.isclose(given, worked, rtol=RELATIVE, atol=ABSOLUTE)
        else:
            same = given.astype(str) == worked.astype(str)
        for at in np.flatnonzero(~(same | (pd.isna(given) & pd.isna(worked)))):
            faults.append(f"{engine.index[at]} {column}: {given[at]}, by arithmetic {worked[at]}")
    assert not faults, "\n".join(faults)
