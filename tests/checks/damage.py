"""Damaging clean input, one cell, day or series at a time, and seeing whether that is noticed."""

import shutil
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from riskcube import InputError
from riskcube.checks.table import CheckRows
from riskcube.demo.sizes import DATE
from riskcube.margin.plan import concluded
from riskcube.margin.valuation import margin_trades
from riskcube.portfolios.holders import Holders, Reach
from riskcube.store.folder import Folder
from tasks.inputs import Source, read_inputs
from tasks.lifecycle import MarginDay

# Each table's columns that can be damaged, and what names one of its series.
TARGETS = {
    "prices": (["close"], "instrument"),
    "option_quotes": (["implied_vol_pct", "strike"], "underlying"),
    "rates": (["rate_pct", "tenor_days"], "curve"),
    "fx": (["rate"], "quote"),
    "dividends": (["amount"], "underlying"),
    "instruments": (["multiplier", "strike"], "underlying"),
}
KINDS = ("wrong unit", "placeholder", "repeated value", "hole")


@dataclass(frozen=True)
class Outcome:
    what: str
    kind: str
    moved: bool  # some account's Initial Margin, by more than a fifth
    caught: bool  # refused, or a new warning touches each such account; a note does not count


def one_account_each(folder, target):
    """The input with each instrument in an account of its own, so that nothing hides a change."""
    shutil.copytree(folder, target)
    for name in ("positions", "bond_trades"):
        rows = pd.read_csv(target / f"{name}.csv").drop_duplicates("instrument")
        rows.assign(account=rows["instrument"], fail=False).to_csv(
            target / f"{name}.csv", index=False
        )
    (target / "accounts.csv").unlink()
    return target


def margin(folder):
    """Each account's Initial Margin, and the accounts that each warning touches."""
    with TemporaryDirectory() as scratch:
        day = MarginDay.of(read_inputs(Source(folder), DATE), Folder.at(scratch), None)
        findings, trades = day.inputs.findings, day.membership.trades()
        plan = day.plan(findings)
        margins = (
            margin_trades(plan, trades, findings)[0].groupby("account")["initial_margin"].sum()
        )
    rows, holders = CheckRows.of(concluded(findings, plan)), Holders.of(trades, plan.listing)
    touches = (rows.bears_on @ Reach(rows.causes, plan.listing, "EUR").accounts(holders)).toarray()
    check, subject, date = (rows.columns[name] for name in ("check", "subject", "date"))
    return margins, {
        (check[row], subject[row], str(date[row])): set(holders.accounts[touches[row]])
        for row in np.flatnonzero(rows.columns["severity"] == "warning")
    }


def damaged(rows, table, random):
    """The table with one piece of damage, its description, and its kind."""
    columns, series = TARGETS[table]
    column, dated = random.choice(columns), "date" in rows
    pool = rows[rows[column].notna() & rows[series].notna()]
    if dated:  # today's data matters most, and the last 140 days are all in the scenarios
        days = np.sort(pool["date"].unique())
        pool = pool[pool["date"] == days[-1 if random.random() < 0.4 else -random.integers(2, 140)]]
    cell = pool.iloc[random.integers(len(pool))]
    extent = random.choice(["cell", "series", "column", *["day"] * dated])
    chosen = {
        "cell": rows.index == cell.name,
        "series": rows[series] == cell[series],
        "column": rows[column].notna(),
        "day": rows.get("date") == cell.get("date"),
    }[extent]
    kind, rows = random.choice(KINDS if dated else KINDS[:2]), rows.astype({column: float})
    if kind == "wrong unit":
        rows.loc[chosen, column] *= random.choice([100, 0.01])
    elif kind == "placeholder":
        rows.loc[chosen & rows[column].notna(), column] = random.choice([0, -1, 0.001, 999])
    elif kind == "hole":
        recent = rows["date"] >= cell["date"] if extent == "series" else True
        rows = rows[~(chosen & recent)]
    else:
        key = [c for c in rows if c in ("instrument", "option", "curve", "tenor_days", "quote")]
        earlier = rows.groupby(key)[column]
        rows.loc[chosen, column] = (
            earlier.shift() if extent in ("cell", "day") else earlier.transform("last")
        ).fillna(rows[column])
    return (
        rows,
        f"{kind} in a {extent} of {table}.{column} ({cell[series]}, {cell.get('date')})",
        kind,
    )


def trials(folder, count, seed):
    random, (clean, known) = np.random.default_rng(seed), margin(folder)
    for _ in range(count):
        table = random.choice(list(TARGETS), p=[0.35, 0.2, 0.15, 0.15, 0.05, 0.1])
        path = Path(folder, f"{table}.csv")
        original = path.read_bytes()
        rows, what, kind = damaged(pd.read_csv(path), table, random)
        rows.to_csv(path, index=False)
        try:
            margins, warnings = margin(folder)
        except InputError:
            yield Outcome(f"{what}: refused", kind, True, True)
            continue
        finally:
            path.write_bytes(original)
        moved = set(clean.index[(margins - clean).abs() > np.maximum(0.2 * clean, 1)])
        flagged = set().union(*(own - known.get(key, set()) for key, own in warnings.items()))
        missed = sorted(moved - flagged)
        yield Outcome(f"{what}: {' '.join(missed[:3])}", kind, bool(moved), not missed)
