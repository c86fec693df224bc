"""A shock as returns of the risk factors, with everything that depends on them (ruling 32)."""

from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np
import pandas as pd

from riskcube.columns import labels
from riskcube.findings import UNHEARD, Findings
from riskcube.market.currencies import curve_currencies, major
from riskcube.market.nearbys import Strips
from riskcube.market.shocks import ONCE, Shock, log_moves
from riskcube.market.view import Market
from riskcube.products.shocked_closes import CashCloses
from riskcube.sections.registry import COMMODITY


@dataclass(frozen=True)
class ShockReturns:
    """For factors of one `kind`."""

    kind: str
    factors: pd.DataFrame
    market: Market

    def of(
        self, shock: Shock, findings: Findings = UNHEARD, multiples: np.ndarray = ONCE
    ) -> np.ndarray:
        """By multiple of the shock, and factor. Relative moves compound."""
        factors, names, model = self.factors, labels(self.factors["name"]), self.market.model
        if self.kind == "price":
            return self._closes.returns(shock, findings, multiples)
        if self.kind == "rate":
            return np.outer(multiples, shock.curve_moves_bp(names, self.market.reference) / 1e4)
        if self.kind == "vol":
            return log_moves(multiples, shock.vols_pct, names)
        if self.kind == "fx":
            quotes = labels(factors["detail"])
            return shock.fx_moves(multiples, names, quotes, model.clearing_currency)
        if self.kind == "spread":
            return np.outer(multiples, shock.spread_moves_bp(names, self.market.reference) / 1e4)
        closes, futures = factors["value"].to_numpy(), labels(factors["contract"])
        if self.kind == "nearby":
            return shock.on_dividends(names).price_changes(multiples, closes, futures, names)
        shock = shock.with_prices_renamed(Strips(COMMODITY, self.market.reference).leading)
        returns = shock.price_changes(multiples, closes, futures, names)
        logs = ~np.isin(names, model.commodity.absolute_returns)
        text = (
            f"shock {shock.name!r} takes a future of {{}} to 0 and no further; add the product to"
            " commodity.absolute_returns"
        )
        findings.warn(
            "shock_unmoved", pd.unique(names[logs & (returns < -closes).any(axis=0)]), text
        )
        returns[:, logs] = shock.price_returns(multiples, closes[logs], futures[logs], names[logs])
        return returns

    @cached_property
    def _closes(self) -> CashCloses:
        return _cash_closes(self.factors, self.market)


def _cash_closes(prices: pd.DataFrame, market: Market) -> CashCloses:
    return CashCloses(labels(prices["name"]), prices["value"].to_numpy(), market)


def names_moved(factors: pd.DataFrame, market: Market) -> dict[str, set[str]]:
    """For each key of a shock, the names that move some of these factors."""

    def of(column: str, *kinds: str) -> set[str]:
        return set(labels(factors[column][factors["kind"].isin(kinds)]))

    cash = _cash_closes(factors[factors["kind"] == "price"], market).answer_to()
    futures = of("name", "nearby", "future") | of("contract", "nearby", "future")
    strips = Strips(COMMODITY, market.reference)
    futures |= set(strips.futures(strips.places(tuple(futures))))
    bonds = np.array(list(of("name", "spread")), object)
    curves = curve_currencies(of("name", "rate"), market.reference)
    currencies = of("name", "fx") | of("detail", "fx")
    return {
        **dict.fromkeys(["prices_pct", "prices_by"], cash["prices_pct"] | futures),
        "spreads_bp": {*cash["spreads_bp"], *bonds, *market.reference.issuers(bonds)},
        "vols_pct": cash["vols_pct"] | of("name", "vol"),
        "rates_bp": cash["rates_bp"] | {*curves, *chain(*curves.values())},
        "fx_pct": currencies | set(map(major, currencies)),
    }
