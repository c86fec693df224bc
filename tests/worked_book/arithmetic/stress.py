"""Uncovered losses, Cover 2 and the default fund, as docs/stress.md has them."""

from collections import defaultdict

import numpy as np
import pandas as pd

from . import close_out, margins
from .book import SECTIONS
from .market import Market
from .scenarios import History, Shock, days_within, moved_fx, unmoved


def position_loss(market, position, moves):
    """Its mark in the scenario, at the scenario's exchange rate, less today's."""
    fx_now, fx = (position.exchange_rate(market, m) for m in (unmoved(market), moves))
    loss = position.mark * (fx - fx_now) + position.gap * fx
    if position.charge is None:
        return (
            loss + position.units * (position.value(moves) - position.value(unmoved(market))) * fx
        )
    charge = position.converted(market, position.charge)
    terms = market.book.instruments.get(position.instrument)
    if isinstance(moves, Shock) and terms and terms.kind in ("stock", "future"):
        move = np.exp(moves.price(terms.underlying or terms.instrument)) - 1
        return loss + np.maximum(
            charge, position.units * market.close(terms.instrument) * move * fx
        )
    return loss + charge


def loss_by_book(market, held, moves, scenarios=1):
    return [
        np.zeros(scenarios) + sum(position_loss(market, one, moves) for one in book)
        for book in close_out.each_book(market, held)
    ]


def to_home(market, moves, currency):
    return moved_fx(market, moves, currency, market.book.model["clearing_currency"])


def scenarios_of(market, dates, spec):
    """Pairs of names and moves. A section that was closed takes its latest earlier day."""
    default = market.book.parameters(market.section, "stressed").holding_period
    days = [max(day for day in market.days if day <= date) for date in dates]
    yield list(map(str, dates)), History(market, days, spec.get("holding_period", default))
    for shock in spec["shock"]:
        yield [shock["name"]], Shock(market, shock)


def account_losses(book, today, spec):
    """By account and scenario: the loss in the model's currency, and the growth of the account's
    own. A portfolio loses the most that any of its books does. A fail book's gain counts as 0."""
    markets = [Market(book, section, today) for section in SECTIONS]
    dates = sorted({day for market in markets for day in days_within(market, spec["periods"])})
    losses, growth = defaultdict(lambda: defaultdict(float)), defaultdict(dict)
    for market in markets:
        books = margins.grouped(margins.at_risk(market), lambda one: (one.account, one.book))
        for names, moves in scenarios_of(market, dates, spec):
            for (account, kind), held in books.items():
                portfolios = margins.grouped(held, lambda one: one.portfolio).values()
                loss = sum(
                    np.max(loss_by_book(market, p, moves, len(names)), 0) for p in portfolios
                )
                loss = np.maximum(loss, 0) if kind == "fail" else loss
                now, then = (
                    to_home(market, m, book.clearing_currency(account))
                    for m in (unmoved(market), moves)
                )
                for name, amount, fx in zip(names, loss, then, strict=True):
                    rise = growth[account].setdefault(name, fx / now.item())  # its first section's
                    losses[account][name] += amount * now.item() * rise
    return pd.DataFrame(losses).T, pd.DataFrame(growth).T


def holdings(book, today, shock, accounts):
    """What each of the accounts' positions loses in a shock, in the model's currency."""
    for section in SECTIONS:
        market = Market(book, section, today)
        moves, theirs = (
            Shock(market, shock),
            [p for p in margins.at_risk(market) if p.account in accounts],
        )
        for held in margins.grouped(theirs, lambda p: (p.account, p.book, p.portfolio)).values():
            worst = close_out.BOOKS[np.argmax(loss_by_book(market, held, moves))]
            for one in held:
                fx = to_home(market, moves, book.clearing_currency(one.account))
                loss = np.sum(position_loss(market, one, moves) * fx) * (worst in one.books)
                place = {"account": one.account, "section": section, "book": one.book}
                yield place | {"group": one.group, "loss": loss}


def initial_margins(book, today, portfolios):
    """By account, over every section and book, in the model's currency."""
    market = Market(book, "equity", today)
    moves = unmoved(market)
    fx = [to_home(market, moves, name) for name in portfolios["currency"]]
    return (portfolios["initial_margin"] * np.ravel(fx)).groupby(portfolios["account"]).sum()


def cover_2(by_parent):
    """The rows of `scenarios`. A parent with no uncovered loss is not named."""
    for scenario, losses in by_parent.items():
        row = {"scenario": scenario, "cover_2": losses.nlargest(2).sum()}
        for rank, (parent, loss) in zip(
            ("first", "second"), losses.nlargest(2).items(), strict=True
        ):
            row |= {rank: parent if loss else "", f"{rank}_loss": loss}
        yield row


def stress(book, today, spec, portfolios):
    """The tables of a stress test, given the `portfolios` of today's run."""
    loss, growth = account_losses(book, today, spec)
    margin = initial_margins(book, today, portfolios)
    uncovered = (loss - growth.mul(margin, axis=0)).clip(lower=0)
    member = {name: row.member for name, row in book.accounts.items()}
    parent = {name: row.parent or row.member for name, row in book.accounts.items()}
    scenarios = pd.DataFrame(cover_2(uncovered.groupby(parent).sum()))
    worst = scenarios.loc[scenarios["cover_2"].idxmax()]
    fund = worst["cover_2"] * (1 + spec["buffer_pct"] / 100)

    def summed(holder, name):
        losses = uncovered.groupby(holder).sum()
        columns = {
            "initial_margin": margin.groupby(holder).sum(),
            "uncovered_loss": losses[worst["scenario"]],
            "worst_uncovered_loss": losses.max(axis=1),
        }
        return pd.DataFrame(columns).rename_axis(name)

    accounts, members = summed({name: name for name in member}, "account"), summed(member, "member")
    accounts["loss"], accounts["worst_loss"] = loss[worst["scenario"]], loss.max(axis=1)
    accounts["worst_scenario"] = loss.idxmax(axis=1)
    share = members["initial_margin"] / margin.sum()
    members["contribution"] = (fund * share).clip(lower=spec["minimum_contribution"])
    whole = worst[["scenario", "first", "second", "cover_2"]].to_dict() | {
        "default_fund": fund,
        "currency": book.model["clearing_currency"],
        "buffer_pct": spec["buffer_pct"],
        "contributions": members["contribution"].sum(),
        "fund": spec.get("fund", np.nan),
    }
    cells = pd.DataFrame({"loss": loss.stack(), "uncovered_loss": uncovered.stack()})
    return {
        "losses": cells.rename_axis(["account", "scenario"]).reset_index(),
        "accounts": accounts.reset_index(),
        "contributions": members.reset_index(),
        "parents": summed(parent, "parent").reset_index(),
        "scenarios": scenarios,
        "default_fund": pd.DataFrame([whole]),
    }
