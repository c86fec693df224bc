"""What many tests share."""

import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared"
COMMAND = str(Path(sys.executable).with_name("riskcube"))

needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="reads ../shared, which is absent")


def riskcube(*arguments, cwd=None, env=None):
    """Run the installed command."""
    words = [COMMAND, *map(str, arguments)]
    return subprocess.run(words, capture_output=True, text=True, cwd=cwd, env=env, timeout=300)
