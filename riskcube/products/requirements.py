"""The market data that contracts need: their risk factors (section 1.4), curves and dividends."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from riskcube.checks import rates as rate_checks
from riskcube.checks import terms as term_checks
from riskcube.columns import days_of, labels, lookup
from riskcube.findings import Findings, Scope
from riskcube.market.currencies import majors
from riskcube.market.curves import Curve
from riskcube.market.view import Market

Terms = dict[str, Any]  # arrays by contract

_FACTOR_KINDS = ("fx", "rate", "spread", "price", "nearby", "future", "vol")  # in the cubes' order
_DAYS_APART = 2**20


class Requirements(NamedTuple):
    """Columns of names, by contract: what each needs besides its own closes and exchange rate."""

    closes: Sequence[np.ndarray] = ()  # of instruments, or of the nearbys of a product
    volatilities: Sequence[np.ndarray] = ()  # of the options on these
    curves: Sequence[np.ndarray] = ()

    def by_scope(self) -> list[tuple[Scope, Sequence[np.ndarray]]]:
        return [("instrument", self.closes), ("options", self.volatilities), ("curve", self.curves)]


def factor_scope(kind: str) -> Scope:
    """What the name of a risk factor of this kind is the name of."""
    return "curve" if kind == "rate" else "options" if kind == "vol" else "instrument"


class Forecasts(NamedTuple):
    """Dividends after the margin date, by underlying and then by date."""

    days: np.ndarray
    amount: np.ndarray
    borrow: np.ndarray


class CurveFactors(NamedTuple):
    """A curve as it stands today, and the label of each tenor's risk factor."""

    today: Curve
    factors: np.ndarray


def closes_today(
    contracts: pd.DataFrame, column: str, market: Market, findings: Findings
) -> np.ndarray:
    """Today's close of the instrument that `column` names. One with none is refused."""
    closes = market.latest_closes(labels(contracts[column]), findings)
    refuse_unpriced(contracts[np.isnan(closes)], column, market.date, market, findings)
    return closes


def refuse_unpriced(
    rows: pd.DataFrame, column: str, day: np.datetime64, market: Market, findings: Findings
) -> None:
    message = (
        f"prices has no close for {{instrument}} on {day}, {market.stale_advice}; add it"
        + ", or give one in overrides" * bool(day == market.date)
    )
    findings.reject(rows.drop_duplicates(column).assign(instrument=rows[column]), column, message)


def risk_free_curves(contracts: pd.DataFrame) -> np.ndarray:
    return majors(labels(contracts["currency"]))


