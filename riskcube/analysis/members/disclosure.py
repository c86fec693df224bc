"""What a member may see. Its report, the simulator and the risk files all ask here.

Nothing passes unless it is known to be public, or the member's own: a new check or table stays with
the clearing house until it is named below. The test of a rule is that the member would be shown
the same, to the byte, whatever the others held or sent.

A job checks only the market data that somebody's position needs, so even a flag on a price tells of
who holds what. No such flag passes. A member's report checks that member's own trades afresh, and
the simulator and the risk files check all that is listed.
"""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from riskcube.findings import Flag, Problem
from riskcube.inputs import tables
from riskcube.inputs.folder import Reference

WITHHELD = (
    "Warnings that could tell of other members, such as those on a file that you share with them,"
    " are in the clearing house's own report."
)
_ASK = "The clearing house's own report has the cause."

_MARKET_TABLES = {
    table.name
    for table in (
        *tables.HISTORY_TABLES,
        *(tables.INSTRUMENTS, tables.BONDS, tables.DIVIDENDS, tables.BORROW),
        *(tables.SPLITS, tables.CORPORATE_ACTIONS, tables.HOLIDAYS, tables.INFLATION),
    )
} | {"parameters"}  # MARS's, in a comparison
# Checks that are made whatever anyone holds.
_OF_THE_LISTING = {
    *("default_multiplier", "idle_override", "shared_name", "split_unclear"),
    *("action_against_closes", "adjusted_ahead", "previous_id", "special_dividend"),
    *("empty_model", "unlisted_instrument", "weights", "lost_history", "skipped_night"),
    *("not_resent", "restated_history", "superseded"),
}
# Checks on one account's trades, whose words tell of nothing else.
_OF_AN_ACCOUNT = {
    *("bond_trade_price", "call_leaves_out", "coupon_in_flight", "dividend_in_flight"),
    *("far_trade_price", "later_trades", "mars_zero_margin", "no_initial_margin", "odd_accrued"),
    *("odd_repo_rate", "repo_or_sell_buy_back", "repo_rate_unit", "sell_buy_back", "split_trade"),
    *("exercise_due", "filled_leg", "later_bond_book", "mars_haircut", "roll_off_off"),
    *("stressed_without_margin", "unlisted_account", "zero_margin", "uncalled_variation"),
}

# By kind of output, the tables in which each row is one account's or one member's. The first says
# whose each account is.
MEMBERS_TABLES = {
    "run": ("margins", "portfolios", "positions", "bond_trades"),
    "sweep": ("sweep", "worst", "margin_after"),
    "stress": ("accounts", "contributions", "holdings"),
    "backtest": ("summary", "backtest", "breaches"),
    "compare": ("comparison", "mars/product_groups"),
}
# The scenario that sets the fund shows which way the two largest groups are exposed.
_IN_THE_FUNDS_SCENARIO = ["loss", "uncovered_loss"]

# The engine's advice is for whoever keeps the input folder and types the commands.
_ADVICE = {
    "list it in instruments": "look its id up among the instruments",
    "add it to the bonds table": "look its id up among the instruments",
    "give --trades or --bond-trades some": "give some",
    "--dates ": "the parameter dates=",
    "--decimal ": "the parameter decimal=",
    "--encoding": "the parameter encoding",
}


def without_reasons(reference: Reference) -> Reference:
    """The risk desk writes its reasons for itself, and may well name a member in them."""
    reason = "the clearing house's decision"
    overrides, seen = reference.overrides, reference.acknowledged
    return replace(
        reference,
        overrides=overrides.assign(reason=reason),
        acknowledged=seen.assign(reason=reason),
    )


def public_flags(flags: Iterable[Flag]) -> Iterator[Flag]:
    """Those that were raised whatever anyone held, on data that is everyone's."""
    for flag in flags:
        if flag.check == "windows_left_out":  # the rest of its text names a holding
            yield replace(flag, text=flag.text.partition(": ")[0])
        elif flag.source == tables.OVERRIDES.name:  # the others on it can turn on its reasons
            yield from [flag] * (flag.check == "fractions")
        elif flag.source in _MARKET_TABLES or flag.check in _OF_THE_LISTING:
            yield flag


def flags_by_account(flags: Iterable[Flag]) -> dict[str, list[Flag]]:
    """The flags on accounts' own trades, cut so that each names one account's alone."""
    found = defaultdict(list)
    for flag in (
        flag for flag in flags if flag.scope == "account" and flag.check in _OF_AN_ACCOUNT
    ):
        subjects = defaultdict(list)
        for subject, account in zip(flag.subjects, flag.touches, strict=True):
            subjects[account].append(subject)
        for account, names in subjects.items():
            found[account].append(
                replace(flag, subjects=tuple(names), touches=(account,) * len(names))
            )
    return dict(found)


def flags_on_own_files(
    flags: Iterable[Flag], files: pd.DataFrame, accounts: Collection[str]
) -> list[Flag]:
    """Those on a file that lies in a table's folder and has none but these `accounts` in it.

    `files` has each `file` of everyone's positions, bond trades and accounts, by `account`.
    """
    theirs = files["account"].isin(accounts)
    mine = set(files["file"][theirs]) - set(files["file"][~theirs])
    return [flag for flag in flags if flag.file in mine and "/" in flag.file]


def members_tables(
    kind: str, every: Mapping[str, pd.DataFrame], member: str
) -> dict[str, pd.DataFrame]:
    """The member's own rows of an output's tables."""
    owners = every[MEMBERS_TABLES[kind][0]]
    accounts = owners["account"][owners["member"] == member]
    shown = {
        name: rows[
            rows["account"].isin(accounts) if "account" in rows else rows["member"] == member
        ]
        for name in MEMBERS_TABLES[kind]
        if (rows := every.get(name)) is not None
    }
    for name, rows in shown.items():  # the sign of a zero can come from how others' sums fell
        shown[name] = rows.assign(**(rows.select_dtypes("float") + 0.0))
    if kind == "stress":
        for name in ("accounts", "contributions"):
            hidden = shown[name].columns.intersection(_IN_THE_FUNDS_SCENARIO)
            shown[name] = shown[name].assign(**dict.fromkeys(hidden, np.nan))
        shown["holdings"] = shown["holdings"][:0]  # it has rows only for those two groups
    return shown


def members_unmargined(unmargined: pd.DataFrame, accounts: Collection[str]) -> pd.DataFrame:
    """These accounts' rows. A cause is given only if it lies in the account's own trades, and
    then without its place: a row's number counts the rows of others."""
    rows = unmargined[unmargined["account"].isin(accounts)]
    cause = rows["cause"].map(_without_place).astype("str")
    return rows.assign(cause=cause.where(rows["subject"] == rows["account"], _ASK))


def _without_place(cause: str) -> str:
    if not (found := re.match(r".*?, row \d+(?:, |: )(.*)", cause, re.DOTALL)):
        return _ASK
    return re.sub(r"conflicts with .*?, row \d+", "conflicts with another row", found[1])


def members_problem(problem: Problem, sent: Collection[str]) -> Problem:
    """Only the tables that a member `sent` are a place where it can look."""
    message = problem.message
    for ours, theirs in _ADVICE.items():
        message = message.replace(ours, theirs)
    if problem.file is None or problem.file in sent:
        return replace(problem, message=message)
    return Problem(f"the clearing house's data does not allow this: {message}")
