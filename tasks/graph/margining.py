"""The graph that every margining job shares.

deal trades -> net and mark, by block of accounts --+----------------+
                                                    |                v
returns, by factor ------------------> any problem? +-> prices -> P&L, measures, totals
                                                      by contract    by block of accounts
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
from dask.task_spec import TaskRef

from riskcube.cubes import PNL, PRICES, RETURNS, Variable, numbered
from riskcube.findings import UNHEARD, Findings, Substitution
from riskcube.margin import totals
from riskcube.margin.initial import InitialMargin
from riskcube.margin.plan import Plan, SectionPlan, concluded
from riskcube.margin.ranking import checks_tables
from riskcube.margin.statements import Statement, statements
from riskcube.margin.valuation import Valuation
from riskcube.portfolios.holders import Holders
from riskcube.store.cubes import Cubes
from riskcube.store.folder import Folder
from tasks.graph import blocks
from tasks.graph.core import Graph, Receipt, WorkFile
from tasks.graph.membership import Dealt, Membership, gather
from tasks.graph.resuming import resumable


@dataclass(frozen=True)
class Workspace:
    """Where a graph's tasks find their plan, and leave their cubes and their receipts."""

    plan: WorkFile[Plan]
    cubes: Mapping[str, Cubes]
    work: Folder
    numbered: bool = False  # the cubes' scenarios are not the plan's, and go by number

    @classmethod
    def of(cls, plan: Plan, out: Folder, work: Folder) -> "Workspace":
        """`work` must be this plan's alone: its receipts are trusted."""
        cubes = {
            name: Cubes(out, name, plan.market.date, len(section.scenarios))
            for name, section in plan.revalued.items()
        }
        return cls(WorkFile.pack(work, plan), cubes, work)

    def section(self, name: str) -> SectionPlan:
        return self.plan.open().sections[name]

    def valuation(
        self,
        section: str,
        findings: Findings = UNHEARD,
        written: Iterable[Variable] = (RETURNS, PRICES),
    ) -> Valuation:
        """`written` are the cubes that earlier tasks have finished."""
        plan, cubes = self.section(section), self.cubes[section]
        scenarios = numbered(cubes.scenarios) if self.numbered else plan.scenarios.labels
        rows = {RETURNS: plan.pricing.factor_labels, PRICES: plan.pricing.names}
        return Valuation(plan, findings, {v: cubes.written(v, rows[v], scenarios) for v in written})

    def write(
        self,
        section: str,
        variable: Variable,
        rows: range,
        compute: Callable[[Findings], np.ndarray],
    ) -> Receipt:
        """Write these rows of a cube, unless an earlier attempt did."""
        cubes, findings = self.cubes[section], Findings()

        def write() -> Receipt:
            return Receipt(cubes.write(variable, rows.start, compute(findings)), findings)

        name = f"{section}-{variable.name}-{rows.start}-{rows.stop}"
        return resumable(cubes.folder, self.work, name, write)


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
    """The checks' tables, and all that the job found."""

    tables: dict[str, pd.DataFrame]
    findings: Findings


def receipt_of(result: Block | Margins) -> Receipt:
    return result.receipt


def add_blocks(graph: Graph, plan: Plan, space: Workspace, membership: Membership) -> list[TaskRef]:
    """Tasks that yield each `Block`."""
    scenarios = max(len(section.scenarios) for section in plan.sections.values())
    firsts = blocks.account_blocks(membership.sizes, scenarios)
    dealt = graph.add(gathered, *membership.deal(graph, firsts))
    return [graph.add(net_block, space, number, dealt) for number in range(len(firsts))]


def add_returns(graph: Graph, plan: Plan, space: Workspace, netted: Sequence[TaskRef]) -> TaskRef:
    """Tasks that write every section's returns, and one that refuses their problems and the marks'.

    All later work waits for that one, so that the problems come out together, and leave nothing.
    """
    marks = [graph.report(receipt_of, block) for block in netted]
    returns = [
        graph.report(build_returns, space, name, rows)
        for name, section in plan.revalued.items()
        for rows in blocks.returns_blocks(section)
    ]
    return graph.add(refuse_problems, *returns, *marks)


