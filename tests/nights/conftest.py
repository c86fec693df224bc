import pytest

import tasks
from riskcube.store.folder import Folder
from riskcube.store.ownership import write_own
from tests.nights.house import House
from tests.store.conftest import bucket, s3_endpoint  # noqa: F401


@pytest.fixture
def house(tmp_path, monkeypatch):
    """A blank page stands in for its reports, which take half of a night's time."""

    def blank_page(run, against=None):
        write_own(Folder.at(run), {"report.html": b""})

    monkeypatch.setattr("tasks.jobs.end_of_day.report", blank_page)
    return House(tmp_path)


@pytest.fixture
def reported(house, monkeypatch):
    monkeypatch.setattr("tasks.jobs.end_of_day.report", tasks.report)


@pytest.fixture
def long_ten(house):
    """Long 10 futures of multiplier 100, so that a fall of 1 is a debt of 1,000."""
    house.hold("FUT", 10)
    return house
