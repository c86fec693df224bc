"""The package works installed, away from the checkout, beside a user's own tasks.py."""

import os
import re
import site
import subprocess
import sys
import venv

import httpx
import pytest

from tests.processes import wait_until
from tests.support import ROOT


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_demo_runs_once_installed(source, tmp_path, processes):
    def run(*words):
        done = subprocess.run(
            [str(word) for word in words],
            cwd=tmp_path,
            capture_output=True,
            text=True,
            env=os.environ | {"PYTHONPATH": ""},
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    if source == "git" and not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    # A new environment that borrows our dependencies, but not our editable install.
    venv.create(tmp_path / "venv")
    [packages] = (tmp_path / "venv").glob("lib/*/site-packages")
    (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    python, pip = tmp_path / "venv/bin/python", ["-m", "pip", "--quiet"]
    offline = ["--no-deps", "--no-build-isolation", "--no-index"]
    target = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run(sys.executable, *pip, "wheel", *offline, ROOT)
        [target] = tmp_path.glob("riskcube_margin-*.whl")
    run(python, *pip, "install", *offline, "--ignore-installed", target)
    assert run(python, "-c", "import riskcube; print(riskcube.__file__)").startswith(str(packages))

    for name in ("tasks.py", "cluster.py"):
        (tmp_path / name).write_text("raise SystemExit('the user\\'s own module was imported')")
    assert "Margins of 12 accounts" in run(tmp_path / "venv/bin/riskcube", "demo", "--workers", 1)
    assert (tmp_path / "demo/run/report.html").exists()
    assert '"warning"' not in (tmp_path / "demo/run/checks.csv").read_text()
    if source == "wheel":
        asked = "from importlib.metadata import requires; print(requires('riskcube-margin'))"
        assert re.search(r"fastapi\S+ extra == 'server'", run(python, "-c", asked))
        words = [tmp_path / "venv/bin/riskcube", "serve", "demo/run", "--port", 0]
        server = processes.start(*words, PYTHONPATH="")
        address = wait_until(lambda: re.search(r"is at (\S+)\n", server.log.read_text()))[1]
        with httpx.Client(base_url=address, trust_env=False, timeout=60) as client:
            assert "Margin simulator" in client.get("/").text
            assert len(client.get("/api/v1/accounts").json()["accounts"]) == 12
        assert server.listening() == {"127.0.0.1"}
