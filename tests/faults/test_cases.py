"""Small untidy inputs, each with its right answer.

A case is a folder of inputs with a case.toml, whose keys are:

    about        what happens, and where the right value comes from
    source       the public report or format that the case is modelled on
    commands     run in order in a copy of the folder; the last one writes `out`
    [[figure]]   `file`, `where`, `column`, `value`, and `within` if 0.02 or a millionth won't do
    flags        subjects that must each have a warning in out/checks.csv
    notes        subjects that must each have a note and no warning; the figures show it was handled
    warns        a warning must name one of these, in its subject or its detail
    or_warns     a warning that names one of these will do in place of all the above
    may_refuse   a refusal with all these words is right too
    must_refuse  only a refusal with all these words is right
"""

import shutil
import tomllib
from contextlib import nullcontext
from pathlib import Path

import pandas as pd
import pytest

from cluster.errors import UsageError
from riskcube import InputError
from riskcube.store.folder import StorageError

CASES = sorted(path.parent for path in Path(__file__).parent.glob("*/*/case.toml"))
EXPECTATIONS = {"figure", "flags", "warns", "must_refuse"}
KEYS = {"about", "source", "commands", "notes", "or_warns", "may_refuse", *EXPECTATIONS}


def refusal_of(lines, command):
    """What was said with exit status 2, or None if every command ended with 0."""
    try:
        for line in lines:
            assert command(*line.split()) == 0, line
    except StorageError:  # exit status 1, even where it is an InputError too
        raise
    except (InputError, UsageError) as error:
        return " ".join(str(error).lower().split())
    return None


def assert_figure(figure):
    rows = pd.read_csv(f"out/{figure['file']}", dtype=str, keep_default_na=False)
    for column, value in figure["where"].items():
        rows = rows[rows[column] == value]
    if figure["file"] == "checks.csv" and "subject" in figure["where"]:
        rows = rows.head(1)  # a subject has a row for each check
    within = figure.get("within", max(0.02, 1e-6 * abs(figure["value"])))
    assert float(rows[figure["column"]].item()) == pytest.approx(figure["value"], abs=within)


def checks(severity):
    rows = pd.read_csv("out/checks.csv", dtype=str, keep_default_na=False)
    return rows[rows["severity"] == severity]


def warned_of(words):
    rows = checks("warning")
    return any(word in said for said in rows["subject"] + " " + rows["detail"] for word in words)


def assert_case(case, command):
    assert case.keys() <= KEYS
    assert any(case.get(key) for key in EXPECTATIONS), "the case expects nothing"
    assert case.get("figure") or "notes" not in case, "a note needs a figure"
    refusal = refusal_of(case["commands"], command)
    if refusal is not None or "must_refuse" in case:
        words = case.get("must_refuse", case.get("may_refuse"))
        assert words, refusal
        assert all(word.lower() in (refusal or "") for word in words), refusal or "accepted"
        return
    if "or_warns" in case and warned_of(case["or_warns"]):
        return
    for figure in case.get("figure", []):
        assert_figure(figure)
    if "warns" in case:
        assert warned_of(case["warns"]), case["warns"]
    for subject in case.get("flags", []):
        assert subject in set(checks("warning")["subject"])
    for subject in case.get("notes", []):
        assert subject in set(checks("note")["subject"]) - set(checks("warning")["subject"])


@pytest.mark.parametrize("folder", CASES, ids=lambda folder: folder.name)
def test_a_figure_is_right_or_flagged_or_refused(folder, command, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(folder, tmp_path / "case"))
    assert_case(tomllib.loads((folder / "case.toml").read_text()), command)


@pytest.mark.parametrize(
    ("status", "severity", "expected", "passes"),
    [
        (0, "warning", {"flags": ["S"]}, True),
        (0, "note", {"flags": ["S"]}, False),
        (3, "warning", {"flags": ["S"]}, False),
        (0, "warning", {"flag": ["S"]}, False),
        (0, "warning", {"warns": ["T", "leaps"]}, True),
        (0, "warning", {"warns": ["T"]}, False),
        (0, "note", {"warns": ["S"]}, False),
        (0, "warning", {"value": 2, "or_warns": ["S"]}, True),
        (0, "note", {"value": 2, "or_warns": ["S"]}, False),
        (0, "note", {"value": 1, "notes": ["S"]}, True),
        (0, "warning", {"value": 1, "notes": ["S"]}, False),
        (0, "note", {"notes": ["S"]}, False),
        (0, "warning", {"must_refuse": ["S"]}, False),
    ],
)
def test_what_passes_for_a_case(status, severity, expected, passes, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("out").mkdir()
    Path("out/checks.csv").write_text(f"severity,subject,detail,accounts\n{severity},S,leaps,1\n")
    case = {"commands": ["run"], **expected}
    if "value" in case:
        cell = {"file": "checks.csv", "where": {"subject": "S"}, "column": "accounts"}
        case["figure"] = [cell | {"value": case.pop("value")}]
    with nullcontext() if passes else pytest.raises(AssertionError):
        assert_case(case, lambda *words: status)
