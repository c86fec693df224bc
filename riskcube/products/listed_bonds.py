"""How a shock to rates or spreads moves a bond that `instruments` lists (ruling 32)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from riskcube.columns import labels, lookup, pick, sums
from riskcube.findings import Findings
from riskcube.market.currencies import majors
from riskcube.market.curves import Curve
from riskcube.market.shocks import WORTHLESS, Shock, moves
from riskcube.market.view import Market
from riskcube.products.bond_flows import BondFlows

KINDS = ("bond", "convertible")


@dataclass(frozen=True)
class ListedBonds:
    names: np.ndarray
    closes: np.ndarray
    market: Market

    @cached_property
    def answer_to(self) -> tuple[np.ndarray, ...]:
        """What moves each, in order of precedence: its curve, its benchmark, its currency, and the
        major currency of that."""
        bonds, describe = self.market.reference.bonds, self.market.reference.describe
        curve, unlisted = (pick(labels(bonds[c]), self._rows, "") for c in ("curve", "currency"))
        currency = describe(self.names, "currency")
        currency = np.where(currency == "", unlisted, currency)
        return curve, describe(self.names, "benchmark"), currency, majors(currency)

    def returns(self, shock: Shock, multiples: np.ndarray, findings: Findings) -> np.ndarray:
        """Log returns by multiple and bond."""
        shift, described = moves(shock.rates_bp, *self.answer_to) / 1e4, self._rows >= 0
        widening = shock.spread_moves_bp(self.names, self.market.reference) / 1e4
        for what, move in (("rates", shift), ("its spread", widening)):
            text = (
                f"shock {shock.name!r} cannot move {{}} by {what}; describe it in the bonds table"
            )
            findings.warn("shock_unmoved", self.names[~described & (move != 0)], text)
        change = np.zeros((len(multiples), len(self.names)))
        if shift[described].any() or widening[described].any():
            flows, weight = self._exposures
            once = shift[described][flows.bond] * flows.rate_years
            once += widening[described][flows.bond] * flows.years
            for place, multiple in enumerate(multiples):
                by_payment = weight * np.expm1(-multiple * once)
                change[place, described] = sums(flows.bond, by_payment, described.sum())
        return np.log1p(np.maximum(change, WORTHLESS - 1))

    @cached_property
    def _rows(self) -> np.ndarray:
        return lookup(labels(self.market.reference.bonds["instrument"]), self.names)

    @cached_property
    def _exposures(self) -> tuple[BondFlows, np.ndarray]:
        """The described bonds' payments, and each one's share of the close.

        A bond with a curve of its own is valued as in the fixed income section. Another's close
        moves in proportion to its flows on its benchmark's curve, or else on its currency's.
        """
        described, known = self._rows >= 0, self.market.rates.names
        curve, benchmark, _, currency = (names[described] for names in self.answer_to)
        has_curve, closes = np.isin(curve, known), self.closes[described]
        names = np.select([has_curve, np.isin(benchmark, known)], [curve, benchmark], currency)
        curves = {name: self._curve_today(name) for name in set(names)}
        flows = BondFlows.of(self._rows[described], self.market.reference, self.market.date)
        flows, rates = flows.projected(names, curves), flows.rates(names, curves)
        spread = flows.spreads(rates, closes)
        fitted = has_curve & ~np.isnan(spread)
        value = flows.discounted(rates + np.where(fitted, spread, 0.0)[flows.bond])
        whole = np.where(fitted, closes, sums(flows.bond, value, len(closes)))
        return flows, value / whole[flows.bond]

    def _curve_today(self, name: str) -> Curve:
        """The level hardly matters to a relative change, so a curve that is missing is at 0."""
        today = self.market.curve_now(name)
        return Curve(today.tenors, np.nan_to_num(today.rates))
