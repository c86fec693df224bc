"""A table that is read in pieces is the table that is read whole, errors and flags included."""

import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pytest

import tasks
from riskcube.demo.sizes import DATE
from riskcube.findings import Findings, InputError
from riskcube.inputs.folder import read_reference
from riskcube.inputs.reading import Reader, ReadOptions, concatenate
from riskcube.inputs.tables import POSITIONS, PRICES, RATES
from riskcube.store.folder import Folder
from tasks.graph import reading
from tasks.graph.history import has_large_history, history_from_files
from tests.inputs.files import workbook, write

HEAD = "account,instrument,long,short,trade_price,trade_date,note"


def positions(usual="A,S,1,0,2.5,2025-06-13,", *, head=HEAD, end="\n", **rows):
    """300 usual rows, but for those given as `r250="..."`."""
    return end.join([head, *(rows.get(f"r{n}", usual) for n in range(300))]) + end


def zipped(text):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("positions.csv", text)
    return content.getvalue()


def parquet(text):
    return lambda path: pd.read_csv(io.StringIO(text)).to_parquet(path, row_group_size=40)


def numbered(frame, findings, number):
    return number, frame


@pytest.fixture
def both_ways(tmp_path, monkeypatch):
    def compare(table, content, client=None, size=3000, **options):
        monkeypatch.setattr(reading, "PIECE_BYTES", size)
        folder, work = write(tmp_path / "input", table, content), Folder.at(tmp_path / "work")
        whole, cut = (Reader(folder, ReadOptions(**options), Findings()) for _ in range(2))
        expected = whole.read(table)
        numbers, frames = zip(
            *reading.read_in_pieces(cut, table, work, client, numbered), strict=True
        )
        assert numbers == tuple(range(len(numbers)))
        pd.testing.assert_frame_equal(
            concatenate(frames), expected, check_exact=True, check_categorical=False
        )
        assert cut.findings.problems == whole.findings.problems
        assert cut.findings.count == whole.findings.count
        assert sorted(cut.findings.flags) == sorted(whole.findings.flags)
        assert (cut.checksums, cut.broken) == (whole.checksums, whole.broken)
        assert work.names() == []
        return len(frames), expected, whole.findings

    return compare


