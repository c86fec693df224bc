"""Every product. A new one is a module, and a line here."""

import numpy as np

from riskcube.products import bonds, cash, commodities, dividend_futures, futures, options, repos
from riskcube.products.product import Product
from riskcube.sections.registry import FIXED_INCOME

# A contract's `product` is a place in this list, which orders the cubes' rows within a group.
PRODUCTS: list[Product] = [
    cash.Cash(),
    cash.Right(),
    futures.Delivery(),
    options.Exercised(),
    options.Expiring(),
    futures.Settling(),
    futures.Future(),
    futures.TotalReturnFuture(),
    dividend_futures.DividendFuture(),
    options.European(),
    options.American(),
    commodities.CommodityDelivery(),
    commodities.CommoditySettling(),
    commodities.CommodityFuture(),
    commodities.ExpiringOnFuture(),
    commodities.EuropeanOnFuture(),
    commodities.AmericanOnFuture(),
    bonds.Bond(),
    repos.RepoRate(),
]


def kinds() -> tuple[str, ...]:
    """What the instruments table may give as a `kind`."""
    listed = (product for product in PRODUCTS if product.section is not FIXED_INCOME)
    return tuple(dict.fromkeys(kind for product in listed for kind in product.kinds))


def trait(name: str, products: np.ndarray) -> np.ndarray:
    """One attribute of each of these products; the default for -1, which is none."""
    values = [getattr(product, name, "") for product in (*PRODUCTS, Product)]
    return np.array(values)[products]
