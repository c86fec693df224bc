"""Every message that advises an option is drawn out, and its advice is followed."""

import ast
import json
import re
import socket
from contextlib import nullcontext

import pandas as pd
import pytest

import cluster.connection
import tasks
from cluster import nannies, serving
from cluster.certificates import make_certificates, security
from cluster.errors import UsageError
from cluster.expiry import own_lapses
from cluster.waiting import stall_limit
from riskcube.findings import Findings, InputError
from riskcube.inputs import tables
from riskcube.inputs.reading import Reader
from tasks.cli.app import reading
from tasks.server import listening
from tests.cluster.test_expiry import EXPIRED, redated
from tests.inputs.files import write
from tests.markets import TODAY, problems
from tests.nights.house import MONDAY, TUESDAY, WEDNESDAY, House, found, variation
from tests.server.members import Site, csv
from tests.support import ROOT

CONNECT = cluster.connection.connect  # which the `command` fixture replaces
DAY = "2025-06-20"
CLOSE, HELD = "date,instrument,close\n", "account,instrument,"
CHAIN = "X,05/06/2025\noption,expiry,strike,IV %\nC,2025-09-19,45,25"
BOUGHT = f"trade,account,instrument,nominal,trade_date,settlement_date,Way\nT,A,B,1,{DAY},{DAY},S"
RUSSIAN = f"{CLOSE}{DAY},Ж,1".encode("cp1251")
# Words of the message, a file, its text, the option that is advised, and a cell that it gives.
READING = [
    ("settles it; pass", "prices", f"{CLOSE}05/06/2025,A,1", "dates mdy", "date 2025-05-06"),
    ("settles it; pass", "prices", f'{CLOSE}{DAY},A,"1,250"', "decimal comma", "close 1.25"),
    ("add a date column, or pass", "option_quotes", CHAIN, "dates dmy", "date 2025-06-05"),
    (
        "add a date column, or pass",
        "prices/05062025",
        "Symbol,Close\nA,1",
        "dates mdy",
        "date 2025-05-06",
    ),
    ("or 2Y, or pass", "rates/X", f"Date,1,3,6,12\n{DAY},,,,2", "tenors months", "tenor_days 365"),
    (
        "or pass --stamps next-day",
        "prices",
        f"{CLOSE}2025-06-18T22:00Z,A,1",
        "stamps next-day",
        "date 2025-06-19",
    ),
    (
        "or pass --stamps next-day",
        "prices",
        f"{CLOSE}2025-06-18T15:00Z,A,1",
        "stamps same-day",
        "date 2025-06-18",
    ),
    ("--encoding overrides", "prices", RUSSIAN, "encoding cp1251", "instrument Ж"),
    ("or pass --ticks 8, 32 or 64", "prices", f"{CLOSE}{DAY},A,4'2", "ticks 8", "close 4.25"),
    ("(--ticks ID=32", "prices", f"{CLOSE}{DAY},A,4'160", "ticks A=32", "close 4.5"),
    (", or --ticks none", "prices", f"{CLOSE}{DAY},A,4'160", "ticks none", "close 4160"),
    (
        "pass --ticks none, or",
        "prices",
        f"{CLOSE}{DAY},A,4'160\n{DAY},B,1'234.5",
        "ticks A=32",
        "close 4.5",
    ),
    (
        "add one, or map yours",
        "holidays",
        f"Closed\n{DAY}",
        "column holidays.date=Closed",
        f"date {DAY}",
    ),
    ("add it, or map", "prices/A", f"Date,Wert\n{DAY},2", "column prices.close=Wert", "close 2"),
    (
        "--column positions.quantity=",
        "positions",
        f"{HELD}Net\nA,S,-2",
        "column positions.quantity=Net",
        "short 2",
    ),
    (
        "--column rates.tenor_days=",
        "rates/X",
        f"Date,Point,rate_pct\n{DAY},SR_2Y,3",
        "column rates.tenor_days=Point",
        "tenor_days 730",
    ),
    (
        "may be the side",
        "positions",
        f"{HELD}Qty,Way\nA,S,2,Sell to Open",
        "column positions.side=Way",
        "short 2",
    ),
    ("no negative nominal", "bond_trades", BOUGHT, "column bond_trades.side=Way", "side short"),
    (
        "rename it or pass --column",
        "instruments",
        "instrument,kind,currency,Lot\nF,future,EUR,50",
        "column instruments.multiplier=Lot",
        "multiplier 50",
    ),
    (
        "=HEADER to say which",
        "prices/A",
        f"Date,Close,Last\n{DAY},1,2",
        "column prices.close=Last",
        "close 2",
    ),
]
# As those, where the message is drawn by a wrong option.
CORRECTED = [
    ("name its code page", "prices", RUSSIAN, "encoding ascii", "encoding cp1251", "instrument Ж"),
    ("or 256", "prices", f"{CLOSE}{DAY},A,4-164", "ticks 32", "ticks 256", "close 4.515625"),
]
FOLLOWED = {words for words, *_ in READING + CORRECTED if not words.startswith("--column")}
# These name an option to say what it takes, or what it did. They advise none.
STATEMENTS = (
    r"(--[\w-]+|\{\}) (takes|goes with|must be 1|compares) ",
    r"\(--(wait|stall)\)(?!.*--)",
    *("refused by --strict", "--encoding {} is unknown", "but --tls is given", "--against splits"),
    "^another --store-version$",
    r"^\(pass\|with\) --",
)


