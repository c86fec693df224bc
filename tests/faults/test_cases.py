"""Small untidy inputs, each with its right answer.

A case's case.toml says where that comes from.
"""

import shutil
import tomllib
from pathlib import Path

import pandas as pd
import pytest

from riskcube import InputError

CASES = sorted(path.parent for path in Path(__file__).parent.glob("*/*/case.toml"))


@pytest.mark.parametrize("folder", CASES, ids=lambda folder: folder.name)
def test_a_figure_is_right_or_flagged_or_refused(folder, command, tmp_path, monkeypatch):
    case = tomllib.loads((folder / "case.toml").read_text())
    monkeypatch.chdir(shutil.copytree(folder, tmp_path / "case"))
    refusal = None
    try:
        for line in case["commands"]:
            command(*line.split())
    except InputError as error:
        refusal = str(error).lower()
    if refusal is not None or "must_refuse" in case:
        words = case.get("must_refuse", case.get("may_refuse"))
        assert words, refusal
        assert all(word.lower() in (refusal or "") for word in words), refusal
        return
    assert case.keys() & {"figure", "flags"}
    for figure in case.get("figure", []):
        rows = pd.read_csv(f"out/{figure['file']}", dtype=str)
        for column, value in figure["where"].items():
            rows = rows[rows[column] == value]
        within = figure.get("within", max(0.02, 1e-6 * abs(figure["value"])))
        assert float(rows[figure["column"]].item()) == pytest.approx(figure["value"], abs=within)
    assert set(case.get("flags", [])) <= set(pd.read_csv("out/checks.csv")["subject"])
