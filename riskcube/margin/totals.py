"""From measures and marks to what each account owes (rulings 16, 17 and 23)."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from riskcube.columns import labels, sums, take
from riskcube.findings import Findings
from riskcube.inputs.model import Total
from riskcube.inputs.tables import SECTIONS
from riskcube.margin.accounts import BOOKS, Accounts
from riskcube.margin.book import Book
from riskcube.margin.fixed_income import SECTION, mark_bond_trades
from riskcube.margin.mark_to_market import Marked
from riskcube.margin.marks import LABELS
from riskcube.market.view import Market

Columns = dict[str, Any]
AMOUNTS = ("variation_margin", "mtm_margin", "initial_margin", "fail_margin", "total_margin")


class Risk(NamedTuple):
    """By portfolio and measure: the portfolio's own figure, and the sum of its groups'."""

    whole: np.ndarray
    grouped: np.ndarray

    def of(self, measures: np.ndarray) -> "Risk":
        return Risk(self.whole[:, measures], self.grouped[:, measures])


def initial_margins(risk: Risk, total: Total) -> Columns:
    """Ruling 16, for a risk whose two measures are the Ordinary and the Stressed."""
    add_on = (1 - total.decorrelation) * np.maximum(risk.grouped - risk.whole, 0)
    ordinary, stressed = (risk.whole + add_on).T
    blend = total.ordinary_weight * ordinary + total.stressed_weight * stressed
    return {
        "ordinary": risk.whole[:, 0],
        "stressed": risk.whole[:, 1],
        "ordinary_decorrelation": add_on[:, 0],
        "stressed_decorrelation": add_on[:, 1],
        "initial_margin": np.maximum(blend, ordinary),
    }


def binding(portfolios: pd.DataFrame) -> np.ndarray:
    """Which sets each margin: the Ordinary figure alone, or its blend with the Stressed."""
    ordinary = portfolios["ordinary"] + portfolios["ordinary_decorrelation"]
    return np.where(portfolios["initial_margin"] > ordinary * (1 + 1e-12), "stressed", "ordinary")


def _applying(margins: np.ndarray) -> np.ndarray:
    """For summing: `mark` leaves NaN only where a margin does not apply."""
    return np.where(np.isnan(margins), 0.0, margins)


def portfolio_columns(book: Book, marked: Marked, risk: Risk, total: Total) -> Columns:
    equity = book.portfolio >= 0
    mtm = sums(book.portfolio[equity], _applying(marked.mark_to_market[equity]), len(risk.whole))
    names = book.portfolio_labels()
    currency = names.pop("currency")
    groups = {"ordinary_groups": risk.grouped[:, 0], "stressed_groups": risk.grouped[:, 1]}
    return names | initial_margins(risk, total) | {"mtm_margin": mtm, "currency": currency} | groups


def _by_book(
    account: np.ndarray, fail: np.ndarray, amounts: np.ndarray, accounts: int
) -> np.ndarray:
    """The standard books' totals, and then the fail books'."""
    return sums(account * 2 + fail, amounts, 2 * accounts).reshape(accounts, 2).T


def _section(
    section: str,
    accounts: Accounts,
    holders: np.ndarray,
    variation: np.ndarray | None,
    mtm: np.ndarray,
    initial: np.ndarray | None,
) -> Columns:
    """One section's rows of the margins table. Each book's requirement is floored on its own."""
    nothing = np.full(len(accounts.name), np.nan)
    standard, fail = np.maximum(mtm if initial is None else mtm + initial, 0)
    amounts = (
        nothing if variation is None else variation,
        mtm[0],
        nothing if initial is None else initial[0],
        fail,
        nothing if initial is None else standard + fail,
    )
    rows = np.flatnonzero(np.bincount(holders))
    owners = take(accounts, rows)
    names = {"member": owners.member, "account": owners.name}
    names |= {"section": np.full(len(rows), section, object), "currency": owners.currency}
    return names | {name: values[rows] for name, values in zip(AMOUNTS, amounts, strict=True)}


def book_sections(book: Book, marked: Marked, initial_margin: np.ndarray) -> list[Columns]:
    """The equity and the commodity rows. `initial_margin` is by portfolio."""
    count, sections = len(book.accounts.name), []
    initial = _by_book(book.portfolios.account, book.portfolios.fail, initial_margin, count)
    for section, rows in zip(SECTIONS, (book.portfolio >= 0, book.portfolio < 0), strict=False):
        account, fail = book.positions.account[rows], book.positions.fail[rows]
        variation = sums(account, _applying(marked.variation[rows]), count)
        mtm = _by_book(account, fail, _applying(marked.mark_to_market[rows]), count)
        own = initial if section == SECTIONS[0] else None
        sections.append(_section(section, book.accounts, account, variation, mtm, own))
    return sections


def margins_table(sections: list[Columns]) -> pd.DataFrame:
    columns = {name: np.concatenate([rows[name] for rows in sections]) for name in sections[0]}
    order = np.argsort(columns["account"], kind="stable")
    return pd.DataFrame({name: values[order] for name, values in columns.items()})


def positions_table(book: Book, marked: Marked) -> pd.DataFrame:
    positions, contracts, marks = book.positions, book.catalogue.contracts, book.catalogue.marks
    assert marks is not None
    coded, contract = pd.Categorical.from_codes, positions.contract
    columns = {
        "account": coded(positions.account, book.accounts.name, validate=False),
        "book": coded(positions.fail * 1, BOOKS),
        "instrument": contracts["instrument"].array[contract],
        "status": coded(contracts["exercised"].to_numpy()[contract] * 1, ["open", "exercised"]),
        "net": positions.net,
        "label": coded(marks.label[contract], LABELS),
        "variation_margin": marked.variation,
        "mtm_margin": marked.mark_to_market,
        "section": contracts["section"].array[contract],
    }
    return pd.DataFrame(columns, copy=False)


def fixed_income(
    trades: pd.DataFrame, market: Market, findings: Findings
) -> tuple[pd.DataFrame, Columns]:
    """The table of bond trades, in the order of their accounts and ids, and the section's rows."""
    trades = trades.iloc[np.lexsort((trades["trade"].array.codes, trades["account"].array.codes))]
    figures = mark_bond_trades(trades, market, findings)
    account, names = pd.factorize(trades["account"], sort=True)
    accounts = Accounts.named(labels(names), market, findings)
    currency = market.reference.bonds["currency"].array[trades["bond"].to_numpy()]
    clearing = pd.Categorical(accounts.currency)[account]
    width = len(clearing.categories)
    pair, pairs = pd.factorize(currency.codes.astype(int) * width + clearing.codes, sort=True)
    rates = [
        market.exchange_rate_now(
            currency.categories[p // width], clearing.categories[p % width], SECTION, findings
        )
        for p in pairs
    ]
    rate, fail = np.array(rates)[pair], trades["fail"].to_numpy()
    margin = figures["local_margin"].to_numpy() * rate
    table = trades[["trade", "account", "category"]].assign(
        mtm_margin=margin,
        currency=clearing,
        book=pd.Categorical.from_codes(fail * 1, BOOKS),
        **{name: trades[name] for name in ("instrument", "side", "nominal")},
        bond_currency=currency,
        **figures,
        exchange_rate=rate,
    )
    mtm = _by_book(account, fail, margin, len(names))
    return table.reset_index(drop=True), _section(SECTION, accounts, account, None, mtm, None)
