"""Trades with one quantity, whose sign or side says which way they go."""

import numpy as np
import pandas as pd

from riskcube.inputs.reading import sides, vocabulary
from riskcube.inputs.reading.layouts.blocks import ColumnBlock, Layout, Top
from riskcube.inputs.reading.qualifiers import Cells, Rule, TypedRows, by_word, is_repo
from riskcube.inputs.reading.vocabulary import fold
from riskcube.inputs.schema import Column, number, text


def signed_quantity(top: Top) -> Layout | None:
    """Positions with a quantity that is negative for a short, or that has a side beside it."""
    if "quantity" not in top.found or top.found.keys() & {"long", "short"}:
        return None
    places = top.places() | {"quantity": top.place("quantity")}
    quantity = number("quantity", required=True, quantity=True)
    if not _has_side(top, "quantity"):
        return _signed(top, places, quantity, _long_and_short, ("long", "short"))
    return Layout(
        [ColumnBlock(places | {"side": top.place("side")})],
        (quantity, text("side", required=True)),
        ((_by_side, ("quantity", "side")),),
        derived=("long", "short"),
    )


def signed_nominal(top: Top) -> Layout | None:
    """Bond trades whose nominal is negative for a sale, with no side or with a broker's."""
    if top.table.name != "bond_trades" or top.is_ours("side") or "nominal" not in top.found:
        return None
    nominal = top.column("nominal", above=None)
    if _has_side(top, "nominal"):
        return Layout([ColumnBlock(top.places())], (nominal,), ((_unsigned, ("nominal",)),))
    return _signed(top, top.places("side"), nominal, _sides, ("side",))


def _has_side(top: Top, size: str) -> bool:
    """A column such as Action is something else if it has no side, and the sizes have signs."""
    if "side" not in top.found:
        return False
    place = top.place("side")
    if top.is_ours("side") or fold(top.names[place]) not in vocabulary.ACTION_HEADERS:
        return True
    if not np.isnan([sides.sign(cell) for cell in top.sheet.distinct(place)]).all():
        return True
    return not any(cell.startswith(("-", "(")) for cell in top.sheet.distinct(top.place(size)))


def _signed(
    top: Top, places: dict[str, int], size: Column, rule: Rule, derived: tuple[str, ...]
) -> Layout:
    """Every other column is searched too, since one may hold the sides under any heading."""
    others = {f"other {p}": p for p, name in enumerate(top.names) if p not in places.values()}

    def no_unread_side(rows: TypedRows, columns: Cells) -> None:
        positive = columns.pop(rows.headings[size.name]).to_numpy() > 0
        message = f"{{cell!r}} may be the side; if so, pass --column {top.table.name}.side=HEADER"
        for heading, cells in columns.items():
            sold = by_word(cells, sides.is_sale, False)
            rows.reject(sold & positive, heading, message, cells)

    return Layout(
        [ColumnBlock(places | others)],
        (size, *map(text, others)),
        ((no_unread_side, (size.name, *others)), (rule, (size.name,))),
        derived,
    )


def _hold(rows: TypedRows, quantity: np.ndarray) -> None:
    rows.frame["long"] = np.maximum(quantity, 0) + 0.0  # never -0.0
    rows.frame["short"] = np.maximum(-quantity, 0) + 0.0


def _long_and_short(rows: TypedRows, columns: Cells) -> None:
    (quantity,) = columns.values()
    _hold(rows, quantity.to_numpy())


def _by_side(rows: TypedRows, columns: Cells) -> None:
    (_, quantity), (heading, cells) = columns.items()
    sign = by_word(cells, lambda cell: sides.sign(cell, heading), np.nan)
    unknown = np.isnan(sign) & cells.notna()
    rows.reject(unknown, heading, "{cell!r} is not one of long, short, buy, sell", cells)
    contrary = (sign > 0) & (quantity < 0)
    rows.reject(contrary, heading, "{cell!r} contradicts the negative quantity", cells)
    _hold(rows, np.where(contrary, np.nan, sign * quantity.abs()))


def _sides(rows: TypedRows, columns: Cells) -> None:
    ((heading, nominal),) = columns.items()
    if not (nominal < 0).any():
        rows.survey.unproven = (
            "has no column side, and no negative nominal to show that signs stand for it; add it,"
            " or map yours with --column bond_trades.side=HEADER"
        )
    message = "{cell} has no side, and on a repo a sign does not give one; add a side column"
    rows.reject(is_repo(rows.frame) & nominal.notna(), heading, message, nominal)
    rows.reject((nominal == 0) & ~is_repo(rows.frame), heading, "must not be 0", nominal)
    both = rows.frame["side"].cat.categories
    codes = np.where(nominal < 0, both.get_loc("short"), both.get_loc("long"))
    rows.frame["side"] = pd.Categorical.from_codes(codes, both)
    rows.frame["nominal"] = nominal.abs().where(nominal != 0)


def _unsigned(rows: TypedRows, columns: Cells) -> None:
    ((heading, nominal),) = columns.items()
    contrary = (nominal < 0) & (rows.frame["side"] == "long")
    rows.reject(contrary, heading, "{cell} contradicts the side, which is a purchase", nominal)
    rows.reject(nominal == 0, heading, "must not be 0", nominal)
    rows.frame["nominal"] = nominal.abs().where((nominal != 0) & ~contrary)
