"""Dividend futures (section 2.3; rulings 8 and 36)."""

import numpy as np
import pandas as pd
import xarray as xr

from riskcube.columns import days_of, labels
from riskcube.findings import Findings
from riskcube.market.nearbys import Strips
from riskcube.market.shocks import Shock
from riskcube.market.view import Market
from riskcube.products.futures import SettledDaily
from riskcube.products.moves import Moves
from riskcube.products.requirements import MarketData, Terms, closes_today
from riskcube.sections.registry import EQUITY

UNDECLARED = 1.1  # a close above so many times what has been paid shows a payment to come


class DividendFuture(SettledDaily):
    name = "dividend_future"
    kinds = ("dividend_future",)

    def terms(self, contracts: pd.DataFrame, needs: MarketData) -> Terms:
        market, findings = needs.market, needs.findings
        names, underlying = labels(contracts["instrument"]), labels(contracts["underlying"])
        close = closes_today(contracts, "instrument", market, findings)
        nearby = Strips(EQUITY, market.reference).numbers(names, market.date)
        needs.check_fallbacks(underlying)
        unpaid = unpaid_share(contracts, close, market, findings)
        return {
            "spot": close,
            "factor": needs.factor("nearby", underlying, nearby.astype(str), close, contract=names),
            "unpaid_share": unpaid,
            "riskless": unpaid == 0,
        }

    def value(self, terms: xr.Dataset, moves: Moves) -> xr.DataArray:
        """Formulas 8 and 30."""
        return terms.spot + terms.unpaid_share * moves.change(terms.factor)

    def shocked_by(
        self,
        contracts: pd.DataFrame,
        price: np.ndarray,
        shock: Shock,
        multiples: np.ndarray,
        market: Market,
    ) -> np.ndarray:
        shock = shock.on_dividends(labels(contracts["underlying"]))
        return super().shocked_by(contracts, price, shock, multiples, market)


def unpaid_share(
    futures: pd.DataFrame, close: np.ndarray, market: Market, findings: Findings
) -> np.ndarray:
    """What is left of each future's returns once the dividends paid are taken out."""
    dividends = market.reference.dividends
    dividends = dividends.assign(underlying=labels(dividends["underlying"]))
    names, ids = labels(futures["underlying"]), labels(futures["instrument"])
    dated = set(dividends["underlying"][dividends["pay_date"].notna()]) & set(names)
    findings.reject(
        dividends[dividends["pay_date"].isna() & dividends["underlying"].isin(dated)],
        "pay_date",
        "is empty, though other dividends of {underlying} have one; give all of them one, or none",
    )
    start = futures["period_start"].fillna(futures["expiry"] - pd.DateOffset(years=1))
    periods = {"underlying": names, "start": start.to_numpy(), "end": futures["expiry"].to_numpy()}
    inside = pd.DataFrame(periods).reset_index().merge(dividends, on="underlying")
    inside = inside[(inside["pay_date"] > inside["start"]) & (inside["pay_date"] <= inside["end"])]
    future, is_paid = inside["index"].to_numpy(), days_of(inside["pay_date"]) <= market.date
    paid = np.bincount(future, inside["amount"].to_numpy() * is_paid, len(futures))
    declared = np.bincount(future, ~is_paid, len(futures)) > 0

    applies, undeclared = np.isin(names, list(dated)), ~declared & (close > UNDECLARED * paid)
    text = "{} closes well above what has been paid, so a payment is taken as still to come"
    findings.note("undeclared_dividend", ids[applies & undeclared], text, market.date)
    text = "more has been paid than {} is worth, so it has no Initial Margin; check dividends' unit"
    overpaid = (paid > UNDECLARED * close) | (declared & (paid >= close))
    findings.warn("overpaid_dividend", ids[applies & overpaid], text, market.date)
    share = 1 - np.divide(paid, close, out=(paid > 0) * 1.0, where=close > paid)
    return np.where(applies, np.where(declared | undeclared, share, 0.0), 1.0)
