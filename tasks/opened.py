"""A finished run, opened again for what-if and explanations. No cluster is needed."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from riskcube.analysis.contributions import contributions
from riskcube.checks.substitutions import cause_of, fallbacks
from riskcube.checks.table import CheckRows
from riskcube.columns import labels, lookup, take
from riskcube.cubes import PNL, PRICES, RETURNS, Variable
from riskcube.findings import Findings, InputError, Substitution, Vetted, some_of
from riskcube.inputs import tables
from riskcube.inputs.model import Model
from riskcube.margin.measures import Tail
from riskcube.margin.plan import Plan, SectionPlan
from riskcube.margin.pnl import PriceSource, fx_factors, scenario_fx
from riskcube.margin.ranking import margin_by_account
from riskcube.margin.statements import Statement, statements
from riskcube.margin.totals import AMOUNTS
from riskcube.market.view import Market
from riskcube.portfolios.bond_trades import live_trades
from riskcube.portfolios.book import Book
from riskcube.portfolios.held import Held
from riskcube.portfolios.holders import Holders, Reach
from riskcube.portfolios.trades import Trades, check_trades
from riskcube.products import registry
from riskcube.products.contracts import Listing
from riskcube.products.revaluation import scenario_prices
from riskcube.report.tables import read_table
from riskcube.scenarios.returns import scenario_returns
from riskcube.store.arrays import Array, read_array
from riskcube.store.cubes import cubes_path
from riskcube.store.folder import Sealed
from riskcube.store.history import History
from riskcube.store.kept import kept_flags, kept_positions, kept_reference, kept_table
from riskcube.store.publishing import HISTORY, Published


class StoredSection:
    """A section's cubes in a run. What they lack is computed from the history that the run
    keeps."""

    def __init__(self, files: Sealed | None, portfolios: pd.DataFrame) -> None:
        self._files = files
        variables = (RETURNS, PRICES, PNL) if files else ()
        self._arrays = {v: Array.open(files, v.name) for v in variables if files}
        self._labels = {
            v: pd.Index(read_array(files, v.dims[0]), dtype=object) for v in variables if files
        }
        columns = (["ordinary", "stressed"], ["ordinary_groups", "stressed_groups"])
        self._risk = [np.vstack([portfolios[pair].to_numpy(), np.zeros(2)]) for pair in columns]

    def _rows(self, variable: Variable, names: np.ndarray) -> np.ndarray:
        return lookup(self._labels[variable], names) if self._files else np.full(len(names), -1)

    def _read(
        self, variable: Variable, names: np.ndarray, plan: SectionPlan
    ) -> tuple[np.ndarray, np.ndarray]:
        """The rows named, with zeros for those that the run lacks; and which those are."""
        rows, values = self._rows(variable, names), np.zeros((len(names), len(plan.scenarios)))
        if len(order := np.argsort(rows)[np.count_nonzero(rows < 0) :]):
            assert self._files is not None
            values[order] = self._arrays[variable].read(self._files, rows[order])[0]
        return values, rows < 0

    def losses(self, plan: SectionPlan, portfolios: np.ndarray) -> np.ndarray:
        """By portfolio and scenario. One that the run did not have lost nothing."""
        return 0.0 - self._read(PNL, portfolios, plan)[0]

    def risk(self, portfolios: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The portfolios' measures and their groups', the Ordinary first."""
        rows = self._rows(PNL, portfolios)
        return self._risk[0][rows], self._risk[1][rows]

    def returns(self, plan: SectionPlan, factors: np.ndarray, findings: Findings) -> xr.Dataset:
        names = plan.pricing.factor_labels[factors]
        values, new = self._read(RETURNS, names, plan)
        if new.any():
            rows = plan.pricing.factors.iloc[factors[new]]
            values[new] = scenario_returns(plan.market, rows, plan.scenarios, findings)[
                RETURNS.name
            ]
            findings.raise_problems()
        return RETURNS.dataset(values, {"date": plan.market.date, "factor": names})

    def fx(self, plan: SectionPlan, findings: Findings) -> xr.Dataset:
        return scenario_fx(plan.catalogue, self.returns(plan, fx_factors(plan.catalogue), findings))

    def prices(self, plan: SectionPlan, findings: Findings) -> PriceSource:
        def read(contracts: np.ndarray) -> xr.Dataset:
            values, new = self._read(PRICES, plan.pricing.names[contracts], plan)
            if new.any():
                returns = self.returns(plan, plan.pricing.factors_of(contracts[new]), findings)
                values[new] = scenario_prices(plan.pricing, contracts[new], returns, findings)[
                    PRICES.name
                ]
                findings.raise_problems()
            return PRICES.dataset(values, {})

        return read


