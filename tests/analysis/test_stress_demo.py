"""The stress test on the demo, which has every product, section and currency."""

import numpy as np
import pandas as pd
import pytest

import tasks
from riskcube.demo.sizes import DATE
from tests.markets import edit

SECTIONS = ("equity", "commodity", "fixed_income")


@pytest.fixture
def stress(simulated, client, tmp_path):
    def run(spec):
        (path := tmp_path / "stress.toml").write_text(spec)
        out = tmp_path / "stress"
        return tasks.stress(simulated, date=DATE, spec=path, out=out, client=client)

    return run


def test_the_demo_draws_no_warning_and_its_holdings_add_up(simulated_stress):
    assert simulated_stress.table("checks").query("severity == 'warning'").empty
    books = simulated_stress.table("holdings").groupby(["account", "section", "book"])["loss"].sum()
    counted = books.where(books.index.get_level_values("book") == "standard", books.clip(lower=0))
    by_account = counted.groupby("account").sum()
    accounts = simulated_stress.table("accounts").set_index("account")
    assert by_account.tolist() == pytest.approx(accounts["loss"][by_account.index].tolist())


def test_losses_and_margins_are_those_of_a_runs_cubes(editable, client, tmp_path):
    """Where no exchange rate moves, and only today's book counts."""
    edit(
        editable / "fx.csv",
        lambda fx: fx.assign(rate=fx.groupby("quote")["rate"].transform("last")),
    )
    model, spec = editable / "model.toml", tmp_path / "stress.toml"
    model.write_text(model.read_text().replace("roll_off = true", "roll_off = false"))
    run = tasks.run(editable, date=DATE, out=tmp_path / "run", client=client)
    spec.write_text(f"periods = {run.manifest['model']['stressed']['periods']}".replace("'", ""))
    output = tasks.stress(editable, date=DATE, spec=spec, out=tmp_path / "stress", client=client)
    portfolios = run.table("portfolios")
    fx = pd.read_csv(editable / "fx.csv").query(f"date == '{DATE}' and base == 'EUR'")
    per_euro = portfolios["currency"].map(
        dict(zip(fx["quote"], fx["rate"], strict=True)) | {"EUR": 1}
    )
    margin = (portfolios["initial_margin"] / per_euro).groupby(portfolios["account"]).sum()

    loss, revalued = pd.DataFrame(), 0
    for section in SECTIONS:
        pnl, own = run.cubes(section)["portfolio_pnl"], portfolios["section"] == section
        revalued += pnl.sizes["scenario"] - 1
        stressed = pnl.to_numpy()[0][:, pnl["scenario_set"].to_numpy() == "stressed"]
        rows = pd.DataFrame(-stressed, portfolios.index[own]).div(per_euro[own], axis=0)
        books = rows.groupby([portfolios["account"][own], portfolios["book"][own]]).sum()
        fail = books.index.get_level_values("book") == "fail"
        books[fail] = books[fail].clip(lower=0)
        loss = loss.add(books.groupby("account").sum(), fill_value=0)
    expected = loss.sub(margin, axis=0).clip(lower=0).to_numpy(float)
    assert expected.any()
    np.testing.assert_allclose(output.cubes()["uncovered_loss"], expected, rtol=1e-9, atol=1e-6)
    assert output.manifest["scenarios_revalued"] == revalued


def test_a_multiple_is_the_shock_written_out(stress, simulated_stress):
    row = simulated_stress.table("reverse").set_index("scenario").loc["crash"]

    def compounded(pct):
        return 100 * ((1 + pct / 100) ** row["multiple"] - 1)

    moves = f"prices_pct = {compounded(-30)}\nvols_pct = {compounded(80)}\n"
    moves += f"rates_bp = {-50 * row['multiple']}\n"
    moves += (
        f"spreads_bp = {{ STATE-01 = {20 * row['multiple']}, '*' = {150 * row['multiple']} }}\n"
    )
    moves += f"fx_pct = {{ NOK = {compounded(-10)}, USD = {compounded(4)} }}"
    cover_2 = stress(f'[[shock]]\nname = "more"\n{moves}').table("scenarios")["cover_2"].item()
    assert cover_2 == pytest.approx(row["cover_2"], rel=1e-9)
    assert cover_2 == pytest.approx(simulated_stress.manifest["spec"]["fund"], rel=1e-3)
