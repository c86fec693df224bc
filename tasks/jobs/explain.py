"""Why an account pays what it pays, and why that changed between two runs."""

from dataclasses import replace

import numpy as np
import pandas as pd

from riskcube.columns import labels, take
from riskcube.findings import Findings, InputError
from riskcube.inputs.tables import SECTIONS
from riskcube.margin.initial import simulate
from riskcube.margin.measures import MEASURES
from riskcube.margin.plan import Plan
from riskcube.margin.statements import statements
from riskcube.margin.totals import binding, tabulate
from riskcube.market.view import Market
from riskcube.portfolios.bond_trades import live_trades
from riskcube.portfolios.book import Book
from riskcube.portfolios.held import Held
from riskcube.portfolios.trades import check_trades
from riskcube.products.contracts import Listing
from riskcube.report.tables import write_tables
from riskcube.store.folder import Location
from riskcube.store.manifests import fingerprint
from riskcube.store.publishing import destination
from tasks.opened import OpenedRun
from tasks.results import Output, opened_run, publish

_TAIL = ["book", "portfolio", "measure", "rank", "date", "loss", "weight", "section"]
_SHARES = ["book", "portfolio", "group", "instrument", "net", *MEASURES, "section"]
_ALONE = [f"{name}_alone" for name in MEASURES]
_CHANGING = ["initial_margin", "mtm_margin", "fail_margin", "total_margin"]
Tables = dict[str, pd.DataFrame]


def explain(
    run: Output | Location,
    *,
    account: str,
    against: Output | Location | None = None,
    out: Location | None = None,
    overwrite: bool = False,
) -> dict[str, pd.DataFrame]:
    """Tables that explain `account`, by name. With `against`, `change` is since that run."""
    opened = opened_run(run)
    margins = opened.margins[opened.margins["account"] == account]
    if margins.empty and against is None:
        raise InputError(f"the run has no account {account!r}; see its margins.csv")
    tables = {"margins": margins} | _initial_margin(opened, account)
    if against is not None:
        tables["change"] = _change(opened_run(against), opened, account)
    tables = {name: table.reset_index(drop=True) for name, table in tables.items()}
    if out is not None:
        with destination(out, overwrite, [run, against]) as place:
            record = {
                "date": opened.manifest["date"],
                "run": str(opened.files.folder),
                "account": account,
            }
            files = write_tables(place.stage(fingerprint(record)).out, tables)
            publish(place, "explain", record, Findings(), files)
    return tables


def _initial_margin(run: OpenedRun, account: str) -> Tables:
    accounts = np.array([account], object)
    portfolios = run.portfolios[run.portfolios["account"] == account]
    parts = [_section(run, name, book) for name, book in run.books_of(accounts).items()]
    tail = pd.DataFrame([row for rows, _ in parts for row in rows], columns=_TAIL)
    shares = (
        pd.concat([own for _, own in parts]) if parts else pd.DataFrame(columns=[*_SHARES, *_ALONE])
    )
    groups = shares.groupby(["section", "book", "portfolio", "group"], as_index=False)[
        [*MEASURES, *_ALONE]
    ].sum()
    order = {
        "by": ["section", "book", "portfolio", "ordinary"],
        "ascending": [True, False, True, False],
    }
    substituted = [s | {"dates": " ".join(s["dates"])} for s in run.substitutions(accounts)]
    return {
        "portfolios": portfolios.assign(binds=binding(portfolios)),
        "tail": tail,
        "groups": groups.sort_values(**order)[[*groups.columns[1:], "section"]],
        "contributions": shares.sort_values(**order)[_SHARES],
        "substitutions": pd.DataFrame(
            substituted, columns=["what", "subject", "source", "count", "dates"]
        ),
        "checks": run.checks(run.holders(accounts), run.margins),
    }