SEMICOLONS = HEAD.replace(",", ";")
CASES = {
    "plain": (positions(), 0),
    "titles": (
        positions(head=f"Positions\r\n\r\n{HEAD}", end="\r\n", r100="", r299="A,S,x,0,,,"),
        1,
    ),
    "carriage returns": (positions(end="\r", r299="A,S,x,0,,,"), 1),
    "one late date settles all": (
        positions("A,S,1,0,2,01/02/2025,", r290="A,S,1,0,2,01/13/2025,"),
        0,
    ),
    "no date settles it": (positions("A,S,1,0,2,01/01/2025,", r200="A,S,1,0,2,01/02/2025,"), 1),
    "one late comma settles all": (
        positions("A;S;1.250;0;2;;", head=SEMICOLONS, r290="A;S;1;0;2,5;;"),
        0,
    ),
    "an early point is outvoted": (
        positions(
            "A;S;1;0;2,5;;", head=SEMICOLONS, **{f"r{n}": "A;S;1;0;2.5;;" for n in range(140)}
        ),
        140,
    ),
    "one Sunday moves every stamp": (
        positions("A,S,1,0,2,2025-06-17T22:00:00Z,", r290="A,S,1,0,2,2025-06-15T22:00:00Z,"),
        0,
    ),
    "notes of two lines": (positions('A,"S",1,0,2,,"a ""b""\nc"', r299="A,S,x,0,,,"), 1),
    "inches": (positions('A,S,1,0,2,,"a\nb"', r5='A,S,1,0,2,,5" pipe', r299="A,S,x,0,,,"), 1),
    "a padded cell": (positions(r5=' "A",S,1,0,2,,', r299="A,S,1,0"), 0),
    "a stray mark": (positions(r250='A,S,1,0,2,,"a', r252='A,S,1,0,2,,"b', r3="A,S,x,0,,,"), 1),
    "an open mark": (positions(r100='A,S,1,0,2,,"a'), 1),
    "short and long rows": (positions(r1="A,S,1,0", r200="A,S,1,0", r250="A,S,1,0,,,,9"), 1),
    "cut off": (positions(r299="A,S,1,0")[:-1], 1),
    "a closing line": (positions() + "Source: a broker\n", 0),
    "an unread column": (
        positions(head=HEAD.replace("note", "book"), r5="B,S,1,0,2,,x", r290="C,S,1,0,2,,y"),
        0,
    ),
    "ticks or thousands": (positions("A,S,1,0,1'230,,", r5="A,T,1,0,1'100,,"), 1),
    "one late price shows thousands": (positions("A,S,1,0,1'230,,", r290="A,S,1,0,1'230.5,,"), 0),
    "many faults": (positions("A,S,-1,,2,soon,"), 900),
    "no column": (positions(head=HEAD.replace("short", "other")), 1),
    "utf-16": (positions("é,S,1,0,2,,").encode("utf-16"), 0),
    "a late code page": (positions(r290="Société Générale,S,1,0,2,,").encode("cp1252"), 0),
    "gzip": ({"positions.csv.gz": gzip.compress(positions(r299="A,S,x,0,,,").encode())}, 1),
    "zip": ({"positions.zip": zipped(positions())}, 0),
    "parquet": ({"positions.parquet": parquet(positions(r250="B,T,-1,0,,,"))}, 1),
    "folder": (
        {f"positions/{n}.csv": f"{HEAD}\nA,S,{n},0,,0{n}/01/2025," for n in range(1, 4)}
        | {"positions/4.csv": positions(), "positions/5.pdf": "", "positions/6.csv.gz": b"\x1f\x8b"}
        | {"positions/7.xlsx": workbook(HEAD.split(","), ["A", "S", 7, 0])},
        3,
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_pieces_equal_the_whole(both_ways, case):
    content, problems = CASES[case]
    pieces, _, findings = both_ways(POSITIONS, content, size=1000)
    assert pieces > 1
    assert findings.count == problems


def test_a_piece_of_one_symbol_and_one_of_forward_rates(both_ways):
    days = pd.bdate_range("2025-01-01", periods=100).strftime("%Y-%m-%d")
    rows = [f"{days[0]},B,2", *(f"{day},A,1" for day in days)]
    files = {"prices/all.csv": "\n".join(["Date,Symbol,Close", *rows])}
    assert set(both_ways(PRICES, files, size=500)[1]["instrument"]) == {"A", "B"}
    rows = [f"{day},{code},2" for code in ("IF_1Y", "SR_1Y") for day in days]
    files = {"rates.csv": "\n".join(["TIME_PERIOD,KEY,OBS_VALUE", *rows])}
    assert len(both_ways(RATES, files, size=500)[1]) == 100


@pytest.mark.parametrize("size", [701, 2048])
def test_a_wide_table_on_the_cluster(both_ways, client, size):
    days = pd.bdate_range("2025-01-01", periods=200)
    values = np.random.default_rng(size).choice([1.25, 1250.0, np.nan], (200, 3))
    text = pd.DataFrame(values, days, [*"ABC"]).to_csv(index_label="Date", date_format="%d/%m/%Y")
    pieces, prices, _ = both_ways(PRICES, text, client, size)
    assert pieces > 1
    assert prices["close"].tolist() == values[~np.isnan(values)].tolist()


def test_a_small_table_never_reaches_the_work_folder_or_the_cluster(tmp_path):
    reader = Reader(write(tmp_path, POSITIONS, positions()), None, Findings())

    def each(frame, findings, number):
        findings.error("found by each")
        return len(frame)

    assert reading.read_in_pieces(reader, POSITIONS, None, "no client", each) == [300]
    assert [problem.message for problem in reader.findings.problems] == ["found by each"]


def test_a_file_that_changes_after_its_checksum_is_refused(tmp_path):
    reader = Reader(write(tmp_path, POSITIONS, positions()), None, Findings())
    reader.take_checksums(POSITIONS)
    write(tmp_path, POSITIONS, positions(r1="A,S,1000,0,,,"))
    with pytest.raises(InputError, match="changed while it was being read"):
        reader.read(POSITIONS)


def history_of(folder, target, client=None):
    reader, work = Reader(folder, None, Findings()), Folder.at(target)
    history, origins = history_from_files(
        reader, read_reference(reader), DATE, work / "history", work / "work", client
    )
    assert (work / "work").names() == []
    return history, origins, reader.findings


def test_history_in_pieces_has_the_very_same_segments(simulated, client, tmp_path, monkeypatch):
    whole = history_of(simulated, tmp_path / "whole")[0]
    monkeypatch.setattr(reading, "PIECE_BYTES", 2**20)
    assert has_large_history(Reader(simulated, None, Findings()))
    assert history_of(simulated, tmp_path / "cut", client)[0].segments == whole.segments
    assert len(whole.segments) > 4


def test_repeats_and_conflicts_are_found_across_pieces(tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "PIECE_BYTES", 1000)
    rows = [f"{day:%F},A,5" for day in pd.bdate_range("2025-01-01", "2025-07-31")]
    more = [
        "2025-01-01,A,5",
        "2025-04-01,A,5",
        "2025-01-02,A,6",
        "2025-07-01,A,6",
        "2025-01-02,B,0",
    ]
    folder = write(tmp_path / "input", PRICES, "\n".join(["date,instrument,close", *rows, *more]))
    history, origins, findings = history_of(folder, tmp_path)
    assert [str(problem).split(", which")[0] for problem in findings.problems] == [
        f"prices.csv, row {len(rows) + 4}, column close: conflicts with prices.csv, row 3"
    ]
    assert findings.warnings == ["prices: 2 rows repeat another exactly, and count once"]
    assert origins == {("B", "2025-01-02"): ("prices.csv", len(rows) + 6)}
    assert history.panel("close").dates[-1] == DATE

    with pytest.raises(InputError, match="2 problems"):
        tasks.ingest(folder, store=tmp_path / "store")
    assert Folder.at(tmp_path / "store/segments").names() == []
