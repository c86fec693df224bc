"""Whatever a rival holds, sends or is called, a member is shown the same bytes."""

import io
import re
from datetime import UTC, datetime
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import tasks
from riskcube.analysis.members import disclosure
from tests.markets import CLOSES, DAYS, TODAY, Tiny
from tests.privacy.house import DOINGS, JUMPING, House, holds_what_is_unusable
from tests.server.members import Site, bond_trade, trade
from tests.support import ROOT, THOROUGH

SHOCK = "[[shock]]\nname = 'fall'\nprices_pct = -30\nvols_pct = 50\n"
TRADES = [
    {"trades": [trade(name) for name in ("S", "FLAT", "CHARGED", "FAR_CALL", "F", "OIL")]},
    {"trades": [trade(market="SECRET"), trade("LAPSED", status="exercised")]},
    {"trades": [trade("BARE")]},
    {"trades": [trade(account="LOST")]},
    {"trades": [trade(account="B")]},
    {"bond_trades": [bond_trade(trade="T2"), bond_trade("OTHER", trade="SETTLED")]},
]
QUESTIONS = [
    *((route, {}) for route in ("run", "accounts", "instruments?limit=100")),
    *(
        (f"accounts/{account}/{route}", {})
        for account in ("A", "EMPTY", "LOST", "SLIP", "B")
        for route in ("explain", "scenarios")
    ),
    *(("whatif?detail=true", {"json": body}) for body in TRADES),
    ("estimate?currency=USD&detail=true", {"json": TRADES[0]}),
]


@pytest.fixture(scope="module", autouse=True)
def _the_clock_stands_still():
    with pytest.MonkeyPatch.context() as patch:
        now = SimpleNamespace(now=lambda zone: datetime(2024, 6, 21, 20, tzinfo=UTC))
        patch.setattr("tasks.results.datetime", now)
        yield


def outputs_of(house, partial):
    """One of each kind that a member can have a report on.

    A stress test is never partial, and a comparison always is, since MARS has no overrides.
    """
    folder, tiny = house.write(), house.tiny
    job = {"client": tiny.client, "partial": partial}
    sweep, stress, classes = (tiny.root / name for name in ("a.toml", "b.toml", "classes.csv"))
    sweep.write_text(f"[[stress]]\nname = 'all'\nperiods = [[{DAYS[2]}, {TODAY}]]\n{SHOCK}")
    stress.write_text(f"periods = [[{DAYS[-3]}, {TODAY}]]\n{SHOCK}")
    names = [row["instrument"] for row in tiny.rows["instruments"]]
    pd.DataFrame({"underlying": names, "margin_interval_pct": 10}).to_csv(classes, index=False)
    outputs = [
        tasks.run(folder, date=TODAY, out=tiny.out(), **job),
        tasks.sweep(folder, date=TODAY, spec=sweep, out=tiny.out(), **job),
        tasks.backtest(folder, start=DAYS[-2], end=TODAY, out=tiny.out(), **job),
        tasks.compare(
            folder, date=TODAY, classes=classes, out=tiny.out(), **job | {"partial": True}
        ),
    ]
    if not partial:
        outputs += [
            tasks.stress(folder, date=TODAY, spec=stress, out=tiny.out(), client=tiny.client)
        ]
    return {output.manifest["kind"]: output for output in outputs}


def files_in(folder, label):
    paths = filter(Path.is_file, Path(folder).rglob("*"))
    return {f"{label}/{path.relative_to(folder)}": path.read_bytes() for path in paths}


def without_the_contribution(files):
    """It is a share of the fund, and so the one figure that rightly depends on the others."""
    for form in ("csv", "parquet"):
        content = io.BytesIO(files.pop(f"stress/contributions.{form}"))
        table = getattr(pd, f"read_{form}")(content)
        files[f"stress/the rest of its {form}"] = (
            table.drop(columns="contribution").to_csv().encode()
        )
    due, page = table["contribution"].item(), files["stress/report.html"].decode()
    headline, row = f'"figure":"{due:,.2f}"', f',{round(due, 2)},"'
    page, own = page.replace(headline, ""), page.index('"In proportion to Initial Margin"')
    files["stress/report.html"] = (page[:own] + page[own:].replace(row, "", 1)).encode()
    del files["stress/.riskcube-files"]  # which has their checksums


