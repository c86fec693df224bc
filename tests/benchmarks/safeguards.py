"""What the checks cost and what they catch."""

import inspect
import os
import pkgutil
import sys
import time
from collections import Counter
from contextlib import ExitStack
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import riskcube.checks
import tasks
from riskcube.demo.sizes import DATE, SIZES
from riskcube.demo.writing import write_input
from riskcube.margin import ranking
from riskcube.products import volatilities
from tests.benchmarks.harness import WORK, Result, seconds, workload
from tests.checks import damage

TRIALS = 300
SEED = int(os.environ.get("BENCH_SEED", 2308))


def measure():
    with TemporaryDirectory(dir=WORK) as scratch:
        whole, checking = run_with_checks_timed(Path(scratch, "run"))
        note = f"{checking:.2f} s of {whole:.0f} s, in one process"
        yield Result(
            "The checks, as a share of the run", [100 * checking / whole], "%", at_most=3, note=note
        )


def run_with_checks_timed(out):
    """Every function of the checks package, the ranking, and the valuations made only to check."""
    names = (module.name for module in pkgutil.iter_modules(riskcube.checks.__path__))
    modules = [import_module(f"riskcube.checks.{name}") for name in names]
    checks = {
        f
        for m in modules
        for f in vars(m).values()
        if inspect.isfunction(f) and f.__module__ == m.__name__
    }
    checks |= {ranking.checks_tables, volatilities.check_against_closes}
    spent, depth = [0.0], [0]

    def timed(function):
        def call(*arguments, **keywords):
            start, depth[0] = time.perf_counter(), depth[0] + 1
            try:
                return function(*arguments, **keywords)
            finally:
                depth[0] -= 1
                spent[0] += (time.perf_counter() - start) * (not depth[0])

        return call

    run, folder = tasks.run, workload()
    with ExitStack() as stack:
        for module in [
            m for name, m in sys.modules.items() if name.startswith(("riskcube", "tasks"))
        ]:
            for name, value in list(vars(module).items()):
                if inspect.isfunction(value) and value in checks:
                    stack.enter_context(patch.object(module, name, timed(value)))
        return seconds(
            run, folder / "input", date=DATE, store=folder / "store", out=out, workers=0
        ), spent[0]


def measure_damage():
    """On the demo's market with a short history, and each instrument in an account of its own."""
    with TemporaryDirectory(dir=WORK) as scratch:
        clean = Path(scratch, "clean")
        write_input(
            clean,
            replace(
                SIZES["small"], days=420, crisis_days=20, cash=30, options_each=12, positions=300
            ),
            seed=4,
        )
        model = (clean / "model.toml").read_text().replace("lookback = 1250", "lookback = 120")
        (clean / "model.toml").write_text(
            model.replace("window = 60", "window = 20").replace("0.995", "0.975")
        )
        outcomes = list(
            damage.trials(damage.one_account_each(clean, Path(scratch, "input")), TRIALS, seed=SEED)
        )
    for kind in (*damage.KINDS, ""):
        own = [outcome for outcome in outcomes if kind in outcome.kind]
        counts = Counter(
            "refused" if o.what.endswith("refused") else o.caught for o in own if o.moved
        )
        note = (
            f"of {len(own)} trials: {counts['refused']} refused, {counts[True]} warned of,"
            f" {counts[False]} missed"
        )
        yield Result(
            f"Damage caught: {kind or 'all'}",
            [100 * (1 - counts[False] / counts.total())],
            "%",
            note=note,
        )
    for outcome in outcomes:
        if not outcome.caught:
            print("missed:", outcome.what, file=sys.stderr)
