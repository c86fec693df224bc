"""From measures and marks to what each account owes (rulings 16, 17 and 23)."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from riskcube.checks import trades as checks
from riskcube.columns import sums
from riskcube.findings import Findings
from riskcube.margin.initial import InitialMargin
from riskcube.margin.measures import MEASURES
from riskcube.margin.parts import PARTS, margin_parts
from riskcube.margin.statements import Statement
from riskcube.products.product import Marking

Columns = dict[str, Any]
AMOUNTS = ("variation_margin", "mtm_margin", "initial_margin", "fail_margin", "total_margin")
_MARGINS = dict.fromkeys(["member", "account", "section", "currency"], object) | dict.fromkeys(
    AMOUNTS, float
)
_PORTFOLIOS = {
    **dict.fromkeys(["account", "book", "portfolio"], object),
    **dict.fromkeys(
        ["ordinary", "stressed", "ordinary_decorrelation", "stressed_decorrelation"], float
    ),
    "initial_margin": float,
    "mtm_margin": float,
    "currency": object,
    "ordinary_groups": float,
    "stressed_groups": float,
    "section": object,
    "override_margin": float,
    "delivery_floor": float,
}


def portfolio_margins(margin: InitialMargin, case: int = 0) -> Columns:
    """A section's rows of the portfolios table, but for their mark-to-market."""
    basis = margin.basis(case)
    return {
        **margin.book.portfolio_labels(),
        **margin_parts(basis),
        "stressed": basis.stressed.whole,
        "stressed_decorrelation": basis.decorrelation(basis.stressed),
        "ordinary_groups": basis.ordinary.by_group,
        "stressed_groups": basis.stressed.by_group,
        "delivery_floor": basis.delivery_floor,
        "section": np.full(len(basis.ordinary.whole), margin.catalogue.section, object),
    }


def check_zero_margins(margin: InitialMargin, amounts: np.ndarray, findings: Findings) -> None:
    """A long option that is worth next to nothing has nothing to lose."""
    if not (free := amounts < 0.005).any():
        return
    book, catalogue, held = margin.book, margin.catalogue, margin.book.exposures
    risky = (
        free[held.portfolio]
        & (np.abs(book.positions.net) > 1e-9)
        & catalogue.at_risk[held.contract]
    )
    if (marks := catalogue.marks) is not None:
        worthless = (marks.marking == Marking.PREMIUM) & (marks.close[:, 0] <= 0.01)
        risky &= ~(worthless[held.contract] & (held.exposure < 0))
    accounts = book.accounts.name[book.positions.account[risky]]
    date = margin.risk["date"].values[0]
    checks.zero_margin(catalogue.ids[held.contract[risky]], accounts, date, findings)


def account_margins(
    section: str, statement: Statement, initial_margin: np.ndarray | None
) -> Columns:
    """The section's rows of the margins table. Each book's requirement is floored on its own."""
    accounts, portfolios = statement.book.accounts, statement.book.portfolios
    count = len(accounts.name)

    def by_book(amounts: np.ndarray) -> np.ndarray:
        books = (~portfolios.fail, portfolios.fail)
        return np.array([sums(portfolios.account[book], amounts[book], count) for book in books])

    mtm = by_book(statement.mark_to_market)
    initial = np.full(mtm.shape, np.nan) if initial_margin is None else by_book(initial_margin)
    standard, fail = np.maximum(mtm if initial_margin is None else mtm + initial, 0)
    return {
        "member": accounts.member,
        "account": accounts.name,
        "section": np.full(count, section, object),
        "currency": accounts.currency,
        "variation_margin": sums(portfolios.account, statement.variation, count),
        "mtm_margin": mtm[0],
        "initial_margin": initial[0],
        "fail_margin": fail,
        "total_margin": np.full(count, np.nan) if initial_margin is None else standard + fail,
    }


def tabulate(
    statements: Mapping[str, Statement], initial: Mapping[str, InitialMargin], findings: Findings
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The margins of each `case`, with the measures summed by account; and the first case's
    portfolios. Both arguments are by section."""
    margins, portfolios = [], []
    for name, statement in statements.items():
        owner = statement.book.portfolios.account
        cases = len(initial[name].parameters.blends) if name in initial else 0
        for case in range(cases or 1):
            figures = portfolio_margins(initial[name], case) if cases else {}
            rows = account_margins(name, statement, figures.get("initial_margin"))
            rows |= {m: sums(owner, figures.get(m, np.full(len(owner), np.nan))) for m in MEASURES}
            margins.append(rows | {"case": np.full(len(rows["account"]), case)})
            if figures and not case:
                portfolios.append(figures | {"mtm_margin": statement.mark_to_market})
                check_zero_margins(initial[name], figures["initial_margin"], findings)
    types = _MARGINS | dict.fromkeys(MEASURES, float) | {"case": int}
    columns = _PORTFOLIOS | {part.name: float for part in PARTS}
    table = _by_account(portfolios, columns)
    for claims in (s.dividend_claims for s in statements.values() if s.dividend_claims is not None):
        by_account = table.groupby("account")["initial_margin"].sum()
        checks.large_dividend_claims(claims, by_account, findings)
    return _by_account(margins, types), table


def _by_account(parts: Sequence[Columns], types: dict[str, Any]) -> pd.DataFrame:
    columns = {
        name: np.concatenate([np.empty(0, kind), *(rows[name] for rows in parts)])
        for name, kind in types.items()
    }
    order = np.argsort(columns["account"], kind="stable")
    return pd.DataFrame({name: values[order] for name, values in columns.items()})


def margins_table(parts: Sequence[Columns]) -> pd.DataFrame:
    return _by_account(parts, _MARGINS)
