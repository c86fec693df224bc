"""Simulated indices, stocks and other cash instruments, with the flaws of real histories."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from riskcube.demo.economy import SECTORS, Economy, Tables, fat_tailed, long_table, path_to
from riskcube.demo.sizes import CURRENCIES, DATE, Size

_OTHER_KINDS = {"etp": 0.06, "fund": 0.04, "convertible": 0.02, "bond": 0.02}
_OTHER_KINDS |= {"warrant": 0.04, "certificate": 0.03, "right": 0.01}


@dataclass(frozen=True)
class CashMarket:
    """The first `underlyings` instruments carry the derivatives: the indices, and then stocks."""

    instruments: pd.DataFrame
    closes: np.ndarray  # by day and instrument, before gaps and splits
    vol: np.ndarray  # each one's usual volatility
    underlyings: int

    @classmethod
    def simulate(cls, economy: Economy, size: Size) -> "CashMarket":
        random = economy.random
        counts = [max(round(share * size.cash), 1) for share in _OTHER_KINDS.values()]
        others = np.repeat(list(_OTHER_KINDS), counts)
        stocks = ["stock"] * (size.cash - len(others))
        kind = np.concatenate([["index"] * size.indices, stocks, others])
        number, is_index = np.arange(len(kind)), kind == "index"
        underlyings = size.indices + size.european_stocks + size.american_stocks
        sector = number % len(SECTORS)
        currency = np.where(
            is_index, number % 4, random.choice(4, len(kind), p=[0.76, 0.08, 0.06, 0.1])
        )
        written_on = np.isin(kind, ["warrant", "certificate", "right"])
        parent = random.integers(size.indices, underlyings, len(kind))
        currency = np.where(written_on, currency[parent], currency * (kind != "bond"))
        stem = np.where(kind == "stock", np.array(SECTORS)[sector], np.char.upper(kind))
        names = stem.astype(object) + "-" + np.char.mod("%04d", number + 1).astype(object)

        is_debt = np.isin(kind, ["bond", "convertible"])
        is_basket = np.isin(kind, ["index", "etp", "fund"])
        beta = np.where(is_debt, 0.1, random.uniform(0.7, 1.3, len(kind)))
        specific_vol = np.select(
            [is_debt, is_basket], [0.002, 0.003], random.uniform(0.007, 0.016, len(kind))
        )
        noise = fat_tailed(random, (len(economy.days), len(kind)))
        returns = noise * specific_vol * np.sqrt(economy.fear)[:, None]
        returns += beta * (economy.market[:, None] + economy.sectors[:, sector] * (kind == "stock"))
        gearing = np.where(kind == "warrant", 1.8, 1.0)
        returns[:, written_on] = (returns[:, parent] * gearing)[:, written_on]
        last = np.select(
            [is_index, is_debt, kind == "warrant"],
            [
                random.uniform(1500, 8000, len(kind)),
                random.uniform(100, 106, len(kind)),  # near their benchmark curve
                random.uniform(1, 5, len(kind)),
            ],
            np.exp(random.normal(3.6, 0.7, len(kind))),
        )
        is_right, strike = kind == "right", (0.8 * last[parent]).round(2)
        closes = path_to(
            np.where(is_right, 0.25 * (last[parent] - strike) + 0.02, last),
            np.clip(returns, -0.4, 0.4),
        )

        leader = size.indices + (sector - size.indices) % len(SECTORS)
        benchmark = np.where((kind == "stock") & (leader != number), names[leader], None)
        instruments = pd.DataFrame(
            {
                "instrument": names,
                "kind": kind,
                "currency": np.array(CURRENCIES)[currency],
                "underlying": np.where(written_on, names[parent], None),
                "strike": np.where(is_right, strike, np.nan),
                "exchange_ratio": np.where(is_right, 0.25, np.nan),
                "benchmark": np.where(kind == "bond", "EUR-CORPORATE", benchmark),
                "market_index": np.where(is_index, None, names[currency]),
            }
        )
        return cls(instruments, closes, np.hypot(0.16 * beta, 16 * specific_vol), underlyings)

    def tables(self, economy: Economy) -> Tables:
        """One stock in fifty lists late, another has gaps, another splits. Bonds are new."""
        names = self.instruments["instrument"].to_numpy(object)
        kind = self.instruments["kind"].to_numpy()
        closes, days = self.closes.copy(), economy.days
        plain = np.flatnonzero((kind == "stock") & (np.arange(len(kind)) >= self.underlyings))
        late, gappy, split = plain[0::50], plain[1::50], plain[2::50]
        closes[:-400, np.append(late, np.flatnonzero(kind == "bond"))] = np.nan
        closes[np.ix_(economy.random.integers(1, len(days) - 10, 12), gappy)] = np.nan
        closes[:-300, split] *= 4
        is_bond = np.isin(kind, ["bond", "convertible"])
        bonds = {
            "instrument": names[is_bond],
            "currency": self.instruments["currency"].to_numpy()[is_bond],
            "coupon_pct": 3.5,
            "frequency": 1,
            "issue_date": days[-400],
            "maturity": np.datetime64("2030-11-15"),
        }
        payers = np.arange(self.underlyings)
        yearly = np.repeat([-1, 0, 1], len(payers))
        ahead = 120 + np.tile(payers % 40, 3) + 364 * yearly  # after September's expiry
        ex_date = DATE + ahead.astype("timedelta64[D]")
        dividends = {
            "underlying": np.tile(names[payers], 3),
            "ex_date": ex_date,
            "amount": np.tile((0.03 * self.closes[-1, payers]).round(2), 3),
            "pay_date": ex_date + np.timedelta64(3, "D"),
        }
        lent = names[payers[kind[payers] == "stock"][::4]]
        borrow = {"underlying": np.repeat(lent, 2), "tenor_days": np.tile([30, 365], len(lent))}
        return {
            "instruments": self.instruments,
            "prices": long_table(days, closes.round(4), "close", instrument=names),
            "splits": pd.DataFrame({"instrument": names[split], "ex_date": days[-300], "ratio": 4}),
            "bonds": pd.DataFrame(bonds),
            "dividends": pd.DataFrame(dividends),
            "borrow": pd.DataFrame(borrow | {"rate_pct": np.tile([0.3, 0.6], len(lent))}),
        }
