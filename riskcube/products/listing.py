"""All that can be held on a date, in one table, and the market data that each row depends on."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from riskcube.columns import DAY, days_of, labels, lookup, pick
from riskcube.findings import Cause, Scope
from riskcube.inputs.folder import Reference
from riskcube.inputs.reading import concatenate
from riskcube.market.view import Market
from riskcube.products.contracts import NO_PRODUCT, by_kind, by_product, classify
from riskcube.products.listed_bonds import KINDS as BOND_KINDS
from riskcube.sections.registry import FIXED_INCOME, SECTIONS

_TERMS = 2**20  # more days than any repo has


def contract_keys(listed: np.ndarray, exercised: Any = 0, term: Any = 0) -> np.ndarray:
    """A number for each contract: its row of the listing, its status, and a repo rate's days."""
    return np.asarray((listed.astype(np.int64) * _TERMS + term) * 2 + exercised)


@dataclass(frozen=True)
class Listing:
    """`table` has the rows of `instruments`, then those of `bonds`, and then a repo rate for each
    of the bonds' currencies. Arrays are by row of it."""

    reference: Reference
    date: np.datetime64
    table: pd.DataFrame
    product: np.ndarray  # one column if open, and another if exercised
    pays_variation: np.ndarray
    section: np.ndarray  # a place in SECTIONS
    previous_days: np.ndarray  # by section, the day of the closes that variation margin runs from

    @classmethod
    def on(cls, market: Market) -> "Listing":
        """For the market's date and its business days."""
        if (since := market.settled_since) is not None:
            return cls.of(market.reference, market.date, np.full(len(SECTIONS), since))
        if market.reference.earlier_rules:
            return cls.of(market.reference, market.date)
        days = [market.for_section(section).closing_days[-2] for section in SECTIONS.values()]
        return cls.of(market.reference, market.date, np.array(days))

    @classmethod
    def of(
        cls, reference: Reference, date: np.datetime64, previous_days: np.ndarray | None = None
    ) -> "Listing":
        rows = _with_bonds(reference)
        rows = rows.assign(days=(days_of(rows["expiry"]) - date) / DAY)
        product = np.column_stack([classify(rows.assign(exercised=e)) for e in (False, True)])
        pays, open_rows = np.zeros(len(rows), bool), rows.assign(product=product[:, 0])
        for rules, places in by_product(open_rows):
            pays[places] = rules.pays_variation(open_rows.iloc[places])
        section = lookup(np.array(list(SECTIONS), object), rows["section"]).astype(np.int8)
        if previous_days is None:
            previous_days = np.full(len(SECTIONS), date - DAY)
        return cls(reference, date, rows, product, pays, section, previous_days)

    def is_new(self, listed: np.ndarray, traded: np.ndarray) -> np.ndarray:
        """Which trades in these rows came after the previous close, even if on a holiday."""
        return np.asarray(traded > self.previous_days[self.section[listed]])

    @cached_property
    def ids(self) -> np.ndarray:
        return labels(self.table["instrument"])

    def bonds(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where these rows of `bonds` are listed, and where their currencies' repo rates are."""
        first, currency = len(self.reference.instruments), self.reference.bonds["currency"]
        return first + rows, first + len(currency) + pd.factorize(currency.array.codes)[0][rows]

    def within(self, sections: Iterable[str]) -> np.ndarray:
        return np.isin(self.section, [list(SECTIONS).index(name) for name in sections])

    def sections_of(self, listed: np.ndarray) -> list[str]:
        return [list(SECTIONS)[code] for code in np.unique(self.section[listed])]

    def everything(self, longest_repo: int) -> np.ndarray:
        """The keys of all contracts that can be held."""
        listed, exercised = np.nonzero(self.product != NO_PRODUCT)
        rate = listed >= len(self.reference.instruments) + len(self.reference.bonds)
        rates = contract_keys(listed[rate, None], term=np.arange(1, longest_repo + 1))
        return np.append(contract_keys(listed[~rate], exercised[~rate]), rates)

    def rows(self, keys: np.ndarray) -> np.ndarray:
        return np.asarray(keys // (2 * _TERMS))

    def contracts(self, keys: np.ndarray, section: str) -> pd.DataFrame:
        """Those of a section, in the order of the cubes: each group together."""
        keys = keys[self.within([section])[self.rows(keys)]]
        listed, term, exercised = self.rows(keys), keys // 2 % _TERMS, keys % 2
        rows = self.table.iloc[listed].reset_index(drop=True)
        rows = rows.assign(key=keys, listed=listed, term=term, exercised=exercised == 1)
        rows["product"] = self.product[listed, exercised]
        if term.any():
            suffix = np.where(term > 0, np.char.mod(" %dd", term), "").astype(object)
            rows["instrument"] = pd.Categorical(self.ids[listed] + suffix)
            rows["days"] = np.where(term > 0, term, rows["days"])
        group = labels(rows["group"])
        for product, places in by_product(rows):
            for names in reversed(product.group(rows.iloc[places], self.reference)):
                group[places] = np.where(group[places] == "", names, group[places])
        order = ["group", "underlying", "product", "instrument"]
        return rows.assign(group=pd.Categorical(group)).sort_values(order, ignore_index=True)

    def depending_on(self, causes: Sequence[Cause]) -> sparse.csr_array:
        """By cause and row. A pair bears on all that is in its first currency."""
        places, matrix = self._dependencies
        named = [
            (scope, name.partition("/")[0] if scope == "pair" else name) for scope, name in causes
        ]
        return matrix[np.array([places[scope].get(name, -1) for scope, name in named], int)]

    @cached_property
    def _dependencies(self) -> tuple[dict[Scope, dict[str, int]], sparse.csr_array]:
        """A number for each cause, and by that number and row a matrix whose last row is empty.

        A row counts with the requirements of every product that it may come to be.
        """
        table, reference, every = self.table, self.reference, np.arange(len(self.table))
        needs: dict[Scope, list[tuple[np.ndarray, np.ndarray]]] = {
            "instrument": [(every, self.ids)],
            "pair": [(every, labels(table["currency"]))],
            "curve": [(every, labels(table["benchmark"]))],
            "options": [(every[:0], self.ids[:0])],
        }
        alike = {(type(p).requirements, p.kinds): (p, rows) for _, p, rows in by_kind(table)}
        for product, rows in alike.values():
            required = product.requirements(table.iloc[rows], reference)
            for scope, columns in required.by_scope():
                needs[scope] += [(rows, names) for names in columns]
            needs["curve"] += [(rows, reference.describe(n, "benchmark")) for n in required.closes]

        places: dict[Scope, dict[str, int]] = defaultdict(dict)
        cells, count = [], 0
        for scope, parts in needs.items():
            rows, names = map(np.concatenate, zip(*parts, strict=True))
            if reference.previous_ids and scope in ("instrument", "options"):
                earlier = pd.Series(names, rows).map(reference.previous_ids).explode().dropna()
                rows, names = np.append(rows, earlier.index), np.append(names, earlier.to_numpy())
            cause, distinct = pd.factorize(names[names != ""])
            cells.append((count + cause, rows[names != ""]))
            places[scope] = dict(
                zip(distinct, range(count, count := count + len(distinct)), strict=True)
            )
        cause, rows = np.hstack(cells)
        entries = (np.ones(len(rows), bool), (cause, rows))
        return places, sparse.csr_array(entries, shape=(count + 1, len(table)))


def _with_bonds(reference: Reference) -> pd.DataFrame:
    """A position counts original nominal, so a bond's multiplier takes in its pool factor."""
    bonds, listed = reference.bonds, reference.instruments
    listed = listed.assign(**bonds[["curve", "issuer"]][:0].reindex(listed.index))
    bond = lookup(labels(bonds["instrument"]), listed["instrument"])
    pool = pick(
        bonds["pool_factor"].to_numpy(), np.where(listed["kind"].isin(BOND_KINDS), bond, -1), 1
    )
    listed = listed.assign(pool_factor=pool, multiplier=listed["multiplier"] * pool)
    if bonds.empty:
        return listed
    rates = bonds.drop_duplicates("currency")[["currency", "file", "row"]]
    ois = labels(rates["currency"]) + "-OIS"
    parts = [
        bonds.assign(kind="bond", multiplier=0.01 * bonds["pool_factor"], expiry=bonds["maturity"]),
        rates.assign(kind="repo_rate", multiplier=1.0, pool_factor=1.0, instrument=ois, curve=ois),
    ]
    rows = pd.concat(parts).assign(section=FIXED_INCOME.name).reindex(columns=listed.columns)
    words = listed.select_dtypes("category").columns
    rows = rows.astype(dict(listed.dtypes) | dict.fromkeys(words, "str"))
    return concatenate([listed, rows.astype(dict.fromkeys(words, "category"))])
