"""Trades that were struck before a split, and are still in its old shares (ruling 29)."""

from dataclasses import replace

import numpy as np
import pandas as pd

from riskcube.columns import DAY, days_of, labels, lookup
from riskcube.findings import Findings
from riskcube.market.splits import is_clear, shows_jump
from riskcube.market.view import Market
from riskcube.portfolios.trades import Trades

_UNDATED_FOR = 10 * DAY  # how long after a split an undated trade may be from before it


def in_todays_shares(trades: Trades, market: Market, findings: Findings) -> Trades:
    """Convert the quantity and the price of each whose price is nearer to the old shares'."""
    events, reference = market.splits.events, market.reference
    ex_date = days_of(events["ex_date"])
    since = np.where(np.isnat(trades.date), market.date - _UNDATED_FOR, trades.date)
    earlier = trades.listed[since < np.append(ex_date, np.datetime64("1900-01-01")).max()]
    if not np.isin(lookup(reference.ids, events["instrument"]), earlier).any():
        return trades
    events = events[(ex_date <= market.date) & events["trades"]]
    events = events.assign(listed=lookup(reference.ids, events["instrument"]))
    rows = np.flatnonzero(np.isin(trades.listed, events["listed"]) & (trades.price > 0))
    if not len(rows):
        return trades
    pairs = pd.DataFrame({"trade": rows, "listed": trades.listed[rows], "date": trades.date[rows]})
    pairs = pairs.merge(events, on="listed")
    undated = pairs["date"].isna() & (days_of(pairs["ex_date"]) > market.date - _UNDATED_FOR)
    pairs = pairs[(pairs["date"] < pairs["ex_date"]) | undated].sort_values("ex_date")
    if pairs.empty:
        return trades
    # Each split is judged in the shares just after it: today's, times the ratios that followed.
    later = pairs["ratio"][::-1].groupby(pairs["trade"]).cumprod()[::-1] / pairs["ratio"]
    pairs = pairs.assign(level=_closes_then(pairs, market) * later)

    net, price = trades.net.copy(), trades.price.copy()
    for (day, name, ratio), struck in pairs.groupby(["ex_date", "instrument", "ratio"]):
        trade, dated = struck["trade"].to_numpy(), struck["date"].notna().to_numpy()
        move = np.log(struck["level"].to_numpy() / price[trade])
        clear = is_clear(move, ratio)
        old = shows_jump(move, ratio) & (dated | clear)
        net[trade[old]] *= ratio
        price[trade[old]] /= ratio
        sure = clear & dated & (struck["instrument"] == struck["share"]).to_numpy()
        text = (
            f"trades in {{}} at prices from before its split of {str(day)[:10]} were"
            " converted to today's shares"
        )
        doubt = f"{text}; check that their quantities and the multiplier were not converted already"
        for flag, said, chosen in ((findings.note, text, sure), (findings.warn, doubt, ~sure)):
            accounts = pd.unique(trades.account[trade[old & chosen]])
            flag(
                "split_trade", [name] * len(accounts), said, day, scope="account", touches=accounts
            )
    return replace(trades, net=net, price=price)


def from_shares_of(
    date: np.datetime64, trades: Trades, market: Market, findings: Findings
) -> Trades:
    """The quantities of a book of an earlier `date`, in today's shares."""
    events, ids = market.splits.between(date, market.date), market.reference.ids
    ratio = np.ones(len(ids) + 1)
    np.multiply.at(ratio, lookup(ids, events["instrument"]), events["ratio"].to_numpy())
    derived = events[events["instrument"] != events["share"]]
    for name, day in derived[["instrument", "ex_date"]].to_numpy():
        accounts = pd.unique(trades.account[trades.listed == ids.get_loc(name)])
        text = (
            f"positions in {{}} from before the split of {str(day)[:10]} were converted to today's"
            " shares; check that the multiplier was not converted instead"
        )
        subjects = [name] * len(accounts)
        findings.warn("split_trade", subjects, text, day, scope="account", touches=accounts)
    return replace(trades, net=trades.net * ratio[trades.listed])


def _closes_then(pairs: pd.DataFrame, market: Market) -> np.ndarray:
    """In today's shares, the close nearest before each trade; with none, the first after it."""
    column, names = pd.factorize(labels(pairs["instrument"]))
    dates = days_of(pairs["date"].fillna(pairs["ex_date"] - pd.Timedelta(days=1)))
    days = np.arange(dates.min() - 10 * DAY, market.date + DAY)
    closes = pd.DataFrame(market.closes(names, days)).ffill().bfill().to_numpy()
    return np.where(closes > 0, closes, np.nan)[np.searchsorted(days, dates), column]
