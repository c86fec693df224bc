"""Offsets that the margin gives, and that may not be there when the book is closed out."""

import numpy as np
import pandas as pd

from riskcube.columns import labels, sums
from riskcube.findings import Findings
from riskcube.margin.plan import SectionPlan
from riskcube.portfolios.book import Book
from riskcube.portfolios.later_books import NEVER


def check_hedges(book: Book, plan: SectionPlan, findings: Findings) -> None:
    _exercise_due(book, plan, findings)
    _filled_legs(book, plan, findings)
    if not plan.parameters.later_books:
        ending = [book.portfolios.account[later.portfolios] for later in book.later]
        accounts = book.accounts.name[np.unique(np.concatenate([np.empty(0, int), *ending]))]
        text = (
            "roll_off is off, so what ends or starts in {} before a close-out counts as it is now"
        )
        findings.note("roll_off_off", accounts, text, scope="account")


def _held(book: Book, plan: SectionPlan, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The instrument and the account of some positions."""
    positions = book.positions
    return plan.catalogue.ids[positions.contract[rows]], book.accounts.name[positions.account[rows]]


def _exercise_due(book: Book, plan: SectionPlan, findings: Findings) -> None:
    """The texts stop an option's loss at its premium up to expiry, but what it delivers can lose
    more. That is no matter where it only closes out a portfolio's one other risk."""
    held, catalogue = book.exposures, plan.catalogue
    if not (due := catalogue.close_out.exercise_due[held.contract] & (held.exposure < 0)).any():
        return
    group = pd.factorize(held.portfolio.astype(np.int64) << 32 | held.group)[0]
    right = labels(catalogue.contracts["right"])[held.contract]
    lasting = plan.first_book_without[held.contract] == NEVER
    linear = sums(group, held.exposure * (right == "") * lasting)[group]
    options = sums(group, (right != "") & (held.exposure != 0))[group]
    delivered = np.where(right == "put", -held.exposure, held.exposure)
    holdings = held.exposure != 0
    alone = sums(group, holdings)[group] == sums(held.portfolio, holdings)[held.portfolio]
    covered = (
        alone & (options == 1) & (linear * delivered < 0) & (np.abs(linear) >= np.abs(delivered))
    )
    names, accounts = _held(book, plan, due & ~covered)
    text = (
        "{} expires in the money by the next business day, and what it delivers can lose more than"
        " the premium that is margined; mark it as exercised, or enter the future that it gives"
    )
    findings.warn("exercise_due", names, text, scope="account", touches=accounts)


def _filled_legs(book: Book, plan: SectionPlan, findings: Findings) -> None:
    """Two expiries that mostly have the same returns offset in full."""
    held, catalogue = book.exposures, plan.catalogue
    if not (known := catalogue.close_out.returns_from != "").any():
        return
    rows = np.flatnonzero(known[held.contract] & (held.exposure != 0))
    contract = held.contract[rows]
    legs = pd.DataFrame(
        {
            "row": rows,
            "portfolio": held.portfolio[rows],
            "source": labels(catalogue.close_out.returns_from[contract]),
            "days": catalogue.contracts["days"].to_numpy()[contract],
            "short": held.exposure[rows] > 0,
        }
    )
    if not legs.duplicated(["portfolio", "source"]).any():
        return
    pairs = legs.merge(legs, on=["portfolio", "source"], suffixes=("", "_other"))
    spreads = (pairs["short"] != pairs["short_other"]) & (pairs["days"] > pairs["days_other"])
    names, accounts = _held(book, plan, pairs["row"][spreads].unique())
    text = (
        "{} is held against an earlier expiry, and most of their returns are the same nearby's, so"
        " the spread seems to have no risk; add closes, or give a leg a margin_pct in overrides"
    )
    findings.warn("filled_leg", names, text, scope="account", touches=accounts)
