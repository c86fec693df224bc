"""A clearing house small enough to follow by hand, which sends an input folder each night."""

import itertools

import numpy as np
import pandas as pd

import tasks
from riskcube.store.history import open_version
from tests.markets import CLOSES, DAYS, MODEL

FRIDAY = DAYS[-1]  # the last day of the history that it starts with
NIGHTS = pd.bdate_range(FRIDAY, periods=70)[1:].strftime("%Y-%m-%d").tolist()
MONDAY, TUESDAY, WEDNESDAY, THURSDAY = NIGHTS[:4]
STRESS = '[[shock]]\nname = "fall"\nprices_pct = { "*" = -30 }\n'


class House:
    """It lists the share S, a future on it and one on oil. Each closed at 100 on Friday.

    `rows` are the next input's tables, and `closes` its prices, which are sent only once.
    """

    def __init__(self, root, data=None):
        self.root, self.data, self.model = root, str(data or root / "data"), MODEL
        self.rows, self.files, self.inputs, self._numbers = {}, {}, {}, itertools.count()
        self.listed = {"S": {"kind": "stock"}}
        self.future("FUT")
        self.future("OIL", underlying="CRUDE", section="commodity")
        self.closes = {
            (day, name): close
            for name in self.listed
            for day, close in zip(DAYS, CLOSES, strict=True)
        }

    def future(self, name, **terms):
        usual = {"kind": "future", "underlying": "S", "multiplier": 100, "settlement": "cash"}
        self.listed[name] = usual | {"expiry": "2024-12-20"} | terms

    def add(self, table, **cells):
        self.rows.setdefault(table, []).append(cells)

    def hold(self, name, net_long, account="A", **cells):
        sides = {"long": max(net_long, 0), "short": max(-net_long, 0)}
        self.add("positions", account=account, instrument=name, **sides, **cells)

    def close(self, day, close=None, **closes):
        """The same `close` for everything, but for those named. None is a missing close."""
        every = dict.fromkeys(self.listed, close) | closes
        self.closes |= {(day, name): c for name, c in every.items() if c is not None}

    def write(self, day):
        folder = self.root / f"input-{next(self._numbers)}"
        folder.mkdir()
        prices = [{"date": d, "instrument": n, "close": c} for (d, n), c in self.closes.items()]
        rates = [
            {"date": date, "curve": "EUR", "tenor_days": 365, "rate_pct": 0.0}
            for date in sorted({date for date, _ in self.closes})
        ]
        listed = [{"instrument": n, "currency": "EUR"} | terms for n, terms in self.listed.items()]
        tables = {"instruments": listed, "prices": prices, "rates": rates}
        for table, rows in self.rows.items():
            tables[table] = tables.get(table, []) + rows
        for table, rows in tables.items():
            if rows:
                pd.DataFrame(rows).to_csv(folder / f"{table}.csv", index=False)
        for name, text in ({"model.toml": self.model} | self.files).items():
            (folder / name).write_text(text)
        self.closes, self.inputs[day] = {}, folder
        self.rows.pop("prices", None)
        return folder

    def night(self, day, close=None, *, options=None, **closes):
        self.close(day, close, **closes)
        self.write(day)
        return self.again(day, **options or {})["run"]

    def again(self, day, **options):
        return tasks.end_of_day(self.inputs[day], self.data, date=day, **options)

    def correct(self, day, table, change):
        """Edit a table of that night's input."""
        path = self.inputs[day] / f"{table}.csv"
        change(pd.read_csv(path)).to_csv(path, index=False)

    def correct_close(self, day, name, close):
        def change(rows):
            is_it = (rows["date"] == day) & (rows["instrument"] == name)
            row = pd.DataFrame([{"date": day, "instrument": name, "close": close}])
            return pd.concat([rows[~is_it], row])

        self.correct(day, "prices", change)

    def run(self, day):
        return tasks.open_output(f"{self.data}/runs/{day}")

    @property
    def store(self):
        return f"{self.data}/store"

    def stored(self):
        """The latest version's closes, by day and instrument."""
        panel = open_version(self.store)[0].panel("close")
        return {
            (str(panel.dates[day]), panel.names[series]): panel.values[day, series]
            for day, series in np.argwhere(~np.isnan(panel.values))
        }


def variation(run):
    """What all its accounts are called for, debts positive."""
    return run.table("margins")["variation_margin"].sum()


def found(run, severity="warning"):
    """Each check and subject."""
    rows = run.table("checks").query("severity == @severity")
    return set(zip(rows["check"], rows["subject"], strict=True))
