"""The command line. Ctrl-C is taken in hand first, and heavy imports wait for a command."""

import atexit
import gc
import signal
import sys
from importlib import import_module

__all__ = ["main"]

_RESUME = "The same command resumes from the work that was finished"
_STOPS = (signal.SIGINT, signal.SIGTERM)


def main() -> None:
    """Exit status 0 when done, 2 for bad input or usage, and 1 for anything else."""
    signal.pthread_sigmask(signal.SIG_BLOCK, _STOPS)  # until there is a log to report them in
    gc.set_threshold(100_000)  # imports make many objects and no garbage
    atexit.register(gc.freeze)  # or Python walks them all several times on its way out

    from cluster.errors import ClusterError, UsageError
    from riskcube.findings import InputError
    from riskcube.store.folder import StorageError
    from tasks.cli.app import app
    from tasks.cli.interrupts import Interrupts
    from tasks.cli.screen import log, start_logging

    # In the order of --help.
    for commands in ("margins", "nights", "analysis", "stress", "members", "operations"):
        import_module(f"tasks.cli.{commands}")
    start_logging(as_json="--log-format=json" in "=".join(sys.argv))
    interrupts, status = Interrupts(_STOPS), 1
    try:
        with interrupts:
            app(prog_name="riskcube")
    except InterruptedError:
        log.error("interrupted. %s", _RESUME)
    except (ClusterError, StorageError, InputError) as error:
        is_misuse = isinstance(error, (InputError, UsageError))
        is_fault = isinstance(error, StorageError) or not is_misuse
        problems = [vars(problem) for problem in getattr(error, "problems", ())]
        log.error("%s", error, extra={} if is_fault else {"problems": problems})
        status = 1 if is_fault else 2
    except MemoryError:
        log.error("out of memory. %s", _RESUME)
    except OSError as error:
        log.error("%s. %s", error, _RESUME)
    except Exception:
        log.exception("riskcube failed; please report this")
    sys.exit(status)
