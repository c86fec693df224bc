"""Some accounts' trades, netted and marked to market, section by section."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from riskcube.checks import corporate_actions as action_checks
from riskcube.checks import trades as checks
from riskcube.columns import sums
from riskcube.findings import Findings
from riskcube.inputs.reading import concatenate
from riskcube.margin.dividend_claims import dividend_claims
from riskcube.margin.fixed_income import bond_amounts, mark_bond_trades
from riskcube.margin.hedges import check_hedges
from riskcube.margin.mark_to_market import Marked, mark
from riskcube.margin.plan import Plan, SectionPlan
from riskcube.portfolios.accounts import BOOKS, Accounts
from riskcube.portfolios.bond_trades import bond_positions, first_book_without
from riskcube.portfolios.book import Book
from riskcube.portfolios.entitlements import in_todays_shares
from riskcube.portfolios.later_books import NEVER, in_each_book
from riskcube.portfolios.netting import net_trades, number_positions
from riskcube.portfolios.trades import Trades
from riskcube.sections.registry import LABELS

_POSITION_WORDS = ("account", "book", "instrument", "status", "label", "section")
_POSITION_COLUMNS = (
    *_POSITION_WORDS[:4],
    "net",
    "label",
    "variation_margin",
    "mtm_margin",
    "section",
)
_BOND_WORDS = (
    *("trade", "account", "category", "currency", "book", "instrument", "side", "bond_currency"),
)
_BOND_COLUMNS = (
    *("trade", "account", "category", "mtm_margin", "currency", "book", "instrument", "side"),
    *("nominal", "bond_currency", "accrued", "index_ratio", "trade_amount", "market_price"),
    *("market_accrued", "market_index_ratio", "market_amount", "repo_days", "repo_rate_pct"),
    *("original_ois_pct", "spread_pct", "closing_days", "closing_ois_pct", "closing_rate_pct"),
    *("r1", "r2", "spot_discount_factor", "term_discount_factor", "local_margin", "exchange_rate"),
    "coupons_kept",
)


class TradePlaces(NamedTuple):
    """By bond trade."""

    position: np.ndarray
    first_book_without: np.ndarray


@dataclass(frozen=True)
class Statement:
    """One section's. The margins are by portfolio, in the account's currency, debts positive."""

    book: Book
    variation: np.ndarray
    mark_to_market: np.ndarray
    marked: Marked | None = None  # by position
    bond_trades: pd.DataFrame | None = None  # with every figure on the way
    trade_places: TradePlaces | None = None
    dividend_claims: pd.DataFrame | None = None

    def marks_by_book(self, plan: SectionPlan) -> np.ndarray:
        """By book and position, the mark-to-market margin in the account's currency."""
        positions = self.book.positions
        if self.marked is not None:
            marks = np.where(np.isnan(self.marked.mark_to_market), 0.0, self.marked.mark_to_market)
            return in_each_book(marks, plan.first_book_without[positions.contract])
        assert self.bond_trades is not None
        assert self.trade_places is not None
        position, leaves = self.trade_places
        marks = in_each_book(self.bond_trades["mtm_margin"].to_numpy(), leaves)
        return np.array([sums(position, each, len(positions.net)) for each in marks])


def statements(plan: Plan, trades: Trades, findings: Findings) -> dict[str, Statement]:
    """For each section of the plan in which these accounts hold something."""
    found = {}
    for name, section in plan.sections.items():
        if len(held := trades.within([name], plan.listing)):
            by_trade = section.market.section.marks_by_trade
            found[name] = (_by_trade if by_trade else _by_position)(section, held, findings)
            if not (section.parameters.blends or section.simulation):
                checks.no_initial_margin(name, found[name].book.accounts.name, findings)
            else:
                check_hedges(found[name].book, section, findings)
    return found


def _book(
    plan: SectionPlan, trades: Trades, findings: Findings, nets: np.ndarray | None = None
) -> tuple[Book, np.ndarray, np.ndarray]:
    """With each trade's account and contract. `nets` are by book and trade, where each trade has
    its own end; otherwise a position ends with its contract."""
    market, catalogue = plan.market, plan.catalogue
    account, names = pd.factorize(trades.account, sort=True)
    accounts = Accounts.named(names, market.reference, market.model.clearing_currency, findings)
    if ((contract := catalogue.rows(trades.contract)) < 0).any():
        raise LookupError("the plan lacks a contract that is held")
    markets = catalogue.marks.markets if catalogue.marks else np.empty(0, object)
    positions = net_trades(trades, account, contract, markets)
    if nets is not None:
        position = number_positions(account, trades.fail, contract)[0]
        nets = np.array([sums(position, net) for net in nets])
    elif ((leaves := plan.first_book_without) < NEVER).any():
        nets = in_each_book(positions.net, leaves[positions.contract])
    return Book.of(accounts, positions, catalogue, nets), account, contract


