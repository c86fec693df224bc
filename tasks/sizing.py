"""Whether a job is too small to be worth a cluster. It imports nothing that is slow to load."""

import os

SMALL_INPUT = 4 * 2**20  # bytes. Workers take longer to start than so much takes to margin


def is_small(folder: str | os.PathLike[str]) -> bool:
    size = 0
    try:
        for parent, _, names in os.walk(folder, followlinks=True):
            size += sum(os.path.getsize(os.path.join(parent, name)) for name in names)
            if size > SMALL_INPUT:
                return False
    except OSError:  # the reader will say what is wrong
        return False
    return True


def default_workers(kind: str, folder: str | os.PathLike[str] | None) -> int | None:
    """0 for a job that is quickest in this process, and else None: one worker per core.

    A backtest margins many days, which gain from every core however little is held.
    """
    return 0 if folder is not None and kind != "backtest" and is_small(folder) else None
