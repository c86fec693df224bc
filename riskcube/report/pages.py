"""What every page is made of: headlines, an overview, the accounts, and each one's detail."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from riskcube.margin.totals import AMOUNTS
from riskcube.report.blocks import Block, counted, section_name
from riskcube.report.sums import Sum

Tables = Mapping[str, pd.DataFrame]
WHO = ["account", "member", "currency"]


class Content(NamedTuple):
    heading: str
    overview: list[Block]
    accounts: pd.DataFrame  # the most important first; an account may have several rows
    details: dict[str, list[Block]]  # by account
    dates: list[str] | None = None  # the axis of its line charts
    sums: Sequence[Sum] = ()  # in the rows of `accounts`
    headlines: Sequence[Block] = ()
    attention: Sequence[Block] = ()  # what follows the checks


def totals_by_currency(margins: pd.DataFrame) -> pd.DataFrame:
    groups = margins.groupby(["currency", "section"])
    totals = groups[list(AMOUNTS)].sum(min_count=1)
    totals.insert(0, "accounts", groups.size())
    return totals.reset_index()


def with_sections(rows: pd.DataFrame) -> pd.DataFrame:
    """Sections as a page names them. The first format's tables are of equities alone."""
    return rows.assign(section=rows["section"].map(section_name) if "section" in rows else "equity")


def largest_first(rows: pd.DataFrame, size: pd.Series) -> pd.DataFrame:
    """Rows whose size is empty come last."""
    return rows.iloc[np.argsort(-size.to_numpy(float), kind="stable")]


def rates_of(rows: pd.DataFrame, to_home: Mapping[str, float]) -> np.ndarray:
    return np.array([to_home[currency] for currency in rows["currency"]], float)


def money(amount: float) -> str:
    return "Not margined" if np.isnan(amount) else f"{amount:z,.2f}"


def without_unmargined(count: int) -> str:
    """What a total must say when it leaves accounts out."""
    return f"without {counted(count, 'unmargined account')}" if count else ""


def drop_zeros(rows: pd.DataFrame, *columns: str) -> pd.DataFrame:
    """Without those of these columns that have nothing to show."""
    return rows.drop(columns=[name for name in columns if not (rows[name].abs() >= 0.005).any()])