def follows(*words):
    """The test draws out the messages that have these words, and does as they say."""
    FOLLOWED.update(words)
    return lambda test: test


@pytest.fixture
def house(tmp_path):
    return House(tmp_path)


def messages():
    """Each string of the source that names an option or says to pass one, with {} for its holes."""
    for package in ("riskcube", "tasks", "cluster"):
        for path in (ROOT / package).rglob("*.py"):
            if "--" in (source := path.read_text()) and path.name != "disclosure.py":
                for text in strings(ast.parse(source)):
                    if re.search(r"(?<![\w-])--[a-z]|pass \{\}", text) and " " in text.strip():
                        yield text


def strings(node):
    """But for docstrings and the help."""
    is_help = isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("Option", "Argument")
    if isinstance(node, ast.JoinedStr):
        yield "".join(
            part.value if isinstance(part, ast.Constant) else "{}" for part in node.values
        )
    elif isinstance(node, ast.Constant):
        yield str(node.value)
    elif not is_help and not (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)):
        for child in ast.iter_child_nodes(node):
            yield from strings(child)


@follows("give the last run as --previous")
def test_advice_to_give_the_previous_run(house, command):
    house.hold("FUT", 10)
    monday = house.night(MONDAY, 99)
    house.close(MONDAY, FUT=96)
    house.night(TUESDAY, 96)
    words = ["check", house.inputs[TUESDAY], "--date", TUESDAY, "--store", house.store, "--strict"]
    assert "give the last run as --previous" in problems(command, *words)
    assert command(*words, "--previous", monday.location) == 0


@follows("--overwrite to make it again", "--overwrite makes it", "an --out of your", "pass --yes")
def test_advice_on_nights(house, command, capsys):
    def night(day, *more):
        assert command("end-of-day", house.inputs[day], house.data, "--date", day, *more) == 0
        return variation(house.run(day))

    house.hold("FUT", 10)
    house.night(MONDAY, 99)
    house.correct_close(MONDAY, "FUT", 98)
    assert "pass --overwrite to make it again" in problems(night, MONDAY)
    assert night(MONDAY, "--overwrite") == 2000
    house.correct_close(MONDAY, "FUT", 97)
    tasks.ingest(house.inputs[MONDAY], store=house.store)
    house.correct_close(MONDAY, "FUT", 98)
    assert night(MONDAY) == 2000
    assert "--overwrite makes it again" in capsys.readouterr().err
    assert night(MONDAY, "--overwrite") == 3000

    house.close(TUESDAY, 96)
    house.night(WEDNESDAY, 95)
    house.inputs[TUESDAY] = house.inputs[WEDNESDAY]
    assert "with an --out of your own" in problems(night, TUESDAY)
    words = ["--date", TUESDAY, "--store", house.store, "--out", house.root / "own"]
    assert command("run", house.inputs[TUESDAY], *words) == 0

    assert command("prune", house.data, "--keep-days", 0) == 0
    assert "pass --yes" in capsys.readouterr().out
    assert command("prune", house.data, "--keep-days", 0, "--yes") == 0
    assert "has no manifest" in problems(house.run, MONDAY)


