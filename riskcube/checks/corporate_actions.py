"""Corporate actions that the market data leaves in doubt, or contradicts."""

from typing import Any

import numpy as np
import pandas as pd

from riskcube.columns import DAY, days_of, labels
from riskcube.findings import Findings
from riskcube.market.corporate_actions import BEYOND_DOUBT, is_plain
from riskcube.market.view import Market


def _named(ex_date: object, factor: float) -> str:
    return f"the action of {str(ex_date)[:10]} (a factor of {factor:.4g})"


def against_closes(events: pd.DataFrame, findings: Findings) -> None:
    """Each event has the `move` of its series over the ex-date, and what the user `said`."""
    seen = events[events["move"].notna() & events["trades"]]
    move, factor, volatility = (seen[c].to_numpy() for c in ("move", "factor", "volatility"))
    left = np.abs(move - np.log(factor) * seen["closes"])
    odd = left > np.maximum(BEYOND_DOUBT * volatility, np.abs(np.log(factor)) / 2)
    said = seen["said"] != ""
    seen = seen.assign(said=said, sure=np.where(said, ~odd, is_plain(move, factor, volatility)))
    for key, rows in seen.groupby(["ex_date", "factor", "closes", "said", "sure"]):
        day, by, raw, stated, sure = key
        action, taken = _named(day, float(by)), "raw" if raw else "adjusted"
        if stated and not sure:
            text = (
                f"the closes of {{}} were taken as {taken}, as stated, and leap over {action};"
                " check its terms and its date, or give this instrument a row of its own"
            )
            findings.warn("action_against_closes", rows["instrument"], text, day)
        elif not sure:
            text = (
                f"the closes of {{}} do not tell if they are adjusted for {action}, and were taken"
                f" as {taken}; check its terms, and write raw or adjusted in its closes column"
            )
            findings.warn("split_unclear", rows["instrument"], text, day)
        elif not (raw or stated):
            text = f"{{}} does not show {action}, so its closes were taken as adjusted already"
            findings.note("split_adjusted", rows["instrument"], text, day)


def strikes_against_statement(share: pd.Series, findings: Findings) -> None:
    text = (
        f"the strikes quoted on {{}} were taken as {share['said']}, as stated, but show otherwise"
        f" over {_named(share['ex_date'], share['factor'])}; give them as the closes are given"
    )
    findings.warn("action_against_closes", share["share"], text, share["ex_date"], scope="options")


def no_factor(action: dict[Any, Any], last_close: float, findings: Findings) -> None:
    findings.reject(
        pd.DataFrame([action]).assign(last_close=last_close),
        "cash",
        "{cash:g} is no less than the last close of {instrument}, {last_close:g}; give it in the"
        " unit of the closes",
    )


def no_last_close(events: pd.DataFrame, days: np.ndarray, findings: Findings) -> None:
    """It matters while a trade from before may be unsettled, or if a derivative has such closes."""
    share, ex_date = events["share"].iloc[0], days_of(events["ex_date"])[0]
    if events["before"].notna().any() or not (days > ex_date + 30 * DAY).any():
        text = (
            f"{{}} has no close before its action of {ex_date}, whose worth was taken from a later"
            " one; add that close"
        )
        findings.warn("split_unclear", share, text, ex_date)


def special_dividend(stated: pd.DataFrame, implied: pd.DataFrame, findings: Findings) -> None:
    for name, day in stated[["instrument", "ex_date"]].to_numpy():
        text = "the special dividend of {} is in dividends too, and counts once"
        findings.note("special_dividend", name, text, day)
    for name, day in implied[["instrument", "ex_date"]].to_numpy():
        text = (
            f"the dividend of {{}} on {str(day)[:10]} is about what its action of that day takes"
            " off the close, and was taken for the same; list it once, as cash in corporate_actions"
        )
        findings.warn("special_dividend", name, text, day)


def old_terms(contracts: pd.DataFrame, market: Market, findings: Findings) -> None:
    """Of the `contracts` that are held. Under `splits`, users may have converted them."""
    actions, events = market.actions, market.actions.events
    if market.reference.earlier_rules or events.empty:
        return
    expiry = pd.Series(days_of(contracts["expiry"]), labels(contracts["instrument"]))
    expiry = expiry[~expiry.index.duplicated()].reindex(labels(events["instrument"]))
    ex_date = days_of(events["ex_date"])
    guessed = events["in_splits"] & (days_of(expiry) < ex_date) & (ex_date <= actions.units)
    for (day, converted), rows in events[guessed].groupby(["ex_date", "old_terms"]):
        done = "converted to today's shares" if converted else "taken as converted already"
        text = (
            f"{{}} expired before the split of {str(day)[:10]}, and its terms were {done}; give its"
            " terms as they were at expiry, and the split in corporate_actions"
        )
        findings.warn("expired_terms", rows["instrument"], text, day)


def coming_actions(market: Market, findings: Findings) -> None:
    reference, date = market.reference, market.date
    coming = reference.actions[days_of(reference.actions["ex_date"]) > date]
    splits = coming[coming["ratio"] != 1]
    first = splits.groupby("instrument")["ex_date"].min()
    names = labels(reference.dividends["underlying"])
    after = days_of(reference.dividends["ex_date"]) >= days_of(first.reindex(names))
    text = (
        "{} has dividends forecast for after a coming split; they were taken as per share of today"
    )
    findings.note("split_ahead", pd.unique(names[after]), text)
    keys = ["instrument", "ex_date"]
    adjusted = coming[coming["closes"] == "adjusted"][keys]
    unseen = adjusted.merge(market.actions.events[[*keys, "factor"]], "left", keys)
    for name, day in unseen[unseen["factor"].isna()][keys].to_numpy():
        text = (
            f"the closes of {{}} are said to be adjusted for an action that is still to come, on"
            f" {str(day)[:10]}, and were taken as they stand; give closes as they were on the"
            " margin date, and leave the closes column empty until the ex-date"
        )
        findings.warn("adjusted_ahead", name, text, day)
