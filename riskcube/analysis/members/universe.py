"""Everything that is listed, resolved as if it were all held.

A run resolves and checks only what somebody holds, so its cubes and its flags tell of everyone's
positions. Nothing here looks at a position, and so all of it may be shown to any member.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from riskcube.columns import labels, lookup
from riskcube.cubes import CURRENT, RETURNS, Variable
from riskcube.findings import Findings, InputError
from riskcube.margin.plan import Plan, SectionPlan, concluded, section_scenarios
from riskcube.margin.unusable import Causes, Sifted, named_in, sift
from riskcube.margin.valuation import Valuation
from riskcube.market.currencies import majors
from riskcube.market.view import Market
from riskcube.portfolios.open_interest import OpenInterest
from riskcube.products.catalogue import Pair
from riskcube.products.listing import Listing
from riskcube.products.requirements import factor_scope
from riskcube.products.revaluation import Pricing
from riskcube.products.settlement import settlement_prices
from riskcube.scenarios.returns import fx_returns
from riskcube.scenarios.sets import Scenarios
from riskcube.sections.registry import SECTIONS
from riskcube.store.cubes import StoredCube

CONTRACTS_AT_ONCE = 2048
LONGEST_REPO = 732  # days. A longer one is resolved when somebody asks for it

Stored = Mapping[Variable, StoredCube]  # a run's cubes of one section


@dataclass(frozen=True)
class Universe:
    """`findings` and `unpriced` grow as each section's returns and prices are worked out."""

    plan: Plan
    findings: Findings
    unpriced: dict[int, str]  # the reason, by the contract's key

    @classmethod
    def of(cls, market: Market, listing: Listing, findings: Findings) -> "Universe":
        universe, every = (
            cls(Plan(market, listing, {}), findings, {}),
            listing.everything(LONGEST_REPO),
        )
        for name, section in SECTIONS.items():
            if len(keys := every[listing.within([name])[listing.rows(every)]]):
                universe._add(market.for_section(section), keys)
        return universe

    def _add(self, market: Market, keys: np.ndarray) -> None:
        """The section's plan, for as many of these contracts as can have one."""
        listing, name, found = self.plan.listing, market.section.name, Findings()
        scenarios = Scenarios(keys[:0])
        with suppress(InputError):
            if name in market.model.margined_sections:
                scenarios = section_scenarios(market, [(market.model, None)], found)[0]
        if found.count:
            self.unpriced.update(dict.fromkeys(keys.tolist(), str(found.problems[0])))
            return
        currencies = pd.unique(labels(listing.table["currency"])[listing.rows(keys)])
        pairs = frozenset((name, pair) for pair in _pairs(currencies, market, scenarios))
        carried = np.zeros(len(listing.ids), bool)
        futures = listing.pays_variation & listing.within([name])
        previous = settlement_prices(listing.ids[futures], np.empty(0, object), market).previous
        carried[futures] = ~np.isnan(previous[:, 0])

        def resolve(some: np.ndarray, found: Findings) -> SectionPlan:
            held = OpenInterest(some, carried, pairs, market.other_markets, pd.Series())
            return Plan.of(self.plan.market, listing, held, found).sections[name]

        sifted = sift(resolve, keys, self._blame)
        if sifted.reasons and (exercised := keys % 2 == 1).any():
            # A cause names an instrument, but an option may be usable exercised and not open.
            for status in (exercised, ~exercised):
                self.unpriced.update(sift(resolve, keys[status], self._blame).reasons)
            sifted = sift(resolve, np.setdiff1d(keys, list(self.unpriced)), self._blame, 0)
        self.unpriced.update(sifted.reasons)
        if sifted.result:
            self.findings.extend(sifted.findings)
            self.plan.sections[name] = sifted.result

    def _blame(self, keys: np.ndarray, causes: Causes) -> np.ndarray:
        """A named instrument goes first, and alone: what is written on it may not need it."""
        listing, shared = self.plan.listing, [cause for cause in causes if cause[0] != "pair"]
        reasons = named_in(causes, "instrument", listing.ids[listing.rows(keys)])
        if not (reasons != "").any():
            cause, row = listing.depending_on(shared)[:, listing.rows(keys)].nonzero()
            reasons[row] = np.array([causes[each] for each in shared], object)[cause]
        return reasons

    def returns(self, section: str, stored: Stored) -> xr.DataArray:
        """Of every factor that has them. Each is found afresh for its flags, but the run's own
        are used where it has any."""
        plan = self.plan.sections[section]
        pricing, names = plan.pricing, labels(plan.pricing.factors["name"])
        values, gaps = np.zeros((len(names), len(plan.scenarios))), dict[int, str]()

        def find(rows: np.ndarray, found: Findings) -> None:
            values[rows] = Valuation(plan, found).returns(rows).values[0]

        def blame(rows: np.ndarray, causes: Causes) -> np.ndarray:
            reasons = named_in(causes, factor_scope(pricing.factor_kinds[rows[0]]), names[rows])
            if not (holed := ~np.isfinite(values[rows]).all(axis=1)).any():
                return reasons
            unexplained = pricing.factor_labels.to_numpy()[rows] + " has gaps"
            return np.where(reasons == "", unexplained, reasons) * holed

        for kind in pd.unique(pricing.factor_kinds):
            sifted = sift(find, np.flatnonzero(pricing.factor_kinds == kind), blame)
            self.findings.extend(sifted.findings)
            gaps |= sifted.reasons
        self._leave_out(plan, _needing(pricing, gaps))
        kept = np.setdiff1d(np.arange(len(names)), list(gaps)).astype(int)
        values = values[kept]
        if cube := stored.get(RETURNS):
            runs, lacking = cube.select(pricing.factor_labels, kept, plan.scenarios.labels)
            values[~lacking] = runs[~lacking]
        return RETURNS.cube(
            values, pricing.date, pricing.factor_labels[kept], plan.scenarios.labels
        )

    def prices(
        self, section: str, returns: xr.DataArray, stored: Stored, wanted: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Block by block, those of the `wanted` contracts that can be priced, and their prices.

        Each is priced in today's market for its flags, whether or not the run has it.
        """
        plan, contracts = self.plan.sections[section], np.flatnonzero(wanted & self.priced(section))
        today = Valuation(plan).keeping(returns.sel(scenario=[CURRENT]), RETURNS)
        everywhere = Valuation(plan, stored=stored).keeping(returns, RETURNS)
        for first in range(0, len(contracts), CONTRACTS_AT_ONCE):
            sifted = self._price(today, contracts[first : first + CONTRACTS_AT_ONCE])
            self.findings.extend(sifted.findings)
            rows, prices, _, _ = self._price(everywhere, sifted.rows)
            if prices is not None:
                yield rows, prices.values[0]

    def _price(self, valuation: Valuation, contracts: np.ndarray) -> Sifted[xr.DataArray]:
        sifted = sift(
            lambda rows, found: replace(valuation, findings=found).prices(rows),
            contracts,
            lambda rows, causes: named_in(causes, "instrument", valuation.plan.catalogue.ids[rows]),
        )
        self._leave_out(valuation.plan, sifted.reasons)
        return sifted

    def _leave_out(self, plan: SectionPlan, reasons: dict[int, str]) -> None:
        keys = plan.catalogue.contracts["key"].to_numpy()[list(reasons)]
        self.unpriced.update(zip(keys.tolist(), reasons.values(), strict=True))

    def priced(self, section: str) -> np.ndarray:
        """By contract: whether nothing is yet known against it."""
        return (
            ~self.plan.sections[section].catalogue.contracts["key"].isin(self.unpriced).to_numpy()
        )

    def conclude(self) -> Findings:
        """The findings, once all is priced."""
        return concluded(self.findings, self.plan)


def clearing_currencies(market: Market) -> list[str]:
    """Those that the market knows of. Which of them accounts clear in is their own affair."""
    tables = market.reference.instruments, market.reference.bonds
    quoted = [labels(table["currency"].unique()) for table in tables]
    known = majors(np.concatenate([market.fx.names, market.fx.details, *quoted]))
    return sorted({market.model.clearing_currency, *known})


def _pairs(currencies: np.ndarray, market: Market, scenarios: Scenarios) -> list[Pair]:
    """The conversions that have a rate today and in every scenario."""

    def is_known(base: str, quote: str) -> bool:
        found, pair = Findings(), pd.DataFrame({"name": [base], "detail": [quote]})
        market.exchange_rate_now(base, quote, found)
        for window in scenarios.windows if base != quote else ():
            fx_returns(market, pair, window.reach, window.holding_period, found)
        return not found.count

    pairs = [(base, quote) for quote in clearing_currencies(market) for base in currencies]
    return [pair for pair in pairs if is_known(*pair)]


def _needing(pricing: Pricing, gaps: dict[int, str]) -> dict[int, str]:
    """The contracts that need any of these factors, each with that factor's reason."""
    reasons: dict[int, str] = {}
    for name, curve in pricing.curves.items():
        for factor in gaps.keys() & set(lookup(pricing.factor_labels, curve.factors)):
            reasons |= dict.fromkeys(np.flatnonzero(pricing.curve_names == name), gaps[factor])
    for factors in pricing.factor_terms:
        reasons |= {
            row: gaps[factors[row]] for row in np.flatnonzero(np.isin(factors, list(gaps))).tolist()
        }
    return reasons
