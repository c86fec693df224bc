"""The kernels against the peers, on one core."""

import os
import sys

import numpy as np

import tasks
from riskcube.findings import Findings
from riskcube.pricing.black_scholes import european
from riskcube.pricing.carry import Carry, Dividends
from riskcube.pricing.tree import american
from riskcube.products.moves import Moves
from tasks.results import opened_run
from tests.benchmarks import peers
from tests.benchmarks.harness import Result, finished_run, seconds, side_by_side

SAMPLE = 600
PEER_SCENARIOS = 25


def sample(run, treatment, puts_only=False):
    """Some of the workload's euro options in all its scenarios, as the kernels take them."""
    plan, random = run.plan.sections["equity"], np.random.default_rng(1)
    pricing = plan.pricing
    chosen = (plan.catalogue.trait("name") == treatment) & (plan.catalogue.currency == "EUR")
    chosen &= ~np.isnan(pricing.term("vol")) & ((pricing.term("sign") < 0) | (not puts_only))
    contracts = np.sort(random.choice(np.flatnonzero(chosen), SAMPLE, replace=False))
    returns = run.valuation("equity").returns(pricing.factors_of(contracts))
    moves = Moves(returns, pricing.curves, pricing.schedules, pricing.tree_steps, Findings())
    [(_, terms)] = pricing.select(contracts)
    vol = moves.grown(terms.vol, terms.vol_factor).values
    return moves.carry(terms), terms.strike.values, terms.sign.values, vol


def against_quantlib(name, options, target):
    loop, count = peers.quantlib_loop(*options, american=True, scenarios=PEER_SCENARIOS)
    ours, theirs = side_by_side(lambda: american(*options, 100), loop, rounds=7)
    ours, theirs = ours / options[3].size, theirs / count
    note = f"{np.median(ours) * 1e9:.0f} ns against {np.median(theirs) * 1e6:.0f} µs"
    return Result(f"{name}, against QuantLib", theirs / ours, at_least=target, note=note)


def without_dividends(options, scenarios=None):
    """As the peers take them: on the net spot, and in the first few scenarios."""
    carry, strike, sign, vol = options
    spot, rate, vol = (x[:, :scenarios].copy() for x in (carry.net_spot, carry.rate, vol))
    none = Dividends(np.zeros(len(strike) + 1, int), np.empty(0), np.empty(0), spot[:0])
    return Carry(carry.days, spot, rate, carry.borrow, none), strike, sign, vol


def in_turn(name, peer_seconds, options, target):
    american(*options, 100)
    theirs, ours = np.transpose(
        [(peer_seconds(), seconds(american, *options, 100) / options[3].size) for _ in range(7)]
    )
    note = f"{np.median(ours) * 1e9:,.0f} ns against {np.median(theirs) * 1e9:,.0f} ns"
    return Result(name, theirs / ours, at_least=target, note=note)


def assert_same_tree(options, values):
    assert (abs(american(*options, 100) - values) <= 1e-9 * options[1][:, None]).all()


def against_library(library, puts, target, same_tree):
    name, variable = f"American puts, against {library}", f"{library.upper()}_PYTHON"
    python = os.environ.get(variable, "")
    if not os.path.exists(python):
        return f"| {name} | | | | {variable} names no Python that has it |"
    theirs = without_dividends(puts, PEER_SCENARIOS)
    with peers.peer_tree(library.lower(), python, theirs) as (peer_seconds, values):
        if same_tree:
            assert_same_tree(theirs, values)
        return in_turn(name, peer_seconds, puts, target)


def against_release(name, options, target):
    name = f"{name}, against the tree of {peers.RELEASED}"
    if not (source := peers.released_source()):
        return f"| {name} | | | | git does not have that commit here |"
    with peers.peer_tree("released", sys.executable, options, source) as (peer_seconds, values):
        assert_same_tree(options, values)
        return in_turn(name, peer_seconds, options, target)


def measure():
    run = opened_run(tasks.open_output(finished_run()))
    puts, mix = sample(run, "american", puts_only=True), sample(run, "american")
    yield against_quantlib("American puts", puts, 100)
    yield against_library("FinancePy", puts, 20, same_tree=False)
    yield against_library("fastvol", puts, 5, same_tree=True)
    yield against_release("American puts", puts, 1.3)
    yield against_release("The same puts without dividends", without_dividends(puts), 1.3)
    yield against_quantlib("The workload's American mix", mix, 150)
    yield against_release("The workload's American mix", mix, 1)

    options = sample(run, "european")
    assert np.allclose(european(*options), peers.numpy_european(*options), rtol=0, atol=1e-8)
    ours, theirs = side_by_side(
        lambda: european(*options), lambda: peers.numpy_european(*options), rounds=15
    )
    note = " against ".join(
        f"{np.median(times) / options[3].size * 1e9:.0f} ns" for times in (ours, theirs)
    )
    yield Result("European options, against numpy with ndtr", theirs / ours, at_least=3, note=note)
