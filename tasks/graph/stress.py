"""A stress test's tasks, on top of the shared graph.

prices -> margins and stress losses, by block of accounts -> the whole membership -> what the two
                       |                                                             largest hold
                       +-> books, kept for each round of the reverse test:
                           multiplied returns -> prices -> stress losses -> Cover 2
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from dask.task_spec import TaskRef

from riskcube.analysis.stress.fund import StressResult
from riskcube.analysis.stress.losses import (
    Cover,
    MarkedBook,
    account_losses,
    fx_growth,
    position_losses,
)
from riskcube.analysis.stress.reverse import multiplied_returns
from riskcube.analysis.stress.scenarios import StressScenarios
from riskcube.columns import labels, lookup, stack
from riskcube.cubes import RETURNS
from riskcube.findings import Findings
from riskcube.margin import totals
from riskcube.margin.initial import InitialMargin
from riskcube.margin.plan import Plan
from riskcube.store.folder import Folder
from tasks.graph import blocks, margining
from tasks.graph.core import Graph, Receipt, WorkFile
from tasks.graph.margining import Block, Workspace
from tasks.graph.membership import Membership

# A block's accounts, and their book in each section.
Books = WorkFile[tuple[Cover, dict[str, MarkedBook]]]


@dataclass(frozen=True)
class StressBrief:
    """What every block of accounts is asked."""

    scenarios: StressScenarios
    owners: pd.DataFrame
    to_home: Mapping[str, float]  # today's rate from each account's currency


@dataclass(frozen=True)
class Losses:
    """A block's, by account and scenario, in the model's clearing currency."""

    cover: Cover
    loss: np.ndarray
    growth: np.ndarray  # of each account's currency


@dataclass(frozen=True)
class StressedBlock(Losses):
    margins: margining.Margins
    books: Books


def add_stress_test(
    graph: Graph,
    plan: Plan,
    space: Workspace,
    membership: Membership,
    brief: StressBrief,
    found: Findings,
) -> list[TaskRef]:
    """The tasks that yield the `StressResult` membership, the holdings of the two largest parents,
    every block's `Books`, and the checks."""
    asked = WorkFile.pack(space.work, brief)
    netted = margining.add_blocks(graph, plan, space, membership)
    sound = margining.add_returns(graph, plan, space, netted)
    priced = margining.add_prices(graph, plan, space, sound)
    stressed = [graph.add(stress_block, space, asked, block, priced) for block in netted]
    margins = [graph.add(getattr, block, "margins") for block in stressed]
    for block in margins:
        graph.report(margining.receipt_of, block)
    books = graph.add(margining.gathered, *(graph.add(getattr, b, "books") for b in stressed))
    whole = graph.add(join_losses, asked, *stressed)
    joined = graph.add(margining.join_margins, *margins)
    checked = margining.add_checks(graph, space, found, netted, joined)
    return [whole, graph.add(largest_holdings, space, whole, books), books, checked]


def add_round(
    graph: Graph,
    plan: Plan,
    space: Workspace,
    brief: StressBrief,
    books: Sequence[Books],
    multiples: Mapping[int, np.ndarray],
    work: Folder,
) -> TaskRef:
    """The task that yields Cover 2 under `multiples` of some of the scenarios in `space`."""
    base = brief.scenarios
    scenarios = base.times(multiples)
    width, asked = 1 + len(scenarios), WorkFile.pack(work, replace(brief, scenarios=scenarios))
    cubes = {name: replace(space.cubes[name], folder=work, scenarios=width) for name in base.labels}
    multiplied, wanted = (
        Workspace(space.plan, cubes, work, numbered=True),
        WorkFile.pack(work, (base, multiples)),
    )
    returns = [
        graph.add(multiply_returns, space, multiplied, name, rows, wanted)
        for name in cubes
        for rows in blocks.returns_blocks(plan.sections[name], width)
    ]
    sound = graph.add(margining.refuse_problems, *returns)
    prices = [
        graph.add(margining.revalue_block, multiplied, name, rows, sound)
        for name in cubes
        for rows in blocks.revaluation_blocks(plan.sections[name], width)
    ]
    priced = graph.add(margining.refuse_problems, *prices)
    losses = [graph.add(restress_block, multiplied, asked, block, priced) for block in books]
    return graph.add(getattr, graph.add(join_losses, asked, *losses), "cover_2")


