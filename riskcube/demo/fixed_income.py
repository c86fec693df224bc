"""Simulated bonds of every convention, their closes, and cash trades and repos in them."""

import numpy as np
import pandas as pd
from scipy.special import exprel

from riskcube.columns import DAY, days_of
from riskcube.demo.economy import TENORS, Economy, Tables, business_days, long_table, wander
from riskcube.demo.members import account_shares
from riskcube.demo.sizes import DATE, Size
from riskcube.market.curves import interpolation_weights

_BONDS_AN_ISSUER = 25


def fixed_income(economy: Economy, size: Size, accounts: np.ndarray, seed: int) -> Tables:
    random = np.random.default_rng([seed, 2])
    bonds = _bonds(random, size, economy)
    closes, ids = _closes(random, bonds, economy), bonds["instrument"].to_numpy(object)
    months = np.arange("2009-01", "2025-06", dtype="datetime64[M]")
    index = 100 * np.exp(np.cumsum(random.normal(0.002, 0.002, len(months))))
    return {
        "bonds": bonds,
        "bond_trades": _trades(random, size.bond_trades, accounts, ids, closes[-1], economy),
        "prices": long_table(economy.days, closes, "close", instrument=ids),
        "inflation": pd.DataFrame(
            {"index": "CPI", "month": months.astype(str), "value": index.round(2)}
        ),
    }


def _bonds(random: np.random.Generator, size: Size, economy: Economy) -> pd.DataFrame:
    """Those that are younger than the history take their issuer's spread changes before that."""
    number, issuers = np.arange(size.bonds), max(size.bonds // _BONDS_AN_ISSUER, 3)
    frequency = np.array([2, 1, 2, 4, 0, 2])[number % 6]
    linked, floats = number % 6 == 2, number % 6 == 3
    old = (number // issuers % 2 == 0) | (not size.young_bonds)
    coupon = random.integers(4, 36, size.bonds) / 8 * (frequency > 0)
    return pd.DataFrame(
        {
            "instrument": np.char.mod("GOVT-%04d", number + 1),
            "currency": "EUR",
            "coupon_pct": np.where(floats, (economy.curves[-1, 0, 3] * 1.1 + 0.5).round(3), coupon),
            "frequency": frequency,
            "issue_date": DATE - random.integers(200, 1500, size.bonds) - 3000 * old,
            "maturity": DATE + random.integers(400, 5000, size.bonds),
            "day_count": np.array(["ACT/ACT-ICMA"] * 4 + ["30E/360", "ACT/360", "ACT/365"])[
                number % 7
            ],
            "curve": np.where(linked, "EUR-REAL", "EUR-GOVERNMENT"),
            "inflation_index": np.where(linked, "CPI", ""),
            "inflation_base": np.where(number % 12 == 8, "last_coupon", "issue"),
            "issuer": np.char.mod("STATE-%02d", number % issuers + 1),
            "coupon_type": np.where(floats, "floating", "fixed"),
            "pool_factor": np.where(number % 12 == 7, 0.6, 1.0),
        }
    )


def _closes(random: np.random.Generator, bonds: pd.DataFrame, economy: Economy) -> np.ndarray:
    """By day and bond: at a yield of its curve and its spread, which widens in a crisis."""
    issuer, names = pd.factorize(bonds["issuer"])
    days, curves = economy.days[:, None], economy.named_curves()
    usual = random.uniform(0.001, 0.012, len(names)) * np.sqrt(economy.fear)[:, None]
    spread = (usual * np.exp(0.2 * wander(random, usual.shape, 0.99)))[:, issuer]
    spread += 0.0003 * wander(random, spread.shape, 0.95)

    left = (days_of(bonds["maturity"]) - days) / DAY
    near, far, weight = interpolation_weights(TENORS, left)
    rates = np.array([curves["EUR-GOVERNMENT"], curves["EUR-REAL"]]) / 100
    cells = (bonds["curve"] == "EUR-REAL").to_numpy() * 1, np.arange(len(days))[:, None]
    whole = rates[*cells, near] * (1 - weight) + rates[*cells, far] * weight + spread
    annuity = left / 365 * exprel(-whole * left / 365)
    floats = (bonds["coupon_type"] == "floating").to_numpy()
    surplus = np.where(floats, 0.005 - spread, bonds["coupon_pct"].to_numpy() / 100 - whole)
    return np.where(
        days < days_of(bonds["issue_date"]), np.nan, (100 + 100 * surplus * annuity).round(3)
    )


def _trades(
    random: np.random.Generator,
    count: int,
    accounts: np.ndarray,
    ids: np.ndarray,
    close: np.ndarray,
    economy: Economy,
) -> pd.DataFrame:
    bond = random.integers(0, len(ids), count)
    category = random.choice(3, count, p=[0.4, 0.5, 0.1])
    fail = (category == 0) & (random.random(count) < 0.1)
    spot = np.select(
        [fail, category == 1], [-1, -random.integers(0, 20, count)], random.integers(1, 3, count)
    )
    trades = {
        "trade": np.char.mod("T%07d", np.arange(count) + 1),
        "account": accounts[random.choice(len(accounts), count, p=account_shares(len(accounts)))],
        "instrument": ids[bond],
        "side": random.choice(["long", "short"], count),
        "nominal": 500_000 * random.integers(1, 20, count),
        "trade_date": business_days(spot - 2),
        "settlement_date": business_days(spot),
        "price": (close[bond] + random.normal(0, 0.2, count)).round(3),
        "term_date": np.where(
            category > 0, business_days(random.integers(3, 60, count)), np.datetime64("NaT", "D")
        ),
        "repo_rate_pct": np.where(
            category > 0, (economy.curves[-1, 0, 2] + random.normal(0, 0.1, count)).round(3), np.nan
        ),
        "fail": fail,
    }
    return pd.DataFrame(trades)
