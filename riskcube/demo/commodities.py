"""Simulated commodity futures at every stage of their life, options on them, and their history."""

import numpy as np
import pandas as pd

from riskcube.columns import DAY
from riskcube.demo.economy import Economy, Tables, fat_tailed, long_table, path_to, tagged, wander
from riskcube.demo.sizes import DATE

_LEVELS = {"WHEAT": 205.0, "CORN": 190.0, "RAPESEED": 480.0}
_ROLES = {"F0": 0, "F1": 3, "F2": 82, "CASH": 173, "C": 173, "P": 173}  # and their days to expiry
_VOL_PCT = 18.0  # at which the options are worth about a twentieth of the future
_LISTED_AHEAD = 400 * DAY


def commodities(economy: Economy, seed: int) -> list[Tables]:
    """Today's contracts, and then each product's past."""
    expiry = np.tile(DATE + np.array(list(_ROLES.values())) * DAY, len(_LEVELS))
    names = np.repeat(np.array(list(_LEVELS), object), len(_ROLES))
    role = np.tile(np.array(list(_ROLES), object), len(_LEVELS))
    option, level = np.isin(role, ["C", "P"]), np.repeat(list(_LEVELS.values()), len(_ROLES))
    ids = tagged(names, role, expiry)
    instruments = _listed(ids, names, expiry).assign(
        kind=np.where(option, "option", "future"),
        strike=np.where(option, level, np.nan),
        right=pd.Series(role).map({"C": "call", "P": "put"}),
        style=pd.Series(role).map({"C": "european", "P": "american"}),
        settlement=np.where(role == "CASH", "cash", "physical"),
    )
    moves = 0.01 * fat_tailed(economy.random, (2, len(ids)))
    closes = path_to(level * np.where(option, 0.05, 1.0), moves)
    quotes = {"date": DATE, "option": ids, "underlying": names, "expiry": expiry, "strike": level}
    today = {
        "instruments": instruments,
        "prices": long_table(economy.days[-2:], closes.round(2), "close", instrument=ids),
        "option_quotes": pd.DataFrame(quotes).assign(implied_vol_pct=_VOL_PCT)[option],
    }
    random = np.random.default_rng([seed, 1])
    parts = [today]
    for name in _LEVELS:
        live = (names == name) & ~option
        parts.append(_history(economy, random, name, ids[live], expiry[live], closes[0, live]))
    return parts


def _listed(ids: np.ndarray, product: np.ndarray | str, expiry: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "instrument": ids,
            "kind": "future",
            "currency": "EUR",
            "multiplier": 50,
            "underlying": product,
            "expiry": expiry,
            "settlement": "physical",
            "section": "commodity",
        }
    )


def _history(
    economy: Economy,
    random: np.random.Generator,
    product: str,
    live: np.ndarray,
    live_expiry: np.ndarray,
    yesterday: np.ndarray,
) -> Tables:
    """The expired futures, all closes up to two days ago, and three options on each future."""
    days = economy.days
    expired = np.sort(np.append(days[-60::-60], days[-59::-60]))  # in pairs, as today's are
    roles = np.where(np.isin(expired, days[-60::-60]), "F0", "F1").astype(object)
    old = tagged(np.full(len(expired), product, object), roles, expired)
    ids, expiry = np.append(old, live), np.append(expired, live_expiry)
    moves = 0.011 * np.sqrt(economy.fear) * fat_tailed(random, (len(days),)) + 0.2 * economy.market
    returns = moves[:, None] + 0.002 * fat_tailed(random, (len(days), len(ids)))
    returns[-1] = 0
    closes = path_to(np.append(np.full(len(old), yesterday[0]), yesterday), returns)
    closes[(days[:, None] > expiry) | (days[:, None] < expiry - _LISTED_AHEAD)] = np.nan

    quoted = ~np.isnan(closes) & (days[:, None] < expiry)
    day, future = np.repeat(np.nonzero(quoted), 3, axis=1)
    step = np.tile(np.arange(3), len(day) // 3)
    vol = np.sqrt(economy.fear) * np.exp(0.1 * wander(random, (len(days),), 0.97))
    quotes = {
        "date": days[day],
        "option": ids[future] + "-Q" + step.astype(str).astype(object),
        "underlying": ids[future],
        "expiry": expiry[future],
        "strike": (np.nanmean(closes, axis=0)[future] * (0.9 + 0.1 * step)).round(),
        "implied_vol_pct": (_VOL_PCT * vol[day] / vol[-1] + (step - 1) ** 2).round(2),
    }
    return {
        "instruments": _listed(old, product, expired),
        "prices": long_table(days[:-2], closes[:-2].round(2), "close", instrument=ids),
        "option_quotes": pd.DataFrame(quotes),
    }