@follows("give the --store-version of that day")
def test_advice_on_history_that_was_adjusted_later(house):
    house.hold("S", 1000, trade_price=99)
    first = house.night(MONDAY, 99)
    house.closes = {key: close / 2 for key, close in house.stored().items() if key[1] == "S"}
    house.night(TUESDAY, 99, S=49.5)
    assert ("restated_history", "S") in found(house.again(MONDAY, overwrite=True)["run"])
    again = house.again(MONDAY, overwrite=True, store_version=1)["run"]
    assert again.table("margins")["total_margin"].item() > 0
    assert again.manifest["outputs"]["margins.csv"] == first.manifest["outputs"]["margins.csv"]


@follows("withdraw it with `riskcube ingest --remove`")
def test_advice_on_a_close_that_is_deleted_from_a_nights_input(house, tmp_path):
    house.hold("FUT", 10)
    house.night(MONDAY, 99, FUT=93)
    house.correct(MONDAY, "prices", lambda rows: rows[rows["close"] != 93])
    assert ("not_resent", "FUT") in found(house.again(MONDAY, overwrite=True)["run"])
    (tmp_path / "wrong").mkdir()
    (tmp_path / "wrong/prices.csv").write_text(f"date,instrument\n{MONDAY},FUT\n")
    tasks.ingest(tmp_path / "wrong", store=house.store, remove=True)
    run = house.again(MONDAY, overwrite=True)["run"]
    assert (variation(run), found(run)) == (0, {("stale_close", "FUT")})


def test_no_advice_goes_untested():
    pieces = {"--tenors {}", "--dates {}"}  # of messages that are followed
    advice = {m for m in messages() if not any(re.search(s, m) for s in STATEMENTS)} - pieces
    assert [text for text in advice if not any(words in text for words in FOLLOWED)] == []
    assert [words for words in FOLLOWED if not any(words in text for text in advice)] == []


def read_with(folder, table, option):
    """The first row, and all that was said. The option is as typed, without its dashes."""
    name, _, value = option.partition(" ")
    typed = {name: [value] if name in ("column", "ticks") else value} if name else {}
    findings = Findings()
    frame = Reader(folder, reading(None, **typed)["options"], findings).read(table)
    warned = [flag.text for flag in findings.flags if flag.severity == "warning"]
    return frame, " ".join([*map(str, findings.problems), *warned])


def as_toml(option):
    name, value = option.split()
    key, _, value = value.rpartition("=")
    if not key:
        return f'{name} = "{value}"'
    return f'[{"columns" if name == "column" else name}]\n{json.dumps(key)} = "{value}"'


@pytest.mark.parametrize(
    ("words", "file", "text", "wrong", "option", "cell"),
    [*((*case[:3], "", *case[3:]) for case in READING), *CORRECTED],
)
def test_advice_on_reading(tmp_path, words, file, text, wrong, option, cell):
    table, folder = getattr(tables, file.split("/")[0].upper()), tmp_path
    said = read_with(write(folder, table, {f"{file}.csv": text}), table, wrong)[1]
    assert words in said
    assert f"--{option.split()[0]}" in said
    by_flag = read_with(folder, table, option)
    by_file = read_with(write(folder, table, {"reading.toml": as_toml(option)}), table, "")
    column, value = cell.split()
    for frame, said in (by_flag, by_file):
        assert said == ""
        assert frame[column].astype(str)[0].removesuffix(".0") == value


