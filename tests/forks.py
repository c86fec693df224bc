"""Commands as real processes, forked from one that has already imported everything.

Starting Python afresh, importing and loading the kernels is most of what a small command costs.
A test that is about starting or exiting asks for a cold process instead.
"""

import ctypes
import multiprocessing
import os
import pkgutil
import signal
import sys

ENTRY_POINTS = {"riskcube": "tasks.cli:main", "dask": "dask.__main__:main"}
_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["tests.warm"])


def fork(words, stdout, stderr, cwd, environment, namespace=None):
    """Start the command in a session of its own, appending its output to the files named."""
    for path in (stdout, stderr):
        path.touch()
    arguments = ([str(word) for word in words], stdout, stderr, cwd, dict(environment), namespace)
    process = _CONTEXT.Process(target=_become, args=arguments)
    process.start()
    return process


def finish(process, seconds=180):
    """Its exit status. One that hangs is killed."""
    process.join(seconds)
    if process.exitcode is None:
        os.killpg(process.pid, signal.SIGKILL)
        raise TimeoutError(f"the command still ran after {seconds} s")
    return process.exitcode


def _become(words, stdout, stderr, cwd, environment, namespace):
    import dask.config

    os.setsid()
    if namespace:
        with open(f"/run/netns/{namespace}") as network:
            assert ctypes.CDLL(None).setns(network.fileno(), 0) == 0
    for descriptor, path in ((1, stdout), (2, stderr)):
        os.dup2(os.open(path, os.O_WRONLY | os.O_APPEND), descriptor)
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(environment)
    dask.config.refresh()
    sys.argv = words
    sys.modules["__main__"] = type(sys)("__main__")  # or its workers would import pytest
    pkgutil.resolve_name(ENTRY_POINTS[words[0]])()
