"""The stress test, with and without the reverse test, beside a run on the same workload."""

import tomllib

import numpy as np

import tasks
from tests.benchmarks.harness import ROUNDS, WORK, Result, watch, watch_run, workload

HOLDING_PERIOD = 5  # not the Stressed measure's, so that no scenario is shared with it


def spec(folder):
    """Every day of the three crises; and falls and rallies of 6% to 33%, with what they bring."""
    periods = tomllib.loads((folder / "input/model.toml").read_text())["stressed"]["periods"]
    listed = ", ".join(f"[{first}, {last}]" for first, last in periods)
    shocks = [
        f'[[shock]]\nname = "{move:+}%"\nprices_pct = {move}\nvols_pct = {2 * abs(move)}\n'
        f"rates_bp = {4 * move}\nfx_pct = {move / 3}\n"
        for size in range(6, 36, 3)
        for move in (-size, size)
    ]
    return f"holding_period = {HOLDING_PERIOD}\nperiods = [{listed}]\n" + "".join(shocks)


def measure(scale=1.0):
    folder, file = workload(scale, scale), WORK / "stress.toml"
    runs, plain, reverse = [], [], []
    for _ in range(ROUNDS):
        runs.append(watch_run(folder, 2))
        file.write_text(spec(folder))
        plain.append(watch(folder, 2, "stress", "--spec", file))
        fund = tasks.open_output(folder / "stress").table("default_fund")["default_fund"].item()
        file.write_text(f"fund = {fund}\n{spec(folder)}")
        reverse.append(watch(folder, 2, "stress", "--spec", file))
    output = tasks.open_output(folder / "stress")
    kinds = output.table("scenarios")["kind"].value_counts()
    assert (kinds["historical"], kinds["shock"]) == (750, 20)

    def ratios(watched, figure):
        return [getattr(a, figure) / getattr(b, figure) for a, b in zip(watched, runs, strict=True)]

    def median(watched, figure):
        return np.median([getattr(one, figure) for one in watched])

    yield Result(
        "750 historical scenarios and 20 shocks, against a run",
        ratios(plain, "seconds"),
        at_most=1.6,
        note=f"{median(plain, 'seconds'):.0f} s against {median(runs, 'seconds'):.0f} s",
    )
    yield Result(
        "Its peak memory, against a run's",
        ratios(plain, "memory"),
        at_most=1,
        note=f"{median(plain, 'memory') / 1e9:.2f} GB",
    )
    rounds = output.manifest["reverse"]["multiples_by_round"]
    yield Result(
        "The same with the reverse test, against a run",
        ratios(reverse, "seconds"),
        at_most=2.5,
        note=f"{median(reverse, 'seconds'):.0f} s and {median(reverse, 'memory') / 1e9:.2f} GB;"
        f" {sum(rounds):,} multiples in {len(rounds)} rounds",
    )