def test_the_command_line_and_the_simulator_take_the_advice(tiny, command, monkeypatch):
    tiny.hold("S", 1, trade_price="99'16")
    monkeypatch.chdir(tiny.write().parent)
    run = ["run", "input", "--date", TODAY, "--out", "out"]
    assert "one instrument); reading.toml can hold the option" in problems(command, *run)
    assert command(*run, "--ticks", "8", "--ticks", "S=32") == 0
    assert pd.read_csv("out/margins.csv")["mtm_margin"].item() == -0.5
    site, sent = Site(tiny.root / "out"), csv("account,instrument,qty,Price\nA,S,1,99'08")
    assert "ticks" in (refused := site.ask(None, "whatif", **sent).text)
    assert "reading.toml" not in refused
    assert site.answer(None, "whatif?ticks=32", **sent)["margins"][0]["mtm_margin"] == -1.25


def refused(words, function, *arguments, **keywords):
    with pytest.raises((InputError, UsageError), match=re.escape(words)):
        function(*arguments, **keywords)


@follows(
    *("exists; pass --overwrite", "which this job reads; choose another --out"),
    *("move them away, or choose another --out", "give --out a new folder"),
)
def test_advice_on_where_to_write(tiny, command, monkeypatch):
    tiny.hold("S", 1)
    tiny.add("accounts", account="A", member="M")
    monkeypatch.chdir(tiny.write().parent)
    run = ["run", "input", "--date", TODAY, "--out"]
    refused("which this job reads; choose another --out", command, *run, "input")
    assert command(*run, "out") == 0
    refused("exists; pass --overwrite", command, *run, "out")
    (mine := tiny.root / "out/mine.txt").write_text("mine")
    refused("move them away, or choose another --out", command, *run, "out", "--overwrite")
    mine.rename(tiny.root / "mine.txt")
    assert command(*run, "out", "--overwrite") == 0
    report = ["report", "out", "--member", "M", "--out"]
    refused("give --out a new folder", command, *report, "input")
    assert command(*report, "page") == 0


@follows(
    *("already holds a demo; pass --overwrite", "is not the demo's; choose another --out"),
    "so --out must be a local one",
)
def test_advice_on_the_demo(tiny, tmp_path, monkeypatch):
    tiny.hold("S", 1)
    tiny.write()
    monkeypatch.setattr("tasks.jobs.demo.DATE", TODAY)
    monkeypatch.setattr("tasks.jobs.demo.report", lambda output: None)
    files = {path.name: path.read_bytes() for path in (tmp_path / "input").iterdir()}
    monkeypatch.setattr("tasks.jobs.demo.write_input", lambda at, *_: write(at, None, files))
    refused("so --out must be a local one", tasks.demo, out="memory://demo", workers=0)
    refused("is not the demo's; choose another --out", tasks.demo, out=tmp_path, workers=0)
    tasks.demo(out=tmp_path / "demo", workers=0)
    refused("already holds a demo; pass --overwrite", tasks.demo, out=tmp_path / "demo", workers=0)
    tasks.demo(out=tmp_path / "demo", workers=0, overwrite=True)


@follows("withdraw it with `riskcube ingest --remove`")
def test_advice_to_withdraw_a_close(tmp_path, command):
    def folder(name, text):
        return write(tmp_path / name, tables.PRICES, f"date,instrument,market,close\n{DAY},{text}")

    store = tmp_path / "store"
    tasks.ingest(folder("first", "A,,1"), store=store)
    [said] = tasks.ingest(wrong := folder("second", "A,X,2"), store=store)["warnings"]
    assert "withdraw it with `riskcube ingest --remove`" in said
    assert command("ingest", wrong, "--store", store, "--remove") == 0
    assert tasks.ingest(tmp_path / "first", store=store)["added"] == 0
    assert tasks.ingest(wrong, store=store)["added"] == 1


