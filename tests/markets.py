"""A market small enough to work out by hand."""

import itertools
import shutil

import numpy as np
import pandas as pd
import pytest

import tasks
from riskcube import InputError

DAYS = pd.bdate_range(end="2024-06-21", periods=16).strftime("%Y-%m-%d").tolist()
TODAY, YESTERDAY = DAYS[-1], DAYS[-2]
# The stress period holds the last ten days; at 90% its measure is the worst one-day loss of them.
MODEL = f"""
[ordinary]
lookback = 10
scaling_window = 3
holding_period = 1
confidence = 0.9
[stressed]
periods = [[{DAYS[-10]}, {TODAY}]]
holding_period = 1
confidence = 0.9
"""
# One fall of 20% and one rise of 25%.
CLOSES = [100.0] * 8 + [80.0] * 3 + [100.0] * 5


def problems(function, *arguments, **keywords):
    with pytest.raises(InputError) as caught:
        function(*arguments, **keywords)
    return str(caught.value)


class Tiny:
    """Starts with the stock S, a flat EUR curve at 0%, and no positions."""

    def __init__(self, root, client, *, in_this_thread=False):
        self.root, self.client, self.model, self.rows = root, client, MODEL, {}
        self._numbers, self.in_this_thread = itertools.count(), in_this_thread
        self.stock("S", CLOSES)
        self.curve("EUR", {365: 0.0})

    def add(self, table, **cells):
        self.rows.setdefault(table, []).append(cells)

    def series(self, table, column, values, **cells):
        """The values are those of the last days; None is a gap."""
        for day, value in zip(DAYS[-len(values) :], values, strict=True):
            if value is not None:
                self.add(table, date=day, **cells, **{column: value})

    def instrument(self, name, kind, closes=(), **terms):
        self.add("instruments", **{"instrument": name, "kind": kind, "currency": "EUR"} | terms)
        if len(closes):
            self.series("prices", "close", closes, instrument=name)

    def stock(self, name, closes, **terms):
        self.instrument(name, "stock", closes, **terms)

    def option(self, name, close=5.0, vol=20.0, **terms):
        terms = {
            "underlying": "S",
            "expiry": "2025-06-21",
            "strike": 100,
            "right": "call",
            "style": "european",
        } | terms
        self.instrument(name, "option", [close], **terms)
        if vol is not None:
            self.quotes(
                name,
                np.broadcast_to(vol, len(DAYS)),
                **{k: terms[k] for k in ("underlying", "expiry", "strike")},
            )

    def quotes(self, name, vols, underlying="S", expiry="2025-06-21", strike=100):
        self.series(
            "option_quotes",
            "implied_vol_pct",
            vols,
            option=name,
            underlying=underlying,
            expiry=expiry,
            strike=strike,
        )

    def curve(self, name, points):
        self.rows["rates"] = [row for row in self.rows.get("rates", []) if row["curve"] != name]
        for tenor, rates in points.items():
            self.series(
                "rates",
                "rate_pct",
                rates if isinstance(rates, list) else [rates] * len(DAYS),
                curve=name,
                tenor_days=tenor,
            )

    def hold(self, instrument, net_long, account="A", **cells):
        sides = {"long": max(net_long, 0), "short": max(-net_long, 0)}
        self.add(
            "positions",
            **{"account": account, "instrument": instrument, "trade_price": 100} | sides | cells,
        )

    def write(self):
        folder = self.root / "input"
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
        for table, rows in self.rows.items():
            if rows:
                pd.DataFrame(rows).to_csv(folder / f"{table}.csv", index=False)
        (folder / "model.toml").write_text(self.model)
        return folder

    def out(self):
        return self.root / f"out-{next(self._numbers)}"

    @property
    def _runs_on(self):
        return None if self.in_this_thread else self.client

    def run(self, date=TODAY, **options):
        return tasks.run(self.write(), date=date, out=self.out(), client=self._runs_on, **options)

    def shocked(self, job, moves, **options):
        """A sweep or a stress test of one shock, named s."""
        (spec := self.root / "spec.toml").write_text(f'[[shock]]\nname = "s"\n{moves}')
        where = {"out": self.out(), "client": self._runs_on}
        return job(self.write(), date=TODAY, spec=spec, **where, **options)

    def stressed(self):
        return self.run().table("portfolios")["stressed"].item()

    def returns(self, factor, run=None):
        """The factor's unscaled returns on the last ten days."""
        cubes = (run or self.run()).cubes()
        return cubes["returns"].sel(factor=factor).to_numpy()[0, -10:]

    def refusal(self, **options):
        return problems(self.run, **options)


def warnings(output):
    """Each warning's check and subject."""
    rows = output.table("checks").query("severity == 'warning'")
    return set(zip(rows["check"], rows["subject"], strict=True))


def edit(path, change):
    """Rewrite a CSV table through `change(frame)`."""
    change(pd.read_csv(path, keep_default_na=False, na_values=[""])).to_csv(path, index=False)


def assert_same_margins(left, right, tables=("margins", "portfolios")):
    for name in tables:
        pd.testing.assert_frame_equal(left.table(name), right.table(name), rtol=1e-10, atol=1e-6)
