"""Steps 2 to 12: from netted series to each account's requirement."""

import numpy as np
import pandas as pd

from riskcube.checks import mars as checks
from riskcube.columns import pick, starts, sums
from riskcube.findings import Findings
from riskcube.mars.netting import BOOK, cover, is_type, mark_price, net_series, of_class
from riskcube.mars.resolving import STEPS, MarsPortfolio, RiskData
from riskcube.mars.tables import POINTS
from riskcube.portfolios.accounts import BOOKS

_PARTS = ["spread_margin", "premium_margin", "mtm_margin"]
_OFFSET_POINTS = [f"offset_{point}" for point in POINTS]


def margin_accounts(
    portfolio: MarsPortfolio, data: RiskData, findings: Findings
) -> dict[str, pd.DataFrame]:
    """The output tables, by name."""
    series = cover(net_series(portfolio.positions, data), portfolio.deposits, data)
    class_groups = _class_groups(_classes(series, data, findings), data)
    product_groups = _product_groups(class_groups)
    books = product_groups["account"].to_numpy() * 2 + product_groups["fail"].to_numpy()
    total = sums(books, product_groups["total_margin"].to_numpy(), 2 * len(portfolio.accounts))
    held = np.unique(books // 2)
    standard, fail = np.maximum(total.reshape(-1, 2)[held], 0).T  # steps 11 and 12
    margins = {"standard_margin": standard, "fail_margin": fail, "total_margin": standard + fail}

    def named(frame: pd.DataFrame) -> pd.DataFrame:
        coded = pd.Categorical.from_codes
        groups = [column for column in ("product_group", "class_group") if column in frame]
        return frame.assign(
            account=coded(frame["account"], portfolio.accounts),
            fail=coded(frame["fail"] * 1, BOOKS),
            **{column: coded(frame[column], dtype=data.classes[column].dtype) for column in groups},
        ).rename(columns={"fail": "book"})

    checks.zero_margin(named(_unhedged(product_groups, series, data)), findings)
    return {
        "margins": pd.DataFrame({"account": portfolio.accounts[held]} | margins),
        "product_groups": named(product_groups),
        "class_groups": named(class_groups),
    }


def _unhedged(product_groups: pd.DataFrame, series: pd.DataFrame, data: RiskData) -> pd.DataFrame:
    """Of the groups without additional margin, those where nothing offsets a position's risk."""
    free = product_groups[product_groups["additional_margin"] == 0]
    keys = [*BOOK, "product_group"]
    held = series.assign(product_group=of_class(data, series, "product_group"))
    held = held[held["account"].isin(free["account"]) & (held["net"] != 0)].merge(free[keys])
    loses_on_rise = (held["net"] > 0) != (held["sign"] == -1)
    paid_for = (held["sign"] != 0) & (held["net"] < 0) & ~held["delivered"]
    riskless = paid_for | of_class(data, held, "settles_today")
    sides = held[keys].assign(rise=loses_on_rise, fall=~loses_on_rise, at_risk=~riskless)
    groups = sides.groupby(keys, as_index=False).any()
    return free.merge(groups.loc[groups["at_risk"] & (groups["rise"] != groups["fall"]), keys])


def _spreads(
    series: pd.DataFrame, data: RiskData, edges: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Step 2: each class's spot and non-spot spread quantity, and what each series has at risk."""
    net = series["net"].to_numpy()
    live = is_type(data, series, "F") & ~series["delivered"].to_numpy()
    owner, futures = np.repeat(np.arange(len(edges) - 1), np.diff(edges)), np.where(live, net, 0.0)
    short, long = sums(owner, np.maximum(futures, 0)), sums(owner, np.maximum(-futures, 0))

    def nearest(chosen: np.ndarray) -> np.ndarray:
        rows = np.flatnonzero(chosen)
        return rows[starts(owner[rows])[:-1]]

    spread, front = np.minimum(short, long), nearest(futures != 0)
    spot = np.minimum(sums(owner[front], np.abs(net[front]), len(spread)), spread)
    at_risk = np.where(live, 0.0, net)
    bearer = nearest(futures * (short - long)[owner] > 0)  # ruling 25
    at_risk[bearer] = (short - long)[owner[bearer]]
    return spot, 2 * spread - spot, at_risk


def _gains(series: pd.DataFrame, data: RiskData) -> np.ndarray:
    """Step 6: each series' gain per unit at the ten points."""
    array, sign, delivered = (series[c].to_numpy() for c in ("array", "sign", "delivered"))
    spot = of_class(data, series, "underlying_price")
    gains = np.empty((len(series), len(POINTS)))
    gains[~delivered] = data.gains[array[~delivered]]
    gains[delivered] = data.moves[series["class"][delivered]]

    interval = of_class(data, series, "fail_interval_pct") / 100
    failing = series["fail"].to_numpy() & ~np.isnan(interval)
    price = np.where(is_type(data, series, "F", "O"), spot, pick(data.close, array))
    gains[failing] = (price * interval)[failing, None] * STEPS
    rights = failing & is_type(data, series, "C") & ~of_class(data, series, "of_prices")
    gains[rights] = _failed_rights(series[rights], gains[rights], data)
    gains[delivered & (sign == -1)] *= -1

    adjustment = pick(data.short_option_adjustment, array)
    exposed = ~delivered & (series["net"] > 0) & (sign * (spot - series["strike"]) < 0)
    for side, point in ((1, -1), (-1, 0)):
        rows = np.flatnonzero(exposed & (sign == side))
        gains[rows, point] = np.fmax(gains[rows, point], adjustment[rows])
    return gains


def _failed_rights(rights: pd.DataFrame, on_own_price: np.ndarray, data: RiskData) -> np.ndarray:
    """Ruling 35: at each point, whichever reading of the fail interval loses most.

    It may move the right's own price, or the share's; and a fail never costs less than the array.
    """
    by_array, spot = data.gains[rights["array"]], of_class(data, rights, "underlying_price")
    move = spot * of_class(data, rights, "fail_interval_pct") / 100
    usual = np.ptp(data.moves[rights["class"]], axis=1) / 2
    known = usual > 0
    on_share = move[:, None] * STEPS  # one for one, where the array's own interval is unknown
    on_share[known] = _stretched(by_array[known], move[known] / usual[known])
    readings = np.array([on_own_price, on_share, by_array])
    short = rights["net"].to_numpy()[:, None] > 0
    return np.where(short, readings.max(axis=0), readings.min(axis=0))


def _stretched(gains: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """Risk arrays over `factor` times their interval: straight between points, and beyond them."""
    points, at = np.insert(gains, 5, 0.0, axis=1), 5 + 5 * factor[:, None] * STEPS
    below = np.clip(np.floor(at), 0, 9).astype(int)
    low, high = (np.take_along_axis(points, below + side, axis=1) for side in (0, 1))
    return np.asarray(low + (at - below) * (high - low))


def _classes(series: pd.DataFrame, data: RiskData, findings: Findings) -> pd.DataFrame:
    """Steps 2 to 6 for each class of each book, in the clearing currency (ruling 26)."""
    edges = starts(*(series[column].to_numpy() for column in (*BOOK, "class")))
    classes = series[[*BOOK, "class"]].iloc[edges[:-1]].reset_index(drop=True)
    rate, haircut = of_class(data, classes, "exchange_rate"), of_class(data, classes, "haircut")

    def total(amounts: np.ndarray) -> np.ndarray:
        return np.asarray(np.add.reduceat(amounts, edges[:-1]))

    def converted(amounts: np.ndarray) -> np.ndarray:
        return np.asarray(amounts * rate * (1 + haircut * np.sign(amounts)))

    spot, regular, at_risk = _spreads(series, data, edges)
    spread = np.zeros(len(classes))
    for column, quantity in (("spot_spread_rate", spot), ("regular_spread_rate", regular)):
        spread += np.where(quantity > 0, quantity * of_class(data, classes, column), 0.0)
        lacking = classes["class"][(quantity > 0) & np.isnan(of_class(data, classes, column))]
        message = "is empty, and {symbol} is held long and short; give the rate, or 0"
        findings.reject(data.classes.iloc[np.unique(lacking)], column, message)

    net = series["net"].to_numpy()
    sign = series["sign"].to_numpy()
    size = of_class(data, series, "size")
    value = mark_price(series, data) * net * size
    option, future = is_type(data, series, "O"), is_type(data, series, "F")
    settles = ~option & (~future | series["delivered"].to_numpy())
    points = converted(total(_gains(series, data) * (at_risk * size)[:, None]).T)
    minimum = np.nan_to_num(of_class(data, classes, "minimum_rate")) * rate * (1 + haircut)
    return classes.assign(
        spot_spread_quantity=spot,
        regular_spread_quantity=regular,
        covered_quantity=total(series["covered"].to_numpy()),
        spread_margin=converted(spread),
        premium_margin=converted(total(np.where(option, value, 0.0))),  # step 4
        mtm_margin=converted(total(np.where(settles, value - series["dvp"], 0.0))),  # steps 3 and 5
        **dict(zip(POINTS, points, strict=True)),
        calls=minimum * total(net * (sign == 1)),
        puts=minimum * total(net * (sign == -1)),
        futures_minimum=minimum * total(net * future),
        securities_minimum=minimum * np.abs(total(net * (~option & ~future))),
    )


def _class_groups(classes: pd.DataFrame, data: RiskData) -> pd.DataFrame:
    """Steps 7 and 8."""
    keys = {column: of_class(data, classes, column) for column in ("product_group", "class_group")}
    groups = (
        classes.assign(**keys)
        .drop(columns="class")
        .groupby([*BOOK, *keys], as_index=False)
        .sum(skipna=False)
    )
    offsets = data.classes.groupby("class_group", observed=False)["offset"].first().to_numpy()
    offset, points = offsets[groups["class_group"]], groups[list(POINTS)].to_numpy()
    options = groups.pop("calls").abs() + groups.pop("puts").abs()
    premium = groups["premium_margin"]
    options = options.where(premium > 0, np.minimum(options, premium.abs()))
    futures = groups["futures_minimum"].abs()
    groups = groups.assign(
        futures_minimum=futures,
        options_minimum=options,
        minimum_margin=options + futures + groups["securities_minimum"],
        offset_pct=100 * offset,
    )
    groups[_OFFSET_POINTS] = np.where(points < 0, points * offset[:, None], points)
    return groups


def _product_groups(class_groups: pd.DataFrame) -> pd.DataFrame:
    """Steps 9 and 10."""
    keys = [*BOOK, "product_group"]
    amounts = [*_PARTS, "minimum_margin", *_OFFSET_POINTS]
    groups = class_groups.groupby(keys, as_index=False)[amounts].sum(skipna=False)
    groups = groups.rename(columns=dict(zip(_OFFSET_POINTS, POINTS, strict=True)))
    additional = np.maximum(groups[list(POINTS)].to_numpy().max(axis=1), 0)
    total = groups[_PARTS].to_numpy().sum(axis=1) + np.maximum(additional, groups["minimum_margin"])
    groups = groups.assign(additional_margin=additional, total_margin=total)
    return groups[[*keys, *_PARTS, "additional_margin", "minimum_margin", "total_margin", *POINTS]]
