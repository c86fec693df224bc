"""Margining each day of a range as it would have been, and comparing with what followed."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from distributed import Client

from riskcube.columns import days_of, sums
from riskcube.findings import Findings, InputError
from riskcube.inputs.model import Model
from riskcube.inputs.reading import ReadOptions
from riskcube.inputs.tables import DATED_POSITIONS
from riskcube.margin.backtesting import summarise
from riskcube.margin.realised import realised_losses
from riskcube.margin.totals import initial_margins
from riskcube.margin.trades import check_trades
from riskcube.market.business_days import BusinessDays
from riskcube.market.view import Market
from riskcube.report.tables import read_table, write_table, write_tables
from riskcube.scenarios.sets import ordinary_days
from riskcube.store.folder import Folder, Location, Sealed
from riskcube.store.publishing import HISTORY, destination
from tasks.graph.core import Graph, Parcel, Receipt
from tasks.graph.resuming import resumable
from tasks.graph.risk import measure_here
from tasks.inputs import Date, FilePath, Source, as_day, read_inputs
from tasks.planning import equity_only, make_plan, require_stress_periods
from tasks.results import Output, publish
from tasks.workers import check_cluster, cluster_for

_DAYS_AFTER = 400  # calendar days read beyond the range: more than any holding period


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
) -> Output:
    """Compare each day's Initial Margin, from `start` to `end`, with the loss that followed.

    The folder's positions are held throughout, unless `positions` names a file of them with a
    `date` column: each date's rows are then the whole book until the next date's.
    """
    source = Source(folder, model, store, store_version, options)
    first, last = as_day(start, "--from"), as_day(end, "--to")
    with (
        destination(out, overwrite, [*source.locations, positions]) as place,
        cluster_for(client, workers) as cluster,
    ):
        inputs = read_inputs(source, last + _DAYS_AFTER, with_positions=positions is None)
        findings, settings = inputs.findings, inputs.model
        books = (
            _books(inputs.reader.read_file(Path(positions), DATED_POSITIONS))
            if positions
            else {first: inputs.positions}
        )
        if inputs.sound:
            require_stress_periods(settings, findings)
        findings.raise_problems()
        stage = place.stage(inputs.fingerprint("backtest", str(first)))
        history = inputs.history(stage.work / HISTORY)
        findings.raise_problems()
        calendar = BusinessDays.of(history, inputs.reference).days
        days = calendar[(first <= calendar) & (calendar <= last)]
        if not len(days):
            raise InputError(f"there is no business day from {first} to {last}")
        if not books or min(books) > days[0]:
            raise InputError(f"{positions} has no positions dated {days[0]} or before; start later")
        ordinary_days(calendar[calendar <= days[0]], settings.ordinary, findings)
        findings.raise_problems()

        whole = Market(calendar[-1], calendar, history, inputs.reference, settings, inputs.origins)
        market, graph = Parcel.pack(stage.work, whole.loaded()), Graph()
        dates = np.array(list(books))
        in_force = dates[np.searchsorted(dates, days, side="right") - 1]
        parcels = {date: Parcel.pack(stage.work, books[date]) for date in np.unique(in_force)}
        for day, date in zip(days, in_force, strict=True):
            graph.report(margin_day, market, parcels[date], day, stage.work)
        check_cluster(cluster, stage.work, history)
        receipt, _ = graph.run(cluster, "Backtesting")
        findings.extend(receipt.findings)

        saved = Sealed(stage.work, receipt.checksums)
        table = pd.concat([read_table(saved, f"days/{day}") for day in days], ignore_index=True)
        if unknown := table["date"][table["realised_loss"].isna()].nunique():
            findings.note(
                "history_ends",
                "prices",
                f"the history ends too soon to give a realised loss for the last {unknown} days",
                scope="all",
                listed=True,
            )
        ordinary = settings.ordinary
        tables = {
            "backtest": table,
            "breaches": table[table["excess"].notna()],
            "summary": summarise(table, calendar, ordinary.holding_period, ordinary.confidence),
        }
        record = {"from": str(days[0]), "to": str(days[-1])} | inputs.record
        return publish(place, "backtest", record, findings, write_tables(stage.out, tables))


def _books(dated: pd.DataFrame) -> dict[np.datetime64, pd.DataFrame]:
    return {days_of(rows["date"])[0]: rows for _, rows in dated.groupby("date")}


def margin_day(
    market: Parcel[Market], positions: Parcel[pd.DataFrame], day: np.datetime64, work: Folder
) -> Receipt:
    def compute() -> Receipt:
        findings = Findings()
        try:
            table = _margin_day(market.open(), positions.open(), day, findings)
        except InputError as error:
            dated = [replace(p, message=f"margining {day}: {p.message}") for p in error.problems]
            raise InputError(dated, error.count) from None
        return Receipt(write_table(work, f"days/{day}", table, ("parquet",)), findings)

    return resumable(work, work, f"day-{day}", compute)


def _margin_day(
    whole: Market, positions: pd.DataFrame, day: np.datetime64, findings: Findings
) -> pd.DataFrame:
    market, model = whole.on(day), whole.model
    # Stress days still to come are left out. VaR needs two, so it waits for a period's second day.
    latest = market.days[-2] if model.stressed.measure == "var" else day
    begun = tuple(p for p in model.stressed.periods if np.datetime64(p[0]) <= day)
    if all(np.datetime64(period[0]) > latest for period in begun):
        begun = ()
    trades = equity_only(
        check_trades(positions, market.reference, day, findings, marked=False), market, findings
    )
    plan = make_plan(market, trades, [(model.with_periods(begun), None)], findings, backtest=True)
    findings.raise_problems()
    book, figures = (
        plan.book,
        initial_margins(measure_here(plan, findings).of(plan.choice[0]), model.total),
    )

    closing = len(market.days) - 1 + model.ordinary.holding_period
    loss = np.full(len(book.portfolios.account), np.nan)
    if closing < len(whole.days):
        loss = realised_losses(book, market, whole.on(whole.days[closing]), findings)

    def by_account(amounts: np.ndarray) -> np.ndarray:
        return sums(book.portfolios.account, amounts)

    # The fail book is segregated, so margins.csv leaves it out of Initial Margin; so does this.
    standard = ~book.portfolios.fail
    margin, realised = by_account(figures["initial_margin"] * standard), by_account(loss * standard)
    return pd.DataFrame(
        {
            "date": day,
            "member": book.accounts.member,
            "account": book.accounts.name,
            "currency": book.accounts.currency,
            "initial_margin": margin,
            "unstressed_margin": by_account(
                (figures["ordinary"] + figures["ordinary_decorrelation"]) * standard
            ),
            "realised_loss": realised,
            "excess": np.where(realised > margin, realised - margin, np.nan),
        }
    )
