"""Holding what a file's other columns say of an instrument against our own tables."""

from collections import defaultdict
from collections.abc import Callable

import pandas as pd

from riskcube.columns import days_of, labels
from riskcube.findings import Findings
from riskcube.inputs import tables
from riskcube.inputs.minor_units import MINOR_UNITS
from riskcube.inputs.reading.survey import FileSurvey
from riskcube.inputs.schema import Table

Consult = Callable[[Table], pd.DataFrame]
_INGESTED = {table.name for table in tables.HISTORY_TABLES}


def check_statements(survey: FileSurvey, table: str, consult: Consult, findings: Findings) -> None:
    whats = {statement.what for statement in survey.statements}
    if "split" in whats:
        listed = pd.concat([consult(tables.SPLITS), consult(tables.CORPORATE_ACTIONS)])
        renamed = consult(tables.INSTRUMENTS).dropna(subset="previous_id")
        earlier = listed.merge(renamed[["instrument", "previous_id"]], on="instrument")
        earlier = earlier.assign(instrument=earlier["previous_id"])
        _check_splits(survey, pd.concat([listed, earlier]), findings)
    if "currency" in whats:
        _check_currencies(survey, table, consult, findings)
    if "unsettled" in whats:
        _check_settlements(survey, consult(tables.INSTRUMENTS), findings)


def _check_settlements(survey: FileSurvey, instruments: pd.DataFrame, findings: Findings) -> None:
    """A share has no settlement price, but a future or an option that lacks one is news."""
    days = {
        fact.instrument: fact.date for fact in sorted(survey.statements) if fact.what == "unsettled"
    }
    if instruments.empty:
        text = (
            "some rows of {} have no settlement price, so their close was read; to have futures"
            " and options told from shares, put instruments in this folder"
        )
        findings.warn("no_settlement_price", "prices", text, max(days.values()), scope="all")
    derivatives = instruments[~instruments["kind"].isin(tables.CASH_KINDS)]
    for name in sorted(days.keys() & set(derivatives["instrument"])):
        text = f"{{}} has no settlement price on {days[name]}, so its close was read; add it"
        findings.warn("no_settlement_price", name, text, days[name])


def _check_splits(survey: FileSurvey, splits: pd.DataFrame, findings: Findings) -> None:
    listed = set(
        zip(labels(splits["instrument"]), map(str, days_of(splits["ex_date"])), strict=True)
    )
    for what, instrument, ratio, date in sorted(survey.statements):
        if what == "split" and (instrument, date) not in listed:
            text = (
                f"{{}} has a split in {survey.name} ({ratio} on {date}) that the splits table"
                " lacks, so it was not applied; list it there or in corporate_actions, whether or"
                " not the closes are adjusted"
            )
            findings.warn("unlisted_split", instrument, text, date)


def _check_currencies(survey: FileSurvey, table: str, consult: Consult, findings: Findings) -> None:
    stated: dict[str, dict[str, str]] = defaultdict(dict)  # each currency's last day
    for what, instrument, currency, date in sorted(survey.statements):
        if what == "currency":
            stated[instrument][currency] = date
    listed: dict[str, str] = {}
    bonds, instruments = consult(tables.BONDS), consult(tables.INSTRUMENTS)
    for frame, ids in (
        (instruments, "previous_id"),
        (bonds, "instrument"),
        (instruments, "instrument"),
    ):
        listed.update(frame[frame[ids].isin(stated)][[ids, "currency"]].values)
    if bonds.empty and instruments.empty and table in _INGESTED:
        text = "{} is not checked, since there are no instruments in its folder; put them there"
        findings.warn("unread_column", f"{table}.currency", text, scope="all")
    for instrument, currencies in sorted(stated.items()):
        ours = {listed[instrument]} if isinstance(listed.get(instrument), str) else set()
        if len({MINOR_UNITS.get(code, code) for code in {*currencies, *ours}}) > 1:
            last = max(day for code, day in currencies.items() if code not in ours)
            taken = f"all of it was read as {ours.pop()}" if ours else "nothing was converted"
            findings.warn(
                "other_currency",
                instrument,
                f"{{}} is in {' and '.join(sorted(currencies))} in {survey.name}, but {taken};"
                " convert the figures, or correct the instrument's currency",
                last or None,
            )
