"""The margin before and after extra trades, from a run's stored cubes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from riskcube.checks.table import as_records, refuse_warnings
from riskcube.columns import labels, lookup
from riskcube.findings import UNHEARD, Findings, InputError
from riskcube.inputs.reading import Reader, ReadOptions, read_frame
from riskcube.inputs.reading.options import FILE
from riskcube.inputs.schema import Table
from riskcube.inputs.tables import BOND_TRADES, POSITIONS
from riskcube.margin import totals
from riskcube.margin.initial import InitialMargin
from riskcube.margin.plan import Plan
from riskcube.margin.statements import Statement, bond_trades_table, positions_table, statements
from riskcube.margin.totals import AMOUNTS
from riskcube.margin.valuation import Valuation
from riskcube.portfolios.bond_trades import check_bond_trades
from riskcube.portfolios.book import Book
from riskcube.portfolios.holders import Holders
from riskcube.portfolios.trades import Trades, check_trades
from riskcube.products.settlement import settlement_prices
from riskcube.report.tables import write_tables
from riskcube.sections.registry import SECTIONS
from riskcube.store.folder import Location
from riskcube.store.manifests import fingerprint
from riskcube.store.publishing import destination
from tasks.inputs import FilePath
from tasks.opened import OpenedRun
from tasks.results import Output, opened_run, publish


def _optional(table: Table, *names: str) -> Table:
    columns = (replace(c, required=c.required and c.name not in names) for c in table.columns)
    return replace(table, columns=tuple(columns))


# A trade that is only being tried out needs no id and no date.
TRIED_BOND_TRADES = _optional(BOND_TRADES, "trade", "trade_date")

Given: TypeAlias = FilePath | pd.DataFrame | bytes  # bytes are a CSV file's


@dataclass(frozen=True)
class Trial:
    """The touched accounts, as they would be."""

    plan: Plan
    statements: dict[str, Statement]
    margins: pd.DataFrame
    portfolios: pd.DataFrame
    holders: Holders
    initial: dict[str, InitialMargin]
    added: dict[str, Book]  # the trades alone


def whatif(
    run: Output | Location,
    *,
    trades: FilePath | pd.DataFrame | None = None,
    bond_trades: FilePath | pd.DataFrame | None = None,
    out: Location | None = None,
    options: ReadOptions | None = None,
    overwrite: bool = False,
    strict: bool = False,
) -> pd.DataFrame:
    """Each touched account's margins with the trades added, beside what they were.

    `trades` has the columns of `positions`, and `bond_trades` those of its namesake. Pass the same
    `Output` again for quick answers: it keeps the run open. The frame's `attrs` hold the `checks`
    that touch these accounts, and any new warnings and substitutions.
    """
    opened, findings = opened_run(run), Findings()
    checksums: dict[str, str] = {}
    if FILE in map(str.lower, opened.manifest.get("inputs", ())):
        options = (options or ReadOptions()).over(ReadOptions(**opened.manifest["read_options"]))
    extra = read_trades(trades, bond_trades, options, opened, findings, checksums)
    trial = try_trades(opened, extra, findings, whole=out is not None)
    answer = _before_and_after(opened, trial.margins)
    checks = opened.checks(trial.holders, trial.margins, findings)
    findings = opened.acknowledging(findings)
    if strict:
        refuse_warnings(checks)
    if out is not None:
        reads = [given for given in (trades, bond_trades) if not isinstance(given, pd.DataFrame)]
        with destination(out, overwrite, [run, *reads]) as place:
            tables = {
                "whatif": answer,
                "margins": totals.margins_table([trial.margins]),
                "portfolios": trial.portfolios,
                "positions": positions_table(trial.plan, trial.statements),
                "bond_trades": bond_trades_table(trial.plan, trial.statements),
                "checks": checks,
            }
            record = {key: opened.manifest[key] for key in ("date", "model")}
            record |= {"run": str(opened.files.folder), "inputs": checksums}
            files = write_tables(place.stage(fingerprint(checksums)).out, tables)
            publish(place, "whatif", record, findings, files)
    answer.attrs = findings.summary() | {"checks": as_records(checks)}
    return answer


def read_trades(
    trades: Given | None,
    bond_trades: Given | None,
    options: ReadOptions | None,
    run: OpenedRun,
    findings: Findings,
    checksums: dict[str, str],
    admit: Callable[[pd.DataFrame], pd.DataFrame] | None = None,
) -> Trades:
    """Checked, and today's unless they are dated (ruling 31). `trades` may hold bond trades too.

    `admit` sees each table before the run is asked about any account, and fills in the accounts.
    """
    date = run.market.date

    def read(source: Given, table: Table, name: str, found: Findings) -> pd.DataFrame:
        table = replace(_optional(table, "account") if admit else table, tried=True)
        if isinstance(source, pd.DataFrame | bytes):
            rows = read_frame(source, table, name, options, found)
        else:
            reader = Reader(None, options, found)
            rows = reader.read_file(Path(source), table)
            checksums.update(reader.checksums)
        if (later := rows["trade_date"].to_numpy() > date).any():
            message = f"{{trade_date}} is after the run's date; write {date}, or leave it empty"
            found.reject(rows[later], "trade_date", message)
        return admit(rows) if admit else rows

    extra, count = Trades.blank(), 0
    if trades is not None:
        found = Findings()
        rows = read(trades, POSITIONS, "trades", found)
        unread = rows.empty and found.count and bond_trades is None
        if unread and len(read(trades, TRIED_BOND_TRADES, "trades", Findings())):
            bond_trades = trades
        else:
            findings.extend(found)
            extra, count = check_trades(_as_todays(rows, run), run.listing, findings), len(rows)
    if bond_trades is not None:
        rows = read(bond_trades, TRIED_BOND_TRADES, "bond_trades", findings)
        ids = np.where(
            rows["trade"].isna(), "row " + rows["row"].astype(str), labels(rows["trade"])
        )
        rows = rows.assign(
            trade=pd.Categorical(pd.array(ids, "str")),
            trade_date=rows["trade_date"].fillna(pd.Timestamp(date)),
        )
        _refuse_repeated_ids(rows, run, findings)
        extra = Trades.joined(extra, check_bond_trades(rows, run.listing, findings))
        count += len(rows)
    findings.raise_problems()
    if not count:
        raise InputError("the trades table holds no rows; give --trades or --bond-trades some")
    if not len(extra):
        raise InputError(f"every trade settles by {date}, and so changes no margin")
    return extra


def _as_todays(rows: pd.DataFrame, run: OpenedRun) -> pd.DataFrame:
    """An undated future with no price is bought or sold at today's close."""
    undated, market = rows["trade_date"].isna().to_numpy(), run.market
    if not undated.any():
        return rows
    rows = rows.assign(trade_date=np.where(undated, market.date, rows["trade_date"].to_numpy()))
    if (unpriced := undated & rows["trade_price"].isna().to_numpy()).any():
        names, price = labels(rows["instrument"]), rows["trade_price"].to_numpy().copy()
        listed = lookup(market.reference.ids, names)
        futures = unpriced & (listed >= 0) & run.listing.pays_variation[listed]
        for section in set(market.reference.describe(names[futures], "section")):
            in_section = futures & (market.reference.describe(names, "section") == section)
            place, distinct = pd.factorize(names[in_section])
            view = market.for_section(SECTIONS[section])
            price[in_section] = settlement_prices(distinct, distinct[:0], view).today[place, 0]
        rows = rows.assign(trade_price=price)
    return rows


