"""Whether a job is too small to be worth a cluster. It imports nothing that is slow to load."""

import os

SMALL_INPUT = 4 * 2**20  # bytes. Workers take longer to start than so much takes to margin


def default_workers(kind: str, folder: str | os.PathLike[str] | None) -> int | None:
    """0 for a job that is quickest in this process, and else None: one worker per core.

    A backtest margins many days, which gain from every core however little is held.
    """
    if folder is None or kind == "backtest":
        return None
    size = 0
    try:
        for parent, _, names in os.walk(folder):
            size += sum(os.path.getsize(os.path.join(parent, name)) for name in names)
            if size > SMALL_INPUT:
                return None
    except OSError:  # the reader will say what is wrong
        return None
    return 0
