import pytest

import tasks
from tests.worked_book.arithmetic import margins
from tests.worked_book.arithmetic.book import read_book
from tests.worked_book.history import TODAY, write_input


@pytest.fixture(scope="session")
def worked_input(tmp_path_factory):
    return write_input(tmp_path_factory.mktemp("worked-book") / "input")


@pytest.fixture(scope="session")
def book(worked_input):
    return read_book(worked_input, TODAY)


@pytest.fixture(scope="session")
def worked_out(book):
    """The tables of today's run, by arithmetic."""
    return margins.run(book, TODAY)


@pytest.fixture(scope="session")
def worked_run(worked_input, client):
    return tasks.run(worked_input, date=TODAY, out=worked_input.parent / "run", client=client)
