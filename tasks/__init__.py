"""riskcube's jobs. Each command has a function of the same name here.

They are imported when first used, so that the command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from riskcube.inputs.model import Model
    from riskcube.inputs.reading import ReadOptions
    from riskcube.store.folder import StorageError
    from tasks.jobs.backtest import backtest
    from tasks.jobs.compare import compare
    from tasks.jobs.demo import demo
    from tasks.jobs.end_of_day import check, run
    from tasks.jobs.explain import explain
    from tasks.jobs.export import export
    from tasks.jobs.ingest import ingest
    from tasks.jobs.mars import mars
    from tasks.jobs.replicate import replicate
    from tasks.jobs.report import report
    from tasks.jobs.serve import serve
    from tasks.jobs.stress import stress
    from tasks.jobs.sweep import sweep
    from tasks.jobs.token import token
    from tasks.jobs.verify import verify
    from tasks.jobs.whatif import whatif
    from tasks.results import Output, open_output, open_runs

__all__ = [
    "Model",
    "Output",
    "ReadOptions",
    "StorageError",
    "backtest",
    "check",
    "compare",
    "demo",
    "explain",
    "export",
    "ingest",
    "mars",
    "open_output",
    "open_runs",
    "replicate",
    "report",
    "run",
    "serve",
    "stress",
    "sweep",
    "token",
    "verify",
    "whatif",
]
_HOMES = {
    "Model": "riskcube.inputs.model",
    "Output": "tasks.results",
    "ReadOptions": "riskcube.inputs.reading",
    "StorageError": "riskcube.store.folder",
    "check": "tasks.jobs.end_of_day",
    "open_output": "tasks.results",
    "open_runs": "tasks.results",
    "run": "tasks.jobs.end_of_day",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'tasks' has no attribute {name!r}")
    return getattr(import_module(_HOMES.get(name, f"tasks.jobs.{name}")), name)
