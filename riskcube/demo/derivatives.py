"""Simulated futures and options, and the history of the option chains."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from riskcube.columns import days_of
from riskcube.demo.cash import CashMarket
from riskcube.demo.economy import (
    Economy,
    Tables,
    expiries,
    fat_tailed,
    long_table,
    path_to,
    tagged,
    third_fridays,
    wander,
    years_to,
)
from riskcube.demo.sizes import CURRENCIES, DATE, Size
from riskcube.pricing.black_scholes import european
from riskcube.pricing.carry import Carry, Dividends
from riskcube.pricing.tree import american

_OPTION_MONTHS = np.array([1, 2, 3, 6, 9, 15])  # the last three run past a dividend
_CHAIN_STRIKES = np.linspace(0.8, 1.2, 9)
_CHAIN_QUARTERS = 4


class Derivatives:
    def __init__(self, economy: Economy, cash: CashMarket, size: Size) -> None:
        self.economy, self.size = economy, size
        rows = cash.instruments.iloc[: cash.underlyings]
        self.names = rows["instrument"].to_numpy(object)
        self.currency = rows["currency"].to_numpy(object)
        self.closes = cash.closes[:, : len(rows)]
        self.is_index = (rows["kind"] == "index").to_numpy()
        self.rate = economy.curves[-1, pd.Index(CURRENCIES).get_indexer(self.currency), 4] / 100
        self.usual_vol = cash.vol[: len(rows)]
        drift = 0.1 * wander(economy.random, self.closes.shape, 0.95)
        self.mood = 0.75 * np.log(economy.fear)[:, None] + drift

    def _vol_pct(
        self, day: np.ndarray | int, owner: np.ndarray, strike: np.ndarray, years: np.ndarray
    ) -> np.ndarray:
        """A skewed smile, whose short end moves most."""
        away = np.clip(np.log(strike / self.closes[day, owner]) / np.sqrt(years + 0.15), -1, 1)
        level = self.usual_vol[owner] * np.exp(self.mood[day, owner] / np.sqrt(1 + 2 * years))
        return np.asarray((100 * level * (1.05 - 0.35 * away + 0.3 * away**2)).round(2))

    def _listed(
        self, owner: np.ndarray, names: np.ndarray, kind: str, expiry: np.ndarray
    ) -> pd.DataFrame:
        on_index = self.is_index[owner]
        return pd.DataFrame(
            {
                "instrument": names,
                "kind": kind,
                "currency": self.currency[owner],
                "multiplier": np.where(on_index, 10, 100),
                "underlying": self.names[owner],
                "expiry": expiry,
                "settlement": np.where(on_index | (kind == "dividend_future"), "cash", "physical"),
            }
        )

    def chains(self) -> Iterator[pd.DataFrame]:
        """By quarter. An expiry lists a year ahead, with strikes around that day's close."""
        days = self.economy.days
        months = np.arange("2010-03", "2027-01", 3, dtype="datetime64[M]")
        dates = third_fridays(months)
        listed = np.searchsorted(days, dates)
        for front in np.unique(np.searchsorted(dates, days, side="right")):
            shape = (len(self.names), _CHAIN_QUARTERS, len(_CHAIN_STRIKES))
            owner, ahead, step = np.indices(shape).reshape(3, -1)
            expiry = dates[front + ahead]
            at_listing = self.closes[listed[front + ahead - _CHAIN_QUARTERS], owner]
            strike = (at_listing * _CHAIN_STRIKES[step]).round(2)
            infix = "Q" + step.astype(str).astype(object)
            ids = pd.Categorical(tagged(self.names[owner], infix, expiry))
            open_days = np.arange(listed[front - 1], listed[front])
            day = np.repeat(open_days, len(owner))
            row = np.tile(np.arange(len(owner)), len(open_days))
            years = (expiry[row] - days[day]).astype(float) / 365
            yield pd.DataFrame(
                {
                    "date": days[day],
                    "option": ids[row],
                    "underlying": pd.Categorical(self.names)[owner[row]],
                    "expiry": expiry[row],
                    "strike": strike[row],
                    "implied_vol_pct": self._vol_pct(day, owner[row], strike[row], years),
                }
            )

    def options(self, dividends: pd.DataFrame) -> Tables:
        """Today's series, closing at their model prices. One in 500 lacks a quote."""
        size = self.size
        owner, series = np.indices((len(self.names), size.options_each)).reshape(2, -1)
        rung, month = np.divmod(series, len(_OPTION_MONTHS))
        expiry = expiries(_OPTION_MONTHS[month])
        sign = np.where((rung + month + owner) % 2, -1.0, 1.0)
        spot, years = self.closes[-1, owner], years_to(expiry)
        log_moneyness = (rung / rung.max() - 0.5) * (0.25 + 0.35 * np.sqrt(years))
        strike = (spot * np.exp(log_moneyness)).round(2)
        vol = self._vol_pct(-1, owner, strike, years)
        letter = np.where(sign > 0, "C", "P").astype(object)
        strike_text = np.char.mod("%g", strike).astype(object)
        ids = tagged(self.names[owner], letter, expiry) + "-" + strike_text
        is_american = owner >= size.indices + size.european_stocks

        def close(rows: np.ndarray) -> np.ndarray:
            due = dividends.iloc[len(self.names) :].iloc[owner[rows]]
            paid = days_of(due["ex_date"]) <= expiry[rows]
            rate = self.rate[owner[rows], None]
            ahead = 365 * years_to(days_of(due["ex_date"]))
            payouts = Dividends(
                np.append(0, np.cumsum(paid)),
                ahead[paid].round(),
                due["amount"].to_numpy()[paid],
                rate[paid],
            )
            days = (365 * years[rows]).round()
            carry = Carry(days, spot[rows, None], rate, np.zeros(len(rate)), payouts)
            terms = (carry, strike[rows], sign[rows], vol[rows, None] / 100)
            return (american(*terms, 100) if is_american[rows].all() else european(*terms))[:, 0]

        closes = np.concatenate([close(~is_american), close(is_american)])
        instruments = self._listed(owner, ids, "option", expiry).assign(
            strike=strike,
            right=np.where(sign > 0, "call", "put"),
            style=np.where(is_american, "american", "european"),
        )
        quotes = {"date": DATE, "option": ids, "underlying": self.names[owner], "expiry": expiry}
        quotes |= {"strike": strike, "implied_vol_pct": vol}
        return {
            "instruments": instruments,
            "prices": pd.DataFrame(
                {"date": DATE, "instrument": ids, "close": np.maximum(closes.round(4), 0.01)}
            ),
            "option_quotes": pd.DataFrame(quotes)[np.arange(len(ids)) % 500 != 110],
        }

    def futures(self, count: int) -> Tables:
        """Monthly from today's expiry on, with total return futures and one late delivery."""
        indices = np.flatnonzero(self.is_index)
        month, owner = np.divmod(np.arange(count - len(indices)), len(self.names))
        expiry = expiries(month * np.where(month > 3, 3, 1))
        expiry[len(indices)] -= np.timedelta64(1, "D")
        plain = self._listed(owner, tagged(self.names[owner], "F", expiry), "future", expiry)
        far = expiries(np.full(len(indices), 30))
        total_return = self._listed(
            indices, tagged(self.names[indices], "TRF", far), "total_return_future", far
        )
        level = self.closes[-1, indices]
        total_return = total_return.assign(
            dividend_index=(0.08 * level).round(2),
            funding_index=(0.05 * level).round(2),
            spread=(0.004 * level).round(2),
        )
        fair = self.closes[-2:, owner] * np.exp((self.rate[owner] - 0.03) * years_to(expiry))
        closes = np.hstack([fair, self.closes[-2:, indices] + 0.034 * level]).round(4)
        closes[-1, len(indices)] = np.nan
        instruments = pd.concat([plain, total_return])
        ids = instruments["instrument"].to_numpy(object)
        return {
            "instruments": instruments,
            "prices": long_table(self.economy.days[-2:], closes, "close", instrument=ids),
        }

    def dividend_futures(self) -> Tables:
        """December contracts on every fourth underlying, each quoted for its last two years."""
        days = self.economy.days
        decembers = third_fridays(np.arange("2016-12", "2027-01", 12, dtype="datetime64[M]"))
        decembers = decembers[decembers >= days[0]]
        payers = np.arange(0, len(self.names), 4)
        owner = np.repeat(payers, len(decembers))
        year = np.tile(np.arange(len(decembers)), len(payers))
        noise = fat_tailed(self.economy.random, (len(days), len(payers)))
        returns = 0.002 * self.economy.fear[:, None] * noise + 0.3 * self.economy.market[:, None]
        expected = path_to(0.03 * self.closes[-1, payers], returns)
        nearby = year - np.searchsorted(decembers, days)[:, None]
        closes = np.where((nearby == 0) | (nearby == 1), expected[:, owner // 4].round(4), np.nan)
        ids = tagged(self.names[owner], "DIV", decembers[year])
        return {
            "instruments": self._listed(owner, ids, "dividend_future", decembers[year]),
            "prices": long_table(days, closes, "close", instrument=ids),
        }
