"""What a run's page needs from its cubes, and from the run that it is set against."""

import numpy as np
import pandas as pd

from riskcube.analysis.explanation.changes import CAUSES, split_change
from riskcube.analysis.explanation.contributions import contributions
from riskcube.analysis.explanation.substituted import substituted_margin, substituted_shares
from riskcube.findings import InputError, Substitution
from riskcube.report.blocks import Block
from riskcube.report.changes import ChangesShown, account_changes, describe_changes, largest_changes
from riskcube.report.distributions import portfolio_blocks
from riskcube.report.pages import Content
from riskcube.report.run import calls, run_content
from tasks.jobs.explain import standing
from tasks.opened import OpenedRun


def run_page(
    run: OpenedRun,
    margins: pd.DataFrame,
    substitutions: list[Substitution],
    against: OpenedRun | None,
    member: str | None,
) -> Content:
    """On the accounts of `margins`, which are the `member`'s if there is one."""
    portfolios = run.portfolios[run.portfolios["account"].isin(margins["account"])]
    rows = calls(margins)
    changes = None if against is None else _changes(against, run, rows, member)
    risk = _risk(run, portfolios, substitutions)
    return run_content(rows, portfolios, *risk, _to_home(run, margins), changes)


def _changes(
    against: OpenedRun, run: OpenedRun, rows: pd.DataFrame, member: str | None
) -> ChangesShown:
    """To a member, an account that came from another is new."""
    old = against.margins
    old = old if member is None else old[old["member"] == member]
    changes = account_changes(calls(old), rows, _to_home(against, old) | _to_home(run, rows))
    largest = largest_changes(changes)["account"].to_numpy(object)
    causes, failures = _causes(against, run, largest, private=member is not None)
    since = against.manifest["date"]
    since = f"the other run of {since}" if since == run.manifest["date"] else since
    return describe_changes(since, changes, causes, failures)


def _to_home(run: OpenedRun, margins: pd.DataFrame) -> dict[str, float]:
    currencies = np.asarray(margins["currency"].unique(), object)
    rates = np.nan_to_num(run.market.rates_to_home(currencies), nan=1.0)
    return dict(zip(currencies, rates, strict=True))


def _risk(
    run: OpenedRun, portfolios: pd.DataFrame, substitutions: list[Substitution]
) -> tuple[dict[str, list[Block]], pd.Series]:
    """By account: its charts, and the share of its Initial Margin on substituted data."""
    charts: dict[str, list[Block]] = {}
    substituted, keys = pd.Series(0.0, portfolios.index), ["account", "book", "portfolio"]
    for section, book in run.books_of(np.asarray(portfolios["account"].unique(), object)).items():
        plan, tails = run.plan.sections[section], run.plan.sections[section].tails
        names, losses = book.portfolio_labels(), run.losses(section, book)
        by_position = contributions(book, losses, run.valuation(section))
        blocks = portfolio_blocks(section, names, losses, tails, plan.dates, by_position)
        for account, drawn in blocks.items():
            charts.setdefault(account, []).extend(drawn)
        shares = substituted_shares(plan, book, losses, tails, by_position, substitutions)
        rows = portfolios[portfolios["section"] == section]
        in_book = pd.MultiIndex.from_arrays([names[key] for key in keys])
        place = in_book.get_indexer(pd.MultiIndex.from_frame(rows[keys]))
        substituted[rows.index] = substituted_margin(rows, shares[place], plan.market.model.total)
    totals = portfolios.assign(substituted=substituted).groupby("account")
    return charts, totals["substituted"].sum() / totals["initial_margin"].sum()


def _causes(
    old: OpenedRun, new: OpenedRun, accounts: np.ndarray, *, private: bool
) -> tuple[pd.DataFrame, list[str]]:
    """Of the change in each account's total margin; and why some could not be found.

    The old model may ask for history that the new run did not keep.
    """
    if not len(accounts):
        return pd.DataFrame(columns=CAUSES, dtype=float), []
    try:
        steps = split_change(standing(old, accounts), standing(new, accounts), accounts)
        return pd.DataFrame({cause: steps[cause]["total_margin"] for cause in CAUSES}), []
    except InputError as error:
        if len(accounts) == 1:
            why = "" if private else f": {error.problems[0].message}"
            failure = f"The change of {accounts[0]} could not be split{why}."
            return pd.DataFrame(np.nan, accounts, CAUSES), [failure]
    parts = [_causes(old, new, one, private=private) for one in accounts[:, None]]
    return pd.concat([causes for causes, _ in parts]), [
        line for _, lines in parts for line in lines
    ]
