import gc
import logging
import shutil
from contextlib import nullcontext
from dataclasses import replace

import dask
import pytest
from distributed import Client
from hypothesis import HealthCheck, Phase, settings

import tasks
from riskcube.demo.sizes import DATE, SIZES
from riskcube.demo.writing import write_input
from tests.desks import desk, oil  # noqa: F401
from tests.markets import Tiny
from tests.processes import Processes

OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
]

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    phases=[Phase.explicit, Phase.generate],  # shrinking would margin a market a thousand times
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
gc.set_threshold(50_000, 20, 100)
# Dask's watching of itself would take a tenth of the tests' time.
UNWATCHED = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.system-monitor.interval": "1h",
}


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture(scope="session")
def client():
    """A cluster inside this process: the real scheduler, without the cost of starting workers."""
    options = {"processes": False, "n_workers": 1, "threads_per_worker": 1, "memory_limit": None}
    addresses = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with dask.config.set(UNWATCHED), Client(**options, **addresses, set_as_default=False) as own:
        yield own


@pytest.fixture
def tiny(tmp_path, client, request):
    """Where only its figures are the point, it is margined in this thread, as so small an input is
    by default. That takes a third less time."""
    of_figures = ("analysis", "checks", "margin", "products", "scenarios")
    return Tiny(tmp_path, client, in_this_thread=request.path.parent.name in of_figures)


@pytest.fixture(scope="session")
def simulated(tmp_path_factory):
    """The demo's input, every product and section, with a short history. Do not change it."""
    folder = tmp_path_factory.mktemp("simulated") / "input"
    size = replace(
        SIZES["small"],
        days=420,
        crisis_days=20,
        cash=30,
        options_each=12,
        accounts=8,
        positions=300,
    )
    write_input(folder, size, seed=3)
    model = folder / "model.toml"
    text = model.read_text().replace("lookback = 1250", "lookback = 120").replace("0.995", "0.975")
    model.write_text(text.replace("scaling_window = 60", "scaling_window = 20"))
    return folder


@pytest.fixture(scope="session")
def simulated_run(simulated, client):
    return tasks.run(simulated, date=DATE, out=simulated.parent / "run", client=client)


@pytest.fixture(scope="session")
def simulated_stress(simulated, client):
    spec, out = simulated / "stress.toml", simulated.parent / "stress"
    return tasks.stress(simulated, date=DATE, spec=spec, out=out, client=client)


@pytest.fixture(scope="session")
def simulated_store(simulated):
    tasks.ingest(simulated, store=simulated.parent / "store")
    return simulated.parent / "store"


@pytest.fixture
def editable(simulated, tmp_path):
    return shutil.copytree(simulated, tmp_path / "input")


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    with sync_playwright() as driver:
        own = driver.chromium.launch(executable_path=chromium, args=OFFLINE)
        yield own
        own.close()


@pytest.fixture
def processes(tmp_path):
    own = Processes(tmp_path)
    yield own
    own.close()


@pytest.fixture
def job(simulated, tmp_path):
    """The command that margins the simulated input into `tmp_path / "run"`."""
    return ["riskcube", "run", simulated, "--date", DATE, "--out", tmp_path / "run"]


@pytest.fixture
def assert_identical(simulated_run, tmp_path):
    """Every table and chunk of a run has the very bytes of the undisturbed one's."""

    def check(run=tmp_path / "run"):
        assert tasks.open_output(run).manifest["outputs"] == simulated_run.manifest["outputs"]
        assert tasks.verify(run) == len(simulated_run.manifest["outputs"])

    return check


@pytest.fixture
def command(client, monkeypatch):
    """Runs a command line in this process, on the shared cluster. It returns the exit status."""
    from tasks.cli import analysis, app, margins, members, nights, operations, screen, stress  # noqa: F401

    monkeypatch.setattr("cluster.connection.connect", lambda **options: nullcontext(client))
    monkeypatch.setattr(app, "adopt_dask_logs", lambda level: None)
    monkeypatch.setattr(logging, "captureWarnings", lambda capture: None)
    for name in ("handlers", "propagate", "level"):
        monkeypatch.setattr(screen.log, name, getattr(screen.log, name))

    def run(*words):
        try:
            app.app(list(map(str, words)), standalone_mode=False)
        except SystemExit as end:
            return end.code
        return 0

    return run
