"""What an input folder states for itself: reading.toml, and a model.toml with nothing in it."""

import pandas as pd
import pytest

import tasks
from riskcube.findings import Findings
from riskcube.inputs.reading import Reader, ReadOptions
from tests.inputs.files import write
from tests.markets import DAYS, TODAY, edit, problems, warnings

STATED = """
Dates = "DMY"
[columns]
positions.instrument = "Symbol"
"prices.close" = "Wert"
[ticks]
BRK.B = 32
"ZC*" = 8
"""


def options_of(folder, text, given=None):
    return Reader(write(folder, None, {"reading.toml": text}), given, Findings()).options


def test_a_flag_overrides_the_file_key_by_key(tmp_path):
    given = ReadOptions(dates="mdy", columns={"prices.close": "Kurs"}, ticks={"ZC*": 64})
    assert options_of(tmp_path, STATED).dates == "dmy"
    assert options_of(tmp_path, STATED, given) == ReadOptions(
        dates="mdy",
        columns={"positions.instrument": "Symbol", "prices.close": "Kurs"},
        ticks={"BRK.B": "32", "ZC*": "64"},
    )
    assert options_of(tmp_path, "ticks = 32").tick_units == {"*": "32"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('date = "dmy"', "date: unknown key; did you mean dates?"),
        ('dates = "dym"', "dates takes dmy, mdy or ymd, not 'dym'"),
        ("dates = 3", "dates: must be a valid string"),
        ("ticks = 33", "ticks takes 8, 32"),
        ('[columns]\nposition.long = "L"', "did you mean 'positions'?"),
        ('[columns]\ndates = "dmy"', "write TABLE.COLUMN"),
        ('[columns]\nprices.close = "Clôture"'.encode("cp1252"), "save it as UTF-8"),
        ("dates = dmy", "is not valid TOML"),
    ],
)
def test_a_fault_in_it_is_refused(tmp_path, text, message):
    said = problems(options_of, tmp_path, text)
    assert "reading.toml: " in said
    assert message in said


def test_every_command_reads_the_folder_alike(tiny, tmp_path):
    tiny.hold("S", 10)
    folder = write(tiny.write(), None, {"reading.toml": STATED})
    edit(folder / "prices.csv", lambda rows: rows.rename(columns={"close": "Wert"}))
    edit(folder / "positions.csv", lambda rows: rows.rename(columns={"instrument": "Symbol"}))
    write(tmp_path, None, {"spec.toml": '[[shock]]\nname = "s"\nprices_pct = -10'})
    write(tmp_path, None, {"classes.csv": "underlying,margin_interval_pct\nS,10"})
    spec, today = tmp_path / "spec.toml", {"date": TODAY}
    for job, arguments in (
        (tasks.sweep, today | {"spec": spec}),
        (tasks.stress, today | {"spec": spec}),
        (tasks.compare, today | {"classes": tmp_path / "classes.csv"}),
        (tasks.backtest, {"start": DAYS[-2], "end": DAYS[-2]}),
        (tasks.run, today),
    ):
        output = job(folder, out=tiny.out(), workers=0, **arguments)
        assert output.manifest["read_options"]["columns"]["prices.close"] == "Wert"
        assert "reading.toml" in output.manifest["inputs"]
    assert output.table("portfolios")["stressed"].item() == pytest.approx(10 * 100 * 0.2)
    tasks.check(folder, date=TODAY)
    assert tasks.ingest(folder, store=tmp_path / "store")["added"] == 2 * len(DAYS)
    sale = pd.DataFrame([{"account": "A", "Symbol": "S", "qty": -10, "Price": 100}])
    assert tasks.whatif(output, trades=sale)["initial_margin_after"].item() == 0


def test_a_lone_file_takes_nothing_from_the_working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(write(tmp_path, None, {"reading.toml": STATED}))
    assert Reader(None, None, Findings()).options == ReadOptions()


@pytest.mark.parametrize("text", ["", "\ufeff\n# exported\n", "[commodity]\n"])
def test_a_model_with_no_settings_is_a_warning(tiny, text):
    terms = {"underlying": "CRUDE", "expiry": "2024-12-20", "settlement": "cash"}
    tiny.instrument("OIL", "future", [70.0] * 16, section="commodity", **terms)
    tiny.hold("OIL", 1)
    tiny.model = text
    assert ("empty_model", "model.toml") in warnings(tiny.run())
