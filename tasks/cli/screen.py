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

from riskcube.findings import some_of

if TYPE_CHECKING:
    import pandas as pd

    from tasks import Output

MOST_WARNINGS = 20
MOST_ROWS = 15
NOTE = logging.WARNING - 5
logging.addLevelName(NOTE, "NOTE")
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
        if "problems" in vars(record):
            entry["problems"] = vars(record)["problems"]
        return json.dumps(entry)


def start_logging(as_json: bool) -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Json() if as_json else _Text())
    log.handlers, log.propagate = [handler], False
    log.setLevel(logging.INFO if as_json else NOTE)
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
    for name in ("distributed.batched", "distributed.worker"):
        logging.getLogger(name).addFilter(_hang_ups_in_brief)
    logging.getLogger("distributed.nanny").addFilter(_is_no_false_alarm)


def _is_no_false_alarm(record: logging.LogRecord) -> bool:
    """A worker's process may say this of itself as it ends in order. Its nanny reports a death."""
    return record.msg != "Worker process died unexpectedly"


def _hang_ups_in_brief(record: logging.LogRecord) -> bool:
    """A peer that has gone needs no traceback. If it was the scheduler, the command says so."""
    from distributed.comm import CommClosedError

    if record.exc_info and isinstance(record.exc_info[1], CommClosedError):
        record.exc_info, record.levelno = None, min(record.levelno, logging.WARNING)
        record.levelname = logging.getLevelName(record.levelno)
    return True


def say(text: str) -> None:
    print(harmless(text))


def show_findings(found: dict[str, Any]) -> None:
    """The checks' warnings, gravest first, and a count of their notes; else the plain warnings."""
    checks = found.get("checks")
    if checks is None:
        warnings = found.get("warnings", [])
    else:
        warnings = [_warning(row) for row in checks if row["severity"] == "warning"]
    for warning in warnings[:MOST_WARNINGS]:
        log.warning("%s", warning)
    if len(warnings) > MOST_WARNINGS:
        log.warning("and %d more warnings", len(warnings) - MOST_WARNINGS)
    if checks is not None:
        notes = Counter(row["check"] for row in checks if row["severity"] == "note")
        kinds = ", ".join(f"{check} {count:,}" for check, count in notes.most_common())
        summary = (
            f"the checks found {_counted(len(warnings), 'warning')},"
            f" {_counted(notes.total(), 'note')}"
        )
        log.log(NOTE, "%s", summary + f" ({kinds})" * bool(notes))


def _counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _warning(row: dict[str, Any]) -> str:
    reach = _counted(row["accounts"], "account")
    if row["initial_margin"]:
        reach += f", Initial Margin {row['initial_margin']:,.0f} {row['currency']}".rstrip()
    return f"{row['detail']} [{row['check']}: {reach}]"


def end_partial(unmargined: list[dict[str, Any]]) -> None:
    """Exit with status 3 if any account was left out."""
    if accounts := sorted({row["account"] for row in unmargined}):
        log.error("%s left unmargined: %s", _counted(len(accounts), "account"), some_of(accounts))
        sys.exit(3)


def finish(output: "Output") -> None:
    from riskcube.checks.table import as_records

    show_findings({"checks": as_records(output.table("checks"))})
    log.info("published %s", output.location)
    say(f"Written to {output.location}")
    if output.manifest.get("unmargined"):
        end_partial(output.table("unmargined").to_dict("records"))


def show_table(title: str, frame: "pd.DataFrame", most: int = MOST_ROWS) -> None:
    from riskcube.report.tables import is_amount

    def cell(column: str, value: Any) -> str:
        if isinstance(value, datetime):
            return str(value)[:10].replace("NaT", "")
        if not isinstance(value, float):
            return harmless(value)
        if math.isnan(value):
            return ""
        if is_amount(column):
            return f"{value:z,.2f}"
        return f"{value:z,.8g}" if column == "net" else f"{value:z.4g}"

    if frame.empty:
        return
    columns = []
    for name in frame.columns:
        cells = [name, *(cell(name, value) for value in frame[name].head(most).tolist())]
        align = str.rjust if frame[name].dtype.kind in "fi" else str.ljust
        width = max(map(len, cells))
        columns.append([align(text, width) for text in cells])
    say(title + (f" ({most} of {len(frame):,})" if len(frame) > most else ""))
    for row in zip(*columns, strict=True):
        print("  " + "  ".join(row).rstrip())
    print()
