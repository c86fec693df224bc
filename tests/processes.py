"""Real schedulers, workers and clients. Each is ended by its own process group's id."""

import json
import os
import signal
import socket
import subprocess
import time
from contextlib import suppress
from pathlib import Path

import psutil

from tests.forks import ENTRY_POINTS, finish, fork
from tests.support import COMMAND

BIN = Path(COMMAND).parent


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return listener.getsockname()[1]


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.05)
    return result


def running(processes):
    alive = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            alive += [process] * (process.status() != psutil.STATUS_ZOMBIE)
    return alive


class Process(psutil.Process):
    def __init__(self, started, log):
        super().__init__(started.pid)
        self._started, self.log = started, log

    def family(self):
        return [psutil.Process(self.pid), *self.children(recursive=True)]

    def listening(self):
        sockets = [own for process in self.family() for own in process.net_connections()]
        return {own.laddr.ip for own in sockets if own.status == psutil.CONN_LISTEN}

    def signal_all(self, number):
        with suppress(ProcessLookupError):
            os.killpg(self.pid, number)

    def finish(self):
        """Its exit status, and all that it printed."""
        if isinstance(self._started, subprocess.Popen):
            return self._started.wait(180), self.log.read_text()
        return finish(self._started), self.log.read_text()


class Processes:
    """Workers started from here obey the orders of `tests/cluster/hooks.py`."""

    def __init__(self, root):
        self.root, self.started = root, []
        self.hooks = root / "hooks"
        self.hooks.mkdir()
        self.environment = os.environ | {
            "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}",
            "HOOKS": str(self.hooks),
            "DASK_DISTRIBUTED__WORKER__PRELOAD": json.dumps(
                [str(Path(__file__).parent / "cluster/hooks.py")]
            ),
        }

    def start(self, *words, cold=False, namespace=None, **environment):
        """Our commands and Dask's start with their imports done, unless they must be `cold`."""
        log, environment = (
            self.root / f"process-{len(self.started)}.log",
            self.environment | environment,
        )
        if words[0] in ENTRY_POINTS and not cold:
            started = fork(words, log, log, self.root, environment, namespace)
        else:
            with log.open("w") as stream:
                started = subprocess.Popen(
                    [str(word) for word in words],
                    stdout=stream,
                    stderr=stream,
                    cwd=self.root,
                    env=environment,
                    start_new_session=True,
                )
        process = Process(started, log)
        self.started.append(process)
        return process

    def scheduler(self, *options):
        port = free_port()
        process = self.start(
            "riskcube", "scheduler", "--port", port, "--dashboard-port", 0, *options
        )
        return process, f"127.0.0.1:{port}"

    def worker(self, address, *options, **environment):
        return self.start("riskcube", "worker", address, "--workers", 1, *options, **environment)

    def order(self, name):
        (self.hooks / name).touch()

    def wait_for_hold(self):
        """The id of the worker process that has stopped in the middle of a revaluation."""
        held = self.hooks / "held"
        return int(wait_until(lambda: held.exists() and held.read_text()))

    def release(self):
        (self.hooks / "held").unlink()

    def revaluations(self):
        """The process id behind each one that has finished."""
        notes = self.hooks / "revalued"
        return [int(pid) for pid in notes.read_text().split()] if notes.exists() else []

    def close(self):
        for process in self.started:
            process.signal_all(signal.SIGKILL)
            with suppress(psutil.NoSuchProcess):
                process.kill()  # in case it has no session yet
            print(process.finish()[1][-3000:])  # shown if the test failed