def add_prices(graph: Graph, plan: Plan, space: Workspace, sound: TaskRef) -> TaskRef:
    """Tasks that write every section's scenario prices, and the one that ends when they have."""
    prices = [
        graph.report(revalue_block, space, name, rows, sound)
        for name, section in plan.revalued.items()
        for rows in blocks.revaluation_blocks(section)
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
    homes: Sequence[str] = (),
) -> TaskRef:
    """The task that yields `Checked`, for `found` and every receipt reported so far."""
    holders = [graph.add(getattr, block, "holders") for block in netted]
    findings = graph.add(joined_findings, WorkFile.pack(space.work, found), *graph.reported)
    return graph.add(tabulate_checks, space, findings, margins, tuple(homes), *holders)


def gathered(*results: object) -> tuple[object, ...]:
    return results


def net_block(space: Workspace, number: int, dealt: Sequence[Dealt]) -> Block:
    plan, trades, findings = space.plan.open(), gather(number, dealt), Findings()
    found = statements(plan, trades, findings)
    return Block(found, Holders.of(trades, plan.listing), Receipt({}, findings))


def build_returns(space: Workspace, section: str, rows: range) -> Receipt:
    def compute(findings: Findings) -> np.ndarray:
        return space.valuation(section, findings, []).returns(np.asarray(rows)).values[0]

    return space.write(section, RETURNS, rows, compute)


def refuse_problems(*receipts: Receipt) -> None:
    findings = Findings()
    findings.extend(*(receipt.findings for receipt in receipts if receipt.findings.count))
    findings.raise_problems()


def revalue_block(space: Workspace, section: str, rows: range, _after: None) -> Receipt:
    def compute(findings: Findings) -> np.ndarray:
        return space.valuation(section, findings, [RETURNS]).prices(np.asarray(rows)).values[0]

    return space.write(section, PRICES, rows, compute)


def count_portfolios(block: Block) -> dict[str, int]:
    return {name: len(held.book.portfolios.account) for name, held in block.statements.items()}


def initial_margins(space: Workspace, block: Block, findings: Findings) -> dict[str, InitialMargin]:
    """By section that is revalued."""
    held = {
        name: statement.book for name, statement in block.statements.items() if name in space.cubes
    }
    return {name: space.valuation(name, findings).margin(book) for name, book in held.items()}


def margin_block(
    space: Workspace,
    block: Block,
    number: int,
    counts: Sequence[dict[str, int]] | None,
    _after: None,
) -> Margins:
    """With `counts`, each block's portfolios by section, it writes its rows of the P&L cubes."""
    receipt, edges = Receipt(), {}
    initial = initial_margins(space, block, receipt.findings)
    if counts:
        for name, margin in initial.items():
            first = sum(earlier.get(name, 0) for earlier in counts[:number])
            written, edges[name] = space.cubes[name].write_inner(PNL, first, margin.pnl.values[0])
            receipt.checksums |= written
    return Margins(*totals.tabulate(block.statements, initial, receipt.findings), receipt, edges)


def join_margins(*parts: Margins) -> pd.DataFrame:
    return pd.concat([part.margins for part in parts], ignore_index=True)


def joined_findings(found: WorkFile[Findings], *receipts: Receipt) -> Findings:
    findings = found.read()
    findings.extend(*(receipt.findings for receipt in receipts))
    findings.substitutions = Substitution.merged(findings.substitutions)
    return findings


def tabulate_checks(
    space: Workspace, found: Findings, margins: pd.DataFrame, homes: Sequence[str], *parts: Holders
) -> Checked:
    plan, holders, base = space.plan.open(), Holders.joined(parts), margins[margins["case"] == 0]
    findings = concluded(found, plan)
    return Checked(
        checks_tables(findings, holders, base, plan.market, plan.listing, homes), findings
    )