class MarketData:
    """Gives products what they require, and notes it, so that a job knows all before it starts."""

    def __init__(self, market: Market, findings: Findings) -> None:
        self.market, self.findings = market, findings
        self.curves: dict[str, CurveFactors] = {}
        self.schedules: dict[str, Any] = {}  # dated amounts, which terms point into
        self._factors: list[pd.DataFrame] = []
        self._required: dict[Scope, set[str]] = {}

    def allow(self, ids: np.ndarray, requirements: Requirements) -> None:
        """From now on, serve these contracts."""
        self._required = {scope: set().union(*names) for scope, names in requirements.by_scope()}
        self._required["instrument"].update(ids)

    def factor(
        self,
        kind: str,
        names: np.ndarray,
        details: np.ndarray | str,
        values: np.ndarray,
        **more: Any,
    ) -> np.ndarray:
        """Ask for these risk factors, with today's values. Returns each one's label.

        Those of a `family` draw on one another's history, and so are kept together.
        """
        if kind != "fx" and (unknown := set(names) - self._required[factor_scope(kind)]):
            raise TypeError(f"the {kind} of {min(unknown)} is not in its product's requirements")
        details = np.broadcast_to(np.asarray(details, object), names.shape)
        joint = "/" if kind == "fx" else " "
        label = kind + " " + names + np.where(details == "", "", joint + details)
        columns = {"factor": label, "kind": kind, "name": names, "detail": details, "value": values}
        columns |= {"tenor": np.nan, "pivot": -1, "contract": names, "family": ""} | more
        first = np.flatnonzero(~pd.Index(label, dtype=object).duplicated())
        self._factors.append(
            pd.DataFrame({k: np.broadcast_to(v, names.shape)[first] for k, v in columns.items()})
        )
        return label

    def factors(self) -> pd.DataFrame:
        """Each factor once, in the order of the returns cube."""
        table = pd.concat([f for f in self._factors if len(f)] or self._factors)
        table = table.assign(order=lookup(np.array(_FACTOR_KINDS, object), table["kind"]))
        table = table.drop_duplicates("factor").sort_values(
            ["order", "family", "name", "tenor", "detail"]
        )
        return table.drop(columns="order").reset_index(drop=True)

    def spot(self, contracts: pd.DataFrame, column: str) -> Terms:
        """`spot` and `factor`: the close of what `column` names, which its returns move."""
        names, market = labels(contracts[column]), self.market
        spot = closes_today(contracts, column, market, self.findings)
        self.check_fallbacks(names)
        return {"spot": spot, "factor": self.factor("price", names, "", spot)}

    def carry(self, contracts: pd.DataFrame) -> Terms:
        """What `Moves.carry` reads: the underlying's spot, borrow and dividends, and the curve."""
        underlying, days = labels(contracts["underlying"]), contracts["days"].to_numpy()
        terms = self.spot(contracts, "underlying") | {"days": days}
        terms |= {
            "curve": self.risk_free(contracts),
            "borrow": self.market.borrow_rates(underlying, days),
        }
        term_checks.borrow_level(terms["borrow"], underlying, self.findings)
        return terms | self._dividends(underlying, days, terms["spot"])

    def risk_free(self, contracts: pd.DataFrame) -> np.ndarray:
        """The name of each contract's risk-free curve."""
        return self.curve(contracts.assign(curve=risk_free_curves(contracts)), "currency")

    def curve(self, contracts: pd.DataFrame, column: str) -> np.ndarray:
        """Ask for each contract's `curve`, which it reads up to `days` ahead. `column` names it."""
        market, names = self.market, labels(contracts["curve"])
        for name in sorted(set(names)):
            on_curve = contracts[names == name]
            today = market.curve_now(name, self.findings)
            if np.isnan(today.rates).any():
                first = on_curve.iloc[0]
                self.findings.error(
                    f"{first['instrument']} needs the {name} curve, and rates has none on"
                    f" {market.date}, {market.stale_advice}; add it",
                    first["file"],
                    int(first["row"]),
                    column,
                    cause=("curve", name),
                )
            rate_checks.tenor_unit(today.tenors, on_curve["days"].max(), name, self.findings)
            rate_checks.rate_level(today, name, market.date, self.findings)
            details = np.array([f"{tenor:.10g}d" for tenor in today.tenors], object)
            factors = self.factor(
                "rate",
                np.full(len(details), name, object),
                details,
                today.rates[:, 0],
                tenor=today.tenors,
            )
            self.curves[name] = CurveFactors(today, factors)
        return names

    def check_fallbacks(self, names: np.ndarray) -> None:
        """A misspelt benchmark would be passed over for the next fallback without a word."""
        market, reference, distinct = self.market, self.market.reference, pd.unique(names)
        for column in ("benchmark", "market_index"):
            named = reference.describe(distinct, column)
            if (absent := (named != "") & (lookup(reference.ids, named) < 0)).any():
                unlisted = reference.instruments.iloc[
                    np.sort(lookup(reference.ids, distinct[absent]))
                ]
                others = np.setdiff1d(labels(unlisted[column]), market.rates.names)
                unknown = np.setdiff1d(others, market.history.panel("close", others).names)
                message = (
                    f"unknown {column} {{{column}!r}}: it is no instrument,"
                    " and has no closes or curve"
                )
                self.findings.reject(unlisted[unlisted[column].isin(unknown)], column, message)

    def _dividends(self, underlying: np.ndarray, days: np.ndarray, spot: np.ndarray) -> Terms:
        """Each contract's run of the forecasts: margin date < ex-date <= expiry (ruling 10)."""
        market = self.market
        table = market.reference.dividends
        table = table[days_of(table["ex_date"]) > market.date].sort_values(
            ["underlying", "ex_date"]
        )
        names = labels(table["underlying"])
        ahead = (days_of(table["ex_date"]) - market.date).astype(float)
        borrow = market.borrow_rates(names, ahead)
        self.schedules["dividends"] = Forecasts(ahead, table["amount"].to_numpy(), borrow)
        payer, payers = pd.factorize(names)
        keys, today = payer * _DAYS_APART + ahead, lookup(payers, underlying) * _DAYS_APART
        first = np.searchsorted(keys, today)
        last, year_end = np.searchsorted(keys, today + np.array([days, days.clip(365)]), "right")
        paid = np.append(0, table["amount"].to_numpy().cumsum())
        due = paid[last] - paid[first]
        term_checks.dividend_size(due, days, spot, underlying, table, self.findings)
        yearly = np.where(last > first, paid[year_end] - paid[first], np.nan)
        term_checks.small_dividends(yearly, spot, underlying, self.findings)
        return {"first_dividend": first, "dividend_count": last - first}
