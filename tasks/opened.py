"""A finished run, opened again for what-if and explanations. No cluster is needed."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from riskcube.analysis.explanation.contributions import contributions
from riskcube.analysis.members import disclosure
from riskcube.analysis.members.coverage import Coverage
from riskcube.analysis.members.universe import Universe
from riskcube.checks.substitutions import cause_of, fallbacks
from riskcube.checks.table import CheckRows
from riskcube.columns import labels, lookup, take
from riskcube.cubes import PNL, PRICES, RETURNS, Variable
from riskcube.findings import Cause, Findings, Flag, InputError, Substitution, Vetted, some_of
from riskcube.inputs import tables
from riskcube.inputs.model import Model
from riskcube.inputs.tables import SECTIONS
from riskcube.margin.cases import Case
from riskcube.margin.measures import Tail
from riskcube.margin.plan import Plan, SectionPlan
from riskcube.margin.ranking import margin_by_account
from riskcube.margin.statements import Statement, statements
from riskcube.margin.stored import StoredSection, ZarrRows
from riskcube.margin.totals import AMOUNTS
from riskcube.market.view import Market
from riskcube.portfolios.bond_trades import live_trades
from riskcube.portfolios.book import Book
from riskcube.portfolios.held import Held
from riskcube.portfolios.holders import Holders, Reach, one_hot
from riskcube.portfolios.trades import Trades, check_trades
from riskcube.products import registry
from riskcube.products.contracts import Listing
from riskcube.products.splits import judge_splits
from riskcube.report.tables import read_table
from riskcube.store import upgrading
from riskcube.store.cubes import cubes_path
from riskcube.store.folder import Folder
from riskcube.store.history import History
from riskcube.store.kept import FLAGS, kept_flags, kept_positions, kept_reference, kept_table
from riskcube.store.publishing import HISTORY, Published

_OWNERS = ("member", "account", "section", "currency")


class OpenedRun:
    """The run's own input resolved once more, beside its cubes."""

    def __init__(self, published: Published, history_copy: Folder | None = None) -> None:
        self.manifest, self.files = published.manifest, published.files
        self.flags = kept_flags(published)
        reference, date = (
            kept_reference(self.files, registry.kinds()),
            np.datetime64(self.manifest["date"], "D"),
        )
        history = History.listed(
            history_copy or self.files.folder / HISTORY, self.manifest["history"]
        ).up_to(date)
        self._of_market = Vetted()
        self.notices = upgrading.notices(published)
        splits = judge_splits(history, reference, date, self._of_market)
        splits = splits if upgrading.converts_trades(published) else splits.leaving_trades()
        model = Model.model_validate(self.manifest["model"])
        self.market = Market.of(date, history, reference, model, splits)
        self.listing, self.home = Listing.of(reference, date), model.clearing_currency
        left_out = (
            read_table(self.files, "unmargined")["account"]
            if self.manifest.get("unmargined")
            else ()
        )
        self.unmargined = frozenset(left_out)

        self.positions = self._all_positions = kept_positions(self.files)
        if self.unmargined:
            self.positions = self.positions[~self.positions["account"].isin(self.unmargined)]
        self.trades = check_trades(self.positions, self.listing, Vetted())
        self._all_bond_trades = kept_table(self.files, tables.BOND_TRADES)
        self.bond_trades = live_trades(self._all_bond_trades, reference.bonds, date, Vetted())
        self._rows = pd.Series(self.trades.net).groupby(self.trades.account).indices
        self._bond_rows = self.bond_trades.groupby(labels(self.bond_trades["account"])).indices
        self.no_bond_trades = self.bond_trades[:0]
        held = Held.of(self.trades, self.listing)
        self.plan = self._plan(held, self.bond_trades, Vetted())
        self.coverage = Coverage.of(self.plan, held)
        self._substitutions: list[dict[str, Any]] = self.manifest["substitutions"]

        self.margins = read_table(self.files, "margins")
        self.portfolios = upgrading.portfolios(
            read_table(self.files, "portfolios"), self.market.model
        )
        self.stored = {name: self._stored(name) for name in self.market.model.margined_sections}
        keys = labels(self.margins["account"]) + " " + labels(self.margins["section"])
        self._sections = pd.Index(keys, dtype=object)
        self._owners = {name: labels(self.margins[name]) for name in _OWNERS}
        self._amounts = np.vstack([self.margins[list(AMOUNTS)], np.full(len(AMOUNTS), np.nan)])

    def _stored(self, section: str) -> StoredSection:
        portfolios = self.portfolios[self.portfolios["section"] == section]
        files, variables = self.files.below(cubes_path(section)), (RETURNS, PRICES, PNL)
        cubes = {v: ZarrRows(files, v) for v in variables} if len(portfolios) else {}
        return StoredSection(cubes, portfolios)

    def _plan(self, held: Held, bond_trades: pd.DataFrame, findings: Findings) -> Plan:
        cases: list[Case] = [(self.market.model, None)]
        return Plan.of(self.market, self.listing, held, bond_trades, cases, findings)

    def plan_for(self, trades: Trades, bond_trades: pd.DataFrame, findings: Findings) -> Plan:
        """The run's own, if it covers these trades."""
        if self.coverage.covers(trades, bond_trades):
            return self.plan
        return self._plan(Held.of(trades, self.listing), bond_trades, findings)

    def universe(self) -> Universe:
        """All that is listed, with no trace of what is held."""
        findings = Findings(flags=list(filter(disclosure.is_public, self.flags)))
        findings.extend(self._of_market)
        findings.flags += self.notices
        market = replace(self.market, reference=disclosure.without_reasons(self.market.reference))
        return Universe.of(market, self.listing, findings)

    @cached_property
    def checked_universe(self) -> Universe:
        universe = self.universe()
        universe.check(self.stored_rows)
        return universe

    @cached_property
    def flags_by_account(self) -> dict[str, list[Flag]]:
        """Those on each account's own trades, which its member may see."""
        return disclosure.flags_by_account(self.flags)

    @cached_property
    def files_of_accounts(self) -> pd.DataFrame:
        """Each `file` of positions, bond trades or accounts, with each `account` in it."""
        every = (self._all_positions, self._all_bond_trades, self.market.reference.accounts)
        return pd.concat(
            rows[["file", "account"]].drop_duplicates().astype("str") for rows in every
        )

    def stored_rows(
        self, plan: SectionPlan, variable: Variable, names: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return self.stored[plan.catalogue.section].read(variable, names, plan)

    def margins_of(self, accounts: np.ndarray, sections: np.ndarray) -> np.ndarray:
        """The run's amounts for each account and section; NaN where it had none."""
        return self._amounts[lookup(self._sections, accounts + " " + sections)]

    def margin_rows(self, accounts: np.ndarray) -> dict[str, np.ndarray]:
        """The columns of the run's margins, for these accounts."""
        keys = [f"{account} {section}" for account in accounts for section in SECTIONS]
        rows = np.setdiff1d(lookup(self._sections, keys), -1)
        owners = {name: cells[rows] for name, cells in self._owners.items()}
        return owners | dict(zip(AMOUNTS, self._amounts[rows].T, strict=True))

    def with_other_sections(self, margins: pd.DataFrame, accounts: np.ndarray) -> pd.DataFrame:
        """`margins`, and the accounts' rows in the run for the sections that it lacks."""
        stored = self.margin_rows(accounts)
        new = {name: margins[name].to_numpy() for name in stored}
        kept = ~np.isin(stored["section"], pd.unique(new["section"]))
        both = {name: np.append(new[name], cells[kept]) for name, cells in stored.items()}
        order = np.lexsort((lookup(np.array(SECTIONS, object), both["section"]), both["account"]))
        return pd.DataFrame({name: cells[order] for name, cells in both.items()})

    def trades_of(self, accounts: np.ndarray) -> tuple[Trades, pd.DataFrame]:
        """The accounts' trades and bond trades."""
        if left_out := sorted(self.unmargined.intersection(accounts)):
            raise InputError(f"the run left {some_of(left_out)} unmargined; see its unmargined.csv")
        rows, bonds = (
            np.concatenate([np.empty(0, int), *(index[name] for name in accounts if name in index)])
            for index in (self._rows, self._bond_rows)
        )
        return take(self.trades, rows), self.bond_trades.iloc[bonds] if len(
            bonds
        ) else self.no_bond_trades

    def books_of(self, accounts: np.ndarray) -> dict[str, Book]:
        """In the sections that have Initial Margin."""
        trades, bond_trades = self.trades_of(accounts)
        plan = replace(self.plan, sections=self.plan.margined)
        found: dict[str, Statement] = statements(plan, trades, bond_trades, Vetted())
        return {name: own.book for name, own in found.items()}

    def tails(self, section: str) -> list[Tail]:
        """The Ordinary and the Stressed."""
        plan = self.plan.sections[section]
        return [plan.tails[measure] for measure in plan.choice[0]]

    def dates(self, section: str) -> np.ndarray:
        return self.plan.sections[section].scenarios.dates(self.market.date)

    def losses(self, section: str, book: Book) -> np.ndarray:
        return self.stored[section].losses(self.plan.sections[section], book.portfolio_ids())

    def contributions(
        self, section: str, book: Book, losses: np.ndarray, *, alone: bool = False
    ) -> pd.DataFrame:
        plan, stored, quiet = self.plan.sections[section], self.stored[section], Findings()
        prices, fx = stored.prices(plan, quiet), stored.fx(plan, quiet)
        return contributions(
            book, plan.catalogue, losses, self.tails(section), prices, fx, alone=alone
        )

    def holders(self, accounts: np.ndarray) -> Holders:
        return Holders.of(*self.trades_of(accounts), self.market.reference)

    def substitutions(self, accounts: np.ndarray) -> list[dict[str, Any]]:
        """Those of the run's substitutions that bear on these accounts."""
        rows = self._substituted.accounts(self.holders(accounts)).nonzero()[0]
        return [self._substitutions[row] for row in np.unique(rows)]

    @cached_property
    def _substituted(self) -> Reach:
        causes = [cause_of(e["what"], e["subject"]) for e in self._substitutions]
        return Reach(causes, self.market.reference, self.home)

    def _findings(self) -> Findings:
        """What the checks are drawn from."""
        findings = Findings(flags=list(self.flags))
        findings.substitutions = Substitution.from_records(self._substitutions)
        if FLAGS not in self.files.checksums:
            fallbacks(findings.substitutions, self.plan.scenario_days(), findings)
        return findings

    @cached_property
    def _checks(self) -> tuple[CheckRows, Reach]:
        rows = CheckRows.of(self._findings())
        return rows, Reach(rows.causes, self.market.reference, self.home)

    @cached_property
    def _usual_causes(self) -> tuple[dict[Cause, int], Reach]:
        """Those that marking trades can flag, besides accounts. A `Reach` is slow to build."""
        reference = self.market.reference
        causes: list[Cause] = [("all", "")]
        causes += [("instrument", name) for name in labels(reference.bonds["instrument"])]
        causes += [("curve", name) for name in pd.unique(self.market.rates.names)]
        return {cause: row for row, cause in enumerate(causes)}, Reach(causes, reference, self.home)

    def _touched(self, causes: list[Cause], holders: Holders) -> sparse.csr_array:
        """By cause and account."""
        usual, reach = self._usual_causes
        if any(cause not in usual and cause[0] != "account" for cause in causes):
            return Reach(causes, self.market.reference, self.home).accounts(holders)
        rows = np.array([usual.get(cause, -1) for cause in causes])
        named = np.where(rows < 0, lookup(holders.accounts, [name for _, name in causes]), -1)
        touched = one_hot(rows, len(usual)) @ reach.accounts(holders)
        return touched + one_hot(named, len(holders.accounts))

    def checks(
        self, holders: Holders, margins: pd.DataFrame, more: Findings | None = None
    ) -> pd.DataFrame:
        """The run's checks, and any `more`, as they touch these accounts alone."""
        rows, reach = self._checks
        amounts = margin_by_account(holders.accounts, margins, self.market)
        table = rows.table(reach.accounts(holders), *amounts, held_only=True)
        if more is None or not (more.flags or more.substitutions):
            return table
        new, known = Findings(), set(zip(table["check"], table["subject"], strict=True))
        new.extend(more)
        if more.substitutions:
            fallbacks(Substitution.merged(more.substitutions), self.plan.scenario_days(), new)
        new.flags = [
            f for f in new.flags if any((f.check, subject) not in known for subject in f.subjects)
        ]
        if not new.flags:
            return table
        rows = CheckRows.of(new)
        touched = self._touched(rows.causes, holders)
        table = pd.concat([table, rows.table(touched, *amounts, held_only=True)]).drop_duplicates(
            ["check", "subject"]
        )
        return table.sort_values(
            "initial_margin", ascending=False, kind="stable", ignore_index=True
        )
