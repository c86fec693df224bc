"""Trades and margins that look wrong. Arrays are by trade, or by position."""

import numpy as np
import pandas as pd

from riskcube.checks.terms import apart
from riskcube.columns import days_of, labels
from riskcube.findings import Findings


def _holdings(names: np.ndarray, accounts: np.ndarray) -> tuple[list[str], list[str]]:
    """Each distinct pair once, as a flag's subjects and what they touch."""
    pairs = sorted(set(zip(names, accounts, strict=True)))
    return [name for name, _ in pairs], [account for _, account in pairs]


def far_trade_price(
    price: np.ndarray,
    close: np.ndarray,
    names: np.ndarray,
    accounts: np.ndarray,
    findings: Findings,
) -> None:
    far = apart(price, close, 4)
    subjects, touches = _holdings(names[far], accounts[far])
    text = (
        "{}: a trade price is over four times the close, or under a quarter of it; check its unit"
    )
    findings.warn("far_trade_price", subjects, text, scope="account", touches=touches)


def dividend_in_flight(
    traded: np.ndarray,
    names: np.ndarray,
    accounts: np.ndarray,
    dividends: pd.DataFrame,
    date: np.datetime64,
    findings: Findings,
) -> None:
    """Of unsettled cash trades. One with no date may be as old as a settlement cycle."""
    traded = np.where(np.isnat(traded), np.busday_offset(date, -2, "backward"), traded)
    ex_date = days_of(dividends["ex_date"])
    gone = dividends[(ex_date <= date) & (ex_date > np.append(traded, date).min())]
    if gone.empty:
        return
    latest = gone.groupby(labels(gone["underlying"]))["ex_date"].max()
    owed = days_of(latest.reindex(names)) > traded
    subjects, touches = _holdings(names[owed], accounts[owed])
    text = (
        "{} has gone ex-dividend since a trade that has not settled. The buyer is owed that"
        " dividend, which mark-to-market leaves out"
    )
    findings.note("dividend_in_flight", subjects, text, date, scope="account", touches=touches)


def zero_margin(names: np.ndarray, accounts: np.ndarray, findings: Findings) -> None:
    """Of positions with risk, in portfolios whose Initial Margin is 0."""
    subjects, touches = _holdings(names, accounts)
    text = (
        "{} is held in a portfolio with no Initial Margin; unless it is fully hedged,"
        " check its data"
    )
    findings.warn("zero_margin", subjects, text, scope="account", touches=touches)


def no_initial_margin(section: str, accounts: np.ndarray, findings: Findings) -> None:
    text = "positions in the {} section carry no Initial Margin; model.toml can switch it on"
    findings.note(
        "no_initial_margin", [section] * len(accounts), text, scope="account", touches=accounts
    )


def overrides(
    table: pd.DataFrame, margined: np.ndarray, date: np.datetime64, findings: Findings
) -> None:
    """`margined` says which rows are of a section with Initial Margin."""
    for row, counts in zip(table.to_dict("records"), margined, strict=True):
        given = [
            f"{c} {row[c]:g}"
            for c in ("close", "implied_vol_pct", "margin_pct")
            if pd.notna(row[c])
        ]
        text = f"{{}} takes {' and '.join(given)} from overrides: {row['reason']}"
        findings.note("override", row["instrument"], text, date)
        if pd.notna(row["margin_pct"]) and not counts:
            text = "the margin_pct of {} is not charged: its section's Initial Margin is off"
            findings.warn("idle_override", row["instrument"], text, date)


def split_ahead(
    splits: pd.DataFrame, dividends: pd.DataFrame, date: np.datetime64, findings: Findings
) -> None:
    """A forecast for after a coming split may be per old share or per new."""
    coming = splits[days_of(splits["ex_date"]) > date]
    first = coming.groupby(labels(coming["instrument"]))["ex_date"].min()
    names = labels(dividends["underlying"])
    after = days_of(dividends["ex_date"]) >= days_of(first.reindex(names))
    text = (
        "{} has dividends forecast for after a coming split; they were taken as per share of today"
    )
    findings.note("split_ahead", pd.unique(names[after]), text)
