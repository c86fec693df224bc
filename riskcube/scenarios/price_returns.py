"""Price returns (formula 5), with gaps filled (rulings 2, 9 and 30)."""

import numpy as np
import pandas as pd

from riskcube.checks import prices as checks
from riskcube.checks import proxies as proxy_checks
from riskcube.checks import spreads as spread_checks
from riskcube.columns import labels, lookup, pick, take
from riskcube.findings import UNHEARD, Findings
from riskcube.market.curves import Curve, carry_forward
from riskcube.market.shocks import WORTHLESS
from riskcube.market.suspensions import Suspensions, bridge, has_gaps
from riskcube.market.view import Market
from riskcube.products.bond_flows import BondFlows
from riskcube.scenarios.gaps import Gaps

FALLBACKS = ("benchmark", "market_index")
_FEW_FILLED = 0.02  # as a share of the returns; a poor proxy then matters little


def days_within(size: int, first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """A mask of the days whose move is part of some period from `first` to `last`."""
    edges = np.bincount(first + 1, minlength=size + 1) - np.bincount(last + 1, minlength=size + 1)
    return np.cumsum(edges)[:size] > 0


def discounted_flows(rows: np.ndarray, market: Market, curve: Curve) -> np.ndarray:
    """By row of `bonds` and column of the curve, the value of the flows to come. NaN if none."""
    flows, values = (
        BondFlows.of(rows, market.reference, market.date),
        np.zeros((len(rows), curve.rates.shape[1])),
    )
    discounted = flows.amount * np.exp(-curve.at(flows.rate_days).T * flows.rate_years)
    np.add.at(values, flows.bond, discounted.T)
    return np.where(values == 0, np.nan, values)


class PriceReturns:
    """Log returns over the holding periods that end on `market.days[ends]`."""

    def __init__(
        self,
        market: Market,
        names: np.ndarray,
        ends: np.ndarray,
        holding_period: int,
        findings: Findings,
    ) -> None:
        self.market, self.names, self.findings = market, names, findings
        begin = max(ends[0] - holding_period - max(market.model.max_stale_days, 260), 0)
        self.days = market.days[begin:]  # on both sides, since a gap may reach past the periods
        self.last, self.first = ends - begin, ends - begin - holding_period
        self.used = days_within(len(self.days), self.first, self.last)
        proxies = [market.reference.describe(names, fallback) for fallback in FALLBACKS]
        self.panel = market.close_panel(np.concatenate([names, *proxies]), self.days[0])

    def filled(self) -> np.ndarray:
        """By period and instrument."""
        names = self.names
        closes = self.market.closes(names, self.days, self.findings, self.panel)
        checks.check_closes(closes, self.days, self.used, names, self.findings)
        quoted, closes = closes, self._bridged(closes.copy(), names)
        gaps = Gaps(
            self._log(closes, names), self.days[self.last], "price return", names, self.findings
        )
        for fallback in FALLBACKS:
            self._fall_back(gaps, fallback, quoted)

        def carried(columns: np.ndarray) -> np.ndarray:
            stale = self.market.model.max_stale_days
            filled = carry_forward(self.days, closes[:, columns], self.days, stale)[0]
            return self._log(filled, names[columns], np.isnan(gaps.returns[:, columns]))

        gaps.fill(names, carried, "closes carried forward")
        advice = "add its closes, give it a benchmark that has them, or a margin_pct in overrides"
        gaps.refuse_the_rest("prices", advice, [("instrument", name) for name in names])
        return gaps.returns

    def _bridged(self, closes: np.ndarray, names: np.ndarray) -> np.ndarray:
        """Ruling 30."""
        columns = np.flatnonzero(has_gaps(closes))
        gapped, every = names[columns], np.arange(len(self.days))
        proxies = [
            self._geared(self._proxy_levels(gapped, fallback, every, UNHEARD), gapped)
            for fallback in FALLBACKS
        ]
        bridged, gaps = bridge(closes[:, columns], proxies, self.market.model.gap_move_pct)
        inside = np.cumsum(self.used)
        matter = Suspensions(*take(gaps, inside[gaps.resumed] > inside[gaps.last]))
        checks.suspension(matter, self.days, gapped, self.findings)
        for column, last, resumed, _ in zip(*matter, strict=True):
            days = self.days[last + 1 : resumed]
            self.findings.substitute("close", gapped[column], "carried along its proxy", days)
        closes[:, columns] = bridged
        return closes

    def _fall_back(self, gaps: Gaps, fallback: str, closes: np.ndarray) -> None:
        sources = self.market.reference.describe(gaps.subjects, fallback)

        def fetch(columns: np.ndarray) -> np.ndarray:
            needed, names = np.isnan(gaps.returns[:, columns]), gaps.subjects[columns]
            periods = needed.any(axis=1)
            used = np.union1d(self.first[periods], self.last[periods])
            levels = self._proxy_levels(names, fallback, used, self.findings)
            codes, distinct = pd.factorize(sources[columns])
            for code in np.flatnonzero(~self._is_curve(distinct)):
                proxy, periods = levels[:, [np.argmax(codes == code)]], needed[:, codes == code]
                ends = self.last[periods.any(axis=1)]
                drawn = days_within(len(proxy), ends - (self.last[0] - self.first[0]), ends)
                checks.check_closes(proxy, self.days, drawn, distinct[[code]], self.findings)
            levels, own = self._geared(levels, names), closes[:, columns]
            returns = self._log(levels, sources[columns], needed, names)
            much = (needed & ~np.isnan(returns)).mean(axis=0) > _FEW_FILLED
            proxy_checks.contradicted_proxy(
                own[:, much], levels[:, much], names[much], fallback, self.findings
            )
            mostly = self._is_curve(sources[columns]) & (needed.mean(axis=0) > 0.5)
            self._check_spreads(names[mostly], sources[columns][mostly])
            if fallback == "benchmark":
                listed = ~self._is_curve(sources[columns])
                proxy_checks.ended_proxy(
                    own[:, listed], levels[:, listed], names[listed], self.findings
                )
            return returns

        gaps.fill(sources, fetch, fallback + " {}")

    def _geared(self, levels: np.ndarray, names: np.ndarray) -> np.ndarray:
        """Each day's simple return times `benchmark_beta`, compounded, as a leveraged fund's is.
        The market index stands in for the benchmark, and so is geared too."""
        reference = self.market.reference
        betas = pick(
            reference.instruments["benchmark_beta"].to_numpy(), lookup(reference.ids, names)
        )
        for column in np.flatnonzero(~np.isnan(betas) & (betas != 1)):
            known = np.flatnonzero(levels[:, column] > 0)
            returns = np.diff(levels[known, column]) / levels[known[:-1], column]
            growth = np.maximum(1 + betas[column] * returns, WORTHLESS)
            levels[known, column] = np.append(1.0, np.cumprod(growth))[: len(known)]
        return levels

    def _check_spreads(self, names: np.ndarray, curves: np.ndarray) -> None:
        market = self.market
        rows = lookup(labels(market.reference.bonds["instrument"]), names)
        if (known := rows >= 0).any():
            names, curves = names[known], curves[known]
            today = {name: market.curve_now(name) for name in set(curves)}
            flows = BondFlows.of(rows[known], market.reference, market.date)
            flows, rates = flows.projected(curves, today), flows.rates(curves, today)
            spread = flows.spreads(rates, market.latest_closes(names))
            spread_checks.far_from_benchmark(names, spread, self.findings)

    def _is_curve(self, sources: np.ndarray) -> np.ndarray:
        unlisted = lookup(self.market.reference.ids, sources) < 0
        return unlisted & np.isin(sources, self.market.rates.names)

    def _proxy_levels(
        self, names: np.ndarray, fallback: str, used: np.ndarray, findings: Findings
    ) -> np.ndarray:
        """By day, each one's fallback's close; or on the `used` days, its value on that curve."""
        codes, sources = pd.factorize(self.market.reference.describe(names, fallback))
        if not any(sources):
            return np.full((len(self.days), len(names)), np.nan)
        levels = self.market.closes(sources, self.days, findings, self.panel)[:, codes]
        table = self.market.reference.bonds
        for code in np.flatnonzero(self._is_curve(sources)):
            columns = np.flatnonzero(codes == code)
            rows = lookup(labels(table["instrument"]), names[columns])
            for bond in names[columns][rows < 0]:
                message = f"{bond} falls back on the curve {sources[code]}, so it needs a row"
                findings.error(message, "bonds", cause=("instrument", bond))
            curve = self.market.curve(sources[code], self.days, used, findings)
            values = discounted_flows(rows[rows >= 0], self.market, curve)
            levels[np.ix_(used, columns[rows >= 0])] = values.T
        return levels

    def _log(
        self,
        closes: np.ndarray,
        names: np.ndarray,
        needed: np.ndarray | bool = True,
        needed_by: np.ndarray | None = None,
    ) -> np.ndarray:
        unusable = closes <= 0
        if unusable.any():
            met = np.zeros(closes.shape, bool)
            for side in (self.first, self.last):
                met[side] |= unusable[side] & needed
            for row, column in np.argwhere(met):
                name, day = names[column], self.days[row]
                self.findings.error(
                    f"the close of {name} on {day} is not above 0, and a log return needs it;"
                    " correct it",
                    *self.market.origin(name, day),
                    "close",
                    cause=("instrument", name if needed_by is None else needed_by[column]),
                )
            closes = np.where(unusable, 1.0, closes)  # refused above; this spares a second message
        return np.log(closes[self.last] / closes[self.first])
