"""The market as known on the margin date."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from riskcube.columns import labels, lookup, pick
from riskcube.findings import Findings, some_of
from riskcube.inputs.folder import Reference
from riskcube.inputs.model import Model
from riskcube.inputs.tables import SECTIONS
from riskcube.market.business_days import BusinessDays
from riskcube.market.calendar import closed_days, section_holidays
from riskcube.market.curves import Curve, carry_forward, fill_tenors
from riskcube.market.fx import exchange_rates
from riskcube.market.splits import Splits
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
    own = panel.at(days, names, markets)
    text = (
        "{} has different closes with its market and with none; the first were used,"
        " so withdraw any that are wrong"
    )
    findings.warn(
        "close_under_other_market",
        names[(np.abs(own - values) > 0.001 * np.abs(own)).any(axis=0)],
        text,
    )
    values = np.where(np.isnan(own), values, own)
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
    calendars: Mapping[str, BusinessDays]  # of the sections that have Initial Margin
    history: History
    reference: Reference
    model: Model
    rates: Panel
    fx: Panel
    splits: Splits
    overridden: Panel  # closes that stand in place of history's
    decided_on: np.datetime64  # the date that `overrides` is for
    # The file and row of each close that is not above 0, by instrument and date.
    origins: Mapping[tuple[str, str], tuple[str, int]] = field(default_factory=dict)
    section: str = "equity"

    @classmethod
    def of(
        cls,
        date: np.datetime64,
        history: History,
        reference: Reference,
        model: Model,
        findings: Findings,
        origins: Mapping[tuple[str, str], tuple[str, int]] | None = None,
    ) -> "Market":
        """`history` may run past `date`, as in a backtest; its prices are in the shares of
        `date`."""
        splits, rates = Splits.of(history, reference, date, findings), history.panel("rate")
        calendars = {
            section: BusinessDays.of_curves(rates, reference)
            if section == "fixed_income"
            else BusinessDays.of(history, reference, section)
            for section in model.margined_sections
        }
        return cls(
            date,
            calendars,
            history,
            replace(reference, dividends=splits.dividends(reference.dividends)),
            model,
            rates,
            history.panel("fx"),
            splits,
            _overridden_closes(reference, date),
            date,
            origins or {},
        )

    @classmethod
    def as_quoted(
        cls, calendar: BusinessDays, history: History, reference: Reference, model: Model
    ) -> "Market":
        """Closes and quotes alone, with nothing adjusted: what a store's pivot returns rest on."""
        date, nothing = calendar.days[-1], Panel.overlay([])
        return cls(
            date,
            {"equity": calendar},
            history,
            reference,
            model,
            nothing,
            nothing,
            Splits.none(),
            nothing,
            date,
        )

    def for_section(self, section: str) -> "Market":
        return replace(self, section=section, model=self.model.for_section(section))

    def on(self, date: np.datetime64) -> "Market":
        """The market as it was known on another date."""
        rates, fx = (
            p.select(p.dates <= date, slice(None)).trimmed() for p in (self.rates, self.fx)
        )
        return replace(self, date=date, history=self.history.up_to(date), rates=rates, fx=fx)

    @cached_property
    def days(self) -> np.ndarray:
        """The section's business days up to the margin date."""
        return self._days(self.section)

    def _days(self, section: str) -> np.ndarray:
        days = self.calendars[section].days
        return days[days <= self.date]

    @cached_property
    def recent_closes(self) -> Panel:
        return self.close_panel(None, min(self.recent_days(section)[0] for section in SECTIONS))

    def __getstate__(self) -> dict[str, object]:
        """The recent closes are large, and quickly read again."""
        return {name: value for name, value in vars(self).items() if name != "recent_closes"}

    def close_panel(self, names: np.ndarray | None, since: np.datetime64) -> Panel:
        panel, given = (
            self.splits.closes(self.history.panel("close", names, since)),
            self.overridden,
        )
        if len(given.names):
            wanted = slice(None) if names is None else pd.Index(given.names).isin(names)
            given = given.select(
                (since <= given.dates) & (given.dates <= self.history.until), wanted
            )
        if not given.values.size:
            return panel
        panel = Panel.overlay([panel, given])
        decided = given.on(panel.dates, lookup(given.names, panel.names))  # on every market alike
        return replace(panel, values=np.where(np.isnan(decided), panel.values, decided))

    def quotes(self, underlyings: np.ndarray, days: np.ndarray) -> pd.DataFrame:
        """Option quotes. A placeholder is a missing quote."""
        return self.usable_quotes(self.history.quotes(underlyings, days))

    def usable_quotes(self, quotes: pd.DataFrame) -> pd.DataFrame:
        if (missing := is_placeholder(quotes["implied_vol_pct"].to_numpy())).any():
            quotes = quotes[~missing]
        divisors = self.splits.by_row(quotes["underlying"], quotes["date"], "strikes")
        return quotes.assign(strike=quotes["strike"] / divisors)

    def override(self, names: np.ndarray, column: str) -> np.ndarray:
        """A column of `overrides` for the named instruments; NaN where there is none.

        A charge in place of the simulation holds on every day of a backtest, and the rest on one.
        """
        table = self.reference.overrides
        if table.empty or (column != "margin_pct" and self.date != self.decided_on):
            return np.full(len(names), np.nan)
        return pick(table[column].to_numpy(), lookup(labels(table["instrument"]), names))

    def origin(self, name: str, day: np.datetime64) -> tuple[str, int | None]:
        """The file and row of a close that is not above 0, as far as they are known."""
        return self.origins.get((name, str(day)), ("prices", None))

    @property
    def stale_advice(self) -> str:
        return f"nor in the {self.model.max_stale_days} business days before (max_stale_days)"

    def recent_days(self, section: str, since: np.datetime64 | None = None) -> np.ndarray:
        """A section's business days up to the margin date, with enough before to carry from."""
        reach = self.model.max_stale_days + 2
        if section == "equity" and self.date in (days := self._days(section))[1:][-1:]:
            return days[-reach:]
        closed = closed_days(self.reference.holidays, section)
        first = np.busday_offset(since or self.date, -reach, "backward", holidays=closed)
        earlier = np.arange(first, self.date)
        return np.append(earlier[np.is_busday(earlier, holidays=closed)], self.date)

    def closing_days(self, section: str) -> np.ndarray:
        """`recent_days`, and for commodities any TARGET holiday on which they traded."""
        days, panel = self.recent_days(section), self.recent_closes
        if section != "commodity":
            return days
        traded = ~np.isnan(
            panel.values[:, self.reference.describe(panel.names, "section") == section]
        )
        extra = panel.dates[
            traded.any(axis=1) & (panel.dates > days[0]) & np.is_busday(panel.dates)
        ]
        return np.union1d(
            days, np.setdiff1d(extra, section_holidays(self.reference.holidays, section))
        )

    def closes(
        self, names: np.ndarray, days: np.ndarray, findings: Findings, panel: Panel | None = None
    ) -> np.ndarray:
        """Closes by day and (distinct) instrument, NaN where there is none."""
        panel = panel or self.close_panel(names, days[0])
        return own_market(panel, names, self.reference.describe(names, "market"), days, findings)

    def latest_closes(
        self, names: np.ndarray, section: str, findings: Findings, *, previous: bool = False
    ) -> np.ndarray:
        """The margin date's closes, or the day before's, carried forward where they must be."""
        codes, distinct = pd.factorize(names)
        if not len(names):
            return np.empty(0)
        days = self.closing_days(section)[: -1 if previous else None]
        closes = self.closes(distinct, days, findings, self.recent_closes)
        values, carried = carry_forward(days, closes, days, self.model.max_stale_days)
        if len(stale := distinct[carried[-1]]):
            findings.warn(
                "stale_close",
                stale,
                f"no close on {days[-1]} for {{}}: an earlier one was carried",
                days[-1],
            )
        for name in stale:
            findings.substitute("close", name, "carried forward", days[-1:])
        return values[-1][codes]

    def curve(self, name: str, days: np.ndarray, used: np.ndarray, findings: Findings) -> Curve:
        """A curve in fractions on `days[used]`, its gaps filled (ruling 3). An empty day is NaN."""
        own = self.rates.select(slice(None), self.rates.names == name)
        known = own.select(own.dates <= self.date, slice(None)).trimmed()
        if not len(known.names):
            return Curve(np.zeros(1), np.full((1, len(used)), np.nan))
        details = known.details[np.argsort(known.details.astype(float))]
        tenors = details.astype(float)
        points = own.values[:, lookup(own.details, details)] / 100
        values, carried = carry_forward(own.dates, points, days, self.model.max_stale_days)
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
        self, base: str, quote: str, days: np.ndarray, used: np.ndarray, findings: Findings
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

    def exchange_rate_now(self, base: str, quote: str, section: str, findings: Findings) -> float:
        days = self.recent_days(section)
        return float(self.exchange_rate(base, quote, days, np.array([len(days) - 1]), findings)[0])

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


def _overridden_closes(reference: Reference, date: np.datetime64) -> Panel:
    table = reference.overrides.dropna(subset="close").sort_values("instrument")
    names = labels(table["instrument"])
    markets = reference.describe(names, "market")
    return Panel(np.array([date]), names, markets, table["close"].to_numpy()[None])
