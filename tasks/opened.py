"""A finished run, opened again for what-if and explanations. No cluster is needed."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from riskcube.analysis.members.universe import Universe
from riskcube.checks.acknowledged import with_acknowledged
from riskcube.checks.substitutions import cause_of
from riskcube.checks.table import CheckRows
from riskcube.columns import labels, lookup
from riskcube.cubes import GROUP_MEASURES, PNL, PRICES, RETURNS, Variable
from riskcube.findings import UNHEARD, Findings, InputError, Substitution, Vetted, some_of
from riskcube.margin.initial import Earlier, InitialMargin
from riskcube.margin.plan import Plan, concluded
from riskcube.margin.ranking import margin_by_account
from riskcube.margin.statements import statements
from riskcube.margin.totals import AMOUNTS
from riskcube.margin.valuation import Valuation
from riskcube.portfolios.bond_trades import read_book
from riskcube.portfolios.book import Book
from riskcube.portfolios.holders import Holders, Reach
from riskcube.portfolios.open_interest import OpenInterest
from riskcube.portfolios.trades import Trades
from riskcube.report.tables import read_table
from riskcube.sections.registry import SECTIONS
from riskcube.store import upgrading
from riskcube.store.cubes import StoredCube, cubes_path
from riskcube.store.folder import Folder
from riskcube.store.kept import FLAGS
from riskcube.store.publishing import Published
from tasks.kept import KeptInput

_OWNERS = ("member", "account", "section", "currency")


class OpenedRun(KeptInput):
    """The run's own input resolved once more, beside its cubes."""

    def __init__(self, published: Published, history_copy: Folder | None = None) -> None:
        super().__init__(published, history_copy)
        self.trades = read_book(self.positions, self.bond_trades, self.listing, Vetted())
        self._rows = pd.Series(self.trades.net).groupby(self.trades.account).indices
        self.plan = self._plan(self.trades, Vetted())
        self._substitutions: list[dict[str, Any]] = self.manifest["substitutions"]

        self.margins, model = read_table(self.files, "margins"), self.market.model
        self.portfolios = upgrading.portfolios(read_table(self.files, "portfolios"), model)
        self.stored = {name: self._cubes(name) for name in model.margined_sections}
        groups = self.portfolios.groupby("section")[["ordinary_groups", "stressed_groups"]]
        self._group_risk = {name: np.vstack([rows, [0, 0]]) for name, rows in groups}
        keys = labels(self.margins["account"]) + " " + labels(self.margins["section"])
        self._sections = pd.Index(keys, dtype=object)
        self._owners = {name: labels(self.margins[name]) for name in _OWNERS}
        self._amounts = np.vstack([self.margins[list(AMOUNTS)], np.full(len(AMOUNTS), np.nan)])

    def _cubes(self, section: str) -> dict[Variable, StoredCube]:
        files, held = (
            self.files.below(cubes_path(section)),
            section in set(self.portfolios["section"]),
        )
        return {v: StoredCube.open(files, v) for v in (RETURNS, PRICES, PNL) if held}

    def _plan(self, trades: Trades, findings: Findings) -> Plan:
        return Plan.of(self.market, self.listing, OpenInterest.of(trades, self.listing), findings)

    def covers(self, trades: Trades) -> bool:
        return self.plan.covers(trades)

    def plan_for(self, trades: Trades, findings: Findings) -> Plan:
        """The run's own, if it covers these trades."""
        return self.plan if self.covers(trades) else self._plan(trades, findings)

    def universe(self) -> Universe:
        """All that is listed, with no trace of what is held."""
        return Universe.of(self.public_market, self.listing, Findings(flags=self.public_flags))

    def valuation(self, section: str, plan: Plan | None = None) -> Valuation:
        """What the run's cubes lack is computed from the history that it keeps."""
        return Valuation((plan or self.plan).sections[section], stored=self.stored[section])

    def margin_with(self, added: Book | None, book: Book, valuation: Valuation) -> InitialMargin:
        """Of a `book` that is the run's for some accounts, and the trades `added`."""
        plan, portfolios, cube = valuation.plan, book.portfolio_ids(), valuation.stored.get(PNL)
        rows = lookup(cube.labels, portfolios) if cube else np.full(len(portfolios), -1)
        risk = self._group_risk.get(plan.catalogue.section, np.zeros((1, 2)))[rows]
        by_group = GROUP_MEASURES.cube(
            risk, plan.market.date, portfolios, plan.parameters.blends[0][:2]
        )
        return valuation.margin(book, Earlier(valuation.stored_pnl(portfolios), by_group, added))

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
        order = np.lexsort(
            (lookup(np.array(list(SECTIONS), object), both["section"]), both["account"])
        )
        return pd.DataFrame({name: cells[order] for name, cells in both.items()})

    def require_margined(self, accounts: np.ndarray) -> None:
        if left_out := sorted(self.unmargined.intersection(accounts)):
            raise InputError(f"the run left {some_of(left_out)} unmargined; see its unmargined.csv")

    def trades_of(self, accounts: np.ndarray) -> Trades:
        self.require_margined(accounts)
        rows = (self._rows[name] for name in accounts if name in self._rows)
        return self.trades[np.concatenate([np.empty(0, int), *rows])]

    def books_of(self, accounts: np.ndarray) -> dict[str, Book]:
        """In the sections that have Initial Margin."""
        plan = replace(self.plan, sections=self.plan.revalued)
        found = statements(plan, self.trades_of(accounts), UNHEARD)
        return {name: statement.book for name, statement in found.items()}

    def losses(self, section: str, book: Book) -> np.ndarray:
        """By portfolio and scenario."""
        return np.asarray(0.0 - self.valuation(section).stored_pnl(book.portfolio_ids()).values[0])

    def holders(self, accounts: np.ndarray) -> Holders:
        return Holders.of(self.trades_of(accounts), self.listing)

    def substitutions(self, accounts: np.ndarray) -> list[dict[str, Any]]:
        """Those of the run's substitutions that bear on these accounts."""
        rows = self._substituted.accounts(self.holders(accounts)).nonzero()[0]
        return [self._substitutions[row] for row in np.unique(rows)]

    @cached_property
    def _substituted(self) -> Reach:
        causes = [cause_of(e["what"], e["subject"]) for e in self._substitutions]
        return Reach(causes, self.listing, self.home)

    def _findings(self) -> Findings:
        """What the checks are drawn from."""
        findings = Findings(flags=list(self.flags))
        findings.substitutions = Substitution.from_records(self._substitutions)
        kept_its_checks = FLAGS in self.files.checksums
        return findings if kept_its_checks else concluded(findings, self.plan)

    def acknowledging(self, findings: Findings) -> Findings:
        return with_acknowledged(findings, self.market.reference.acknowledged)

    @cached_property
    def _checks(self) -> tuple[CheckRows, Reach]:
        rows = CheckRows.of(self.acknowledging(self._findings()))
        return rows, Reach(rows.causes, self.listing, self.home)

    def checks(
        self, holders: Holders, margins: pd.DataFrame, more: Findings | None = None
    ) -> pd.DataFrame:
        """The run's checks, and any `more`, as they touch these accounts alone."""
        rows, reach = self._checks
        amounts = margin_by_account(holders.accounts, margins, self.market)
        table = rows.table(reach.accounts(holders), *amounts, held_only=True)
        if more is None or not (more.flags or more.substitutions):
            return table
        new, dates = concluded(more, self.plan), table["date"].dt.strftime("%Y-%m-%d").fillna("")
        cells = table["check"], table["subject"], dates, table["severity"]
        known = set(zip(*cells, strict=True))
        new.flags = [
            flag
            for flag in self.acknowledging(new).flags
            if any((flag.check, s, flag.date, flag.severity) not in known for s in flag.subjects)
        ]
        if not new.flags:
            return table
        rows = CheckRows.of(new)
        touched = Reach(rows.causes, self.listing, self.home).accounts(holders)
        table = pd.concat([table, rows.table(touched, *amounts, held_only=True)])
        table = table.sort_values("severity", ascending=False, kind="stable")
        table = table.drop_duplicates(["check", "subject", "date"])
        return table.sort_values(
            "initial_margin", ascending=False, kind="stable", ignore_index=True
        )
