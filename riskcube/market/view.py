"""The market as known on the margin date."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from riskcube.columns import days_of, labels, lookup, pick
from riskcube.findings import Findings, some_of
from riskcube.inputs.folder import Reference
from riskcube.inputs.model import Model
from riskcube.market.calendar import closed_days, section_holidays
from riskcube.market.curves import Curve, carry_forward, fill_tenors
from riskcube.market.fx import exchange_rates
from riskcube.market.panels import Panel
from riskcube.store.history import History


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
    values = np.where(np.isnan(own), values, own)
    owner = lookup(names, panel.names[elsewhere])
    homeless = (owner >= 0) & (markets[owner] == "")
    offered, owner = panel.on(days, elsewhere[homeless]), owner[homeless]
    count, total = np.zeros((2, *values.shape))
    np.add.at(count.T, owner, ~np.isnan(offered.T))
    np.add.at(total.T, owner, np.nan_to_num(offered.T))
    for name in names[(np.isnan(values) & (count > 1)).any(axis=0)]:
        message = f"{name} has closes on several markets; name its own in this column"
        findings.error(message, "instruments", column="market")
    return np.where(np.isnan(values) & (count == 1), total, values)


@dataclass(frozen=True)
class Market:
    """History and reference data on `date`. `days` are the equity section's business days."""

    date: np.datetime64
    days: np.ndarray
    history: History
    reference: Reference
    model: Model
    # The file and row of each close that is not above 0, by instrument and date.
    origins: Mapping[tuple[str, str], tuple[str, int]] = field(default_factory=dict)

    @cached_property
    def rates(self) -> Panel:
        return self.history.panel("rate")

    @cached_property
    def fx(self) -> Panel:
        return self.history.panel("fx")

    @cached_property
    def recent_closes(self) -> Panel:
        sections = ("equity", "commodity", "fixed_income")
        return self.history.panel("close", since=min(self.recent_days(s)[0] for s in sections))

    def loaded(self) -> "Market":
        """Read the rates and FX now, so that every copy of this market has them."""
        _ = self.rates, self.fx
        return self

    def on(self, date: np.datetime64) -> "Market":
        """The market as it was known on an earlier date."""
        market = replace(
            self, date=date, days=self.days[self.days <= date], history=self.history.up_to(date)
        )
        for name, panel in (("rates", self.rates), ("fx", self.fx)):  # spares reading them again
            vars(market)[name] = panel.select(panel.dates <= date, slice(None)).trimmed()
        return market

    def __getstate__(self) -> dict[str, object]:
        """Workers get the rates and FX with the market. The recent closes are large, and ours."""
        return {name: value for name, value in vars(self).items() if name != "recent_closes"}

    @property
    def stale_advice(self) -> str:
        return f"nor in the {self.model.max_stale_days} business days before (max_stale_days)"

    def recent_days(self, section: str, since: np.datetime64 | None = None) -> np.ndarray:
        """A section's business days up to the margin date, with enough before to carry from."""
        reach = self.model.max_stale_days + 2
        if section == "equity" and len(self.days):
            return self.days[-reach:]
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
        """Closes as quoted, by day and (distinct) instrument, NaN where there is none."""
        panel = panel or self.history.panel("close", names, days[0])
        return own_market(panel, names, self.reference.describe(names, "market"), days, findings)

    def undo_splits(self, closes: np.ndarray, names: np.ndarray, days: np.ndarray) -> np.ndarray:
        """Closes in the shares of the last of `days` (ruling 4)."""
        splits = self.reference.splits
        column, ex_date = lookup(names, splits["instrument"]), days_of(splits["ex_date"])
        matters = (column >= 0) & (ex_date > days[0]) & (ex_date <= days[-1])
        if not matters.any():
            return closes
        ratios = np.ones(closes.shape)
        last_before = np.searchsorted(days, ex_date[matters]) - 1
        np.multiply.at(ratios, (last_before, column[matters]), splits["ratio"].to_numpy()[matters])
        return closes / np.cumprod(ratios[::-1], axis=0)[::-1]

    def latest_closes(
        self, names: np.ndarray, section: str, findings: Findings, *, previous: bool = False
    ) -> np.ndarray:
        """The margin date's closes, or the day before's, carried forward where they must be."""
        codes, distinct = pd.factorize(names)
        if not len(names):
            return np.empty(0)
        days = self.closing_days(section)[: -1 if previous else None]
        closes = self.undo_splits(
            self.closes(distinct, days, findings, self.recent_closes), distinct, days
        )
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
        jumps = np.append(False, np.abs(np.diff(np.log(rate))) > np.log(1.15))
        if len(odd := days[used][jumps[used]]):
            findings.warn(
                "fx_jump",
                base,
                f"{base}/{quote} moves by over 15% in a day on {some_of(odd)}; check fx",
                odd[-1],
                scope="pair",
                touches=[f"{base}/{quote}"],
            )
        if len(missing := days[used][np.isnan(rate[used])]):
            findings.error(
                f"no {base}/{quote} rate, direct, inverted or crossed, on {some_of(missing)},"
                f" {self.stale_advice}; add it",
                "fx",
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
