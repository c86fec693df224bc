"""Price returns (formula 5), with splits undone and gaps filled (rulings 2, 4 and 9)."""

import numpy as np
import pandas as pd

from riskcube.columns import labels, lookup, take
from riskcube.findings import Findings, some_of
from riskcube.market.calendar import closed_days
from riskcube.market.curves import carry_forward
from riskcube.market.view import Market
from riskcube.pricing.bonds import Bonds, cash_flows
from riskcube.pricing.carry import DAYS_PER_YEAR
from riskcube.scenarios.gaps import Gaps


class PriceReturns:
    """Log returns over the holding periods that end on `market.days[ends]`."""

    def __init__(
        self, market: Market, ends: np.ndarray, holding_period: int, findings: Findings
    ) -> None:
        self.market, self.findings = market, findings
        begin = max(ends[0] - holding_period - market.model.max_stale_days, 0)
        self.days = market.days[begin : ends[-1] + 1]
        self.last, self.first = ends - begin, ends - begin - holding_period

    def of(self, names: np.ndarray) -> np.ndarray:
        closes = self._closes(names)
        gaps = Gaps(
            self._log(closes, names), self.days[self.last], "price return", names, self.findings
        )
        for fallback in ("benchmark", "market_index"):
            self._fall_back(gaps, self.market.reference.describe(names, fallback), fallback)

        def carried(columns: np.ndarray) -> np.ndarray:
            stale = self.market.model.max_stale_days
            filled = carry_forward(self.days, closes[:, columns], self.days, stale)[0]
            return self._log(filled, names[columns], np.isnan(gaps.returns[:, columns]))

        gaps.fill(names, carried, "closes carried forward")
        gaps.refuse_the_rest("prices", "add its closes, or give it a benchmark that has them")
        return gaps.returns

    def _fall_back(self, gaps: Gaps, sources: np.ndarray, fallback: str) -> None:
        def fetch(columns: np.ndarray) -> np.ndarray:
            codes, distinct = pd.factorize(sources[columns])
            returns = self._log(
                self._closes(distinct)[:, codes],
                sources[columns],
                np.isnan(gaps.returns[:, columns]),
            )
            is_curve = (lookup(self.market.reference.ids, distinct) < 0) & np.isin(
                distinct, self.market.rates.names
            )
            for code in np.flatnonzero(is_curve):
                own = codes == code
                returns[:, own] = self._on_curve(distinct[code], gaps, columns[own])
            return returns

        gaps.fill(sources, fetch, fallback + " {}")

    def _closes(self, names: np.ndarray) -> np.ndarray:
        quoted = self.market.closes(names, self.days, self.findings)
        closes = self.market.undo_splits(quoted, names, self.days)
        before = (
            pd.DataFrame(closes).ffill().to_numpy()[:-1] if np.isnan(closes).any() else closes[:-1]
        )
        jumps = (closes[1:] > 2 * before) | (2 * closes[1:] < before)
        for column in np.flatnonzero(jumps.any(axis=0)):
            self.findings.warn(
                "price_jump",
                names[column],
                f"{{}} more than doubles or halves on {some_of(self.days[1:][jumps[:, column]])};"
                " check for a split or a change of unit",
            )
        return closes

    def _log(
        self, closes: np.ndarray, names: np.ndarray, needed: np.ndarray | bool = True
    ) -> np.ndarray:
        unusable = closes <= 0
        cells = [(side, *np.nonzero(unusable[side] & needed)) for side in (self.first, self.last)]
        for row, column in sorted(
            {
                cell
                for side, rows, columns in cells
                for cell in zip(side[rows], columns, strict=True)
            }
        ):
            name, day = names[column], self.days[row]
            file, line = self.market.origins.get((name, str(day)), ("prices", None))
            self.findings.error(
                f"the close of {name} on {day} is not above 0, and a log return needs it;"
                " correct it",
                file,
                line,
                "close",
            )
        closes = np.where(unusable, 1.0, closes)  # refused above; this spares a second message
        return np.log(closes[self.last] / closes[self.first])

    def _on_curve(self, name: str, gaps: Gaps, columns: np.ndarray) -> np.ndarray:
        """The change in value of each bond's remaining cash flows on a sector curve."""
        table = self.market.reference.bonds
        rows = lookup(labels(table["instrument"]), gaps.subjects[columns])
        for bond in gaps.subjects[columns][rows < 0]:
            self.findings.error(
                f"{bond} falls back on the curve {name}, so it needs a row", "bonds"
            )
        returns = np.full((len(self.last), len(columns)), np.nan)
        periods = np.flatnonzero(np.isnan(gaps.returns[:, columns]).any(axis=1))
        used = np.union1d(self.first[periods], self.last[periods])
        curve = self.market.curve(name, self.days, used, self.findings)
        closed = closed_days(self.market.reference.holidays, "fixed_income")
        bonds = take(Bonds.of(table), rows[rows >= 0])
        owner, dates, amounts = cash_flows(bonds, self.market.date, closed)
        ahead = (dates - self.market.date).astype(float)
        values = np.zeros(((rows >= 0).sum(), len(used)))
        np.add.at(
            values,
            owner,
            amounts[:, None] * np.exp(-curve.at(ahead) * ahead[:, None] / DAYS_PER_YEAR),
        )
        values[values == 0] = np.nan  # matured
        after, before = (
            values[:, np.searchsorted(used, side[periods])] for side in (self.last, self.first)
        )
        returns[np.ix_(periods, rows >= 0)] = np.log(after / before).T
        return returns
