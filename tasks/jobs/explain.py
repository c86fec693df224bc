"""Why an account pays what it pays, and why that changed between two runs."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from riskcube.analysis.explanation.changes import Standing, shared_sections, split_change
from riskcube.analysis.explanation.contributions import contributions
from riskcube.findings import UNHEARD, InputError
from riskcube.margin.measures import MEASURES
from riskcube.margin.parts import binding
from riskcube.portfolios.book import Book
from riskcube.portfolios.later_books import LATER_BOOKS
from riskcube.report.tables import write_tables
from riskcube.store.folder import Location
from riskcube.store.manifests import fingerprint
from riskcube.store.publishing import destination
from tasks.opened import OpenedRun
from tasks.results import Output, opened_run, publish

_TAIL = ["book", "portfolio", "measure", "rank", "date", "loss", "weight", "section"]
_SHARES = ["book", "portfolio", "group", "instrument", "net", *MEASURES, "section"]
_ROLL_OFF = ["book", "portfolio", "later_book", "instrument", "net", "later_net", "section"]
_ALONE = [f"{name}_alone" for name in MEASURES]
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
    tables = {"margins": margins} | initial_margin_tables(opened, account)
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
            publish(place, "explain", record, UNHEARD, files)
    return tables


def initial_margin_tables(run: OpenedRun, account: str) -> Tables:
    accounts = np.array([account], object)
    portfolios = run.portfolios[run.portfolios["account"] == account]
    books = run.books_of(accounts)
    parts = [_section(run, name, book) for name, book in books.items()]
    tail = pd.DataFrame([row for rows, _ in parts for row in rows], columns=_TAIL)
    shares = (
        pd.concat([rows for _, rows in parts])
        if parts
        else pd.DataFrame(columns=[*_SHARES, *_ALONE])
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
        "roll_off": pd.DataFrame(
            [row for name, book in books.items() for row in _rolling_off(run, name, book)],
            columns=_ROLL_OFF,
        ),
        "substitutions": pd.DataFrame(
            substituted, columns=["what", "subject", "source", "count", "dates"]
        ),
        "checks": run.checks(run.holders(accounts), run.margins),
    }


def _section(
    run: OpenedRun, section: str, book: Book
) -> tuple[list[tuple[object, ...]], pd.DataFrame]:
    """The tail scenarios, and each position's contribution."""
    valuation, names = run.valuation(section), book.portfolio_labels()
    losses, dates, tails = run.losses(section, book), valuation.plan.dates, valuation.plan.tails
    scenarios: list[tuple[object, ...]] = [
        (*portfolio, name, rank, dates[column], loss[column], weight, section)
        for *portfolio, loss in zip(names["book"], names["portfolio"], losses, strict=True)
        for name, tail in zip(MEASURES, tails, strict=True)
        for rank, (column, weight) in enumerate(zip(*tail.worst(loss), strict=True), 1)
    ]
    shares = contributions(book, losses, valuation, alone=True)
    owner = shares["portfolio"]
    return scenarios, shares.assign(
        book=names["book"][owner], portfolio=names["portfolio"][owner], section=section
    )


def _rolling_off(run: OpenedRun, section: str, book: Book) -> Iterator[tuple[object, ...]]:
    """Each position that a later book holds otherwise than today's."""
    plan, names, positions = run.plan.sections[section], book.portfolio_labels(), book.positions
    for later in book.later if plan.parameters.later_books else ():
        for row, net in zip(later.positions, later.net, strict=True):
            portfolio = (names[key][book.exposures.portfolio[row]] for key in ("book", "portfolio"))
            instrument = plan.catalogue.names[positions.contract[row]]
            yield *portfolio, LATER_BOOKS[later.book], instrument, positions.net[row], net, section


def standing(run: OpenedRun, accounts: np.ndarray) -> Standing:
    run.require_margined(accounts)
    tables = run.positions, run.bond_trades, run.margins
    return Standing(run.market, *(rows[rows["account"].isin(accounts)] for rows in tables))


def _change(old: OpenedRun, new: OpenedRun, account: str) -> pd.DataFrame:
    """It covers the sections that have Initial Margin in both runs."""
    accounts, sections = np.array([account], object), shared_sections(old.market, new.market)
    then, now = standing(old, accounts), standing(new, accounts)
    rows = pd.concat([then.margins, now.margins])
    currencies = set(rows["currency"][rows["section"].isin(sections)])
    if not currencies:
        raise InputError(
            f"neither run has {' or '.join(sections)} positions of account {account!r}"
        )
    if len(currencies) > 1:
        raise InputError(
            f"{account} clears in different currencies in the two runs, so they do not compare"
        )
    steps = split_change(then, now, accounts)
    table = pd.concat(steps.values(), ignore_index=True)
    table.insert(0, "currency", currencies.pop())
    table.insert(0, "step", list(steps))
    return table
