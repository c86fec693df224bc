"""Margining each day of a range as it would have been, and comparing with what followed."""

import pickle
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from distributed import Client

from riskcube.analysis.backtest.bond_closes import with_modelled_closes
from riskcube.analysis.backtest.judging import summarise
from riskcube.analysis.backtest.replay import Books, books_in_force, margin_past_day, past_books
from riskcube.columns import DAY
from riskcube.findings import Findings, InputError, in_context
from riskcube.inputs.folder import read_table as read_input
from riskcube.inputs.model import Model
from riskcube.inputs.reading import ReadOptions
from riskcube.inputs.tables import DATED_POSITIONS, POSITIONS
from riskcube.margin.cases import ordinary_days
from riskcube.margin.plan import require_stress_periods
from riskcube.margin.ranking import checks_tables
from riskcube.margin.unmargined import Unmargined
from riskcube.margin.unusable import leave_out
from riskcube.market.view import Market
from riskcube.portfolios.holders import Holders
from riskcube.portfolios.trades import Trades
from riskcube.products.listing import Listing
from riskcube.report.tables import read_table, write_table
from riskcube.sections.registry import SECTIONS
from riskcube.store.cubes import DailyCubes
from riskcube.store.folder import CheckedFiles, Checksums, Folder, Location
from riskcube.store.kept import keep_positions
from riskcube.store.publishing import Stage
from tasks.graph.core import Graph, Receipt, WorkFile
from tasks.graph.outputs import Kept
from tasks.graph.resuming import resumable
from tasks.inputs import Date, FilePath, Inputs, Source, as_day
from tasks.lifecycle import Handling, Job, note_left_out, open_job
from tasks.results import Output

_DAYS_AFTER = 400 * DAY  # read beyond the range: more than any holding period
_AXES = ("factor", "instrument", "portfolio", "scenario")
_FOREVER = np.datetime64("2199-12-31")


def backtest(
    folder: FilePath,
    *,
    start: Date,
    end: Date,
    out: Location,
    positions: FilePath | None = None,
    model: Model | FilePath | None = None,
    store: Location | None = None,
    store_version: int | None = None,
    options: ReadOptions | None = None,
    overwrite: bool = False,
    client: Client | None = None,
    workers: int | None = None,
    strict: bool = False,
    partial: bool = False,
    cubes: bool = False,
) -> Output:
    """Compare each day's Initial Margin, from `start` to `end`, with the loss that followed.

    The folder's positions are held throughout, unless `positions` names a file of them with a
    `date` column: each date's rows are then the whole book until the next date's. With `cubes`,
    each day's are kept along `date`.
    """
    source = Source(folder, model, store, store_version, options)
    first, last = as_day(start, "--from"), as_day(end, "--to")
    how = Handling(overwrite, client, workers, strict, partial)
    with open_job("backtest", source, last + _DAYS_AFTER, out, how, positions) as job:
        findings = job.inputs.findings
        rows = _read_positions(job.inputs, positions)
        market, books, sections, refused = _read(job, rows, first, last)
        days = _days(market, sections, first, last, findings)
        if min(books) > days[0]:
            raise InputError(f"{positions} has no positions dated {days[0]} or before; start later")
        stage, graph = job.stage(market, str(first), str(last), partial, cubes), Graph()
        whole, in_force = WorkFile.pack(stage.work, market), books_in_force(books, days)
        packed = {date: WorkFile.pack(stage.work, books[date]) for date in np.unique(in_force)}
        start_without = WorkFile.pack(stage.work, refused) if partial else None
        for day, date in zip(days, in_force, strict=True):
            graph.report(margin_day, whole, packed[date], day, stage.work, start_without, cubes)
        receipt, _ = graph.run(job.client, "Backtesting")
        findings.extend(receipt.findings)

        saved = CheckedFiles(stage.work, receipt.checksums)
        table, unmargined = (
            pd.concat([read_table(saved, f"{name}/{day}") for day in days], ignore_index=True)
            for name in ("days", "unmargined")
        )
        tables = _tables(table, market, findings)
        listing = Listing.of(market.reference, last)
        holders = Holders.joined([Holders.of(books[date], listing) for date in packed])
        latest = table.dropna(subset="initial_margin").drop_duplicates(
            ["account", "section"], keep="last"
        )
        tables |= checks_tables(findings, holders, latest, market, listing)
        files = _join_cubes(job.client, saved, stage) if cubes else {}
        record: dict[str, Any] = {"from": str(days[0]), "to": str(days[-1])}
        if job.has_members:
            pieces = keep_positions(job.scratch, rows, 0)
            files |= job.keep(
                Kept(market.history, pieces, job.inputs.bond_trades), findings, record
            )
        return job.publish(record, findings, tables, files, unmargined)


