"""A stress test's scenarios, laid beside those of Initial Margin so that each is priced once."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from riskcube.analysis.stress.spec import Spec
from riskcube.checks.calendars import check_calendar
from riskcube.findings import Findings, InputError, some_of
from riskcube.inputs import limits
from riskcube.margin.plan import Plan, SectionPlan
from riskcube.margin.shock_checks import check_shocks
from riskcube.market.shocks import Shock
from riskcube.market.view import Market
from riskcube.products.catalogue import Catalogue
from riskcube.scenarios.sets import STRESS, Scenarios, Window


@dataclass(frozen=True)
class StressScenarios:
    """The historical ones by date, and then the shocks. Each is some multiple of its moves."""

    names: np.ndarray
    shocks: list[Shock | None]  # None for a historical one
    multiples: np.ndarray
    columns: Mapping[str, np.ndarray]  # by section held: each one's place in its cubes

    def __len__(self) -> int:
        return len(self.names)

    @property
    def kinds(self) -> np.ndarray:
        return np.array(["shock" if shock else "historical" for shock in self.shocks], object)

    def only(self, place: int) -> "StressScenarios":
        own = slice(place, place + 1)
        columns = {section: places[own] for section, places in self.columns.items()}
        return StressScenarios(self.names[own], self.shocks[own], self.multiples[own], columns)

    def times(self, multiples: Mapping[int, np.ndarray]) -> "StressScenarios":
        """Multiples of some of them, for cubes that hold only these and today's market."""
        places = np.repeat(list(multiples), list(map(len, multiples.values())))
        return StressScenarios(
            self.names[places],
            [self.shocks[place] for place in places],
            np.concatenate(list(multiples.values())),
            dict.fromkeys(self.columns, 1 + np.arange(len(places))),
        )


def add_stress(
    plan: Plan, spec: Spec, file: str, findings: Findings
) -> tuple[Plan, StressScenarios]:
    """A run's plan, with the spec's scenarios in every section held. It raises every problem."""
    held = {
        name: own if own.catalogue.pricing else _made_simulable(own, findings)
        for name, own in plan.sections.items()
        if len(own.catalogue.contracts)
    }
    findings.raise_problems()
    calendar = reduce(np.union1d, (own.market.days for own in held.values()))
    dates = _scenario_dates(calendar, spec, file, findings)
    names = np.array([*map(str, dates), *(shock.name for shock in spec.shock)], object)
    for name in np.intersect1d(names[: len(dates)], names[len(dates) :]):
        findings.error(f"shock: {name!r} is the name of a historical scenario; rename it", file)

    columns = {}
    for name, own in held.items():
        period = spec.holding_period or own.market.model.stressed.holding_period
        ends = _section_days(dates, calendar, period, own.market, file, findings)
        scenarios, columns[name] = own.scenarios.including(ends, period, spec.shock)
        if len(scenarios) > limits.SCENARIOS:
            message = f"{len(scenarios):,} scenarios are past the limit of {limits.SCENARIOS:,}"
            findings.error(f"periods: with those of Initial Margin, {message}", file)
        if len(ends) and not findings.count:
            used = Scenarios(scenarios.days, [Window(STRESS, period, ends)]).used
            # The day after a period shows whether a hole in the history has cut it short.
            used = np.union1d(used, np.minimum(ends + 1, len(scenarios.days) - 1))
            check_calendar(own.market, used, findings)
        held[name] = replace(own, scenarios=scenarios)
        _flag_overrides(own.catalogue, findings)
    plan = replace(plan, sections=plan.sections | held)
    check_shocks(plan, file, findings)
    findings.raise_problems()
    shocks = [*[None] * len(dates), *spec.shock]
    return plan, StressScenarios(names, shocks, np.ones(len(names)), columns)


def _made_simulable(plan: SectionPlan, findings: Findings) -> SectionPlan:
    """A section whose Initial Margin is off still loses money. It gets prices, and no measures."""
    market, old, section = plan.market, plan.catalogue, plan.market.section.name
    switched_on = getattr(market.model, section).model_copy(update={"initial_margin": True})
    market = replace(market, model=market.model.model_copy(update={section: switched_on}))
    found = Findings()
    with suppress(InputError):  # its problems are in `found`
        catalogue = Catalogue.resolve(
            old.contracts, old.rates, old.marks, old.markets, market, found
        )
        plan = replace(plan, market=market, catalogue=catalogue, scenarios=Scenarios(market.days))
    if found.count:
        findings.error(
            f"{section} positions are held, and leaving them out would understate the fund: a"
            " stress test needs the data of their Initial Margin, even where that is switched off"
        )
    findings.extend(found)
    return plan


def _scenario_dates(calendar: np.ndarray, spec: Spec, file: str, findings: Findings) -> np.ndarray:
    """The days inside the periods on which any section held did business."""
    inside = np.zeros(len(calendar), bool)
    for first, last in np.array(spec.periods, "datetime64[D]").reshape(-1, 2):
        own = (first <= calendar) & (calendar <= last)
        if not own.any():
            message = f"{first} to {last} holds no business day of the history"
            findings.error(f"periods: {message} up to the margin date", file)
        inside |= own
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


def _flag_overrides(catalogue: Catalogue, findings: Findings) -> None:
    text = (
        "{} is not revalued, because overrides gives it a margin_pct. It is taken to lose that"
        " charge in every scenario, or what a shock does to a share or a future if that is more;"
        " if it could lose more still, the fund is understated"
    )
    findings.warn("unstressed_override", np.unique(catalogue.ids[catalogue.charged]), text)
