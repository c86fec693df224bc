"""One day of a backtest: the book as it is taken to have been, its margin, and what it lost."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from riskcube.analysis.backtest.realised import realised_losses
from riskcube.checks.substitutions import fallbacks
from riskcube.columns import DAY, days_of, labels, lookup, sums, take
from riskcube.cubes import STORED
from riskcube.findings import Findings
from riskcube.inputs.model import Model
from riskcube.margin import totals
from riskcube.margin.initial import simulate
from riskcube.margin.labels import cube_labels
from riskcube.margin.plan import Plan
from riskcube.margin.statements import statements
from riskcube.market.view import Market
from riskcube.portfolios.accounts import Accounts
from riskcube.portfolios.bond_trades import live_trades
from riskcube.portfolios.held import Held
from riskcube.portfolios.holders import Holders
from riskcube.portfolios.split_trades import in_todays_shares
from riskcube.portfolios.trades import Trades, check_trades
from riskcube.products.contracts import NO_PRODUCT, Listing
from riskcube.sections.registry import FIXED_INCOME, SECTIONS

_COLUMNS = {
    "date": "datetime64[s]",
    **dict.fromkeys(["member", "account", "currency"], "str"),
    **dict.fromkeys(["initial_margin", "unstressed_margin", "realised_loss", "excess"], "float64"),
    "section": "str",
}


@dataclass(frozen=True)
class PastBook:
    """Trades in the shares of the backtest's last day; and bond trades, each of them live on its
    `book_date`."""

    trades: Trades
    bond_trades: pd.DataFrame

    def on(self, day: np.datetime64, market: Market) -> "PastBook":
        """Before its `book_date`, a bond trade is held as on that date, with the same days to run.

        A repo that has yet to start keeps its business days to that, which decide its bond risk.
        """
        trades = self.bond_trades
        booked, starts = days_of(trades["book_date"]), days_of(trades["settlement_date"])
        back = np.maximum(booked, day) - day
        forward = trades["term_date"].notna().to_numpy() & (starts > booked) & (booked > day)
        closed = FIXED_INCOME.closed(market.reference)
        wait = np.busday_count(booked[forward] + DAY, starts[forward] + DAY, holidays=closed)
        start = np.busday_offset(day, np.maximum(wait, 1), "backward", holidays=closed)
        sooner = back.copy()
        sooner[forward] = starts[forward] - start
        moved = {"trade_date": back, "settlement_date": sooner, "term_date": sooner}
        dates = {name: trades[name] - by for name, by in moved.items()}
        return replace(self, bond_trades=trades.assign(**dates))

    def without(self, accounts: Sequence[str]) -> "PastBook":
        kept = ~pd.Index(self.trades.account, dtype=object).isin(accounts)
        bonds = self.bond_trades[~self.bond_trades["account"].isin(accounts)]
        return replace(self, trades=take(self.trades, kept), bond_trades=bonds)

    def holders(self, market: Market) -> Holders:
        return Holders.of(self.trades, self.bond_trades, market.reference)

    def sections(self, market: Market) -> set[str]:
        return set(self.holders(market).sections(market.reference)["section"])


def past_books(
    positions: pd.DataFrame,
    bond_trades: pd.DataFrame,
    market: Market,
    first: np.datetime64,
    findings: Findings,
) -> dict[np.datetime64, PastBook]:
    """Each book by the day from which it is held. `market` is that of the last day.

    Positions with no `date` are one book, and a member's bond trades are its book on the latest
    day that it traded.
    """
    reference = market.reference
    dates = np.fmax(_latest_trade_dates(bond_trades, market), first)
    bonds = live_trades(bond_trades.assign(book_date=dates), reference.bonds, dates, findings)
    _flag_later_books(bond_trades[dates > market.date], market, findings)
    if "date" not in positions:
        trades = check_trades(positions, Listing.of(reference, first), findings, marked=False)
        return {first: PastBook(in_todays_shares(trades, market, findings), bonds)}
    books, events = {}, market.splits.events
    shares = events[
        (events["instrument"] == events["share"]) & (days_of(events["ex_date"]) <= market.date)
    ]
    for _, rows in positions.groupby("date"):
        date = days_of(rows["date"])[0]
        trades = check_trades(rows, Listing.of(reference, date), findings, marked=False)
        to_come, ratio = shares[days_of(shares["ex_date"]) > date], np.ones(len(reference.ids) + 1)
        np.multiply.at(ratio, lookup(reference.ids, to_come["share"]), to_come["ratio"].to_numpy())
        books[date] = PastBook(trades._replace(net=trades.net * ratio[trades.listed]), bonds)
    return books


def _flag_later_books(trades: pd.DataFrame, market: Market, findings: Findings) -> None:
    """`trades` are those of the members that traded after the last day. A book that is wholly later
    is plainly meant to be tried on the past."""
    live = live_trades(trades, market.reference.bonds, market.date, Findings())
    text = (
        f"{{}} has bond trades that are live on {market.date}, but the backtest holds its member's"
        " book of a later day; take out the later trades to test the book of that date"
    )
    findings.warn("later_bond_book", np.unique(labels(live["account"])), text, scope="account")


def _latest_trade_dates(bond_trades: pd.DataFrame, market: Market) -> np.ndarray:
    """By trade, that of its member. Accounts that have no member count as one."""
    accounts, home = labels(bond_trades["account"]), market.model.clearing_currency
    members = Accounts.named(accounts, market.reference, home, Findings()).member
    return days_of(bond_trades["trade_date"].groupby(members).transform("max"))


def margin_past_day(
    whole: Market, book: PastBook, day: np.datetime64, findings: Findings, keep_cubes: bool
) -> tuple[pd.DataFrame, dict[str, xr.Dataset]]:
    """A row for each account and section that is open on `day`; and if wanted, those sections'
    cubes."""
    sections = [
        name
        for name in whole.model.margined_sections
        if day in whole.calendars[SECTIONS[name]].days
    ]
    market = replace(whole.on(day), model=_without_later_stress(whole, day))
    market = replace(market, splits=market.splits.leaving_trades())  # they are converted already
    listing = Listing.of(market.reference, day)
    trades, bonds = _still_held(book, listing, sections, findings)
    held = Held.of(trades, listing)
    plan = Plan.of(market, listing, held, bonds, [(market.model, None)], findings, backtest=True)
    parts, cubes = [pd.DataFrame(columns=list(_COLUMNS)).astype(_COLUMNS)], {}
    for name, statement in statements(plan, trades, bonds, findings).items():
        own, accounts, portfolios = (
            plan.sections[name],
            statement.book.accounts,
            statement.book.portfolios,
        )
        simulated = simulate(own, statement.book, findings, with_prices=keep_cubes)
        figures = totals.portfolio_margins(own, statement, simulated)
        totals.check_zero_margins(own, statement.book, figures["initial_margin"], findings)
        if keep_cubes:
            scenarios = cube_labels(own, pd.DataFrame(figures))["scenario"]["scenario"]
            cubes[name] = simulated[[v.name for v in STORED]].assign_coords(scenario=scenarios)
        calendar, loss = own.market.calendar.days, np.full(len(portfolios.account), np.nan)
        closing = len(own.market.days) - 1 + own.models[0].ordinary.holding_period
        if closing < len(calendar):
            later = whole.on(calendar[closing]).for_section(SECTIONS[name])
            loss = realised_losses(own, statement.book, later, findings)
        calm = totals.portfolio_margins(own, statement, simulated, without=["stressed_uplift"])
        # The fail book is segregated, so margins.csv leaves it out of Initial Margin; so does this.
        margin, unstressed, realised = (
            sums(portfolios.account, amounts * ~portfolios.fail)
            for amounts in (figures["initial_margin"], calm["initial_margin"], loss)
        )
        cells: tuple[object, ...] = (
            day,
            accounts.member,
            accounts.name,
            accounts.currency,
            margin,
            unstressed,
            realised,
        )
        cells += (np.where(realised > margin, realised - margin, np.nan), name)
        parts.append(pd.DataFrame(dict(zip(_COLUMNS, cells, strict=True))).astype(_COLUMNS))
    fallbacks(findings.substitutions, plan.scenario_days(), findings)
    return pd.concat(parts).sort_values("account", kind="stable"), cubes


def _still_held(
    book: PastBook, listing: Listing, sections: list[str], findings: Findings
) -> tuple[Trades, pd.DataFrame]:
    """Without the sections that are closed, and what has expired or settled since the book's
    date."""
    trades, bonds, day = book.trades, book.bond_trades, listing.date
    trades = take(
        trades, np.isin(listing.section[trades.listed], [list(SECTIONS).index(s) for s in sections])
    )
    expired = listing.product[trades.listed, trades.exercised.astype(np.intp)] == NO_PRODUCT
    names = pd.unique(labels(listing.reference.ids[trades.listed[expired]]))
    findings.note(
        "expired_in_backtest", names, "{} expires during the backtest, and is not held after that"
    )
    if "fixed_income" not in sections:
        bonds = bonds[:0]
    else:
        maturity = days_of(listing.reference.bonds["maturity"])[bonds["bond"]]
        bonds = live_trades(bonds[maturity > day], listing.reference.bonds, day, Findings())
    return take(trades, ~expired), bonds


def _without_later_stress(whole: Market, day: np.datetime64) -> Model:
    """Stress days still to come are left out.

    VaR needs two, so it waits for a period's second day.
    """
    model = whole.model
    for name in model.margined_sections:
        stressed, days = (
            whole.model.for_section(name).stressed,
            whole.calendars[SECTIONS[name]].days,
        )
        days = days[days <= day]
        inside = [
            ((np.datetime64(a) <= days) & (days <= np.datetime64(b))).sum()
            for a, b in stressed.periods
        ]
        begun = tuple(
            period
            for period, count in zip(stressed.periods, inside, strict=True)
            if count or np.datetime64(period[1]) < day
        )
        enough = sum(inside) > (stressed.measure == "var") or any(
            np.datetime64(p[1]) < day for p in begun
        )
        model = model.with_periods(begun if enough else (), [name])
    return model
