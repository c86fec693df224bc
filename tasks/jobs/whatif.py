"""The margin before and after extra trades, from a run's stored cubes."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from riskcube.columns import lookup, stack, take
from riskcube.findings import Findings, InputError
from riskcube.inputs.reading import Reader, ReadOptions, read_frame
from riskcube.inputs.tables import POSITIONS
from riskcube.margin import totals
from riskcube.margin.aggregation import aggregate
from riskcube.margin.book import Book
from riskcube.margin.measures import measure
from riskcube.margin.totals import AMOUNTS, Columns, Risk
from riskcube.margin.trades import Trades, check_trades
from riskcube.report.tables import read_table, write_tables
from riskcube.store.folder import Location
from riskcube.store.manifests import fingerprint
from riskcube.store.publishing import destination
from tasks.inputs import FilePath
from tasks.opened import OpenedRun
from tasks.results import Output, opened_run, publish


def whatif(
    run: Output | Location,
    *,
    trades: FilePath | pd.DataFrame,
    out: Location | None = None,
    options: ReadOptions | None = None,
    overwrite: bool = False,
) -> pd.DataFrame:
    """Each touched account's margins with `trades` added, beside what they were.

    `trades` has the columns of `positions`. Pass the same `Output` again for quick answers: it
    keeps the run open. The frame's `attrs` hold any warnings and new substitutions.
    """
    opened, findings = opened_run(run), Findings()
    extra, checksums = _read_trades(trades, options, opened, findings)
    held = opened.trades_of(pd.unique(extra.account))
    book = opened.book(stack(held, extra), findings)
    marked, risk = book.mark(), _risk(opened, book, extra, findings)
    portfolios = totals.portfolio_columns(book, marked, risk, opened.market.model.total)
    sections = totals.book_sections(book, marked, portfolios["initial_margin"])
    answer = _before_and_after(opened, sections)
    answer.attrs = findings.summary()
    if out is not None:
        reads = [run, None if isinstance(trades, pd.DataFrame) else trades]
        with destination(out, overwrite, reads) as place:
            stage, touched = place.stage(fingerprint(checksums)), book.accounts.name
            stored = opened.margins[opened.margins["account"].isin(touched)]
            bonds = {
                name: cells.to_numpy()
                for name, cells in stored[stored["section"] == "fixed_income"].items()
            }
            bond_trades = read_table(opened.files, "bond_trades")
            tables = {
                "whatif": answer,
                "margins": totals.margins_table([*sections, bonds]),
                "portfolios": pd.DataFrame(portfolios),
                "positions": totals.positions_table(book, marked),
                "bond_trades": bond_trades[bond_trades["account"].isin(touched)],
            }
            record = {key: opened.manifest[key] for key in ("date", "model")}
            record |= {"run": str(opened.files.folder), "inputs": checksums}
            publish(place, "whatif", record, findings, write_tables(stage.out, tables))
    return answer


def _read_trades(
    trades: FilePath | pd.DataFrame, options: ReadOptions | None, run: OpenedRun, findings: Findings
) -> tuple[Trades, dict[str, str]]:
    if isinstance(trades, pd.DataFrame):
        rows, checksums = read_frame(trades, POSITIONS, "trades", options, findings), {}
    else:
        reader = Reader(Path(), options, findings)
        rows, checksums = reader.read_file(Path(trades), POSITIONS), reader.checksums
    date = run.market.date
    if (later := rows["trade_date"].to_numpy() > date).any():
        message = f"{{trade_date}} is after the run's date; write {date}, or leave it empty"
        findings.reject(rows[later], "trade_date", message)
    extra = check_trades(rows, run.market.reference, date, findings)
    findings.raise_problems()
    if rows.empty:
        raise InputError("the trades table holds no rows")
    return extra, checksums


def _risk(run: OpenedRun, book: Book, extra: Trades, findings: Findings) -> Risk:
    """Only the groups that the trades touch are aggregated again, with them and without."""
    holdings, positions, catalogue = book.holdings(), book.positions, book.catalogue
    contracts = len(catalogue.contracts)
    keys = (positions.account * 2 + positions.fail) * contracts + positions.contract
    traded = (
        lookup(book.accounts.name, extra.account) * 2 + extra.fail
    ) * contracts + catalogue.rows(extra.key)
    added = np.bincount(np.searchsorted(keys, traded), extra.net, len(keys))
    is_traded, equity = np.isin(keys, traded), book.portfolio >= 0

    cell = holdings.portfolio.astype(np.int64) * contracts + holdings.group
    touched = np.isin(cell, cell[is_traded[equity]])
    after, prices, fx = run.priced(book, take(holdings, touched), findings)
    multiplier = catalogue.contracts["multiplier"].to_numpy()[holdings.contract[touched]]
    before = after._replace(exposure=(positions.net - added)[equity][touched] * multiplier)
    new, old = (aggregate(own, prices, fx, run.packed_tails) for own in (after, before))

    rows, risk = run.stored(book)
    risk.whole[new.portfolio] = measure(
        run.losses(rows[new.portfolio]) - old.loss + new.loss, run.packed_tails
    )
    risk.grouped[new.portfolio] += new.grouped - old.grouped
    return risk


def _before_and_after(run: OpenedRun, sections: list[Columns]) -> pd.DataFrame:
    columns: dict[str, Any] = {
        name: np.concatenate([rows[name] for rows in sections]) for name in sections[0]
    }
    stored = run.margins_of(columns["account"], columns["section"])
    for name, before in zip(AMOUNTS, stored.T, strict=True):
        after = columns.pop(name)
        before = np.where(
            np.isnan(before) & ~np.isnan(after), 0.0, before
        )  # a new account owed nothing
        columns |= {
            f"{name}_before": before,
            f"{name}_after": after,
            f"{name}_change": after - before,
        }
    order = np.argsort(columns["account"], kind="stable")
    return pd.DataFrame({name: values[order] for name, values in columns.items()}, copy=False)
