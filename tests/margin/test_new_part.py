"""A new part of the margin is one function and one line of the list. This module has such a one."""

import numpy as np
import pandas as pd
import pytest

import tasks
from riskcube.margin import parts
from tests.markets import DAYS, TODAY, assert_same_margins
from tests.report.test_report import STEPS, data_of
from tests.server.members import Site, trade
from tests.shocks import job

approx = pytest.approx


def three_a_share(basis, so_far):
    return basis.gross(np.full(len(basis.catalogue.ids), 3.0))


@pytest.fixture
def book(tiny):
    tiny.hold("S", 10)
    tiny.plain = tiny.run().table("margins")["initial_margin"].item()
    parts.PARTS.append(parts.Part("handling", "Handling charge", three_a_share))
    yield tiny
    parts.PARTS.pop()


def test_it_is_in_every_table(book):
    run = book.run()
    assert run.table("portfolios")[["handling", "to_delivery_floor"]].values.tolist() == [[30, 0]]
    assert run.table("margins")["initial_margin"].item() == approx(book.plain + 30)
    assert tasks.explain(run, account="A")["portfolios"]["handling"].item() == 30
    doubled = tasks.whatif(run, trades=pd.DataFrame([trade()]))
    assert doubled["initial_margin_after"].item() == approx(2 * (book.plain + 30))
    files, positions = tasks.export(run, out=book.out()), pd.DataFrame(book.rows["positions"])
    assert_same_margins(tasks.replicate(files, positions=positions, out=book.out()), run)
    swept = job(tasks.sweep, book, "prices_pct = -1").table("sweep")
    assert swept["initial_margin"].tolist() == approx([book.plain + 30] * 2)
    tested = tasks.backtest(
        book.write(), start=TODAY, end=DAYS[-1], out=book.out(), client=book.client
    ).table("backtest")
    assert tested[["initial_margin", "unstressed_margin"]].iloc[0].tolist() == approx(
        [book.plain + 30] * 2
    )


def test_it_is_in_the_report_and_the_simulator_under_its_own_title(book, command, capsys):
    run = book.run()
    [steps] = [b for b in data_of(tasks.report(run))["details"][0] if b.get("title") == STEPS]
    shown = dict(zip([heading for heading, *_ in steps["columns"]], steps["rows"][0], strict=True))
    assert shown["Handling charge"] == 30
    assert "To delivery floor" not in shown

    site = Site(run)
    assert site.answer(None, "run")["parts"]["handling"] == "Handling charge"
    [portfolio] = site.answer(None, "whatif?detail=true", json={"trades": [trade()]})["portfolios"]
    assert (portfolio["before"]["handling"], portfolio["after"]["handling"]) == (30, 60)

    assert command("explain", run.location, "--account", "A") == 0
    assert "handling" in capsys.readouterr().out.lower()
