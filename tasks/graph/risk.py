"""The Initial Margin graph: returns, revaluation, aggregation and measures."""

from dataclasses import dataclass
from operator import getitem
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from dask.task_spec import TaskRef

from riskcube.columns import take
from riskcube.findings import Findings
from riskcube.margin import aggregation
from riskcube.margin.aggregation import Holdings, Losses, scenario_fx
from riskcube.margin.measures import Tails, measure
from riskcube.margin.totals import Risk
from riskcube.market.view import Market
from riskcube.pricing.revaluation import Moves, Pricing, Terms, revalue
from riskcube.scenarios.returns import scenario_returns
from riskcube.scenarios.sets import Scenarios
from riskcube.store.cubes import PNL, PRICES, RETURNS, Cubes
from riskcube.store.folder import Folder
from tasks.graph import blocks
from tasks.graph.core import Graph, Parcel, Receipt
from tasks.graph.resuming import resumable
from tasks.planning import Plan


@dataclass(frozen=True)
class Site:
    """Where a graph's tasks find their input and leave their output."""

    cubes: Cubes
    work: Folder
    history: Parcel[tuple[Market, pd.DataFrame, Scenarios]]
    pricing: Parcel[tuple[Terms, Pricing]]
    holdings: Parcel[tuple[Holdings, np.ndarray, Tails]]


def cubes_of(plan: Plan, folder: Folder) -> Cubes:
    catalogue = plan.book.catalogue
    sizes = {
        RETURNS.rows: len(catalogue.factors),
        PRICES.rows: len(catalogue.terms.name),
        PNL.rows: len(plan.book.portfolios.account),
    }
    return Cubes(folder, len(plan.scenarios), sizes)


def add_risk(graph: Graph, plan: Plan, out: Folder, work: Folder, *checks: TaskRef) -> TaskRef:
    """Add the tasks that write the cubes under `out`, and give the one that yields the `Risk`.

    Revaluation waits for the returns and for `checks`, so that their problems come out together.
    """
    catalogue, holdings, count = plan.book.catalogue, plan.book.holdings(), len(plan.scenarios)
    contracts = len(catalogue.terms.name)
    site = Site(
        cubes_of(plan, out),
        work,
        Parcel.pack(work, (plan.market, catalogue.factors, plan.scenarios)),
        Parcel.pack(work, (catalogue.terms, catalogue.pricing)),
        Parcel.pack(work, (holdings, catalogue.fx_now, Tails.of(plan.tails))),
    )
    returns = [
        graph.report(build_returns, site, rows)
        for rows in blocks.returns_blocks(len(catalogue.factors), count)
    ]
    gate = graph.add(refuse_problems, *returns, *checks)
    priced = blocks.revaluation_blocks(
        catalogue.terms.treatment, catalogue.pricing.tree_steps, count
    )
    prices = [graph.report(revalue_block, site, rows, gate) for rows in priced]
    slices = blocks.portfolio_slices(site.cubes.sizes[PNL.rows])

    def sliced_losses(rows: range, whole_groups: bool) -> list[TaskRef]:
        sources = [
            ref
            for own, ref in zip(priced, prices, strict=True)
            if own.start < rows.stop and rows.start < own.stop
        ]
        losses = graph.add(aggregate_block, site, rows, whole_groups, slices, *sources)
        return [graph.add(getitem, losses, number) for number in range(len(slices))]

    partials = []
    groups = catalogue.contracts["group"].array.codes[:contracts]
    for runs in blocks.aggregation_blocks(
        groups, np.bincount(holdings.contract, minlength=contracts), count
    ):
        if len(runs) == 1:
            partials.append(sliced_losses(runs[0], True))
        else:
            parts = zip(*(sliced_losses(rows, False) for rows in runs), strict=True)
            partials.append(
                [graph.add(measure_group, site, _total(graph, list(own))) for own in parts]
            )
    measured = [
        graph.add(measure_portfolios, site, rows, _total(graph, list(own)))
        for rows, own in zip(slices, zip(*partials, strict=True), strict=True)
    ]
    for ref in measured:
        graph.report(getitem, ref, 1)
    return graph.add(join_risk, len(plan.tails), gate, *measured)


