"""Returns of nearbys: dividend futures' (formula 7, ruling 8), and commodity futures'."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from riskcube.checks import nearbys as nearby_checks
from riskcube.checks import prices as checks
from riskcube.columns import DAY, labels, pick, take
from riskcube.findings import UNHEARD, Findings
from riskcube.market.nearbys import Strips
from riskcube.market.suspensions import Suspensions, bridge
from riskcube.market.view import Market
from riskcube.scenarios.gaps import Gaps
from riskcube.scenarios.price_returns import days_within
from riskcube.scenarios.sets import Window
from riskcube.sections.registry import COMMODITY, EQUITY


def nearby_returns(
    market: Market, factors: pd.DataFrame, ends: np.ndarray, period: int, findings: Findings
) -> np.ndarray:
    """Formula 7. A gap takes the market index's relative move, on today's price."""
    strips, names = Strips(EQUITY, market.reference), labels(factors["name"])
    numbers, indices = (
        labels(factors["detail"]).astype(int),
        market.reference.describe(names, "market_index"),
    )
    used = days_within(len(market.days), ends - period, ends)
    contract, index = (
        strips.contracts(names, numbers, market.days),
        strips.contracts(indices, numbers, market.days),
    )
    closes = strips.closes(market, np.append(contract, index), findings)
    _check_contracts(closes, contract, strips, market.days, used, findings)
    prices, index = (strips.pick(closes, which) for which in (contract, index))

    bridged, gaps = bridge(prices, [index], market.model.gap_move_pct)
    inside = np.cumsum(used)
    same = contract[gaps.last, gaps.column] == contract[gaps.resumed, gaps.column]
    matter = Suspensions(*take(gaps, same & (inside[gaps.resumed] > inside[gaps.last])))
    for column, last, resumed, _ in zip(*matter, strict=True):  # a roll is no suspension
        prices[last:resumed, column] = bridged[last:resumed, column]
    checks.suspension(matter, market.days, names, findings)

    subjects = names + " nearby " + labels(factors["detail"])
    changes = prices[ends] - prices[ends - period]
    returns = Gaps(changes, market.days[ends], "nearby return", subjects, findings)
    before = np.where(index[ends - period] > 0, index[ends - period], np.nan)
    on_index = (index[ends] / before - 1) * factors["value"].to_numpy()
    returns.fill(indices, lambda columns: on_index[:, columns], "market_index {}")
    advice = "list and price its expired contracts too, or those of the underlying's market_index"
    returns.refuse_the_rest("prices", advice, [("instrument", n) for n in factors["contract"]])
    return returns.returns


def future_returns(
    market: Market, factors: pd.DataFrame, ends: np.ndarray, period: int, findings: Findings
) -> np.ndarray:
    """A commodity nearby moves as that very contract did over the period, so a roll is no jump.

    The move is in logs, or for a product in `absolute_returns` the change in price. A missing one
    is the nearest nearby's, the earlier on a tie.
    """
    returns = np.empty((len(ends), len(factors)))
    for columns, history, wanted in _histories(market, factors, findings):
        history.check(wanted, ends, period, findings)
        returns[:, columns] = _product_returns(history, wanted, ends, period, findings)
    return returns


def main_sources(market: Market, factors: pd.DataFrame, window: Window) -> np.ndarray:
    """For each commodity nearby, the label of the one that gives it most of its returns."""
    found = labels(factors["factor"])
    for columns, history, wanted in _histories(market, factors, UNHEARD):
        known = ~np.isnan(np.add(*history.at_both_ends(window.ends, window.holding_period)))
        counts = [np.bincount(_sources(known, number)) for number in wanted]
        found[columns] = [f"{history.product} nearby {each.argmax() + 1}" for each in counts]
    return found


def _histories(
    market: Market, factors: pd.DataFrame, findings: Findings
) -> Iterator[tuple[np.ndarray, "_History", np.ndarray]]:
    """For each product: its factors, its history, and their numbers."""
    strips, names = Strips(COMMODITY, market.reference), labels(factors["name"])
    wanted = labels(factors["detail"]).astype(int)
    strip = np.concatenate([strips.strip(product) for product in pd.unique(names)])
    closes = strips.closes(market, strip, findings)
    for product in pd.unique(names):
        columns = names == product
        history = _History(market, strips, product, closes, wanted[columns].max())
        yield columns, history, wanted[columns]


class _History:
    """One product's nearbys and closes, by business day."""

    def __init__(
        self, market: Market, strips: Strips, product: str, closes: np.ndarray, farthest: int
    ) -> None:
        self.market, self.strips, self.product = market, strips, product
        self.strip = strips.strip(product)
        numbers = np.arange(1, max(len(self.strip), farthest) + 1)
        self.nearbys = strips.contracts(
            np.full(len(numbers), product, object), numbers, market.days
        )
        self.absolute = product in market.model.commodity.absolute_returns
        self.quoted, self.closes = closes, closes.copy()
        # On its own holiday a product has no close at all, while others trade.
        own, days = closes[:, self.strip], market.days
        shut = np.isnan(own).all(axis=1)
        last = np.maximum.accumulate(np.where(shut, -1, np.arange(len(days))))
        self.holidays = (
            shut & (last >= 0) & (np.arange(len(days)) - last <= market.model.max_stale_days)
        )
        self.closes[np.ix_(self.holidays, self.strip)] = own[last[self.holidays]]

    def at_both_ends(self, ends: np.ndarray, period: int) -> tuple[np.ndarray, np.ndarray]:
        """By period and nearby, the closes of the contract that it is when the period ends."""
        first, last = (
            self.closes[day[:, None], self.nearbys[ends]] for day in (ends - period, ends)
        )
        return first, last

    def check(self, wanted: np.ndarray, ends: np.ndarray, period: int, findings: Findings) -> None:
        market, strips, product, days = self.market, self.strips, self.product, self.market.days
        used, contract = days_within(len(days), ends - period, ends), self.nearbys[:, wanted - 1]
        _check_contracts(self.quoted, contract, strips, days, used, findings, self.absolute)
        hidden, resumed = _hidden_moves(self.closes, contract, used, market.model.gap_move_pct)
        checks.hidden_move(strips.ids[hidden], days[resumed], product, findings)
        findings.substitute(
            "close", product, "carried over its holiday", days[self.holidays & used]
        )
        if self.absolute:
            closes, names = self.quoted[np.ix_(used, self.strip)], strips.ids[self.strip]
            nearby_checks.contracts_in_two_units(closes, names, product, findings)
        today = strips.contracts(
            np.full(len(wanted), product, object), wanted, np.array([market.date])
        )
        then, now = (
            (pick(strips.expiry, which, "NaT") - dates[:, None]) / DAY
            for which, dates in ((contract[ends], days[ends]), (today, np.array([market.date])))
        )
        nearby_checks.distant_nearby(
            product, wanted, then, now[0], strips.expiry[self.strip], findings
        )
        nearby_checks.skipped_month(product, strips.expiry[self.strip], days[ends], findings)


