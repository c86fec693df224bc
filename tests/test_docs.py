"""The docs' examples run, and what they name exists."""

import pkgutil
import re
import shlex
import shutil
import subprocess
import sys

import pandas as pd
import pytest

import tasks
from riskcube.inputs import tables
from riskcube.inputs.schema import Table
from riskcube.mars import tables as mars_tables
from tests.support import ROOT, riskcube


def page(name):
    return (ROOT / "docs" / name).read_text()


def follow(name, folder):
    """Write the page's files, run its commands, and hold them to any output that it shows."""
    for path, content in re.findall(r"```\w+ title=(\S+)\n(.*?)```", page(name), re.DOTALL):
        (folder / path).parent.mkdir(parents=True, exist_ok=True)
        (folder / path).write_text(content)
    examples = re.findall(r"^\$ (.*)\n((?:[^$`].*\n)*)", page(name), re.MULTILINE)
    assert len(examples) >= page(name).count("$ riskcube ") > 0
    for command, shown in examples:
        if command.startswith("riskcube "):
            done = riskcube(*shlex.split(command)[1:], cwd=folder)
        else:
            done = subprocess.run(["sh", "-c", command], cwd=folder, capture_output=True, text=True)
        is_refused = shown.startswith("error: ")
        assert done.returncode == 2 * is_refused, done.stderr
        assert shown in (done.stderr if is_refused else done.stdout)


@pytest.fixture
def demo(simulated, simulated_run, tmp_path):
    shutil.copytree(simulated, tmp_path / "demo/input")
    shutil.copytree(simulated_run, tmp_path / "demo/run")
    return tmp_path


def test_the_first_margin(tmp_path):
    follow("first-margin.md", tmp_path)
    portfolios = pd.read_csv(tmp_path / "first/portfolios.csv")
    assert portfolios[["mtm_margin", "stressed"]].iloc[0].tolist() == [1000, 4545.45]


def test_an_operators_first_week(tmp_path):
    follow("operations.md", tmp_path)
    assert "pruned" in set(tasks.versions(tmp_path / "data/store")["state"])
    monday = tasks.open_output(tmp_path / "data/runs/2025-06-23")
    assert monday.table("margins")["variation_margin"].item() == 10 * 100 * (194 - 196)
    for name in ("settlements", "position_breaks"):
        assert set(monday.table(name)) <= set(re.findall(r"\w+", page("nights.md")))


def test_the_analysis_examples(demo):
    follow("analysis.md", demo)
    assert (demo / "today/members/M01/report.html").exists()


def test_the_stress_page_and_the_same_bits_on_other_workers(demo, simulated_stress):
    follow("stress.md", demo)
    fund = tasks.open_output(demo / "fund")
    assert fund.manifest["outputs"] == simulated_stress.manifest["outputs"]
    assert len(tasks.open_output(demo / "mine").table("days")) == 2
    for name in ("default_fund", "scenarios", "contributions", "reverse", "accounts", "holdings"):
        assert set(fund.table(name)) <= set(re.findall(r"\w+", page("stress.md")))


def test_the_python_example(demo, processes):
    (demo / "example.py").write_text(
        re.search(r"```python\n(.*?)```", page("python.md"), re.DOTALL)[1]
    )
    assert processes.start(sys.executable, "example.py").finish()[0] == 0
    as_code = " ".join(re.findall(r"```.*?```|`.*?`", page("python.md"), re.DOTALL))
    assert set(tasks.__all__) <= set(re.findall(r"\w+", as_code))


def test_the_functions_of_the_methodology_exist():
    names = re.findall(
        r"`((?:analysis|margin|market|mars|portfolios|pricing|products|scenarios)(?:\.\w+){2,3})`",
        page("methodology.md"),
    )
    assert len(names) > 30
    assert all(pkgutil.resolve_name(f"riskcube.{name}") for name in names)


@pytest.mark.parametrize(
    ("was", "now", "name"),
    [
        ("analysis.realised", "analysis.backtest.realised", "realised_losses"),
        ("margin.fixed_income", "products.repos", "repo_interest"),
        ("margin.fixed_income", "products.repos", "discount_factor"),
        ("products.bonds", "products.repos", "RepoRate"),
    ],
)
def test_a_name_that_an_earlier_manual_gave_still_imports(was, now, name):
    old, new = (pkgutil.resolve_name(f"riskcube.{module}.{name}") for module in (was, now))
    assert old is new


def test_the_reference_names_every_column(simulated_run):
    every = [
        table
        for module in (tables, mars_tables)
        for table in vars(module).values()
        if isinstance(table, Table)
    ]
    columns = {column.name for table in every for column in table.columns}
    for name in ("margins", "portfolios", "positions", "bond_trades"):
        columns |= set(simulated_run.table(name))
    assert columns - set(re.findall(r"\w+", page("reference.md") + page("analysis.md"))) == set()


def anchors(path):
    headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_links_lead_somewhere():
    links = [
        (path.parent / (target or path.name), anchor)
        for path in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
        for target, anchor in re.findall(r"\]\(([^):#]*)#?([^):]*)\)", path.read_text())
    ]
    assert {bool(anchor) for _, anchor in links} == {True, False}
    assert [path for path, _ in links if not path.exists()] == []
    assert [
        (path, anchor) for path, anchor in links if anchor and anchor not in anchors(path)
    ] == []
