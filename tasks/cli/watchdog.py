"""Ending a command that is stuck in a call to the system, as on a mount whose server has gone.

Python cannot interrupt such a call. But whatever else a command waits for, it polls; so if its
thread uses no processor time at all, it is stuck.
"""

import os
import sys
import threading
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from riskcube.store.folder import under_way
from tasks.cli.screen import log

_TICK = 0.5  # seconds
_limits: list[float] = []


def limit() -> float:
    """The running command's --stall."""
    return _limits[-1]


@contextmanager
def watching(seconds: float) -> Iterator[None]:
    finished = threading.Event()
    if hasattr(time, "pthread_getcpuclockid"):
        arguments = (threading.get_ident(), seconds, finished)
        threading.Thread(target=_watch, args=arguments, daemon=True).start()
    _limits.append(seconds)
    try:
        yield
    finally:
        _limits.pop()
        finished.set()


def _watch(thread: int, seconds: float, finished: threading.Event) -> None:
    clock, used, idle = time.pthread_getcpuclockid(thread), 0.0, 0.0
    while not finished.wait(_TICK):
        before, used = used, time.clock_gettime(clock)
        idle = idle + _TICK if used == before else 0.0
        if idle >= seconds:
            log.error(
                "waited %g s (--stall) %s; check that storage. Finished work is kept for a resume",
                seconds,
                _awaited(thread),
            )
            os._exit(1)  # as safe as being killed, which everything here survives


def _awaited(thread: int) -> str:
    if action := under_way.get(thread):
        return f"to {action}"
    frames = [frame for frame, _ in traceback.walk_stack(sys._current_frames()[thread])]
    paths = (v for f in frames for v in f.f_locals.values() if isinstance(v, os.PathLike))
    path = next(paths, None)
    return f"in {frames[0].f_code.co_qualname}" + (f", on {os.fspath(path)}" if path else "")
