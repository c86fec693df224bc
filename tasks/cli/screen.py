"""Results on standard output; warnings and errors on standard error, as text or JSON lines."""

import copy
import json
import logging
import math
import os
import sys
from collections import Counter
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

    from tasks import Output

MOST_WARNINGS = 20
MOST_ROWS = 15
log = logging.getLogger("riskcube")


def harmless(text: object) -> str:
    """Users' text with its control characters spelt out, so that a terminal shows it as it is."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


class _Text(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        lines = f"{record.levelname.lower()}: {super().format(record)}".split("\n")
        return "\n".join(map(harmless, lines))


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": super().format(record),
        }
        return json.dumps(
            entry | {key: vars(record)[key] for key in ("problems",) if key in vars(record)}
        )


def start_logging(as_json: bool) -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Json() if as_json else _Text())
    log.handlers, log.propagate = [handler], False
    log.setLevel(logging.INFO if as_json else logging.WARNING)
    os.environ["RISKCUBE_LOG_FORMAT"] = "json" if as_json else "text"  # for workers that we start
    logging.captureWarnings(True)
    logging.getLogger("py.warnings").handlers = [handler]


def adopt_dask_logs(level: int) -> None:
    """Write Dask's messages from `level` up in our format. Call it after Dask is imported."""
    handler, ours = copy.copy(log.handlers[0]), ("distributed", "tornado", "asyncio")
    handler.setLevel(level)
    for name in {*ours, *logging.root.manager.loggerDict}:
        if name.split(".")[0] in ours:  # Dask gives some of its inner loggers handlers of their own
            logger = logging.getLogger(name)
            logger.handlers, logger.propagate = ([handler], False) if name in ours else ([], True)
    logging.getLogger("distributed").setLevel(logging.INFO)


def dask_setup(worker: object) -> None:
    """Preloaded by `riskcube worker`, so that its processes log as it does."""
    start_logging(os.environ.get("RISKCUBE_LOG_FORMAT") == "json")
    adopt_dask_logs(logging.INFO)


def say(text: str) -> None:
    print(harmless(text))


def show_findings(found: dict[str, Any]) -> None:
    """The warnings, and a count of every kind of substitution."""
    warnings = found.get("warnings", [])
    for warning in warnings[:MOST_WARNINGS]:
        log.warning("%s", warning)
    if len(warnings) > MOST_WARNINGS:
        log.warning("and %d more warnings, which the manifest lists", len(warnings) - MOST_WARNINGS)
    counts: Counter[str] = Counter()
    for substitution in found.get("substitutions", []):
        counts[substitution["what"]] += substitution["count"]
    if counts:
        kinds = ", ".join(f"{what} {count:,}" for what, count in sorted(counts.items()))
        log.warning("%s missing values were substituted (%s)", f"{counts.total():,}", kinds)


def finish(output: "Output") -> None:
    show_findings(output.manifest)
    log.info("published %s", output.location)
    say(f"Written to {output.location}")


def show_table(title: str, frame: "pd.DataFrame", most: int = MOST_ROWS) -> None:
    from riskcube.report.tables import is_amount

    def cell(column: str, value: Any) -> str:
        if isinstance(value, float):
            return (
                ""
                if math.isnan(value)
                else f"{value:z,.2f}"
                if is_amount(column)
                else f"{value:z,.8g}"
                if column == "net"
                else f"{value:z.4g}"
            )
        return (
            str(value)[:10].replace("NaT", "") if isinstance(value, datetime) else harmless(value)
        )

    if frame.empty:
        return
    columns = []
    for name in frame.columns:
        cells = [name, *(cell(name, value) for value in frame[name].head(most).tolist())]
        align, width = (
            str.rjust if frame[name].dtype.kind in "fi" else str.ljust,
            max(map(len, cells)),
        )
        columns.append([align(text, width) for text in cells])
    say(title + (f" ({most} of {len(frame):,})" if len(frame) > most else ""))
    for row in zip(*columns, strict=True):
        print("  " + "  ".join(row).rstrip())
    print()