@follows(
    *("give --trades or --bond-trades some", "give --positions or --bond-trades some"),
    *("the --classes file has no row", "earlier outputs follow --earlier"),
)
def test_advice_on_what_to_give(tiny, command, monkeypatch):
    tiny.hold("S", 1)
    monkeypatch.chdir(tiny.write().parent)
    files = {"none.csv": f"{HELD}long,short", "spec.toml": '[[shock]]\nname="s"\nprices_pct=-9'}
    files |= {f"{name}.csv": f"underlying,margin_interval_pct\n{name},10" for name in "ST"}
    write(tiny.root, None, files)
    day = ["input", "--date", TODAY]
    command("run", *day, "--out", "run")
    command("export", "run", "--out", "files")
    command("stress", *day, "--spec", "spec.toml", "--out", "fund")
    held, stress = "input/positions.csv", f"stress input --date {TODAY} --spec spec.toml --out 3"
    for words, line, wrong, right in (
        ("give --trades or", "whatif run --trades", "none.csv", held),
        ("give --positions or", "replicate files --out 1 --positions", "none.csv", held),
        ("the --classes file", f"compare {' '.join(day)} --out 2 --classes", "T.csv", "S.csv"),
        ("follow --earlier", stress, "fund", "--earlier fund"),
    ):
        refused(words, command, *line.split(), wrong)
        assert command(*line.split(), *right.split()) == 0


@follows(
    *("pass --tokens FILE", "pass --tls-cert and --tls-key, or --insecure"),
    *("give both --tls-cert and --tls-key", "change --host or --port"),
)
def test_advice_on_serving(tmp_path, monkeypatch):
    def listen(port=0, cert=None, key=None, *, insecure=False, tokens=True):
        with listening.Listener("127.0.0.1", port, cert, key, insecure=insecure, has_tokens=tokens):
            pass

    monkeypatch.setattr(listening, "is_loopback", lambda host: False)  # as if others could reach it
    make_certificates(tmp_path, 1)
    pair = {"cert": tmp_path / "scheduler.pem", "key": tmp_path / "scheduler.key"}
    refused("pass --tokens FILE", listen, tokens=False)
    refused("pass --tls-cert and --tls-key, or --insecure", listen)
    refused("give both --tls-cert and --tls-key", listen, cert=pair["cert"])
    listen(**pair)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        refused("change --host or --port", listen, taken.getsockname()[1], insecure=True)
        listen(insecure=True)


@follows(
    *("pass --tls FOLDER (see", "needs certificates; pass --tls FOLDER", "or raise --stall"),
    *("give --workers or --scheduler, not both", "`riskcube certs --out NEW`"),
)
def test_advice_on_a_cluster(tmp_path, command, monkeypatch):
    """Nothing listens or is joined here. The cluster's own tests do that with such options."""
    assert command("certs", "--out", tmp_path / "old") == 0
    old = redated(tmp_path / "old", tmp_path / "expired", "client", EXPIRED)
    assert "`riskcube certs --out NEW`" in own_lapses(security(old, "client"), "client")
    command("certs", "--out", new := tmp_path / "new")
    assert not own_lapses(security(new, "client"), "client")

    refused("pass --tls FOLDER (see", serving.guard, "some-name", None, insecure=False)
    serving.guard("some-name", new, insecure=False)
    serving.guard("some-name", None, insecure=True)

    def join(**options):
        with CONNECT(scheduler="tls://127.0.0.1:8786", **options):
            return stall_limit()

    monkeypatch.setattr(cluster.connection, "Client", lambda *_, **__: nullcontext())
    monkeypatch.setattr(cluster.connection, "_close", lambda *_: None)
    refused("give --workers or --scheduler, not both", join, workers=1, tls=new)
    refused("needs certificates; pass --tls FOLDER", join)
    assert "or raise --stall" in nannies.stuck_starting(2)
    assert join(tls=new, stall=900) == 900