def stress_block(
    space: Workspace, asked: WorkFile[StressBrief], block: Block, _after: None
) -> StressedBlock:
    """Initial Margin and the stress losses come from one pass over the prices."""
    plan, brief, findings = space.plan.open(), asked.read(), Findings()
    initial, books = margining.initial_margins(space, block, findings), {}
    for name, margin in initial.items():
        books[name] = MarkedBook.of(block.statements[name], plan.sections[name])
        if not margin.parameters.blends:
            _flag_no_margin(name, margin.book.accounts.name, findings)
    margins, portfolios = totals.tabulate(block.statements, initial, findings)
    cover = Cover.of(margins, portfolios, brief.to_home)
    return StressedBlock(
        cover,
        *_over_sections(space, cover, books, initial, brief.scenarios),
        margining.Margins(margins, portfolios, Receipt({}, findings)),
        WorkFile.pack(space.work, (cover, books)),
    )


def restress_block(
    space: Workspace, asked: WorkFile[StressBrief], kept: Books, _after: None
) -> Losses:
    (cover, books), scenarios = kept.read(), asked.read().scenarios
    made = {name: space.valuation(name).profits(marked.book) for name, marked in books.items()}
    return Losses(cover, *_over_sections(space, cover, books, made, scenarios))


def _over_sections(
    space: Workspace,
    cover: Cover,
    books: Mapping[str, MarkedBook],
    made: Mapping[str, InitialMargin],
    scenarios: StressScenarios,
) -> tuple[np.ndarray, np.ndarray]:
    """Each account's loss at the scenario's exchange rate, and that rate over today's. The rate is
    that of the days of its first section."""
    total, growth = np.zeros((2, len(cover.account), len(scenarios)))
    for name, marked in reversed(list(books.items())):
        valuation, accounts = space.valuation(name), marked.book.accounts
        rows, plan = lookup(cover.account, accounts.name), valuation.plan
        total[rows] += account_losses(marked, made[name], valuation, scenarios)
        home = plan.market.model.clearing_currency
        own = lookup(plan.catalogue.pairs, accounts.currency + f"/{home}")
        growth[rows] = np.vstack([fx_growth(valuation, scenarios), np.ones(len(scenarios))])[own]
    return total * cover.rate[:, None] * growth, growth


def _flag_no_margin(section: str, accounts: np.ndarray, findings: Findings) -> None:
    text = (
        "Initial Margin is off in the {} section, so none stands against its losses, and it adds"
        " nothing to a member's share of the fund; model.toml can switch it on"
    )
    subjects = [section] * len(accounts)
    findings.warn("stressed_without_margin", subjects, text, scope="account", touches=accounts)


def join_losses(asked: WorkFile[StressBrief], *parts: Losses) -> StressResult:
    brief, cover = asked.read(), stack(*(part.cover for part in parts))
    loss = np.concatenate([part.loss for part in parts])
    growth = np.concatenate([part.growth for part in parts])
    return StressResult(brief.scenarios, brief.owners, cover, loss, growth)


def multiply_returns(
    base: Workspace,
    space: Workspace,
    section: str,
    rows: range,
    wanted: WorkFile[tuple[StressScenarios, Mapping[int, np.ndarray]]],
) -> Receipt:
    def compute(findings: Findings) -> np.ndarray:
        known = base.valuation(section, findings, [RETURNS]).returns(np.asarray(rows))
        return multiplied_returns(space.section(section), rows, known, *wanted.read())

    return space.write(section, RETURNS, rows, compute)


def largest_holdings(space: Workspace, whole: StressResult, kept: Sequence[Books]) -> pd.DataFrame:
    """The positions of the worst scenario's two parents, with what each loses in it."""
    owners, scenario = whole.owners, whole.scenarios.only(whole.worst)
    parents = whole.cover_2.iloc[whole.worst][["first", "second"]]
    accounts = labels(owners["account"][owners["parent"].isin(parents)])
    parts = []
    for block in kept:
        for name, marked in block.read()[1].items():
            book = marked.book
            rows = (lookup(accounts, book.accounts.name) >= 0)[book.positions.account]
            parts.append(position_losses(marked, rows, space.valuation(name), scenario))
    table = pd.concat(parts, ignore_index=True)
    rates = whole.cover.rate * whole.growth[:, whole.worst]
    table["loss"] *= rates[lookup(whole.cover.account, table["account"])]
    holders = owners.iloc[lookup(labels(owners["account"]), table["account"])]
    table = holders[["parent", "member"]].reset_index(drop=True).join(table)
    return table.sort_values("loss", ascending=False, kind="stable")