def _section(
    run: OpenedRun, section: str, book: Book
) -> tuple[list[tuple[object, ...]], pd.DataFrame]:
    """The tail scenarios, and each position's contribution."""
    names, losses, dates = book.portfolio_labels(), run.losses(section, book), run.dates(section)
    scenarios: list[tuple[object, ...]] = [
        (
            names["book"][p],
            names["portfolio"][p],
            name,
            rank,
            dates[column],
            loss[column],
            weight,
            section,
        )
        for p, loss in enumerate(losses)
        for name, tail in zip(MEASURES, run.tails(section), strict=True)
        for rank, (column, weight) in enumerate(zip(*tail.worst(loss), strict=True), 1)
    ]
    shares = run.contributions(section, book, losses, alone=True)
    owner = shares["portfolio"]
    return scenarios, shares.assign(
        book=names["book"][owner], portfolio=names["portfolio"][owner], section=section
    )


def _change(old: OpenedRun, new: OpenedRun, account: str) -> pd.DataFrame:
    """Walk from the old margin to the new, one cause at a time, over the contracts held in both.

    It covers the sections that have Initial Margin in both runs.
    """
    sections = [
        name
        for name in old.market.model.margined_sections
        if name in new.market.model.margined_sections
    ]
    stored = [
        run.margins[(run.margins["account"] == account) & run.margins["section"].isin(sections)]
        for run in (old, new)
    ]
    currencies = {currency for rows in stored for currency in rows["currency"]}
    if not currencies:
        raise InputError(
            f"neither run has {' or '.join(sections)} positions of account {account!r}"
        )
    if len(currencies) > 1:
        raise InputError(
            f"{account} clears in different currencies in the two runs, so they do not compare"
        )
    before, after = (rows[_CHANGING].sum().to_numpy() for rows in stored)

    bonds = [run.trades_of(np.array([account], object))[1] for run in (old, new)]
    held = [run.positions[run.positions["account"] == account] for run in (old, new)]
    contracts = [labels(rows["instrument"]) + " " + labels(rows["status"]) for rows in held]
    kept = held[0][pd.Index(contracts[0]).isin(contracts[1])]
    kept_bonds = bonds[0][bonds[0]["trade"].isin(set(bonds[1]["trade"]))]
    aged = kept.assign(
        trade_date=kept["trade_date"].where(kept["trade_date"].to_numpy() <= new.market.date)
    )

    unchanged = len(kept) == len(held[0]) and len(kept_bonds) == len(bonds[0])
    start = before if unchanged else _margin(kept, kept_bonds, sections, old.market, old.market)
    moved = _margin(aged, kept_bonds, sections, new.market, old.market)
    remodelled = _margin(aged, kept_bonds, sections, new.market, new.market)
    steps = {
        "before": before,
        "positions": (start - before) + (after - remodelled),
        "market": moved - start,
        "model": remodelled - moved,
        "after": after,
    }
    table = pd.DataFrame(list(steps.values()), columns=_CHANGING)
    return pd.concat(
        [pd.DataFrame({"step": list(steps), "currency": currencies.pop()}), table], axis=1
    )


def _margin(
    positions: pd.DataFrame,
    bond_trades: pd.DataFrame,
    sections: list[str],
    market: Market,
    like: Market,
) -> np.ndarray:
    """The rows in `market`, under the model and the account settings of `like`."""
    reference = replace(market.reference, accounts=like.reference.accounts)
    market, findings = replace(market, model=like.model, reference=reference), Findings()
    listing = Listing.of(reference, market.date)
    trades = check_trades(positions, listing, findings)
    trades = take(
        trades, np.isin(listing.section[trades.listed], [SECTIONS.index(s) for s in sections])
    )
    bonds = live_trades(
        bond_trades[: None if "fixed_income" in sections else 0],
        reference.bonds,
        market.date,
        findings,
    )
    findings.raise_problems()
    held = Held.of(trades, listing, like.model.clearing_currency)
    plan = Plan.of(market, listing, held, bonds, [(like.model, None)], findings)
    found = statements(plan, trades, bonds, findings)
    risks = {name: simulate(plan.sections[name], own.book, findings) for name, own in found.items()}
    return np.asarray(tabulate(plan, found, risks, findings)[0][_CHANGING].sum())
