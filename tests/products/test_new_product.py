"""A new product is one module and one line of the registry. This module is such a one."""

import pandas as pd
import pytest

import tasks
from riskcube.products import registry
from riskcube.products.product import Marking, Product


class Digital(Product):
    """Pays 1 if the underlying is at or above the strike, and is valued as if that were now."""

    name = "digital"
    kinds = ("digital",)
    marking = Marking.PREMIUM

    def terms(self, contracts, needs):
        return needs.spot(contracts, "underlying") | {"strike": contracts["strike"].to_numpy()}

    def value(self, terms, moves):
        return 1.0 * (moves.spot(terms) >= terms.strike)


@pytest.fixture
def registered():
    registry.PRODUCTS.append(Digital())
    yield
    registry.PRODUCTS.pop()


def test_it_is_margined_beside_the_others(tiny, registered):
    tiny.instrument("D", "digital", [0.7], underlying="S", strike=90, multiplier=1000)
    tiny.hold("D", 2)
    tiny.hold("S", -10)
    run = tiny.run()
    # In the fall to 80 the digitals lose 2,000, and the shares sold gain 200.
    assert run.table("portfolios")[["stressed", "mtm_margin"]].values.tolist() == [
        pytest.approx([1800, -1400])
    ]
    assert set(run.cubes()["treatment"].values) == {"cash", "digital"}
    closing = pd.DataFrame([{"account": "A", "instrument": "D", "long": 0, "short": 2}])
    assert tasks.whatif(run, trades=closing)["mtm_margin_after"].item() == 0
