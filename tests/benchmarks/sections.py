"""Bond trades, MARS and the reader, at a million rows; and bonds in scenarios."""

from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import QuantLib as ql

import cluster
import tasks
from riskcube.columns import lookup
from riskcube.demo.sizes import DATE, SIZES
from riskcube.demo.writing import write_input
from riskcube.findings import Findings
from riskcube.inputs.reading import Reader
from riskcube.inputs.tables import POSITIONS
from riskcube.margin.fixed_income import mark_bond_trades
from riskcube.mars.tables import POINTS
from riskcube.portfolios.bond_trades import live_trades
from riskcube.products.revaluation import scenario_prices
from riskcube.store.folder import Folder
from tasks.inputs import Source, read_inputs
from tasks.lifecycle import MarginDay
from tasks.results import opened_run
from tests.benchmarks.harness import ROUNDS, WORK, Result, side_by_side, watch_run, workload
from tests.pricing.quantlib_bonds import quantlib_bond

MILLION = 1_000_000


def measure():
    WORK.mkdir(exist_ok=True)
    with TemporaryDirectory(dir=WORK) as scratch:
        yield from bonds(Path(scratch))
        yield bond_scenarios(Path(scratch))
        yield from bond_runs(Path(scratch))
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
    market, trades = (
        MarginDay.of(inputs, Folder.at(scratch / "history"), None).market,
        inputs.bond_trades,
    )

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


def bond_scenarios(scratch):
    """QuantLib has its bonds built once, and a curve and a spread relinked for each scenario."""
    size = replace(SIZES["full"].scaled(0.02, 0.01), bonds=5000, bond_trades=60_000)
    write_input(scratch / "many", size, seed=1)
    output = tasks.run(scratch / "many", date=DATE, out=scratch / "many-run", workers=1)
    run = opened_run(output)
    plan = run.plan.sections["fixed_income"]
    pricing, ours = plan.pricing, np.flatnonzero(plan.catalogue.trait("name") == "bond")
    returns = run.valuation("fixed_income").returns(pricing.factors_of(ours))

    today, basis, handle = (
        ql.Date.from_date(DATE.item()),
        ql.Actual365Fixed(),
        ql.RelinkableYieldTermStructureHandle(),
    )
    ql.Settings.instance().evaluationDate = today
    table = run.market.reference.bonds.query("curve == 'EUR-GOVERNMENT' and coupon_type == 'fixed'")
    table = table.sample(250, random_state=1)
    rows = lookup(plan.catalogue.ids, table["instrument"])
    built = [quantlib_bond(row) for row in table.itertuples()]
    widening = returns.sel(factor=pricing.term("spread_factor", "")[rows]).values[0, :, :100].T
    spreads, quotes = pricing.term("spread")[rows] + widening, [ql.SimpleQuote() for _ in built]
    for bond, quote in zip(built, quotes, strict=True):
        shifted = ql.ZeroSpreadedTermStructure(handle, ql.QuoteHandle(quote))
        bond.setPricingEngine(ql.DiscountingBondEngine(ql.YieldTermStructureHandle(shifted)))
    curve, factors = pricing.curves["EUR-GOVERNMENT"]
    dates = [today + int(days) for days in (0, *curve.tenors, 20_000)]
    rates = (curve.rates + returns.sel(factor=factors).values[0])[:, :100].T

    def theirs():
        values = []
        for own, moved in zip(rates.tolist(), spreads.tolist(), strict=True):
            for quote, spread in zip(quotes, moved, strict=True):
                quote.setValue(spread)
            handle.linkTo(ql.ZeroCurve(dates, [own[0], *own, own[-1]], basis))
            values.append([bond.NPV() for bond in built])
        return np.transpose(values)

    def revalue():
        return scenario_prices(pricing, ours, returns, Findings()).values[0]

    assert np.allclose(revalue()[np.searchsorted(ours, rows), :100], theirs(), rtol=1e-9)
    mine, loop = side_by_side(revalue, theirs)
    mine, loop = mine / len(ours) / len(plan.scenarios), loop / len(built) / len(rates)
    name = f"{len(ours):,} bonds in {len(plan.scenarios) - 1:,} scenarios, against a QuantLib loop"
    note = f"{np.median(mine) * 1e9:.0f} ns against {np.median(loop) * 1e6:.1f} µs, on one core"
    return Result(name, loop / mine, at_least=100, note=note)


def bond_runs(scratch):
    """Whole runs with Initial Margin, on the small demo's market."""
    runs = []
    for count in (MILLION // 10, MILLION):
        folder = scratch / f"trades-{count}"
        size = replace(SIZES["small"], accounts=200, bonds=400, bond_trades=count)
        write_input(folder / "input", size, seed=1)
        tasks.ingest(folder / "input", store=folder / "store")
        runs.append(watch_run(folder, 2))
    name, (tenth, whole) = "A run of a million bond trades, against a tenth of them", runs
    note = f"{tenth.seconds:.0f} s to {whole.seconds:.0f} s"
    yield Result(f"{name}: time", [whole.seconds / tenth.seconds], at_most=10, note=note)
    note = f"{tenth.memory / 1e9:.1f} GB to {whole.memory / 1e9:.1f} GB"
    yield Result(f"{name}: memory", [whole.memory / tenth.memory], at_most=10, note=note)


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
