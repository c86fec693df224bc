"""Simulated accounts of very unequal size, their positions, and their bond trades."""

import numpy as np
import pandas as pd

from riskcube.columns import days_of, labels, lookup
from riskcube.demo.economy import Economy, Tables, business_days, long_table, years_to
from riskcube.demo.sizes import CURRENCIES, DATE, Size
from riskcube.inputs.tables import CASH_KINDS

BOND_CLOSES = 300  # days of them, for backtests


def accounts(random: np.random.Generator, size: Size) -> pd.DataFrame:
    number = np.arange(size.accounts)
    member = np.sqrt(number).astype(int) + 1
    currency = np.where(number % 4 == 3, number // 4 % 3 + 1, 0)
    return pd.DataFrame(
        {
            "account": np.char.mod("A%04d", number + 1),
            "member": np.char.mod("M%02d", member),
            "parent": np.where(member % 4 >= 2, np.char.mod("P%02d", member // 4 + 1), ""),
            "clearing_currency": np.array(CURRENCIES)[currency],
            "separate": random.random(size.accounts) < 0.2,
        }
    )


def _shares(count: int) -> np.ndarray:
    """Zipf's law, softened at the top: the largest of 2,000 accounts is 300 times the smallest."""
    weights = 1 / (np.arange(count) + 1 + count / 300)
    return np.asarray(weights / weights.sum())


def positions(
    economy: Economy, size: Size, names: np.ndarray, instruments: pd.DataFrame, prices: pd.DataFrame
) -> pd.DataFrame:
    """Distinct pairs of account and instrument, in which every tradable instrument is held."""
    random = economy.random
    commodity = instruments["section"] == "commodity"
    kept_for_history = (instruments["kind"] == "dividend_future") | commodity
    gone = kept_for_history & (instruments["expiry"] < DATE)
    tradable = instruments[(instruments["kind"] != "index") & ~gone]
    count, is_cash = len(tradable), tradable["kind"].isin(CASH_KINDS).to_numpy()
    appeal = random.lognormal(0, 0.8, count) * np.where(is_cash, 4, 1)
    pairs = random.choice(len(names), count, p=_shares(len(names))) * count + np.arange(count)
    while len(pairs) < size.positions:
        more = size.positions - len(pairs) + 100
        drawn = random.choice(len(names), more, p=_shares(len(names))) * count
        drawn += random.choice(count, more, p=appeal / appeal.sum())
        pairs = pd.unique(np.append(pairs, drawn))
    account, held = np.divmod(np.sort(pairs[: max(size.positions, count)]), count)

    recent = prices[prices["date"] >= economy.days[-2]]
    latest = recent.sort_values("date").drop_duplicates("instrument", keep="last")
    ids = labels(tradable["instrument"])
    close = latest["close"].to_numpy()[lookup(labels(latest["instrument"]), ids)]
    is_debt = tradable["kind"].isin(["bond", "convertible"])
    lot = np.select([is_debt, is_cash], [10_000, 100], 1)
    quantity = lot[held] * np.ceil(random.lognormal(2.2, 1.0, len(held)))
    buys = random.random(len(held)) < np.where(tradable["kind"] == "option", 0.35, 0.55)[held]
    chance = random.random(len(held))
    american = ((tradable["style"] == "american") & ~commodity[tradable.index]).to_numpy()
    may_exercise = american & (np.arange(count) % 25 == 0)
    expired = (days_of(tradable["expiry"]) < DATE)[held]
    return pd.DataFrame(
        {
            "account": pd.Categorical(names)[account],
            "instrument": pd.Categorical(ids)[held],
            "long": (quantity * buys).astype(int),
            "short": (quantity * ~buys).astype(int),
            "trade_price": (close[held] * np.exp(random.normal(0, 0.008, len(held)))).round(4),
            "trade_date": economy.days[-1 - np.maximum(random.integers(0, 3, len(held)), expired)],
            "status": pd.Categorical.from_codes(
                may_exercise[held] * (chance < 0.2) * 1, ["open", "exercised"]
            ),
            "fail": is_cash[held] & (chance < 0.02),
        }
    )


def fixed_income(economy: Economy, size: Size, names: np.ndarray) -> Tables:
    """Government bonds of every convention, and cash trades, repos and forward repos in them."""
    random, number = economy.random, np.arange(size.bonds)
    ids = np.char.mod("GOVT-%04d", number + 1).astype(object)
    frequency, linked = np.array([2, 1, 2, 4, 0, 2])[number % 6], number % 6 == 2
    bonds = {
        "instrument": ids,
        "currency": "EUR",
        "coupon_pct": random.integers(4, 36, size.bonds) / 8 * (frequency > 0),
        "frequency": frequency,
        "issue_date": DATE - random.integers(200, 1500, size.bonds),
        "maturity": DATE + random.integers(400, 5000, size.bonds),
        "day_count": np.array(["ACT/ACT-ICMA"] * 4 + ["30E/360", "ACT/360", "ACT/365"])[number % 7],
        "curve": np.where(linked, "EUR-REAL", "EUR-GOVERNMENT"),
        "inflation_index": np.where(linked, "CPI", ""),
        "inflation_base": np.where(number % 12 == 8, "last_coupon", "issue"),
    }
    months = np.arange("2020-01", "2025-06", dtype="datetime64[M]")
    index = 100 * np.exp(np.cumsum(random.normal(0.002, 0.002, len(months))))
    close, count = random.uniform(88, 108, size.bonds).round(3), size.bond_trades
    bond = random.integers(0, size.bonds, count)
    category = random.choice(3, count, p=[0.4, 0.5, 0.1])
    fail = (category == 0) & (random.random(count) < 0.1)
    spot = np.select(
        [fail, category == 1], [-1, -random.integers(0, 20, count)], random.integers(1, 3, count)
    )
    trades = {
        "trade": np.char.mod("T%07d", np.arange(count) + 1),
        "account": names[random.choice(len(names), count, p=_shares(len(names)))],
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
    years = years_to(np.asarray(bonds["maturity"]))
    yields = economy.curves[-BOND_CLOSES:, 0, -2:-1] / 100 * np.where(linked, 0.7, 1.1)
    closes = (close * np.exp(-0.85 * years * (yields - yields[-1]))).round(3)
    return {
        "bonds": pd.DataFrame(bonds),
        "bond_trades": pd.DataFrame(trades),
        "prices": long_table(economy.days[-BOND_CLOSES:], closes, "close", instrument=ids),
        "inflation": pd.DataFrame(
            {"index": "CPI", "month": months.astype(str), "value": index.round(2)}
        ),
    }
