"""Step 1: matching positions to their classes and risk arrays, and checking all three."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from riskcube.checks import mars as checks
from riskcube.columns import labels, lookup, pick
from riskcube.findings import Findings, some_of
from riskcube.inputs.folder import read_table
from riskcube.inputs.reading import Reader
from riskcube.mars import tables
from riskcube.mars.tables import POINTS

STEPS = np.array([-5, -4, -3, -2, -1, 1, 2, 3, 4, 5]) / 5  # of the margin interval


@dataclass(frozen=True)
class RiskData:
    """What the clearing house distributes. `gains` are by risk array; `moves` by class."""

    classes: pd.DataFrame
    series: pd.MultiIndex  # class, expiry, strike and right of each risk array
    close: np.ndarray
    gains: np.ndarray
    short_option_adjustment: np.ndarray
    moves: np.ndarray  # of the underlying
    rivals: np.ndarray  # by class: the cash classes that could each be its underlying, or ""


@dataclass(frozen=True)
class MarsPortfolio:
    """Positions and deposits as numbers. `account` is a place in `accounts`."""

    accounts: np.ndarray
    positions: pd.DataFrame
    deposits: pd.DataFrame


def read_folder(reader: Reader) -> tuple[RiskData, MarsPortfolio]:
    findings = reader.findings
    classes, arrays, positions = (
        read_table(reader, table, required=True)
        for table in (tables.CLASSES, tables.RISK_ARRAYS, tables.POSITIONS)
    )
    deposits = read_table(reader, tables.DEPOSITS)
    if not reader.broken:
        for name, frame in (("classes", classes), ("positions", positions)):
            if frame.empty:
                findings.error("holds no rows; there is nothing to margin", name)
    if reader.broken or classes.empty:
        findings.raise_problems()
    data = _risk_data(_checked_classes(classes, findings), arrays, findings)
    portfolio = _portfolio(positions, deposits, data, findings)
    findings.raise_problems()
    _check_arrays(data, portfolio.positions, findings)
    return data, portfolio


def _check_arrays(data: RiskData, positions: pd.DataFrame, findings: Findings) -> None:
    positions = positions[positions["net"] != 0]
    delivered = positions["delivered"].to_numpy()
    settling = np.unique(positions["class"][delivered])
    checks.underlying_apart(data.classes.iloc[settling], data.moves[settling], findings)

    series = positions[~delivered].drop_duplicates(["array", "fail"])
    owner, array, fail = (series[column].to_numpy() for column in ("class", "array", "fail"))
    held, gains = data.classes.iloc[owner].reset_index(drop=True), data.gains[array]
    spot = held["underlying_price"].to_numpy()
    move = spot * held["margin_interval_pct"] / 100
    held = held.assign(
        close=data.close[array],
        move=move.fillna(pd.Series(np.ptp(data.moves[owner], axis=1) / 2)),
        in_the_money=(series["sign"] * (spot - series["strike"])).to_numpy() > 0,
    )
    checks.flat_array(held, gains, findings)
    checks.array_unit(held, gains, findings)
    checks.array_type(held, gains, findings)
    checks.small_fail_interval(held[fail], gains[fail], findings)


def _checked_classes(classes: pd.DataFrame, findings: Findings) -> pd.DataFrame:
    by_group = classes.groupby("class_group", observed=True)
    for column in ("product_group", "offset_pct"):
        first = by_group[column].transform("first")
        message = f"differs from an earlier {column} of class group {{class_group}}; give it one"
        findings.reject(
            classes[classes[column].notna() & (classes[column] != first)], column, message
        )
    offset = by_group["offset_pct"].transform("first")
    shared = classes.groupby("product_group", observed=True)["class_group"].transform("nunique") > 1
    findings.reject(
        classes[shared & offset.isna()].drop_duplicates("class_group"),
        "offset_pct",
        "is empty; {class_group} shares the product group {product_group}, so it needs an offset",
    )
    at_par = classes["exchange_rate"] == 1
    currencies = sorted(classes["currency"][at_par].dropna().unique())
    if len(currencies) > 1:
        findings.warn(
            "mars_exchange_rate",
            currencies,
            "classes: {} all have an exchange_rate of 1; check it",
            scope="all",
        )
    in_euro = classes["currency"].isna() | (classes["currency"] == "EUR")
    foreign = ~at_par | (~in_euro & (in_euro & at_par).any())
    derivative = classes["class_type"].isin(["F", "O"])
    return classes.assign(
        offset=np.where(shared, offset / 100, 1.0),
        haircut=np.where(foreign, classes["currency_haircut_pct"] / 100, 0.0),
        size=classes["multiplier"] / np.where(classes["class_type"] == "V", 100, 1),
        of_prices=np.where(
            classes["array_type"].isna(), ~derivative, classes["array_type"] == "price"
        ),
    )


def _class_of(rows: pd.DataFrame, classes: pd.DataFrame) -> np.ndarray:
    symbols = classes["symbol"].array
    grid = np.full((len(classes["class_type"].cat.categories) + 1, len(symbols.categories) + 1), -1)
    grid[classes["class_type"].array.codes, symbols.codes] = np.arange(len(classes))
    return grid[rows["class_type"].array.codes, lookup(labels(symbols.categories), rows["symbol"])]


def _series(rows: pd.DataFrame, owner: np.ndarray) -> dict[str, np.ndarray]:
    """What names a series, with 0 for what does not apply to its class type."""
    option, future = (rows["class_type"] == "O").to_numpy(), (rows["class_type"] == "F").to_numpy()
    call, put = (rows["right"] == "call").to_numpy(), (rows["right"] == "put").to_numpy()
    return {
        "class": owner,
        "expiry": np.where(option | future, rows["expiry"].to_numpy().view(np.int64), 0),
        "strike": np.where(option, rows["strike"].round(9).fillna(-1), 0.0),
        "sign": option * (call * 1 - put),
    }


def find_arrays(data: RiskData, series: pd.DataFrame) -> np.ndarray:
    return data.series.get_indexer(pd.MultiIndex.from_frame(series[list(data.series.names)]))


def _risk_data(classes: pd.DataFrame, arrays: pd.DataFrame, findings: Findings) -> RiskData:
    owner = _class_of(arrays, classes)
    arrays, owner = arrays[owner >= 0], owner[owner >= 0]
    series = pd.MultiIndex.from_frame(pd.DataFrame(_series(arrays, owner)))
    repeated = series.duplicated()
    findings.reject(
        arrays[repeated], "symbol", "{class_type} {symbol} has an earlier risk array; keep one"
    )
    arrays, owner, series = arrays[~repeated], owner[~repeated], series[~repeated]
    values, close = arrays[list(POINTS)].to_numpy(), arrays["close"].to_numpy()
    of_prices = classes["of_prices"].to_numpy()[owner]
    findings.reject(
        arrays[(close < 0) & (arrays["class_type"] != "F")], "close", "{close:g} must be 0 or more"
    )

    shares = np.flatnonzero(of_prices & (arrays["class_type"] == "C").to_numpy())
    share, rivals = _underlyings(classes, classes.iloc[owner[shares]], close[shares])
    projected = np.vstack([values[shares], np.full(len(POINTS), np.nan)])[share]
    price = classes["underlying_price"].to_numpy()[:, None]
    by_interval = price * classes["margin_interval_pct"].to_numpy()[:, None] / 100 * STEPS
    return RiskData(
        classes,
        series,
        close,
        np.where(of_prices[:, None], values - close[:, None], values),
        arrays["short_option_adjustment"].to_numpy(),
        np.where(np.isnan(projected), by_interval, projected - price),
        rivals,
    )


def _underlyings(
    classes: pd.DataFrame, shares: pd.DataFrame, close: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Ruling 36: each class's underlying as a place in `shares`, or -1; and its `rivals`."""
    named = lookup(labels(shares["symbol"]), classes["symbol"])
    priced = classes[["class_group", "underlying_price"]].assign(place=np.arange(len(classes)))
    pairs = priced[named < 0].merge(
        shares[["class_group", "symbol"]].assign(share=np.arange(len(shares)), close=close)
    )
    gap = abs(pairs["close"] / pairs["underlying_price"] - 1)
    exact = gap < 1e-9
    # Failing that, one of the two prices may have been rounded.
    pairs = pairs[exact | ((gap < 0.01) & ~exact.groupby(pairs["place"]).transform("any"))]
    tied = pairs.duplicated("place", keep=False)
    named[pairs["place"][~tied]] = pairs["share"][~tied]
    rivals = np.full(len(classes), "", object)
    for place, symbols in pairs[tied].groupby("place")["symbol"]:
        rivals[place] = some_of(sorted(symbols))
    return named, rivals


