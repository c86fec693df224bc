"""From tables to a plan: everything a graph needs, known and checked before it starts."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from riskcube.columns import sums, take
from riskcube.findings import Findings
from riskcube.inputs.model import Model, Total
from riskcube.margin import totals
from riskcube.margin.bond_trades import live_trades
from riskcube.margin.book import Book
from riskcube.margin.mark_to_market import Marked
from riskcube.margin.measures import Tail
from riskcube.margin.totals import Risk
from riskcube.margin.trades import Trades, check_trades, live_positions
from riskcube.market.business_days import BusinessDays
from riskcube.market.view import Market
from riskcube.scenarios.sets import Scenarios, lay_out
from riskcube.scenarios.shocks import Shock
from riskcube.store.folder import Folder
from tasks.inputs import Inputs

Case = tuple[Model, Shock | None]


@dataclass(frozen=True)
class Plan:
    """`choice[case]` says which of `tails` are that case's Ordinary and Stressed measures."""

    market: Market
    book: Book
    scenarios: Scenarios
    tails: list[Tail]
    choice: np.ndarray

    @cached_property
    def _marked(self) -> Marked:
        return self.book.mark()

    def margins(self, risk: Risk, case: int, total: Total) -> pd.DataFrame:
        """The equity section's rows of the margins table, with the measures summed by account."""
        book = self.book
        figures = totals.initial_margins(risk.of(self.choice[case]), total)
        section = totals.book_sections(book, self._marked, figures["initial_margin"])[0]
        holders = np.unique(book.portfolios.account)
        measures = {
            name: sums(book.portfolios.account, figures[name])[holders]
            for name in ("ordinary", "stressed")
        }
        return pd.DataFrame(section | measures)

    def rates_to_home(self, currencies: pd.Series, findings: Findings) -> np.ndarray:
        """Today's rate from each currency to the model's clearing currency."""
        home = self.market.model.clearing_currency
        rates = {
            c: self.market.exchange_rate_now(c, home, "equity", findings)
            for c in currencies.unique()
        }
        return currencies.map(rates).to_numpy(float)


@dataclass(frozen=True)
class Day:
    """A margin date's market and live trades. Their problems wait in the input's findings."""

    market: Market
    calendar: BusinessDays
    positions: pd.DataFrame
    trades: Trades
    bond_trades: pd.DataFrame

    @classmethod
    def of(cls, inputs: Inputs, history_folder: Folder) -> "Day":
        date, reference, findings = inputs.until, inputs.reference, inputs.findings
        positions = live_positions(inputs.positions, date, findings)
        trades = check_trades(positions, reference, date, findings)
        bond_trades = live_trades(inputs.bond_trades, reference.bonds, date, findings)
        history = inputs.history(history_folder)
        if not inputs.sound:
            findings.raise_problems()
        calendar = BusinessDays.of(history, reference)
        market = Market(date, calendar.days, history, reference, inputs.model, inputs.origins)
        if not is_equity(trades, market).any():
            market = replace(market, days=calendar.days[:0])
        return cls(market, calendar, positions, trades, bond_trades)

    def plan(self, cases: list[Case], findings: Findings) -> Plan:
        """The plan for models that price alike. Raises every problem known so far."""
        market = (
            self.market
            if cases[0][0] == self.market.model
            else replace(self.market, model=cases[0][0])
        )
        plan = make_plan(market, self.trades, cases, findings)
        if findings.count:  # the graph will not run, so look for its problems here
            totals.fixed_income(self.bond_trades, market, findings)
        if len(market.days):
            self.calendar.warn_of_thin_days(plan.scenarios.used, findings)
            self.calendar.warn_of_unlisted_dividend_futures(market.reference, findings)
        findings.raise_problems()
        return plan

    def equity_plan(self, cases: list[Case], findings: Findings) -> Plan:
        """The plan for a job that looks only at the section with Initial Margin."""
        trades = equity_only(self.trades, self.market, findings, len(self.bond_trades))
        return replace(self, trades=trades, bond_trades=self.bond_trades[:0]).plan(cases, findings)


def is_equity(trades: Trades, market: Market) -> np.ndarray:
    return np.asarray(market.reference.instruments["section"].array.codes[trades.key // 2] == 0)


def equity_only(trades: Trades, market: Market, findings: Findings, bond_trades: int = 0) -> Trades:
    equity = is_equity(trades, market)
    if not equity.any():
        findings.error(
            "holds nothing in the equity section, which is all that this job margins", "positions"
        )
        findings.raise_problems()
    if bond_trades or not equity.all():
        findings.note(
            "left_out_sections",
            "positions",
            "commodities and fixed income have no Initial Margin, and are not part of this job",
            scope="all",
            listed=True,
        )
    return take(trades, equity)


def require_stress_periods(model: Model, findings: Findings) -> None:
    if not model.stressed.periods:
        findings.error(
            "stressed.periods has no default; give some, as in periods = [[2020-02-17,"
            " 2020-05-29]]",
            "model.toml",
        )


def make_plan(
    market: Market,
    trades: Trades,
    cases: list[Case],
    findings: Findings,
    *,
    backtest: bool = False,
) -> Plan:
    """Raises problems that bar netting; those found after it are left in `findings`.

    A backtest wants only Initial Margin, and may come before any stress period.
    """
    if is_equity(trades, market).any():
        if market.date not in market.days[-1:]:
            last = (
                f"the last one before it is {market.days[-1]}"
                if len(market.days)
                else "nor is any day before it"
            )
            findings.error(
                f"{market.date} is not a business day (a day with equity closes that is no"
                f" holiday): {last}",
                "prices",
            )
        for model, shock in cases:
            if not (shock or backtest):
                require_stress_periods(model, findings)
        scenarios, tails, choice = lay_out(market.days, cases, findings)
    else:
        nothing = Tail(np.empty(0, int), 0, False, False, 1.0)
        scenarios, tails, choice = Scenarios(market.days), [nothing], np.zeros((len(cases), 2), int)
    findings.raise_problems()
    return Plan(
        market, Book.of(trades, market, findings, marked=not backtest), scenarios, tails, choice
    )
