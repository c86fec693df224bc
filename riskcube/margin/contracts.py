"""Held instruments as contracts: in the cubes' order, each with its treatment and its group."""

import numpy as np
import pandas as pd

from riskcube.columns import days_of, labels
from riskcube.findings import Findings
from riskcube.inputs.tables import CASH_KINDS
from riskcube.market.view import Market
from riskcube.pricing.revaluation import Treatment


def list_contracts(keys: np.ndarray, market: Market, findings: Findings) -> pd.DataFrame:
    """The instruments' rows for `keys`: the equity section first, and each group together."""
    reference = market.reference
    rows = reference.instruments.iloc[keys // 2].reset_index(drop=True)
    kind, left = rows["kind"], (days_of(rows["expiry"]) - market.date).astype(float)
    exercised, option = keys % 2 == 1, kind == "option"
    physical = (kind == "future") & (rows["settlement"] == "physical")
    derivative, equity = ~kind.isin(CASH_KINDS), rows["section"] == "equity"
    findings.reject(
        rows[(kind == "future") & (left <= 0) & rows["settlement"].isna()],
        "settlement",
        "is empty; {instrument} has reached expiry, so write cash or physical",
    )
    findings.reject(
        rows[equity & option & ~exercised & (left > 0) & rows["style"].isna()],
        "style",
        "is empty; write european or american for {instrument}",
    )
    rules = {
        Treatment.RIGHT: kind == "right",
        Treatment.CASH: ~derivative,
        Treatment.EXERCISED: exercised,
        Treatment.EXPIRING: option & (left == 0),
        Treatment.AMERICAN: option & (rows["style"] == "american"),
        Treatment.EUROPEAN: option,
        Treatment.DELIVERY: physical & (left <= 0),
        Treatment.SETTLING: left <= 0,
        Treatment.TOTAL_RETURN_FUTURE: kind == "total_return_future",
        Treatment.DIVIDEND_FUTURE: kind == "dividend_future",
    }
    treatment = np.select(
        [np.asarray(rule) for rule in rules.values()], list(rules), Treatment.FUTURE
    )

    underlying = labels(rows["underlying"])
    group = labels(rows["instrument"])
    for better in (underlying, reference.describe(underlying, "group"), labels(rows["group"])):
        group = np.where(better == "", group, better)  # ruling 16
    currency = reference.describe(underlying, "currency")
    foreign = equity & (treatment != Treatment.CASH) & (currency != labels(rows["currency"]))
    if foreign.any():
        findings.warn(
            "quanto",
            labels(rows["instrument"][foreign]),
            "{}: not in the underlying's currency; its price is used as a number of points",
        )
    rows = rows.assign(
        key=keys,
        exercised=exercised,
        treatment=treatment,
        is_derivative=derivative,
        is_physical=physical,
        group=pd.Categorical(group),
    )
    order = ["section", "group", "underlying", "treatment", "instrument"]
    return rows.sort_values(order, ignore_index=True)
