"""The page of a stress test."""

import pandas as pd

import tasks
from tests.report.reading import Page


def test_it_opens_with_the_fund_and_who_decides_it(simulated_stress, visit, tmp_path):
    page = Page(visit(tasks.report(simulated_stress, out=tmp_path / "page")))
    fund, scenarios = (
        simulated_stress.table("default_fund").iloc[0],
        simulated_stress.table("scenarios"),
    )
    assert f"{fund['default_fund']:,.2f}" in page.headlines[0]
    assert f"{fund['scenario']} {fund['first']}" in page.headlines[1]
    assert f"{scenarios['cover_2'][1] / fund['cover_2']:.1%}" in page.headlines[2]
    assert page.rows(f"{fund['first']}: the positions that lose most")
    assert len(page.rows("Scenarios, worst first")) == len(scenarios)


def test_a_member_sees_nothing_of_the_others(simulated_stress, tmp_path):
    tasks.report(simulated_stress, member="M01", out=tmp_path / "own")
    assert pd.read_csv(tmp_path / "own/contributions.csv")["member"].tolist() == ["M01"]
    for path in [*(tmp_path / "own").glob("*.csv"), tmp_path / "own/report.html"]:
        assert not any(name in path.read_text() for name in ("M02", "M03", "P01", "A0002"))
