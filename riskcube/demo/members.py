"""Simulated accounts of very unequal size, and their positions."""

import numpy as np
import pandas as pd

from riskcube.columns import days_of, labels, lookup
from riskcube.demo.economy import Economy
from riskcube.demo.sizes import CURRENCIES, DATE, Size
from riskcube.inputs.tables import CASH_KINDS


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


def account_shares(count: int) -> np.ndarray:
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
    shares = account_shares(len(names))
    pairs = random.choice(len(names), count, p=shares) * count + np.arange(count)
    while len(pairs) < size.positions:
        more = size.positions - len(pairs) + 100
        drawn = random.choice(len(names), more, p=shares) * count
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
