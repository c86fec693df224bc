"""Bond trades, MARS and the reader, at a million rows."""

from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import QuantLib as ql
from tasks.planning import Day

import cluster
import tasks
from riskcube.demo.sizes import DATE, SIZES
from riskcube.demo.writing import write_input
from riskcube.findings import Findings
from riskcube.inputs.reading import Reader
from riskcube.inputs.tables import POSITIONS
from riskcube.margin.fixed_income import mark_bond_trades
from riskcube.mars.tables import POINTS
from riskcube.portfolios.bond_trades import live_trades
from riskcube.store.folder import Folder
from tasks.inputs import Source, read_inputs
from tests.benchmarks.harness import ROUNDS, WORK, Result, side_by_side, workload
from tests.pricing.quantlib_bonds import quantlib_bond

MILLION = 1_000_000


def measure():
    WORK.mkdir(exist_ok=True)
    with TemporaryDirectory(dir=WORK) as scratch:
        yield from bonds(Path(scratch))
        yield mars(Path(scratch))
    folder = workload() / "input"
    ours, theirs = side_by_side(
        lambda: Reader(folder, None, Findings()).read(POSITIONS),
        lambda: pd.read_csv(folder / "positions.csv", parse_dates=["trade_date"]),
    )
    note = f"{np.median(ours):.2f} s"
    yield Result(
        "Reading and checking a million clean positions, against pandas.read_csv",
        ours / theirs,
        note=note,
    )


def bonds(scratch):
    write_input(scratch / "bonds", replace(SIZES["small"], bonds=400, bond_trades=MILLION), seed=1)
    inputs = read_inputs(Source(scratch / "bonds"), DATE)
    market, trades = Day.of(inputs, Folder.at(scratch / "history")).market, inputs.bond_trades

    def ours(rows):
        return lambda: mark_bond_trades(
            live_trades(rows, market.reference.bonds, DATE, Findings()), market, Findings()
        )

    today = ql.Date.from_date(DATE.item())
    ql.Settings.instance().evaluationDate = today
    built = {row.instrument: quantlib_bond(row) for row in market.reference.bonds.itertuples()}
    curve = ql.ZeroCurve(
        [today + days for days in (0, 7, 30, 365)], [0.02] * 4, ql.Actual365Fixed()
    )
    serials = [
        trades[c].fillna(pd.Timestamp(0)).to_numpy("datetime64[D]").astype(int) + 25569
        for c in ("settlement_date", "term_date")
    ]
    rows = list(zip(trades["instrument"], *(column.tolist() for column in serials), strict=True))

    def theirs():
        now = today.serialNumber()
        for name, spot, term in rows:
            bond = built[name]
            bond.accruedAmount(ql.Date(spot))
            if term > now:
                curve.discount(ql.Date(term))
                curve.discount(ql.Date(spot)) if spot > now else bond.accruedAmount(today + 3)

    whole, tenth, loop = side_by_side(
        ours(trades), ours(trades[: MILLION // 10]), theirs, rounds=ROUNDS
    )
    note = f"{np.median(whole):.2f} s for every figure, against {np.median(loop):.1f} s"
    yield Result(
        "A million bond trades, against a QuantLib loop", loop / whole, at_least=10, note=note
    )
    yield Result(
        "A million bond trades, against a tenth of them", whole / tenth, note="the aim is about 10"
    )


def mars_folder(folder, positions):
    """400 class groups of shares, four futures and 95 options, in product groups of four."""
    random = np.random.default_rng(1)
    group, place = np.divmod(np.arange(40_000), 100)
    series = pd.DataFrame(
        {"class_type": np.select([place == 0, place < 5], ["C", "F"], "O"), "symbol": group}
    )
    series["expiry"] = pd.Series(place % 4 * 3 + 3).map("2026-{:02}".format).where(place > 0)
    series["strike"], series["right"] = (
        np.where(place >= 5, 50.0 + place, np.nan),
        np.where(place < 5, "", np.where(place % 2, "C", "P")),
    )
    slope = np.outer(
        np.where(place < 5, 1, random.uniform(-1, 1, len(place))), np.linspace(-10, 10, 10)
    )
    arrays = series.assign(
        close=np.where(place < 5, 100, 5),
        **dict(zip(POINTS, (slope + 100 * (place == 0)[:, None]).T, strict=True)),
    )
    classes = series[["class_type", "symbol"]].drop_duplicates()
    classes = classes.assign(
        class_group=classes["symbol"],
        product_group=classes["symbol"] // 4,
        product_type="E",
        multiplier=100,
    )
    classes = classes.assign(
        underlying_price=100,
        offset_pct=80,
        spot_spread_rate=30,
        regular_spread_rate=20,
        minimum_rate=1,
    )
    held = series.iloc[random.integers(0, len(series), positions)].assign(
        account=random.integers(0, positions // 500, positions)
    )
    held = held.assign(
        long=random.integers(0, 50, positions), short=random.integers(0, 50, positions)
    )
    held["dvp_amount"] = ((held["short"] - held["long"]) * 9900.0).where(held["class_type"] == "C")
    folder.mkdir()
    for name, table in {"classes": classes, "risk_arrays": arrays, "positions": held}.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    return folder


def mars(scratch):
    with cluster.connect(workers=2) as client:

        def job(positions):
            folder = mars_folder(scratch / f"mars-{positions}", positions)
            return lambda: tasks.mars(folder, out=scratch / "out", overwrite=True, client=client)

        whole, tenth = side_by_side(job(MILLION), job(MILLION // 10), rounds=ROUNDS)
    note = f"{np.median(whole):.1f} s from files to published tables"
    return Result(
        "MARS on a million positions, against a tenth of them", whole / tenth, at_most=10, note=note
    )