def shown_to_m(outputs, before):
    """By name, the bytes of M's reports, of the risk files, and of the simulator's answers."""
    run, root, files = outputs["run"], Path(outputs["run"]).parent, {}
    for kind, output in outputs.items():
        page = tasks.report(output, member="M", against=before if output is run else None)
        files |= files_in(Path(page).parent, kind)
    if "stress" in outputs:
        without_the_contribution(files)
    files |= files_in(tasks.export(run, out=root / "risk-files"), "risk files")
    site = Site(run, root / "tokens", ["M"])
    for number, (route, options) in enumerate(QUESTIONS):
        answer = site.ask("M", route, **options)
        files[f"answer {number}, {route}"] = b"%d %s" % (answer.status_code, answer.content)
    return files


@pytest.fixture(scope="module", params=[False, True], ids=["full", "partial"])
def quiet(request, client, tmp_path_factory):
    """The day on which the rival holds one share and nothing else, and a way to make others."""
    partial = request.param

    def day(doings):
        house = House(Tiny(tmp_path_factory.mktemp("house"), client), partial)
        for doing in doings:
            doing(house)
        outputs = outputs_of(house, partial)
        house.tiny.hold("S", 5)
        out = house.tiny.out()
        before = tasks.run(house.write(), date=TODAY, out=out, client=client, partial=partial)
        return outputs, shown_to_m(outputs, before)

    outputs, shown = day([])
    return SimpleNamespace(partial=partial, day=day, outputs=outputs, shown=shown)


def table(files, name):
    return pd.read_csv(io.BytesIO(files[f"{name}.csv"]), dtype=str)


def warnings(files, kind):
    rows = table(files, f"{kind}/checks").query("severity == 'warning'")
    return set(zip(rows["check"], rows["subject"], strict=True))


@settings(max_examples=20 if THOROUGH else 2)
@given(doings=st.lists(st.sampled_from(DOINGS), min_size=2, unique=True))
@example(doings=DOINGS)
def test_nothing_that_reaches_a_member_depends_on_a_rival(quiet, doings):
    outputs, shown = quiet.day([*doings, *[holds_what_is_unusable] * quiet.partial])
    assert shown.keys() == quiet.shown.keys()
    assert [name for name in shown if shown[name] != quiet.shown[name]] == []
    assert not any(b"RIVAL" in content for content in shown.values())
    if doings == DOINGS:  # the clearing house itself sees it all
        checks = outputs["run"].table("checks")
        assert len(checks) > len(quiet.outputs["run"].table("checks")) + 20
        assert checks["detail"].str.contains("RIVAL est").any()


def test_a_member_still_sees_the_warnings_on_its_own_figures(quiet):
    flagged = quiet.outputs["run"].table("flagged_accounts").query("account in ['A', 'A2', 'LOST']")
    drawn = set(zip(flagged["check"], flagged["subject"], strict=True))
    assert drawn <= warnings(quiet.shown, "run")
    assert {("short_rows", "positions/M.csv"), ("far_trade_price", "S")} <= drawn
    for kind in quiet.outputs.keys() - {"run"}:
        own = {("price_jump", "JUMP"), ("stale_close", "STALE"), ("flat_fx", "USD")} & drawn
        assert len(own) > 1
        assert own <= warnings(quiet.shown, kind)
        assert disclosure.WITHHELD.encode() in quiet.shown[f"{kind}/report.html"]
    assert b"Acknowledged: the clearing house's decision" in quiet.shown["run/checks.csv"]
    override = table(quiet.shown, "run/checks").query("check == 'override'")["detail"].item()
    assert override == "HALTED takes margin_pct 30 from overrides: the clearing house's decision"
    if quiet.partial:
        page = quiet.shown["run/report.html"].decode()
        assert "trade X: unknown bond 'NO_SUCH_BOND'" in page
        assert "no close for UNQUOTED" not in page
        refusal = quiet.shown["answer 7, accounts/LOST/explain"]
        assert refusal.startswith(b"422")
        assert b"because of the data on UNQUOTED;" in refusal


def test_every_check_that_members_are_allowed_exists():
    """A check that is renamed would otherwise drop out of their reports without a word."""
    documented = set(re.findall(r"`(\w+)`", (ROOT / "docs/checks.md").read_text()))
    allowed = [names for name, names in vars(disclosure).items() if name.startswith("_OF_")]
    assert len(allowed) == 2
    assert set().union(*allowed) <= documented


