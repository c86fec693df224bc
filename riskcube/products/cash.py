"""Shares, funds, warrants and the like; bonds held in the equity section; and rights."""

import numpy as np
import pandas as pd
import xarray as xr

from riskcube.checks import terms as checks
from riskcube.columns import days_of, labels, lookup, pick
from riskcube.findings import Findings
from riskcube.inputs.folder import Reference
from riskcube.market.shocks import Shock
from riskcube.market.view import Market
from riskcube.products.indexation import indexation
from riskcube.products.moves import Moves
from riskcube.products.product import Marking, Product
from riskcube.products.requirements import MarketData, Requirements, Terms
from riskcube.products.shocked_closes import CashCloses


class Security(Product):
    """What is paid for in full, and marked at its close (ruling 15)."""

    derivative = False
    marking = Marking.CASH

    def requirements(self, contracts: pd.DataFrame, reference: Reference) -> Requirements:
        return Requirements(closes=[labels(contracts["underlying"])])

    def risk_ends(self, contracts: pd.DataFrame, market: Market) -> np.ndarray:
        """A warrant's expiry, or a bond's maturity."""
        bonds = market.reference.bonds
        rows = lookup(labels(bonds["instrument"]), contracts["instrument"])
        maturity = pick(days_of(bonds["maturity"]), rows, "NaT")
        return np.fmin(days_of(contracts["expiry"]), maturity)

    def unvalued_close(
        self, contracts: pd.DataFrame, close: np.ndarray, shock: Shock, market: Market
    ) -> np.ndarray:
        return CashCloses(labels(contracts["instrument"]), close, market).after(shock)


class Cash(Security):
    """Its own close is its risk factor (formula 6)."""

    name = "cash"
    kinds: tuple[str, ...] = (
        *("stock", "index", "etp", "fund"),
        *("bond", "convertible", "warrant", "certificate"),
    )
    own_closes = False

    def worth(self, contracts: pd.DataFrame, market: Market, findings: Findings) -> np.ndarray:
        return super().worth(contracts, market, findings) * indexation(contracts, market, findings)

    def check(self, contracts: pd.DataFrame, market: Market, findings: Findings) -> None:
        """It is not priced from its underlying, whose currency is then no matter."""

    def terms(self, contracts: pd.DataFrame, needs: MarketData) -> Terms:
        ratio = indexation(contracts, needs.market, needs.findings)
        return needs.spot(contracts, "instrument") | {"indexation": ratio}

    def value(self, terms: xr.Dataset, moves: Moves) -> xr.DataArray:
        return moves.grown(terms.spot * terms.indexation, terms.factor)

    def shocked_by(
        self,
        contracts: pd.DataFrame,
        price: np.ndarray,
        shock: Shock,
        multiples: np.ndarray,
        market: Market,
    ) -> np.ndarray:
        names = labels(contracts["instrument"]), labels(contracts["underlying"])
        linear = contracts["kind"].isin(["stock", "index", "etp", "fund"]).to_numpy()
        return np.maximum(shock.price_changes(multiples, price, *names), -price) * linear


class Right(Security):
    """Revalued by formula 29, and marked at its close (ruling 13)."""

    name = "right"
    kinds = ("right",)
    columns = ("underlying", "strike", "exchange_ratio")

    def terms(self, contracts: pd.DataFrame, needs: MarketData) -> Terms:
        terms = needs.spot(contracts, "underlying")
        strike, ratio = (contracts[c].to_numpy() for c in ("strike", "exchange_ratio"))
        terms |= {"strike": strike, "exchange_ratio": ratio}
        names, market, findings = labels(contracts["instrument"]), needs.market, needs.findings
        checks.far_strike(strike, terms["spot"], names, findings)
        checks.close_against_parity(
            market.latest_closes(names), terms, names, market.date, findings
        )
        return terms

    def value(self, terms: xr.Dataset, moves: Moves) -> xr.DataArray:
        return ((moves.spot(terms) - terms.strike) * terms.exchange_ratio).clip(min=0)
