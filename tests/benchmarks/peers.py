"""The peers' valuation loops: objects built once, and quotes bumped."""

import json
import os
import subprocess
from pathlib import Path

import numpy as np
import QuantLib as ql
from scipy.special import ndtr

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


def financepy_seconds(carry, strike, vol, scenarios):
    """The time of one put valuation, measured in FinancePy's own environment; None without one."""
    if not (python := os.environ.get("FINANCEPY_PYTHON")):
        return None
    columns = np.broadcast_arrays(
        carry.net_spot, carry.rate, vol, carry.days[:, None] / 365, strike[:, None]
    )
    cases = np.stack(columns, axis=2)[:, :scenarios].reshape(-1, 5).tolist()
    script = Path(__file__).with_name("financepy_loop.py")
    done = subprocess.run(
        [python, script], input=json.dumps(cases), capture_output=True, text=True, check=True
    )
    return float(done.stdout.split()[-1])
