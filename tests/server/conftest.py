import pytest

import tasks
from tests.server.members import Site
from tests.store.conftest import bucket, s3_endpoint  # noqa: F401


@pytest.fixture(scope="session")
def site(simulated_run, tmp_path_factory):
    """The simulated run. M01 has A0001, M02 has A0002 to A0004, and M03 the rest."""
    tokens = tmp_path_factory.mktemp("site") / "tokens"
    return Site(simulated_run, tokens, ["M01", "M02", "M03"])


@pytest.fixture(scope="session")
def risk_files(simulated_run, tmp_path_factory):
    return tasks.export(simulated_run, out=tmp_path_factory.mktemp("export") / "risk-files")