def _unmarked(book: Book) -> Statement:
    nothing = np.full(len(book.portfolios.account), np.nan)
    return Statement(book, nothing, nothing)


def _by_position(plan: SectionPlan, trades: Trades, findings: Findings) -> Statement:
    catalogue, market, marks = plan.catalogue, plan.market, plan.catalogue.marks
    if len(market.actions.events):
        trades = in_todays_shares(trades, market, findings)
    book, _, contract = _book(plan, trades, findings)
    if marks is None:
        return _unmarked(book)

    priced, held = trades[trades.from_price], contract[trades.from_price]
    close, names = marks.close[held, 0], catalogue.ids[held]
    checks.far_trade_price(priced.price, close, names, priced.account, market.date, findings)
    action_checks.trades_ahead(priced.price, close, names, priced.account, market, findings)
    if (claims := dividend_claims(trades, contract, plan)) is not None:
        checks.dividend_in_flight(claims, findings)

    rate, count = catalogue.todays_rates[book.exposures.pair], len(book.portfolios.account)
    marked = mark(book.positions, marks, catalogue.multiplier[book.positions.contract] * rate)
    # `mark` leaves NaN only where a margin does not apply.
    totals = (sums(book.exposures.portfolio, np.where(np.isnan(m), 0.0, m), count) for m in marked)
    return Statement(book, next(totals), next(totals), marked, dividend_claims=claims)


def _by_trade(plan: SectionPlan, trades: Trades, findings: Findings) -> Statement:
    assert trades.tickets is not None
    order = [trades.tickets[name].array.codes[trades.ticket] for name in ("trade", "account")]
    trades, market = trades[np.lexsort((trades.ticket, *order))], plan.market
    tickets = trades.tickets
    assert tickets is not None
    figures = (mark_bond_trades if plan.marked else bond_amounts)(tickets, market, findings)
    trades, nets = bond_positions(trades, np.asarray(figures["market_amount"]), market)
    book, account, contract = _book(plan, trades, findings, nets)
    if not plan.marked:
        return _unmarked(book)

    bond = trades.term == 0
    position = number_positions(account, trades.fail, contract)[0][bond]
    rate = plan.catalogue.todays_rates[book.exposures.pair[position]]
    margin = np.asarray(figures["local_margin"]) * rate
    table = tickets[["trade", "account", "category", "instrument", "side", "nominal"]].assign(
        mtm_margin=margin,
        currency=pd.Categorical(book.accounts.currency)[account[bond]],
        book=pd.Categorical.from_codes(tickets["fail"].to_numpy() * 1, BOOKS),
        bond_currency=market.reference.bonds["currency"].array[tickets["bond"].to_numpy()],
        **figures,
        exchange_rate=rate,
    )
    count, table = len(book.portfolios.account), table[list(_BOND_COLUMNS)].reset_index(drop=True)
    mtm = sums(book.exposures.portfolio[position], margin, count)
    places = TradePlaces(position, first_book_without(tickets, market))
    return Statement(book, np.full(count, np.nan), mtm, bond_trades=table, trade_places=places)


def bond_trades_table(plan: Plan, found: dict[str, Statement]) -> pd.DataFrame:
    for statement in found.values():
        if statement.bond_trades is not None:
            return statement.bond_trades
    return _no_rows(_BOND_COLUMNS, _BOND_WORDS)


def _no_rows(columns: Iterable[str], words: Collection[str]) -> pd.DataFrame:
    return pd.DataFrame({name: np.empty(0, object if name in words else float) for name in columns})


def positions_table(plan: Plan, found: dict[str, Statement]) -> pd.DataFrame:
    """The netted positions of the equity and commodity sections, by account and book."""
    parts = [_positions(plan.sections[name], held) for name, held in found.items() if held.marked]
    if len(parts) < 2:
        return parts[0] if parts else _no_rows(_POSITION_COLUMNS, _POSITION_WORDS)
    table = concatenate(parts)
    order = np.lexsort((table["book"].array.codes, table["account"].array.codes))
    return table.iloc[order].reset_index(drop=True)


def _positions(plan: SectionPlan, statement: Statement) -> pd.DataFrame:
    assert statement.marked is not None
    positions, contracts = statement.book.positions, plan.catalogue.contracts
    coded, contract = pd.Categorical.from_codes, positions.contract
    columns = {
        "account": coded(
            positions.account, pd.Index(statement.book.accounts.name, dtype="str"), validate=False
        ),
        "book": coded(positions.fail * 1, BOOKS),
        "instrument": contracts["instrument"].array[contract],
        "status": coded(contracts["exercised"].to_numpy()[contract] * 1, ["open", "exercised"]),
        "net": positions.net,
        "label": coded(plan.catalogue.label[contract], LABELS),
        "variation_margin": statement.marked.variation,
        "mtm_margin": statement.marked.mark_to_market,
        "section": contracts["section"].array[contract],
    }
    return pd.DataFrame(columns, copy=False)
