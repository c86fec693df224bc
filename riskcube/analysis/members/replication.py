"""Margins from the risk files alone: the run's netting and totals, with nothing priced."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr

from riskcube.analysis.members.risk_files import MARKINGS, STATUSES
from riskcube.columns import days_of, labels, lookup
from riskcube.cubes import PRICES, SCENARIO_FX
from riskcube.findings import Findings
from riskcube.inputs.folder import Reference
from riskcube.inputs.model import Model
from riskcube.margin.measures import MEASURES, Tail, risk_measures
from riskcube.margin.plan import Plan, SectionPlan
from riskcube.margin.pnl import portfolio_pnl
from riskcube.market.curves import Curve
from riskcube.market.splits import Splits
from riskcube.market.view import Market
from riskcube.portfolios.bond_trades import bond_pairs, repo_terms
from riskcube.portfolios.book import Book
from riskcube.portfolios.held import Held
from riskcube.portfolios.trades import Trades
from riskcube.products.catalogue import Catalogue, Pair
from riskcube.products.contracts import Listing, bond_contracts
from riskcube.products.marks import Marks
from riskcube.products.revaluation import Pricing
from riskcube.scenarios.sets import Scenarios
from riskcube.sections.registry import LABELS, SECTIONS
from riskcube.store.folder import Folder
from riskcube.store.history import Overlaid
from riskcube.store.panels import Panel

_KEYS = ["section", "instrument", "status"]


@dataclass(frozen=True)
class RiskFiles:
    """`pieces` reads one of the files by name, some rows at a time."""

    date: np.datetime64
    model: Model
    converts_trades: bool
    pieces: Callable[[str], Iterator[pa.Table]]

    def table(self, name: str) -> pd.DataFrame:
        return pa.concat_tables(self.pieces(name)).to_pandas()

    def market(self, reference: Reference) -> Market:
        data = self.table("market_data").replace({"detail": {"": None}})
        data = data.astype({"name": "category", "detail": "category"})
        panels = {
            str(kind): Panel.from_rows(rows["date"], rows["name"], rows["detail"], rows["value"])
            for kind, rows in data.groupby("kind")
        }
        events = self.table("splits").assign(
            closes=False, strikes=False, trades=self.converts_trades
        )
        history = Overlaid(Folder(""), (), panels=panels)
        return Market(self.date, history, reference, self.model, Splits(events, self.date))

    def refuse_unpriced(
        self,
        positions: pd.DataFrame,
        bond_trades: pd.DataFrame,
        listing: Listing,
        findings: Findings,
    ) -> None:
        """Rows that are otherwise sound, in something for which the files have no figures."""
        section = listing.reference.describe(labels(positions["instrument"]), "section")
        reasons, known = self.table("unpriced"), self.table("instruments")
        for rows in (
            positions.assign(section=section),
            bond_trades.assign(section="fixed_income", status="open"),
        ):
            rows = rows.assign(reason=_aligned(reasons, rows)["reason"].to_numpy())
            message = "the risk files have no prices for {instrument}: {reason}"
            findings.reject(rows[rows["reason"].notna()], "instrument", message)
        rows = _aligned(known, positions.assign(section=section))
        older = days_of(positions["trade_date"]) != self.date
        rows = rows.reindex(columns=["pays_variation", "previous_close"])
        lacking = rows["pays_variation"].eq(True) & rows["previous_close"].isna()
        message = "{instrument} has no previous close, so it can only have been traded today"
        findings.reject(positions[older & lacking.to_numpy()], "trade_date", message)

    def plan(
        self,
        market: Market,
        listing: Listing,
        trades: Trades,
        bonds: pd.DataFrame,
        findings: Findings,
    ) -> Plan:
        held, sections = Held.of(trades, listing), {}
        for section in SECTIONS:
            view = market.for_section(SECTIONS[section])
            if section == "fixed_income":
                terms = (
                    repo_terms(bonds, view).query("days > 0").drop_duplicates(["currency", "days"])
                )
                rows = market.reference.bonds.iloc[np.unique(bonds["bond"])]
                contracts, pairs = bond_contracts(rows, terms, self.date), bond_pairs(bonds, view)
            else:
                contracts = listing.contracts(held.contracts, section, Findings())
                pairs = sorted(held.currency_pairs(section, self.model.clearing_currency))
            if len(contracts):
                markets = np.array(sorted(held.markets), object)
                sections[section] = SectionPlan(
                    view,
                    self._catalogue(section, contracts, pairs, markets, findings),
                    Scenarios(np.empty(0, "datetime64[D]")),
                    self._tails(section),
                    np.array([[0, 1]]),
                    [view.model],
                )
        findings.raise_problems()
        return Plan(market, listing, sections)

    def _catalogue(
        self,
        section: str,
        contracts: pd.DataFrame,
        pairs: list[Pair],
        markets: np.ndarray,
        findings: Findings,
    ) -> Catalogue:
        keys = contracts.assign(status=STATUSES[contracts["exercised"].to_numpy(int)])
        rows, repo = (
            _aligned(self.table("instruments"), keys),
            (keys["kind"] == "repo_rate").to_numpy(),
        )
        message = "the risk files have no prices for {instrument}"
        findings.reject(keys[rows["kind"].isna().to_numpy() & ~repo], None, message)
        findings.raise_problems()
        known = self.table("fx").set_index(["section", "currency", "clearing_currency"])["rate"]
        rates = {pair: known.get((section, *pair), np.nan) for pair in pairs}
        for base, quote in (pair for pair in pairs if np.isnan(rates[pair])):
            findings.error(
                f"the risk files have no rate from {base} to {quote}, an account's currency"
            )
        pricing = None
        if section in self.model.margined_sections:
            fixed = np.where(rows["at_risk"].eq(True) | repo, np.nan, 0.0)
            names = labels(keys["instrument"]) + " " + labels(keys["status"])
            pricing = Pricing(names, {}, fixed, pd.DataFrame(), {}, {}, 0)
        charge, floor = (np.where(repo, 0.0, rows[c]) for c in ("charge", "floor"))
        marks = None if section == "fixed_income" else self._marks(rows, markets)
        label = lookup(np.array(LABELS, object), rows["label"])
        return Catalogue(section, contracts, rates, marks, markets, pricing, label, charge, floor)

    def _marks(self, rows: pd.DataFrame, markets: np.ndarray) -> Marks:
        elsewhere, names = self.table("market_closes"), ["close", "previous_close"]
        closes = [rows[names].to_numpy()]
        for market in markets:
            there = _aligned(elsewhere[elsewhere["market"] == market], rows, _KEYS[1:])
            closes.append(np.where(there[["market"]].notna(), there[names], closes[0]))
        close, previous = np.transpose(closes)
        marking, pays = lookup(MARKINGS, rows["marking"]), rows["pays_variation"].to_numpy(bool)
        return Marks(marking, pays, close, previous, rows["delivery_gain"].to_numpy())

    def _tails(self, section: str) -> list[Tail]:
        """The Ordinary scenarios follow the current market, and the Stressed follow them."""
        rows, tails, first = self.table("parameters").query("section == @section"), [], 1
        for name in MEASURES if len(rows) else ():
            own = rows.filter(regex=f"^{name}_").iloc[0].rename(lambda key: key.partition("_")[2])
            columns = np.arange(first, first := first + own["scenarios"])
            is_var, double = own["measure"] == "var", own["tails"] == "double"
            tails.append(Tail(columns, int(own["tail_count"]), is_var, double, own["tail_decay"]))
        return tails

    def risk(self, plan: SectionPlan, book: Book, findings: Findings) -> xr.Dataset:
        """`risk` and `group_risk` of the book's portfolios."""
        section, catalogue = plan.catalogue.section, plan.catalogue
        pairs = np.array([" ".join(pair) for pair in catalogue.rates], object)
        fx = SCENARIO_FX.dataset(self._rows(f"{section}/scenario_fx", pairs), {"date": self.date})
        values = self._rows(f"{section}/scenario_prices", plan.pricing.names)
        if (repo := (catalogue.contracts["kind"] == "repo_rate").to_numpy()).any():
            values[repo] = self._repo_interest(catalogue.contracts[repo], values.shape[1], findings)
        findings.raise_problems()
        pnl = portfolio_pnl(
            book.holdings,
            book.portfolio_ids(),
            lambda contracts: PRICES.dataset(values[contracts], {}),
            fx,
            plan.packed_tails,
        )
        return risk_measures(pnl, plan.packed_tails)

    def _rows(self, name: str, wanted: np.ndarray) -> np.ndarray:
        """Rows of a table of scenarios, each named by its first two cells; NaN if there is none."""
        values, index = None, pd.Index(wanted, dtype=object)
        for piece in self.pieces(name):
            if values is None:
                values = np.full((len(wanted), piece.num_columns - 2), np.nan)
            first, second = (np.array(column.to_pylist(), object) for column in piece.columns[:2])
            if (own := (place := lookup(index, first + " " + second)) >= 0).any():
                values[place[own]] = np.transpose([c.to_numpy()[own] for c in piece.columns[2:]])
        assert values is not None
        return values

    def _repo_interest(self, repos: pd.DataFrame, scenarios: int, findings: Findings) -> np.ndarray:
        """On one unit of cash, as `products.bonds.RepoRate` has it."""
        curves = self.table("fixed_income/scenario_repo_rates")
        values, days = np.full((len(repos), scenarios), np.nan), repos["days"].to_numpy()
        for name, own in curves.groupby("curve"):
            curve = Curve(own["tenor_days"].to_numpy(), own.iloc[:, 2:].to_numpy() / 100)
            rows = labels(repos["curve"]) == name
            values[rows] = curve.at(days[rows]) * days[rows, None] / 360
        message = "this repo needs the {curve} curve, which the risk files do not have"
        findings.reject(repos[np.isnan(values[:, 0])], "term_date", message)
        return values


def _aligned(table: pd.DataFrame, rows: pd.DataFrame, keys: list[str] = _KEYS) -> pd.DataFrame:
    """The row of `table` for each of `rows`; an empty one if it has none."""
    types = dict.fromkeys(keys, "str")
    return rows[keys].astype(types).merge(table.astype(types), "left", keys)
