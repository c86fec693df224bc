"""What of a run's own record any member may see."""

import re
from collections import defaultdict
from dataclasses import replace

from riskcube.findings import Flag
from riskcube.inputs import tables
from riskcube.inputs.folder import Reference
from riskcube.inputs.reading.vocabulary import fold

# Raised as the market's tables are read, whoever holds what. A run's other flags on instruments
# exist only because somebody holds them.
_OF_READING = {
    *("default_multiplier", "fx_units", "other_currency", "unlisted_instrument"),
    "unlisted_split",
}
_OF_HOLDINGS = {"repeated_day"}  # it names a market table, but looks only at what is held
_MARKET_FILES = {
    fold(table.name)
    for table in (*tables.HISTORY_TABLES, *tables.REFERENCE_TABLES)
    if table is not tables.ACCOUNTS
} | {"model"}


def public_flags(flags: list[Flag]) -> list[Flag]:
    """Those of a run's flags that would be the same whatever anyone held.

    Only the reading of files cannot be done again from the run, so only its flags are wanted.
    """

    def is_public(flag: Flag) -> bool:
        if flag.scope != "all":
            return flag.check in _OF_READING and flag.scope != "account"
        files = {fold(re.split(r"[./]", subject)[0]) for subject in flag.subjects}
        return flag.check not in _OF_HOLDINGS and files <= _MARKET_FILES

    return list(filter(is_public, flags))


def flags_by_account(flags: list[Flag]) -> dict[str, list[Flag]]:
    """A run's flags on accounts' own trades, cut so that each names one account's alone."""
    found = defaultdict(list)
    for flag in (flag for flag in flags if flag.scope == "account"):
        subjects = defaultdict(list)
        for subject, account in zip(flag.subjects, flag.touches, strict=True):
            subjects[account].append(subject)
        for account, own in subjects.items():
            found[account].append(replace(flag, subjects=tuple(own), touches=(account,) * len(own)))
    return dict(found)


def without_reasons(reference: Reference) -> Reference:
    """The risk desk writes its reasons for itself, and may well name a member in them."""
    overrides = reference.overrides.assign(reason="the clearing house's decision")
    return replace(reference, overrides=overrides)
