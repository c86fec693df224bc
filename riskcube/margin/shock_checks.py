"""Plans with shocks, and whether those move all that they are meant to."""

from collections import defaultdict

import numpy as np

from riskcube.columns import labels
from riskcube.findings import Findings
from riskcube.margin.plan import Plan, SectionPlan
from riskcube.market.nearbys import Strips
from riskcube.market.shocks import MOVES, Shock
from riskcube.market.view import Market
from riskcube.portfolios.open_interest import OpenInterest
from riskcube.products.contracts import by_product
from riskcube.products.listing import Listing
from riskcube.scenarios.shock_returns import names_moved
from riskcube.scenarios.sweeps import Variant, families
from riskcube.sections.registry import COMMODITY


def plan_sweep(
    market: Market,
    listing: Listing,
    held: OpenInterest,
    every: list[Variant],
    file: str,
    findings: Findings,
) -> list[Plan]:
    """A plan for each of the variants' `families`. The first is the base's, and has the shocks."""
    cases = [[(variant.model, variant.shock) for variant in family] for family in families(every)]
    plans = [Plan.of(market, listing, held, findings, alike) for alike in cases]
    check_shocks(plans[0], file, findings)
    _flag_charged(plans[0], findings)
    return plans


def check_shocks(plan: Plan, file: str, findings: Findings) -> None:
    """`file` is the one that gives the shocks."""
    sections = list(plan.revalued.values())
    shocks = {shock.name: shock for section in sections for shock in section.scenarios.shocks}
    if not shocks:
        return
    moved: dict[str, set[str]] = defaultdict(set)
    for section in sections:
        for key, names in names_moved(section.pricing.factors, section.market).items():
            moved[key] |= names
    held = {
        name
        for section in plan.sections.values()
        for column in ("instrument", "underlying")
        for name in labels(section.catalogue.contracts[column])
    }
    curves = [name for section in sections for name in section.pricing.curves]
    for shock in shocks.values():
        flagged = {name for section in sections for name in _unshocked(section, shock, findings)}
        known = moved | {key: moved[key] | flagged for key in ("prices_pct", "prices_by")}
        shock.check_names(known, held, file, findings)
        _check_minis(shock, plan.market, file, findings)
        shock.check_curves(curves, plan.market.reference, file, findings)


def _check_minis(shock: Shock, market: Market, file: str, findings: Findings) -> None:
    strips = Strips(COMMODITY, market.reference)
    for table in (shock.prices_pct, shock.prices_by):
        first: dict[str, str] = {}
        for name, contract in zip(
            table, strips.leading(np.array(list(table), object)), strict=True
        ):
            if table[other := first.setdefault(contract, name)] != table[name]:
                message = f"{other} and {name} share an expiry, and so one price; name one of them"
                findings.error(f"shock {shock.name!r}: {message}", file)


def _unshocked(plan: SectionPlan, shock: Shock, findings: Findings) -> np.ndarray:
    """The contracts that the shock's move of prices does not reach, which are flagged."""
    catalogue, missed = plan.catalogue, np.zeros(len(plan.catalogue.ids), bool)
    for product, rows in by_product(catalogue.contracts):
        contracts = catalogue.contracts.iloc[rows]
        missed[rows] = product.unshocked(contracts, shock, plan.market)
    text = (
        f"shock {shock.name!r} cannot move the price of {{}} in the {catalogue.section} section;"
        " use rates_bp or spreads_bp"
    )
    with findings.examining(catalogue.section):
        findings.warn("shock_unmoved", catalogue.ids[missed], text)
    return np.asarray(catalogue.ids[missed])


def _flag_charged(plan: Plan, findings: Findings) -> None:
    """For a sweep, in which a shock's loss is the simulated one alone."""
    text = (
        "{} has a charge in overrides, so no shock revalues it and its loss is left out; a"
        " stress test counts its charge"
    )
    for section in plan.revalued.values():
        if any(getattr(s, key) for s in section.scenarios.shocks for key in {*MOVES} - {"fx_pct"}):
            charged = section.catalogue.ids[section.pricing.charged]
            findings.warn("shock_unmoved", np.unique(charged), text)
