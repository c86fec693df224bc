"""A new product is one module and one line of the registry. This module is such a one."""

import pandas as pd
import pytest

import tasks
from riskcube.products import registry
from riskcube.products.product import Marking, Product
from riskcube.products.requirements import Requirements
from tests.markets import CLOSES, DAYS, TODAY, assert_same_margins, problems
from tests.shocks import job, swept_losses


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
def book(tiny):
    """In the fall of S from 100 to 80, the digitals lose 2,000, and the shares sold gain 200."""
    registry.PRODUCTS.append(Digital())
    closes = [0.7] * 8 + [0.2] * 3 + [0.7] * 5
    tiny.instrument("D", "digital", closes, underlying="S", strike=90, multiplier=1000)
    tiny.hold("D", 2)
    tiny.hold("S", -10)
    yield tiny
    registry.PRODUCTS.pop()


def test_it_is_margined_explained_and_replicated(book):
    run = book.run()
    assert run.table("portfolios")[["stressed", "mtm_margin"]].values.tolist() == [
        pytest.approx([1800, -1400])
    ]
    assert set(run.cubes()["treatment"].values) == {"cash", "digital"}
    closing = pd.DataFrame([{"account": "A", "instrument": "D", "long": 0, "short": 2}])
    assert tasks.whatif(run, trades=closing)["mtm_margin_after"].item() == 0
    shares = tasks.explain(run, account="A")["contributions"].set_index("instrument")["stressed"]
    assert shares.to_dict() == pytest.approx({"D": 2000, "S": -200})
    files, positions = tasks.export(run, out=book.out()), pd.DataFrame(book.rows["positions"])
    assert_same_margins(tasks.replicate(files, positions=positions, out=book.out()), run)


def test_a_shock_that_leaves_it_worthless_takes_its_close_too(book):
    shock = "prices_pct = {S = -20}\n"
    swept = job(tasks.sweep, book, shock + "margin_after = true")
    assert swept_losses(swept).item() == pytest.approx(1800)
    assert swept.table("margin_after")["mtm_margin"].item() == pytest.approx(-200)
    assert job(tasks.stress, book, shock).table("accounts")["loss"].item() == pytest.approx(1800)


def test_its_realised_loss_is_from_its_closes(book):
    book.model = book.model.replace("lookback = 10", "lookback = 3")
    tested = tasks.backtest(
        book.write(), start=DAYS[7], end=DAYS[7], out=book.out(), client=book.client
    )
    assert tested.table("backtest")["realised_loss"].item() == pytest.approx(2000 * 0.5 - 200)


def test_a_warning_on_its_underlying_flags_its_holders(book):
    book.rows["prices"] = [
        row for row in book.rows["prices"] if (row["instrument"], row["date"]) != ("S", TODAY)
    ]
    book.hold("D", 1, "B")
    book.stock("T", CLOSES)
    book.hold("T", 1, "C")
    flagged = book.run().table("flagged_accounts").query("check == 'stale_close'")
    assert flagged["account"].tolist() == ["A", "B"]


def test_it_gets_no_market_data_that_it_does_not_require(book, monkeypatch):
    monkeypatch.setattr(Digital, "requirements", lambda *_: Requirements())
    with pytest.raises(TypeError, match="the price of S is not in its product's requirements"):
        book.run()


def test_a_comparison_refuses_it_since_mars_has_no_class_for_it(book):
    (classes := book.root / "classes.csv").write_text("underlying,margin_interval_pct\nS,10\nD,10")
    job = {"date": TODAY, "classes": classes, "out": book.out(), "client": book.client}
    assert "no class for the kind digital" in problems(tasks.compare, book.write(), **job)
