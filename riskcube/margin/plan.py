"""Everything that margining needs, known and checked before any of it starts."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from riskcube.checks import trades as trade_checks
from riskcube.checks.calendars import check_calendar
from riskcube.columns import labels
from riskcube.findings import Cause, Findings, Scope
from riskcube.inputs.model import Model
from riskcube.margin.cases import Case, lay_out
from riskcube.margin.measures import Tail, Tails
from riskcube.market.view import Market
from riskcube.portfolios.bond_trades import bond_pairs, repo_terms
from riskcube.portfolios.held import Held
from riskcube.products.catalogue import Catalogue
from riskcube.products.contracts import Listing, bond_contracts
from riskcube.products.marks import resolve_marks
from riskcube.products.revaluation import Pricing
from riskcube.scenarios.sets import Scenarios
from riskcube.sections.registry import SECTIONS
from riskcube.sections.section import Section

# The kinds of factor that the later sections bring.
_OWN_FACTORS: dict[Scope, str] = {"curve": "rate", "options": "vol", "instrument": "future"}


@dataclass(frozen=True)
class SectionPlan:
    """`choice[case]` says which of `tails` are that case's Ordinary and Stressed measures."""

    market: Market
    catalogue: Catalogue
    scenarios: Scenarios
    tails: list[Tail]
    choice: np.ndarray
    models: list[Model]  # each case's, with this section's parameters
    marked: bool = True  # False where only Initial Margin is wanted

    @property
    def pricing(self) -> Pricing:
        assert self.catalogue.pricing is not None
        return self.catalogue.pricing

    @cached_property
    def packed_tails(self) -> Tails:
        return Tails.of(self.tails)


@dataclass(frozen=True)
class Plan:
    """It has each section in which something is held, and the equity section always."""

    market: Market
    listing: Listing
    sections: dict[str, SectionPlan]

    @classmethod
    def of(
        cls,
        market: Market,
        listing: Listing,
        held: Held,
        bond_trades: pd.DataFrame,
        cases: list[Case],
        findings: Findings,
        *,
        backtest: bool = False,
    ) -> "Plan":
        """For models that price alike. It raises every problem known so far.

        A backtest wants only Initial Margin, and may come before any stress period.
        """
        if cases[0][0] != market.model:
            market = replace(market, model=cases[0][0])
        present = [
            list(SECTIONS)[code] for code in np.unique(listing.section[held.contracts.any(axis=1)])
        ]
        present += ["fixed_income"] * bool(len(bond_trades))
        views = {
            name: market.for_section(SECTIONS[name]) for name in dict.fromkeys(["equity", *present])
        }
        laid_out = {
            name: section_scenarios(view, cases, name in present, backtest, findings)
            for name, view in views.items()
        }
        findings.raise_problems()
        sections = {}
        for name, view in views.items():
            if name == "fixed_income":
                catalogue = _bond_catalogue(bond_trades, view, findings)
            else:
                catalogue = _listed_catalogue(held, listing, view, findings, marked=not backtest)
            models = [model.for_section(name) for model, _ in cases]
            sections[name] = SectionPlan(view, catalogue, *laid_out[name], models, not backtest)
        check_decisions(market, findings)
        findings.raise_problems()
        return cls(market, listing, sections)

    @property
    def margined(self) -> dict[str, SectionPlan]:
        """The sections that have Initial Margin."""
        return {name: own for name, own in self.sections.items() if own.catalogue.pricing}

    def scenario_days(self) -> dict[Cause, np.ndarray]:
        """The dates of each cause's scenarios; those of the first section under ("all", "")."""
        days: dict[Cause, np.ndarray] = {}
        for own in self.margined.values():
            dates = own.scenarios.historical_dates
            if len(dates) and days:
                for scope, kind in _OWN_FACTORS.items():
                    names = own.pricing.factors["name"][own.pricing.factors["kind"] == kind]
                    days |= {(scope, name): dates for name in names}
            elif len(dates):
                days["all", ""] = dates
        return days


def require_stress_periods(model: Model, section: Section, findings: Findings) -> None:
    if not model.stressed.periods:
        key = "stressed.periods" + f" (or {section.name}.stressed.periods)" * (not section.is_main)
        message = "has no default; give some, as in periods = [[2020-02-17, 2020-05-29]]"
        findings.error(f"{key} {message}", "model.toml")


def section_scenarios(
    market: Market, cases: list[Case], present: bool, backtest: bool, findings: Findings
) -> tuple[Scenarios, list[Tail], np.ndarray]:
    section = market.section
    if not present or section.name not in market.model.margined_sections:
        nothing = Tail(np.empty(0, int), 0, False, False, 1.0)
        return Scenarios(np.empty(0, "datetime64[D]")), [nothing], np.zeros((len(cases), 2), int)
    section.check_open(market.date, market.days, market.reference, findings)
    cases = [(model.for_section(section.name), shock) for model, shock in cases]
    for model, shock in cases:
        if not (shock or backtest):
            require_stress_periods(model, section, findings)
    known = findings.count
    scenarios, tails, choice = lay_out(market, cases, findings)
    if findings.count == known:
        check_calendar(market, scenarios.used, findings)
    return scenarios, tails, choice


def _listed_catalogue(
    held: Held, listing: Listing, market: Market, findings: Findings, *, marked: bool
) -> Catalogue:
    contracts = listing.contracts(held.contracts, market.section.name, findings)
    markets, marks = np.array(sorted(held.markets), object), None
    if marked:
        marks = resolve_marks(
            contracts, held.carried[contracts["listed"]], markets, market, findings
        )
    pairs = held.currency_pairs(market.section.name, market.model.clearing_currency)
    return Catalogue.resolve(contracts, pairs, marks, markets, market, findings)


def _bond_catalogue(trades: pd.DataFrame, market: Market, findings: Findings) -> Catalogue:
    bonds = market.reference.bonds.iloc[np.unique(trades["bond"])]
    terms = repo_terms(trades, market).query("days > 0").drop_duplicates(["currency", "days"])
    contracts = bond_contracts(bonds, terms, market.date)
    return Catalogue.resolve(
        contracts, bond_pairs(trades, market), None, np.empty(0, object), market, findings
    )


def check_decisions(market: Market, findings: Findings) -> None:
    reference = market.reference
    table = reference.overrides
    if len(table) and market.date == market.decided_on:
        section = reference.describe(labels(table["instrument"]), "section")
        section = np.where(section == "", "fixed_income", section)
        trade_checks.overrides(
            table, np.isin(section, market.model.margined_sections), market.date, findings
        )
    if len(reference.splits):
        trade_checks.split_ahead(reference.splits, reference.dividends, market.date, findings)
