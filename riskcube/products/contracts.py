"""Which product each contract is."""

from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd

from riskcube.columns import lookup
from riskcube.inputs.folder import Reference
from riskcube.products.product import Product
from riskcube.products.registry import PRODUCTS

NO_PRODUCT = -1


def classify(contracts: pd.DataFrame) -> np.ndarray:
    """Each contract's product, or NO_PRODUCT if it cannot be held today."""
    products = np.full(len(contracts), NO_PRODUCT, np.int8)
    for number, product, rows in by_kind(contracts):
        products[rows[product.applies(contracts).to_numpy()[rows]]] = number
    return products


def by_kind(contracts: pd.DataFrame) -> Iterator[tuple[int, Product, np.ndarray]]:
    """Each product, with its number and the rows that it may apply to, if there are any."""
    section, kind = (pd.Categorical(contracts[column]) for column in ("section", "kind"))
    for number, product in enumerate(PRODUCTS):
        rows = _is_one_of(kind, product.kinds) & _is_one_of(section, [product.section.name])
        if rows.any():
            yield number, product, np.flatnonzero(rows)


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