class OpenedRun:
    """The run's own input resolved once more, beside its cubes."""

    def __init__(self, published: Published) -> None:
        self.manifest, self.files = published.manifest, published.files
        reference, date = (
            kept_reference(self.files, registry.kinds()),
            np.datetime64(self.manifest["date"], "D"),
        )
        history = History.listed(self.files.folder / HISTORY, self.manifest["history"]).up_to(date)
        self.market = Market.of(
            date, history, reference, Model.model_validate(self.manifest["model"]), Vetted()
        )
        self.listing, self.home = Listing.of(reference, date), self.market.model.clearing_currency
        self.is_current = "checks.parquet" in self.files.checksums  # made under rulings 28 to 36
        left_out = (
            read_table(self.files, "unmargined")["account"]
            if self.manifest.get("unmargined")
            else ()
        )
        self.unmargined = frozenset(left_out)

        self.positions = kept_positions(self.files)
        if self.unmargined:
            self.positions = self.positions[~self.positions["account"].isin(self.unmargined)]
        self.trades = check_trades(self.positions, self.listing, Vetted())
        self.bond_trades = live_trades(
            kept_table(self.files, tables.BOND_TRADES), reference.bonds, date, Vetted()
        )
        self._rows = pd.Series(self.trades.net).groupby(self.trades.account).indices
        self._bond_rows = self.bond_trades.groupby(labels(self.bond_trades["account"])).indices
        self._no_bond_trades = self.bond_trades[:0]
        self._held = Held.of(self.trades, self.listing, self.home)
        self.plan = self._plan(self._held, self.bond_trades, Vetted())

        self.margins, self.portfolios = (
            read_table(self.files, name) for name in ("margins", "portfolios")
        )
        if "section" not in self.portfolios:
            self.portfolios = self.portfolios.assign(section="equity")
        self.stored = {name: self._stored(name) for name in self.market.model.margined_sections}
        keys = labels(self.margins["account"]) + " " + labels(self.margins["section"])
        self._sections = pd.Index(keys, dtype=object)
        self._amounts = np.vstack([self.margins[list(AMOUNTS)], np.full(len(AMOUNTS), np.nan)])

    def _stored(self, section: str) -> StoredSection:
        portfolios = self.portfolios[self.portfolios["section"] == section]
        return StoredSection(
            self.files.below(cubes_path(section)) if len(portfolios) else None, portfolios
        )

    def _plan(self, held: Held, bond_trades: pd.DataFrame, findings: Findings) -> Plan:
        plan = Plan.of(
            self.market, self.listing, held, bond_trades, [(self.market.model, None)], findings
        )
        sections = {
            name: replace(own, converts_trades=self.is_current)
            for name, own in plan.sections.items()
        }
        return replace(plan, sections=sections)

    def plan_for(
        self,
        trades: Trades,
        bond_trades: pd.DataFrame,
        findings: Findings,
        *,
        new_bonds: bool = False,
    ) -> Plan:
        """The run's own, if it covers these trades."""
        held = Held.of(trades, self.listing, self.home)
        return (
            self.plan
            if self._held.covers(held) and not new_bonds
            else self._plan(held, bond_trades, findings)
        )

    def margins_of(self, accounts: np.ndarray, sections: np.ndarray) -> np.ndarray:
        """The run's amounts for each account and section; NaN where it had none."""
        return self._amounts[lookup(self._sections, accounts + " " + sections)]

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
        ) else self._no_bond_trades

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
        entries = self.manifest["substitutions"]
        reach = Reach(
            [cause_of(e["what"], e["subject"]) for e in entries], self.market.reference, self.home
        )
        return [
            entries[row] for row in np.unique(reach.accounts(self.holders(accounts)).nonzero()[0])
        ]

    @cached_property
    def _checks(self) -> tuple[CheckRows, Reach]:
        findings = kept_flags(self.files)
        findings.substitutions = [
            Substitution(**e | {"dates": tuple(e["dates"])}) for e in self.manifest["substitutions"]
        ]
        if not self.is_current:
            fallbacks(findings.substitutions, self.plan.scenario_days(), findings)
        rows = CheckRows.of(findings)
        return rows, Reach(rows.causes, self.market.reference, self.home)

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
        fallbacks(Substitution.merged(more.substitutions), self.plan.scenario_days(), new)
        new.flags = [
            f for f in new.flags if any((f.check, subject) not in known for subject in f.subjects)
        ]
        if not new.flags:
            return table
        rows = CheckRows.of(new)
        touched = Reach(rows.causes, self.market.reference, self.home).accounts(holders)
        table = pd.concat([table, rows.table(touched, *amounts, held_only=True)]).drop_duplicates(
            ["check", "subject"]
        )
        return table.sort_values(
            "initial_margin", ascending=False, kind="stable", ignore_index=True
        )
