"""Instruments as contracts: each with its product and its group, in the order of the cubes."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from riskcube.columns import days_of, labels, lookup
from riskcube.findings import Findings
from riskcube.inputs.folder import Reference
from riskcube.inputs.tables import SECTIONS
from riskcube.market.nearbys import Strips
from riskcube.products.product import Product
from riskcube.products.registry import PRODUCTS, trait
from riskcube.sections.registry import COMMODITY

NO_PRODUCT = -1


def classify(contracts: pd.DataFrame) -> np.ndarray:
    """Each contract's product, or NO_PRODUCT if it cannot be held today."""
    products = np.full(len(contracts), NO_PRODUCT, np.int8)
    section, kind = (pd.Categorical(contracts[column]) for column in ("section", "kind"))
    for number, product in enumerate(PRODUCTS):
        own = _is_one_of(kind, product.kinds) & _is_one_of(section, [product.section.name])
        if own.any():
            products[own & product.applies(contracts).to_numpy()] = number
    return products


def described(names: np.ndarray, reference: Reference) -> pd.DataFrame:
    """Rows of `instruments`, each with the `product` that it is while open and far from expiry.

    A name that is not listed has an empty row, and NO_PRODUCT.
    """
    rows = reference.instruments.reindex(lookup(reference.ids, names)).reset_index(drop=True)
    rows = rows.assign(instrument=names, exercised=False, days=np.inf)
    return rows.assign(product=classify(rows))


def _is_one_of(cells: pd.Categorical, choices: Collection[str]) -> np.ndarray:
    return np.array([*(word in choices for word in cells.categories.tolist()), False])[cells.codes]


def by_product(contracts: pd.DataFrame) -> Iterator[tuple[Product, np.ndarray]]:
    """Each product among the contracts, with its rows."""
    numbers = contracts["product"].to_numpy()
    for number in np.unique(numbers[numbers != NO_PRODUCT]):
        yield PRODUCTS[number], np.flatnonzero(numbers == number)


@dataclass(frozen=True)
class Listing:
    """What trades are checked against. Arrays have a row for each row of `instruments`."""

    reference: Reference
    date: np.datetime64
    product: np.ndarray  # one column if open, and another if exercised
    pays_variation: np.ndarray
    section: np.ndarray  # a place in SECTIONS

    @classmethod
    def of(cls, reference: Reference, date: np.datetime64) -> "Listing":
        rows = _with_days(reference.instruments, date)
        product = np.column_stack([classify(rows.assign(exercised=e)) for e in (False, True)])
        pays, rows = np.zeros(len(rows), bool), rows.assign(product=product[:, 0])
        for own, places in by_product(rows[["product"]]):
            pays[places] = own.pays_variation(rows.iloc[places])
        return cls(reference, date, product, pays, rows["section"].array.codes)

    def contracts(self, held: np.ndarray, section: str, findings: Findings) -> pd.DataFrame:
        """A section's contracts, each group together. `held` is a mask shaped as `product`."""
        listed, exercised = np.nonzero(held & (self.section == SECTIONS.index(section))[:, None])
        rows = _with_days(self.reference.instruments.iloc[listed].reset_index(drop=True), self.date)
        rows = rows.assign(
            listed=listed, exercised=exercised == 1, product=self.product[listed, exercised]
        )
        findings.reject(
            rows[(rows["kind"] == "future") & (rows["days"] <= 0) & rows["settlement"].isna()],
            "settlement",
            "is empty; {instrument} has reached expiry, so write cash or physical",
        )
        if section == "equity":
            self._warn_of_quantos(rows, findings)
        rows = rows.assign(group=pd.Categorical(self._groups(rows, section)))
        order = ["group", "underlying", "product", "instrument"]
        return rows.sort_values(order, ignore_index=True)

    def _groups(self, rows: pd.DataFrame, section: str) -> np.ndarray:
        """Ruling 16. An option on a commodity future goes with that future."""
        describe, underlying = self.reference.describe, labels(rows["underlying"])
        if section == "commodity":
            strips = Strips(COMMODITY, self.reference)
            future = strips.of_options(underlying, days_of(rows["expiry"]))
            future = np.where(rows["kind"] == "option", future, -1)
            choices = [
                underlying,
                strips.underlyings(future),
                describe(strips.named(future), "group"),
            ]
        else:
            choices = [underlying, describe(underlying, "group")]
        group = labels(rows["instrument"])
        for better in (*choices, labels(rows["group"])):
            group = np.where(better == "", group, better)
        return group

    def _warn_of_quantos(self, rows: pd.DataFrame, findings: Findings) -> None:
        currency = self.reference.describe(labels(rows["underlying"]), "currency")
        priced_from = trait("name", rows["product"].to_numpy()) != "cash"
        foreign = priced_from & (currency != "") & (currency != labels(rows["currency"]))
        text = (
            "{}: not in the underlying's currency; its price is used as a number of points,"
            " unconverted"
        )
        findings.warn("quanto", labels(rows["instrument"][foreign]), text)


def _with_days(rows: pd.DataFrame, date: np.datetime64) -> pd.DataFrame:
    return rows.assign(days=(days_of(rows["expiry"]) - date) / np.timedelta64(1, "D"))


def bond_contracts(
    bonds: pd.DataFrame, repo_terms: pd.DataFrame, date: np.datetime64
) -> pd.DataFrame:
    """The fixed income section's: some rows of `bonds`, and each `currency` and `days` of a
    repo."""
    days = (days_of(bonds["maturity"]) - date) / np.timedelta64(1, "D")
    columns: dict[str, object] = {
        name: labels(bonds[name]) for name in ("instrument", "currency", "curve", "file")
    }
    columns |= {"row": bonds["row"].to_numpy(), "days": days, "kind": "bond", "multiplier": 0.01}
    curve, terms = labels(repo_terms["currency"]) + "-OIS", repo_terms["days"].to_numpy(float)
    repos: dict[str, object] = {
        "instrument": repo_rate_names(curve, terms),
        "curve": curve,
        "days": terms,
    }
    repos |= {name: labels(repo_terms[name]) for name in ("currency", "file")}
    repos |= {"row": repo_terms["row"].to_numpy(), "kind": "repo_rate", "multiplier": 1.0}
    rows = pd.concat([pd.DataFrame(columns), pd.DataFrame(repos)], ignore_index=True)
    rows = rows.assign(
        section="fixed_income", exercised=False, underlying="", group=pd.Categorical(rows["curve"])
    )
    rows = rows.assign(product=classify(rows), curve=rows["curve"].replace("", None))
    return rows.sort_values(["group", "product", "instrument"], ignore_index=True)


def repo_rate_names(curve: np.ndarray, days: np.ndarray) -> np.ndarray:
    return np.asarray(curve + " " + days.astype(int).astype(str).astype(object) + "d")