def _sources(known: np.ndarray, number: int) -> np.ndarray:
    """By period, the nearest nearby to this one that has a return, the earlier on a tie; from 0."""
    numbers = np.arange(1, known.shape[1] + 1)
    distance = np.abs(numbers - number) + 0.5 * (numbers > number)
    return np.asarray(np.where(known, distance, np.inf).argmin(axis=1))


def _product_returns(
    history: _History, wanted: np.ndarray, ends: np.ndarray, period: int, findings: Findings
) -> np.ndarray:
    market, strips = history.market, history.strips
    product, absolute = history.product, history.absolute
    contract, (before, after) = history.nearbys[ends], history.at_both_ends(ends, period)
    known = ~np.isnan(before + after)
    returns = np.full((len(ends), len(wanted)), np.nan)
    days, subjects = market.days[ends], np.array([f"{product} nearby {n}" for n in wanted], object)
    for column, number in enumerate(wanted):
        source = _sources(known, number)
        cells = np.arange(len(ends)), source
        for other in np.unique(source[known[cells] & (source != number - 1)]):
            taken = days[known[cells] & (source == other)]
            findings.substitute("nearby return", subjects[column], f"nearby {other + 1}", taken)
        first, last = before[cells], after[cells]
        if not absolute and (bad := known[cells] & ((first <= 0) | (last <= 0))).any():
            row = np.argmax(bad)
            name, day = (
                strips.ids[contract[cells][row]],
                market.days[ends[row] - period * (last[row] > 0)],
            )
            findings.error(
                f"the close of {name} on {day} is not above 0, and a log return needs it; correct"
                f' it, or add "{product}" to commodity.absolute_returns',
                *market.origin(name, day),
                "close",
                cause=("instrument", product),
            )
            first, last = np.where(bad, 1.0, first), np.where(bad, 1.0, last)
        with np.errstate(invalid="ignore"):
            returns[:, column] = last - first if absolute else np.log(last / first)
    advice = (
        "list and price the product's expired futures too; a holiday of its own is bridged for up"
        " to max_stale_days"
    )
    Gaps(returns, days, "nearby return", subjects, findings).refuse_the_rest(
        "prices", advice, [("instrument", product)] * len(wanted)
    )
    return returns


def _check_contracts(
    closes: np.ndarray,
    contract: np.ndarray,
    strips: Strips,
    days: np.ndarray,
    used: np.ndarray,
    findings: Findings,
    absolute: bool = False,
) -> None:
    """Check the closes of the contracts that these nearbys were. Flags go to their underlying."""
    drawn, found = np.setdiff1d(contract[used], [-1]), Findings()
    check = checks.check_changes if absolute else checks.check_closes
    check(closes[:, drawn], days, used, strips.ids[drawn], found)
    findings.flags += [strips.passed_on(flag) for flag in found.flags]


def _hidden_moves(
    closes: np.ndarray, contract: np.ndarray, used: np.ndarray, gap_move_pct: float
) -> tuple[np.ndarray, np.ndarray]:
    """The contracts that resume, after missing days, far from where the next one went; and when."""
    drawn = np.setdiff1d(contract[used], [-1])
    neighbours = [closes[:, drawn + 1], closes[:, drawn - 1]]
    gaps, inside = bridge(closes[:, drawn], neighbours, gap_move_pct)[1], np.cumsum(used)
    matter = inside[gaps.resumed] > inside[gaps.last]
    return drawn[gaps.column[matter]], gaps.resumed[matter]
