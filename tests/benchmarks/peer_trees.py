"""Run by a peer's own Python: `peer_trees.py PEER FOLDER` values the options in FOLDER's file.

It saves their values there, and then prints the seconds of one valuation for each line it reads.
"""

import sys
import time
from pathlib import Path

import numpy as np

STEPS = 100


def _one_by_one(o):
    """Spot, rate, borrow, volatility, years and strike, with one cell for each valuation."""
    by_contract = (o[name][:, None] for name in ("borrow", "days", "strike"))
    spot, rate, vol, borrow, days, strike = (
        cells.ravel() for cells in np.broadcast_arrays(o["spot"], o["rate"], o["vol"], *by_contract)
    )
    return spot, rate, borrow, vol, days / 365, strike


def financepy(options):
    from financepy.models.equity_crr_tree import crr_tree_val
    from financepy.utils.global_types import OptionTypes

    put = OptionTypes.AMERICAN_PUT.value
    # It takes whole steps a year, so ask for just under 100, and even: never more than ours.
    cases = [
        (spot, rate, borrow, vol, int(STEPS / years), years, put, strike, 1)
        for spot, rate, borrow, vol, years, strike in np.transpose(_one_by_one(options)).tolist()
    ]
    return lambda: [crr_tree_val(*case)[0] for case in cases]


def fastvol(options):
    from fastvol.american.bopm import price_fp64_batch

    spot, rate, borrow, vol, years, strike = _one_by_one(options)
    is_call = np.zeros(len(spot), np.uint8)
    return lambda: price_fp64_batch(spot, strike, is_call, years, vol, rate, borrow, STEPS)


def released(o):
    from riskcube.pricing.carry import Carry, Dividends
    from riskcube.pricing.tree import american

    dividends = Dividends(*(o[f"dividend_{name}"] for name in Dividends._fields))
    carry = Carry(o["days"], o["spot"], o["rate"], o["borrow"], dividends)
    return lambda: american(carry, o["strike"], o["sign"], o["vol"], STEPS)


if __name__ == "__main__":
    peer, folder = sys.argv[1], Path(sys.argv[2])
    value = globals()[peer](dict(np.load(folder / "options.npz")))
    values = np.ravel(value())
    np.save(folder / "values.npy", values)
    for _ in sys.stdin:
        start = time.perf_counter()
        value()
        print("seconds", (time.perf_counter() - start) / len(values), flush=True)
