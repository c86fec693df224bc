"""Whether a plan that is already resolved has all that some trades need."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from riskcube.analysis.members.universe import Universe, carried, other_markets
from riskcube.columns import days_of, labels, lookup
from riskcube.findings import Findings
from riskcube.inputs.tables import SECTIONS
from riskcube.margin.plan import Plan
from riskcube.portfolios.accounts import Accounts
from riskcube.portfolios.held import Held
from riskcube.portfolios.trades import Trades
from riskcube.products.catalogue import Catalogue
from riskcube.products.contracts import repo_rate_names


@dataclass(frozen=True)
class Coverage:
    plan: Plan
    held: Held
    fixed_income: frozenset[str]  # the ids of its bonds and repo rates

    @classmethod
    def of(cls, plan: Plan, held: Held) -> "Coverage":
        """For a plan that was resolved for what is `held`."""
        bonds = plan.sections.get("fixed_income")
        return cls(plan, held, frozenset(bonds.catalogue.ids if bonds else ()))

    @classmethod
    def of_universe(cls, universe: Universe, markets: frozenset[str]) -> "Coverage":
        """Once it is priced. `markets` are any more that positions name, which have no closes."""
        plan, listing = universe.plan, universe.plan.listing
        contracts, older = (
            np.zeros(listing.product.shape, bool),
            np.zeros(len(listing.product), bool),
        )
        sections, bonds = dict(plan.sections), frozenset[str]()
        venues = np.array(sorted(markets.union(other_markets(plan.market))), object)
        for name, own in plan.sections.items():
            catalogue, priced = own.catalogue, universe.priced(name)
            if name == "fixed_income":
                bonds = frozenset(catalogue.ids[priced])
                continue
            rows = catalogue.contracts[priced]
            contracts[rows["listed"].to_numpy(), rows["exercised"].to_numpy(int)] = True
            older |= carried(own.market) & (listing.section == SECTIONS.index(name))
            sections[name] = replace(own, catalogue=on_markets(catalogue, venues))
        pairs = {(name, pair) for name, own in sections.items() for pair in own.catalogue.rates}
        older |= ~listing.pays_variation
        held = Held(contracts, older, frozenset(pairs), frozenset(venues), pd.Series())
        return cls(replace(plan, sections=sections), held, bonds)

    def covers(self, trades: Trades, bond_trades: pd.DataFrame) -> bool:
        home = self.plan.market.model.clearing_currency
        return self.held.covers(Held.of(trades, self.plan.listing), home) and (
            bond_trades.empty or self._covers_bonds(bond_trades)
        )

    def _covers_bonds(self, trades: pd.DataFrame) -> bool:
        market = self.plan.market
        if not self.fixed_income.issuperset(labels(trades["instrument"])):
            return False
        currency = labels(market.reference.bonds["currency"])[trades["bond"].to_numpy()]
        spot, term = (
            np.maximum(days_of(trades[c]), market.date) for c in ("settlement_date", "term_date")
        )
        repo = term > spot
        rates = repo_rate_names(currency[repo] + "-OIS", (term - spot)[repo])
        owners = Accounts.named(
            labels(trades["account"]), market.reference, market.model.clearing_currency, Findings()
        )
        pairs = set(zip(currency, owners.currency, strict=True))
        known = self.plan.sections["fixed_income"].catalogue.rates
        return self.fixed_income.issuperset(rates) and pairs <= known.keys()


def on_markets(catalogue: Catalogue, markets: np.ndarray) -> Catalogue:
    """With a column of closes for each of `markets`.

    One that it lacks takes the instrument's own.
    """
    marks, columns = catalogue.marks, np.append(0, lookup(catalogue.markets, markets) + 1)
    assert marks is not None
    marks = marks._replace(
        close=marks.close[:, columns], previous_close=marks.previous_close[:, columns]
    )
    return replace(catalogue, marks=marks, markets=markets)
