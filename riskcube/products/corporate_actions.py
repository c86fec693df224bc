"""What each corporate action does to each series (rulings 28 and 29).

An action bears on the share's closes and dividends, on the closes and terms of the products that
follow it, and on the strikes in its option quotes. Unless the user says whether those came raw or
adjusted, the closes must tell.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from riskcube.checks import corporate_actions as checks
from riskcube.columns import DAY, days_of, labels, lookup, pick
from riskcube.findings import Findings
from riskcube.inputs.folder import Reference
from riskcube.market.corporate_actions import (
    EVENT_COLUMNS,
    CorporateActions,
    is_plain,
    shows_jump,
)
from riskcube.market.view import decided_closes, own_market
from riskcube.products.contracts import described
from riskcube.products.product import OnSplit
from riskcube.products.registry import trait
from riskcube.store.history import History

_REACH = 400 * DAY  # how far before an ex-date a series' closes are looked for
_AROUND = np.arange(-15, 15) * DAY  # and its quotes, on both sides
_VOLATILITY_DAYS = 60
_LEAST_VOLATILITY, _UNKNOWN_VOLATILITY = 0.005, 0.03
_SHOWS_IN_A_PREMIUM = np.log(1.4)  # a smaller factor is lost in an option's ordinary moves
_BASIS_NOISE = 0.002  # how far a future moves against its share in a day; or a dividend future
_AWAITS_DELIVERY = 90 * DAY  # for how long an expired future may still be held


def resolve_actions(
    history: History, reference: Reference, units: np.datetime64, findings: Findings
) -> CorporateActions:
    """The actions up to the end of `history`."""
    if reference.splits.empty and reference.corporate_actions.empty:
        return CorporateActions.none()
    if (actions := _of_shares(reference, history.until)).empty:
        return CorporateActions.none()
    series = _series(actions, reference)
    closes = _Closes(history, reference, series, days_of(actions["ex_date"]).min() - _REACH, units)
    parts = []
    for share, own in actions.groupby("instrument"):
        written = series[series["share"] == share]
        adjusted_later = np.ones(len(written))
        for action in own.sort_values("ex_date", ascending=False).to_dict("records"):
            events = _events(action, written, closes, adjusted_later, reference, findings)
            checks.dividends_in_doubt(events, units, findings)
            events["strikes"] = _strikes_are_raw(history, events.iloc[0], findings)
            adjusted_later = adjusted_later * np.where(events["closes"], 1.0, events["factor"])
            parts.append(events)
    events = pd.concat(parts).sort_values(["ex_date", "instrument"], ignore_index=True)
    checks.against_closes(events, findings)
    return CorporateActions(events[list(EVENT_COLUMNS)].astype(EVENT_COLUMNS), units)


def _of_shares(reference: Reference, until: np.datetime64) -> pd.DataFrame:
    """A row for a derivative, on the day of its underlying's, only says how its closes came."""
    rows = reference.actions[days_of(reference.actions["ex_date"]) <= until]
    names = labels(rows["instrument"])
    keys = pd.MultiIndex.from_arrays([names, rows["ex_date"]])
    derived = described(names, reference)
    follows = trait("on_split", derived["product"].to_numpy()) != OnSplit.NOTHING
    underlying = pd.MultiIndex.from_arrays([labels(derived["underlying"]), rows["ex_date"]])
    follows &= underlying.isin(keys)
    idle = (rows["ratio"] == 1) & (rows["cash"] == 0) & (rows["factor"].fillna(1) == 1)
    return rows[~follows & ~idle.to_numpy()]


def _series(actions: pd.DataFrame, reference: Reference) -> pd.DataFrame:
    """Each share, and after it the products that follow it."""
    shares, listed = pd.unique(labels(actions["instrument"])), reference.instruments
    rows = described(labels(listed["instrument"][listed["underlying"].isin(shares)]), reference)
    rule = trait("on_split", rows["product"].to_numpy())
    words = {name: labels(rows[name]) for name in ("instrument", "kind")}
    written = rows[["expiry", "strike", "delivery_price"]].assign(
        **words, share=labels(rows["underlying"]), trades=rule == OnSplit.PRICE
    )
    own = pd.DataFrame({"instrument": shares, "share": shares, "kind": "", "trades": True})
    return pd.concat([own, written[rule != OnSplit.NOTHING]], ignore_index=True)


