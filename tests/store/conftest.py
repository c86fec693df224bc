import uuid

import fsspec
import numpy as np
import pytest

from tests.markets import DAYS


@pytest.fixture(scope="session")
def s3_endpoint():
    """An S3 server of the tests' own, on loopback."""
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    yield f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    server.stop()


@pytest.fixture
def bucket(s3_endpoint, monkeypatch):
    settings = {
        "ENDPOINT_URL": s3_endpoint,
        "ACCESS_KEY_ID": "test",
        "SECRET_ACCESS_KEY": "test",
        "DEFAULT_REGION": "us-east-1",
        "EC2_METADATA_DISABLED": "true",
    }
    for name, value in settings.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    name = f"margins-{uuid.uuid4().hex[:8]}"
    fsspec.filesystem("s3", use_listings_cache=False).mkdir(name)
    return f"s3://{name}"


@pytest.fixture
def store(tmp_path):
    return tmp_path / "store"


@pytest.fixture
def market(tiny):
    tiny.option("P", right="put", vol=np.linspace(20, 35, len(DAYS)))
    tiny.quotes("OTHER", np.linspace(40, 25, len(DAYS)), strike=85)
    tiny.hold("P", -1)
    return tiny
