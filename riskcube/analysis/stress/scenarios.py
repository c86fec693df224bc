"""A stress test's scenarios, laid beside those of Initial Margin so that each is priced once."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import pandas as pd

from riskcube.analysis.stress.spec import StressSpec
from riskcube.checks.calendars import check_calendar
from riskcube.cubes import numbered
from riskcube.findings import Findings, InputError, Problem, some_of
from riskcube.inputs import limits
from riskcube.margin.plan import Plan, SectionPlan
from riskcube.margin.shock_checks import check_shocks
from riskcube.market.shocks import Shock
from riskcube.market.view import Market
from riskcube.portfolios.open_interest import OpenInterest
from riskcube.products.catalogue import Pair
from riskcube.products.listing import Listing
from riskcube.scenarios.sets import STRESS, Scenarios, Window
from riskcube.scenarios.shock_returns import ShockReturns


@dataclass(frozen=True)
class StressScenarios:
    """The historical ones by date, and then the shocks. Each is some multiple of its moves."""

    names: np.ndarray
    shocks: list[Shock | None]  # None for a historical one
    multiples: np.ndarray
    labels: Mapping[str, np.ndarray]  # by section held: each one's scenario in its cubes

    def __len__(self) -> int:
        return len(self.names)

    @property
    def kinds(self) -> np.ndarray:
        return np.array(["shock" if shock else "historical" for shock in self.shocks], object)

    def only(self, place: int) -> "StressScenarios":
        one = slice(place, place + 1)
        labels = {section: names[one] for section, names in self.labels.items()}
        return StressScenarios(self.names[one], self.shocks[one], self.multiples[one], labels)

    def times(self, multiples: Mapping[int, np.ndarray]) -> "StressScenarios":
        """Multiples of some of them, for cubes that hold only these and today's market."""
        places = np.repeat(list(multiples), list(map(len, multiples.values())))
        return StressScenarios(
            self.names[places],
            [self.shocks[place] for place in places],
            np.concatenate(list(multiples.values())),
            dict.fromkeys(self.labels, numbered(1 + len(places))[1:].to_numpy()),
        )


def plan_stress(
    market: Market,
    listing: Listing,
    held: OpenInterest,
    spec: StressSpec,
    file: str,
    findings: Findings,
) -> tuple[Plan, StressScenarios]:
    """A run's plan, with the spec's scenarios in every section held. It raises every problem.

    A section whose Initial Margin is off still loses money, and so is revalued.
    """
    try:
        plan = Plan.of(market, listing, held.with_rates_to_home(), findings, revalue_all=True)
    except InputError as error:
        if not (
            off := [s for s in held.sections(listing) if s not in market.model.margined_sections]
        ):
            raise
        why = Problem(
            f"{' and '.join(off)} positions are held, and leaving them out would understate the"
            " fund: a stress test needs the data of their Initial Margin, even where that is"
            " switched off"
        )
        raise InputError([why, *error.problems], error.count + 1) from None
    sections = {name: plan.sections[name] for name in held.sections(listing)}
    calendar = reduce(np.union1d, (section.market.days for section in sections.values()))
    dates = _scenario_dates(calendar, spec, file, findings)
    names = np.array([*map(str, dates), *(shock.name for shock in spec.shock)], object)
    for name in np.intersect1d(names[: len(dates)], names[len(dates) :]):
        findings.error(f"shock: {name!r} is the name of a historical scenario; rename it", file)

    labels = {}
    for name, section in sections.items():
        period = spec.holding_period or section.market.model.stressed.holding_period
        ends = _section_days(dates, calendar, period, section.market, file, findings)
        scenarios, labels[name] = section.scenarios.including(ends, period, spec.shock)
        if len(scenarios) > limits.SCENARIOS:
            message = f"{len(scenarios):,} scenarios are past the limit of {limits.SCENARIOS:,}"
            findings.error(f"periods: with those of Initial Margin, {message}", file)
        if len(ends) and not findings.count:
            used = Scenarios(scenarios.days, [Window(STRESS, period, ends)]).used
            # The day after a period shows whether a hole in the history has cut it short.
            used = np.union1d(used, np.minimum(ends + 1, len(scenarios.days) - 1))
            check_calendar(section.market, used, findings)
        sections[name] = replace(section, scenarios=scenarios)
        _flag_overrides(section, findings)
        if not len(dates):
            pairs = held.currency_pairs(name, market.model.clearing_currency)
            _flag_unmoved(section, pairs, spec.shock, findings)
    plan = replace(plan, sections=plan.sections | sections)
    check_shocks(plan, file, findings)
    findings.raise_problems()
    shocks = [*[None] * len(dates), *spec.shock]
    return plan, StressScenarios(names, shocks, np.ones(len(names)), labels)