def measure_here(plan: Plan, findings: Findings) -> Risk:
    """Run the same graph in this thread, and keep no cubes."""
    graph = Graph()
    with TemporaryDirectory(prefix="riskcube-") as name:
        scratch = Folder.at(name)
        receipt, [risk] = graph.run(None, "", add_risk(graph, plan, scratch, scratch))
    findings.extend(receipt.findings)
    return Risk(*risk)


def _total(graph: Graph, parts: list[TaskRef]) -> TaskRef:
    """Sum neighbours, level by level: a fixed order, and few partial sums alive at once."""
    while len(parts) > 1:
        firsts = range(0, len(parts), blocks.FAN_IN)
        parts = [graph.add(aggregation.add, *parts[i : i + blocks.FAN_IN]) for i in firsts]
    return parts[0]


def build_returns(site: Site, rows: range) -> Receipt:
    def compute() -> Receipt:
        market, factors, scenarios = site.history.open()
        findings = Findings()
        returns = scenario_returns(
            market, factors.iloc[rows.start : rows.stop], scenarios, findings
        )
        return Receipt(site.cubes.write(RETURNS, rows.start, returns), findings)

    return resumable(site.cubes.folder, site.work, f"returns-{rows.start}-{rows.stop}", compute)


def refuse_problems(*receipts: Receipt) -> None:
    Receipt.joined(*receipts).findings.raise_problems()


def revalue_block(site: Site, rows: range, _after: None) -> Receipt:
    def compute() -> Receipt:
        every, pricing = site.pricing.open()
        terms, findings = take(every, slice(rows.start, rows.stop)), Findings()
        factors = pricing.factors_of(terms)
        prices = revalue(
            terms, Moves(factors, site.cubes.read(RETURNS, factors), pricing, findings)
        )
        findings.raise_problems()
        return Receipt(site.cubes.write(PRICES, rows.start, prices), findings)

    return resumable(site.cubes.folder, site.work, f"prices-{rows.start}-{rows.stop}", compute)


def aggregate_block(
    site: Site, rows: range, whole_groups: bool, slices: list[range], *_after: Receipt
) -> list[Losses]:
    """What the contracts in `rows` add to each slice of the portfolios."""
    every, fx_now, tails = site.holdings.open()
    own = take(every, np.flatnonzero((rows.start <= every.contract) & (every.contract < rows.stop)))
    prices = site.cubes.read(PRICES, np.arange(rows.start, rows.stop))
    fx = scenario_fx(fx_now, site.cubes.read(RETURNS, np.arange(len(fx_now))))
    own = own._replace(contract=own.contract - np.int32(rows.start))
    return [
        aggregation.aggregate(
            take(own, (part.start <= own.portfolio) & (own.portfolio < part.stop)),
            prices,
            fx,
            tails if whole_groups else Tails.of([]),
        )
        for part in slices
    ]


def measure_group(site: Site, losses: Losses) -> Losses:
    return aggregation.as_one_group(losses, site.holdings.open()[2])


def measure_portfolios(site: Site, rows: range, losses: Losses) -> tuple[Risk, Receipt]:
    if losses.portfolio.tolist() != list(rows):
        raise RuntimeError("a portfolio went missing in the aggregation")
    risk = Risk(measure(losses.loss, site.holdings.open()[2]), losses.grouped)
    return risk, Receipt(site.cubes.write(PNL, rows.start, 0.0 - losses.loss))


def join_risk(measures: int, _after: None, *slices: tuple[Risk, Receipt]) -> Risk:
    nothing = Risk(np.empty((0, measures)), np.empty((0, measures)))
    return Risk(*map(np.concatenate, zip(nothing, *(risk for risk, _ in slices), strict=True)))
