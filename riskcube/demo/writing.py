"""The demo's input folder."""

from collections import defaultdict
from collections.abc import Iterable
from importlib.resources import files
from itertools import chain
from pathlib import Path
from string import Template

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from riskcube.demo import members
from riskcube.demo.cash import CashMarket
from riskcube.demo.commodities import commodities
from riskcube.demo.derivatives import Derivatives
from riskcube.demo.economy import Economy
from riskcube.demo.fixed_income import fixed_income
from riskcube.demo.sizes import DATE, Size

_MOST_CSV_CELLS = 1_000_000  # of the history; larger ones are Parquet


def write_input(folder: Path, size: Size, seed: int) -> None:
    """Write every table of a run, and the files that the analysis commands take."""
    economy = Economy.simulate(size, seed)
    cash = CashMarket.simulate(economy, size)
    derivatives, accounts = Derivatives(economy, cash, size), members.accounts(economy.random, size)
    names = accounts["account"].to_numpy(object)
    listed = cash.tables(economy)
    on_dividends = derivatives.dividend_futures()
    live_on_dividends = int((on_dividends["instruments"]["expiry"] >= DATE).sum())
    parts = defaultdict(list)
    for part in (
        listed,
        on_dividends,
        derivatives.futures(size.futures - live_on_dividends),
        derivatives.options(listed["dividends"]),
        *commodities(economy, seed),
        fixed_income(economy, size, names, seed),
        {"accounts": accounts, "rates": economy.rates(), "fx": economy.fx()},
    ):
        for name, frame in part.items():
            parts[name].append(frame)
    latest = pd.concat(frame[frame["date"] >= economy.days[-2]] for frame in parts["prices"])
    history = {
        "prices": parts.pop("prices"),
        "option_quotes": chain(derivatives.chains(), parts.pop("option_quotes")),
    }
    tables = {name: pd.concat(frames, ignore_index=True) for name, frames in parts.items()}
    tables["positions"] = members.positions(economy, size, names, tables["instruments"], latest)
    tables["mars_parameters"] = _mars_parameters(cash)
    stock = cash.instruments["instrument"][size.indices]
    extra = {
        "account": [names[0], "NEW"],
        "instrument": stock,
        "long": [50_000, 0],
        "short": [0, 2_000],
        "trade_price": cash.closes[-1, size.indices].round(2),
    }
    tables["extra_trades"] = pd.DataFrame(extra)

    folder.mkdir(parents=True, exist_ok=True)
    for name, frame in tables.items():
        _write(folder / f"{name}.csv", [frame])
    suffix = "csv" if cash.closes.size <= _MOST_CSV_CELLS else "parquet"
    for name, frames in history.items():
        _write(folder / f"{name}.{suffix}", frames)
    for name in ("model.toml", "sweep.toml", "stress.toml"):
        crises = economy.crises[:1] if name == "sweep.toml" else economy.crises
        periods = ", ".join(f"[{first}, {last}]" for first, last in crises)
        template = Template(files("riskcube.demo").joinpath(name).read_text())
        text = template.substitute(periods=f"[{periods}]", fund=f"{10_000 * size.positions:_}")
        (folder / name).write_text(text)


def _mars_parameters(cash: CashMarket) -> pd.DataFrame:
    """Intervals of four deviations of a two-day move. A currency's indices offset one another."""
    rows, price = cash.instruments, cash.closes[-1]
    is_index = rows["kind"] == "index"
    gearing = np.where(rows["kind"] == "warrant", 2, 1)
    table = pd.DataFrame(
        {
            "underlying": rows["instrument"],
            "margin_interval_pct": (400 * cash.vol * np.sqrt(2 / 252) * gearing).round(1),
            "product_group": ("INDICES-" + rows["currency"]).where(is_index),
            "offset_pct": np.where(is_index, 70, np.nan),
            "spot_spread_rate": (price * np.where(is_index, 0.05, 0.5)).round(2),
            "regular_spread_rate": (price * np.where(is_index, 0.03, 0.3)).round(2),
            "option_minimum_rate": 1.0,
            "future_minimum_rate": 2.0,
            "short_option_pct": 10,
        }
    )
    payers = table.iloc[: cash.underlyings : 4]
    on_dividends = payers.assign(
        underlying=payers["underlying"] + " dividends", product_group=None, offset_pct=np.nan
    )
    return pd.concat([table, on_dividends])


def _write(path: Path, frames: Iterable[pd.DataFrame]) -> None:
    tables = map(_plain, frames)
    first = next(tables)
    if path.suffix == ".csv":
        options = pyarrow.csv.WriteOptions(quoting_style="none", quoting_header="none")
        writer = pyarrow.csv.CSVWriter(path, first.schema, write_options=options)
    else:
        writer = pyarrow.parquet.ParquetWriter(path, first.schema)
    with writer:
        for table in chain([first], tables):
            writer.write_table(table)


def _plain(frame: pd.DataFrame) -> pa.Table:
    table = pa.Table.from_pandas(frame, preserve_index=False).replace_schema_metadata()

    def plain(kind: pa.DataType) -> pa.DataType:
        if pa.types.is_timestamp(kind):
            return pa.date32()
        return kind if pa.types.is_primitive(kind) and kind != pa.null() else pa.string()

    return table.cast(pa.schema([(field.name, plain(field.type)) for field in table.schema]))