def _scenario_dates(
    calendar: np.ndarray, spec: StressSpec, file: str, findings: Findings
) -> np.ndarray:
    """The days inside the periods on which any section held did business."""
    inside = np.zeros(len(calendar), bool)
    for first, last in np.array(spec.periods, "datetime64[D]").reshape(-1, 2):
        in_period = (first <= calendar) & (calendar <= last)
        if not in_period.any():
            message = f"{first} to {last} holds no business day of the history"
            findings.error(f"periods: {message} up to the margin date", file)
        inside |= in_period
    return calendar[inside]


def _section_days(
    dates: np.ndarray,
    calendar: np.ndarray,
    period: int,
    market: Market,
    file: str,
    findings: Findings,
) -> np.ndarray:
    """The place among the section's business days of each date, or of its latest earlier one."""
    days, section = market.days, market.section.name
    ends = np.searchsorted(days, dates, side="right") - 1
    if len(early := dates[ends < period]):
        findings.error(
            f"periods: the {section} history is too short for {some_of(early, 3)}: {period}"
            " business days (holding_period) are needed before each; add history or start later",
            file,
        )
        return ends[:0]
    age = np.searchsorted(calendar, dates) - np.searchsorted(calendar, days[ends])
    if len(stale := dates[age > market.model.max_stale_days]):
        findings.error(
            f"periods: the {section} history has no business day on {some_of(stale, 3)},"
            f" {market.stale_advice}; add it",
            file,
        )
    elif len(closed := dates[age > 0]):
        text = (
            f"the {{}} section has no business day on {some_of(closed, 3)}, and takes the moves of"
            " its latest earlier one there"
        )
        findings.note("earlier_scenario_day", section, text, closed[-1], scope="all")
    return ends


def _flag_unmoved(
    plan: SectionPlan, pairs: Collection[Pair], shocks: Sequence[Shock], findings: Findings
) -> None:
    """`pairs` are those that convert its positions."""
    factors, kinds = plan.pricing.factors, plan.pricing.factor_kinds
    held = (kinds != "fx") | factors["factor"].isin([f"fx {base}/{quote}" for base, quote in pairs])
    for kind in pd.unique(kinds[held]):
        under = ShockReturns(kind, factors[held & (kinds == kind)], plan.market)
        if any(under.of(shock).any() for shock in shocks):
            return
    ids = plan.catalogue.ids[plan.catalogue.at_risk & (plan.catalogue.contracts["term"] == 0)]
    text = (
        "no scenario moves the {} section, so it adds nothing to the fund; add periods, or a shock"
        " that moves it"
    )
    findings.warn("unmoved_section", [plan.catalogue.section] * len(ids), text, touches=ids)


def _flag_overrides(plan: SectionPlan, findings: Findings) -> None:
    text = (
        "{} is not revalued, because overrides gives it a charge. It is taken to lose that"
        " charge in every scenario, or what a shock does to a share or a future if that is more;"
        " if it could lose more still, the fund is understated"
    )
    findings.warn("unstressed_override", np.unique(plan.catalogue.ids[plan.pricing.charged]), text)
