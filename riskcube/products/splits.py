"""Which series show a split's jump (rulings 28 and 29).

A split bears on the share's closes and dividends, on the closes of the products that follow it,
and on the strikes in its option quotes. Any of them may have come adjusted already.
"""

import numpy as np
import pandas as pd

from riskcube.columns import DAY, days_of, labels
from riskcube.findings import Findings
from riskcube.inputs.folder import Reference
from riskcube.market.splits import Splits, is_clear, shows_jump
from riskcube.products.contracts import described
from riskcube.products.product import OnSplit
from riskcube.products.registry import trait
from riskcube.store.history import History
from riskcube.store.panels import Panel

_REACH = 400 * DAY  # how far from an ex-date a series' closes are looked for
_AROUND = np.arange(-15, 15) * DAY  # and its quotes


def judge_splits(
    history: History, reference: Reference, units: np.datetime64, findings: Findings
) -> Splits:
    """The splits up to the end of `history`, judged against it."""
    if reference.splits.empty or (events := _events(reference, history.until)).empty:
        return Splits.none()
    since = days_of(events["ex_date"]).min() - _REACH
    closes = history.panel("close", labels(events["instrument"]), since)
    events = events.assign(move=_moves(closes, events))
    events = events.assign(closes=_verdicts(events), strikes=False)
    _flag_adjusted(events, findings)
    for row in np.flatnonzero(events["instrument"] == events["share"]):
        events.loc[row, "strikes"] = _strikes_jump(history, closes, events.iloc[row])
    return Splits(events.drop(columns=["move", "kind"]), units)


def _events(reference: Reference, until: np.datetime64) -> pd.DataFrame:
    table = reference.splits.dropna(subset="ratio")
    table = table[(days_of(table["ex_date"]) <= until) & (table["ratio"] != 1)]
    names, listed = labels(table["instrument"]), reference.instruments
    shares = table[["ex_date", "ratio"]].assign(share=names, instrument=names, kind="", trades=True)
    rows = described(labels(listed["instrument"][listed["underlying"].isin(set(names))]), reference)
    rule = trait("on_split", rows["product"].to_numpy())
    columns = {"share": "underlying", "instrument": "instrument", "kind": "kind"}
    written = pd.DataFrame({new: labels(rows[old]) for new, old in columns.items()}, dtype="str")
    written = written.assign(trades=rule == OnSplit.PRICE)[rule != OnSplit.NOTHING]
    shares = shares.astype(dict.fromkeys(columns, "str"))
    derived = shares[["share", "ex_date", "ratio"]].merge(written, on="share")
    events = pd.concat([derived, shares]).drop_duplicates(["instrument", "ex_date"])
    return events.sort_values(["ex_date", "instrument"], ignore_index=True)


def _moves(closes: Panel, events: pd.DataFrame) -> np.ndarray:
    """Each one's log move from its last close before the ex-date to its next; else NaN."""
    if not closes.values.size:
        return np.full(len(events), np.nan)
    positive = pd.DataFrame(np.where(closes.values > 0, closes.values, np.nan))
    nothing = np.full((1, len(closes.names)), np.nan)
    before, after = np.vstack([nothing, positive.ffill()]), np.vstack([positive.bfill(), nothing])
    series = pd.DataFrame({"instrument": pd.array(closes.names, "str")}).reset_index(names="column")
    pairs = events.reset_index(names="event").merge(series, on="instrument")
    cells = np.searchsorted(closes.dates, days_of(pairs["ex_date"])), pairs["column"].to_numpy()
    moves = pd.Series(np.log(after[cells] / before[cells]))
    return moves.groupby(pairs["event"]).first().reindex(events.index).to_numpy()


def _verdicts(events: pd.DataFrame) -> np.ndarray:
    """A series with no close on one side goes with its like, else with the share, else is raw.

    So does an option whose move is unclear, since a premium can halve on any day.
    """
    split = [events["share"], events["ex_date"]]
    move, ratio = events["move"], events["ratio"].to_numpy()
    like = move.groupby([*split, events["kind"]]).transform("median")
    share = move.where(events["kind"] == "").groupby(split).transform("first")
    move = move.where(events["trades"] | is_clear(move.to_numpy(), ratio))
    move = move.fillna(like).fillna(share).to_numpy()
    return np.isnan(move) | shows_jump(move, ratio)


def _flag_adjusted(events: pd.DataFrame, findings: Findings) -> None:
    seen = events[events["move"].notna() & events["trades"]]
    seen = seen.assign(clear=is_clear(seen["move"].to_numpy(), seen["ratio"].to_numpy()))
    for (day, ratio, raw, clear), rows in seen.groupby(["ex_date", "ratio", "closes", "clear"]):
        split = f"the split of {ratio:g} for 1 on {str(day)[:10]}"
        if not clear:
            taken = "unadjusted" if raw else "adjusted already"
            text = f"{{}} moves neither by {split} nor by nothing; its closes were taken as {taken}"
            findings.warn("split_unclear", rows["instrument"], f"{text}. Check the ratio", day)
        elif not raw:
            text = f"{{}} does not show {split}, so its closes were taken as adjusted already"
            findings.note("split_adjusted", rows["instrument"], text, day)


def _strikes_jump(history: History, closes: Panel, event: pd.Series) -> bool:
    """By the options quoted on both sides of the ex-date; else by moneyness just before it."""
    ex_date, share = np.datetime64(event["ex_date"], "D"), np.array([event["share"]], object)
    quotes = history.quotes(share, ex_date + _AROUND)
    quotes = quotes[quotes["strike"] > 0]
    earlier = days_of(quotes["date"]) < ex_date
    if not earlier.any():
        return bool(event["closes"])
    before, after = (
        np.log(side["strike"]).groupby(labels(side["option"])).median()
        for side in (quotes[earlier], quotes[~earlier])
    )
    if len(both := (after - before).dropna()):
        return bool(shows_jump(both.median(), event["ratio"]))
    spots = closes.values[closes.dates < ex_date][:, closes.names == share[0]]
    if not len(spots := spots[spots > 0]):
        return bool(event["closes"])
    new_spot = spots[-1] / (event["ratio"] if event["closes"] else 1.0)
    centre = after.median() if len(after) else np.log(new_spot)
    return bool(shows_jump(centre - before.median(), event["ratio"]))
