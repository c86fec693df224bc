"""Accounts, with the defaults for those that the accounts table leaves out."""

from typing import NamedTuple

import numpy as np

from riskcube.columns import labels, lookup, pick
from riskcube.findings import Findings
from riskcube.market.view import Market

BOOKS = ("standard", "fail")


class Accounts(NamedTuple):
    name: np.ndarray
    member: np.ndarray
    currency: np.ndarray
    separate: np.ndarray

    @classmethod
    def named(cls, names: np.ndarray, market: Market, findings: Findings) -> "Accounts":
        table = market.reference.accounts
        rows = lookup(labels(table["account"]), names)
        if len(unlisted := names[rows < 0]):
            findings.note(
                "unlisted_account",
                unlisted,
                "the accounts table does not list {}: margined in"
                f" {market.model.clearing_currency},"
                " with cash and derivatives together",
                scope="account",
                listed=True,
            )
        currency = pick(labels(table["clearing_currency"]), rows, "")
        return cls(
            names,
            pick(labels(table["member"]), rows, ""),
            np.where(currency == "", market.model.clearing_currency, currency),
            pick(table["separate"].to_numpy(), rows, False),
        )