class _Closes:
    """Those above 0, as `prices` gives them, and the risk desk's, which are as they were traded."""

    def __init__(
        self,
        history: History,
        reference: Reference,
        series: pd.DataFrame,
        since: np.datetime64,
        date: np.datetime64,
    ) -> None:
        self.names = pd.unique(labels(series["instrument"]))
        panel, decided = history.panel("close", self.names, since), decided_closes(reference, date)
        decided = decided.up_to(since if reference.earlier_rules else history.until)
        self.days = np.union1d(panel.dates, decided.dates)
        markets = reference.describe(self.names, "market")
        given = own_market(panel, self.names, markets, self.days, Findings())
        self.given = np.where(given > 0, given, np.nan)
        self.decided = decided.on(self.days, lookup(decided.names, self.names))

    def around(
        self, names: np.ndarray, ex_date: np.datetime64, adjusted_later: np.ndarray
    ) -> dict[str, Any]:
        """Each one's last close before and its first since, with any later adjustment undone; the
        same as a multiple of the share's, which is the first series; and the share's last close if
        that was `decided`, and its volatility."""
        columns, day = lookup(self.names, names), np.searchsorted(self.days, ex_date)
        given, decided = self.given[:, columns] / adjusted_later, self.decided[:, columns]
        # A close that the desk has replaced is no witness, and its own cannot tell how others came.
        earlier = np.where(np.isnan(decided), given, np.nan)[:day]
        since = np.where(decided > 0, decided, given)[day:]
        known = np.flatnonzero(~np.isnan(earlier[:, 0]) | (decided[:day, 0] > 0))
        return {
            "before": _first(earlier[::-1]),
            "after": _first(since),
            "basis_before": _first((earlier / earlier[:, :1])[::-1]),
            "basis_after": _first(since / since[:, :1]),
            "decided": decided[known[-1], 0] if len(known) else np.nan,
            "volatility": _volatility(earlier[:, 0], since[:, 0]),
        }


def _first(closes: np.ndarray) -> np.ndarray:
    closes = np.vstack([closes, np.full(closes.shape[1], np.nan)])
    return np.asarray(closes[np.isnan(closes).argmin(axis=0), np.arange(closes.shape[1])])


def _volatility(earlier: np.ndarray, since: np.ndarray) -> float:
    """Of the days before the ex-date, or with too few of those, of the days after it too."""
    before, after = (np.diff(np.log(side[~np.isnan(side)])) for side in (earlier, since))
    moves = (before if len(before) >= 10 else np.append(before, after[:20]))[-_VOLATILITY_DAYS:]
    if len(moves := moves[np.abs(moves) < np.log(1.2)]) < 5:  # larger ones may be other actions
        return _UNKNOWN_VOLATILITY
    return max(float(np.sqrt(np.mean(moves**2))), _LEAST_VOLATILITY)


def _events(
    action: dict[Any, Any],
    written: pd.DataFrame,
    closes: _Closes,
    adjusted_later: np.ndarray,
    reference: Reference,
    findings: Findings,
) -> pd.DataFrame:
    """A row for each of the series `written`, the share first."""
    names, ex_date = labels(written["instrument"]), np.datetime64(action["ex_date"], "D")
    events = written.assign(**closes.around(names, ex_date, adjusted_later))
    rows = reference.actions[days_of(reference.actions["ex_date"]) == ex_date]
    said = pick(labels(rows["closes"]), lookup(labels(rows["instrument"]), names), "")
    events = events.assign(
        **{name: action[name] for name in ("ex_date", "ratio", "in_splits")},
        said=np.where(said == "", action["closes"], said),
        move=np.log(events["after"] / events["before"]),
        live=events["after"].notna(),
    )
    share = events.iloc[0]
    raw = share["said"] == "raw" if share["said"] else _looks_raw(action, share)
    last = _last_close(action, share, raw)
    if not (factor := _factor(action, last)) > 0:
        checks.no_factor(action, last, findings)
        factor = 1 / action["ratio"]
    cash = last * (1 - action["factor"] * action["ratio"])
    cash = action["cash"] if np.isnan(cash) else cash
    events = events.assign(factor=factor, cash=cash, last_close=last)
    checks.odd_terms(action, last, findings)
    events = _against_the_share(events, raw, reference)
    events["closes"] = _verdicts(events, raw)
    events["stated"] = (events["said"] != "") | (not action["in_splits"])
    events["old_terms"] = _on_old_terms(events) & (not reference.earlier_rules)
    if np.isnan(share["before"]) and (action["cash"] > 0 or not np.isnan(action["factor"])):
        checks.no_last_close(events, closes.days, findings)
    return events


def _factor(action: dict[Any, Any], last_close: float) -> float:
    if not np.isnan(action["factor"]):
        return float(action["factor"])
    kept = 1 - action["cash"] / last_close if action["cash"] and last_close > 0 else 1.0
    return float(kept / action["ratio"])


def _looks_raw(action: dict[Any, Any], share: pd.Series) -> bool:
    factor = _factor(action, share["before"])
    return bool(np.isnan(share["move"]) or (factor > 0 and shows_jump(share["move"], factor)))


def _last_close(action: dict[Any, Any], share: pd.Series, raw: bool) -> float:
    """Before the ex-date, as it was traded. With none, what the first close since implies."""
    if share["decided"] > 0 or (raw and share["before"] > 0):
        return float(share["decided"] if share["decided"] > 0 else share["before"])
    adjusted = share["before"] if share["before"] > 0 else share["after"]
    if np.isnan(action["factor"]):
        return float(adjusted * action["ratio"] + action["cash"])
    return float(adjusted / action["factor"])


