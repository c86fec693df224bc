"""Margins from the risk files alone: the run's netting and totals, with nothing priced."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from riskcube.analysis.members.risk_files import MARKINGS, STATUSES
from riskcube.columns import days_of, labels, lookup
from riskcube.cubes import PRICES, SCENARIO_FX, axis
from riskcube.findings import Findings
from riskcube.inputs.folder import Reference
from riskcube.inputs.model import Model
from riskcube.margin.cases import Blend, Parameters
from riskcube.margin.initial import InitialMargin, initial_margin
from riskcube.margin.measures import MEASURES, RiskMeasure
from riskcube.margin.plan import Plan, SectionPlan
from riskcube.market.corporate_actions import EVENT_COLUMNS, CorporateActions
from riskcube.market.curves import Curve
from riskcube.market.view import Market
from riskcube.portfolios.book import Book
from riskcube.portfolios.open_interest import OpenInterest
from riskcube.portfolios.trades import Trades
from riskcube.products.catalogue import Catalogue, CloseOut
from riskcube.products.listing import Listing
from riskcube.products.marks import Marks
from riskcube.products.repos import interest_on
from riskcube.sections.registry import FIXED_INCOME, LABELS, SECTIONS
from riskcube.store import upgrading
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
        events = upgrading.splits(self.table("splits"))
        events = events.assign(closes=False, strikes=False, stated=False).astype(EVENT_COLUMNS)
        actions = CorporateActions(events, self.date, self.converts_trades)
        history = Overlaid(Folder(""), (), panels=panels)
        return Market(self.date, history, reference, self.model, actions)

    def refuse_unpriced(
        self, positions: pd.DataFrame, trades: Trades, listing: Listing, findings: Findings
    ) -> None:
        """Rows that are otherwise sound, in something for which the files have no figures."""
        section = listing.reference.describe(labels(positions["instrument"]), "section")
        tables = [positions := positions.assign(section=section)]
        if trades.tickets is not None:
            tables.append(trades.tickets.assign(section=FIXED_INCOME.name, status="open"))
        for rows in tables:
            rows = rows.assign(reason=_aligned(self.table("unpriced"), rows)["reason"].to_numpy())
            message = "the risk files have no prices for {instrument}: {reason}"
            findings.reject(rows[rows["reason"].notna()], "instrument", message)
        known = _aligned(self.table("instruments"), positions)
        known = known.reindex(columns=["pays_variation", "previous_close"])
        lacking = (known["pays_variation"].eq(True) & known["previous_close"].isna()).to_numpy()
        listed = lookup(listing.reference.ids, positions["instrument"])
        older = ~listing.is_new(listed, days_of(positions["trade_date"]))
        message = "{instrument} has no previous close, so it can only have been traded today"
        findings.reject(positions[older & lacking], "trade_date", message)

    def plan(self, market: Market, listing: Listing, trades: Trades, findings: Findings) -> Plan:
        """Nothing is resolved: the files hold what the clearing house's plan came to."""
        held, sections = OpenInterest.of(trades, listing), {}
        for name in held.sections(listing):
            view = market.for_section(SECTIONS[name])
            catalogue = self._catalogue(
                view, listing.contracts(held.contracts, name), held, findings
            )
            sections[name] = SectionPlan(view, catalogue, self._parameters(view))
        findings.raise_problems()
        return Plan(market, listing, sections)

    def _catalogue(
        self, market: Market, contracts: pd.DataFrame, held: OpenInterest, findings: Findings
    ) -> Catalogue:
        section, repo = market.section.name, contracts["term"].to_numpy() > 0
        keys = contracts.assign(status=STATUSES[contracts["exercised"].to_numpy(int)])
        rows = _aligned(self.table("instruments"), keys)
        message = "the risk files have no prices for {instrument}"
        findings.reject(keys[rows["kind"].isna().to_numpy() & ~repo], None, message)
        findings.raise_problems()
        known = self.table("fx").set_index(["section", "currency", "clearing_currency"])["rate"]
        pairs = sorted(held.currency_pairs(section, self.model.clearing_currency))
        rates = {pair: known.get((section, *pair), np.nan) for pair in pairs}
        for base, quote in (pair for pair in pairs if np.isnan(rates[pair])):
            findings.error(
                f"the risk files have no rate from {base} to {quote}, an account's currency"
            )
        marks = None if market.section.marks_by_trade else self._marks(rows, sorted(held.markets))
        charge, floor = (np.where(repo, 0.0, rows[c]) for c in ("charge", "floor"))
        label, at_risk = lookup(LABELS, rows["label"]), rows["at_risk"].eq(True).to_numpy() | repo
        close_out = CloseOut.blank(len(rows))
        for name, values in close_out._asdict().items():
            if name in rows:  # earlier releases wrote none of them
                values[~repo] = rows[name][~repo].to_numpy(values.dtype)
        return Catalogue(section, contracts, rates, marks, label, charge, floor, at_risk, close_out)

    def _marks(self, rows: pd.DataFrame, markets: list[str]) -> Marks:
        elsewhere, names = self.table("market_closes"), ["close", "previous_close"]
        closes = [rows[names].to_numpy()]
        for market in markets:
            there = _aligned(elsewhere[elsewhere["market"] == market], rows, _KEYS[1:])
            closes.append(np.where(there[["market"]].notna(), there[names], closes[0]))
        close, previous = np.transpose(closes)
        marking, pays = lookup(MARKINGS, rows["marking"]), rows["pays_variation"].to_numpy(bool)
        gain = rows["delivery_gain"].to_numpy()
        return Marks(marking, pays, close, previous, gain, np.array(markets, object))

    def _parameters(self, market: Market) -> Parameters:
        if (section := market.section.name) not in self.model.margined_sections:
            return Parameters()
        scenarios, model = self._scenarios(section), market.model
        measures = {
            name: RiskMeasure.of(
                scenarios[scenarios.str.startswith(name)].to_numpy(), getattr(model, name)
            )
            for name in MEASURES
        }
        return Parameters(measures, [Blend(*MEASURES, model.total)], model.total.roll_off)

    def _scenarios(self, section: str) -> pd.Index:
        return axis(next(self.pieces(f"{section}/scenario_fx")).column_names[2:])

    def margin(self, plan: SectionPlan, book: Book, findings: Findings) -> InitialMargin:
        catalogue, contracts = plan.catalogue, plan.catalogue.contracts
        section, scenarios = catalogue.section, self._scenarios(catalogue.section)
        rates = self._rows(f"{section}/scenario_fx", [" ".join(pair) for pair in catalogue.rates])
        names = catalogue.ids + " " + STATUSES[contracts["exercised"].to_numpy(int)]
        values = self._rows(f"{section}/scenario_prices", names)
        if (repo := contracts["term"].to_numpy() > 0).any():
            values[repo] = self._repo_interest(contracts[repo], len(scenarios), findings)
        findings.raise_problems()
        prices = PRICES.cube(values, self.date, catalogue.names, scenarios)
        fx = SCENARIO_FX.cube(rates, self.date, catalogue.pairs, scenarios)
        return initial_margin(
            book, catalogue, lambda rows: prices.isel(instrument=rows), fx, plan.parameters
        )

    def _rows(self, name: str, wanted: Any) -> np.ndarray:
        """Rows of a table of scenarios, each named by its first two cells; NaN if there is none."""
        values, index = None, pd.Index(wanted, dtype=object)
        for piece in self.pieces(name):
            if values is None:
                values = np.full((len(wanted), piece.num_columns - 2), np.nan)
            first, second = (np.array(column.to_pylist(), object) for column in piece.columns[:2])
            if (found := (place := lookup(index, first + " " + second)) >= 0).any():
                values[place[found]] = np.transpose(
                    [c.to_numpy()[found] for c in piece.columns[2:]]
                )
        assert values is not None
        return values

    def _repo_interest(self, repos: pd.DataFrame, scenarios: int, findings: Findings) -> np.ndarray:
        curves = self.table("fixed_income/scenario_repo_rates")
        values, days = np.full((len(repos), scenarios), np.nan), repos["days"].to_numpy()
        for name, points in curves.groupby("curve"):
            curve = Curve(points["tenor_days"].to_numpy(), points.iloc[:, 2:].to_numpy() / 100)
            rows = labels(repos["curve"]) == name
            values[rows] = interest_on(curve, days[rows])
        message = "a repo needs the {} curve, which the risk files do not have"
        for name in pd.unique(repos["curve"][np.isnan(values[:, 0])]):
            findings.error(message.format(name), "bond_trades", column="term_date")
        return values


def _aligned(table: pd.DataFrame, rows: pd.DataFrame, keys: list[str] = _KEYS) -> pd.DataFrame:
    """The row of `table` for each of `rows`; an empty one if it has none."""
    types = dict.fromkeys(keys, "str")
    return rows[keys].astype(types).merge(table.astype(types), "left", keys)
