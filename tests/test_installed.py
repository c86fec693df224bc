"""The package works installed, away from the checkout, beside a user's own tasks.py."""

import site
import subprocess
import sys
import venv

import pytest

from tests.support import ROOT


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_demo_runs_once_installed(source, tmp_path):
    def run(*words):
        done = subprocess.run(
            [str(word) for word in words], cwd=tmp_path, capture_output=True, text=True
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
