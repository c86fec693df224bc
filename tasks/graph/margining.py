"""The graph that every margining job shares.

deal trades -> net and mark, by block of accounts --+----------------+
                                                    |                v
returns, by factor ------------------> any problem? +-> prices -> P&L, measures, totals
                                                      by contract    by block of accounts
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from dask.task_spec import TaskRef

from riskcube.analysis.members.disclosure import warnings_of_holders
from riskcube.checks.substitutions import fallbacks
from riskcube.cubes import PNL, PRICES, RETURNS
from riskcube.findings import Findings, Flag, Substitution
from riskcube.margin import totals
from riskcube.margin.measures import Tails, risk_measures
from riskcube.margin.plan import Plan, SectionPlan
from riskcube.margin.pnl import fx_factors, portfolio_pnl, scenario_fx
from riskcube.margin.ranking import checks_tables
from riskcube.margin.statements import Statement, statements
from riskcube.portfolios.book import Book
from riskcube.portfolios.holders import Holders
from riskcube.products.revaluation import scenario_prices
from riskcube.scenarios.returns import scenario_returns
from riskcube.store.cubes import Cubes
from riskcube.store.folder import Folder
from tasks.graph import blocks
from tasks.graph.core import Graph, Parcel, Receipt
from tasks.graph.membership import Dealt, Membership, gather
from tasks.graph.resuming import resumable


@dataclass(frozen=True)
class Workspace:
    """Where a graph's tasks find their plan, and leave their cubes and their receipts."""

    plan: Parcel[Plan]
    cubes: Mapping[str, Cubes]
    work: Folder

    @classmethod
    def of(cls, plan: Plan, out: Folder, work: Folder) -> "Workspace":
        """`work` must be this plan's alone: its receipts are trusted."""
        cubes = {
            name: Cubes(out, name, plan.market.date, len(own.scenarios))
            for name, own in plan.margined.items()
        }
        return cls(Parcel.pack(work, plan), cubes, work)

    def section(self, name: str) -> SectionPlan:
        return self.plan.open().sections[name]

    def returns(self, section: str, factors: np.ndarray) -> xr.Dataset:
        return self.cubes[section].read(
            RETURNS, factors, self.section(section).pricing.factor_labels
        )

    def pnl(self, section: str, statement: Statement) -> xr.Dataset:
        """`portfolio_pnl` and `group_risk` of one block of accounts, from the price cube."""
        return self.book_pnl(section, statement.book, self.section(section).packed_tails)

    def book_pnl(self, section: str, book: Book, tails: Tails) -> xr.Dataset:
        plan, cubes = self.section(section), self.cubes[section]

        def prices(contracts: np.ndarray) -> xr.Dataset:
            return cubes.read(PRICES, contracts, plan.pricing.names)

        fx = scenario_fx(plan.catalogue, self.returns(section, fx_factors(plan.catalogue)))
        return portfolio_pnl(book.holdings, book.portfolio_ids(), prices, fx, tails)


@dataclass(frozen=True)
class Block:
    """Some accounts, netted and marked to market."""

    statements: dict[str, Statement]
    holders: Holders
    receipt: Receipt


@dataclass(frozen=True)
class Margins:
    """A block's rows of the margins table, for each `case` and with the measures summed by
    account; and the first case's rows of the portfolios table."""

    margins: pd.DataFrame
    portfolios: pd.DataFrame
    receipt: Receipt
    edges: dict[str, dict[int, np.ndarray]] = field(default_factory=dict)  # P&L yet to be written


class Checked(NamedTuple):
    """The checks' tables, all that the job found, and which warnings each member may see."""

    tables: dict[str, pd.DataFrame]
    findings: Findings
    for_members: list[Flag]


def receipt_of(result: Block | Margins) -> Receipt:
    return result.receipt


def add_blocks(graph: Graph, plan: Plan, space: Workspace, membership: Membership) -> list[TaskRef]:
    """Tasks that yield each `Block`."""
    scenarios = max(len(own.scenarios) for own in plan.sections.values())
    dealt, bond_trades = membership.deal(graph, blocks.account_blocks(membership.sizes, scenarios))
    everything = graph.add(gathered, *dealt)
    return [
        graph.add(net_block, space, number, own, everything)
        for number, own in enumerate(bond_trades)
    ]


def add_returns(graph: Graph, plan: Plan, space: Workspace, netted: Sequence[TaskRef]) -> TaskRef:
    """Tasks that write every section's returns, and one that refuses their problems and the marks'.

    All later work waits for that one, so that the problems come out together, and leave nothing.
    """
    marks = [graph.report(receipt_of, block) for block in netted]
    returns = [
        graph.report(build_returns, space, name, rows)
        for name, own in plan.margined.items()
        for rows in blocks.returns_blocks(own)
    ]
    return graph.add(refuse_problems, *returns, *marks)


def add_prices(graph: Graph, plan: Plan, space: Workspace, sound: TaskRef) -> TaskRef:
    """Tasks that write every section's scenario prices, and the one that ends when they have."""
    prices = [
        graph.report(revalue_block, space, name, rows, sound)
        for name, own in plan.margined.items()
        for rows in blocks.revaluation_blocks(own)
    ]
    return graph.add(refuse_problems, *prices) if prices else sound


