"""The command line. Nothing heavy is imported until a command runs."""

import gc
import signal
import sys
from importlib import import_module

from cluster.errors import ClusterError, UsageError
from riskcube.findings import InputError
from riskcube.store.folder import StorageError
from tasks.cli.app import app
from tasks.cli.screen import log

__all__ = ["main"]


def _interrupt(number: int, frame: object) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # let the cleaning up finish
    raise KeyboardInterrupt


def main() -> None:
    """Exit status 0 when done, 2 for bad input or usage, and 1 for anything else."""
    gc.set_threshold(100_000)  # imports make many objects and no garbage
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _interrupt)
    for commands in ("margins", "analysis", "operations"):  # in the order that --help lists them
        import_module(f"tasks.cli.{commands}")
    resume = "The same command resumes from the work that was finished"
    try:
        app(prog_name="riskcube")
    except (InputError, UsageError) as error:
        problems = [vars(problem) for problem in getattr(error, "problems", ())]
        log.error("%s", error, extra={"problems": problems})
        sys.exit(2)
    except (ClusterError, StorageError) as error:
        log.error("%s", error)
    except InterruptedError:
        log.error("interrupted. %s", resume)
    except MemoryError:
        log.error("out of memory. %s", resume)
    except Exception:
        log.exception("riskcube failed; please report this")
    sys.exit(1)
