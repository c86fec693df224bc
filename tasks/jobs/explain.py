"""Why an account pays what it pays, and why that changed between two runs."""

from dataclasses import replace

import numpy as np
import pandas as pd

from riskcube.columns import labels, take
from riskcube.findings import Findings, InputError
from riskcube.margin.measures import MEASURES
from riskcube.margin.totals import binding
from riskcube.margin.trades import check_trades
from riskcube.market.view import Market
from riskcube.report.tables import read_table, write_tables
from riskcube.store.folder import Location
from riskcube.store.manifests import fingerprint
from riskcube.store.publishing import destination
from tasks.graph.risk import measure_here
from tasks.opened import OpenedRun
from tasks.planning import is_equity, make_plan
from tasks.results import Output, opened_run, publish

Tables = dict[str, pd.DataFrame]


def explain(
    run: Output | Location,
    *,
    account: str,
    against: Output | Location | None = None,
    out: Location | None = None,
    overwrite: bool = False,
) -> dict[str, pd.DataFrame]:
    """Tables that explain `account`, by name. With `against`, `change` is since that run."""
    opened = opened_run(run)
    margins = opened.margins[opened.margins["account"] == account]
    if margins.empty and against is None:
        raise InputError(f"the run has no account {account!r}; see its margins.csv")
    tables = {"margins": margins} | _initial_margin(opened, account)
    if against is not None:
        tables["change"] = _change(opened_run(against), opened, account)
    tables = {name: table.reset_index(drop=True) for name, table in tables.items()}
    if out is not None:
        with destination(out, overwrite, [run, against]) as place:
            record = {
                "date": opened.manifest["date"],
                "run": str(opened.files.folder),
                "account": account,
            }
            files = write_tables(place.stage(fingerprint(record)).out, tables)
            publish(place, "explain", record, Findings(), files)
    return tables


def _initial_margin(run: OpenedRun, account: str) -> Tables:
    accounts = np.array([account], object)
    book = run.book(run.trades_of(accounts), Findings())
    portfolios = read_table(run.files, "portfolios")
    portfolios = portfolios[portfolios["account"] == account]
    names, losses = book.portfolio_labels(), run.losses(run.stored(book)[0])
    scenarios = [
        (
            names["book"][p],
            names["portfolio"][p],
            name,
            rank,
            run.dates[column],
            loss[column],
            weight,
        )
        for p, loss in enumerate(losses)
        for name, tail in zip(MEASURES, run.tails, strict=True)
        for rank, (column, weight) in enumerate(zip(*tail.worst(loss), strict=True), 1)
    ]
    shares = run.contributions(book, losses, alone=True)
    shares.insert(0, "book", names["book"][shares["portfolio"]])
    shares["portfolio"] = names["portfolio"][shares["portfolio"]]
    alone = [f"{name}_alone" for name in MEASURES]
    groups = shares.groupby(["book", "portfolio", "group"], as_index=False)[
        [*MEASURES, *alone]
    ].sum()
    order = {"by": ["book", "portfolio", "ordinary"], "ascending": [False, True, False]}
    substituted = [s | {"dates": " ".join(s["dates"])} for s in run.substitutions(accounts)]
    return {
        "portfolios": portfolios.assign(binds=binding(portfolios)),
        "tail": pd.DataFrame(
            scenarios, columns=["book", "portfolio", "measure", "rank", "date", "loss", "weight"]
        ),
        "groups": groups.sort_values(**order),
        "contributions": shares.drop(columns=alone).sort_values(**order),
        "substitutions": pd.DataFrame(
            substituted, columns=["what", "subject", "source", "count", "dates"]
        ),
    }


def _change(old: OpenedRun, new: OpenedRun, account: str) -> pd.DataFrame:
    """Walk from the old margin to the new, one cause at a time, over the contracts held in both."""
    stored = [
        run.margins[(run.margins["account"] == account) & (run.margins["section"] == "equity")]
        for run in (old, new)
    ]
    currencies = {currency for rows in stored for currency in rows["currency"]}
    if not currencies:
        raise InputError(f"neither run has equity positions of account {account!r}")
    if len(currencies) > 1:
        raise InputError(
            f"{account} clears in different currencies in the two runs, so they do not compare"
        )
    columns = ["initial_margin", "mtm_margin", "fail_margin", "total_margin"]
    before, after = (rows[columns].sum().to_numpy() for rows in stored)

    held = [run.positions[run.positions["account"] == account] for run in (old, new)]
    contracts = [labels(rows["instrument"]) + " " + labels(rows["status"]) for rows in held]
    kept = held[0][pd.Index(contracts[0]).isin(contracts[1])]
    date = new.market.date
    aged = kept.assign(trade_date=kept["trade_date"].where(kept["trade_date"].to_numpy() <= date))

    def margin(rows: pd.DataFrame, market: Market, like: Market) -> np.ndarray:
        """The rows in `market`, under the model and the account settings of `like`."""
        reference = replace(market.reference, accounts=like.reference.accounts)
        market, findings = replace(market, model=like.model, reference=reference), Findings()
        trades = check_trades(rows, reference, market.date, findings)
        trades = take(trades, is_equity(trades, market))
        if not len(trades.key) and not findings.count:
            return np.zeros(len(columns))
        plan = make_plan(market, trades, [(like.model, None)], findings)
        findings.raise_problems()
        return plan.margins(measure_here(plan, findings), 0, like.model.total)[columns].to_numpy()[
            0
        ]

    start = before if len(kept) == len(held[0]) else margin(kept, old.market, old.market)
    moved = margin(aged, new.market, old.market)
    remodelled = margin(aged, new.market, new.market)
    steps = {
        "before": before,
        "positions": (start - before) + (after - remodelled),
        "market": moved - start,
        "model": remodelled - moved,
        "after": after,
    }
    table = pd.DataFrame(list(steps.values()), columns=columns)
    return pd.concat(
        [pd.DataFrame({"step": list(steps), "currency": currencies.pop()}), table], axis=1
    )