def add_margins(
    graph: Graph,
    space: Workspace,
    netted: Sequence[TaskRef],
    priced: TaskRef,
    *,
    keep_pnl: bool = False,
) -> list[TaskRef]:
    """Tasks that yield each block's `Margins`."""
    counts = (
        graph.add(gathered, *(graph.add(count_portfolios, block) for block in netted))
        if keep_pnl
        else None
    )
    margins = [
        graph.add(margin_block, space, block, number, counts, priced)
        for number, block in enumerate(netted)
    ]
    for block in margins:
        graph.report(receipt_of, block)
    return margins


def add_margining(
    graph: Graph, plan: Plan, space: Workspace, membership: Membership
) -> tuple[list[TaskRef], TaskRef]:
    """All of the above, for a job that keeps no cubes: each `Block`, and the margins as one
    table."""
    netted = add_blocks(graph, plan, space, membership)
    priced = add_prices(graph, plan, space, add_returns(graph, plan, space, netted))
    return netted, graph.add(join_margins, *add_margins(graph, space, netted, priced))


def add_checks(
    graph: Graph,
    space: Workspace,
    found: Findings,
    netted: Sequence[TaskRef],
    margins: TaskRef,
    *,
    for_members: bool = True,
    homes: Sequence[str] = (),
) -> TaskRef:
    """The task that yields `Checked`, for `found` and every receipt reported so far.

    A run needs nothing `for_members`, since it keeps its input and they can be checked afresh.
    `homes` are as for `checks_tables`.
    """
    holders = [graph.add(getattr, block, "holders") for block in netted]
    findings = graph.add(joined_findings, Parcel.pack(space.work, found), *graph.reported)
    return graph.add(tabulate_checks, space, findings, margins, for_members, tuple(homes), *holders)


def gathered(*results: object) -> tuple[object, ...]:
    return results


def net_block(
    space: Workspace, number: int, bond_trades: Parcel[pd.DataFrame], dealt: Sequence[Dealt]
) -> Block:
    plan, findings = space.plan.open(), Findings()
    trades, bonds = gather(number, dealt), bond_trades.read()
    found = statements(plan, trades, bonds, findings)
    return Block(found, Holders.of(trades, bonds, plan.market.reference), Receipt({}, findings))


def build_returns(space: Workspace, section: str, rows: range) -> Receipt:
    def compute() -> Receipt:
        plan, findings = space.section(section), Findings()
        factors = plan.pricing.factors.iloc[rows.start : rows.stop]
        returns = scenario_returns(plan.market, factors, plan.scenarios, findings)[RETURNS.name]
        return Receipt(space.cubes[section].write(RETURNS, rows.start, returns.values), findings)

    name = f"{section}-returns-{rows.start}-{rows.stop}"
    return resumable(space.cubes[section].folder, space.work, name, compute)


def refuse_problems(*receipts: Receipt) -> None:
    findings = Findings()
    findings.extend(*(receipt.findings for receipt in receipts if receipt.findings.count))
    findings.raise_problems()


def revalue_block(space: Workspace, section: str, rows: range, _after: None) -> Receipt:
    def compute() -> Receipt:
        pricing, contracts, findings = space.section(section).pricing, np.asarray(rows), Findings()
        returns = space.returns(section, pricing.factors_of(contracts))
        prices = scenario_prices(pricing, contracts, returns, findings)[PRICES.name]
        return Receipt(space.cubes[section].write(PRICES, rows.start, prices.values), findings)

    name = f"{section}-prices-{rows.start}-{rows.stop}"
    return resumable(space.cubes[section].folder, space.work, name, compute)


def count_portfolios(block: Block) -> dict[str, int]:
    return {name: len(own.book.portfolios.account) for name, own in block.statements.items()}


def margin_block(
    space: Workspace,
    block: Block,
    number: int,
    counts: Sequence[dict[str, int]] | None,
    _after: None,
) -> Margins:
    """With `counts`, each block's portfolios by section, it writes its rows of the P&L cubes."""
    receipt, risks, edges = Receipt(), {}, {}
    for name in block.statements.keys() & space.cubes.keys():
        pnl = space.pnl(name, block.statements[name])
        risks[name] = risk_measures(pnl, space.section(name).packed_tails)
        if counts is not None:
            first = sum(earlier.get(name, 0) for earlier in counts[:number])
            written, edges[name] = space.cubes[name].write_inner(PNL, first, pnl[PNL.name].values)
            receipt.checksums |= written
    return Margins(
        *totals.tabulate(space.plan.open(), block.statements, risks, receipt.findings),
        receipt,
        edges,
    )


def join_margins(*parts: Margins) -> pd.DataFrame:
    return pd.concat([part.margins for part in parts], ignore_index=True)


def joined_findings(found: Parcel[Findings], *receipts: Receipt) -> Findings:
    findings = found.read()
    findings.extend(*(receipt.findings for receipt in receipts))
    findings.substitutions = Substitution.merged(findings.substitutions)
    return findings


def tabulate_checks(
    space: Workspace,
    found: Findings,
    margins: pd.DataFrame,
    for_members: bool,
    homes: Sequence[str],
    *parts: Holders,
) -> Checked:
    plan, findings, holders = space.plan.open(), Findings(), Holders.joined(parts)
    findings.extend(found)
    fallbacks(findings.substitutions, plan.scenario_days(), findings)
    tables = checks_tables(findings, holders, margins[margins["case"] == 0], plan.market, homes)
    shown = warnings_of_holders(findings.flags, holders, plan.market) if for_members else []
    return Checked(tables, findings, shown)
