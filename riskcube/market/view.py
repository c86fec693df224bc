"""The market as known on the margin date."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from riskcube.columns import days_of, labels, lookup, pick
from riskcube.findings import UNHEARD, Findings, some_of
from riskcube.inputs.folder import Reference
from riskcube.inputs.model import Model
from riskcube.inputs.tables import CHARGES
from riskcube.market.corporate_actions import CorporateActions
from riskcube.market.curves import Curve, carry_forward, fill_tenors
from riskcube.market.fx import exchange_rates
from riskcube.market.settled import Settled
from riskcube.sections.holidays import section_holidays
from riskcube.sections.registry import EQUITY, FIXED_INCOME, SECTIONS
from riskcube.sections.section import BusinessDays, Section
from riskcube.store.history import History
from riskcube.store.panels import Panel


def own_market(
    panel: Panel, names: np.ndarray, markets: np.ndarray, days: np.ndarray, findings: Findings
) -> np.ndarray:
    """Each instrument's values on its own market, or else those given with no market.

    An instrument that names no market takes the only one that prices it.
    """
    values = panel.at(days, names, "")
    elsewhere = np.flatnonzero(panel.details != "")
    if not len(elsewhere):
        return values
    at_home = panel.at(days, names, markets)
    text = (
        "{} has different closes on {day} with its market and with none; the first were used,"
        " so withdraw any that are wrong"
    )
    differ = np.abs(at_home - values) > 0.001 * np.abs(at_home)
    for column in np.flatnonzero(differ.any(axis=0)):
        odd = days[differ[:, column]]
        findings.warn_of_each("close_under_other_market", names[column], odd, text)
    values = np.where(np.isnan(at_home), values, at_home)
    owner = lookup(names, panel.names[elsewhere])
    homeless = (owner >= 0) & (pick(markets, owner, "") == "")
    offered, owner = panel.on(days, elsewhere[homeless]), owner[homeless]
    count, total = np.zeros((2, *values.shape))
    np.add.at(count.T, owner, ~np.isnan(offered.T))
    np.add.at(total.T, owner, np.nan_to_num(offered.T))
    for name in names[(np.isnan(values) & (count > 1)).any(axis=0)]:
        message = f"{name} has closes on several markets; name its own in this column"
        findings.error(message, "instruments", column="market", cause=("instrument", name))
    return np.where(np.isnan(values) & (count == 1), total, values)


def is_placeholder(vol_pct: np.ndarray) -> np.ndarray:
    """What vendors write for no volatility: 0, 0.001, -1, 999 and the like."""
    return np.asarray(~((vol_pct >= 1) & (vol_pct < 999)))


@dataclass(frozen=True)
class Market:
    """History and reference data on `date`, as one section sees them.

    All closes and quotes are read through it, so that they come in today's shares, with the risk
    desk's overrides, and without placeholders. `model` holds the section's own parameters.
    """

    date: np.datetime64
    history: History
    reference: Reference
    model: Model
    actions: CorporateActions = field(default_factory=CorporateActions.none)
    calendars: Mapping[Section, BusinessDays] = field(default_factory=dict)  # else found when asked
    decided: Panel = field(default_factory=Panel.empty)  # the closes of `overrides`
    decided_on: np.datetime64 | None = None  # the date of its rows that give none
    # The file and row of each close that is not above 0, by instrument and date.
    origins: Mapping[tuple[str, str], tuple[str, int]] = field(default_factory=dict)
    section: Section = EQUITY
    modelled: Panel = field(default_factory=Panel.empty)  # a backtest's, where history has none
    seen_from: np.datetime64 | None = None  # an earlier margin date, whose decided closes hold too
    settled: Settled | None = None

    @property
    def settled_since(self) -> np.datetime64 | None:
        """The date of the previous run, if one is given."""
        return self.settled.since if self.settled else None

    @classmethod
    def of(
        cls,
        date: np.datetime64,
        history: History,
        reference: Reference,
        model: Model,
        actions: CorporateActions,
        origins: Mapping[tuple[str, str], tuple[str, int]] | None = None,
    ) -> "Market":
        """With the actions and the overrides applied. `history` may run past `date`."""
        _ = history.rates, history.fx  # once, and not in each worker
        margined = [SECTIONS[name] for name in model.margined_sections]
        calendars = {section: section.business_days(history, reference) for section in margined}
        reference, closes = actions.restated(reference), decided_closes(reference, date)
        closes = actions.closes(closes, None)
        return cls(date, history, reference, model, actions, calendars, closes, date, origins or {})

    def for_section(self, section: Section) -> "Market":
        view = replace(self, section=section, model=self.model.for_section(section.name))
        vars(view)["_shared"] = self._shared
        return view

    def on(self, date: np.datetime64) -> "Market":
        """The market as it was known on another date."""
        return replace(self, date=date, history=self.history.up_to(date))

    def as_quoted(self) -> "Market":
        """Without the closes that a backtest has modelled."""
        return replace(self, modelled=Panel.empty())

    @cached_property
    def _shared(self) -> list[Panel]:
        """The recent closes, once this or any section's view of it has read them."""
        return []

    def __getstate__(self) -> dict[str, object]:
        """The recent closes are large, and quickly read again."""
        return vars(self) | {"_shared": []}

    @property
    def recent_closes(self) -> Panel:
        if not self._shared:
            first = min(self._recent_days(section)[0] for section in SECTIONS.values())
            self._shared.append(self.close_panel(None, first))
        return self._shared[0]

    @cached_property
    def other_markets(self) -> frozenset[str]:
        """Every market that has recent closes."""
        return frozenset(self.recent_closes.details) - {""}

    @property
    def rates(self) -> Panel:
        return self.history.rates

    @property
    def fx(self) -> Panel:
        return self.history.fx

    @cached_property
    def calendar(self) -> BusinessDays:
        """The section's, over the whole history."""
        section = self.section
        return self.calendars.get(section) or section.business_days(self.history, self.reference)

    @cached_property
    def days(self) -> np.ndarray:
        """The section's business days up to the margin date."""
        return self.calendar.days[self.calendar.days <= self.date]

    @cached_property
    def closed(self) -> np.ndarray:
        """The section's holidays."""
        return self.section.closed(self.reference)

    def days_ahead(self, count: int) -> np.datetime64:
        """The section's business day that is so many after the margin date."""
        return np.datetime64(np.busday_offset(self.date, count, "backward", holidays=self.closed))

    def close_panel(self, names: np.ndarray | None, since: np.datetime64) -> Panel:
        """A decided close holds on its own margin date, and is no part of a later one's history."""
        panel = self.actions.closes(self.history.panel("close", names, since))
        decided_since = max(since, self.seen_from or self.date)
        for given, first in ((self.modelled, since), (self.decided, decided_since)):
            if len(given.names):
                days = (first <= given.dates) & (given.dates <= self.history.until)
                wanted = slice(None) if names is None else pd.Index(given.names).isin(names)
                panel = _in_place_of(panel, given.select(days, wanted).trimmed())
        return panel

    def quotes(self, underlyings: np.ndarray, days: np.ndarray) -> pd.DataFrame:
        """Option quotes. A placeholder is a missing quote."""
        return self.usable_quotes(self.history.quotes(underlyings, days))

    def usable_quotes(self, quotes: pd.DataFrame) -> pd.DataFrame:
        if (missing := is_placeholder(quotes["implied_vol_pct"].to_numpy())).any():
            quotes = quotes[~missing]
        factors = self.actions.by_row(quotes["underlying"], quotes["date"], "strikes")
        return quotes.assign(strike=quotes["strike"] * factors)

    def override(self, names: np.ndarray, column: str) -> np.ndarray:
        """A column of `overrides` for the named instruments; NaN where there is none.

        A row with a date holds on that day alone, and then comes first. Of one without, a charge
        holds on every day of a backtest, and the rest on the last.
        """
        if (table := self.reference.overrides).empty:
            return np.full(len(names), np.nan)
        undated = table["date"].isna() & (column in CHARGES or self.date == self.decided_on)
        rows = table[(undated | (days_of(table["date"]) == self.date)) & table[column].notna()]
        rows = rows.sort_values("date").drop_duplicates("instrument")
        decided, ids = rows[column].to_numpy(), labels(rows["instrument"])
        if column == "margin_per_unit":  # one with a date is in the shares of that date
            factors = self.actions.factors(ids, np.array([self.date]), None)[0]
            decided = decided * np.where(rows["date"].isna(), 1, factors)
        return pick(decided, lookup(ids, names))

    def is_charged(self, names: np.ndarray) -> np.ndarray:
        """Which `overrides` takes out of the simulation."""
        return np.asarray(~np.isnan([self.override(names, c) for c in CHARGES]).all(axis=0))

    def origin(self, name: str, day: np.datetime64) -> tuple[str, int | None]:
        """The file and row of a close that is not above 0, as far as they are known."""
        return self.origins.get((name, str(day)), ("prices", None))

    @property
    def stale_advice(self) -> str:
        return f"nor in the {self.model.max_stale_days} business days before (max_stale_days)"

    def recent_days(self, since: np.datetime64 | None = None) -> np.ndarray:
        """The business days up to the margin date, with enough before `since` to carry from."""
        return self._recent_days(self.section, since)

    def _recent_days(self, section: Section, since: np.datetime64 | None = None) -> np.ndarray:
        """The main section's are those of its history, and the others' follow their holidays."""
        reach = self.model.max_stale_days + 2
        if section.is_main and section in self.calendars:
            days = self.calendars[section].days
            if self.date in (days := days[days <= self.date])[1:][-1:]:
                return days[-reach:]
        closed = section.closed(self.reference)
        first = np.busday_offset(since or self.date, -reach, "backward", holidays=closed)
        earlier = np.arange(first, self.date)
        return np.append(earlier[np.is_busday(earlier, holidays=closed)], self.date)

    @cached_property
    def closing_days(self) -> np.ndarray:
        """The recent days whose closes mark the section's positions."""
        return self.section.closing_days(self.recent_days(), self.recent_closes, self.reference)

    def closes(
        self,
        names: np.ndarray,
        days: np.ndarray,
        findings: Findings = UNHEARD,
        panel: Panel | None = None,
    ) -> np.ndarray:
        """Closes by day and (distinct) instrument, NaN where there is none."""
        panel = panel or self.close_panel(names, days[0])
        return own_market(panel, names, self.reference.describe(names, "market"), days, findings)

    def latest_closes(
        self, names: np.ndarray, findings: Findings = UNHEARD, *, previous: bool = False
    ) -> np.ndarray:
        """The margin date's closes, or the day before's, carried forward where they must be."""
        if not len(names):
            return np.empty(0)
        codes, distinct = pd.factorize(names)
        days = self.closing_days[: -1 if previous else None]
        closes = self.closes(distinct, days, findings, self.recent_closes)
        values, carried = carry_forward(days, closes, days, self.model.max_stale_days)
        text = f"no close on {days[-1]} for {{}}: an earlier one was carried"
        stale = carried[-1]
        if stale.any() and days[-1] in section_holidays(self.reference.holidays, self.section.name):
            stale = stale & np.isnan(closes[-2])  # the last business day's is no surprise
        findings.warn("stale_close", distinct[stale], text, days[-1])
        for name in distinct[carried[-1]]:
            findings.substitute("close", name, "carried forward", days[-1:])
        return values[-1][codes]

    def quoted_accrued(self, names: np.ndarray, findings: Findings = UNHEARD) -> np.ndarray:
        """The accrued interest that comes with some bonds' closes of today; NaN where none does."""
        quoted = self.history.panel("accrued", names, self.date)
        return np.asarray(self.closes(names, np.array([self.date]), findings, quoted)[0])

    def curve_now(self, name: str, findings: Findings = UNHEARD) -> Curve:
        days = self.recent_days()
        return self.curve(name, days, np.array([len(days) - 1]), findings)

    def curve(
        self, name: str, days: np.ndarray, used: np.ndarray, findings: Findings = UNHEARD
    ) -> Curve:
        """A curve in fractions on `days[used]`, its gaps filled (ruling 3). An empty day is NaN."""
        series = self.rates.select(slice(None), self.rates.names == name)
        known = series.up_to(self.date)
        if not len(known.names):
            return Curve(np.zeros(1), np.full((1, len(used)), np.nan))
        details = known.details[np.argsort(known.details.astype(float))]
        tenors = details.astype(float)
        points = series.values[:, lookup(series.details, details)] / 100
        values, carried = carry_forward(series.dates, points, days, self.model.max_stale_days)
        filled = fill_tenors(tenors, values[used])
        drawn = np.isnan(values[used]) & ~np.isnan(filled)
        for column, tenor in enumerate(details):
            subject = f"{name} {tenor}d"
            findings.substitute(
                "rate", subject, "carried forward", days[used][carried[used, column]]
            )
            findings.substitute("rate", subject, "interpolated", days[used][drawn[:, column]])
        return Curve(tenors, filled.T)

    def exchange_rate(
        self,
        base: str,
        quote: str,
        days: np.ndarray,
        used: np.ndarray,
        findings: Findings = UNHEARD,
    ) -> np.ndarray:
        """A pair's rate on `days[used]`. A day without one is an error."""
        if base == quote:
            return np.ones(len(used))
        rate, carried = exchange_rates(self.fx, base, quote, days, self.model.max_stale_days)
        findings.substitute("fx", f"{base}/{quote}", "carried forward", days[used][carried[used]])
        if len(missing := days[used][np.isnan(rate[used])]):
            findings.error(
                f"no {base}/{quote} rate, direct, inverted or crossed, on {some_of(missing)},"
                f" {self.stale_advice}; add it",
                "fx",
                cause=("pair", f"{base}/{quote}"),
            )
        return rate[used]

    def exchange_rate_now(self, base: str, quote: str, findings: Findings) -> float:
        days = self.recent_days()
        return float(self.exchange_rate(base, quote, days, np.array([len(days) - 1]), findings)[0])

    def rates_to_home(self, currencies: np.ndarray, findings: Findings = UNHEARD) -> np.ndarray:
        """Today's rate from each currency to the model's clearing currency."""
        is_open = EQUITY in self.calendars and self.date in self.calendars[EQUITY].days
        view = self.for_section(EQUITY if is_open else FIXED_INCOME)
        codes, distinct = pd.factorize(currencies)
        home = self.model.clearing_currency
        return np.array([view.exchange_rate_now(c, home, findings) for c in distinct], float)[codes]

    def borrow_rates(self, names: np.ndarray, days: np.ndarray) -> np.ndarray:
        """Each underlying's borrow rate `days` ahead. One with no curve has none to pay."""
        table = self.reference.borrow
        if table.empty:
            return np.zeros(len(names))
        owner, owners = pd.factorize(labels(table["underlying"]))
        tenors = table["tenor_days"].to_numpy()
        order, apart = np.lexsort((tenors, owner)), np.ceil(tenors.max()) + 1
        bounds = pd.Series(tenors).groupby(owner).agg(["min", "max"]).to_numpy()
        which = lookup(owners, names)
        # The curves lie end to end on one axis, so that one interpolation serves them all.
        at = which * apart + np.clip(
            days, pick(bounds[:, 0], which, 0), pick(bounds[:, 1], which, 0)
        )
        rates = np.interp(at, (owner * apart + tenors)[order], table["rate_pct"].to_numpy()[order])
        return np.where(which < 0, 0.0, rates / 100)


def _in_place_of(panel: Panel, given: Panel) -> Panel:
    """On every market alike."""
    if not given.values.size:
        return panel
    panel = Panel.overlay([panel, given])
    closes = given.on(panel.dates, lookup(given.names, panel.names))
    return replace(panel, values=np.where(np.isnan(closes), panel.values, closes))


def decided_closes(reference: Reference, date: np.datetime64) -> Panel:
    """Those of `overrides`, each on its own date, or else on this one."""
    rows = reference.overrides.dropna(subset="close").sort_values("date")
    rows = rows.assign(date=rows["date"].fillna(pd.Timestamp(date)))
    rows = rows.drop_duplicates(["instrument", "date"])
    row, dates = pd.factorize(days_of(rows["date"]), sort=True)
    column, names = pd.factorize(labels(rows["instrument"]), sort=True)
    closes = np.full((len(dates), len(names)), np.nan)
    closes[row, column] = rows["close"].to_numpy()
    return Panel(dates, names, reference.describe(names, "market"), closes)
