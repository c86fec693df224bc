"""One day of a backtest: the book as it is taken to have been, its margin, and what it lost."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from riskcube.analysis.backtest.realised import realised_losses
from riskcube.checks.substitutions import fallbacks
from riskcube.columns import DAY, days_of, labels, sums
from riskcube.cubes import FACTOR_VALUE, PRICES
from riskcube.findings import UNHEARD, Findings
from riskcube.inputs.model import Model
from riskcube.margin import totals
from riskcube.margin.plan import Plan
from riskcube.margin.statements import statements
from riskcube.margin.valuation import Valuation
from riskcube.market.view import Market
from riskcube.portfolios.accounts import Accounts
from riskcube.portfolios.bond_trades import check_bond_trades, live_trades
from riskcube.portfolios.entitlements import from_shares_of, in_todays_shares
from riskcube.portfolios.open_interest import OpenInterest
from riskcube.portfolios.trades import Trades, check_trades
from riskcube.products.contracts import NO_PRODUCT
from riskcube.products.listing import Listing
from riskcube.sections.registry import FIXED_INCOME, SECTIONS

_COLUMNS = {
    "date": "datetime64[s]",
    **dict.fromkeys(["member", "account", "currency"], "str"),
    **dict.fromkeys(["initial_margin", "unstressed_margin", "realised_loss", "excess"], "float64"),
    "section": "str",
}


Books = dict[np.datetime64, Trades]  # each by the day from which it is held


def past_books(
    positions: pd.DataFrame,
    bond_trades: pd.DataFrame,
    market: Market,
    first: np.datetime64,
    findings: Findings,
) -> Books:
    """In the shares of the last day, whose `market` is given.

    Positions with no `date` are one book. A member's bond trades are its book on the latest day
    that it traded, which is their `book_date`.
    """
    reference, listing = market.reference, Listing.of(market.reference, first)
    dates = np.fmax(_latest_trade_dates(bond_trades, market), first)
    bonds = check_bond_trades(bond_trades.assign(book_date=dates), listing, findings, dates)
    _flag_later_books(bond_trades[dates > market.date], market, findings)
    if "date" not in positions:
        trades = check_trades(positions, listing, findings, marked=False)
        return {first: Trades.joined(in_todays_shares(trades, market, findings), bonds)}
    books, dates = {}, np.unique(days_of(positions["date"].dropna()))
    for date, until in zip(dates, [*(dates[1:] - DAY), market.date], strict=True):
        rows = positions[days_of(positions["date"]) == date]
        trades = check_trades(rows, Listing.of(reference, date), findings, marked=False)
        events = market.actions.between(date, until)
        paying = days_of(events["ex_date"][events["cash"] != 0])
        for day in np.unique(np.append(date, paying)):
            books[day] = Trades.joined(from_shares_of(date, day, trades, market, findings), bonds)
    return books


def books_in_force(books: Books, days: np.ndarray) -> np.ndarray:
    """The date of each day's book."""
    dates = np.array(list(books))
    return np.asarray(dates[np.searchsorted(dates, days, side="right") - 1])


def _flag_later_books(trades: pd.DataFrame, market: Market, findings: Findings) -> None:
    """`trades` are those of the members that traded after the last day. A book that is wholly later
    is plainly meant to be tried on the past."""
    live = live_trades(trades, market.reference.bonds, market.date, UNHEARD)
    text = (
        f"{{}} has bond trades that are live on {market.date}, but the backtest holds its member's"
        " book of a later day; take out the later trades to test the book of that date"
    )
    findings.warn("later_bond_book", np.unique(labels(live["account"])), text, scope="account")


def _latest_trade_dates(bond_trades: pd.DataFrame, market: Market) -> np.ndarray:
    """By trade, that of its member. Accounts that have no member count as one."""
    accounts, home = labels(bond_trades["account"]), market.model.clearing_currency
    members = Accounts.named(accounts, market.reference, home).member
    return days_of(bond_trades["trade_date"].groupby(members).transform("max"))


