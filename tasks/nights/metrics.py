"""The last night's health, in Prometheus's text format."""

import time

import numpy as np

from riskcube.store.folder import Folder
from riskcube.store.ownership import write_own
from tasks.results import Output

METRICS = "metrics.prom"


def write_metrics(folder: Folder, run: Output, stress: Output | None, seconds: float) -> None:
    def warnings(output: Output | None) -> int:
        if output is None or "checks.parquet" not in output.manifest["outputs"]:
            return len(output.manifest["warnings"]) if output else 0
        return int((output.table("checks")["severity"] == "warning").sum())

    gauges = {
        "last_success_timestamp_seconds": ("When the last night was finished", round(time.time())),
        "last_success_duration_seconds": ("How long its last attempt took", round(seconds, 3)),
        "margin_date_seconds": (
            "Its margin date, at midnight UTC",
            np.datetime64(run.manifest["date"], "s").astype(int),
        ),
        "warnings": ("Warnings in its run's checks", warnings(run)),
        "stress_warnings": ("Warnings in its stress test's checks", warnings(stress)),
        "unmargined_accounts": ("Accounts that it left out", run.manifest.get("unmargined", 0)),
    }
    text = "".join(
        f"# HELP riskcube_{name} {meaning}.\n# TYPE riskcube_{name} gauge\n"
        f"riskcube_{name} {value}\n"
        for name, (meaning, value) in gauges.items()
    )
    write_own(folder, {METRICS: text.encode()})
