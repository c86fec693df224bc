"""The positions that MARS margins: converted between futures classes, netted, and covered."""

import numpy as np
import pandas as pd

from riskcube.columns import pick, starts
from riskcube.jit import kernel
from riskcube.mars.resolving import RiskData, find_arrays

BOOK = ["account", "fail"]
_SERIES = [*BOOK, "class", "delivered", "expiry", "strike", "sign"]


def of_class(data: RiskData, rows: pd.DataFrame, column: str) -> np.ndarray:
    """A column of `classes` for each row; text comes as its code."""
    cells = data.classes[column]
    values = cells.array.codes if isinstance(cells.dtype, pd.CategoricalDtype) else cells.to_numpy()
    return np.asarray(values[rows["class"].to_numpy()])


def is_type(
    data: RiskData, rows: pd.DataFrame, *types: str, column: str = "class_type"
) -> np.ndarray:
    return np.asarray(data.classes[column].isin(types).to_numpy()[rows["class"].to_numpy()])


def net_series(rows: pd.DataFrame, data: RiskData) -> pd.DataFrame:
    """One row for each series of each book, in order of class and then of expiry."""
    totals = {"net": "sum", "dvp": "sum", "array": "max"}
    return convert_futures(rows, data).groupby(_SERIES, as_index=False).agg(totals)


def convert_futures(rows: pd.DataFrame, data: RiskData) -> pd.DataFrame:
    """Step 1: a future becomes contracts of the smallest class, held beside it, that divides it."""
    live = rows[is_type(data, rows, "F") & ~rows["delivered"]]
    held = live.loc[live["net"] != 0, [*BOOK, "class"]].drop_duplicates()
    held = held.assign(
        **{c: of_class(data, held, c) for c in ("class_group", "currency", "multiplier")}
    )
    pairs = held.merge(held, on=[*BOOK, "class_group", "currency"], suffixes=("", "_small"))
    ratio = pairs["multiplier"] / pairs["multiplier_small"]
    divides = (ratio > 1.5) & ((ratio - ratio.round()).abs() < 1e-9)
    pairs = pairs.assign(factor=ratio.round())[divides]
    if pairs.empty:
        return rows
    best = pairs.sort_values(["multiplier_small", "class_small"]).drop_duplicates([*BOOK, "class"])
    moved = live.reset_index().merge(best, on=[*BOOK, "class"]).set_index("index")
    moved = moved.assign(**{"class": moved["class_small"], "net": moved["net"] * moved["factor"]})
    # Gains are per unit of the underlying, so its own array serves if the other is lacking.
    array = find_arrays(data, moved)
    moved["array"] = np.where(array < 0, moved["array"], array)
    return pd.concat([rows.drop(moved.index), moved[rows.columns]])


def mark_price(series: pd.DataFrame, data: RiskData) -> np.ndarray:
    """The close; an exercised option's in-the-money amount; an expired future's underlying."""
    spot, sign = of_class(data, series, "underlying_price"), series["sign"].to_numpy()
    delivered = np.where(sign == 0, spot, sign * (spot - series["strike"].to_numpy()))
    return np.where(series["delivered"], delivered, pick(data.close, series["array"].to_numpy()))


def cover(series: pd.DataFrame, deposits: pd.DataFrame, data: RiskData) -> pd.DataFrame:
    """Deposits cover short calls, dearest first; or short futures, largest then furthest."""
    net, future = series["net"].to_numpy(), is_type(data, series, "F")
    on_shares = is_type(data, series, "E", "S", column="product_type")
    eligible = (net > 0) & ~series["fail"] & on_shares & (future | (series["sign"] == 1))
    shorts = series.assign(
        group=of_class(data, series, "class_group"),
        futures=future,
        rank=-np.where(future, net, mark_price(series, data)),
        further=~series["expiry"],
    )[eligible]
    pledge = ["account", "group", "futures"]
    shorts = shorts.reset_index().merge(deposits.groupby(pledge, as_index=False).sum(), on=pledge)
    shorts = shorts.sort_values([*pledge, "rank", "further", "index"])
    covered = np.zeros(len(series))
    if len(shorts):
        runs = starts(*(shorts[column].to_numpy() for column in pledge))
        amounts = (shorts["shares"], shorts["net"], of_class(data, shorts, "multiplier"))
        covered[shorts["index"]] = _cover(runs, *(np.array(cells, float) for cells in amounts))
    left = 1 - np.divide(covered, net, out=np.zeros(len(net)), where=covered > 0)
    return series.assign(net=net - covered, dvp=series["dvp"] * left, covered=covered)


@kernel
def _cover(runs: np.ndarray, shares: np.ndarray, short: np.ndarray, size: np.ndarray) -> np.ndarray:
    covered = np.zeros(len(short))
    for run in range(len(runs) - 1):
        left = shares[runs[run]]
        for row in range(runs[run], runs[run + 1]):
            covered[row] = min(short[row], np.floor(left / size[row] + 1e-9))
            left -= covered[row] * size[row]
    return covered
