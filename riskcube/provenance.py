"""Which code is running. Kept results are reused, and work is shared, only where this is the same.

The release number is not enough: it stays put between commits, and says nothing of the libraries.
"""

import getpass
import hashlib
import os
import socket
import sys
from collections.abc import Iterable
from functools import cache
from importlib import metadata
from pathlib import Path
from platform import python_version

import riskcube

# Those that a figure passes through, from reading it to writing it.
LIBRARIES = (
    *("charset_normalizer", "openpyxl", "pyarrow", "pydantic", "holidays"),
    *("numpy", "scipy", "pandas", "xarray", "numba", "llvmlite", "numcodecs", "zarr"),
)
_ROOT = Path(__file__).parents[1]


def source_files(*packages: str) -> list[Path]:
    return sorted(path for package in packages for path in (_ROOT / package).rglob("[!.]*.py"))


def source_digest(paths: Iterable[Path]) -> str:
    state = hashlib.sha256()
    for path in paths:
        state.update(hashlib.sha256(path.read_bytes()).digest())
    return state.hexdigest()


# Read on import: a process that outlives an upgrade still runs the code that it started with.
SOURCE = source_digest(source_files("riskcube", "cluster", "tasks"))


@cache
def _installed(name: str, _as_of: tuple[int, ...]) -> str:
    return metadata.version(name)


def library_version(name: str) -> str:
    """The version installed, and beside it the one that is loaded if that is another."""
    # Looking a version up is slow. Installing another changes the time of its folder.
    folders = (Path(folder) for folder in sys.path if os.path.isdir(folder))
    installed = _installed(name, tuple(folder.stat().st_mtime_ns for folder in folders))
    loaded = getattr(sys.modules.get(name), "__version__", installed)
    return installed if loaded == installed else f"{loaded} ({installed} once restarted)"


def environment() -> dict[str, str]:
    """What must be the same for a job to resume from another's blocks."""
    libraries = {name: library_version(name) for name in LIBRARIES}
    source = {"riskcube's source": SOURCE[:16], "python": python_version()}
    return {"riskcube": riskcube.__version__} | libraries | source


@cache
def code() -> dict[str, str]:
    """What must be the same in every process that takes part in a job."""
    return {name: version for name, version in environment().items() if name != "python"}


def author() -> str:
    """Who is at work, for the record. In a container everyone is one user, so it can be stated."""
    try:
        user = getpass.getuser()
    except (KeyError, OSError):  # an id with no name
        user = str(os.getuid())
    return os.environ.get("RISKCUBE_USER") or f"{user}@{socket.gethostname()}"