def _read_positions(inputs: Inputs, dated: FilePath | None) -> pd.DataFrame:
    if dated:
        inputs.findings.flags = [f for f in inputs.findings.flags if f.check != "no_positions"]
        return inputs.reader.read_file(Path(dated), DATED_POSITIONS)
    return read_input(inputs.reader, POSITIONS, required=not len(inputs.bond_trades))


def _read(
    job: Job, positions: pd.DataFrame, first: np.datetime64, last: np.datetime64
) -> tuple[Market, Books, list[str], Unmargined]:
    """The market in the shares of `last`, the books, and the sections held.

    In a partial job, an account that a bad row touches is left out of every day.
    """
    inputs, findings, model = job.inputs, job.inputs.findings, job.inputs.model
    if len(inputs.bond_trades) and model.fixed_income.initial_margin:
        inputs.until = _FOREVER  # a bond's only close may be much later
    history = inputs.history(job.scratch, job.client)
    if not (job.partial and inputs.sound):
        findings.raise_problems()
    market = inputs.market(last, history)
    listing = Listing.of(market.reference, last)
    books, refused = (
        past_books(positions, inputs.bond_trades, market, first, findings),
        Unmargined(),
    )
    if job.partial and findings.is_excusable:
        holders = Holders.joined([Holders.of(book, listing) for book in books.values()])
        refused = refused.including(findings.unusable, holders, listing, model.clearing_currency)
        books = {date: book[~book.of(refused.accounts)] for date, book in books.items()}
        if any(map(len, books.values())):
            findings.excuse()
    findings.raise_problems()
    held = {name for book in books.values() for name in listing.sections_of(book.listed)}
    sections = [name for name in model.margined_sections if name in held]
    if not sections:
        message = (
            "holds nothing in a section with Initial Margin, which is all that this job margins"
        )
        findings.error(message, "positions")
    if held - set(sections):
        note_left_out(model.margined_sections, findings)
    for name in sections:
        require_stress_periods(model.for_section(name), SECTIONS[name], findings)
    findings.raise_problems()
    market = with_modelled_closes(market, next(iter(books.values())), first, findings)
    return market, books, sections, refused


def _days(
    market: Market,
    sections: list[str],
    first: np.datetime64,
    last: np.datetime64,
    findings: Findings,
) -> np.ndarray:
    """Those that are a business day in some section."""
    found = []
    for name in sections:
        view = market.for_section(SECTIONS[name])
        calendar = view.calendar
        found.append(calendar.days[(first <= calendar.days) & (calendar.days <= last)])
        if not len(found[-1]):
            raise InputError(
                f"there is no business day from {first} to {last} in the {name} section"
            )
        ordinary_days(view.on(found[-1][0]), view.model.ordinary, findings)
    findings.raise_problems()
    return np.unique(np.concatenate(found))


