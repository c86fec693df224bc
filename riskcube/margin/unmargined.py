"""The accounts that a partial run leaves out, because they hold something unusable."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd

from riskcube.columns import labels
from riskcube.findings import Cause, Findings
from riskcube.margin.totals import AMOUNTS
from riskcube.portfolios.accounts import Accounts
from riskcube.portfolios.holders import Holders, Reach
from riskcube.products.listing import Listing
from riskcube.sections.registry import EQUITY

UNUSABLE = "{} is unusable, and any account that holds it was left out"


def with_unmargined(
    checks: pd.DataFrame, flagged: pd.DataFrame | None, unmargined: pd.DataFrame
) -> dict[str, pd.DataFrame]:
    """The checks' tables, with the accounts that were left out beside each `unusable` row.

    Such a row comes first, and its margin is empty, since nobody knows it.
    """
    touched = unmargined[["account", "subject"]].drop_duplicates()
    counts = touched["subject"].value_counts().reindex(checks["subject"], fill_value=0).to_numpy()
    unusable = (checks["check"] == "unusable") & (counts > 0)
    checks = checks.assign(
        accounts=checks["accounts"].mask(unusable, counts),
        initial_margin=checks["initial_margin"].mask(unusable),
    )
    tables = {"checks": pd.concat([checks[unusable], checks[~unusable]], ignore_index=True)}
    if flagged is not None:
        rows = pd.concat([touched.assign(check="unusable"), flagged])[flagged.columns]
        rows = rows.drop_duplicates().sort_values("account", kind="stable", ignore_index=True)
        tables["flagged_accounts"] = rows
    return tables


_NO_CAUSES = partial(pd.DataFrame, columns=["member", "account", "subject", "cause"], dtype="str")
_NO_SECTIONS = partial(
    pd.DataFrame, columns=["member", "account", "section", "currency"], dtype="str"
)


@dataclass(frozen=True)
class Unmargined:
    causes: Mapping[Cause, str] = field(default_factory=dict)
    table: pd.DataFrame = field(default_factory=_NO_CAUSES)  # a row for each account and cause
    sections: pd.DataFrame = field(default_factory=_NO_SECTIONS)  # and for each account and section

    def including(
        self, causes: Mapping[Cause, str], holders: Holders, listing: Listing, home: str
    ) -> "Unmargined":
        """With the accounts of `holders` that these causes touch."""
        reference, listed = listing.reference, sorted(causes)
        cause, account = Reach(listed, listing, home).accounts(holders).nonzero()
        touched = {(holders.accounts[a], listed[c]) for c, a in zip(cause, account, strict=True)}
        # An account whose every row was refused holds nothing that is known.
        touched |= {(name, (scope, name)) for scope, name in listed if scope == "account"}
        rows = [(name, why[1], causes[why]) for name, why in sorted(touched)]
        table = pd.DataFrame(rows, columns=["account", "subject", "cause"], dtype="str")
        held = holders.sections(listing).astype("str")
        sections = table[["account"]].drop_duplicates().merge(held, how="left")

        def with_owners(rows: pd.DataFrame) -> pd.DataFrame:
            owners = Accounts.named(labels(rows["account"]), reference, home)
            return rows.assign(member=owners.member, currency=owners.currency).astype("str")

        sections = with_owners(sections.fillna({"section": EQUITY.name}))[self.sections.columns]
        table = pd.concat([self.table, with_owners(table)[self.table.columns]])
        table = table.sort_values("account", kind="stable", ignore_index=True)
        return Unmargined({**self.causes, **causes}, table, pd.concat([self.sections, sections]))

    @property
    def accounts(self) -> list[str]:
        return list(self.table["account"].unique())

    @property
    def empty_rows(self) -> pd.DataFrame:
        """Their rows of the margins table: empty, never 0."""
        return self.sections.assign(**dict.fromkeys(AMOUNTS, np.nan))

    def flag(self, findings: Findings) -> None:
        """A bad row that no account depends on stops nothing, but must not pass unseen."""
        for (scope, name), message in self.causes.items():
            findings.warn("unusable", name, f"{UNUSABLE}: {message}", scope=scope)
