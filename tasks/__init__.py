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
    from tasks.jobs.check import check
    from tasks.jobs.compare import compare
    from tasks.jobs.demo import demo
    from tasks.jobs.end_of_day import end_of_day
    from tasks.jobs.explain import explain
    from tasks.jobs.export import export
    from tasks.jobs.ingest import ingest
    from tasks.jobs.mars import mars
    from tasks.jobs.prune import prune
    from tasks.jobs.repair import repair
    from tasks.jobs.replicate import replicate
    from tasks.jobs.report import report
    from tasks.jobs.run import run
    from tasks.jobs.serve import serve
    from tasks.jobs.stress import stress
    from tasks.jobs.sweep import sweep
    from tasks.jobs.token import token
    from tasks.jobs.verify import verify
    from tasks.jobs.versions import versions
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
    "end_of_day",
    "explain",
    "export",
    "ingest",
    "mars",
    "open_output",
    "open_runs",
    "prune",
    "repair",
    "replicate",
    "report",
    "run",
    "serve",
    "stress",
    "sweep",
    "token",
    "verify",
    "versions",
    "whatif",
]
_HOMES = {
    "Model": "riskcube.inputs.model",
    "Output": "tasks.results",
    "ReadOptions": "riskcube.inputs.reading",
    "StorageError": "riskcube.store.folder",
    "open_output": "tasks.results",
    "open_runs": "tasks.results",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'tasks' has no attribute {name!r}")
    return getattr(import_module(_HOMES.get(name, f"tasks.jobs.{name}")), name)