def margin_day(
    market: WorkFile[Market],
    book: WorkFile[Trades],
    day: np.datetime64,
    work: Folder,
    left_out: WorkFile[Unmargined] | None,
    keep_cubes: bool,
) -> Receipt:
    """A partial job gives those that are `left_out` already, and the day may add to them."""

    def compute() -> Receipt:
        whole, held, findings = market.open(), book.open(), Findings()

        def margin(known: Unmargined) -> tuple[pd.DataFrame, dict[str, xr.Dataset]]:
            nonlocal findings
            known.flag(findings := Findings())
            return margin_past_day(whole, held[~held.of(known.accounts)], day, findings, keep_cubes)

        def without(known: Unmargined, error: InputError) -> Unmargined | None:
            listing, home = Listing.of(whole.reference, day), whole.model.clearing_currency
            more = known.including(error.unusable or {}, Holders.of(held, listing), listing, home)
            return more if left_out and len(more.accounts) > len(known.accounts) else None

        with in_context(f"margining {day}"):
            unmargined, result = leave_out(
                margin, left_out.open() if left_out else Unmargined(), without
            )
        table, cubes = result
        empty = unmargined.sections[
            unmargined.sections["section"].isin(whole.model.margined_sections)
        ]
        if len(empty):
            table = pd.concat([table, empty.assign(date=day)]).sort_values("account", kind="stable")
        files = write_table(work, f"days/{day}", table, ("parquet",))
        causes = unmargined.table.assign(date=np.full(len(unmargined.table), day))
        files |= write_table(work, f"unmargined/{day}", causes, ("parquet",))
        for section, dataset in cubes.items():
            files |= work.write(f"cubes/{section}/{day}", pickle.dumps(dataset))
            labels = {dim: dataset.indexes[dim].to_numpy(object) for dim in _AXES}
            files |= work.write(f"labels/{section}/{day}", pickle.dumps(labels))
        return Receipt(files, findings)

    return resumable(work, work, f"day-{day}", compute)


def _tables(table: pd.DataFrame, market: Market, findings: Findings) -> dict[str, pd.DataFrame]:
    if unknown := table["date"][
        table["realised_loss"].isna() & table["initial_margin"].notna()
    ].nunique():
        text = f"the history ends too soon to give a realised loss for the last {unknown} days"
        findings.note("history_ends", "prices", text, scope="all", listed=True)
    summaries = []
    for name in SECTIONS:
        if len(rows := table[table["section"] == name]):
            view = market.for_section(SECTIONS[name])
            days, ordinary = view.calendar.days, view.model.ordinary
            summaries.append(summarise(rows, days, ordinary.holding_period, ordinary.confidence))
    if not summaries:
        raise InputError("nothing is held on any day of the range")
    summary = pd.concat(summaries).sort_values("account", kind="stable")
    return {"backtest": table, "breaches": table[table["excess"].notna()], "summary": summary}


def _join_cubes(client: Client | None, saved: CheckedFiles, stage: Stage) -> Checksums:
    """Lay the days side by side, under all the labels that any of them has."""
    graph = Graph()
    files: Checksums = {}
    for section in SECTIONS:
        by_day = saved.below(f"labels/{section}")
        if days := sorted(by_day.checksums):
            every = [pickle.loads(by_day.read(day)) for day in days]
            labels = {
                dim: {dim: np.unique(np.concatenate([day[dim] for day in every]))}
                for dim in every[0]
            }
            cubes = DailyCubes(
                stage.out, section, {"date": {"date": np.array(days, "datetime64[D]")}} | labels
            )
            files |= cubes.describe()
            layout = WorkFile.pack(stage.work, cubes)
            for place, day in enumerate(days):
                name = f"cubes/{section}/{day}"
                graph.report(
                    write_day,
                    layout,
                    place,
                    CheckedFiles(saved.folder, {name: saved.checksums[name]}),
                )
    return files | graph.run(client, "Joining the cubes")[0].checksums


def write_day(cubes: WorkFile[DailyCubes], place: int, saved: CheckedFiles) -> Receipt:
    day: xr.Dataset = pickle.loads(saved.read(*saved.checksums))
    return Receipt(cubes.open().write(place, day))
