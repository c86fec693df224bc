"""Building a MARS folder from an ordinary book, with our own pricers."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from riskcube.columns import days_of, labels, lookup
from riskcube.cubes import RETURNS, numbered
from riskcube.findings import Findings
from riskcube.inputs.tables import KINDS
from riskcube.margin.plan import SectionPlan
from riskcube.mars.resolving import STEPS
from riskcube.mars.tables import POINTS
from riskcube.portfolios.book import Book
from riskcube.products.revaluation import scenario_prices

_SHARED = ["offset_pct", "spot_spread_rate", "regular_spread_rate", "currency_haircut_pct"]


def gains(
    plan: SectionPlan, contracts: np.ndarray, interval: np.ndarray, findings: Findings
) -> np.ndarray:
    """Some contracts' gains at the ten points.

    Only each one's underlying moves, by its `interval`.
    """
    pricing, change = plan.pricing, interval[:, None] * np.append(0, STEPS)
    on_nearby = plan.catalogue.trait("name", contracts) == "dividend_future"
    moves = np.log(np.maximum(1 + change, 1e-300))
    moves[on_nearby] = (change * pricing.term("spot")[contracts, None])[on_nearby]
    # Each contract gets a factor of its own, and the others stay where they are.
    still, apart = (
        pricing.factor_labels[pricing.factors_of(contracts)],
        "own " + pricing.names.to_numpy(),
    )
    returns = np.vstack([np.zeros((len(still), change.shape[1])), moves])
    factors = np.append(still, apart[contracts])
    cube = RETURNS.cube(returns, pricing.date, factors, numbered(change.shape[1]))
    terms = {
        n: t.assign(factor=("instrument", apart[t.contract.values]))
        for n, t in pricing.terms.items()
    }
    [prices] = scenario_prices(replace(pricing, terms=terms), contracts, cube, findings).values
    return np.asarray(prices[:, 1:] - prices[:, :1])


@dataclass(frozen=True)
class Translation:
    """The equity section as MARS sees it. `series` has a row for each contract, with its class."""

    series: pd.DataFrame
    positions: pd.DataFrame

    @classmethod
    def of(
        cls, book: Book, plan: SectionPlan, parameters: pd.DataFrame, findings: Findings
    ) -> "Translation":
        series = _series(book, plan, parameters, findings)
        held, market = book.positions, plan.market
        rows = series.iloc[held.contract].reset_index(drop=True)
        size = rows["multiplier"] / np.where(rows["class_type"] == "V", 100, 1)
        claim = np.divide(held.claim, held.net, out=np.zeros(len(rows)), where=held.net != 0)
        positions = rows[["class_type", "symbol", "expiry", "strike", "right"]].assign(
            strike=rows["strike"] - np.where(rows["right"] == "put", -claim, claim),
            long=np.maximum(-held.net, 0),
            short=np.maximum(held.net, 0),
            dvp_date=np.where(rows["delivered"], market.date, np.datetime64("NaT", "D")),
            dvp_amount=(held.traded_value * size).where(~rows["class_type"].isin(["F", "O"])),
            delivery_price=rows["delivery_price"],
            fail=held.fail,
        )
        positions.insert(0, "account", book.accounts.name[held.account])
        return cls(series, positions)

    def tables(self, gains: np.ndarray) -> dict[str, pd.DataFrame]:
        series = self.series
        columns = [
            "class_type",
            "symbol",
            "class_group",
            "product_group",
            "product_type",
            "multiplier",
        ]
        columns += ["underlying_price", "array_type", "minimum_rate", "margin_interval_pct"]
        columns += ["fail_interval_pct", "currency", "exchange_rate", "settles_today", *_SHARED]
        values = gains + np.where(series["array_type"] == "price", series["close"], 0.0)[:, None]
        arrays = series[["class_type", "symbol", "expiry", "strike", "right", "close"]].assign(
            **dict(zip(POINTS, values.T, strict=True)),
            short_option_adjustment=series["short_option_adjustment"],
        )
        return {
            "classes": series[columns].drop_duplicates(["class_type", "symbol"]),
            "risk_arrays": arrays[~series["delivered"]],
            "positions": self.positions,
        }


def _series(
    book: Book, plan: SectionPlan, parameters: pd.DataFrame, findings: Findings
) -> pd.DataFrame:
    catalogue, market = plan.catalogue, plan.market
    assert catalogue.marks is not None
    contracts = catalogue.contracts
    names, currencies = catalogue.ids, labels(contracts["currency"])
    spot = plan.pricing.term("spot")
    treatment, kind = catalogue.trait("name"), labels(contracts["kind"])
    option, derivative = kind == "option", catalogue.trait("derivative")
    future, settling = derivative & ~option, treatment == "settling"
    underlying = np.where(treatment == "cash", names, labels(contracts["underlying"]))
    group = np.where(kind == "dividend_future", underlying + " dividends", underlying)
    place = lookup(labels(parameters["underlying"]), group)
    findings.reject(
        contracts.assign(needed=group)[place < 0].drop_duplicates("needed"),
        "instrument",
        "MARS cannot margin {instrument}: the --classes file has no row for {needed!r}; add one",
    )
    message = "MARS cannot margin {instrument}: overrides gives it a charge, and no risk array"
    findings.reject(contracts[plan.pricing.charged], "instrument", message)
    message = "MARS cannot represent {instrument}: it has no class for the kind {kind}"
    findings.reject(contracts[~contracts["kind"].isin(KINDS)], "instrument", message)
    linkers = market.reference.bonds.dropna(subset="inflation_index")
    findings.reject(
        contracts[lookup(labels(linkers["instrument"]), names) >= 0],
        "instrument",
        "MARS cannot represent {instrument}: it has no class for an inflation-linked bond",
    )
    findings.raise_problems()
    given = parameters.iloc[place].reset_index(drop=True)

    per_hundred = np.isin(kind, ["bond", "convertible"])
    warrant = np.isin(kind, ["warrant", "certificate"])
    class_type = np.select([option, future, per_hundred, warrant], ["O", "F", "V", "W"], "C")
    # What a corporate action has added to a delivery becomes part of its size and its price.
    shares, cash = plan.pricing.term("shares", 1.0), plan.pricing.term("cash", 0.0)
    multiplier = contracts["multiplier"].to_numpy() * np.where(per_hundred, 100, shares)
    expiry = days_of(contracts["expiry"])
    month = np.where(derivative, expiry.astype("datetime64[M]").astype(str), "")
    # Futures of one kind and size form a class. An option's class is also of one style and day.
    symbol = (
        group
        + " "
        + kind
        + " "
        + currencies
        + " x"
        + np.char.mod("%.10g", multiplier).astype(object)
    )
    symbol = np.where(
        option,
        symbol + " " + labels(contracts["style"]) + " " + expiry.astype(str).astype(object),
        symbol,
    )
    close = catalogue.marks.close[:, 0]
    rates = {
        currency: market.exchange_rate_now(currency, market.model.clearing_currency, findings)
        for currency in sorted(set(currencies))
    }
    # A fail interval is a share of one price for the whole class, which these do not have.
    own_arrays = kind == "dividend_future"
    home = market.model.clearing_currency
    if parameters["currency_haircut_pct"].any():
        text = (
            f"MARS's currency haircuts are taken against {home}, even for accounts that clear in"
            " another currency"
        )
        others = book.accounts.name[book.accounts.currency != home]
        findings.warn(
            "mars_haircut", ["classes"] * len(others), text, scope="account", touches=others
        )
    minimum = [given[f"{name}_minimum_rate"] for name in ("option", "future", "security")]
    series = pd.DataFrame(
        {
            "class_type": class_type,
            "symbol": np.where(derivative & ~settling, symbol, names),
            "expiry": month,
            "strike": np.where(option, (contracts["strike"].to_numpy() - cash) / shares, np.nan),
            "right": np.where(option, labels(contracts["right"]), ""),
            "close": close,
            # A future that settles today has no risk left, and must not net against live ones.
            "class_group": np.where(settling, names, group),
            "product_group": np.where(
                settling,
                names,
                np.where(given["product_group"].isna(), group, labels(given["product_group"])),
            ),
            "product_type": np.where(
                derivative,
                np.where(market.reference.describe(underlying, "kind") == "index", "I", "E"),
                "S",
            ),
            "multiplier": multiplier,
            "settles_today": settling,
            "underlying_price": spot,
            "array_type": np.where(treatment == "cash", "price", "change"),
            "minimum_rate": np.select([settling, option, future], [0.0, *minimum[:2]], minimum[2]),
            "margin_interval_pct": given["margin_interval_pct"],
            "fail_interval_pct": given["fail_interval_pct"].where(~settling & ~own_arrays),
            "currency": currencies,
            "exchange_rate": pd.Series(currencies).map(rates),
            "short_option_adjustment": (
                given["short_option_pct"] / 100 * given["margin_interval_pct"] / 100 * spot
            ).where(option),
            "delivered": (treatment == "delivery") | (treatment == "exercised"),
            "delivery_price": np.where(
                treatment == "delivery",
                spot - catalogue.marks.delivery_gain / shares,
                np.nan,
            ),
        }
        | {column: given[column] for column in _SHARED}
    )
    key = ["class_type", "symbol", "expiry", "strike", "right"]
    findings.reject(
        contracts[
            (~series["delivered"] & series.duplicated([*key, "delivered"], keep=False)).to_numpy()
        ],
        "instrument",
        "MARS cannot represent {instrument}: it cannot tell it from another contract of"
        " the same month",
    )
    findings.raise_problems()
    return series
