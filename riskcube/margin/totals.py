"""From measures and marks to what each account owes (rulings 16, 17 and 23)."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from riskcube.checks import trades as checks
from riskcube.columns import sums
from riskcube.cubes import GROUP_MEASURES, MEASURE
from riskcube.findings import Findings
from riskcube.margin.measures import MEASURES
from riskcube.margin.parts import PARTS, Basis, Measure, margin_parts
from riskcube.margin.plan import Plan, SectionPlan
from riskcube.margin.statements import Statement
from riskcube.portfolios.book import Book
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


def portfolio_margins(
    plan: SectionPlan,
    statement: Statement,
    risk: xr.Dataset,
    case: int = 0,
    without: Collection[str] = (),
) -> Columns:
    """The section's rows of the portfolios table. `without` names parts to leave out."""
    whole, by_group = (
        risk.variables[v.name].values[:, plan.choice[case]].T for v in (MEASURE, GROUP_MEASURES)
    )
    ordinary, stressed = map(Measure, whole, by_group)
    basis = Basis(statement.book, plan.catalogue, plan.models[case].total, ordinary, stressed)
    return {
        **statement.book.portfolio_labels(),
        **margin_parts(basis, without),
        "stressed": stressed.whole,
        "stressed_decorrelation": basis.decorrelation(stressed),
        "ordinary_groups": ordinary.by_group,
        "stressed_groups": stressed.by_group,
        "delivery_floor": basis.delivery_floor,
        "mtm_margin": statement.mark_to_market,
        "section": np.full(len(ordinary.whole), plan.catalogue.section, object),
    }


def check_zero_margins(
    plan: SectionPlan, book: Book, initial_margin: np.ndarray, findings: Findings
) -> None:
    """A long option that is worth next to nothing has nothing to lose."""
    if not (free := initial_margin < 0.005).any():
        return
    catalogue, held = plan.catalogue, book.holdings
    risky = (
        free[held.portfolio]
        & (np.abs(book.positions.net) > 1e-9)
        & catalogue.at_risk[held.contract]
    )
    if (marks := catalogue.marks) is not None:
        worthless = (marks.marking == Marking.PREMIUM) & (marks.close[:, 0] <= 0.01)
        risky &= ~(worthless[held.contract] & (held.exposure < 0))
    accounts = book.accounts.name[book.positions.account[risky]]
    checks.zero_margin(catalogue.ids[held.contract[risky]], accounts, findings)


def account_margins(
    section: str, statement: Statement, initial_margin: np.ndarray | None
) -> Columns:
    """The section's rows of the margins table. Each book's requirement is floored on its own."""
    accounts, portfolios = statement.book.accounts, statement.book.portfolios
    count = len(accounts.name)

    def by_book(amounts: np.ndarray) -> np.ndarray:
        books = (~portfolios.fail, portfolios.fail)
        return np.array([sums(portfolios.account[own], amounts[own], count) for own in books])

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
    plan: Plan,
    statements: Mapping[str, Statement],
    risks: Mapping[str, xr.Dataset],
    findings: Findings,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The margins of each `case`, with the measures summed by account; and the first case's
    portfolios.

    `risks` has `risk` and `group_risk` of each section with Initial Margin.
    """
    margins, portfolios = [], []
    for name, statement in statements.items():
        own, owner = plan.sections[name], statement.book.portfolios.account
        for case in range(len(own.models)):
            figures = portfolio_margins(own, statement, risks[name], case) if name in risks else {}
            rows = account_margins(name, statement, figures.get("initial_margin"))
            rows |= {m: sums(owner, figures.get(m, np.full(len(owner), np.nan))) for m in MEASURES}
            margins.append(rows | {"case": np.full(len(rows["account"]), case)})
            if figures and not case:
                portfolios.append(figures)
                check_zero_margins(own, statement.book, figures["initial_margin"], findings)
    types = _MARGINS | dict.fromkeys(MEASURES, float) | {"case": int}
    columns = _PORTFOLIOS | {part.name: float for part in PARTS}
    return _by_account(margins, types), _by_account(portfolios, columns)


def _by_account(parts: Sequence[Columns], types: dict[str, Any]) -> pd.DataFrame:
    columns = {
        name: np.concatenate([np.empty(0, kind), *(rows[name] for rows in parts)])
        for name, kind in types.items()
    }
    order = np.argsort(columns["account"], kind="stable")
    return pd.DataFrame({name: values[order] for name, values in columns.items()})


def margins_table(parts: Sequence[Columns]) -> pd.DataFrame:
    return _by_account(parts, _MARGINS)
