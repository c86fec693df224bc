"""The checks table of a MARS run, in which `initial_margin` is the accounts' total margin."""

import numpy as np
import pandas as pd
from scipy import sparse

from riskcube.checks.table import CheckRows
from riskcube.columns import labels, lookup, sums
from riskcube.findings import Findings
from riskcube.mars.resolving import MarsPortfolio, RiskData


def checks_tables(
    findings: Findings, portfolio: MarsPortfolio, data: RiskData, margins: pd.DataFrame
) -> dict[str, pd.DataFrame]:
    rows, accounts = CheckRows.of(findings), portfolio.accounts
    held = portfolio.positions[["class", "account"]].drop_duplicates()
    symbols, account = labels(data.classes["symbol"])[held["class"]], held["account"].to_numpy()
    holders = pd.Series(account).groupby(symbols).indices
    touched = sparse.lil_array((len(rows.causes), len(accounts)), dtype=bool)
    for row, (scope, name) in enumerate(rows.causes):
        if scope == "instrument":
            touched[row, account[holders.get(name, [])]] = True
        else:
            touched[row, np.flatnonzero((accounts == name) | (scope == "all"))] = True
    margin = sums(
        lookup(accounts, margins["account"]), margins["total_margin"].to_numpy(), len(accounts)
    )
    return {
        "checks": rows.table(touched.tocsr(), margin, ""),
        "flagged_accounts": rows.flagged(touched.tocsr(), accounts),
    }
