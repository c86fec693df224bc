"""How many warnings real shares draw: on a first day, and on each day after."""

import os
import sys
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from riskcube.checks.acknowledged import draft
from riskcube.findings import Findings
from riskcube.margin.plan import Plan, concluded
from riskcube.margin.valuation import check_scenarios
from riskcube.portfolios.open_interest import OpenInterest
from riskcube.products.listing import Listing
from riskcube.store.folder import in_memory
from tasks.inputs import Source, read_inputs
from tasks.lifecycle import MarginDay
from tests.benchmarks.harness import Result
from tests.support import SHARED

HISTORIES = Path(os.environ.get("BENCH_HISTORIES", SHARED / "histories"))
# Each list's first margin date, its stress periods, and its index if it has one.
LISTS = {
    "london": ("2012-01-03", "[2008-09-01, 2009-03-31], [2011-07-01, 2011-12-30]", None),
    "milan": ("2020-06-01", "[2016-01-04, 2016-07-29], [2020-02-17, 2020-05-29]", "FTSEMIB"),
}


def measure():
    for name in LISTS if HISTORIES.is_dir() else ():
        days = list(warnings_by_day(name))
        seen, new = set(days[0][1]), Counter()
        for _, warnings in days[1:]:
            new.update(check for check, *_ in warnings - seen)
            seen |= warnings
        if os.environ.get("BENCH_VERBOSE"):
            print(*sorted(seen), sep="\n", file=sys.stderr)
        first = [100 * len(warnings) / shares for shares, warnings in days]
        note = (
            f"over {len(days):,} margin dates, each taken as the first; mean {np.mean(first):.2f}"
        )
        yield Result(f"Warnings a first day, {name}", first, "in 100 shares", at_most=5, note=note)
        rate = 100 * new.total() / sum(shares for shares, _ in days[1:])
        note = ", ".join(f"{check} {count}" for check, count in new.most_common())
        yield Result(f"New warnings a day, {name}", [rate], "in 100 shares", at_most=0.1, note=note)


def write_input(folder, name):
    """Returns the days of each share's first and last close."""
    _, periods, index = LISTS[name]
    closes = pd.read_csv(HISTORIES / f"{name}_shares.csv.gz", index_col="Date")
    shares = pd.DataFrame({"instrument": closes.columns, "kind": "stock", "market_index": index})
    listed = closes.apply([pd.Series.first_valid_index, pd.Series.last_valid_index])
    if index:
        closes = closes.join(pd.read_csv(HISTORIES / f"{name}_index.csv", index_col="Date"))
    rows = closes.rename_axis(index="date", columns="instrument").stack().dropna().rename("close")
    rows.reset_index().to_csv(folder / "prices.csv", index=False)
    shares.assign(currency="EUR").to_csv(folder / "instruments.csv", index=False)
    held = shares[["instrument"]].assign(account="A", long=1, short=0, trade_price=1)
    held.to_csv(folder / "positions.csv", index=False)
    (folder / "model.toml").write_text(f"[stressed]\nperiods = [{periods}]\n")
    return listed.astype("datetime64[s]").to_numpy()


def warnings_by_day(name):
    """How many shares are listed, and each warning's check, subject and date, for each margin date.

    They are the warnings of `riskcube check` on the market data, with every listed share held.
    """
    with TemporaryDirectory() as folder, in_memory() as scratch:
        first, last = write_input(Path(folder), name)
        whole = MarginDay.of(
            read_inputs(Source(folder), np.datetime64("2199-01-01")), scratch, None
        )
        trades, days = whole.membership.trades(), whole.market.days
        for day in days[days >= np.datetime64(LISTS[name][0])]:
            market, findings = whole.market.on(day), Findings()
            held = trades[(first <= day) & (day <= last)]
            listing = Listing.on(market)
            plan = Plan.of(market, listing, OpenInterest.of(held, listing), findings)
            check_scenarios(plan, findings)
            findings.raise_problems()
            rows = draft(concluded(findings, plan).flags)
            yield len(held), set(map(tuple, rows[["check", "subject", "date"]].to_numpy()))
