"""What a member may see. Its report, the simulator and the risk files all ask here.

Nothing passes unless it is known to be public, or the member's own: a new check or table stays with
the clearing house until it is named below. The test of a rule is that the member would be shown
the same, to the byte, whatever the others held or sent.

A job checks only the market data that somebody's position needs, so even a flag on a price tells of
who holds what. For a run, `universe.Universe` checks all that is listed afresh. Other outputs keep
no input to check, so `warnings_of_holders` picks those that a holder would have drawn on its own.
"""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from riskcube.columns import labels, lookup
from riskcube.findings import Flag, Problem
from riskcube.inputs import tables
from riskcube.inputs.folder import Reference
from riskcube.market.view import Market
from riskcube.portfolios.holders import Holders, Reach, one_hot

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
        *(tables.SPLITS, tables.HOLIDAYS, tables.INFLATION),
    )
}
# Checks that are made whatever anyone holds.
_OF_THE_LISTING = {
    *("default_multiplier", "idle_override", "shared_name", "split_unclear"),
    *("unlisted_instrument", "weights"),
}
# Checks on one account's trades, whose words tell of nothing else.
_OF_AN_ACCOUNT = {
    *("bond_trade_price", "call_leaves_out", "coupon_in_flight", "dividend_in_flight"),
    *("far_trade_price", "later_trades", "mars_zero_margin", "no_initial_margin", "odd_accrued"),
    *("odd_repo_rate", "repo_or_sell_buy_back", "repo_rate_unit", "sell_buy_back", "split_trade"),
    *("later_bond_book", "stressed_without_margin", "unlisted_account", "zero_margin"),
}
# Checks that any position in the subject itself draws, in the same words.
_OF_A_CONTRACT = {
    *("bond_price_unit", "borrowed_vol", "close_against_fair", "exercised_overnight"),
    *("far_delivery_price", "far_strike", "inflation_jump", "modelled_closes", "odd_accrued"),
    *("odd_coupon", "odd_index_ratio", "odd_multiplier", "overpaid_dividend", "quanto"),
    *("shock_unmoved", "stale_close", "terms_against_quotes", "unknown_loss"),
    *("unstressed_override", "vol_against_close"),
}
# Checks that any position simulated on the subject's closes draws.
_OF_CLOSES = {
    *("close_under_other_market", "filled_price_returns", "flat_closes", "price_jump"),
    *("price_spike", "stale_close", "suspension", "unlisted_split"),
}
# Checks that any position simulated on the curve or the exchange rate draws.
_OF_RATES = {
    *("flat_curve", "flat_fx", "fx_jump", "fx_level", "rate_jump", "rate_level", "shared_curve"),
}
_PRICED_FROM_UNDERLYING = ["future", "total_return_future", "option", "right"]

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
    overrides = reference.overrides.assign(reason="the clearing house's decision")
    return replace(reference, overrides=overrides)


def is_public(flag: Flag) -> bool:
    """Whether it was raised whatever anyone held, on data that is everyone's."""
    if flag.source == tables.OVERRIDES.name:  # the others on that file can turn on its reasons
        return flag.check == "fractions"
    return flag.source in _MARKET_TABLES or flag.check in _OF_THE_LISTING


def flags_by_account(flags: Iterable[Flag]) -> dict[str, list[Flag]]:
    """The flags on accounts' own trades, cut so that each names one account's alone."""
    own = (flag for flag in flags if flag.scope == "account" and flag.check in _OF_AN_ACCOUNT)
    return by_account(own)


def by_account(flags: Iterable[Flag]) -> dict[str, list[Flag]]:
    """For flags of the scope "account"."""
    found = defaultdict(list)
    for flag in flags:
        subjects = defaultdict(list)
        for subject, account in zip(flag.subjects, flag.touches, strict=True):
            subjects[account].append(subject)
        for account, own in subjects.items():
            found[account].append(replace(flag, subjects=tuple(own), touches=(account,) * len(own)))
    return dict(found)


def flags_on_own_files(
    flags: Iterable[Flag], files: pd.DataFrame, accounts: Collection[str]
) -> list[Flag]:
    """Those on a file that lies in a table's folder and has none but these `accounts` in it.

    `files` has each `file` of everyone's positions, bond trades and accounts, by `account`.
    """
    own = files["account"].isin(accounts)
    mine = set(files["file"][own]) - set(files["file"][~own])
    return [flag for flag in flags if flag.file in mine and "/" in flag.file]


