"""A sweep: the run again under other stress periods, other parameters, or a shock."""

from copy import deepcopy
from dataclasses import replace
from itertools import product

import pandas as pd

from . import margins
from .market import Market

KEYS = ["section", "account", "currency"]


def dotted(table, prefix=""):
    """Nested tables as one, with keys such as `commodity.total.decorrelation`."""
    flat = {}
    for key, value in table.items():
        flat |= (
            dotted(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
        )
    return flat


def with_parameters(book, settings):
    model = deepcopy(book.model)
    for key, value in settings.items():
        *tables, name = key.split(".")
        table = model
        for inner in tables:
            table = table[inner]
        table[name] = value
    return replace(book, model=model)


def variants(book, spec):
    """Each variant's name, book and shock."""
    yield "base", book, None
    for stress in spec["stress"]:
        keys = [f"{section}stressed.periods" for section in ("", "commodity.", "fixed_income.")]
        yield stress["name"], with_parameters(book, dict.fromkeys(keys, stress["periods"])), None
    grid = dotted(spec["grid"])
    for values in product(*grid.values()):
        settings = dict(zip(grid, values, strict=True))
        name = ", ".join(f"{key}={value}" for key, value in settings.items())
        yield name, with_parameters(book, settings), None
    for shock in spec["shock"]:
        yield shock["name"], book, shock


def sweep(book, today, spec):
    """The `sweep` table, and `variants`, which sums it at today's rates."""
    figures = {}
    for name, varied, shock in variants(book, spec):
        run = margins.run(varied, today, shock)
        rows = run["margins"].set_index(KEYS)[["initial_margin", "fail_margin", "total_margin"]]
        rows = rows.join(run["portfolios"].groupby(KEYS)[["ordinary", "stressed"]].sum())
        change = rows - figures.get("base", rows)[rows.columns]
        figures[name] = rows.join(change[["initial_margin", "total_margin"]].add_suffix("_change"))
    table = pd.concat(figures, names=["variant"])
    market, home = Market(book, "equity", today), book.model["clearing_currency"]
    fx = [market.fx(currency, home) for currency in table.index.get_level_values("currency")]
    whole = table.mul(fx, axis=0).groupby("variant").sum()
    return {"sweep": table.reset_index(), "variants": whole.reset_index()}