def test_a_members_stress_page_has_the_warnings_on_its_futures_closes_and_its_linker(tiny):
    tiny.model += "[commodity]\ninitial_margin = true\n"
    terms = {"section": "commodity", "underlying": "CRUDE", "settlement": "cash"}
    tiny.instrument("OIL", "future", JUMPING, expiry="2024-12-20", **terms)
    tiny.instrument("LINKER", "bond", CLOSES)
    terms = {"coupon_pct": 1, "frequency": 1, "issue_date": "2023-01-01", "maturity": "2030-01-01"}
    tiny.add(
        "bonds", instrument="LINKER", currency="EUR", inflation_index="P", base_index=10, **terms
    )
    for month in range(1, 6):
        tiny.add("inflation", index="P", month=f"2024-0{month}", value=100)
    tiny.add("accounts", account="A", member="M")
    for name in ("OIL", "LINKER"):
        tiny.hold(name, 1)
    (spec := tiny.root / "spec.toml").write_text('[[shock]]\nname = "s"\nprices_pct = -5')
    fund = tasks.stress(tiny.write(), date=TODAY, spec=spec, out=tiny.out(), client=tiny.client)
    shown = pd.read_csv(Path(tasks.report(fund, member="M")).with_name("checks.csv"))
    drawn = set(zip(shown["check"], shown["subject"], strict=True))
    assert {("price_jump", "OIL"), ("odd_index_ratio", "LINKER")} <= drawn


def warned_of(output, member):
    shown = pd.read_csv(Path(tasks.report(output, member=member)).with_name("checks.csv"))
    return set(shown.query("severity == 'warning'")[["check", "subject"]].itertuples(index=False))


def test_a_members_backtest_has_the_warnings_of_every_day(tiny):
    """Its future ends before the last day, and its other account is left out of the first."""
    tiny.model = tiny.model.replace("lookback = 10", "lookback = 4")
    tiny.stock("JUMP", JUMPING)
    tiny.instrument("F", "future", [*JUMPING[:-2], None, None], underlying="JUMP", expiry=DAYS[-3])
    tiny.stock("NEW", [10, 11, 10], benchmark="S")
    tiny.stock("CHARGED", [*CLOSES[:-3], None, 100, 100])
    tiny.add("overrides", instrument="CHARGED", margin_pct=30, reason="under review")
    for account, names in (("A", ["F", "CHARGED"]), ("A2", ["NEW"])):
        tiny.add("accounts", account=account, member="M")
        for name in names:
            tiny.hold(name, 1, account)
    job = {"start": DAYS[-5], "end": TODAY, "out": tiny.out(), "client": tiny.client}
    tested = tasks.backtest(tiny.write(), partial=True, **job)
    drawn = set(tested.table("flagged_accounts")[["check", "subject"]].itertuples(index=False))
    assert {("price_jump", "JUMP"), ("unknown_loss", "CHARGED"), ("unusable", "NEW")} <= drawn
    assert ("filled_price_returns", "NEW") in drawn
    assert warned_of(tested, "M") == drawn


def test_a_members_comparison_has_the_warnings_on_the_classes(tiny):
    tiny.series("fx", "rate", np.linspace(1.1, 1.2, 16), base="EUR", quote="USD")
    for member, currency in (("M", "USD"), ("RIVAL", "EUR")):
        tiny.add("accounts", account=member, member=member, clearing_currency=currency)
        tiny.hold("S", 1, member)
    classes = tiny.root / "classes.csv"
    classes.write_text("underlying,margin_interval_pct,currency_haircut_pct\nS,0.1,5\n")
    job = {"date": TODAY, "classes": classes, "out": tiny.out(), "client": tiny.client}
    both = tasks.compare(tiny.write(), **job)
    assert {check for check, _ in warned_of(both, "M")} == {"fractions", "mars_haircut"}
    assert {check for check, _ in warned_of(both, "RIVAL")} == {"fractions"}


def test_a_member_that_holds_nothing_sees_its_minimum_contribution(tiny):
    for member in ("M", "RIVAL"):
        tiny.add("accounts", account=member, member=member)
    tiny.option("C")
    tiny.hold("C", 1, "RIVAL")
    (spec := tiny.root / "spec.toml").write_text(f"minimum_contribution = 1234\n{SHOCK}")
    fund = tasks.stress(tiny.write(), date=TODAY, spec=spec, out=tiny.out(), client=tiny.client)
    page = Path(tasks.report(fund, member="M")).read_text()
    assert "1,234.00" in page
    assert "RIVAL" not in page
