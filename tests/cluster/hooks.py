"""Preloaded into tests' workers, so that faults come at a known point. Each order acts once."""

import os
import signal
import time
from pathlib import Path


def claim(order):
    try:
        (Path(os.environ["HOOKS"]) / order).unlink()
    except FileNotFoundError:
        return False
    return True


def hold():
    held = Path(os.environ["HOOKS"]) / "held"
    held.write_text(str(os.getpid()))
    while held.exists():
        time.sleep(0.05)


def dask_setup(worker):
    if claim("hold-starting"):  # as compiling the kernels does on a busy machine
        hold()
    if claim("die-starting"):
        os.kill(os.getpid(), signal.SIGKILL)
    from riskcube.margin import initial, valuation

    revalue, aggregate = valuation.scenario_prices, initial.portfolio_pnl
    hooks = Path(os.environ["HOOKS"])

    def watched_revalue(*arguments):
        if claim("die-revaluing"):
            os.kill(os.getpid(), signal.SIGKILL)
        if (hooks / "revalued").exists() and claim("hold"):  # so one block is always done first
            hold()
        prices = revalue(*arguments)
        with (hooks / "revalued").open("a") as notes:
            print(os.getpid(), file=notes)
        return prices

    def watched_aggregate(*arguments):
        if claim("die-aggregating"):
            os.kill(os.getpid(), signal.SIGKILL)
        return aggregate(*arguments)

    valuation.scenario_prices, initial.portfolio_pnl = watched_revalue, watched_aggregate
