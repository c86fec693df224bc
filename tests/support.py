"""What many tests share."""

import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

from tests.forks import finish, fork

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared"
COMMAND = str(Path(sys.executable).with_name("riskcube"))

needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="reads ../shared, which is absent")
THOROUGH = bool(os.environ.get("RISKCUBE_THOROUGH"))


def riskcube(*arguments, cwd=None, env=None):
    """Run the command. With an `env` of its own it starts from cold, as installed."""
    if env is not None:
        words = [COMMAND, *map(str, arguments)]
        return subprocess.run(words, capture_output=True, text=True, cwd=cwd, env=env, timeout=300)
    with TemporaryDirectory() as scratch:
        words, outputs = ["riskcube", *arguments], [Path(scratch, name) for name in ("out", "err")]
        status = finish(fork(words, *outputs, cwd or os.getcwd(), os.environ), 300)
        return subprocess.CompletedProcess(words, status, *(path.read_text() for path in outputs))
