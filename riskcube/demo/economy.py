"""The forces behind every simulated price: a market with moods and crises, rates and currencies."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from riskcube.demo.sizes import CURRENCIES, DATE, Size
from riskcube.sections.holidays import target_holidays

Tables = dict[str, pd.DataFrame]
TENORS = np.array([1.0, 7, 30, 91, 182, 365, 730, 1825, 3650])
SECTORS = ("BANKS", "ENERGY", "HEALTH", "TECH")


def wander(random: np.random.Generator, shape: tuple[int, ...], memory: float) -> np.ndarray:
    """A mean-reverting path down the first axis, with a standard deviation near 1."""
    steps = random.standard_normal(shape) * np.sqrt(1 - memory**2)
    return np.asarray(lfilter([1.0], [1.0, -memory], steps, axis=0))


def fat_tailed(random: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Student's t with five degrees of freedom, at unit variance, cut at eight deviations."""
    return np.clip(random.standard_t(5, shape) * np.sqrt(3 / 5), -8, 8)


def path_to(last: np.ndarray | float, returns: np.ndarray) -> np.ndarray:
    """The prices with these daily log returns that end at `last`."""
    total = np.cumsum(returns, axis=0)
    return np.asarray(last * np.exp(total - total[-1]))


def long_table(
    days: np.ndarray, values: np.ndarray, name: str, **series: np.ndarray
) -> pd.DataFrame:
    """One row for each value of a day-by-series grid that is not NaN."""
    day, column = np.nonzero(~np.isnan(values))
    about = {
        key: (pd.Categorical(cells) if cells.dtype.kind in "OU" else cells)[column]
        for key, cells in series.items()
    }
    return pd.DataFrame({"date": days[day]} | about | {name: values[day, column]})


@dataclass(frozen=True)
class Economy:
    random: np.random.Generator
    days: np.ndarray
    crises: list[tuple[np.datetime64, np.datetime64]]
    fear: np.ndarray  # by day, a multiple of ordinary volatility
    market: np.ndarray  # daily returns
    sectors: np.ndarray
    curves: np.ndarray  # in percent, by day, currency and tenor

    @classmethod
    def simulate(cls, size: Size, seed: int) -> "Economy":
        random, count = np.random.default_rng(seed), size.days
        days = business_days(np.arange(1 - count, 1))
        fear, slide, crises = np.exp(0.25 * wander(random, (count,), 0.98)), np.zeros(count), []
        for share, severity in ((0.03, 2.6), (0.25, 1.5), (0.66, 2.2)):
            first = int(share * count)
            since = np.maximum(np.arange(count) - first - 5, 0) / size.crisis_days
            panic = np.minimum(since * 12, 1) * np.exp(-3.5 * since)
            fear = fear * (1 + severity * panic)
            slide = slide - 0.4 * severity * panic / size.crisis_days
            wild_days = first + 5 + np.array([2, 3, 7, 9])
            slide[wild_days] += severity * np.array([-2, -1.5, 2, -1]) / 100
            crises.append((days[first], days[first + size.crisis_days - 1]))
        market = 0.0004 + slide + 0.008 * fear * np.clip(fat_tailed(random, (count,)), -4, 4)
        sectors = 0.005 * fear[:, None] * fat_tailed(random, (count, len(SECTORS)))
        shape, term = (count, len(CURRENCIES), 1), 1 - np.exp(-TENORS / 1500)
        cycle = np.interp(np.arange(count) / count, [0, 0.5, 0.72, 1], [-2.6, -2.5, 1.5, 0])
        today = np.array([2.0, 4.2, 4.0, 4.1])  # by currency
        level = today[:, None] + cycle[:, None, None] + 0.25 * wander(random, shape, 0.995)
        curves = level + term * (0.6 + 0.4 * wander(random, shape, 0.995))
        return cls(random, days, crises, fear, market, sectors, curves)

    def named_curves(self) -> dict[str, np.ndarray]:
        """Each in percent, by day and tenor."""
        euro = self.curves[:, 0]
        curves = dict(zip(CURRENCIES, self.curves.transpose(1, 0, 2), strict=True))
        curves |= {"EUR-OIS": euro - 0.08, "EUR-CORPORATE": euro + 0.5 + 0.2 * self.fear[:, None]}
        curves |= {
            "EUR-GOVERNMENT": 1.1 * euro + 0.1 * self.fear[:, None],
            "EUR-REAL": 0.7 * euro - 1,
        }
        return curves

    def rates(self) -> pd.DataFrame:
        curves = self.named_curves()
        names, tenors = np.repeat(list(curves), len(TENORS)), np.tile(TENORS, len(curves))
        values = np.hstack(list(curves.values())).round(4)
        return long_table(self.days, values, "rate_pct", curve=names, tenor_days=tenors)

    def fx(self) -> pd.DataFrame:
        noise = 0.004 * np.sqrt(self.fear)[:, None] * fat_tailed(self.random, (len(self.days), 3))
        returns = noise + np.outer(self.market, [0.05, -0.05, -0.15])
        rates = path_to(np.array([1.15, 0.85, 11.6]), returns).round(5)
        base, quote = np.full(3, "EUR"), np.array(CURRENCIES[1:])
        return long_table(self.days, rates, "rate", base=base, quote=quote)


def business_days(ahead: np.ndarray) -> np.ndarray:
    return np.asarray(np.busday_offset(DATE, ahead, holidays=target_holidays()))


def third_fridays(months: np.ndarray) -> np.ndarray:
    firsts = months.astype("datetime64[D]")
    return np.asarray(np.busday_offset(firsts, 2, "forward", weekmask="Fri"))


def expiries(months_ahead: np.ndarray) -> np.ndarray:
    return third_fridays(DATE.astype("datetime64[M]") + months_ahead)


def years_to(dates: np.ndarray) -> np.ndarray:
    return np.asarray((dates - DATE).astype(float) / 365)


def tagged(names: np.ndarray, infix: str | np.ndarray, dates: np.ndarray) -> np.ndarray:
    """An id such as BANKS-0004-F-2025-09."""
    months = dates.astype("datetime64[M]").astype(str).astype(object)
    return np.asarray(names + "-" + infix + "-" + months)
