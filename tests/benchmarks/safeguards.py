"""What the checks cost and what they catch, and what zarr's own chunk handling would cost."""

import inspect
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

import numpy as np
import zarr
from zarr.codecs import BytesCodec, Crc32cCodec

import riskcube.checks
import tasks
from riskcube.cubes import PRICES
from riskcube.demo.sizes import DATE, SIZES
from riskcube.demo.writing import write_input
from riskcube.margin import ranking
from riskcube.products import volatilities
from riskcube.store.cubes import CHUNK_ROWS, Cubes
from riskcube.store.folder import Folder, digest
from tasks.graph.blocks import FEWEST_BLOCKS
from tests.benchmarks.harness import WORK, Result, seconds, side_by_side, workload
from tests.checks import damage

TRIALS = 300


def measure():
    with TemporaryDirectory(dir=WORK) as scratch:
        whole, checking = run_with_checks_timed(Path(scratch, "run"))
        note = f"{checking:.2f} s of {whole:.0f} s, in one process"
        yield Result(
            "The checks, as a share of the run", [100 * checking / whole], "%", at_most=3, note=note
        )
        yield through_zarr(Path(scratch), whole)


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


class HashingStore(zarr.storage.WrapperStore):
    """The least that a store which keeps checksums must do."""

    async def set(self, key, value):
        digest(value.as_buffer_like())
        await super().set(key, value)


def through_zarr(scratch, whole):
    """A tenth of the price cube, written once and read by each block of accounts, as in a run."""
    rows, chunk = 6784, CHUNK_ROWS[PRICES]
    values, labels = np.random.default_rng(1).random((512, 2001)), np.arange(rows)
    cubes = Cubes(Folder.at(scratch / "ours"), "equity", DATE, values.shape[1])
    array = zarr.create_array(
        HashingStore(zarr.storage.LocalStore(scratch / "zarr")),
        shape=(1, rows, values.shape[1]),
        chunks=(1, chunk, values.shape[1]),
        dtype=float,
        serializer=BytesCodec(),
        compressors=[Crc32cCodec()],
        config={"write_empty_chunks": True},
    )
    writes = [(first, values[: rows - first]) for first in range(0, rows, len(values))]
    reads = [slice(first, first + 1024) for first in range(0, rows, 1024)] * FEWEST_BLOCKS

    def ours():
        for first, own in writes:
            cubes.write(PRICES, first, own)
        for span in reads:
            cubes.read(PRICES, labels[span], labels)

    def theirs():
        for first, own in writes:
            array[0, first : first + len(own)] = own
        for span in reads:
            array[0, span]

    def processor_seconds(function):
        start = time.process_time()
        function()
        return time.process_time() - start

    side_by_side(ours, theirs, rounds=0)
    mine, other = np.array(
        [[10 * processor_seconds(f) for f in (ours, theirs)] for _ in range(5)]
    ).T
    note = f"{np.median(other):.1f} s of processor time against our {np.median(mine):.1f} s"
    return Result(
        "Chunks through zarr's API would add to a run", 100 * (other - mine) / whole, "%", note=note
    )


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
            damage.trials(damage.one_account_each(clean, Path(scratch, "input")), TRIALS, seed=2)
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
