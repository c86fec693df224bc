"""Accounts, with the defaults for those that the accounts table leaves out."""

from typing import NamedTuple

import numpy as np

from riskcube.columns import labels, lookup, pick
from riskcube.findings import UNHEARD, Findings
from riskcube.inputs.folder import Reference

BOOKS = ("standard", "fail")


class Accounts(NamedTuple):
    name: np.ndarray
    member: np.ndarray
    currency: np.ndarray
    separate: np.ndarray

    @classmethod
    def named(
        cls, names: np.ndarray, reference: Reference, home: str, findings: Findings = UNHEARD
    ) -> "Accounts":
        """`home` is the model's clearing currency."""
        table = reference.accounts
        rows = lookup(reference.account_ids, names)
        text = (
            f"the accounts table does not list {{}}: margined in {home},"
            " with cash and derivatives together"
        )
        # Where others are listed, one that is not is likelier a slip than a choice.
        if len(table):
            findings.warn("unlisted_account", names[rows < 0], text, scope="account")
        else:
            findings.note("unlisted_account", names, text, scope="account", listed=True)
        member, currency = (
            labels(table[c].array.take(rows, allow_fill=True))
            for c in ("member", "clearing_currency")
        )
        separate = pick(table["separate"].to_numpy(), rows, False)
        return cls(names, member, np.where(currency == "", home, currency), separate)
