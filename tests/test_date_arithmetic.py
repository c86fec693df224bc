import warnings

import numpy as np

from tests import date_arithmetic

SOURCE = """later = day + np.timedelta64(1, "D")
day + 1
2 + np.array([day])
later - day > 0
later -= 1
days = np.array([day])
days[0] += 1
total = 1 + 1
"""


def test_the_watch_finds_each_form_and_changes_no_result(monkeypatch):
    monkeypatch.setattr(date_arithmetic, "found", set())
    names = {"np": np, "day": np.datetime64("2024-06-21")}
    with warnings.catch_warnings(action="ignore"):
        exec(date_arithmetic.watched_code(SOURCE, "source"), names)
    assert date_arithmetic.found == {f"source:{line}" for line in (2, 3, 4, 5, 7)}
    assert (names["later"], names["total"]) == (names["day"], 2)
