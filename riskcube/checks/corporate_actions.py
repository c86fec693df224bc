"""Corporate actions that the market data leaves in doubt, or contradicts."""

from typing import Any

import numpy as np
import pandas as pd

from riskcube.columns import DAY, days_of, labels
from riskcube.findings import Findings
from riskcube.market.corporate_actions import BEYOND_DOUBT, is_plain, shows_jump
from riskcube.market.view import Market

_USUAL_VOLATILITY = 0.015  # of a share, for a day
_LEAST_SPECIAL_DIVIDEND = 0.0025  # of the close


def _named(ex_date: object, factor: float) -> str:
    return f"the action of {str(ex_date)[:10]} (a factor of {factor:.4g})"


def against_closes(events: pd.DataFrame, findings: Findings) -> None:
    """Each event has the `move` of its series over the ex-date, the `noise` in that move, and what
    the user `said`."""
    seen = events[events["move"].notna() & events["trades"]]
    move, factor, volatility = (seen[c].to_numpy() for c in ("move", "factor", "noise"))
    left = np.abs(move - np.log(factor) * seen["closes"])
    odd = left > np.maximum(BEYOND_DOUBT * volatility, np.abs(np.log(factor)) / 2)
    said = seen["said"] != ""
    plain = is_plain(move, factor, volatility) & (seen["before"] != seen["after"])  # or repeated
    seen = seen.assign(said=said, sure=np.where(said, ~odd, plain))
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


def odd_terms(action: dict[Any, Any], last_close: float, findings: Findings) -> None:
    name, day, cash = action["instrument"], action["ex_date"], action["cash"]
    if 0 < cash < _LEAST_SPECIAL_DIVIDEND * last_close:
        text = "the special dividend of {} is under 0.25% of its close; give it in the close's unit"
        findings.warn("small_dividends", name, text, day)
    elif last_close * (1 - action["factor"] * action["ratio"]) < 0.9 * cash and cash:
        text = (
            f"the factor of {{}} on {str(day)[:10]} leaves no room for its cash, and was used;"
            " give one factor for all that happens that day, or none"
        )
        findings.warn("action_against_closes", name, text, day)


def dividends_in_doubt(events: pd.DataFrame, date: np.datetime64, findings: Findings) -> None:
    """Of one action, the share first. What has been paid sets a dividend future's risk."""
    apart = (events["kind"] == "dividend_future") & (events["closes"] != events["closes"].iloc[0])
    begun = events["expiry"] - pd.DateOffset(years=1) < events["ex_date"]
    day, taken = events["ex_date"].iloc[0], "raw" if events["closes"].iloc[0] else "adjusted"
    text = (
        f"the closes of {{}} are not {taken} for the action of {str(day)[:10]}, as its share's are;"
        f" earlier dividends were taken as {taken}, so check that they are"
    )
    names = events["instrument"][apart & begun & (events["expiry"] >= date)]
    findings.warn("split_unclear", names, text, day)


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


def trades_ahead(
    price: np.ndarray,
    close: np.ndarray,
    names: np.ndarray,
    accounts: np.ndarray,
    market: Market,
    findings: Findings,
) -> None:
    """A run of a past date reads no later close, so only a trade's price can show that the closes
    are adjusted for a later action. Arrays are by trade."""
    reference = market.reference
    if reference.splits.empty and reference.corporate_actions.empty:
        return
    coming = reference.actions[days_of(reference.actions["ex_date"]) > market.date]
    coming = coming[coming["closes"] == ""]
    if coming.empty:
        return
    rows = np.flatnonzero(pd.Index(names).isin(coming["instrument"]) & (price > 0) & (close > 0))
    cells = {"instrument": names, "account": accounts, "price": price, "close": close}
    pairs = pd.DataFrame({name: column[rows] for name, column in cells.items()})
    pairs = pairs.merge(coming, on="instrument")
    factor = pairs["factor"].fillna((1 - pairs["cash"] / pairs["price"]) / pairs["ratio"])
    move, factor = np.log(pairs["close"] / pairs["price"]), factor.where(factor > 0).to_numpy()
    odd = pairs[shows_jump(move, factor) & is_plain(move, factor, _USUAL_VOLATILITY)]
    text = (
        "a trade's price shows the closes of {} to be adjusted for an action that is still to come;"
        " give closes as they were on the margin date"
    )
    subjects, touches = labels(odd["instrument"]), labels(odd["account"])
    findings.warn("split_trade", subjects, text, market.date, scope="account", touches=touches)