def _portfolio(
    rows: pd.DataFrame, deposits: pd.DataFrame, data: RiskData, findings: Findings
) -> MarsPortfolio:
    classes, owner = data.classes, _class_of(rows, data.classes)
    option, future = (rows["class_type"] == "O").to_numpy(), (rows["class_type"] == "F").to_numpy()
    security, known = ~option & ~future, owner >= 0
    delivered = ~security & rows["dvp_date"].notna().to_numpy()
    net = rows["short"].to_numpy() - rows["long"].to_numpy()
    positions = pd.DataFrame(_series(rows, owner))
    array = find_arrays(data, positions)
    fail_interval = pick(classes["fail_interval_pct"].to_numpy(), owner)
    at_fail_interval = rows["fail"].to_numpy() & ~np.isnan(fail_interval)
    agreed = rows["delivery_price"].to_numpy() * net * pick(classes["size"].to_numpy(), owner)
    dvp = np.where(future & ~np.isnan(agreed), agreed, rows["dvp_amount"].to_numpy())
    settles = security | (future & delivered)

    def reject(broken: np.ndarray, column: str, message: str) -> None:
        findings.reject(
            rows[broken], column, "{class_type} {symbol} of account {account} " + message
        )

    reject(
        ~known & rows["symbol"].notna() & rows["class_type"].notna(),
        "symbol",
        "has no class; add it to classes",
    )
    described = known.copy()
    for column, needed in (
        ("expiry", ~security & ~delivered),
        ("strike", option),
        ("right", option),
    ):
        reject(known & needed & rows[column].isna(), column, f"needs its {column}")
        described &= ~(needed & rows[column].isna().to_numpy())
    reject(
        described & ~delivered & (array < 0),
        "symbol",
        "has no risk array; add its series to risk_arrays",
    )
    undecided = delivered & ~at_fail_interval & pick(data.rivals != "", owner, False)
    findings.reject(
        rows[undecided].assign(rivals=data.rivals[owner[undecided]]),
        "dvp_date",
        "{class_type} {symbol} of account {account} moves with its underlying, which could be any"
        " of {rivals}; give the underlying's C class the symbol {symbol}",
    )
    reject(
        known & delivered & ~at_fail_interval & np.isnan(data.moves[owner, 0]),
        "dvp_date",
        "moves with its underlying; give its class a margin_interval_pct, or its group a C array"
        " at its underlying_price",
    )
    reject(known & security & np.isnan(dvp), "dvp_amount", "needs its dvp_amount")
    reject(
        known & future & delivered & np.isnan(dvp),
        "delivery_price",
        "has expired, and needs its delivery price",
    )
    reject(
        option & ~delivered & at_fail_interval,
        "fail",
        "is an open option, which cannot move by fail_interval_pct",
    )
    one_sided = (net != 0) & (rows["long"] * rows["short"] == 0)
    if len(odd := rows["row"][settles & one_sided & (dvp * net <= 0)].to_numpy()):
        findings.warn(
            "dvp_sign",
            "positions",
            f"{{}}, rows {some_of(odd)}: a purchase has a negative dvp_amount, and a sale a"
            " positive one",
            scope="all",
        )

    account, names = pd.factorize(rows["account"], sort=True)
    positions = positions.assign(
        account=account,
        fail=rows["fail"].to_numpy(),
        delivered=delivered,
        array=array,
        net=net,
        dvp=np.where(settles, dvp, 0.0),
    )
    group = lookup(labels(classes["class_group"].cat.categories), deposits["class_group"])
    findings.reject(
        deposits[group < 0], "class_group", "unknown class group {class_group!r}; add it to classes"
    )
    if len(idle := np.setdiff1d(labels(deposits["account"]), labels(names))):
        findings.warn(
            "idle_deposit", idle, "deposits names {}, which hold no positions", scope="account"
        )
    pledged = {
        "account": lookup(labels(names), deposits["account"]),
        "group": group,
        "futures": (deposits["covers"] == "futures").to_numpy(),
        "shares": deposits["shares"].to_numpy(),
    }
    return MarsPortfolio(labels(names), positions, pd.DataFrame(pledged))