def _refuse_repeated_ids(rows: pd.DataFrame, run: OpenedRun, findings: Findings) -> None:
    held = run.trades_of(pd.unique(labels(rows["account"]))).tickets
    held = rows[:0] if held is None else held
    keys = pd.concat(
        [held[["trade", "account"]].astype("str"), rows[["trade", "account"]].astype("str")]
    )
    repeated = keys.duplicated().to_numpy()[len(held) :]
    findings.reject(
        rows[repeated],
        "trade",
        "there is a trade {trade} in this account already; give this one another id",
    )


def to_margin(
    run: OpenedRun, accounts: np.ndarray, extra: Trades, *, whole: bool
) -> tuple[Trades, Trades]:
    """All that the accounts would hold; and what of it must be margined again. Sections never
    offset one another, so unless the `whole` is wanted that is the sections traded in."""
    held = Trades.joined(run.trades_of(accounts), extra)
    return held, held if whole else held.within(run.listing.sections_of(extra.listed), run.listing)


def try_trades(
    run: OpenedRun,
    extra: Trades,
    findings: Findings,
    accounts: np.ndarray | None = None,
    *,
    whole: bool = True,
) -> Trial:
    """For the `accounts`, which are by default those of the trades.

    Unless the trial is to be `whole`, a section with no new trade has only the run's `margins`.
    """
    findings.flags += run.notices
    accounts = pd.unique(extra.account) if accounts is None else accounts
    held, trades = to_margin(run, accounts, extra, whole=whole)
    plan = run.plan_for(trades, findings)
    found = statements(plan, trades, findings)
    findings.raise_problems()
    alone = statements(replace(plan, sections=plan.revalued), extra, UNHEARD)
    added = {name: statement.book for name, statement in alone.items()}
    initial = {
        name: run.margin_with(
            added.get(name), found[name].book, Valuation(section, findings, run.stored[name])
        )
        for name, section in plan.revalued.items()
        if name in found
    }
    margins, portfolios = totals.tabulate(found, initial, findings)
    if not whole:
        margins = run.with_other_sections(margins, accounts)
    return Trial(plan, found, margins, portfolios, Holders.of(held, run.listing), initial, added)


def _before_and_after(run: OpenedRun, margins: pd.DataFrame) -> pd.DataFrame:
    columns: dict[str, Any] = {
        name: labels(margins[name]) for name in ("member", "account", "section", "currency")
    }
    stored = run.margins_of(columns["account"], columns["section"])
    for name, before in zip(AMOUNTS, stored.T, strict=True):
        after = margins[name].to_numpy()
        before = np.where(np.isnan(before) & ~np.isnan(after), 0.0, before)  # a new account's
        columns |= {
            f"{name}_before": before,
            f"{name}_after": after,
            f"{name}_change": after - before,
        }
    return pd.DataFrame(columns, copy=False)
