"""Waiting with a limit. Dask waits for ever on a peer that is frozen rather than dead."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import TypeVar

import dask.config

T = TypeVar("T")

WAIT_KEY, STALL_KEY = "riskcube.wait", "riskcube.stall"
DEFAULT_WAIT, DEFAULT_STALL = 60.0, 600.0
_LONGEST_TICK = 2.0  # seconds


def patience() -> float:
    """How many seconds to wait for a scheduler or for workers."""
    return float(dask.config.get(WAIT_KEY, DEFAULT_WAIT))


def stall_limit() -> float:
    """How many seconds a job may go without finishing a task."""
    return float(dask.config.get(STALL_KEY, DEFAULT_STALL))


class Countdown:
    """Counts only while it is being watched, so that Ctrl-Z on this process blames nobody."""

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self.restart()

    def restart(self) -> None:
        self._left, self._seen = self.seconds, time.monotonic()

    def is_over(self) -> bool:
        now = time.monotonic()
        self._left -= min(now - self._seen, _LONGEST_TICK)
        self._seen = now
        return self._left < 0


def in_background(call: Callable[[], T]) -> Future[T]:
    """Not in a pool, whose threads Python would wait for on exit."""
    outcome: Future[T] = Future()

    def run() -> None:
        try:
            outcome.set_result(call())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True, name="riskcube-call").start()
    return outcome


def within(seconds: float, call: Callable[[], T]) -> T:
    """What `call` returns, or TimeoutError."""
    outcome, countdown = in_background(call), Countdown(seconds)
    while wait([outcome], 0.1).not_done:
        if countdown.is_over():
            raise TimeoutError
    return outcome.result()
