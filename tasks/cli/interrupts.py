"""Ctrl-C and SIGTERM end a command with one line, whatever it was doing."""

import os
import signal
import sys
import threading
from collections.abc import Collection
from types import TracebackType
from typing import Any


class Interrupts:
    """Lets in the signals `numbers`. However the block then fails, it raises InterruptedError.

    An import that is interrupted may raise anything, and typer turns the rest into an exit.
    """

    def __init__(self, numbers: Collection[signal.Signals]) -> None:
        self._numbers, self._seen, self._listening = numbers, False, True

    def __enter__(self) -> None:
        for number in self._numbers:
            signal.signal(number, self._interrupt)
        sys.unraisablehook = self._swallowed
        try:
            signal.pthread_sigmask(signal.SIG_UNBLOCK, self._numbers)
        except KeyboardInterrupt:
            raise InterruptedError from None

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._listening = False
        succeeded = error is None or (isinstance(error, SystemExit) and not error.code)
        if self._seen and not succeeded:
            raise InterruptedError from None

    def _interrupt(self, number: int, frame: object) -> None:
        if self._listening:
            self._seen, self._listening = True, False  # let the cleaning up finish
            raise KeyboardInterrupt

    def _swallowed(self, unraisable: Any) -> None:
        """Python drops what a finaliser raises, so an interruption there must be sent again."""
        if unraisable.exc_type is KeyboardInterrupt:
            self._listening = True
            threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT)).start()
        else:
            sys.__unraisablehook__(unraisable)
