"""A job's checks, made again on one member's trades as if nobody else held anything.

The input has been accepted already, so `findings` should not raise. Each function returns the
trades that the job margined.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from riskcube.analysis.backtest.bond_closes import with_modelled_closes
from riskcube.analysis.backtest.replay import Books, books_in_force, margin_past_day
from riskcube.analysis.day_after.call import flag_overnight, next_business_day
from riskcube.analysis.stress.scenarios import plan_stress
from riskcube.analysis.stress.spec import StressSpec
from riskcube.findings import UNHEARD, Findings, Vetted
from riskcube.margin.plan import Plan, concluded
from riskcube.margin.shock_checks import plan_sweep
from riskcube.margin.statements import statements
from riskcube.margin.valuation import check_scenarios
from riskcube.market.view import Market
from riskcube.portfolios.open_interest import OpenInterest
from riskcube.portfolios.trades import Trades
from riskcube.products.listing import Listing
from riskcube.products.marks import check_repeated_day
from riskcube.products.product import Marking
from riskcube.products.registry import trait
from riskcube.scenarios.sweeps import NamedPeriods, SweepSpec, Variant, variants
from riskcube.sections.registry import EQUITY, SECTIONS


def of_day(
    manifest: Mapping[str, Any],
    swept: pd.DataFrame | None,
    market: Market,
    listing: Listing,
    trades: Trades,
    findings: Findings,
) -> Trades:
    """For a run, a sweep, a stress test or a comparison. `swept` is a sweep's `variants` table."""
    kind = manifest["kind"]
    sections = {"sweep": market.model.margined_sections, "compare": [EQUITY.name]}.get(
        kind, SECTIONS
    )
    if not len(trades := trades.within(sections, listing)):
        return trades
    held = OpenInterest.of(trades, listing)
    if swept is not None:
        spec = SweepSpec.model_validate(manifest["spec"])
        plans = plan_sweep(market, listing, held, _variants(spec, swept, market), "", findings)
        if any(shock.margin_after for shock in spec.shock):
            date = next_business_day(market, held.sections(listing))
            flag_overnight(market, held, Listing.of(market.reference, date), findings)
    elif kind == "stress":
        stress = StressSpec.model_validate(manifest["spec"])
        plans = [plan_stress(market, listing, held, stress, "", findings)[0]]
    else:
        plans = [Plan.of(market, listing, held, findings)]
    _check(plans, trades, findings)
    for section in plans[0].sections.values():  # a member may hold too little to show this itself
        if section.catalogue.marks and len(section.catalogue.ids):
            listed = listing.within([section.catalogue.section])
            listed &= trait("marking", listing.product[:, 0]) != Marking.PREMIUM
            check_repeated_day(listing.ids[listed], section.market, findings)
    return trades


def _variants(spec: SweepSpec, swept: pd.DataFrame, market: Market) -> list[Variant]:
    """With the rolling windows that the sweep came to."""
    spans = swept[swept["kind"] == "rolling"][["variant", "start", "end"]].to_numpy()
    windows = [NamedPeriods(name=name, periods=((a.date(), b.date()),)) for name, a, b in spans]
    spec = spec.model_copy(update={"rolling": None, "stress": (*spec.stress, *windows)})
    return variants(spec, market.model, market.days, "", UNHEARD)


def of_backtest(
    market: Market, books: Books, accounts: Mapping[np.datetime64, np.ndarray], findings: Findings
) -> Trades:
    """`books` are everyone's. `accounts` are the member's that were margined, by day."""
    held = np.concatenate(list(accounts.values()))
    books = {date: book[book.of(held)] for date, book in books.items()}
    in_force = books_in_force(books, np.array(list(accounts)))
    market = with_modelled_closes(market, next(iter(books.values())), min(accounts), findings)
    for (day, margined), date in zip(accounts.items(), in_force, strict=True):
        book, found = books[date], Vetted()
        margin_past_day(market, book[book.of(margined)], day, found, keep_cubes=False)
        findings.extend(found)
    trades = Trades.joined(*(books[date] for date in np.unique(in_force)))
    return trades.within(market.model.margined_sections, Listing.of(market.reference, market.date))


def _check(plans: list[Plan], trades: Trades, findings: Findings) -> None:
    found = Vetted()
    for plan in plans:
        statements(plan, trades, found)
        check_scenarios(plan, found)
    found.substitutions += findings.substitutions
    findings.extend(concluded(found, plans[0]))
