"""Trades and margins that look wrong. Arrays are by trade, or by position."""

import numpy as np
import pandas as pd

from riskcube.checks.terms import apart
from riskcube.columns import labels
from riskcube.findings import Findings
from riskcube.inputs.tables import CHARGES, DECISIONS


def _holdings(names: np.ndarray, accounts: np.ndarray) -> tuple[list[str], list[str]]:
    """Each distinct pair once, as a flag's subjects and what they touch."""
    pairs = sorted(set(zip(names, accounts, strict=True)))
    return [name for name, _ in pairs], [account for _, account in pairs]


def far_trade_price(
    price: np.ndarray,
    close: np.ndarray,
    names: np.ndarray,
    accounts: np.ndarray,
    date: np.datetime64,
    findings: Findings,
) -> None:
    far = apart(price, close, 4)
    subjects, touches = _holdings(names[far], accounts[far])
    text = (
        "{}: a trade price is over four times the close, or under a quarter of it; check its unit"
    )
    findings.warn("far_trade_price", subjects, text, date, scope="account", touches=touches)


def dividend_in_flight(claims: pd.DataFrame, findings: Findings) -> None:
    """`claims` have an `account`, an `instrument` and an `ex_date`."""
    text = (
        "{} has gone ex-dividend since a trade or an exercise that has not settled. The buyer is"
        " owed that dividend, which mark-to-market leaves out"
    )
    for day, rows in claims.groupby("ex_date"):
        subjects, touches = _holdings(labels(rows["instrument"]), labels(rows["account"]))
        findings.note("dividend_in_flight", subjects, text, day, scope="account", touches=touches)


def large_dividend_claims(claims: pd.DataFrame, margin: pd.Series, findings: Findings) -> None:
    """`claims` have an `amount` and the margin `date` too. `margin` is by account."""
    owed = claims["amount"].abs().groupby(claims["account"]).transform("sum").to_numpy()
    fifth = margin.reindex(claims["account"]).to_numpy() / 5
    large = claims[(owed > fifth) & (claims["amount"] != 0)]
    text = (
        "{} has gone ex-dividend since a trade or an exercise that has not settled, and the claim"
        " is over a fifth of the account's Initial Margin. It is in no margin, so call it apart;"
        " or if it is a special dividend, list it in corporate_actions"
    )
    for day, rows in large.groupby("date"):
        subjects, touches = _holdings(labels(rows["instrument"]), labels(rows["account"]))
        findings.warn("dividend_in_flight", subjects, text, day, scope="account", touches=touches)


def zero_margin(
    names: np.ndarray, accounts: np.ndarray, date: np.datetime64, findings: Findings
) -> None:
    """Of positions with risk, in portfolios whose Initial Margin is 0."""
    subjects, touches = _holdings(names, accounts)
    text = (
        "{} is held in a portfolio with no Initial Margin; unless it is fully hedged,"
        " check its data"
    )
    findings.warn("zero_margin", subjects, text, date, scope="account", touches=touches)


def no_initial_margin(section: str, accounts: np.ndarray, findings: Findings) -> None:
    text = "positions in the {} section carry no Initial Margin; model.toml can switch it on"
    findings.note(
        "no_initial_margin", [section] * len(accounts), text, scope="account", touches=accounts
    )


def overrides(table: pd.DataFrame, margined: np.ndarray, findings: Findings) -> None:
    """Each row has its date. `margined` says which are of a section with Initial Margin."""
    for row, counts in zip(table.to_dict("records"), margined, strict=True):
        given = [f"{column} {row[column]:g}" for column in DECISIONS if pd.notna(row[column])]
        text = f"{{}} takes {' and '.join(given)} from overrides: {row['reason']}"
        findings.note("override", row["instrument"], text, row["date"])
        for column in (c for c in CHARGES if pd.notna(row[c]) and not counts):
            text = f"the {column} of {{}} is not charged: its section's Initial Margin is off"
            findings.warn("idle_override", row["instrument"], text, row["date"])


def zero_charge(names: np.ndarray, findings: Findings) -> None:
    text = (
        "{} closes at next to nothing, and so does its margin_pct; give it a margin_per_unit in"
        " overrides"
    )
    findings.warn("zero_charge", pd.unique(names), text)
