"""Plans with shocks, and whether those move all that they are meant to."""

from collections import defaultdict

import numpy as np

from riskcube.columns import labels
from riskcube.findings import Findings
from riskcube.margin.plan import Plan, SectionPlan
from riskcube.market.shocks import Shock
from riskcube.market.view import Market
from riskcube.portfolios.open_interest import OpenInterest
from riskcube.products.contracts import by_product
from riskcube.products.listing import Listing
from riskcube.scenarios.shock_returns import names_moved
from riskcube.scenarios.sweeps import Variant, families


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
        known = moved | {"prices_pct": moved["prices_pct"] | flagged}
        shock.check_names(known, held, file, findings)
        shock.check_curves(curves, plan.market.reference, file, findings)


def _unshocked(plan: SectionPlan, shock: Shock, findings: Findings) -> np.ndarray:
    """The contracts that the shock's move of prices does not reach, which are flagged."""
    catalogue, missed = plan.catalogue, np.zeros(len(plan.catalogue.ids), bool)
    for product, rows in by_product(catalogue.contracts):
        contracts = catalogue.contracts.iloc[rows]
        missed[rows] = product.unshocked(contracts, shock, plan.market)
    text = (
        f"shock {shock.name!r} cannot move the price of {{}} in the {catalogue.section} section;"
        " name its curve in rates_bp"
    )
    with findings.examining(catalogue.section):
        findings.warn("shock_unmoved", catalogue.ids[missed], text)
    return np.asarray(catalogue.ids[missed])


def _flag_charged(plan: Plan, findings: Findings) -> None:
    """For a sweep, in which a shock's loss is the simulated one alone."""
    text = (
        "{} has a margin_pct in overrides, so no shock revalues it and its loss is left out; a"
        " stress test counts its charge"
    )
    for section in plan.revalued.values():
        if any(s.prices_pct or s.vols_pct or s.rates_bp for s in section.scenarios.shocks):
            charged = section.catalogue.ids[section.pricing.charged]
            findings.warn("shock_unmoved", np.unique(charged), text)
