"""From positions' losses to the margins of portfolios and of accounts."""

import math
from collections import defaultdict
from fractions import Fraction

import numpy as np
import pandas as pd

from . import bond_trades, close_out, positions, scenarios
from .book import SECTIONS
from .market import Market


def grouped(things, key):
    groups = defaultdict(list)
    for thing in things:
        groups[key(thing)].append(thing)
    return groups


def at_risk(market):
    return (bond_trades if market.section == "fixed_income" else positions).at_risk(market)


def tail_count(scenario_count, confidence):
    """Formula 4: to the nearest whole number, a half down, and at least 1."""
    return max(math.ceil(scenario_count * (1 - Fraction(str(confidence))) - Fraction(1, 2)), 1)


def measure(losses, model):
    """Ruling 14. A shock is a single scenario, and its measure is the loss in it."""
    if len(losses) == 1:
        return max(losses[0], 0)
    worst = sorted(np.abs(losses) if model.tails == "double" else losses, reverse=True)
    count = tail_count(len(losses), model.confidence)
    if model.measure == "var":
        return max(worst[count], 0)
    weights = [model.tail_decay**rank for rank in range(count)]
    return max(np.average(worst[:count], weights=weights), 0)


def portfolio_margin(market, held, moves):
    """That of today's book, with what the dearest later book adds, and the delivery gap."""
    row, *later = (book_margin(market, book, moves) for book in close_out.each_book(market, held))
    dearest = max(each["initial_margin"] for each in (row, *later))
    gap = sum(one.delivery_gap(market) for one in held)
    parts = {"roll_off_margin": dearest - row["initial_margin"], "delivery_gap": gap}
    return row | parts | {"initial_margin": dearest + gap}


def book_margin(market, held, moves):
    """Ruling 16, with the overrides' charges and the delivery floor. `moves` has both measures'."""
    total, row = market.book.parameters(market.section, "total"), {}
    groups = grouped(held, lambda one: one.group).values()
    for name in ("ordinary", "stressed"):
        model = market.book.parameters(market.section, name)
        losses = [sum(one.losses(market, moves[name]) for one in group) for group in groups]
        together = measure(sum(losses, np.zeros(1)), model)
        apart = sum(measure(group, model) for group in losses)
        add_on = (1 - total.decorrelation) * max(apart - together, 0)
        row |= {name: together, f"{name}_groups": apart, f"{name}_decorrelation": add_on}
    ordinary = row["ordinary"] + row["ordinary_decorrelation"]
    stressed = row["stressed"] + row["stressed_decorrelation"]
    blend = max(total.ordinary_weight * ordinary + total.stressed_weight * stressed, ordinary)
    parts = {"override_margin": sum(one.converted(market, one.charge or 0) for one in held)}
    floor = sum(one.converted(market, one.floor) for one in held)
    initial_margin = max(blend + sum(parts.values()), floor)
    rises = {
        "stressed_uplift": blend - ordinary,
        "to_delivery_floor": initial_margin - blend - sum(parts.values()),
    }
    return row | parts | rises | {"delivery_floor": floor, "initial_margin": initial_margin}


def portfolio_rows(market, marks, shock):
    moves = {
        "ordinary": scenarios.ordinary(market),
        "stressed": scenarios.Shock(market, shock) if shock else scenarios.stressed(market),
    }
    held = grouped(at_risk(market), lambda one: (one.account, one.book, one.portfolio))
    marks = grouped(marks, lambda row: (row["account"], row["book"], row.get("portfolio", "all")))
    for (account, book, portfolio), rows in marks.items():
        yield {
            "section": market.section,
            "account": account,
            "book": book,
            "portfolio": portfolio,
            "currency": market.book.clearing_currency(account),
            "mtm_margin": np.nansum([row["mtm_margin"] for row in rows]),
            **portfolio_margin(market, held[account, book, portfolio], moves),
        }


def account_rows(market, marks, portfolios):
    """Each book owes its Initial and mark-to-market margins, floored at 0."""
    for account, rows in grouped(portfolios, lambda row: row["account"]).items():
        initial, mtm = defaultdict(float), defaultdict(float)
        for row in rows:
            initial[row["book"]] += row["initial_margin"]
            mtm[row["book"]] += row["mtm_margin"]
        owed = {book: max(initial[book] + mtm[book], 0) for book in ("standard", "fail")}
        variation = positions.EMPTY
        if market.section != "fixed_income":
            variation = np.nansum([m["variation_margin"] for m in marks if m["account"] == account])
        yield {
            "section": market.section,
            "account": account,
            "currency": market.book.clearing_currency(account),
            "variation_margin": variation,
            "mtm_margin": mtm["standard"],
            "initial_margin": initial["standard"],
            "fail_margin": owed["fail"],
            "total_margin": owed["standard"] + owed["fail"],
        }


def run(book, today, shock=None):
    """The four tables of a run. A sweep's `shock` takes the place of the stress periods."""
    tables = defaultdict(list)
    for section in SECTIONS:
        market = Market(book, section, today)
        bonds = section == "fixed_income"
        marks = list((bond_trades if bonds else positions).marked(market))
        portfolios = list(portfolio_rows(market, marks, shock))
        tables["bond_trades" if bonds else "positions"] += marks
        tables["portfolios"] += portfolios
        tables["margins"] += account_rows(market, marks, portfolios)
    tables = {name: pd.DataFrame(rows) for name, rows in tables.items()}
    return tables | {"positions": tables["positions"].drop(columns="portfolio")}
