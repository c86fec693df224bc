"""The kernels against the peers, on one core."""

import numpy as np

import tasks
from riskcube.columns import take
from riskcube.findings import Findings
from riskcube.pricing.black_scholes import european
from riskcube.pricing.revaluation import Moves, Treatment
from riskcube.pricing.tree import american
from tasks.results import opened_run
from tests.benchmarks import peers
from tests.benchmarks.harness import Result, finished_run, seconds, side_by_side

SAMPLE = 600
PEER_SCENARIOS = 25


def sample(run, treatment, puts_only=False):
    """Some of the workload's euro options in all its scenarios, as the kernels take them."""
    catalogue = run.plan.book.catalogue
    terms = catalogue.terms
    chosen = (terms.treatment == treatment) & (terms.currency == "EUR") & ~np.isnan(terms.vol)
    rows = np.flatnonzero(chosen & ((terms.sign < 0) | (not puts_only)))
    terms = take(terms, np.sort(np.random.default_rng(1).choice(rows, SAMPLE, replace=False)))
    factors = catalogue.pricing.factors_of(terms)
    moves = Moves(
        factors, run.returns(catalogue, factors, Findings()), catalogue.pricing, Findings()
    )
    return moves.carry(terms), terms.strike, terms.sign, moves.grown(terms.vol, terms.vol_factor)


def against_quantlib(name, options, target):
    loop, count = peers.quantlib_loop(*options, american=True, scenarios=PEER_SCENARIOS)
    ours, theirs = side_by_side(lambda: american(*options, 100), loop, rounds=9)
    ours, theirs = ours / options[3].size, theirs / count
    note = f"{np.median(ours) * 1e9:.0f} ns against {np.median(theirs) * 1e6:.0f} µs"
    return Result(f"{name}, against QuantLib", theirs / ours, at_least=target, note=note)


def measure():
    run = opened_run(tasks.open_output(finished_run()))
    puts = sample(run, Treatment.AMERICAN, puts_only=True)
    yield against_quantlib("American puts", puts, 100)
    pairs = [
        (
            peers.financepy_seconds(puts[0], puts[1], puts[3], PEER_SCENARIOS),
            seconds(american, *puts, 100) / puts[3].size,
        )
        for _ in range(5)
    ]
    if pairs[0][0]:
        theirs, ours = np.array(pairs).T
        note = f"{np.median(ours) * 1e9:.0f} ns against {np.median(theirs) * 1e6:.0f} µs"
        yield Result("American puts, against FinancePy", theirs / ours, at_least=20, note=note)
    else:
        yield "| American puts, against FinancePy | | | | FINANCEPY_PYTHON is not set |"
    yield against_quantlib("The workload's American mix", sample(run, Treatment.AMERICAN), 150)

    options = sample(run, Treatment.EUROPEAN)
    assert np.allclose(european(*options), peers.numpy_european(*options), rtol=0, atol=1e-8)
    ours, theirs = side_by_side(
        lambda: european(*options), lambda: peers.numpy_european(*options), rounds=15
    )
    note = " against ".join(
        f"{np.median(times) / options[3].size * 1e9:.0f} ns" for times in (ours, theirs)
    )
    yield Result("European options, against numpy with ndtr", theirs / ours, at_least=3, note=note)
