"""Everything that is listed, resolved as if it were all held.

A run resolves and checks only what somebody holds, so its cubes and its flags tell of everyone's
positions. Nothing here looks at a position, and so all of it may be shown to any member.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from riskcube.analysis.members.sifting import Causes, Sieve, named_in
from riskcube.checks.substitutions import fallbacks
from riskcube.columns import DAY, days_of, labels
from riskcube.cubes import PRICES, RETURNS, Variable
from riskcube.findings import Findings, InputError, Substitution, Vetted
from riskcube.inputs.reading import read_frame
from riskcube.inputs.tables import BOND_TRADES
from riskcube.margin.fixed_income import mark_bond_trades
from riskcube.margin.plan import Plan, SectionPlan, check_decisions, section_scenarios
from riskcube.market.currencies import majors
from riskcube.market.view import Market
from riskcube.portfolios.bond_trades import live_trades
from riskcube.portfolios.holders import Holders, Reach, one_hot
from riskcube.products.catalogue import Catalogue, Pair
from riskcube.products.contracts import NO_PRODUCT, Listing, bond_contracts
from riskcube.products.marks import resolve_marks
from riskcube.products.revaluation import scenario_prices
from riskcube.scenarios.returns import fx_returns, scenario_returns
from riskcube.scenarios.sets import Scenarios
from riskcube.sections.registry import FIXED_INCOME, SECTIONS

CONTRACTS_AT_ONCE = 2048
LONGEST_REPO = 732  # days. A longer one is resolved when somebody asks for it
_FACTOR_SCOPES = {"rate": "curve", "vol": "options"}

# Given a section's plan, a cube and some labels: the rows that a run holds, and which it lacks.
Stored = Callable[[SectionPlan, Variable, np.ndarray], tuple[np.ndarray, np.ndarray]]
Unpriced = dict[tuple[str, str, bool], str]  # the reason, by section, instrument and `exercised`


@dataclass(frozen=True)
class Universe:
    """`findings` and `unpriced` grow as each section's returns and prices are worked out."""

    plan: Plan
    findings: Findings
    unpriced: Unpriced

    @classmethod
    def of(cls, market: Market, listing: Listing, findings: Findings) -> "Universe":
        sections, unpriced = {}, Unpriced()
        for name in SECTIONS:
            if own := _section(market.for_section(SECTIONS[name]), listing, findings, unpriced):
                sections[name] = own
        check_decisions(market, findings)
        _check_bonds(market.for_section(FIXED_INCOME), findings)
        return cls(Plan(market, listing, sections), findings, unpriced)

    def returns(self, section: str, stored: Stored) -> xr.Dataset:
        """Of every factor that has them. The run's own are used where it has any."""
        plan = self.plan.sections[section]
        factors, names = plan.pricing.factors, plan.pricing.factor_labels

        def attempt(rows: np.ndarray, found: Findings) -> np.ndarray:
            returns = scenario_returns(plan.market, factors.iloc[rows], plan.scenarios, found)
            return returns[RETURNS.name].values

        def blame(rows: np.ndarray, causes: Causes, values: np.ndarray | None) -> np.ndarray:
            own = factors.iloc[rows]
            scope = _FACTOR_SCOPES.get(own["kind"].iloc[0], "instrument")
            reasons = named_in(causes, scope, labels(own["name"]))
            if values is None or not (holed := ~np.isfinite(values).all(axis=1)).any():
                return reasons
            return np.where(reasons == "", names[rows] + " has gaps", reasons) * holed

        sieve, kinds = Sieve(attempt, blame, {}), labels(factors["kind"])
        values, lacking = stored(plan, RETURNS, names)
        for kind in pd.unique(kinds):
            for rows, computed, found in sieve.parts(np.flatnonzero(kinds == kind)):
                values[rows[lacking[rows]]] = computed[lacking[rows]]
                self.findings.extend(found)
        gaps = {names[row]: reason for row, reason in sieve.reasons.items()}
        _leave_out(plan.catalogue.contracts, _needing(plan, gaps), self.unpriced)
        kept = ~np.isin(np.arange(len(names)), list(sieve.reasons))
        return RETURNS.dataset(values[kept], {"date": plan.market.date, "factor": names[kept]})

    def prices(
        self, section: str, returns: xr.Dataset, stored: Stored, wanted: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Block by block, those of the `wanted` contracts that can be priced, and their prices.

        Each is priced in today's market for its flags, whether or not the run has it.
        """
        plan = self.plan.sections[section]
        everywhere = _pricer(plan, returns)
        for rows in self._priced_today(section, returns, wanted):
            values, lacking = stored(plan, PRICES, plan.pricing.names[rows])
            for new, computed, _ in everywhere.parts(rows[lacking]):
                place = np.searchsorted(rows, new)
                values[place], lacking[place] = computed[PRICES.name].values, False
            yield rows[~lacking], values[~lacking]
        _leave_out(plan.catalogue.contracts, everywhere.reasons, self.unpriced)

    def _priced_today(
        self, section: str, returns: xr.Dataset, wanted: np.ndarray
    ) -> list[np.ndarray]:
        """In blocks, those of the `wanted` contracts that have a price in today's market."""
        plan, blocks = self.plan.sections[section], []
        today = _pricer(plan, returns.isel(scenario=[0]))
        contracts = np.flatnonzero(wanted & self.priced(section))
        for first in range(0, len(contracts), CONTRACTS_AT_ONCE):
            for rows, _, found in today.parts(contracts[first : first + CONTRACTS_AT_ONCE]):
                self.findings.extend(found)
                blocks.append(rows)
        _leave_out(plan.catalogue.contracts, today.reasons, self.unpriced)
        return blocks

    def check(self, stored: Stored) -> None:
        """Raise every flag that pricing all of it would, without the prices in the scenarios."""
        for section, plan in self.plan.margined.items():
            every = np.ones(len(plan.catalogue.ids), bool)
            self._priced_today(section, self.returns(section, stored), every)

    def priced(self, section: str) -> np.ndarray:
        """By contract: whether nothing is yet known against it."""
        catalogue = self.plan.sections[section].catalogue
        keys = zip(catalogue.ids, catalogue.contracts["exercised"].tolist(), strict=True)
        return np.array([(section, *key) not in self.unpriced for key in keys], bool)

    def conclude(self, *more: Findings) -> Findings:
        """The findings and any `more`, with a flag for each kind of substitution, once all is
        priced."""
        found = Findings()
        found.extend(self.findings, *more)
        found.substitutions = Substitution.merged(found.substitutions)
        fallbacks(found.substitutions, self.plan.scenario_days(), found)
        return found


def _pricer(plan: SectionPlan, returns: xr.Dataset) -> Sieve[xr.Dataset]:
    return Sieve(
        lambda rows, found: scenario_prices(plan.pricing, rows, returns, found),
        lambda rows, causes, _: named_in(causes, "instrument", plan.catalogue.ids[rows]),
        {},
    )


def clearing_currencies(market: Market) -> list[str]:
    """Those that the market knows of. Which of them accounts clear in is their own affair."""
    reference = market.reference
    quoted = [
        labels(table["currency"].unique()) for table in (reference.instruments, reference.bonds)
    ]
    known = majors(np.concatenate([market.fx.names, market.fx.details, *quoted]))
    return sorted({market.model.clearing_currency, *known})


def other_markets(market: Market) -> np.ndarray:
    """Every market that has recent closes."""
    return np.array(sorted(set(market.recent_closes.details) - {""}), object)


def carried(market: Market) -> np.ndarray:
    """By listed instrument: whether it has the previous close that an older position needs."""
    ids = market.reference.ids.to_numpy()
    return ~np.isnan(market.latest_closes(ids, previous=True))


def _section(
    market: Market, listing: Listing, findings: Findings, unpriced: Unpriced
) -> SectionPlan | None:
    every = _bonds(market) if market.section is FIXED_INCOME else _listed(market, listing)
    if every.empty:
        return None
    found, laid_out = Findings(), None
    with suppress(InputError):
        laid_out = section_scenarios(market, [(market.model, None)], True, False, found)
    if laid_out is None or found.count:
        _leave_out(every, dict.fromkeys(range(len(every)), str(found.problems[0])), unpriced)
        return None
    pairs = _pairs(pd.unique(labels(every["currency"])), market, laid_out[0])
    venues, older = other_markets(market), carried(market)

    def attempt(rows: np.ndarray, found: Findings) -> Catalogue:
        if market.section is FIXED_INCOME:
            contracts = every.iloc[rows].reset_index(drop=True)
            return Catalogue.resolve(contracts, pairs, None, venues[:0], market, found)
        held = np.zeros(listing.product.shape, bool)
        held[every["listed"].to_numpy()[rows], every["exercised"].to_numpy(int)[rows]] = True
        contracts = listing.contracts(held, market.section.name, found)
        marks = resolve_marks(contracts, older[contracts["listed"]], venues, market, found)
        return Catalogue.resolve(contracts, pairs, marks, venues, market, found)

    sieve = Sieve(attempt, lambda rows, causes, _: _blame(every.iloc[rows], causes, market), {})
    parts = list(sieve.parts(np.arange(len(every))))
    if sieve.reasons and (exercised := every["exercised"].to_numpy(bool)).any():
        # A cause names an instrument, but an option may be usable exercised and not open.
        sieve.reasons.clear()
        parts = [p for own in (~exercised, exercised) for p in sieve.parts(np.flatnonzero(own))]
    if len(parts) > 1:
        parts = list(sieve.parts(np.sort(np.concatenate([rows for rows, _, _ in parts])), 0))
    _leave_out(every, sieve.reasons, unpriced)
    if not parts:
        return None
    findings.extend(found, parts[0][2])
    return SectionPlan(market, parts[0][1], *laid_out, [market.model])


def _listed(market: Market, listing: Listing) -> pd.DataFrame:
    return listing.contracts(listing.product != NO_PRODUCT, market.section.name, Findings())


def _bonds(market: Market) -> pd.DataFrame:
    """Each live bond, and a repo of every length in each of their currencies."""
    bonds = market.reference.bonds
    bonds = bonds[bonds["maturity"].to_numpy() > market.date]
    terms = bonds.drop_duplicates("currency")[["currency", "file", "row"]].merge(
        pd.DataFrame({"days": np.arange(1, LONGEST_REPO + 1)}), how="cross"
    )
    return bond_contracts(bonds, terms, market.date)


def _check_bonds(market: Market, findings: Findings) -> None:
    """A bond's terms are checked as it is marked, so a purchase of each is marked."""
    bonds, date, found = market.reference.bonds, market.date, Vetted()
    if len(bonds := bonds[days_of(bonds["maturity"]) > date + DAY]):
        names, settles = (
            labels(bonds["instrument"]),
            np.maximum(days_of(bonds["issue_date"]), date + DAY),
        )
        rows = pd.DataFrame(
            {"trade": names, "instrument": names, "settlement_date": settles}
        ).assign(account="any", side="long", nominal=100, price=100, trade_date=date)
        rows = read_frame(rows, BOND_TRADES, "bond_trades", None, found)
        mark_bond_trades(live_trades(rows, market.reference.bonds, date, found), market, found)
    flags = [flag for flag in found.flags if flag.scope not in ("account", "all")]
    findings.extend(Findings(flags=flags, substitutions=found.substitutions))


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


def _blame(contracts: pd.DataFrame, causes: Causes, market: Market) -> np.ndarray:
    """An instrument that is named goes first, and alone: what is written on it may not need it."""
    reasons = named_in(causes, "instrument", labels(contracts["instrument"]))
    if (reasons != "").any() or not causes:
        return reasons
    if market.section is FIXED_INCOME:
        return named_in(causes, "curve", labels(contracts["curve"]))
    reference, shared = market.reference, [cause for cause in causes if cause[0] != "pair"]
    things = len(reference.instruments) + 2 * len(reference.bonds)
    each = Holders(reasons, one_hot(contracts["listed"].to_numpy(), things).T.tocsc())
    cause, row = Reach(shared, reference, "").accounts(each).nonzero()
    reasons[row] = np.array([causes[own] for own in shared], object)[cause]
    return reasons


def _needing(plan: SectionPlan, gaps: dict[str, str]) -> dict[int, str]:
    """The contracts that need any of these factors, each with that factor's reason."""
    if not gaps:
        return {}
    curves = {
        name: gaps[factor]
        for name, curve in plan.pricing.curves.items()
        for factor in curve.factors
        if factor in gaps
    }
    reasons: dict[int, str] = {}
    for terms in plan.pricing.terms.values():
        for name, variable in terms.variables.items():
            if name == "curve" or str(name).rpartition("_")[2] == "factor":
                known = curves if name == "curve" else gaps
                needs = zip(terms.contract.values.tolist(), variable.values, strict=True)
                reasons |= {row: known[label] for row, label in needs if label in known}
    return reasons


def _leave_out(contracts: pd.DataFrame, reasons: dict[int, str], unpriced: Unpriced) -> None:
    rows = contracts.iloc[list(reasons)]
    keys = zip(rows["section"], rows["instrument"], rows["exercised"], strict=True)
    unpriced.update(zip(keys, reasons.values(), strict=True))