def _plan_past_day(
    whole: Market, book: Trades, day: np.datetime64, findings: Findings
) -> tuple[Plan, Trades]:
    """For the sections that are open on `day`, and what of the book has not ended by then."""
    model, actions = _without_later_stress(whole, day), whole.actions.leaving_trades()
    market = replace(whole.on(day), model=model, actions=actions)
    listing = Listing.of(whole.reference, day)
    open_sections = [
        section.name for section, calendar in whole.calendars.items() if day in calendar.days
    ]
    book = book.within(open_sections, listing)
    trades = book[book.ticket < 0]
    expired = listing.product[trades.listed, trades.exercised.astype(np.intp)] == NO_PRODUCT
    text = "{} expires during the backtest, and is not held after that"
    findings.note("expired_in_backtest", pd.unique(listing.ids[trades.listed[expired]]), text)
    trades = trades[~expired]
    if (tickets := book.tickets) is not None:
        tickets = tickets[days_of(whole.reference.bonds["maturity"])[tickets["bond"]] > day]
        trades = Trades.joined(
            trades, check_bond_trades(_as_on(day, tickets, whole), listing, UNHEARD)
        )
    return Plan.of(
        market, listing, OpenInterest.of(trades, listing), findings, backtest=True
    ), trades


def _as_on(day: np.datetime64, trades: pd.DataFrame, market: Market) -> pd.DataFrame:
    """Before its `book_date`, a bond trade is held as on that date, with the same days to run.

    A repo that has yet to start keeps its business days to that, which decide its bond risk. So
    does a trade's last leg, where a weekend would move it into a later book or out of one.
    """
    booked, starts = days_of(trades["book_date"]), days_of(trades["settlement_date"])
    back, closed = np.maximum(booked, day) - day, FIXED_INCOME.closed(market.reference)
    ends = np.fmax(starts, days_of(trades["term_date"]))
    then, now = (np.busday_offset(date, 1, "backward", holidays=closed) for date in (booked, day))
    forward = trades["term_date"].notna().to_numpy() & (starts > booked)
    due = np.where(forward, starts, ends)
    rows = (forward | ((ends <= then) != (ends - back <= now))) & (due > booked) & (booked > day)
    wait = np.busday_count(booked[rows] + DAY, due[rows] + DAY, holidays=closed)
    sooner = back.copy()
    sooner[rows] = due[rows] - np.busday_offset(
        day, np.maximum(wait, 1), "backward", holidays=closed
    )
    moved = {
        "trade_date": np.where(forward, back, np.maximum(back, sooner)),
        "settlement_date": sooner,
        "term_date": sooner,
    }
    return trades.assign(**{name: trades[name] - by for name, by in moved.items()})


def margin_past_day(
    whole: Market, book: Trades, day: np.datetime64, findings: Findings, keep_cubes: bool
) -> tuple[pd.DataFrame, dict[str, xr.Dataset]]:
    """A row for each account and section; and if wanted, those sections' cubes."""
    plan, trades = _plan_past_day(whole, book, day, findings)
    parts, cubes = [pd.DataFrame(columns=list(_COLUMNS)).astype(_COLUMNS)], {}
    for name, statement in statements(plan, trades, findings).items():
        section, held = plan.sections[name], statement.book
        valuation = Valuation.in_memory(section, findings)
        if keep_cubes:
            prices = valuation.prices(np.arange(len(section.pricing.names)))
            valuation = valuation.keeping(prices, PRICES)
        margin = valuation.margin(held)
        if keep_cubes:
            cubes[name] = _cubes(valuation, prices, margin.pnl)
        amounts, calm = (
            margin.parts(without=w)["initial_margin"] for w in ([], ["stressed_uplift"])
        )
        totals.check_zero_margins(margin, amounts, findings)

        market, loss = section.market, np.full(len(amounts), np.nan)
        closing = len(market.days) - 1 + market.model.ordinary.holding_period
        if closing < len(market.calendar.days):
            later = replace(whole.on(market.calendar.days[closing]), seen_from=day)
            later = later.for_section(market.section)
            loss = realised_losses(section, held, later, findings)
        # The fail book is segregated, so margins.csv leaves it out of Initial Margin; so does this.
        accounts, owner, counts = held.accounts, held.portfolios.account, ~held.portfolios.fail
        called, unstressed, lost = (sums(owner, a * counts) for a in (amounts, calm, loss))
        figures = called, unstressed, lost, np.where(lost > called, lost - called, np.nan)
        cells = (day, accounts.member, accounts.name, accounts.currency, *figures, name)
        parts.append(pd.DataFrame(dict(zip(_COLUMNS, cells, strict=True))).astype(_COLUMNS))
    fallbacks(findings.substitutions, plan.scenario_days(), findings)
    return pd.concat(parts).sort_values("account", kind="stable"), cubes


def _cubes(valuation: Valuation, *more: xr.DataArray) -> xr.Dataset:
    pricing = valuation.plan.pricing
    values = FACTOR_VALUE.cube(
        pricing.factors["value"].to_numpy(float), pricing.date, pricing.factor_labels
    )
    returns = valuation.returns(np.arange(len(pricing.factors)))
    return xr.Dataset({cube.name: cube for cube in (values, returns, *more)})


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
