"""Run the benchmarks named on the command line, or all of them, and print a Markdown table."""

import os
import platform
import sys
from pathlib import Path

from tests.benchmarks import (
    analysis,
    false_alarms,
    nights,
    pricing,
    reading,
    safeguards,
    sections,
    serving,
    spreads,
    stress,
    whole_run,
)

SUITES = {
    "pricing": pricing.measure,
    "run": whole_run.measure,
    "release": whole_run.measure_release,
    "growth": whole_run.measure_growth,
    "checks": safeguards.measure,
    "damage": safeguards.measure_damage,
    "alarms": false_alarms.measure,
    "reading": reading.measure,
    "analysis": analysis.measure,
    "sections": sections.measure,
    "spreads": spreads.measure,
    "stress": stress.measure,
    "nights": nights.measure,
    "serving": serving.measure,
}


def main():
    if unknown := set(sys.argv[1:]) - set(SUITES):
        sys.exit(f"no suite {unknown.pop()}; there are: {' '.join(SUITES)}")
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    chip = next(
        (line.split(": ")[1] for line in lines if line.startswith("model name")), platform.machine()
    )
    print(f"{chip}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    print(
        "| Measure | Target | Median (range) | Met | Behind it |\n| --- | --- | --- | --- | --- |"
    )
    for name in sys.argv[1:] or SUITES:
        for result in SUITES[name]():
            print(result, flush=True)


if __name__ == "__main__":
    main()
