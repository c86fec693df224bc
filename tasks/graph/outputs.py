"""The rest of the end-of-day graph: mark-to-market, totals, and what the run folder keeps."""

from operator import getitem

import numpy as np
import pandas as pd

from riskcube.columns import labels
from riskcube.findings import Findings
from riskcube.inputs.model import Total
from riskcube.margin import totals
from riskcube.margin.book import Book
from riskcube.margin.mark_to_market import Marked
from riskcube.margin.totals import Columns, Risk
from riskcube.market.view import Market
from riskcube.pricing.revaluation import Treatment
from riskcube.report.tables import write_table, write_tables
from riskcube.scenarios.sets import CURRENT, Scenarios
from riskcube.store.cubes import PNL, PRICES, RETURNS, Cubes
from riskcube.store.folder import Folder, prefixed
from riskcube.store.kept import keep_tables
from riskcube.store.publishing import HISTORY, Stage
from riskcube.store.segments import Segment, open_segment
from tasks.graph.core import Graph, Parcel, Receipt
from tasks.graph.risk import add_risk, cubes_of
from tasks.planning import Day, Plan


def add_end_of_day(graph: Graph, day: Day, plan: Plan, stage: Stage) -> None:
    """Add every task of a run."""
    out, market = stage.out, plan.market
    book = Parcel.pack(stage.work, plan.book)
    inputs = Parcel.pack(stage.work, (market, day.positions, day.bond_trades))

    bonds = graph.add(margin_bond_trades, inputs)
    risk = add_risk(graph, plan, out, stage.work, graph.report(getitem, bonds, 2))
    marked = graph.add(mark_positions, book)
    for form in ("csv", "parquet"):
        graph.report(write_positions, out, book, marked, form)
        graph.report(write_bond_trades, out, bonds, form)
    graph.report(
        write_totals,
        out,
        book,
        marked,
        risk,
        graph.add(getitem, bonds, 1),
        market.model.total,
        plan.choice[0],
    )
    graph.report(label_cubes, cubes_of(plan, out), book, plan.scenarios)
    graph.report(keep_inputs, out, inputs)
    for segment in market.history.segments:
        graph.report(keep_history, out, market.history.folder, segment)


Kept = Parcel[tuple[Market, pd.DataFrame, pd.DataFrame]]
BondMargins = tuple[pd.DataFrame, Columns, Receipt]


def margin_bond_trades(inputs: Kept) -> BondMargins:
    market, _, trades = inputs.open()
    findings = Findings()
    return *totals.fixed_income(trades, market, findings), Receipt({}, findings)


def mark_positions(book: Parcel[Book]) -> Marked:
    return book.open().mark()


def write_positions(out: Folder, book: Parcel[Book], marked: Marked, form: str) -> Receipt:
    return Receipt(
        write_table(out, "positions", totals.positions_table(book.open(), marked), (form,))
    )


def write_bond_trades(out: Folder, bonds: BondMargins, form: str) -> Receipt:
    return Receipt(write_table(out, "bond_trades", bonds[0], (form,)))


def write_totals(
    out: Folder,
    parcel: Parcel[Book],
    marked: Marked,
    risk: Risk,
    bonds: Columns,
    total: Total,
    measures: np.ndarray,
) -> Receipt:
    book = parcel.open()
    portfolios = totals.portfolio_columns(book, marked, risk.of(measures), total)
    margins = totals.margins_table(
        [*totals.book_sections(book, marked, portfolios["initial_margin"]), bonds]
    )
    return Receipt(write_tables(out, {"margins": margins, "portfolios": pd.DataFrame(portfolios)}))


def label_cubes(cubes: Cubes, parcel: Parcel[Book], scenarios: Scenarios) -> Receipt:
    book = parcel.open()
    catalogue, owners = book.catalogue, book.portfolio_labels()
    factors, terms, date = catalogue.factors, catalogue.terms, catalogue.pricing.date
    sets, dates = scenarios.sets, scenarios.dates(date)
    treatments = np.array([treatment.name.lower() for treatment in Treatment], object)
    coordinates = {
        "scenario": {
            "scenario": np.where(
                sets == CURRENT, sets, sets + " " + dates.astype(str).astype(object)
            ),
            "scenario_set": sets,
            "scenario_date": dates,
        },
        RETURNS.rows: {
            "factor": labels(factors["factor"]),
            "factor_kind": labels(factors["kind"]),
            "factor_name": labels(factors["name"]),
        },
        PRICES.rows: {
            "instrument": catalogue.names,
            "treatment": treatments[terms.treatment],
            "group": catalogue.groups[: len(terms.name)],
            "currency": terms.currency,
        },
        PNL.rows: {
            "portfolio": owners["account"] + " " + owners["book"] + " " + owners["portfolio"],
            "account": owners["account"],
            "book": owners["book"],
            "clearing_currency": owners["currency"],
        },
    }
    return Receipt(cubes.describe(date, coordinates, factors["value"].to_numpy(float)))


def keep_inputs(out: Folder, inputs: Kept) -> Receipt:
    market, positions, bond_trades = inputs.open()
    return Receipt(keep_tables(out, market.reference, positions, bond_trades))


def keep_history(out: Folder, source: Folder, segment: Segment) -> Receipt:
    """A run keeps the history that it read, so that it can be explained without the store."""
    name, files = f"{HISTORY}/{segment.name}", open_segment(source, segment).files
    if files.folder != out / name:
        files.copy_to(out / name)
    kept = prefixed(name, files.checksums)
    out.flush(kept)
    return Receipt(kept)
