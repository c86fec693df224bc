"""Everything that margining needs, known and checked before any of it starts."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from riskcube.checks import corporate_actions as action_checks
from riskcube.checks import trades as trade_checks
from riskcube.checks.calendars import check_calendar
from riskcube.checks.substitutions import fallbacks
from riskcube.columns import days_of, labels, lookup, pick
from riskcube.findings import Cause, Findings, Substitution
from riskcube.inputs.folder import refuse_unknown_overrides
from riskcube.inputs.model import Model
from riskcube.margin.cases import Case, Parameters, lay_out
from riskcube.margin.measures import Tail
from riskcube.market.view import Market
from riskcube.portfolios.later_books import first_book_from
from riskcube.portfolios.open_interest import OpenInterest
from riskcube.portfolios.trades import Trades
from riskcube.products.catalogue import Catalogue, resolve_contracts
from riskcube.products.contracts import by_product
from riskcube.products.instruments import check_multipliers
from riskcube.products.listing import Listing
from riskcube.products.marks import resolve_marks
from riskcube.products.requirements import factor_scope
from riskcube.products.revaluation import Pricing
from riskcube.scenarios.nearby_returns import main_sources
from riskcube.scenarios.sets import Scenarios
from riskcube.sections.registry import FIXED_INCOME, SECTIONS
from riskcube.sections.section import Section

_NO_DAYS = np.empty(0, "datetime64[D]")
# The kinds of factor that the later sections bring.
_OWN_FACTORS = ("rate", "spread", "vol", "future")


@dataclass(frozen=True)
class SectionPlan:
    market: Market
    catalogue: Catalogue
    parameters: Parameters
    scenarios: Scenarios = field(default_factory=lambda: Scenarios(_NO_DAYS))
    simulation: Pricing | None = None  # None where nothing is revalued
    marked: bool = True  # False where only Initial Margin is wanted

    @property
    def pricing(self) -> Pricing:
        assert self.simulation is not None
        return self.simulation

    @property
    def tails(self) -> list[Tail]:
        """The first case's Ordinary and Stressed."""
        return self.parameters.tails(self.scenarios.labels)

    @property
    def first_book_without(self) -> np.ndarray:
        """By contract, the later book from which on it is left out."""
        market = self.market
        return first_book_from(
            self.catalogue.close_out.risk_ends, market.date, market.days_ahead(1)
        )

    @property
    def dates(self) -> np.ndarray:
        """Each scenario's."""
        return self.scenarios.dates(self.market.date)


@dataclass(frozen=True)
class Plan:
    """It has each section in which something is held, and the main one always."""

    market: Market
    listing: Listing
    sections: dict[str, SectionPlan]

    @classmethod
    def of(
        cls,
        market: Market,
        listing: Listing,
        held: OpenInterest,
        findings: Findings,
        cases: list[Case] | None = None,
        *,
        backtest: bool = False,
        revalue_all: bool = False,
    ) -> "Plan":
        """For the market's model, or for `cases` that price alike. It raises every problem so far.

        A backtest wants only Initial Margin, and may come before any stress period. With
        `revalue_all`, a section whose Initial Margin is off gets prices, and no measures.
        """
        cases = cases or [(market.model, None)]
        if cases[0][0] != market.model:
            market = replace(market, model=cases[0][0])
        present, margined = held.sections(listing), market.model.margined_sections
        views = {n: market.for_section(s) for n, s in SECTIONS.items() if s.is_main or n in present}
        laid_out = {
            name: section_scenarios(view, cases, findings, backtest=backtest)
            for name, view in views.items()
            if name in present and name in margined
        }
        findings.raise_problems()
        sections = {}
        for name, view in views.items():
            days = view.days if revalue_all and name in present else _NO_DAYS
            scenarios, parameters = laid_out.get(name) or (
                Scenarios(days),
                Parameters(later_books=view.model.total.roll_off),
            )
            contracts, marks = listing.contracts(held.contracts, name), None
            _check_contracts(contracts, listing, view, findings)
            if not (backtest or view.section.marks_by_trade):
                markets = np.array(sorted(held.markets), object)
                carried = held.carried[contracts["listed"]]
                marks = resolve_marks(contracts, carried, markets, view, findings)
            pairs = held.currency_pairs(name, market.model.clearing_currency)
            catalogue, pricing = resolve_contracts(
                contracts, pairs, marks, view, findings, simulated=revalue_all or name in margined
            )
            if pricing and parameters.blends:
                catalogue = _with_sources(catalogue, pricing, scenarios, view)
            sections[name] = SectionPlan(
                view, catalogue, parameters, scenarios, pricing, not backtest
            )
        _check_decisions(market, findings)
        findings.raise_problems()
        return cls(market, listing, sections)

    @property
    def revalued(self) -> dict[str, SectionPlan]:
        return {name: section for name, section in self.sections.items() if section.simulation}

    @property
    def scenarios_revalued(self) -> int:
        return sum(len(section.scenarios) - 1 for section in self.revalued.values())

    def covers(self, trades: Trades) -> bool:
        """Whether it has all that these trades need."""
        held, home = OpenInterest.of(trades, self.listing), self.market.model.clearing_currency
        for name in held.sections(self.listing):
            if name not in self.sections:
                return False
            catalogue, some = self.sections[name].catalogue, trades.within([name], self.listing)
            rows = catalogue.rows(some.contract)
            if (rows < 0).any() or held.currency_pairs(name, home) - catalogue.rates.keys():
                return False
            if marks := catalogue.marks:
                older = rows[~some.from_price & marks.pays_variation[rows]]
                elsewhere = held.markets.difference(marks.markets)
                if np.isnan(marks.previous_close[older, 0]).any() or (
                    elsewhere and elsewhere & self.market.other_markets
                ):
                    return False
        return True

    def scenario_days(self) -> dict[Cause, np.ndarray]:
        """The dates of each cause's scenarios; those of the first section under ("all", "")."""
        days: dict[Cause, np.ndarray] = {}
        for section in self.revalued.values():
            dates, factors = section.scenarios.historical_dates, section.pricing.factors
            if len(dates) and days:
                named = factors[factors["kind"].isin(_OWN_FACTORS)][["kind", "name"]].to_numpy()
                days |= {(factor_scope(kind), name): dates for kind, name in named}
            elif len(dates):
                days["all", ""] = dates
        return days


