"""Why some accounts' margins changed between two runs: positions, the market, or the model."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from riskcube.columns import labels, lookup, pick
from riskcube.findings import Findings
from riskcube.inputs.folder import Reference
from riskcube.margin.plan import Plan
from riskcube.margin.valuation import margin_trades
from riskcube.market.view import Market
from riskcube.portfolios.bond_trades import read_book
from riskcube.portfolios.open_interest import OpenInterest
from riskcube.products.listing import Listing
from riskcube.sections.registry import FIXED_INCOME

CAUSES = ("positions", "market", "model")
CHANGING = ["initial_margin", "mtm_margin", "fail_margin", "total_margin"]


class Standing(NamedTuple):
    """Some accounts in one run: their rows of its tables."""

    market: Market
    positions: pd.DataFrame
    bond_trades: pd.DataFrame
    margins: pd.DataFrame


def shared_sections(old: Market, new: Market) -> list[str]:
    """Those that have Initial Margin in both."""
    return [name for name in old.model.margined_sections if name in new.model.margined_sections]


def split_change(old: Standing, new: Standing, accounts: np.ndarray) -> dict[str, pd.DataFrame]:
    """`before`, each of `CAUSES` and `after`, by account, over the `shared_sections`.

    It walks from the old margin to the new, one cause at a time, over the contracts held in both.
    """
    sections = shared_sections(old.market, new.market)

    def by_account(margins: pd.DataFrame) -> pd.DataFrame:
        rows = margins[margins["section"].isin(sections)]
        return rows.groupby("account")[CHANGING].sum().reindex(accounts, fill_value=0.0)

    renamed = _under_new_ids(old.positions, new.market.reference, new.positions)
    aged = _held_in_both(renamed, new.positions, ["account", "instrument", "status"])
    kept = old.positions.iloc[aged.index]
    bonds = _held_in_both(old.bond_trades, new.bond_trades, ["account", "trade"])
    dates = aged["trade_date"]
    aged = aged.assign(trade_date=dates.where(dates.to_numpy() <= new.market.date))
    aged = _after_actions(aged, kept, old.market, new.market)

    before, after = by_account(old.margins), by_account(new.margins)
    start = before
    if len(kept) < len(old.positions) or len(bonds) < len(old.bond_trades):
        start = by_account(_margins(kept, bonds, sections, old.market, old.market))
    moved = by_account(_margins(aged, bonds, sections, new.market, old.market))
    remodelled = by_account(_margins(aged, bonds, sections, new.market, new.market))
    return {
        "before": before,
        "positions": (start - before) + (after - remodelled),
        "market": moved - start,
        "model": remodelled - moved,
        "after": after,
    }


def _held_in_both(old: pd.DataFrame, new: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    then, now = (pd.MultiIndex.from_arrays([labels(rows[k]) for k in keys]) for rows in (old, new))
    return old[then.isin(now)]


def _under_new_ids(old: pd.DataFrame, reference: Reference, new: pd.DataFrame) -> pd.DataFrame:
    """Numbered by their place."""
    held = set(labels(new["instrument"]))
    ids = {
        previous: name
        for name, chain in reference.previous_ids.items()
        for previous in chain
        if name in held and previous not in held
    }
    names = pd.Series(labels(old["instrument"]), dtype="str").replace(ids)
    return old.reset_index(drop=True).assign(instrument=pd.Categorical(names))


def _after_actions(
    positions: pd.DataFrame, earlier: pd.DataFrame, old: Market, new: Market
) -> pd.DataFrame:
    """Derivatives become so many of today's contracts as are worth the same. The other trades are
    converted as in any run, once they are dated. `earlier` are the same rows, as they were."""
    if (events := new.actions.between(old.date, new.date)).empty:
        return positions
    names, dates = labels(positions["instrument"]), positions["trade_date"]
    is_share = events["instrument"] == events["share"]
    undated = dates.isna() & np.isin(names, labels(events["share"]))
    counted = events[~is_share & ~(events["trades"] & events["in_splits"] & ~events["old_terms"])]
    factor = counted.groupby("instrument")["factor"].prod().reindex(names).to_numpy()

    def multiplier(reference: Reference, rows: pd.DataFrame) -> np.ndarray:
        sizes = reference.instruments["multiplier"].to_numpy()
        return pick(sizes, lookup(reference.ids, rows["instrument"]))

    scale = multiplier(old.reference, earlier) / factor / multiplier(new.reference, positions)
    scale = np.where(np.isnan(scale), 1.0, scale)
    return positions.assign(
        long=positions["long"] * scale,
        short=positions["short"] * scale,
        trade_date=dates.mask(undated, pd.Timestamp(old.date)),
    )


def _margins(
    positions: pd.DataFrame,
    bond_trades: pd.DataFrame,
    sections: list[str],
    market: Market,
    like: Market,
) -> pd.DataFrame:
    """Of the rows in `market`, under the model and the account settings of `like`."""
    reference = replace(market.reference, accounts=like.reference.accounts)
    market, findings = replace(market, model=like.model, reference=reference), Findings()
    listing = Listing.on(market)
    bond_trades = bond_trades if FIXED_INCOME.name in sections else bond_trades[:0]
    trades = read_book(positions, bond_trades, listing, findings).within(sections, listing)
    findings.raise_problems()
    plan = Plan.of(market, listing, OpenInterest.of(trades, listing), findings)
    return margin_trades(plan, trades, findings)[0]
