"""The input folder, as plain rows and dictionaries."""

import csv
import tomllib
from collections import defaultdict
from dataclasses import dataclass
from datetime import date
from types import SimpleNamespace as Row

SECTIONS = ("equity", "commodity", "fixed_income")


def read_cell(text):
    if text in ("", "true", "false"):
        return {"": None, "true": True, "false": False}[text]
    for parse in (float, date.fromisoformat):
        try:
            return parse(text)
        except ValueError:
            pass
    return text


def read_rows(path):
    with path.open() as lines:
        return [Row(**{k: read_cell(v) for k, v in row.items()}) for row in csv.DictReader(lines)]


def read_toml(path):
    return tomllib.loads(path.read_text())


def changed(row, **cells):
    return Row(**vars(row) | cells)


@dataclass(frozen=True)
class Book:
    date: date  # the day that the overrides are for
    model: dict
    accounts: dict
    instruments: dict
    bonds: dict
    overrides: dict
    positions: list
    bond_trades: list
    dividends: list
    borrow: list
    splits: list
    holidays: list
    inflation: dict  # [index, "2025-08"]
    closes: dict  # [instrument][day]
    quotes: dict  # [day][option]
    curves: dict  # [curve][day][tenor], in percent
    euros: dict  # [currency][day]: what one euro costs

    def parameters(self, section, table):
        """A key that a section leaves out is that of the top-level table of the same name."""
        return Row(**self.model[table] | self.model.get(section, {}).get(table, {}))

    def clearing_currency(self, account):
        listed = self.accounts.get(account)
        return (listed and listed.clearing_currency) or self.model["clearing_currency"]

    def override(self, instrument, column):
        return getattr(self.overrides.get(instrument), column, None)


def read_book(folder, day):
    def rows(table):
        return read_rows(folder / f"{table}.csv")

    closes, quotes, euros = defaultdict(dict), defaultdict(dict), defaultdict(dict)
    curves = defaultdict(lambda: defaultdict(dict))
    for row in rows("prices"):
        closes[row.instrument][row.date] = row.close
    for row in rows("option_quotes"):
        quotes[row.date][row.option] = row
    for row in rows("rates"):
        curves[row.curve][row.date][row.tenor_days] = row.rate_pct
    for row in rows("fx"):
        euros[row.quote][row.date] = row.rate
    return Book(
        date=day,
        model=read_toml(folder / "model.toml"),
        accounts={row.account: row for row in rows("accounts")},
        instruments={row.instrument: row for row in rows("instruments")},
        bonds={row.instrument: row for row in rows("bonds")},
        overrides={row.instrument: row for row in rows("overrides")},
        positions=rows("positions"),
        bond_trades=rows("bond_trades"),
        dividends=rows("dividends"),
        borrow=rows("borrow"),
        splits=rows("splits"),
        holidays=rows("holidays"),
        inflation={(row.index, row.month): row.value for row in rows("inflation")},
        closes=dict(closes),
        quotes=dict(quotes),
        curves={name: dict(days) for name, days in curves.items()},
        euros=dict(euros),
    )