def warnings_of_holders(flags: Iterable[Flag], holders: Holders, market: Market) -> list[Flag]:
    """A job's warnings, each as one on the accounts that would have drawn it on their own."""
    warnings = [flag for flag in flags if flag.severity == "warning"]
    shown = [flag for own in flags_by_account(warnings).values() for flag in own]
    chosen: dict[str, list[Flag]] = defaultdict(list)
    for flag in (flag for flag in warnings if flag.scope != "account"):
        if flag.check == "windows_left_out":  # the rest of its text names a holding
            flag = replace(flag, text=flag.text.partition(": ")[0])
        for through in _reaches_through(flag, market.date):
            chosen[through].append(flag)
    for through, own in chosen.items():
        shown += _on_accounts(own, _seen_by(through, own, holders, market), holders.accounts)
    return shown


def _reaches_through(flag: Flag, date: np.datetime64) -> list[str]:
    """What an account must have in common with the flag, if it is to see it."""
    if is_public(flag) or flag.check == "windows_left_out":
        return ["anything"]
    if flag.source == "fixed_income" and flag.check == "shock_unmoved":
        return ["bond trade"]
    if flag.source:
        return ["section"] * (flag.source in tables.SECTIONS and flag.scope == "all")
    if flag.check == "stale_close" and flag.date != str(date):
        return []  # an earlier close is asked for only by those who have held a future since
    rules = {"contract": _OF_A_CONTRACT, "closes": _OF_CLOSES, "rates": _OF_RATES}
    return [through for through, checks in rules.items() if flag.check in checks]


def _seen_by(through: str, flags: list[Flag], holders: Holders, market: Market) -> sparse.csr_array:
    """By each subject of each flag, and account."""
    listed, bonds = market.reference.instruments, labels(market.reference.bonds["instrument"])

    def by_thing(of_listed: np.ndarray, of_bonds: np.ndarray | str) -> np.ndarray:
        return np.concatenate([of_listed, *[np.broadcast_to(of_bonds, bonds.shape)] * 2])

    def holding(names: np.ndarray, wanted: list[str]) -> sparse.csr_array:
        codes, distinct = pd.factorize(np.array(wanted, object))
        held = one_hot(lookup(distinct, names), len(distinct)).T @ holders.holds
        return one_hot(codes, len(distinct)) @ held

    ids, subjects = labels(listed["instrument"]), [name for f in flags for name in f.subjects]
    simulated = np.isnan(market.override(by_thing(ids, bonds), "margin_pct"))
    match through:
        case "contract":
            return holding(by_thing(ids, bonds), subjects)
        case "bond trade":
            return holding(by_thing(np.full(len(ids), "", object), bonds), subjects)
        case "closes":  # a nearby's are several futures', of which only the one held is certain
            derived = listed["kind"].isin(_PRICED_FROM_UNDERLYING) & (listed["section"] == "equity")
            closes = np.where(derived, labels(listed["underlying"]), ids)
            closes[(listed["section"] != "equity") & (listed["kind"] != "future")] = ""
            return holding(np.where(simulated, by_thing(closes, ""), ""), subjects)
        case "section":
            sections = by_thing(labels(listed["section"]), "fixed_income")
            return holding(sections, [flag.source for flag in flags for _ in flag.subjects])
        case "rates":
            holds = sparse.csc_array(sparse.diags_array(simulated, dtype=bool) @ holders.holds)
            holders = replace(holders, holds=holds)
    causes = [(flag.scope, name) for flag in flags for name in flag.touches]
    return Reach(causes, market.reference, market.model.clearing_currency).accounts(holders)


def _on_accounts(flags: list[Flag], seen: sparse.csr_array, accounts: np.ndarray) -> Iterator[Flag]:
    """`seen` has a row for each subject of each flag."""
    first = 0
    for flag in flags:
        subject, account = seen[first : (first := first + len(flag.subjects))].nonzero()
        if len(subject):
            subjects = tuple(flag.subjects[place] for place in subject)
            yield replace(
                flag, subjects=subjects, scope="account", touches=tuple(accounts[account])
            )


def members_tables(
    kind: str, every: Mapping[str, pd.DataFrame], member: str
) -> dict[str, pd.DataFrame]:
    """The member's own rows of an output's tables."""
    owners = every[MEMBERS_TABLES[kind][0]]
    accounts = owners["account"][owners["member"] == member]
    own = {
        name: rows[
            rows["account"].isin(accounts) if "account" in rows else rows["member"] == member
        ]
        for name in MEMBERS_TABLES[kind]
        if (rows := every.get(name)) is not None
    }
    if kind == "stress":
        for name in ("accounts", "contributions"):
            hidden = own[name].columns.intersection(_IN_THE_FUNDS_SCENARIO)
            own[name] = own[name].assign(**dict.fromkeys(hidden, np.nan))
        own["holdings"] = own["holdings"][:0]  # it has rows only for those two groups
    return own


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
