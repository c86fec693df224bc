"""Trades from before a corporate action, which are still in its old shares (ruling 29)."""

from dataclasses import replace

import numpy as np
import pandas as pd

from riskcube.columns import DAY, days_of, labels, lookup
from riskcube.findings import Findings
from riskcube.market.corporate_actions import is_plain, shows_jump
from riskcube.market.view import Market
from riskcube.portfolios.trades import Trades

_RECENT = 10 * DAY  # how long after an action a trade that does not say so may be from before it
_RECENT_FOR_A_FAIL = 90 * DAY

# What was done to some trades, and what to do about it. `{day}` stands for the ex-date.
_CONVERTED = "trades in {} from before its action of {day} were converted to today's shares"
_TWICE = _CONVERTED + "; check that their quantities and prices were not converted already"
_AS_CONVERTED = (
    "trades in {} from before its split of {day} have prices in today's shares, and were left as"
    " they are; check their quantities"
)
_OLD_PRICES = (
    "trades in {} since its action of {day} have prices from before it, and were left as they are;"
    " check their dates"
)
_UNDATED = "undated trades in {} may be from before its action of {day}; give their trade_date"
_BY_PRICE = _CONVERTED + ", by their prices; give their trade_date"
_BOTH = _CONVERTED + "; check that the multiplier was not converted instead"
_SAME_COUNT = (
    "positions in {} from before the action of {day} were taken to be of today's contracts, with"
    " today's multiplier"
)
_EXERCISE = (
    "{} is exercised and has no close since the action of {day}, so it was taken to %s; to be sure,"
    " list it with its old terms and the day of exercise as its expiry"
)


def in_todays_shares(trades: Trades, market: Market, findings: Findings) -> Trades:
    """A trade in shares keeps its entitlement: the new shares, and what else an old one brought.
    Its date says if it is from before the action, and its price is a cross-check."""
    if (pairs := _near_actions(trades, market)).empty:
        return trades
    net, price = trades.net.copy(), trades.price.copy()
    terms = market.reference.instruments[["strike", "right"]].iloc[pairs["listed"]]
    exercises = pairs["trade"][~pairs["trades"]].to_numpy()
    strike = price[exercises] = terms["strike"].to_numpy()[~pairs["trades"]]
    for (day, name), struck in pairs.groupby(["ex_date", "instrument"]):
        event, trade = struck.iloc[0], struck["trade"].to_numpy()
        with np.errstate(divide="ignore", invalid="ignore"):
            struck = struck.assign(move=np.log(struck["level"] / price[trade]))
        rule = _shares if name == event["share"] else _futures if event["trades"] else _exercises
        entitled, repriced, doubts = rule(struck, event, market.reference.earlier_rules)
        net[trade[entitled]] *= event["ratio"]
        price[trade[entitled]] = (price[trade[entitled]] - event["cash"]) / event["ratio"]
        price[trade[repriced]] *= event["factor"]
        for text, which in doubts.items():
            _flag(text, str(name), day, trades.account[trade[which]], market, findings)
    claim, sign = trades.claim.copy(), np.where(terms["right"] == "put", -1, 1)[~pairs["trades"]]
    claim[exercises], price[exercises] = sign * (strike - price[exercises]), trades.price[exercises]
    return replace(trades, net=net, price=price, claim=claim)


def _flag(
    text: str, name: str, day: object, accounts: np.ndarray, market: Market, findings: Findings
) -> None:
    """Dated by the margin date, since tomorrow may bring other such trades."""
    flag = findings.note if text in (_CONVERTED, _SAME_COUNT) else findings.warn
    accounts, text = pd.unique(accounts), text.replace("{day}", str(day)[:10])
    flag(
        "split_trade", [name] * len(accounts), text, market.date, scope="account", touches=accounts
    )


def _near_actions(trades: Trades, market: Market) -> pd.DataFrame:
    """Each `trade` with each event that it is `before`, or that is recent; and the `level` at which
    it would have been struck in the shares just after that event."""
    events = market.actions.between(np.datetime64("1900-01-01"), market.date)
    if events.empty or not market.actions.converts_trades:
        return events[:0]
    later = events["factor"][::-1].groupby(events["instrument"]).cumprod()[::-1] / events["factor"]
    listed = lookup(market.reference.ids, events["instrument"])
    events = events.assign(listed=listed, later=later)[listed >= 0]
    rows = np.flatnonzero(np.isin(trades.listed, events["listed"]))
    own = {name: vars(trades)[name][rows] for name in ("listed", "date", "exercised")}
    lasting = trades.fail[rows] & np.isnat(own["date"]) & (not market.reference.earlier_rules)
    own["since"] = np.fmin(
        own["date"], market.date - np.where(lasting, _RECENT_FOR_A_FAIL, _RECENT)
    )
    events = events[days_of(events["ex_date"]) > own["since"].min(initial=market.date)]
    pairs = pd.DataFrame(own | {"trade": rows}).merge(events, on="listed")
    pairs = pairs.assign(before=pairs["date"] < pairs["ex_date"], undated=pairs["date"].isna())
    expiry = days_of(market.reference.instruments["expiry"])[pairs["listed"]]
    early = pairs["exercised"] & ~pairs["live"] & (expiry >= days_of(pairs["ex_date"]))
    wanted = pairs["trades"] | (early & (not market.reference.earlier_rules))
    pairs = pairs[wanted & (pairs["ex_date"] > pairs["since"])].sort_values("ex_date")
    return pairs.assign(level=_closes_then(pairs, market) / pairs["later"]) if len(pairs) else pairs


