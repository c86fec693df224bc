"""That the worked book can tell a right engine from a wrong one."""

import ast
import sys

import pytest

import tasks
from tests.worked_book.arithmetic import bond_trades
from tests.worked_book.arithmetic.book import SECTIONS
from tests.worked_book.arithmetic.market import Market
from tests.worked_book.arithmetic.sweep import dotted
from tests.worked_book.history import HERE, TODAY

DEFAULTS = dotted(tasks.Model().model_dump(mode="json"))


def in_each_section(book, key):
    stated = dotted(book.model)
    common = stated.get(key, DEFAULTS[key])
    return [stated.get(f"{section}.{key}", common) for section in SECTIONS]


def test_no_parameter_is_at_its_default_in_all_sections(book):
    """A new parameter needs a value in the book's model.toml, and a place in the arithmetic."""
    forgotten = [
        key
        for key, default in DEFAULTS.items()
        if all(value == default for value in in_each_section(book, key))
    ]
    assert not forgotten


@pytest.mark.parametrize(
    "tables", [("ordinary", "stressed"), ("total",)], ids=["measures", "total"]
)
def test_no_number_is_its_default_or_the_same_in_two_measures_or_sections(book, tables):
    numbers = {}
    for key, default in DEFAULTS.items():
        table, _, name = key.partition(".")
        if table in tables and type(default) in (int, float):
            numbers.setdefault(name, [default]).extend(in_each_section(book, key))
    assert numbers
    for name, values in numbers.items():
        assert len(set(values)) == len(values), name


def test_the_arithmetic_imports_nothing_of_the_engine():
    imported = set()
    for path in (HERE / "arithmetic").glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                imported |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and node.level != 1:  # 1 is its own package
                imported.add("." * node.level + (node.module or ""))
    packages = {name.partition(".")[0] for name in imported}
    assert packages - sys.stdlib_module_names == {"numpy", "pandas"}


def test_each_section_has_fails_add_ons_and_a_blend_that_binds(worked_out):
    rows = worked_out["portfolios"]
    for condition in (
        "book == 'fail' and initial_margin + mtm_margin > 0",
        "ordinary_decorrelation > 0 and stressed_decorrelation > 0",
        "stressed > ordinary + ordinary_decorrelation and delivery_floor == 0",
    ):
        assert set(rows.query(condition)["section"]) == set(SECTIONS), condition


def test_floors_bind_or_not_and_credits_go_unused(worked_out):
    rows = worked_out["portfolios"]
    floored = rows.query("0 < delivery_floor == initial_margin")
    assert set(floored["portfolio"].str[:4]) == {"SUB2", "SUB3"}
    assert len(rows.query("0 < delivery_floor < initial_margin"))
    owing = rows.groupby(["section", "account", "book"])[["initial_margin", "mtm_margin"]].sum()
    in_credit = owing.query("initial_margin + mtm_margin < 0").reset_index()
    assert set(in_credit["book"]) == {"standard", "fail"}


def test_hedges_end_and_deliveries_have_lost(worked_out):
    rows = worked_out["portfolios"]
    assert set(rows.query("roll_off_margin > 1")["section"]) == {"equity", "fixed_income"}
    assert set(rows[rows["portfolio"].str.startswith("SUB3")]["delivery_gap"] > 0) == {True, False}


def test_forward_repos_start_on_each_side_of_the_holding_periods_end(book):
    market = Market(book, "fixed_income", TODAY)
    forward = [t for t in book.bond_trades if bond_trades.category(market, t) == "forward_repo"]
    waits = {market.business_days_to(trade.settlement_date) for trade in forward}
    holding_period = book.parameters("fixed_income", "ordinary").holding_period
    assert {holding_period, holding_period + 1} <= waits
