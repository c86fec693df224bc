"""The peers' valuation loops: objects built once, and quotes bumped."""

import os
import subprocess
import tarfile
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import QuantLib as ql
from scipy.special import ndtr

from tests.benchmarks.harness import WORK
from tests.support import ROOT

RELEASED, SECOND_RELEASE = "fefa02c", "2b3a44a"
TODAY = ql.Date(20, 6, 2025)


def quantlib_loop(carry, strike, sign, vol, american, scenarios):
    """A function that values each contract in the first `scenarios`, and its count of valuations.

    Its CRR engine takes no discrete dividends, so it gets the spot net of them, for free.
    """
    ql.Settings.instance().evaluationDate = TODAY
    spot, rate, sigma, basis = (
        ql.SimpleQuote(1),
        ql.SimpleQuote(0),
        ql.SimpleQuote(1),
        ql.Actual365Fixed(),
    )
    process = ql.BlackScholesProcess(
        ql.QuoteHandle(spot),
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, ql.QuoteHandle(rate), basis)),
        ql.BlackVolTermStructureHandle(
            ql.BlackConstantVol(TODAY, ql.NullCalendar(), ql.QuoteHandle(sigma), basis)
        ),
    )
    engine = (
        ql.BinomialVanillaEngine(process, "crr", 100)
        if american
        else ql.AnalyticEuropeanEngine(process)
    )
    states = np.stack([carry.net_spot, carry.rate, vol], axis=2)[:, :scenarios].tolist()

    def loop():
        for days, k, side, own in zip(carry.days, strike, sign, states, strict=True):
            expiry = TODAY + int(days)
            exercise = (
                ql.AmericanExercise(TODAY, expiry) if american else ql.EuropeanExercise(expiry)
            )
            option = ql.VanillaOption(ql.PlainVanillaPayoff(int(side), k), exercise)
            option.setPricingEngine(engine)
            for s, r, v in own:
                spot.setValue(s)
                rate.setValue(r)
                sigma.setValue(v)
                option.NPV()

    return loop, len(strike) * scenarios


def numpy_european(carry, strike, sign, vol):
    years, side = carry.days[:, None] / 365, sign[:, None]
    stock = carry.net_spot * np.exp(-carry.borrow[:, None] * years)
    cash, deviation = strike[:, None] * np.exp(-carry.rate * years), vol * np.sqrt(years)
    d1 = np.log(stock / cash) / deviation + deviation / 2
    return side * (stock * ndtr(side * d1) - cash * ndtr(side * (d1 - deviation)))


def released_source(commit=RELEASED):
    """A folder with the released packages, taken from git; None if this clone lacks it."""
    folder = WORK / commit
    if not (folder / "tasks").exists():
        done = subprocess.run(
            ["git", "archive", commit, "riskcube", "cluster", "tasks"],
            cwd=ROOT,
            capture_output=True,
        )
        if done.returncode:
            return None
        with tarfile.open(fileobj=BytesIO(done.stdout)) as archive:
            archive.extractall(folder, filter="data")
    return folder


@contextmanager
def peer_tree(name, python, options, source=""):
    """One of `peer_trees`, waiting in its own Python: a function that times it, and its values."""
    carry, strike, sign, vol = options
    arrays = {field: getattr(carry, field) for field in ("days", "spot", "rate", "borrow")}
    arrays |= {f"dividend_{field}": cells for field, cells in carry.dividends._asdict().items()}
    environment = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": str(source)}
    with TemporaryDirectory() as folder:
        np.savez(f"{folder}/options.npz", strike=strike, sign=sign, vol=vol, **arrays)
        words = [python, Path(__file__).with_name("peer_trees.py"), name, folder]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen(words, env=environment, text=True, **pipes) as process:

            def seconds():
                print(file=process.stdin, flush=True)
                for line in process.stdout:  # FinancePy prints a banner
                    if line.startswith("seconds "):
                        return float(line.split()[1])
                raise RuntimeError(f"{name} stopped")

            seconds()
            yield seconds, np.load(f"{folder}/values.npy").reshape(vol.shape)