def concluded(findings: Findings, plan: Plan) -> Findings:
    """All that a job found, with a flag for each kind of substitution."""
    whole = Findings()
    whole.extend(findings)
    whole.substitutions = Substitution.merged(whole.substitutions)
    fallbacks(whole.substitutions, plan.scenario_days(), whole)
    return whole


def require_stress_periods(model: Model, section: Section, findings: Findings) -> None:
    if not model.stressed.periods:
        key = "stressed.periods" + f" (or {section.name}.stressed.periods)" * (not section.is_main)
        message = "has no default; give some, as in periods = [[2020-02-17, 2020-05-29]]"
        findings.error(f"{key} {message}", "model.toml")


def section_scenarios(
    market: Market, cases: list[Case], findings: Findings, *, backtest: bool = False
) -> tuple[Scenarios, Parameters]:
    section = market.section
    section.check_open(market.date, market.days, market.reference, findings)
    cases = [(model.for_section(section.name), shock) for model, shock in cases]
    for model, shock in cases:
        if not (shock or backtest):
            require_stress_periods(model, section, findings)
    known = findings.count
    scenarios, parameters = lay_out(market, cases, findings)
    if findings.count == known:
        check_calendar(market, scenarios.used, findings)
    return scenarios, parameters


def _with_sources(
    catalogue: Catalogue, pricing: Pricing, scenarios: Scenarios, market: Market
) -> Catalogue:
    """Saying whose returns each future has, where a calendar spread is possible."""
    nearbys = pricing.factors[pricing.factor_kinds == "future"]
    if (nearbys := nearbys[nearbys["name"].duplicated(keep=False)]).empty:
        return catalogue
    ends = np.unique(np.concatenate([window.ends for window in scenarios.windows]))
    sources = main_sources(market, nearbys, replace(scenarios.windows[0], ends=ends))
    rows = lookup(labels(nearbys["factor"]), pricing.term("factor", ""))
    returns_from = pick(sources, np.where(catalogue.trait("daily"), rows, -1), "")
    return replace(catalogue, close_out=catalogue.close_out._replace(returns_from=returns_from))


def _check_contracts(
    contracts: pd.DataFrame, listing: Listing, market: Market, findings: Findings
) -> None:
    for product, rows in by_product(contracts):
        product.check(contracts.iloc[rows], market, findings)
    if len(contracts):
        check_multipliers(contracts, listing.table, findings)
        action_checks.old_terms(contracts, market, findings)


def _check_decisions(market: Market, findings: Findings) -> None:
    reference, table = market.reference, market.reference.overrides
    if len(table):
        dates = days_of(table["date"])
        refuse_unknown_overrides(table[dates == market.date], reference, findings)
        today = (dates == market.date) | (np.isnat(dates) & (market.date == market.decided_on))
        table = table[today].assign(date=market.date)
        section = reference.describe(labels(table["instrument"]), "section")
        section = np.where(section == "", FIXED_INCOME.name, section)
        trade_checks.overrides(table, np.isin(section, market.model.margined_sections), findings)
    if len(reference.splits) or len(reference.corporate_actions):
        action_checks.coming_actions(market, findings)
