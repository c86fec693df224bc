"""Some accounts' trades, netted and marked to market, section by section."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from riskcube.checks import trades as checks
from riskcube.columns import labels, lookup, sums, take
from riskcube.findings import Findings
from riskcube.inputs.reading import concatenate
from riskcube.inputs.tables import SECTIONS
from riskcube.margin.fixed_income import mark_bond_trades, market_amounts
from riskcube.margin.mark_to_market import Marked, mark
from riskcube.margin.plan import Plan, SectionPlan
from riskcube.portfolios.accounts import BOOKS, Accounts
from riskcube.portfolios.bond_trades import bond_positions
from riskcube.portfolios.book import Book
from riskcube.portfolios.netting import net_trades
from riskcube.portfolios.split_trades import in_todays_shares
from riskcube.portfolios.trades import Trades
from riskcube.products.product import Marking
from riskcube.sections.registry import LABELS

_BOND_WORDS = (
    "trade",
    "account",
    "category",
    "currency",
    "book",
    "instrument",
    "side",
    "bond_currency",
)
_BOND_COLUMNS = (
    *("trade", "account", "category", "mtm_margin", "currency", "book", "instrument", "side"),
    *("nominal", "bond_currency", "accrued", "index_ratio", "trade_amount", "market_price"),
    *("market_accrued", "market_index_ratio", "market_amount", "repo_days", "repo_rate_pct"),
    *("original_ois_pct", "spread_pct", "closing_days", "closing_ois_pct", "closing_rate_pct"),
    *("r1", "r2", "spot_discount_factor", "term_discount_factor", "local_margin", "exchange_rate"),
    "coupons_kept",
)


@dataclass(frozen=True)
class Statement:
    """One section's. The margins are by portfolio, in the account's currency, debts positive."""

    book: Book
    variation: np.ndarray
    mark_to_market: np.ndarray
    marked: Marked | None = None  # by position
    bond_trades: pd.DataFrame | None = None  # with every figure on the way


def statements(
    plan: Plan, trades: Trades, bond_trades: pd.DataFrame, findings: Findings
) -> dict[str, Statement]:
    """For each section in which these accounts hold something."""
    found, section = {}, plan.listing.section[trades.listed]
    for name, own in plan.sections.items():
        if name == "fixed_income":
            if len(bond_trades):
                found[name] = _bond_statement(own, bond_trades, findings)
        elif (rows := section == SECTIONS.index(name)).any():
            found[name] = _listed_statement(
                own, trades if rows.all() else take(trades, rows), findings
            )
        if name in found and own.catalogue.pricing is None:
            checks.no_initial_margin(name, found[name].book.accounts.name, findings)
    return found


def _accounts(
    names: np.ndarray, plan: SectionPlan, findings: Findings
) -> tuple[np.ndarray, Accounts]:
    account, distinct = pd.factorize(names, sort=True)
    market = plan.market
    return account, Accounts.named(
        distinct, market.reference, market.model.clearing_currency, findings
    )


def _unmarked(book: Book) -> Statement:
    nothing = np.full(len(book.portfolios.account), np.nan)
    return Statement(book, nothing, nothing)


def _listed_statement(plan: SectionPlan, trades: Trades, findings: Findings) -> Statement:
    catalogue, market = plan.catalogue, plan.market
    if len(market.splits.events):
        trades = in_todays_shares(trades, market, findings)
    account, accounts = _accounts(trades.account, plan, findings)
    contract = catalogue.rows(trades.listed, trades.exercised)
    venue, venues = pd.factorize(trades.market)
    positions = net_trades(
        trades, account, contract, (lookup(catalogue.markets, venues) + 1)[venue]
    )
    book, marks = Book.of(accounts, positions, catalogue), catalogue.marks
    count = len(book.portfolios.account)
    if marks is None:
        return _unmarked(book)

    own, held = take(trades, trades.from_price), contract[trades.from_price]
    names, cash = catalogue.ids[held], marks.marking[held] == Marking.CASH
    checks.far_trade_price(own.price, marks.close[held, 0], names, own.account, findings)
    dividends = market.reference.dividends
    checks.dividend_in_flight(
        own.date[cash], names[cash], own.account[cash], dividends, market.date, findings
    )
    rate = np.array(list(catalogue.rates.values()))[book.holdings.pair]
    marked = mark(positions, marks, catalogue.multiplier[positions.contract] * rate)
    # `mark` leaves NaN only where a margin does not apply.
    totals = (sums(book.holdings.portfolio, np.where(np.isnan(m), 0.0, m), count) for m in marked)
    return Statement(book, next(totals), next(totals), marked)


def _bond_statement(plan: SectionPlan, trades: pd.DataFrame, findings: Findings) -> Statement:
    market, catalogue = plan.market, plan.catalogue
    trades = trades.iloc[np.lexsort((trades["trade"].array.codes, trades["account"].array.codes))]
    account, accounts = _accounts(labels(trades["account"]), plan, findings)
    if not plan.marked:
        positions, _ = bond_positions(
            trades, account, market_amounts(trades, market, findings), catalogue, market
        )
        return _unmarked(Book.of(accounts, positions, catalogue))
    figures = mark_bond_trades(trades, market, findings)
    amounts = figures["market_amount"].to_numpy()
    positions, position = bond_positions(trades, account, amounts, catalogue, market)
    book = Book.of(accounts, positions, catalogue)

    rate = np.array(list(catalogue.rates.values()))[book.holdings.pair[position]]
    margin = figures["local_margin"].to_numpy() * rate
    table = trades[["trade", "account", "category"]].assign(
        mtm_margin=margin,
        currency=pd.Categorical(accounts.currency)[account],
        book=pd.Categorical.from_codes(trades["fail"].to_numpy() * 1, BOOKS),
        **{name: trades[name] for name in ("instrument", "side", "nominal")},
        bond_currency=market.reference.bonds["currency"].array[trades["bond"].to_numpy()],
        **figures,
        exchange_rate=rate,
    )
    count = len(book.portfolios.account)
    mtm = sums(book.holdings.portfolio[position], margin, count)
    return Statement(
        book,
        np.full(count, np.nan),
        mtm,
        bond_trades=table[list(_BOND_COLUMNS)].reset_index(drop=True),
    )


def bond_trades_table(plan: Plan, found: dict[str, Statement]) -> pd.DataFrame:
    if "fixed_income" in found:
        return found["fixed_income"].bond_trades
    words, amounts = np.empty(0, object), np.empty(0)
    return pd.DataFrame({name: words if name in _BOND_WORDS else amounts for name in _BOND_COLUMNS})


def positions_table(plan: Plan, found: dict[str, Statement]) -> pd.DataFrame:
    """The netted positions of the equity and commodity sections, by account and book."""
    parts = [_positions(plan.sections[name], own) for name, own in found.items() if own.marked]
    if len(parts) == 1:
        return parts[0]
    if not parts:
        words, amounts = np.empty(0, object), np.empty(0)
        columns = dict.fromkeys(["account", "book", "instrument", "status"], words) | {
            "net": amounts
        }
        columns |= {"label": words, "variation_margin": amounts, "mtm_margin": amounts}
        return pd.DataFrame(columns | {"section": words})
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