def _closes_then(pairs: pd.DataFrame, market: Market) -> np.ndarray:
    """In today's shares, the close nearest before each trade; with none, the first after it."""
    column, names = pd.factorize(labels(pairs["instrument"]))
    dates = days_of(pairs["date"].fillna(pairs["ex_date"] - pd.Timedelta(days=1)))
    days = np.arange(dates.min() - 10 * DAY, max(market.date, dates.max()) + DAY)
    closes = pd.DataFrame(market.closes(names, days)).ffill().bfill().to_numpy()
    return np.where(closes > 0, closes, np.nan)[np.searchsorted(days, dates), column]


# Of some trades in one instrument: those that keep their entitlement, those whose price alone is
# converted, and for each message those that it is about.
_Verdict = tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]


def _witnesses(struck: pd.DataFrame, event: pd.Series, earlier_rules: bool) -> list[np.ndarray]:
    """Whether each is dated before, or undated; and if its price is nearer to the old shares', and
    plainly one or the other."""
    move, factor = struck["move"].to_numpy(), event["factor"]
    plain = is_plain(move, factor, 0.0 if earlier_rules else event["volatility"])
    nearer_old = shows_jump(move, factor) & np.isfinite(move)
    return [struck["before"].to_numpy(), struck["undated"].to_numpy(), nearer_old, plain]


def _shares(struck: pd.DataFrame, event: pd.Series, earlier_rules: bool) -> _Verdict:
    """Under `splits`, users may have converted their trades."""
    before, undated, nearer_old, plain = _witnesses(struck, event, earlier_rules)
    by_price, plainly_new = undated & nearer_old & plain, plain & ~nearer_old
    left = before & (~nearer_old if earlier_rules else plainly_new & event["in_splits"])
    converted = before & ~left
    doubted = converted & (~nearer_old if event["in_splits"] else plainly_new)
    doubts = {
        _CONVERTED: converted & ~doubted,
        _TWICE: doubted,
        _AS_CONVERTED: left,
        _BY_PRICE: by_price,
        _UNDATED: undated & ~plain,
        _OLD_PRICES: ~before & ~undated & nearer_old & plain,
    }
    return converted | by_price, np.zeros(len(left), bool), doubts


def _futures(struck: pd.DataFrame, event: pd.Series, earlier_rules: bool) -> _Verdict:
    """A position is one of today's contracts. Under `splits`, one at an old price is taken for a
    count of the old ones, unless it is the contract's terms that were converted."""
    before, undated, nearer_old, plain = _witnesses(struck, event, earlier_rules)
    nobody = np.zeros(len(before), bool)
    if event["old_terms"]:
        return nobody, before, {}
    if not event["in_splits"]:
        return nobody, before, {_SAME_COUNT: before}
    old = nearer_old & (before | (undated & plain))
    return old, nobody, {_BOTH: old}


def _exercises(struck: pd.DataFrame, event: pd.Series, earlier_rules: bool) -> _Verdict:
    """Of a series that had yet to expire, and has not traded since. Its strike is its price."""
    before, undated = struck["before"].to_numpy(), struck["undated"].to_numpy()
    doubts = {_EXERCISE % "have its old terms": before, _EXERCISE % "have today's terms": undated}
    return before, np.zeros(len(before), bool), doubts


def from_shares_of(
    date: np.datetime64,
    held_from: np.datetime64,
    trades: Trades,
    market: Market,
    findings: Findings,
) -> Trades:
    """The quantities of a book of an earlier `date`, in today's shares, for the days from
    `held_from` to the next action. Until an ex-date, shares keep their value, not their count."""
    events, ids = market.actions.between(date, market.date), market.reference.ids
    is_share = events["instrument"] == events["share"]
    count = events["ratio"].where(days_of(events["ex_date"]) <= held_from, 1 / events["factor"])
    count = count.where(is_share | (events["in_splits"] & ~events["old_terms"]), 1.0)
    scale = np.ones(len(ids) + 1)
    np.multiply.at(scale, lookup(ids, events["instrument"]), count.to_numpy())
    derived = events[~is_share & ~events["old_terms"] & (events["ratio"] != 1)]
    derived = derived[np.isin(lookup(ids, derived["instrument"]), trades.listed)]
    for name, day, in_splits in derived[["instrument", "ex_date", "in_splits"]].to_numpy():
        accounts = trades.account[trades.listed == ids.get_loc(name)]
        _flag(_BOTH if in_splits else _SAME_COUNT, name, day, accounts, market, findings)
    return replace(trades, net=trades.net * scale[trades.listed])
