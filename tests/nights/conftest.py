import pytest

from tests.nights.house import House
from tests.store.conftest import bucket, s3_endpoint  # noqa: F401


@pytest.fixture
def house(tmp_path):
    return House(tmp_path)


@pytest.fixture
def long_ten(house):
    """Long 10 futures of multiplier 100, so that a fall of 1 is a debt of 1,000."""
    house.hold("FUT", 10)
    return house