def _against_the_share(
    events: pd.DataFrame, share_is_raw: bool, reference: Reference
) -> pd.DataFrame:
    """A future's `move` without the market's, which leaves little `noise`. One that has expired
    must have met its share. An ordinary dividend on the same day would move the two apart."""
    share, dividends = events.iloc[0], reference.dividends
    paid = (dividends["underlying"] == share["share"]) & (dividends["ex_date"] == share["ex_date"])
    age = days_of(events["ex_date"]) - days_of(events["expiry"])
    size = np.log(share["factor"])
    met = (age >= DAY) & (age < _AWAITS_DELIVERY)
    met &= np.abs(np.log(events["basis_before"])) < 2 * abs(size) + 0.1  # or it is in another unit
    after = events["basis_after"].where(~met, 1.0).mask(~met & paid.any())
    move = np.log(after / events["basis_before"]) + size * share_is_raw
    known = move.notna() & (events["kind"] == "future") & (not reference.earlier_rules)
    noise = events["volatility"].mask(known | (events["kind"] == "dividend_future"), _BASIS_NOISE)
    return events.assign(move=events["move"].mask(known, move), noise=noise)


def _verdicts(events: pd.DataFrame, share_is_raw: bool) -> np.ndarray:
    """Which series are raw. One with no close on both sides goes with those of its kind, or else
    with the share. So does an option whose move is unclear, since a premium can halve any day."""
    move, factor = events["move"], events["factor"].iloc[0]
    move = move.where(events["trades"] | (abs(np.log(factor)) > _SHOWS_IN_A_PREMIUM))
    like = move.groupby(events["kind"]).transform("median")
    move = move.where(events["trades"] | is_plain(move.to_numpy(), factor)).fillna(like).to_numpy()
    guess = np.where(np.isnan(move), share_is_raw, shows_jump(move, factor))
    guess[0] = share_is_raw
    return np.where(events["said"] == "", guess, events["said"] == "raw")


def _on_old_terms(events: pd.DataFrame) -> np.ndarray:
    """Those that expired before the ex-date. Under `splits`, users may have converted them."""
    price, factor = events["strike"].fillna(events["delivery_price"]), events["factor"].to_numpy()
    with np.errstate(divide="ignore", invalid="ignore"):
        move = np.log(price / events["last_close"]).to_numpy()
    off_the_money = 0.05  # as a volatility: how far a strike may well lie from the close
    converted = shows_jump(move, factor) & is_plain(move, factor, off_the_money)
    return np.asarray((events["expiry"] < events["ex_date"]) & ~(events["in_splits"] & converted))


def _strikes_are_raw(history: History, share: pd.Series, findings: Findings) -> bool:
    """As stated; else by the options quoted on both sides of the ex-date, or by moneyness."""
    ex_date, factor = np.datetime64(share["ex_date"], "D"), share["factor"]
    quotes = history.quotes(np.array([share["share"]], object), ex_date + _AROUND)
    quotes = quotes[quotes["strike"] > 0]
    if not (earlier := days_of(quotes["date"]) < ex_date).any():
        return bool(share["closes"])
    before, after = (
        np.log(side["strike"]).groupby(labels(side["option"])).median()
        for side in (quotes[earlier], quotes[~earlier])
    )
    if len(both := (after - before).dropna()):
        seen = bool(shows_jump(both.median(), factor))
        if share["said"] and seen != share["closes"]:
            checks.strikes_against_statement(share, findings)
        return bool(share["closes"]) if share["said"] else seen
    if share["said"] or not share["last_close"] > 0 or abs(np.log(factor)) < np.log(1.2):
        return bool(share["closes"])
    centre = after.median() if len(after) else np.log(share["last_close"] * factor)
    return bool(shows_jump(centre - before.median(), factor))


def without_special_dividends(
    reference: Reference, actions: CorporateActions, findings: Findings
) -> Reference:
    """One that is in `dividends` as well as in an action would be taken out twice."""
    if reference.earlier_rules or (reference.splits.empty and reference.corporate_actions.empty):
        return reference
    dividends = reference.dividends
    paid = dividends.assign(instrument=labels(dividends["underlying"]), place=range(len(dividends)))
    keys = ["instrument", "ex_date"]
    paid = paid[[*keys, "amount", "place"]].merge(reference.actions[[*keys, "cash"]], on=keys)
    paid = paid.merge(actions.events[[*keys, "factor", "last_close"]], "left", keys)
    stated = np.isclose(paid["amount"], paid["cash"], rtol=0.005) & (paid["cash"] > 0)
    fall = paid["last_close"] * (1 - paid["factor"])
    # It may be per old share, or have been adjusted along with the closes.
    implied = np.isclose(paid["amount"], [fall, fall * paid["factor"]], rtol=0.1).any(axis=0)
    implied &= paid["cash"] == 0
    checks.special_dividend(paid[stated], paid[implied], findings)
    twice = np.isin(np.arange(len(dividends)), paid["place"][stated | implied])
    return replace(reference, dividends=dividends[~twice])
